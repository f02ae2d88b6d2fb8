import io
import random
import tarfile
import zipfile

import pytest

from distributed_sa import ClusterError, InputError
from distributed_sa.launch import transfer


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def tar(files):
    data = io.BytesIO()
    with tarfile.open(fileobj=data, mode="w:gz") as archive:
        for name, text in files.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(text)
            archive.addfile(entry, io.BytesIO(text.encode()))
    return data.getvalue()


def test_git_ignored_files_travel_but_not_runs_environments_or_what_rayignore_names(tmp_path):
    kept = {".gitignore": "simulator", ".rayignore": "*.big\nnotes/", "simulator": "", "runs/plan.py": ""}
    dropped = ["a.big", "notes/a", ".git/HEAD", "env/pyvenv.cfg", "runs/1/run.json", "runs/1/checkpoints/a"]
    write(tmp_path, kept | dict.fromkeys(dropped, ""))
    (tmp_path / "loop").symlink_to(tmp_path)
    assert {str(path.relative_to(tmp_path)) for path in transfer.files_to_ship(tmp_path)} == set(kept)


def test_a_program_stays_executable(tmp_path):
    write(tmp_path, {"simulator": "text"})
    (tmp_path / "simulator").chmod(0o755)
    transfer.write_upload({"job/simulator": tmp_path / "simulator"}, tmp_path / "job.zip")
    with zipfile.ZipFile(tmp_path / "job.zip") as archive:
        assert archive.read("job/simulator") == b"text"
        assert archive.getinfo("job/simulator").external_attr >> 16 & 0o777 == 0o755


def test_too_large_a_job_is_refused_early_with_its_largest_file(tmp_path, monkeypatch):
    monkeypatch.setattr(transfer, "MAX_BYTES", 2**20)
    (tmp_path / "huge.bin").write_bytes(random.Random(0).randbytes(8 * 2**20))
    with pytest.raises(InputError, match=r"huge.bin \(8.0 MiB\).*\.rayignore"):
        transfer.write_upload({"huge.bin": tmp_path / "huge.bin"}, tmp_path / "job.zip")
    assert (tmp_path / "job.zip").stat().st_size < 3 * 2**20


def test_a_fetch_drops_stale_results_and_keeps_the_users_files(tmp_path):
    write(tmp_path, {"run.json": "old", "result.json": "old", "checkpoints/a": "old", "notes.txt": "mine"})
    transfer.apply_download(
        tar({"./run.json": "new", "./checkpoints/b": "new", "./.lock": "theirs"}), tmp_path
    )
    found = {
        str(path.relative_to(tmp_path)): path.read_text() for path in tmp_path.rglob("*") if path.is_file()
    }
    assert found == {"run.json": "new", "checkpoints/b": "new", "notes.txt": "mine"}


def test_a_fetch_drops_what_is_stale_in_each_run_of_a_multistart(tmp_path):
    stale = ["result.json", "run-0/result.json", "run-0/checkpoints/a"]
    write(tmp_path, dict.fromkeys([*stale, "run-0/run.json", "run-0/notes.txt"], "old"))
    sent = dict.fromkeys(
        ["run-0/run.json", "run-0/checkpoints/b", "run-1/run.json", "run-1/result.json"], "new"
    )
    transfer.apply_download(tar(sent), tmp_path)
    found = {
        str(path.relative_to(tmp_path)): path.read_text() for path in tmp_path.rglob("*") if path.is_file()
    }
    assert found == sent | {"run-0/notes.txt": "old"}


def test_a_fetch_writes_nothing_outside_the_run_folder(tmp_path):
    with pytest.raises(ClusterError, match="outside"):
        transfer.apply_download(tar({"../stray": ""}), tmp_path / "run")
    assert not list(tmp_path.iterdir())
