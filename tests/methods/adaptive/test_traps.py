"""Ordinary models on which a few samples, a poor start or a wall could mislead the method."""

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import LinearConstraint, NonlinearConstraint

from distributed_sa.methods.adaptive.estimators.pooled.controls import fit_control
from tests.methods.adaptive.problems import UNIT_SPHERE, Case, nearest_to, solve

SEEDS = range(6)


def oracle(given, fun, grad):
    return {"fun": fun if given == "fun" else None, "grad": grad if given == "grad" else None}


@pytest.mark.parametrize("given", ["fun", "grad"])
def test_a_tail_risk_is_not_missed_from_a_start_where_no_sample_shows_it(given):
    """The minimizer of the 90% CVaR's formula is the 90% quantile, which has a variance of 0.09 / φ² N."""
    functions = oracle(
        given,
        lambda x, rng: x[:, 0] + 10 * np.maximum(rng.standard_normal(len(x)) - x[:, 0], 0),
        lambda x, rng: 1 - 10.0 * (rng.standard_normal(x.shape) > x),
    )
    quantile = stats.norm.ppf(0.9)
    # A run pools a tenth of its calls at least.
    deviation = 0.3 / stats.norm.pdf(quantile) / 500**0.5
    for seed in SEEDS:
        result = solve(**functions, x0=[5.0], bounds=[(0, 10)], budget=5000, vectorized=True, seed=seed)
        assert result.x[0] == pytest.approx(quantile, abs=4 * deviation)


def test_an_occasional_loss_is_not_taken_for_no_noise():
    def cost(x, rng):
        return x[:, 0] + (1 - x[:, 0]) * 60 * (rng.random(len(x)) < 0.05)

    for seed in SEEDS:
        result = solve(cost, [0.5], bounds=[(0, 1)], budget=50_000, vectorized=True, seed=seed)
        assert result.x[0] == 1


def test_success_from_subgradients_holds_at_the_returned_point():
    def slope(x, rng):
        return np.where(x > rng.gamma(4, [5, 20], x.shape), 1.0, -3.0)

    for seed in SEEDS:
        result = solve(
            None, [0, 0], grad=slope, bounds=[(0, None)] * 2, budget=3000, vectorized=True, seed=seed
        )
        truth = np.linalg.norm(4 * stats.gamma(4, scale=[5, 20]).cdf(result.x) - 3)
        assert truth <= 4 * result.optimality < 2


@pytest.mark.parametrize("given", ["fun", "grad"])
def test_the_curvature_of_a_wall_excuses_no_gradient_far_from_it(given):
    """The economic order quantity is √(2 · 100 · 1000) for each of two goods."""
    functions = oracle(
        given,
        lambda x, rng: (100 * rng.gamma(10, 100, x.shape) / x + x / 2).sum(axis=1),
        lambda x, rng: 0.5 - 100 * rng.gamma(10, 100, x.shape) / x**2,
    )
    for seed in SEEDS:
        result = solve(
            **functions, x0=[1, 1000], bounds=[(1e-6, None)] * 2, budget=5000, vectorized=True, seed=seed
        )
        assert result.success
        assert result.x == pytest.approx([2e5**0.5] * 2, rel=0.1)


@pytest.mark.parametrize("given", ["fun", "grad"])
@pytest.mark.parametrize("x0", [[1e-9, 1], [1e-3, 1], [1e6, 1]])
def test_a_start_of_a_misleading_size_freezes_no_variable(given, x0):
    result = nearest_to([3, 4], x0, None).solve(given, budget=3000)
    assert result.x == pytest.approx([3, 4], abs=5 * (6 / 3000) ** 0.5)


@pytest.mark.parametrize("given", ["fun", "grad"])
def test_an_exact_oracle_leaves_a_maximum(given):
    case = nearest_to([3, 4], [-0.6, -0.8], None, constraints=[UNIT_SPHERE])
    for seed in range(3):
        assert case.solve(given, sigma=0, seed=seed).x == pytest.approx([0.6, 0.8], abs=1e-6)


def test_interchangeable_variables_part_from_an_equal_start():
    def distance(x, rng):
        customers = rng.choice([-3.0, 3.0], (len(x), 1)) + 0.5 * rng.standard_normal((len(x), 1))
        return np.abs(x - customers).min(axis=1)

    for seed in SEEDS:
        result = solve(distance, [1, 1], budget=3000, vectorized=True, seed=seed)
        assert np.sort(result.x) == pytest.approx([-3, 3], abs=0.5)


def test_a_logarithm_at_a_bound_is_not_taken_for_roughness():
    """The shares of least c·x + Σ x log x are the softmax of -c."""
    costs = np.array([0.0, 1, 3, 6])
    case = Case(
        lambda x: (x * (costs + np.log(x))).sum(axis=-1),
        None,
        [1, 0, 0, 0],
        np.exp(-costs) / np.exp(-costs).sum(),
        [LinearConstraint(np.ones(4), 1, 1)],
        [(1e-6, None)] * 4,
    )
    for seed in range(3):
        result = case.solve("fun", seed=seed)
        assert "forward differences" in result.notes[0]
        assert result.x == pytest.approx(case.solution, rel=5 * (12 / 20_000) ** 0.5)


def test_a_steep_constraint_is_met_without_losing_the_verdict():
    steep = NonlinearConstraint(lambda x: 1e6 * (x @ x - 1), -np.inf, 0, jac=lambda x: 2e6 * x)
    for seed in SEEDS:
        result = nearest_to([3, 4], [2, 1], None, constraints=[steep]).solve(seed=seed)
        assert result.success
        assert result.constr_violation <= 1e-8


@pytest.mark.parametrize("given", ["fun", "grad"])
def test_a_likelihood_with_a_wall_at_zero_variance_is_maximized(given):
    def z(x, rng):
        return (rng.normal(50, 5, len(x)) - x[:, 0]) / x[:, 1]

    def score(x, rng):
        error = z(x, rng)
        return np.c_[-error, 1 - error**2] / x[:, 1:]

    functions = oracle(given, lambda x, rng: np.log(x[:, 1]) + z(x, rng) ** 2 / 2, score)
    bounds, budget = [(None, None), (1e-6, None)], 12_000 if given == "fun" else 4000
    for seed in SEEDS:
        result = solve(**functions, x0=[40, 10], bounds=bounds, budget=budget, vectorized=True, seed=seed)
        assert "No noise" not in result.message
        # The mean's standard error from a tenth of the 4,000 samples; the deviation's is smaller.
        assert result.x == pytest.approx([50, 5], abs=4 * 5 / 400**0.5)


def test_a_regression_on_raw_features_finds_its_intercept():
    means, spreads, truth = np.array([1, 40, 5e4]), np.array([0, 10, 2e4]), np.array([5, 0.2, 1e-4])

    def slope(x, rng):
        features = means + spreads * rng.standard_normal(x.shape)
        return features * ((features * (x - truth)).sum(axis=1) - rng.standard_normal(len(x)))[:, None]

    least_squares = np.sqrt(np.linalg.inv(np.outer(means, means) + np.diag(spreads**2)).diagonal() / 20_000)
    for seed in range(4):
        result = solve(None, [0, 0, 0], grad=slope, budget=20_000, vectorized=True, seed=seed)
        assert (np.abs(result.x - truth) < 4 * result.x_stderr).all()
        assert (result.x_stderr < 5 * least_squares).all()


def test_quantile_regression_from_subgradients_nears_the_limit():
    """The median regression's coefficients have the variance 1 / (4 φ(0)² N) = π / 2N."""
    truth = np.linspace(-1, 1, 10)

    def slope(x, rng):
        features = rng.standard_normal(x.shape)
        return features * np.sign((features * (x - truth)).sum(axis=1) - rng.standard_normal(len(x)))[:, None]

    runs = [
        solve(None, 0 * truth, grad=slope, budget=30_000, vectorized=True, seed=seed) for seed in range(4)
    ]
    assert np.mean([(run.x - truth) ** 2 for run in runs]) < 8 * np.pi / (2 * 30_000)


def test_a_few_gradients_in_many_directions_are_no_success():
    def loss(x, rng):
        return (rng.standard_normal(x.shape) * (x - 1)).sum(axis=1) ** 2

    for seed in range(3):
        result = solve(loss, np.zeros(50), budget=5000, vectorized=True, seed=seed)
        assert not result.success
        assert "still improving" in result.message or "too few gradients" in result.message


def test_a_smooth_cost_with_a_penalty_for_failure_is_not_taken_for_smooth():
    """Each sample's cost falls with the age of replacement. Only the chance of a failure rises."""

    def cost(x, rng):
        return (800 + 9000 * (4000 * rng.weibull(2.5) < x[0])) / x[0]

    def mean(age):
        return (800 - 9000 * np.expm1(-((age / 4000) ** 2.5))) / age

    best, runs = mean(np.linspace(100, 4000, 1000)).min(), 24
    results = [solve(cost, [500], bounds=[(100, 4000)], budget=600, seed=seed) for seed in range(runs)]
    gaps = np.array([(mean(each.x[0]) - best) / (mean(500) - best) for each in results])
    false = (gaps >= 0.1) & [each.success for each in results]
    # A success rests on a 95% bound, and nine runs in ten should close most of the gap.
    assert false.sum() <= stats.binom.isf(0.001, runs, 0.05)
    assert (gaps < 0.3).sum() >= stats.binom.ppf(0.001, runs, 0.9)


def test_a_gradient_entry_that_varies_by_rounding_alone_is_no_control_variate():
    rng = np.random.default_rng(0)
    noise, rounding = rng.standard_normal((2, 8))
    controls = np.column_stack([noise - noise.mean(), 1e-9 * (rounding - rounding.mean())])
    targets = 3 * controls[:, :1] + 0.01 * controls[:, 1:] / 1e-9
    offset = np.array([0.2, 1.0])
    control = fit_control(controls, offset, targets, 8, np.ones(1))
    assert control.response @ offset == pytest.approx([0.6], abs=0.01)
