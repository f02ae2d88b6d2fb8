"""`success` of a run that is sized from the budget, against the true optimality."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint
from scipy.stats import binom

from distributed_sa import Status, minimize
from distributed_sa.methods.paper.estimates import Estimator
from distributed_sa.methods.paper.verdict import MULTIPLE, StationarityCheck
from distributed_sa.problem import define_problem
from distributed_sa.sampling.blocking import BlockingSampler
from distributed_sa.sampling.evaluator import Evaluator
from distributed_sa.sampling.failures import FailurePolicy
from distributed_sa.sampling.sampler import Ledger
from tests.execution.support import answered
from tests.methods.paper.problems import Known

SEEDS = 60


def check_at(x, fun, grad, seed, before=0, smoothing=None, measure=lambda gradient: gradient):
    """Return the check of a run that has made `before` calls."""
    problem = define_problem(fun, x, grad=grad, vectorized=True)
    evaluator = Evaluator(problem.oracle, FailurePolicy("stop", 0, None))

    def execute(work):
        for index, (batch, layout) in enumerate(zip(work.batches, work.layouts, strict=True)):
            for piece in evaluator.evaluate(seed, batch, 0, layout.units):
                work.add(index, piece)

    sampler = BlockingSampler(problem, seed, 10**9, execute, Ledger(nfev=before))
    return StationarityCheck(Estimator(problem), sampler, problem.x0, smoothing, measure)


def count_passes(ratio, free, size, budget=2_000):
    """Check a point whose true optimality is `ratio` times the limit."""
    x = np.full(free, ratio / np.sqrt(budget))
    checks = (
        check_at(x, None, lambda X, rng: X + rng.standard_normal(X.shape), seed, budget - size)
        for seed in range(SEEDS)
    )
    checks = (answered(check.by_samples(size), check.sampler) for check in checks)
    return sum(found.optimality <= found.allowance for found in checks)


@pytest.mark.parametrize("free", [1, 8])
def test_the_check_tells_a_point_at_the_limit_from_one_far_beyond(free):
    assert count_passes(1, free, 500) >= binom.ppf(1e-4, SEEDS, 0.97)
    assert count_passes(MULTIPLE, free, 500) <= binom.ppf(1 - 1e-4, SEEDS, 0.025)


def test_a_blunt_check_is_no_easier_to_pass():
    assert count_passes(MULTIPLE, 1, 50) <= binom.ppf(1 - 1e-4, SEEDS, 0.025)


def test_differences_have_neither_the_smoothings_noise_nor_a_bias():
    def fun(X, rng):
        return 1000 * X[:, 0] + 50 * np.sum(X**2, axis=1) + 0.01 * rng.standard_normal(len(X)) * X[:, 1]

    check = check_at([0, 0.01, 0], fun, None, 0, smoothing=0.01, measure=lambda gradient: gradient[1:])
    found = answered(check.by_differences(3_000, np.array([[1.0, 0, 0], [2, 0, 0]]), 1.0), check.sampler)
    assert check.sampler.ledger.nfev <= 3_000
    assert found.noise_floor == pytest.approx(0.01 / np.sqrt(900), rel=0.5)
    np.testing.assert_allclose(found.gradient, [1000, 1, 0], atol=5 * found.noise_floor)


def on_a_plane(slope, order, seed, **arguments):
    """Minimize ‖x‖²/2 + slope·x₀ with x₀ = 0, so that the true optimality is ‖x‖."""
    problem = Known(
        lambda x: np.sum(x**2, axis=0) / 2 + slope * x[0],
        lambda x: [x[0] + slope, *x[1:]],
        lambda x: [x[0]],
        lambda x: [[1, 0, 0, 0]],
        [1, 1, 1, 1],
        [],
        [],
    )
    return problem.solve(order, budget=8_000, seed=seed, **arguments)


@pytest.mark.parametrize("order", [1, 0])
def test_an_easy_problem_is_a_success_within_the_stated_bound(order):
    results = [on_a_plane(0.5, order, seed) for seed in range(5)]
    limit = np.sqrt(3 * (1 if order else 4) / 8_000)
    successes = [result for result in results if result.success]
    assert len(successes) >= 4
    for result in successes:
        assert np.linalg.norm(result.x) <= MULTIPLE * limit
        stated = float(result.message.split("below ")[1].split(",")[0])
        assert stated == pytest.approx(MULTIPLE * limit, rel=0.4)


def test_the_noise_of_smoothing_does_not_excuse_a_point():
    result = on_a_plane(0.5, 0, 0, sigma=1e-3)
    assert result.status is Status.BUDGET_SPENT
    assert result.optimality == pytest.approx(np.linalg.norm(result.x), abs=5 * result.noise_floor)
    assert "give the tol" in result.message
    assert "method='adaptive'" in result.notes[1]
    assert on_a_plane(0.5, 0, 0, sigma=1e-3, tol=0.2).success


def test_noise_that_cancels_in_differences_leaves_that_of_smoothing():
    def fun(X, rng):
        return np.sum((X - 1) ** 2, axis=1) + rng.standard_normal(len(X))

    plane = LinearConstraint(np.ones((1, 4)), 2, 2)
    run = {"method": "penalty", "vectorized": True, "seed": 0, "workers": 0}
    result = minimize(fun, [2, 0, 0, 0], constraints=plane, **run)
    assert result.success
    assert result.optimality == pytest.approx(2 * np.linalg.norm(result.x - 0.5))
