import tempfile

import pytest


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """The system's temporary folder, for this test alone."""
    folder = tmp_path / "scratch"
    folder.mkdir()
    monkeypatch.setenv("TMPDIR", str(folder))
    monkeypatch.setattr(tempfile, "tempdir", None)
    return folder


@pytest.fixture
def job(tmp_path, scratch, monkeypatch):
    folder = tmp_path / "a job's folder"
    folder.mkdir()
    monkeypatch.chdir(folder)
    return folder
