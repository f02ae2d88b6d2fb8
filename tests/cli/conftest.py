import sys
from typing import NamedTuple

import pytest

from distributed_sa.cli import main


class Ending(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
def command(monkeypatch, capsys):
    """Return a function that runs the command line in this process."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["distributed-sa", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return Ending(stop.value.code, *capsys.readouterr())

    return run


@pytest.fixture
def write_job(tmp_path, monkeypatch):
    """Return a function that writes job.toml and model.py to a folder other than the current one."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    folder = tmp_path / "a job"
    folder.mkdir()

    def write(job, model=""):
        (folder / "job.toml").write_text(job, "utf-8")
        (folder / "model.py").write_text(model, "utf-8")
        return folder / "job.toml"

    return write
