"""Success rests on evidence, and a run without it says which case it is."""

import numpy as np
import pytest
from scipy import stats

from tests.methods.adaptive.problems import ROSENBROCK, solve, unshared

CENTER = np.array([3.0, 4.0])


def bowl(x, rng):
    return np.sum((x - rng.normal(CENTER, 1)) ** 2)


def excess(x):
    return np.sum((x - CENTER) ** 2)


@pytest.mark.parametrize(("shared", "budget", "undecided"), [(True, 400, 0), (False, 1500, 3)])
def test_the_bound_holds_what_is_left_and_the_gain_what_was_made(shared, budget, undecided):
    """Under unshared noise one run in 12 can't confirm its point; four of 12 have a chance of 1.4%."""

    def fun(x, rng):
        return bowl(x, rng if shared else unshared(x, rng))

    results = [solve(fun, [0, 0], budget=budget, seed=seed) for seed in range(12)]
    # Three misses of a 95% bound in 12 runs have a chance of 2%.
    assert sum(result.remaining_gain < excess(result.x) for result in results) <= 2
    assert sum(not result.success for result in results) <= undecided
    for result in results:
        assert result.remaining_gain < 25 / 10 or not result.success
        # Eight pairs or more give Student's t with at least seven degrees of freedom: over 5.4 once in 1,000.
        assert result.gain == pytest.approx(25 - excess(result.x), abs=5.4 * result.gain_stderr)


def test_a_run_that_is_still_improving_says_so_and_names_a_budget():
    result = ROSENBROCK.solve("fun", sigma=0, budget=30)
    assert not result.success
    assert "still improving" in result.message
    assert result.calls_needed > 30


def test_a_sentinel_for_failure_is_called_a_cliff():
    for seed in range(2):
        result = solve(lambda x, rng: 1e10 if x[0] > 2 else bowl(x, rng), [0, 0], budget=600, seed=seed)
        assert not result.success
        assert "cliff" in result.message
        assert 1.5 < result.x[0] <= 2


def test_a_gradient_of_the_wrong_sign_leaves_the_start():
    result = solve(
        bowl, [0, 0], grad=lambda x, rng: -2 * (x - rng.normal(CENTER, 1)), bounds=[(-5, 5)] * 2, budget=600
    )
    assert not result.success
    assert excess(result.x) <= 25 * 1.01


def test_a_hidden_integer_is_not_taken_for_a_variable_without_effect():
    def fun(x, rng):
        return (int(x[0]) - 7 - rng.normal()) ** 2 + (x[1] - rng.normal(2)) ** 2

    for seed in (0, 2):
        assert 7 <= solve(fun, [3, 1], bounds=[(1, 20), (0, 5)], budget=3000, seed=seed).x[0] < 8


@pytest.mark.parametrize(("budget", "success_rate"), [(400, 0.0), (4000, 0.8)])
def test_a_peak_that_is_narrower_than_the_probes_gives_no_false_success(budget, success_rate):
    def chance(x):
        return 0.9 * np.exp(-np.sum(((x - [430, 0.03]) / [20, 0.012]) ** 2) / 2)

    def passes(x, rng):
        return float(rng.random() < chance(x))

    start, runs = np.array([410, 0.04]), 12
    settings = {"bounds": [(350, 500), (0, 0.1)], "maximize": True, "budget": budget}
    results = [solve(passes, start, **settings, seed=seed) for seed in range(runs)]
    gaps = np.array([(0.9 - chance(each.x)) / (0.9 - chance(start)) for each in results])
    successes = np.array([each.success for each in results])
    assert (gaps < 1).sum() >= stats.binom.ppf(0.001, runs, 0.99)
    assert successes.sum() >= stats.binom.ppf(0.001, runs, success_rate)
    assert (successes & (gaps >= 0.1)).sum() <= stats.binom.isf(0.001, runs, 0.005)


def test_a_whole_start_between_equal_neighbours_is_a_success():
    result = solve(lambda x, rng: (x[0] - 2) ** 2 + rng.standard_normal(), [2], integrality=True, budget=500)
    assert (result.success, result.x[0]) == (True, 2)
