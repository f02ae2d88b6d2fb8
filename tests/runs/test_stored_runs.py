"""Folders that earlier releases wrote open whole and resume. Bits are not compared: methods may improve."""

import json
import shutil

import numpy as np
import pyarrow.parquet as pq
import pytest

from distributed_sa import load_result
from distributed_sa.runs.files import FORMAT_VERSION
from distributed_sa.runs.reading import load_failures
from distributed_sa.runs.report import write_report
from tests.runs import stored_runs, toy


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
@pytest.mark.parametrize("name", stored_runs.RUNS)
def test_a_stored_run_opens_whole_and_resumes(tmp_path, version, name):
    method, oracle, stage = stored_runs.RUNS[name]
    run = shutil.copytree(stored_runs.HOME / f"format-{version}" / name, tmp_path / name)
    history = pq.read_table(run / "history.parquet")
    assert load_failures(run)[0].kind == "not finite"
    assert "north" in write_report([run]).read_text()
    if stage == "finished":
        stored, result = json.loads((run / "result.json").read_text()), load_result(run)
        for field in (
            "x",
            "fun",
            "fun_stderr",
            "status",
            "message",
            "multipliers",
            "x_stderr",
            "nfev",
            "seed",
        ):
            np.testing.assert_array_equal(getattr(result, field), stored[field])
        assert result.usage.nodes[0].calls == stored["usage"]["nodes"][0]["calls"] > 0
        toy.assert_same(stored_runs.solve(method, oracle, run_dir=run, resume=True), result, but=())
    budget = stored_runs.BUDGET * (2 if stage == "finished" else 1)
    result = stored_runs.solve(method, oracle, run_dir=run, resume=True, budget=budget)
    assert result.nit > len(history) > 0
    assert result.history.select(history.column_names)[: len(history)].equals(history)
    # The start is 0.9 away. Gaussian smoothing is the noisiest here: sqrt(2 * 8² / 1000) / 10 = 0.04.
    assert np.linalg.norm(result.x - stored_runs.SOLUTION) < 0.25
