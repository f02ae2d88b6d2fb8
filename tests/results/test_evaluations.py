"""The table of calls, against what the oracle itself saw."""

import os
import shutil
import time

import numpy as np
import pyarrow.parquet as pq
import pytest

from distributed_sa import OracleError, load_result, minimize, minimize_multistart
from distributed_sa.runs import folder
from tests.execution.support import sample_of
from tests.runs import toy

X0 = [2.0, 1.0]
COMMON = {"budget": 1500, "seed": 1, "workers": 0}


def residual(x, rng):
    return x - toy.TARGET - 0.1 * rng.standard_normal(x.shape)


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("method", ["adaptive", "penalty"])
@pytest.mark.parametrize("has_grad", [False, True])
def test_each_call_has_a_row_in_the_users_signs(method, vectorized, has_grad):
    seen = []

    def noting(oracle, function):
        def noted(x, rng):
            answer = function(x, rng)
            points, answers = (x, answer) if vectorized else ([x], [answer])
            for row, (point, each) in enumerate(zip(points, answers, strict=True)):
                both = (each, None) if oracle == "fun" else (None, each.tolist())
                seen.append((sample_of(rng) + row, oracle, point.tolist(), *both))
            return answer

        return noted

    fun = noting("fun", lambda x, rng: -np.sum(residual(x, rng) ** 2, axis=-1))
    grad = noting("grad", lambda x, rng: -2 * residual(x, rng)) if has_grad else None
    result = minimize(fun, X0, grad=grad, method=method, vectorized=vectorized, maximize=True, **COMMON)
    table = result.evaluations
    rows = table.select(["sample", "oracle", "x", "answer", "gradient"]).to_pylist()
    assert [tuple(row.values()) for row in rows] == seen
    assert len(table) == result.nfev + result.njev
    assert np.unique(table["round"]).tolist() == list(range(1, result.rounds + 1))
    assert result.evaluations_note is None


def test_workers_give_the_same_rows_with_each_calls_own_time_and_node(shared_ray):
    def uneven(x, rng):
        time.sleep(0.2 * (sample_of(rng) == 21))
        return toy.fun(x, rng)

    result = toy.solve(uneven, workers=2)
    toy.assert_same(result, toy.solve())
    table = result.evaluations
    assert table["seconds"][table["sample"].to_pylist().index(21)].as_py() >= 0.2
    assert np.sum(table["seconds"]) <= result.usage.nodes[0].busy_seconds
    assert set(table["node"].to_pylist()) == {result.usage.nodes[0].node}


@pytest.mark.parametrize("fault", ["nan", "timeout"])
def test_a_call_that_was_given_up_has_no_answer(fault):
    def faulty(x, rng):
        if sample_of(rng) != 13:
            return 0.0
        time.sleep(300 * (fault == "timeout"))
        return np.nan

    result = toy.solve(faulty, on_error="shorten", retries=0, timeout=1 if fault == "timeout" else None)
    rows = [row for row in result.evaluations.to_pylist() if row["oracle"] == "fun"]
    assert [row["sample"] for row in rows if row["answer"] is None] == [13]
    assert len(rows) == result.nfev


def test_the_file_has_the_calls_of_a_killed_run_and_resuming_repeats_no_row(tmp_path, monkeypatch):
    monkeypatch.setattr(folder.RunFolder, "save_is_due", True)
    monkeypatch.setattr("distributed_sa.execution.local._PIECE_SECONDS", 0.0)
    run, killed = tmp_path / "run", tmp_path / "killed"
    whole = toy.solve(toy.Counting(toy.fun, 11, lambda: shutil.copytree(run, killed)), run_dir=run)
    left = pq.read_table(killed / "evaluations.parquet")
    assert left.equals(whole.evaluations[: 12 + 10])
    result = toy.solve(toy.Counting(toy.fun), run_dir=killed, resume=True)
    toy.assert_same(result, whole)
    assert result.evaluations[: len(left)].equals(left)
    assert load_result(killed).evaluations.equals(result.evaluations)


def test_the_file_has_the_calls_before_an_error(tmp_path):
    with pytest.raises(OracleError):
        toy.solve(toy.Counting(toy.fun, 11, toy.crash), run_dir=tmp_path)
    assert pq.read_table(tmp_path / "evaluations.parquet")["sample"].to_pylist() == list(range(22))


def test_a_damaged_block_costs_its_rows_and_the_result_says_so(tmp_path):
    arguments = {"batch": 250, "budget": 3000, "run_dir": tmp_path, "resume": True}
    for steps in (2, 4):
        toy.solve(callback=toy.stop_after(steps), **arguments)
    os.truncate(tmp_path / "checkpoints/evaluations-00000.zip", 9)
    result = toy.solve(**arguments)
    assert 0 < len(result.evaluations) < result.nfev + result.njev
    assert "lacks calls" in str(result)
    toy.assert_same(toy.solve(**arguments), result, but=())


def test_past_the_stated_size_only_moments_are_kept(tmp_path):
    most, stop = 2**22 // (2 * 2 + 6), toy.stop_after(2)
    kept = toy.solve(budget=most, callback=stop, run_dir=tmp_path / "kept")
    result = toy.solve(budget=most + 1, callback=stop, run_dir=tmp_path / "past")
    assert (len(kept.evaluations), result.evaluations) == (16, None)
    assert f"up to a budget of {most:,}" in " ".join(str(result).split())
    assert not (tmp_path / "past/evaluations.parquet").exists()
    toy.assert_same(load_result(tmp_path / "past"), result, but=())
    grown = toy.solve(budget=most + 1, callback=toy.stop_after(4), run_dir=tmp_path / "kept", resume=True)
    assert grown.evaluations.equals(kept.evaluations)
    assert "only the first 16 calls" in grown.evaluations_note


def test_a_multistart_has_the_calls_of_each_run_and_of_the_choice(tmp_path):
    result = minimize_multistart(toy.fun, [X0, [0, 0]], run_dir=tmp_path, **COMMON)
    first, second = (run.nfev for run in result.runs)
    assert result.evaluations["run"].to_pylist() == [0] * first + [1] * second + [None] * 150
    assert result.evaluations[first : first + second].drop_columns("run").equals(result.runs[1].evaluations)
    assert load_result(tmp_path).evaluations.equals(result.evaluations)
    # It is the whole budget that counts, though each run's share is small enough.
    large = minimize_multistart(
        toy.fun, [X0] * 4, callback=lambda _: True, **COMMON | {"budget": 600_000, "selection_share": 1e-4}
    )
    assert [each.evaluations for each in (large, *large.runs)] == [None] * 5
