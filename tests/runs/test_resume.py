import shutil
import time

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

from distributed_sa import OracleError, RunFolderError, Status, load_result, minimize
from distributed_sa.driver import scheduler
from distributed_sa.runs import folder
from distributed_sa.runs.checkpoint import Checkpoints
from distributed_sa.runs.manifest import read_manifest
from tests.runs import toy


def circle(radius=1.0):
    return NonlinearConstraint(lambda x: x @ x - radius**2, 0, 0)


@pytest.mark.parametrize("grad", [toy.grad, None], ids=["gradients", "values"])
@pytest.mark.parametrize("method", ["adaptive", "penalty"])
def test_each_method_resumes_from_every_step_to_the_same_bits(tmp_path, method, grad):
    def solve(**more):
        arguments = {"grad": grad, "constraints": circle(), "method": method, "seed": 3, "workers": 0}
        return minimize(toy.fun, [2, 1], **{"budget": 1000} | arguments | more)

    whole = solve()
    # Up to 20 steps are each taken from a state that has been through a file.
    for _ in range(min(whole.nit - 1, 20)):
        assert solve(run_dir=tmp_path, resume=True, callback=lambda _: True).status is Status.STOPPED
    toy.assert_same(solve(run_dir=tmp_path, resume=True), whole)
    longer = solve(run_dir=tmp_path, resume=True, budget=4000)
    assert whole.nfev + whole.njev < longer.nfev + longer.njev <= 4000
    assert longer.history[: whole.nit].equals(whole.history)


@pytest.mark.parametrize("at", [1, 3, 23, 50])
def test_a_crash_costs_only_the_failed_call_even_in_the_conclusion(tmp_path, at):
    fun, grad = toy.Counting(toy.fun, at, toy.crash), toy.Counting(toy.grad)
    with pytest.raises(OracleError, match="can be resumed"):
        toy.solve(fun, grad, run_dir=tmp_path)
    result = toy.solve(fun, grad, run_dir=tmp_path, resume=True, on_error="retry", retries=5)
    toy.assert_same(result, toy.solve())
    assert (fun.calls, grad.calls, len(result.failures)) == (result.nfev + 1, result.njev, 1)
    assert result.usage.nodes[0].failures == 1


def test_finished_calls_reach_the_disk_while_a_long_one_runs(tmp_path, monkeypatch):
    monkeypatch.setattr(folder, "SAVE_SECONDS", 0.2)
    run, copy = tmp_path / "run", tmp_path / "copy"

    def copy_once_saved():
        """Be the long call, and leave what a kill at this moment would."""
        deadline = time.monotonic() + 60
        while time.monotonic() < deadline:
            saved = Checkpoints(run).load()
            if saved.record.position.nit == 2 and saved.journal:
                break
            time.sleep(0.05)
        shutil.copytree(run, copy)

    toy.solve(toy.Counting(toy.fun, 9, copy_once_saved), toy.Counting(toy.grad), run_dir=run)
    grad = toy.Counting(toy.grad)
    toy.assert_same(toy.solve(toy.Counting(toy.fun), grad, run_dir=copy, resume=True), toy.solve())
    assert grad.calls == 48 - 12


def test_a_mended_oracle_is_asked_again_where_it_gave_nan(tmp_path):
    with pytest.raises(OracleError, match="no step to shorten"):
        toy.solve(grad=lambda x, rng: x * np.nan, on_error="shorten", run_dir=tmp_path)
    toy.assert_same(toy.solve(on_error="shorten", run_dir=tmp_path, resume=True), toy.solve())


def test_an_error_in_the_callback_loses_nothing(tmp_path):
    with pytest.raises(ZeroDivisionError):
        toy.solve(run_dir=tmp_path, callback=lambda step: step.nit == 5 and toy.crash())
    seen = []
    toy.assert_same(toy.solve(run_dir=tmp_path, resume=True, callback=seen.append), toy.solve())
    assert seen[0].nit == 6


def test_a_finished_run_is_returned_without_workers_under_its_own_seed(tmp_path, monkeypatch):
    first = toy.solve(run_dir=tmp_path, seed=None)
    monkeypatch.setattr(scheduler, "open_executor", pytest.fail)
    toy.assert_same(toy.solve(run_dir=tmp_path, seed=None, resume=True, workers=8), first, but=())


def test_a_larger_budget_goes_on_and_counts_the_earlier_conclusion(tmp_path):
    fun, grad = toy.Counting(toy.fun), toy.Counting(toy.grad)
    toy.solve(fun, grad, run_dir=tmp_path)
    result = toy.solve(fun, grad, run_dir=tmp_path, resume=True, budget=144)
    assert (result.nit, result.nfev, result.njev) == (17, 76, 68)
    assert (fun.calls, grad.calls, result.usage.nodes[0].calls) == (76, 68, 144)
    assert load_result(tmp_path).budget == read_manifest(tmp_path).budget == 144


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"seed": 2}, "seed was 1 and is now 2"),
        ({"budget": 99}, "budget was 100 and is now 99"),
        ({"tol": 0.1}, "tol was None"),
        ({"batch": 5}, "the option batch was 4 and is now 5"),
        ({"x0": [0, 1e-9]}, "x0 changed"),
        ({"x0": [0, 0, 0]}, "variables changed from 2 to 3"),
        ({"bounds": [(-9, 9)] * 2}, "bounds changed"),
        ({"x_scale": 2}, "x_scale changed"),
        ({"maximize": True}, "maximize changed from False to True"),
        ({"names": ["a", "b"]}, r"names was None and is now \['a', 'b'\]"),
        ({"fun": None}, "oracles changed"),
        ({"constraints": ()}, "constraint rows changed"),
        ({"constraints": circle(1 + 1e-8)}, r"constraints\[0\] gives other values"),
        ({"constraints": NonlinearConstraint(lambda x: x @ x - 1 + x[0] * x[1], 0, 0)}, "other values"),
        ({"constraints": NonlinearConstraint(circle().fun, 0, 1)}, "constraint limits changed"),
        ({"fun": lambda x, rng: toy.fun(x, rng) + 1e-6}, "oracle's code or data changed"),
        ({"grad": lambda x, rng: 2 * toy.grad(x, rng), "budget": 500}, "--changed-oracle"),
    ],
)
def test_a_change_is_refused_by_name_and_touches_nothing(tmp_path, change, named):
    toy.solve(run_dir=tmp_path, constraints=circle(), callback=toy.stop_after(3))
    before = toy.contents(tmp_path)
    with pytest.raises(RunFolderError, match=named):
        toy.solve(**{"run_dir": tmp_path, "constraints": circle(), "resume": True} | change)
    assert toy.contents(tmp_path) == before


def test_rewritten_functions_with_the_same_values_are_accepted(tmp_path):
    toy.solve(run_dir=tmp_path, constraints=circle(), callback=toy.stop_after(3))
    rounded_otherwise = NonlinearConstraint(lambda x: (np.hypot(*x) - 1) * (np.hypot(*x) + 1), 0, 0)
    fun = toy.Counting(toy.fun)
    result = toy.solve(fun, run_dir=tmp_path, constraints=rounded_otherwise, resume=True)
    toy.assert_same(result, toy.solve(constraints=circle()))
    assert 0 < fun.calls - (52 - 12) < result.usage.repeated_calls <= 8


def test_a_changed_oracle_is_accepted_on_request_and_from_then_on(tmp_path):
    def shifted(x, rng):
        return toy.fun(x, rng) + 100

    toy.solve(run_dir=tmp_path, callback=toy.stop_after(3))
    with pytest.raises(RunFolderError, match="seed was"):
        toy.solve(shifted, run_dir=tmp_path, resume="changed-oracle", seed=2)
    toy.solve(shifted, run_dir=tmp_path, resume="changed-oracle", callback=toy.stop_after(5))
    assert toy.solve(shifted, run_dir=tmp_path, resume=True).fun == pytest.approx(100, abs=0.5)
