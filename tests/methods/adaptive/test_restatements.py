"""A problem has one answer, however it is stated."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import LinearConstraint

from distributed_sa import LeastSquares, Mean, OfMeans, Probability
from tests.methods.adaptive.problems import solve, unshared

quick = settings(max_examples=6, derandomize=True, deadline=None)
problems = st.tuples(st.integers(0, 10**6), st.integers(1, 4), st.booleans())


class Bowl:
    """A random sum of squares, whose residuals have relative and absolute noise."""

    def __init__(self, seed, n, shared):
        rng = np.random.default_rng(seed)
        self.matrix, self.best = np.eye(n) + 0.3 * rng.standard_normal((n, n)), rng.uniform(-2, 2, n)
        self.n, self.shared, self.x0 = n, shared, rng.uniform(3, 4, n)
        self.settings = {"budget": 20 * (n + 1), "seed": seed}

    def residuals(self, x, rng):
        relative, absolute = (rng if self.shared else unshared(x, rng)).standard_normal((2, self.n))
        return self.matrix @ (x - self.best) * (1 + 0.1 * relative) + 0.01 * absolute

    def value(self, x, rng):
        return np.sum(self.residuals(x, rng) ** 2)

    def gap(self, x):
        return np.sum((self.matrix @ (x - self.best)) ** 2)

    def solve(self, fun=None, x0=None, **more):
        return solve(fun or self.value, self.x0 if x0 is None else x0, **self.settings, **more)


def assert_same(restated, plain):
    assert restated.x == pytest.approx(plain.x, rel=1e-6, abs=1e-6)
    assert (restated.status, restated.nfev) == (plain.status, plain.nfev)


@quick
@given(problems)
def test_a_limit_that_is_far_off_changes_nothing_and_is_shown_to_hold(problem):
    bowl = Bowl(*problem)
    restated = bowl.solve(
        lambda x, rng: {"y": bowl.value(x, rng), "w": rng.standard_normal(3)},
        objective="y",
        constraints=Mean("w") <= 1000,
    )
    assert_same(restated, bowl.solve())
    assert restated.noisy_constraints[0].shown.all()


@quick
@given(problems)
def test_a_mean_is_the_same_as_a_function_that_returns_it(problem):
    bowl = Bowl(*problem)
    restated = bowl.solve(lambda x, rng: {"y": bowl.value(x, rng)}, objective=OfMeans(lambda x, m: m["y"]))
    assert_same(restated, bowl.solve())


@quick
@given(problems, st.integers(0, 4), st.booleans())
def test_a_fixed_variable_is_as_if_it_were_not_there(problem, place, whole):
    bowl = Bowl(*problem)
    free = np.arange(bowl.n + 1) != place % (bowl.n + 1)
    x0 = np.full(bowl.n + 1, 7.0)
    x0[free] = bowl.x0

    def fun(x, rng):
        assert x[~free] == 7
        return bowl.value(x[free], rng)

    bounds = [(None, None) if each else (7, 7) for each in free]
    restated, plain = bowl.solve(fun, x0, bounds=bounds, integrality=~free & whole), bowl.solve()
    assert restated.x[free] == pytest.approx(plain.x, rel=1e-6, abs=1e-6)
    assert restated.x[~free] == 7


@quick
@given(problems)
def test_maximizing_is_minimizing_the_negative(problem):
    bowl = Bowl(*problem)
    assert_same(bowl.solve(lambda x, rng: -bowl.value(x, rng), maximize=True), bowl.solve())


@pytest.mark.parametrize("shared", [True, False])
def test_residuals_do_no_worse_than_their_sum(shared):
    ratios = []
    for seed in range(12):
        bowl = Bowl(seed, 3, shared)
        fitted = bowl.solve(
            lambda x, rng, bowl=bowl: {"r": bowl.residuals(x, rng)}, objective=LeastSquares("r", np.zeros(3))
        )
        ratios.append(bowl.gap(fitted.x) / bowl.gap(bowl.solve().x))
    assert stats.ttest_1samp(np.log(ratios), np.log(1.3), alternative="greater").pvalue > 0.001


def test_constraints_and_functions_of_the_means_see_the_fixed_variable():
    result = solve(
        lambda x, rng: {"y": np.sum((x - 3) ** 2) + 0.01 * rng.standard_normal()},
        [0, 2, 0],
        objective=OfMeans(lambda x, means: means["y"] + x[1] * x[2]),
        bounds=[(None, None), (2, 2), (None, None)],
        constraints=LinearConstraint([1, 1, 0], ub=3),
        budget=300,
    )
    assert result.x == pytest.approx([1, 2, 2], abs=0.01)
    assert result.multipliers[0] == pytest.approx([4], rel=0.05)


@pytest.mark.parametrize("digits", [".7g", ".17g"])
def test_a_thin_tail_far_inside_its_limit_is_shown_from_the_distribution(digits):
    """With seven digits the output is a whole number. No sample of 200 is expected in a tail of 0.1%."""

    def fun(x, rng):
        bandwidth = float(format(2e6 * (1 + 0.001 * rng.standard_normal()), digits))
        return {"cost": (x[0] - 1) ** 2 + 0.1 * rng.standard_normal(), "bandwidth": bandwidth}

    limit = Probability("bandwidth", below=1e6) <= 0.001
    result = solve(fun, [0], objective="cost", constraints=limit, budget=200)
    assert result.x == pytest.approx([1], abs=0.01)
    assert result.noisy_constraints[0].shown.all()
    assert not result.active[0].any()
