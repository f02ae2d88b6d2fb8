import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import Bounds, LinearConstraint

from benchmarks import coverage, large
from benchmarks.cutest import cached
from benchmarks.known import planted
from benchmarks.noise import SharedNoise, UnsharedNoise
from benchmarks.smooth import SmoothProblem, score


def bowl(*constraints, bounds=None):
    """‖x - (1, 2, 3)‖² / 2."""
    centre = np.array([1.0, 2.0, 3.0])
    return SmoothProblem(
        "bowl",
        np.zeros(3),
        lambda x: ((x - centre) ** 2).sum(-1) / 2,
        lambda x: x - centre,
        constraints,
        bounds,
    )


def scored(problem, x, gradients=True):
    return score(problem, np.array(x, dtype=float), sigma=2.0, budget=10_000, gradients=gradients)


def test_the_error_is_the_gradient_along_the_constraints():
    plane = bowl(LinearConstraint([[1, 0, 0]], 0, 0))
    result = scored(plane, [0, 2.3, 3.4])
    assert result.error == pytest.approx(0.5)
    assert result.limit == pytest.approx(0.02 * 2**0.5)
    assert scored(plane, [0, 2, 3], gradients=False).limit == pytest.approx(0.02 * 6**0.5)
    assert result.refutes_success
    assert not scored(plane, [0, 2.03, 3.04]).refutes_success


@pytest.mark.parametrize("x", [[2e-6, 2, 3], [np.nan, 2, 3]])
def test_an_infeasible_point_scores_infinity(x):
    result = scored(bowl(LinearConstraint([[1, 0, 0]], 0, 0)), x)
    assert result.ratio == np.inf
    assert result.refutes_success


@pytest.mark.parametrize(("low", "high", "error"), [(-np.inf, 0, 0.0), (0, np.inf, 1.0), (-1, 0.1, 1.0)])
def test_only_an_active_limit_that_pushes_back_absorbs_the_gradient(low, high, error):
    as_row = bowl(LinearConstraint([[1, 0, 0]], low, high))
    as_bound = bowl(bounds=Bounds([low, -9, -9], [high, 9, 9]))
    for problem in (as_row, as_bound):
        assert scored(problem, [0, 2, 3]).error == pytest.approx(error, abs=1e-12)


@pytest.mark.parametrize("known", [*coverage.PROBLEMS.values(), planted(20, 10, sparse=True)])
def test_known_solutions_meet_the_optimality_conditions(known):
    problem, x = known.problem, known.solution
    (constraint,) = problem.constraints
    assert problem.gradient(x) + constraint.jac(x).T @ known.multipliers == pytest.approx(0, abs=1e-12)
    assert known.multipliers * (constraint.fun(x) - np.asarray(constraint.ub)) == pytest.approx(0, abs=1e-12)

    x, step = x + 0.5, 1e-6 * np.random.default_rng(0).standard_normal(x.size)
    for function, derivative in ((problem.f, problem.gradient), (constraint.fun, constraint.jac)):
        change = np.subtract(function(x + step), function(x - step)) / 2
        assert change == pytest.approx(derivative(x) @ step, abs=1e-12)


def test_the_score_for_large_problems_is_the_same_score():
    case = large.Case(30, 4)
    known = planted(case.variables, case.equalities)
    (constraint,) = known.problem.constraints
    x = known.solution + 0.1
    for _ in range(8):
        x = x - np.linalg.lstsq(constraint.jac(x), constraint.fun(x))[0]
    expected = score(known.problem, x, sigma=1.0, budget=case.budget, gradients=True)
    assert 1 < expected.ratio < np.inf
    assert large.score_equalities(known.problem, x, case).ratio == pytest.approx(expected.ratio)


def test_other_units_keep_the_solution():
    known, units = coverage.rosen_suzuki(), np.array([1e2, 1e-2, 1e2, 1e-2])
    scaled = known.problem.in_units(units, (1e3, 1e-3))
    assert scaled.constraints[0].fun(units * known.solution) == pytest.approx([8e3, 9e-3, 5e3])
    assert scored(scaled, units * known.solution).error == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("model", [SharedNoise, large.RememberedNoise])
def test_shared_noise_has_the_stated_moments_and_gradient(model):
    noise, count = model(bowl(), sigma=2.0), 40_000
    x, step = np.tile([11.0, 2, 3], (count, 1)), np.array([1e-4, 0, 0])
    samples = noise.grad(x, np.random.default_rng(0))
    variances = np.array([5.0, 4, 4])
    assert (abs(samples.mean(0) - [10, 0, 0]) < 5 * np.sqrt(variances / count)).all()
    assert samples.var(0) == pytest.approx(variances, rel=5 * np.sqrt(2 / count))
    ahead, behind = (noise.fun(x + sign * step, np.random.default_rng(0)) for sign in (1, -1))
    np.testing.assert_allclose((ahead - behind) / 2e-4, samples[:, 0], atol=1e-6)


def test_unshared_noise_differs_under_the_same_rng():
    noise = UnsharedNoise(bowl(), np.random.default_rng(0))
    assert noise.fun(np.ones(3), np.random.default_rng(1)) != noise.fun(np.ones(3), np.random.default_rng(1))


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 1)), min_size=1))
def test_each_distinct_row_is_evaluated_once(rows):
    seen = []
    values = cached(lambda x: seen.append(x) or x[0] + 10 * x[1])(np.array(rows))
    assert values.tolist() == [a + 10 * b for a, b in rows]
    assert len(seen) == len(set(rows))
