"""Every ending of the adaptive method is truthful, and no budget is exceeded."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, NonlinearConstraint

from distributed_sa import InputError, OracleError, Status
from tests.methods.adaptive.problems import CASES, ROSENBROCK, SPHERE, Case, nearest_to, recording, solve
from tests.runs import toy


def true_optimality(x):
    gradient = SPHERE.gradient(x)
    return np.linalg.norm(gradient - x * (x @ gradient))


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    budget=st.integers(1, 700),
    oracles=st.sampled_from(["fun+grad", "grad", "fun"]),
    name=st.sampled_from(sorted(CASES)),
    rounded=st.booleans(),
    least=st.sampled_from([1, 64]),
)
def test_any_budget_is_kept_and_ends_feasible_within_the_bounds(budget, oracles, name, rounded, least):
    case, points = CASES[name], []

    def wrap(oracle):
        return recording(points)(lambda x, rng: np.round(oracle(x, rng), 1 if rounded else 16))

    result = case.solve(oracles, budget=budget, wrap=wrap, options={"min_round_calls": least})
    assert len(points) == result.nfev + result.njev <= budget
    assert result.constr_violation <= 1e-8
    for (low, high), seen in zip(case.bounds or [], np.array([*points, result.x]).T, strict=False):
        assert low <= seen.min() <= seen.max() <= (high or np.inf)


@pytest.mark.parametrize("oracles", ["grad", "fun"])
def test_tol_stops_early_at_a_point_that_meets_it(oracles):
    for seed in range(5):
        result = SPHERE.solve(oracles, budget=10**7, tol=0.05, seed=seed)
        assert result.success
        assert true_optimality(result.x) <= 0.05
        # 99% confidence in two directions takes 9.2 σ²/tol² samples.
        assert result.nfev + result.njev < 3 * 9.2 / 0.05**2 * (3 if oracles == "fun" else 1)


def test_an_unreachable_tol_names_a_budget_that_reaches_it():
    short = SPHERE.solve("grad", budget=5000, tol=0.01)
    assert short.status is Status.BUDGET_SPENT
    assert f"{short.calls_needed:.2g} calls" in short.message
    assert 9.2 / 0.01**2 < short.calls_needed < 3 * 9.2 / 0.01**2
    assert SPHERE.solve("grad", budget=short.calls_needed, tol=0.01).success


@pytest.mark.parametrize("oracles", ["grad", "fun"])
def test_a_budget_too_small_to_arrive_is_no_success(oracles):
    result = ROSENBROCK.solve(oracles, sigma=0.01, budget=30)
    assert result.status is Status.BUDGET_SPENT
    assert result.x_stderr is None


@pytest.mark.parametrize("oracles", ["grad", "fun"])
@pytest.mark.parametrize(
    ("constraints", "least"),
    [
        ([NonlinearConstraint(lambda x: x @ x, -1, -1)], [0, 0, 0]),
        ([LinearConstraint(np.eye(3), 1, 1), LinearConstraint(2 * np.eye(3), 4, np.inf)], [1.8] * 3),
    ],
)
def test_an_infeasible_problem_ends_at_the_least_violation_early(oracles, constraints, least):
    result = SPHERE.solve(oracles, constraints=constraints)
    assert result.status is Status.INFEASIBLE
    assert result.x == pytest.approx(least, abs=1e-4)
    assert result.nfev + result.njev < 2000


def test_bounds_that_exclude_the_constraints_are_infeasible():
    result = SPHERE.solve(bounds=[(2, 3)] * 3)
    assert result.status is Status.INFEASIBLE
    assert result.x == pytest.approx([2, 2, 2])


@pytest.mark.parametrize("oracles", ["fun+grad", "grad", "fun"])
@pytest.mark.parametrize("power", [1, 2])
def test_an_unbounded_problem_is_called_diverging(oracles, power):
    case = Case(lambda x: -(x**power).sum(axis=-1), lambda x: -power * x ** (power - 1), [1.0, 2.0], None)
    result = case.solve(oracles, sigma=0.3)
    assert result.status is Status.DIVERGING
    assert result.nfev + result.njev < 10_000


def test_pure_noise_is_not_called_diverging():
    for seed in range(5):
        result = Case(lambda x: 0 * x[..., 0], lambda x: 0 * x, [1.0, 2.0], None).solve("grad", seed=seed)
        assert result.status is not Status.DIVERGING


def test_a_gradient_of_the_wrong_sign_is_no_success():
    result = solve(lambda x, rng: x @ x, [1.0, 2.0], grad=lambda x, rng: -2 * x, budget=2000)
    assert not result.success


def test_a_callback_stops_at_the_point_it_saw():
    seen = []
    result = SPHERE.solve(callback=lambda progress: seen.append(progress) or progress.nit == 4)
    assert (result.status, result.nit) == (Status.STOPPED, 4)
    assert np.array_equal(result.x, seen[-1].x)
    assert result.fun == seen[-1].fun


@pytest.mark.parametrize("oracles", ["grad", "fun"])
def test_a_vertex_ends_the_run_once_its_multipliers_are_sure(oracles):
    result = nearest_to([-2, 3], [0.5, 0.5], [0, 1], bounds=[(0, 1)] * 2).solve(oracles, budget=10**6)
    assert result.success
    assert result.x.tolist() == [0, 1]
    assert np.sign(result.bound_multipliers).tolist() == [-1, 1]
    assert result.nfev + result.njev < 2000


def test_with_every_variable_fixed_only_the_objective_is_estimated():
    result = solve(lambda x, rng: x.sum() + rng.normal(), [0, 0], bounds=[(1, 1), (2, 2)], budget=1000)
    assert result.success
    assert result.fun == pytest.approx(3, abs=5 * result.fun_stderr)


@pytest.mark.parametrize("oracles", ["fun+grad", "fun"])
def test_shorten_steps_around_where_the_oracle_fails(oracles):
    case = Case(
        lambda x: (x - np.log(x) / 20).sum(axis=-1), lambda x: 1 - 1 / (20 * x), [3.0, 1.0], [0.05] * 2
    )

    def wrap(oracle):
        return lambda x, rng: oracle(x, rng) if x.min() > 0 else toy.crash()

    result = case.solve(oracles, sigma=0.1, budget=4000, wrap=wrap, vectorized=False, on_error="shorten")
    assert result.success
    assert result.failures.num_rows > 0
    assert result.x == pytest.approx(case.solution, abs=5 * 0.1 / 20 * (3 / 4000) ** 0.5)


def test_a_minimum_beyond_the_oracles_domain_is_no_success():
    result = solve(lambda x, rng: x[0] if x[0] > 1 else np.nan, [3.0], on_error="shorten", budget=3000)
    assert result.status is Status.STALLED
    assert "edge of its domain" in result.message
    assert 1 < result.x[0] < 1.001


def test_a_start_outside_the_domain_is_an_error():
    with pytest.raises(OracleError, match="no step to shorten"):
        solve(lambda x, rng: np.nan, [3.0], on_error="shorten")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"options": {"estimater": "wide"}}, "Did you mean 'estimator'"),
        ({"options": {"min_round_calls": 0}}, "min_round_calls must be"),
        ({"options": {"estimator": "wide"}, "given": "grad"}, "remove grad"),
        ({"options": {"estimator": "gaussian"}, "bounds": [(0, 1)] * 3}, "can't keep to bounds"),
        (
            {"constraints": LinearConstraint([1, 1, 1], 9, 9, keep_feasible=True), "bounds": [(0, 1)] * 3},
            "No point",
        ),
    ],
)
def test_bad_settings_are_refused_before_any_call(changes, message):
    points = []
    with pytest.raises(InputError, match=message):
        SPHERE.solve(**{"given": "fun"} | changes, wrap=recording(points))
    assert not points


def test_rounds_are_as_large_as_asked():
    history = SPHERE.solve("fun", options={"min_round_calls": 200}).history
    calls = np.diff(history["nfev"].to_numpy(), prepend=0)
    assert calls[np.cumsum(calls) < 18_000].min() >= 190


def test_only_a_worthwhile_increase_of_the_budget_reopens_a_finished_run(tmp_path):
    first, barely, larger = (
        SPHERE.solve(budget=n, run_dir=tmp_path, resume=True) for n in (2000, 2001, 32_000)
    )
    assert np.array_equal(barely.x_stderr, first.x_stderr)
    assert larger.x_stderr == pytest.approx(first.x_stderr / 4, rel=0.2)
