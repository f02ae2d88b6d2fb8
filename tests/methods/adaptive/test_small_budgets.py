"""A few hundred calls: the search finds its own scales and shape, and large rounds buy progress."""

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import LinearConstraint

from tests.methods.adaptive.problems import HS71, ROSENBROCK, recording, solve, unshared

SEEDS = range(3)
ROTATION = np.linalg.qr(np.random.default_rng(0).standard_normal((5, 5)))[0]
WEIGHTS, CENTER = np.geomspace(1, 1e4, 5), np.array([1.0, -2, 0.5, 2, -1])


def ellipsoid(x):
    return WEIGHTS @ (ROTATION @ (x - CENTER)) ** 2


def gap(x):
    return ellipsoid(x) / ellipsoid(np.zeros(5))


@pytest.mark.parametrize("shared", [True, False])
def test_a_rotated_valley_is_descended_at_25_calls_a_variable(shared):
    def fun(x, rng):
        return ellipsoid(x) * (1 + 0.1 * (rng if shared else unshared(x, rng)).standard_normal())

    results = [solve(fun, np.zeros(5), bounds=[(-5, 5)] * 5, budget=150, seed=seed) for seed in SEEDS]
    # Past 1e-3, all but the two flattest axes have been solved.
    assert np.median([gap(result.x) for result in results]) < 1e-3
    assert max(result.rounds for result in results) <= 100


def test_gradients_descend_it_at_one_or_two_calls_a_step():
    def grad(x, rng):
        return 2 * ROTATION.T @ (WEIGHTS * (ROTATION @ (x - CENTER))) * (1 + 0.1 * rng.standard_normal())

    for seed in SEEDS:
        assert gap(solve(None, np.zeros(5), grad=grad, budget=60, seed=seed).x) < 1e-6


@pytest.mark.parametrize(("given", "calls"), [("fun", 48), ("grad", 12)])
def test_large_rounds_get_further_in_as_many_rounds(given, calls):
    def left(least):
        stop = {"callback": lambda progress: progress.rounds >= 14, "options": {"min_round_calls": least}}
        return np.median([ROSENBROCK.f(ROSENBROCK.solve(given, 0, 1000, seed, **stop).x) for seed in SEEDS])

    assert left(calls) < left(1) / 5


def test_exact_constraints_hold_at_every_step_and_cost_no_calls():
    steps = []
    result = HS71.solve("fun", sigma=0, budget=60, callback=steps.append)
    assert max(step.constr_violation for step in steps) <= 1e-8
    assert result.x == pytest.approx(HS71.solution, abs=1e-3)


def test_every_call_of_the_search_keeps_to_bounds_and_kept_rows():
    points, rows = (
        [],
        LinearConstraint([[1, 1, 1, 0, 0], [0, 0, 1, -1, 0]], [1, -np.inf], [1, -1], keep_feasible=True),
    )
    fun = recording(points)(lambda x, rng: ellipsoid(x) + unshared(x, rng).standard_normal())
    solve(fun, np.zeros(5), bounds=[(-1, 1.5)] * 5, constraints=rows, budget=300)
    values = np.array(points) @ rows.A.T
    assert -1 <= np.min(points) <= np.max(points) <= 1.5
    assert np.abs(values[:, 0] - 1).max() < 1e-9
    assert values[:, 1].max() <= -1 + 1e-9


def test_the_mean_is_minimized_under_skewed_noise():
    """The mean is (x - 2)² + 2x, least at 1. The median is least at 1.4."""

    def fun(x, rng):
        return (x[0] - 2) ** 2 + 2 * x[0] * unshared(x, rng).lognormal(-0.5, 1)

    results = [solve(fun, [3.0], bounds=[(0, 5)], budget=3000, seed=seed) for seed in range(4)]
    # One sample deviates by 2.6 there. A slope from 3,000 of them, at points 1 apart, moves x by 0.05.
    assert np.mean([result.x[0] for result in results]) == pytest.approx(1, abs=4 * 0.05 / 2)


def test_a_small_start_does_not_set_the_scale():
    def fun(x, rng):
        return np.sum((rng.poisson(x, (20, 2)).mean(axis=0) - [3, 4]) ** 2)

    for seed in SEEDS:
        result = solve(fun, [0.001, 1], bounds=[(0, 10)] * 2, budget=3000, seed=seed)
        assert result.x == pytest.approx([2.975, 3.975], abs=0.1)


def test_variables_that_range_over_decades_need_no_logarithm():
    def fun(x, rng):
        return np.sum((np.log10(x) - [-4, 4]) ** 2)

    for seed in SEEDS:
        result = solve(fun, [0.5, 10], bounds=[(1e-7, 1), (1, 1e6)], budget=3000, seed=seed)
        assert result.success
        assert result.x == pytest.approx([1e-4, 1e4], rel=1e-3)


def test_a_zero_one_yield_is_raised():
    def passes(x, rng):
        spread = 1 + 0.02 * rng.standard_normal((*x.shape[:-1], 2))
        return 1.0 * (np.abs((x * spread) @ [1, -1] - 1) < 0.1)

    runs, settings = 24, {"bounds": [(1.5, 5), (0.5, 4)], "maximize": True, "budget": 400}
    points = [solve(passes, [3.1, 2], **settings, seed=seed).x for seed in range(runs)]
    yields = np.array([passes(np.tile(x, (10_000, 1)), np.random.default_rng(0)).mean() for x in points])
    # The start yields a half. Three runs in four should pass 95%.
    assert (yields > 0.95).sum() >= stats.binom.ppf(0.001, runs, 0.75)
