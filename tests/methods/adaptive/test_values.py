"""Runs from values alone: each kind of simulator is recognized and solved, with probes where allowed."""

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import LinearConstraint

from tests.methods.adaptive.problems import SIMPLEX, SPHERE, nearest_to, recording, solve, unshared

DEMAND, DEVIATION = np.array([20.0, 500.0]), np.array([5.0, 150.0])


def newsvendor(x, rng):
    demand = DEMAND + DEVIATION * rng.standard_normal(x.shape)
    return (np.maximum(x - demand, 0) + 3 * np.maximum(demand - x, 0)).sum(axis=-1)


def six_digits(oracle):
    return lambda x, rng: np.array([float(f"{value + 100:.6g}") for value in oracle(x, rng)])


def test_a_smooth_simulator_gets_narrow_differences():
    assert "smooth under common random numbers; gradients came from forward" in SPHERE.solve("fun").notes[0]


def test_a_kinked_simulator_reaches_the_critical_fractile():
    best = DEMAND + DEVIATION * stats.norm.ppf(0.75)
    # The standard error of a sample quantile, at five calls a sample.
    stderr = DEVIATION * (0.75 * 0.25 / (10_000 / 5)) ** 0.5 / stats.norm.pdf(stats.norm.ppf(0.75))
    for seed in range(4):
        result = solve(newsvendor, [10, 900], bounds=[(0, None)] * 2, vectorized=True, seed=seed)
        assert "kinked, stepped" in result.notes[0]
        assert result.success
        assert (np.abs(result.x - best) < 4 * result.x_stderr).all()
        # Wide differences add a bias, which the reported error includes.
        assert (result.x_stderr < 8 * stderr).all()


def test_zero_one_outputs_are_climbed():
    def chance(x):
        return 0.9 * np.exp(-((x - [1, -0.5]) ** 2).sum(axis=-1) / 2)

    def hit(x, rng):
        return rng.random(len(x)) < chance(x)

    results = [solve(hit, [0, 0], maximize=True, vectorized=True, seed=seed) for seed in range(4)]
    # Closer to the top than the whole budget could tell by sampling there.
    assert np.median([0.9 - chance(result.x) for result in results]) < (0.9 * 0.1 / 10_000) ** 0.5


@pytest.mark.parametrize("sigma", [0, 1])
def test_output_rounded_to_six_digits_is_solved(sigma):
    result = SPHERE.solve("fun", sigma=sigma, wrap=six_digits)
    assert "rounded" in result.notes[0]
    assert result.success
    # Seven calls a sample, and a rounding error of 5e-4 over a width of 0.1.
    assert result.x == pytest.approx(SPHERE.solution, abs=(5 * sigma * (7 / 20_000) ** 0.5 + 5e-3) / 3)


def test_an_oracle_that_ignores_rng_is_warned_of_and_solved():
    source = np.random.default_rng(0)
    with pytest.warns(RuntimeWarning, match="can't be repeated") as caught:
        result = SPHERE.solve(
            "fun", wrap=lambda _: lambda x, rng: SPHERE.f(x) + 0.1 * source.normal(size=len(x))
        )
    assert len(caught) == 1
    assert "no two points share" in result.notes[0]
    # Central differences over 0.1, with a sixth of the budget at each point.
    assert result.x == pytest.approx(SPHERE.solution, abs=5 * 0.1 / (0.1 * (2 * 20_000 / 6) ** 0.5) / 3)


@pytest.mark.parametrize("bounds", [None, [(0, 100)] * 2])
def test_a_start_on_a_plateau_is_left(bounds):
    def fun(x, rng):
        return min(np.sum((x - 30) ** 2) / 900, 1.0) * (1 + rng.random())

    result = solve(fun, [0, 0], bounds=bounds, budget=4000)
    assert result.x == pytest.approx([30, 30], abs=0.1)


def test_a_constant_objective_ends_feasible_and_says_that_x_had_no_effect():
    result = SPHERE.solve("fun", wrap=lambda _: lambda x, rng: np.zeros(len(x)))
    assert not result.success
    assert "x had no effect" in result.message
    assert result.constr_violation <= 1e-8
    assert any("flat" in note for note in result.notes)


def test_a_deterministic_kink_is_found():
    result = solve(lambda x, rng: np.abs(x - [0.3, -2]).sum(), [1, 1], budget=3000)
    assert result.x == pytest.approx([0.3, -2], abs=1e-3)


@pytest.mark.parametrize("estimator", ["narrow", "wide"])
@pytest.mark.parametrize("x0", [[0.25] * 4, [0, 0, 0, 1], [3, -1, 0.5, 0.5]])
def test_probes_keep_shares_that_sum_to_one(estimator, x0):
    points = []
    shares = LinearConstraint(np.ones(4), 1, 1, keep_feasible=True)
    settings = {"x0": x0, "constraints": shares, "bounds": [(0, 1)] * 4, "options": {"estimator": estimator}}
    result = SIMPLEX.solve("fun", sigma=0.1, budget=5000, wrap=recording(points), **settings)
    assert np.min(points) >= 0
    assert np.abs(np.sum(points, axis=1) - 1).max() < 1e-12
    assert result.x == pytest.approx(SIMPLEX.solution, abs=5 * 0.1 * (7 / 5000) ** 0.5)
    assert np.isnan(result.multipliers[0]).all()


@pytest.mark.parametrize("estimator", ["narrow", "wide"])
def test_probes_keep_inequalities_that_meet_in_a_degenerate_corner(estimator):
    # The cone |a|, |b| ≤ c has four faces through its apex, where the run starts.
    faces = np.array([[1, 0, -1], [-1, 0, -1], [0, 1, -1], [0, -1, -1]])
    cone, points = LinearConstraint(faces, -np.inf, 0, keep_feasible=True), []
    case = nearest_to([3, 0.5, 1], [0, 0, 0], [2, 0.5, 2], constraints=[cone])
    result = case.solve(
        "fun", sigma=0.1, budget=5000, wrap=recording(points), options={"estimator": estimator}
    )
    assert (np.array(points) @ faces.T).max() < 1e-9
    assert result.x == pytest.approx(case.solution, abs=5 * 0.1 * (7 / 5000) ** 0.5)


def test_few_calls_for_each_of_many_variables_make_headway():
    target = np.random.default_rng(0).uniform(1, 2, 150)
    case = nearest_to(target, np.full(150, 3.0), target - target.mean() + 1)
    result = case.solve("fun", sigma=0.05, budget=2500, constraints=LinearConstraint(np.ones(150), 150, 150))
    assert "forward differences" in result.notes[0]
    assert np.sqrt(np.mean((result.x - case.solution) ** 2)) < 2 * 0.05


def test_many_variables_without_shared_noise_are_taken_in_blocks():
    target = np.random.default_rng(0).uniform(1, 2, 120)

    def fun(x, rng):
        return np.sum((x - target) ** 2) + 0.01 * unshared(x, rng).standard_normal()

    result = solve(fun, np.full(120, 3.0), budget=2500)
    assert "variables at a time" in result.notes[0]
    assert np.sum((result.x - target) ** 2) < 0.05 * np.sum((3 - target) ** 2)
    assert not result.success


def test_the_papers_estimator_can_be_chosen():
    result = SPHERE.solve("fun", options={"estimator": "gaussian"})
    assert "Gaussian smoothing" in result.notes[0]
    # Each entry of a sample has variance ‖∇f‖² + nσ² and more, at two calls.
    assert result.x == pytest.approx(SPHERE.solution, abs=5 * ((4 + 5) * 2 / 20_000) ** 0.5 / 3)
