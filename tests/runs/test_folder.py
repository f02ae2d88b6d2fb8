"""What a folder holds, and what becomes of it when things go wrong."""

import errno
import json
import os
import shutil
import zipfile
from dataclasses import replace
from types import SimpleNamespace

import duckdb
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from scipy.optimize import LinearConstraint

from distributed_sa import InputError, OracleError, RunFolderError, load_result
from distributed_sa.methods.registry import build_method
from distributed_sa.problem import define_problem
from distributed_sa.results.history import BLOCK_ROWS
from distributed_sa.runs import folder
from distributed_sa.runs.files import FORMAT_VERSION
from distributed_sa.runs.manifest import read_manifest
from distributed_sa.runs.reading import load_failures
from distributed_sa.runs.record import Position, Record
from distributed_sa.runs.settings import run_settings
from distributed_sa.runs.writing import write_result
from tests.runs import toy


def test_a_stored_result_is_strict_json_and_loads_back_whole(tmp_path):
    result = toy.solve(
        toy.Counting(toy.fun, 6, toy.crash),
        on_error="retry",
        names=["ä", "b"],
        constraints=LinearConstraint(np.eye(2), -9, 9),
        constraint_names=("box",),
        origin={"job": "job.toml"},
        run_dir=tmp_path / "new" / "run",
    )
    run = tmp_path / "new" / "run"
    stored = json.loads((run / "result.json").read_text(), parse_constant=pytest.fail)
    assert (stored["x"], stored["status"], stored["noise_floor"]) == (list(result.x), "budget_spent", None)
    assert stored["usage"]["nodes"][0]["failures"] == 1
    toy.assert_same(load_result(run), result, but=())
    assert read_manifest(run).origin == {"job": "job.toml"}
    odd = replace(result, fun=-np.inf, optimality=np.inf, x_stderr=np.array([np.nan, np.inf]))
    write_result(run, odd)
    toy.assert_same(load_result(run), odd, but=())


def test_the_history_opens_in_pandas_and_duckdb(tmp_path):
    result = toy.solve(run_dir=tmp_path)
    assert pd.read_parquet(tmp_path / "history.parquet")["x"].iloc[-1].tolist() == result.x.tolist()
    rows = duckdb.read_parquet(str(tmp_path / "history.parquet")).filter("nit = 12").project("njev, x[2]")
    assert rows.fetchall() == [(48, result.x[1])]


def test_a_run_is_never_overwritten(tmp_path):
    toy.solve(run_dir=tmp_path)
    before = toy.contents(tmp_path)
    with pytest.raises(RunFolderError, match="already holds a run"):
        toy.solve(run_dir=tmp_path, seed=2)
    assert toy.contents(tmp_path) == before


@pytest.mark.parametrize("resume", [False, True])
def test_other_peoples_files_are_left_alone(tmp_path, resume):
    (tmp_path / "result.json").write_text("mine")
    with pytest.raises(RunFolderError, match="is not empty"):
        toy.solve(run_dir=tmp_path, resume=resume)
    with pytest.raises(RunFolderError, match="is a file"):
        toy.solve(run_dir=tmp_path / "result.json", resume=resume)
    assert toy.contents(tmp_path) == {tmp_path / "result.json": b"mine"}
    (tmp_path / "result.json").rename(tmp_path / "slurm-1.out")
    assert toy.solve(run_dir=tmp_path, resume=resume).nit == 12
    assert (tmp_path / "slurm-1.out").read_text() == "mine"


def test_bad_input_does_not_block_the_corrected_command(tmp_path):
    run = tmp_path / "run"
    with pytest.raises(InputError):
        toy.solve(grad=lambda x, rng: [1, 2, 3], run_dir=run)
    assert not run.exists()
    with pytest.raises(OracleError):
        toy.solve(grad=toy.Counting(toy.grad, 1, toy.crash), run_dir=run)
    assert "the simulator broke" in load_failures(run)[0].detail
    with pytest.raises(RunFolderError, match="has no result"):
        load_result(run)
    # A wrong shape of the second oracle shows only after the first has answered.
    with pytest.raises(InputError):
        toy.solve(lambda x, rng: x, run_dir=run)
    toy.assert_same(toy.solve(run_dir=run), toy.solve(), but=("usage",))


@pytest.mark.parametrize(
    "name", ["run.json", "result.json", "history.parquet", "failures.parquet", "checkpoints/latest.zip"]
)
def test_a_newer_format_is_refused(tmp_path, name):
    toy.solve(run_dir=tmp_path)
    path, newer = tmp_path / name, f'{{"format_version": {FORMAT_VERSION + 1}}}'
    if path.suffix == ".json":
        path.write_text(newer)
    elif path.suffix == ".parquet":
        pq.write_table(
            pq.read_table(path).replace_schema_metadata({"format_version": str(FORMAT_VERSION + 1)}), path
        )
    else:
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("document.json", newer)
    read = load_failures if name in ("run.json", "checkpoints/latest.zip") else load_result
    with pytest.raises(RunFolderError, match=f"format version {FORMAT_VERSION + 1}.*Upgrade"):
        read(tmp_path)


@pytest.mark.parametrize("name", ["result.json", "history.parquet"])
def test_a_damaged_result_is_named_and_resuming_writes_it_again(tmp_path, name):
    result = toy.solve(run_dir=tmp_path)
    os.truncate(tmp_path / name, 100)
    with pytest.raises(RunFolderError, match=f"{name} is damaged"):
        load_result(tmp_path)
    toy.solve(run_dir=tmp_path, resume=True)
    toy.assert_same(load_result(tmp_path), result, but=())


def test_a_damaged_checkpoint_falls_back_to_the_one_before(tmp_path, caplog):
    run, copy = tmp_path / "run", tmp_path / "copy"
    toy.solve(run_dir=run, callback=toy.stop_after(5))
    os.truncate(run / "checkpoints/latest.zip", 500)
    shutil.copytree(run, copy)
    toy.assert_same(toy.solve(run_dir=run, resume=True), toy.solve())
    assert "Using the checkpoint before it" in caplog.text
    os.truncate(copy / "checkpoints/previous.zip", 0)
    with pytest.raises(RunFolderError, match="No checkpoint can be read"):
        toy.solve(run_dir=copy, resume=True)


def test_a_long_run_keeps_its_checkpoint_small_and_survives_a_lost_block(tmp_path, caplog):
    def flaky(x, rng):
        return np.nan if rng.random() < 0.1 else 0.0

    arguments = {"batch": 1, "budget": 2 * BLOCK_ROWS + 21, "on_error": "shorten", "run_dir": tmp_path}
    whole = toy.solve(flaky, **arguments)
    assert (whole.nit, len(whole.failures) > 256) == (BLOCK_ROWS + 10, True)
    assert (tmp_path / "checkpoints/latest.zip").stat().st_size < 100_000
    toy.assert_same(toy.solve(flaky, resume=True, **arguments), whole, but=())
    os.truncate(tmp_path / "checkpoints/history-00000.zip", 9)
    again = toy.solve(flaky, resume=True, **arguments)
    toy.assert_same(again, whole, but=("history",))
    assert again.history["nit"].null_count == BLOCK_ROWS
    assert "rows of the history are lost" in caplog.text


def fill_disk(monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)


def test_a_full_disk_is_a_clear_error_and_the_run_goes_on_later(tmp_path, monkeypatch):
    monkeypatch.setattr(folder, "SAVE_SECONDS", 1e-3)
    monkeypatch.setattr(folder, "_SAVE_SHARE", np.inf)
    with monkeypatch.context() as patch, pytest.raises(RunFolderError, match="No space left on device"):
        toy.solve(run_dir=tmp_path, callback=lambda step: step.nit == 5 and fill_disk(patch))
    assert not list(tmp_path.rglob("*.tmp"))
    toy.assert_same(toy.solve(run_dir=tmp_path, resume=True), toy.solve())


def test_only_saves_that_stay_slow_put_the_next_one_off(tmp_path, monkeypatch):
    clock = SimpleNamespace(now=0.0, save_seconds=0.0)
    monkeypatch.setattr(folder, "time", SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.setattr(
        folder.Checkpoints, "save", lambda *_: setattr(clock, "now", clock.now + clock.save_seconds)
    )
    problem = define_problem(toy.fun, [2.0, 1.0])
    method = build_method("adaptive", problem, 100, None, None)
    start = Record(Position(state=method.start(), budget=100))
    run = folder.RunFolder(tmp_path, problem, method, run_settings(budget=100), start)
    run.confirmed, run.neighbours = True, 12

    def gap_after(seconds):
        clock.save_seconds = seconds
        run.save()
        saved = clock.now
        while not run.save_is_due:
            clock.now += 0.5
        return clock.now - saved

    assert [gap_after(seconds) for seconds in (0.5, 0, 0, 0.5, 0.5, 0.5)] == [1, 1, 1, 1, 60, 60]


def test_a_disk_that_fills_at_the_very_end_does_not_take_the_answer(tmp_path, monkeypatch):
    write = folder.write_result
    monkeypatch.setattr(folder, "write_result", lambda *both: fill_disk(monkeypatch) or write(*both))
    with pytest.raises(RunFolderError, match="No space left") as error:
        toy.solve(run_dir=tmp_path)
    toy.assert_same(error.value.result, toy.solve())


def test_a_checkpoint_is_on_disk_before_it_replaces_the_last(tmp_path, monkeypatch):
    events, sync, rename = [], os.fsync, os.replace
    monkeypatch.setattr(os, "fsync", lambda file: events.append(os.fstat(file).st_ino) or sync(file))
    monkeypatch.setattr(os, "replace", lambda old, new: events.append(os.fspath(new)) or rename(old, new))
    toy.solve(run_dir=tmp_path)
    latest = tmp_path / "checkpoints/latest.zip"
    last = len(events) - events[::-1].index(str(latest))
    assert latest.stat().st_ino in events[:last]
    assert latest.parent.stat().st_ino in events[last:]
