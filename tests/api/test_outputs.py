"""Named outputs through whole runs."""

import pickle
from functools import partial

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

from distributed_sa import (
    CVaR,
    Factory,
    InputError,
    LeastSquares,
    Mean,
    OfMeans,
    Optimizer,
    OracleError,
    Quantile,
    RunFolderError,
    load_result,
    minimize,
    minimize_multistart,
)
from distributed_sa.results import evaluations
from tests.runs import named, toy

QUIET = {"seed": 1, "workers": 0}


def only_cost(function):
    def plain(x, rng):
        answer = function(x, rng)
        return tuple(part["cost"] for part in answer) if isinstance(answer, tuple) else answer["cost"]

    return plain


@pytest.fixture
def raw_method(monkeypatch):
    for module in ("optimizer", "multistart"):
        monkeypatch.setattr(f"distributed_sa.api.{module}.build_method", named.build_method)


@pytest.mark.parametrize("method", ["adaptive", "penalty"])
@pytest.mark.parametrize(
    ("fun", "grad", "vectorized"),
    [(named.fun, None, False), (named.fun, named.grad, True), (named.both, True, False)],
)
def test_the_mean_of_one_output_gives_the_run_of_a_scalar_oracle(method, fun, grad, vectorized):
    run = partial(minimize, x0=[0, 0], method=method, budget=1500, vectorized=vectorized, **QUIET)
    result = run(fun, grad=grad, objective=Mean("cost"))
    plain = run(only_cost(fun), grad=only_cost(grad) if callable(grad) else grad)
    toy.assert_same(result, plain, but=("usage", "failures", "evaluations", "objective", "outputs"))
    assert result.evaluations["cost"].equals(plain.evaluations["answer"])
    assert result.outputs["cost"].mean == pytest.approx(result.fun, rel=1e-12)
    assert result.outputs["cost"].stderr == pytest.approx(result.fun_stderr, rel=1e-9)
    low, high = result.confidence_intervals(0.9999).outputs["census"].T
    assert ((low < result.x) & (result.x < high)).all()


def test_outputs_are_reported_where_no_calls_are_kept(monkeypatch):
    run = partial(minimize, named.fun, [0, 0], objective=Mean("cost"), budget=1000, **QUIET)
    kept = run()
    monkeypatch.setattr(evaluations, "MOST_NUMBERS", 100)
    result = run()
    assert result.evaluations is None
    assert result.outputs["wait"].mean == kept.outputs["wait"].mean


def test_wide_outputs_stop_filling_the_table(monkeypatch):
    monkeypatch.setattr(evaluations, "MOST_NUMBERS", 1200)
    result = named.solve()
    assert len(result.evaluations) == 8
    assert "only the first 8 calls" in result.evaluations_note


def test_the_result_lists_constraints_in_the_users_order(tmp_path):
    objects = [Mean("census") <= [9, -9], LinearConstraint(np.eye(2), -5), Quantile("wait", 0.5) >= -9]
    result = named.solve(constraints=objects, maximize=True, run_dir=tmp_path)
    np.testing.assert_equal(result.multipliers, ([-10, -10], [-1, -2], [-11]))
    np.testing.assert_equal(result.multipliers_stderr, ([np.nan] * 2, [0.5, 0.5], [np.nan]))
    np.testing.assert_equal(result.active, ([False, True], [True, True], [False]))
    census, wait = result.noisy_constraints
    last = np.array(result.evaluations["census"].to_pylist()[-8:])
    assert (census.index, wait.index, wait.statistic) == (0, 2, "Quantile('wait', 0.5)")
    np.testing.assert_allclose([census.estimate, result.outputs["census"].mean], [last.mean(axis=0)] * 2)
    np.testing.assert_allclose(result.outputs["census"].stderr, last.std(axis=0, ddof=1) / np.sqrt(8))
    low, high = result.confidence_intervals().noisy_constraints[0].T
    np.testing.assert_allclose(high - low, 2 * 1.959964 * census.stderr)
    named.assert_same(load_result(tmp_path), result)
    named.assert_same(pickle.loads(pickle.dumps(result)), result)


def test_a_run_that_is_stopped_claims_nothing_of_its_noisy_constraints():
    result = named.solve(constraints=Mean("census") <= 1, callback=toy.stop_after(2))
    assert result.noisy_constraints[0].shown.tolist() == [False, False]
    assert "unknown" in str(result)


def test_the_summary_shows_targets_limits_and_whole_numbers():
    result = named.solve(
        x0=[1234567, 0],
        objective=LeastSquares("census", [7, 8]),
        integrality=[True, False],
        names=["beds", "b"],
    )
    lines = {line.split()[0]: line for line in reversed(str(result).splitlines()) if line.strip()}
    assert lines["beds"].split() == ["beds", "1234567"]
    assert lines["census[1]"].endswith("target 8")
    assert lines["Mean('wait')"].endswith("<= 15, violated")
    assert lines["ties"].endswith("beds = 1234568")
    assert "LeastSquares('census')" in lines


def test_an_output_may_be_named_like_a_column_or_a_tag():
    result = minimize(
        lambda x, rng: {"x": toy.fun(x, rng), "<b>": 1}, [0, 0], objective=Mean("x"), budget=200, **QUIET
    )
    assert result.evaluations["output.x"].equals(result.evaluations["answer"])
    assert "&lt;b&gt;" in result._repr_html_()


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_resumed_run_keeps_its_bits_and_repeats_no_finished_call(tmp_path, vectorized):
    run = partial(named.solve, objective=CVaR("cost", 0.5), vectorized=vectorized)
    broken = toy.Counting(named.grad, 7, toy.crash)
    with pytest.raises(OracleError):
        run(grad=broken, run_dir=tmp_path)
    mended, whole = toy.Counting(named.grad), toy.Counting(named.grad)
    named.assert_same(run(grad=mended, run_dir=tmp_path, resume=True), run(grad=whole))
    assert mended.calls == whole.calls - 6


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"objective": Mean("cost")}, "objective changed"),
        ({"objective": OfMeans(lambda x, means: means["census"][0])}, "OfMeans gives other values"),
        ({"constraints": []}, "noisy constraints changed"),
        ({"constraints": [Mean("wait") <= 14, named.LIMITS[1]]}, "noisy constraints changed"),
        ({"confidence": 0.9}, "confidence changed from 0.95 to 0.9"),
        ({"integrality": True}, "integrality changed"),
        ({"log_scale": True, "bounds": [(0.5, 9)] * 2}, "log_scale changed"),
        ({"fun": lambda x, rng: named.fun(x, rng) | {"wait": 0.0}}, "does not repeat a stored answer"),
    ],
)
def test_another_problem_is_not_resumed(tmp_path, change, words):
    run = partial(
        named.solve, x0=[1, 1], objective=OfMeans(lambda x, means: means["census"][1]), run_dir=tmp_path
    )
    run(callback=toy.stop_after(2))
    with pytest.raises(RunFolderError, match=words):
        run(resume=True, **change)
    assert run(resume=True, fun=lambda x, rng: named.fun(x, rng)).nit > 2


def test_shapes_hold_across_a_resume(tmp_path):
    named.solve(toy.Counting(named.fun), run_dir=tmp_path, callback=toy.stop_after(2))
    longer = toy.Counting(lambda x, rng: named.fun(x, rng) | {"census": np.ones(3)})
    with pytest.raises(InputError, match="'census' as an array of 3"):
        named.solve(longer, run_dir=tmp_path, resume=True)


@pytest.mark.usefixtures("raw_method")
def test_an_optimizer_is_told_dicts_across_restarts(tmp_path):
    arguments = {"objective": Quantile("cost", 0.5), "constraints": named.LIMITS, "budget": 40, "seed": 1}
    while calls := (run := Optimizer([0, 0], grad=True, run_dir=tmp_path, resume=True, **arguments)).ask():
        for call in calls[::-1][:3]:
            answer = named.both(call.x, call.rng)
            with pytest.raises(InputError, match="no output 'wait'"):
                run.tell(call, ({"cost": 1.0}, answer[1]))
            run.tell(call, answer)
    named.assert_same(run.result(), named.solve(named.both, True, **arguments))


@pytest.mark.usefixtures("raw_method")
@pytest.mark.parametrize(
    ("arguments", "winner"),
    [
        ({}, 0),
        ({"maximize": True}, 2),
        ({"constraints": Mean("wait") >= 15}, 1),
        ({"constraints": Mean("wait") >= 99}, 2),
    ],
)
def test_a_multistart_compares_the_statistic_and_prefers_feasible_runs(arguments, winner):
    starts, objective = [[1, 0], [20, 0], [30, 0]], Quantile("wait", 0.9)
    result = minimize_multistart(
        named.fun,
        starts,
        grad=named.grad,
        objective=objective,
        integrality=[True, False],
        budget=2000,
        selection_share=0.8,
        **QUIET | arguments,
    )
    assert result.winner == winner
    assert abs(result.fun - (starts[winner][0] + 1.2816)) < 4 * result.fun_stderr < 0.5
    assert len(result.noisy_constraints) == len(result.multipliers) == ("constraints" in arguments)


class Clinic:
    def __call__(self, x, rng, shift):
        outputs = named.fun(x, rng)
        if outputs["wait"] > shift:
            raise ValueError("too long a wait")
        return outputs


def test_workers_give_the_same_bits(shared_ray):
    run = partial(
        named.solve, Factory(Clinic), lambda x, rng, shift: named.grad(x, rng), args=2.5, on_error="shorten"
    )
    result = run(workers=2, timeout=30)
    assert len(result.failures)
    named.assert_same(result, run())


def test_a_result_that_was_pickled_without_outputs_still_prints():
    result = toy.solve()
    for name in ("outputs", "targets", "noisy_constraints", "ties"):
        del vars(result)[name]
    assert str(pickle.loads(pickle.dumps(result))).startswith("Budget spent")
