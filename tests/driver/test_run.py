import dataclasses
import threading

import numpy as np
import pytest
from scipy.optimize import LinearConstraint
from threadpoolctl import threadpool_info, threadpool_limits

from distributed_sa import InputError, OracleError, Status, Workers, minimize
from distributed_sa.driver import scheduler
from distributed_sa.execution import open_executor
from distributed_sa.problem import Oracle
from distributed_sa.sampling.failures import FailurePolicy
from tests.runs import toy


def test_history_has_one_row_a_step_with_what_the_callback_saw():
    seen = []
    result = toy.solve(callback=seen.append)
    assert (result.nit, result.nfev, result.njev, result.rounds) == (12, 52, 48, 25)
    assert result.history["njev"].to_pylist() == list(range(4, 49, 4))
    assert result.history.to_pylist() == [vars(step) | {"x": step.x.tolist()} for step in seen]
    with pytest.raises(dataclasses.FrozenInstanceError):
        seen[0].nit = 5


def stop_by_raising(progress):
    if progress.nit == 3:
        raise StopIteration


@pytest.mark.parametrize(
    "callback", [toy.stop_after(3), lambda step: np.int64(step.nit) == 3, stop_by_raising]
)
def test_a_callback_stops_the_run_and_no_further_call_is_paid(callback):
    fun = toy.Counting(toy.fun)
    result = toy.solve(fun, callback=callback)
    assert (result.status, result.success, result.nit, fun.calls) == (Status.STOPPED, False, 3, 12)


def test_a_callback_that_returns_a_count_or_writes_into_x_changes_nothing():
    def meddle(progress):
        progress.x[:] = np.nan
        return 17

    toy.assert_same(toy.solve(callback=meddle), toy.solve())


def test_maximize_reports_everything_in_the_users_signs():
    rows = [LinearConstraint(np.eye(2), -9, 9), LinearConstraint([[1, 1]], -9, 9)]
    seen = []
    down = toy.solve(constraints=rows)
    up = toy.solve(
        lambda x, rng: -toy.fun(x, rng),
        lambda x, rng: -toy.grad(x, rng),
        constraints=rows,
        maximize=True,
        callback=seen.append,
    )
    np.testing.assert_array_equal(up.x, down.x)
    assert (up.fun, up.fun_stderr) == (-down.fun, down.fun_stderr)
    assert [group.tolist() for group in up.multipliers] == [[-1, -2], [-3]]
    assert up.bound_multipliers.tolist() == [3, 0]
    assert (
        [step.fun for step in seen] == up.history["fun"].to_pylist() == list(-down.history["fun"].to_numpy())
    )
    assert "at its lower bound" in str(up)
    assert "at its lower bound" in str(down)


def test_failures_come_back_as_a_table():
    result = toy.solve(toy.Counting(toy.fun, 6, toy.crash), on_error="retry")
    (failure,) = result.failures.to_pylist()
    assert (failure["oracle"], failure["kind"], failure["sample"]) == ("fun", "exception", 13)
    assert failure["x"] == result.history["x"][1].as_py()
    assert "the simulator broke" in failure["detail"]
    assert "1 exception" in str(result)
    assert toy.solve().failures.schema == result.failures.schema


def test_several_drives_share_an_executor():
    with open_executor(Oracle(toy.fun, toy.grad, False), Workers(count=0), None, FailurePolicy()) as executor:
        shared = [toy.solve(seed=seed, executor=executor) for seed in (1, 2)]
        assert executor.usage().nodes[0].calls == 200
    for seed, result in zip((1, 2), shared, strict=True):
        toy.assert_same(result, toy.solve(seed=seed))


def test_the_method_starts_before_any_worker_or_folder(tmp_path, monkeypatch):
    def refuse(self):
        raise InputError("no")

    monkeypatch.setattr(toy.Descent, "start", refuse)
    monkeypatch.setattr(scheduler, "open_executor", pytest.fail)
    with pytest.raises(InputError):
        toy.solve(run_dir=tmp_path / "run")
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("resume", True),
        ("resume", "runs/a"),
        ("run_dir", 3),
        ("run_dir", ""),
        ("progress", "yes"),
        ("callback", 1),
    ],
)
def test_bad_settings_are_named(name, value):
    with pytest.raises(InputError, match=name):
        toy.solve(**{name: value})


def test_overlapping_solves_keep_one_blas_thread_and_then_put_the_count_back():
    def counts():
        # SCS, which other tests load, ships a BLAS that is built without threads.
        pools = [pool for pool in threadpool_info() if pool.get("threading_layer") != "disabled"]
        return {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"}

    def solve(callback):
        minimize(lambda x, rng: x[0] ** 2 + rng.normal(), [1.0], workers=0, callback=callback)

    def outlast_the_first(_):
        second_began.set()
        first.join()
        seen.append(counts())
        return True

    seen, first_began, second_began = [], threading.Event(), threading.Event()
    first = threading.Thread(target=solve, args=[lambda _: first_began.set() or second_began.wait(60)])
    with threadpool_limits(2):
        first.start()
        assert first_began.wait(60)
        solve(outlast_the_first)
        assert (seen, counts()) == ([{1}], {2})


@pytest.mark.parametrize(
    ("answer", "vectorized"),
    [(lambda x, rng: np.ma.masked, False), (lambda x, rng: np.ma.sqrt(-1 - x[:, 0] ** 2), True)],
)
def test_a_masked_answer_is_a_failure_and_not_the_number_under_the_mask(answer, vectorized):
    with pytest.raises(OracleError, match="returned nan"):
        minimize(answer, [1.0], vectorized=vectorized, workers=0)
