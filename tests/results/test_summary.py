"""What the summary and the report say of exact numbers, ranges, violations and bounds."""

from dataclasses import replace

import numpy as np
import pytest

from distributed_sa import Mean, load_result, minimize_multistart
from distributed_sa.results.summary import is_exact
from distributed_sa.runs.report import write_report
from distributed_sa.runs.writing import write_result
from tests.runs import named, toy
from tests.runs.test_report import Page


@pytest.fixture(scope="module")
def result():
    return named.solve()


def words(result):
    return " ".join(str(result).split())


def with_probability(result, estimate, stderr, lower=-np.inf, upper=0.1):
    rows = {"estimate": estimate, "stderr": stderr, "lower": lower, "upper": upper, "shown": False}
    wait, tail = result.noisy_constraints
    tail = replace(tail, **{name: np.array([value]) for name, value in rows.items()})
    return replace(result, noisy_constraints=(wait, tail))


def test_rounding_prints_as_exact(tmp_path):
    result = named.solve(lambda x, rng: named.fun(x, rng) | {"price": 0.7}, run_dir=tmp_path)
    result = replace(result, fun=21.85301715, fun_stderr=2.1e-16, gain=1e-3, gain_stderr=4e-16)
    for part in (
        "gained 0.001 over the start, with no noise seen",
        "Mean('cost') 21.85301715 no noise seen x[0]",
        "price 0.7 no noise seen",
    ):
        assert part in words(result)
    write_result(tmp_path, result)
    text = Page(write_report([tmp_path])).text
    assert "21.85301715 no noise seen" in text
    assert "e-16" not in text


def test_small_noise_and_unseen_tails_are_not_exact(result):
    assert not is_exact(1e-16, 1e-17)
    assert not is_exact(0.0, 0.0)
    assert "no noise" not in str(replace(result, objective="Quantile('wait', 0.9)", fun=3.0, fun_stderr=0.0))


@pytest.mark.parametrize(("estimate", "ends"), [(0.0, [0, 0.0392]), (0.99, [0.9508, 1])])
def test_the_interval_of_a_probability_stays_in_range(result, estimate, ends):
    intervals = with_probability(result, estimate, 0.02).confidence_intervals()
    np.testing.assert_allclose(intervals.noisy_constraints[1], [ends], rtol=1e-4)


@pytest.mark.parametrize(("value", "ends"), [(-5.0, [0, 1.96]), (1.0, [0, 2.96]), (5.0, [3.04, 6.96])])
def test_the_interval_of_a_sum_of_squares_stays_in_range_and_keeps_a_width(result, value, ends):
    fitted = replace(result, objective="LeastSquares('census')", fun=value, fun_stderr=1.0)
    np.testing.assert_allclose(fitted.confidence_intervals().fun, ends, rtol=1e-4)
    assert ("reads below 0" in words(fitted)) == (value < 0)


@pytest.mark.parametrize(
    ("estimate", "limits", "remark"),
    [
        (0.96, (-np.inf, 0.1), "<= 0.1, violated"),
        (0.12, (-np.inf, 0.1), "<= 0.1, not shown to hold"),
        (0.5, (0.9, np.inf), ">= 0.9, violated"),
        (0.5, (0.9, 0.9), "== 0.9, violated"),
        (np.nan, (-np.inf, 0.1), "<= 0.1, not shown to hold"),
    ],
)
def test_a_row_beyond_its_limit_is_violated(tmp_path, estimate, limits, remark):
    result = with_probability(named.solve(run_dir=tmp_path), estimate, 0.02, *limits)
    write_result(tmp_path, result)
    assert remark in words(result)
    assert remark in Page(page := write_report([tmp_path])).text
    assert ("badge bad" in page.read_text()) == remark.endswith("violated")


def test_a_bound_is_named_without_a_multiplier(tmp_path):
    named.solve(x0=[0, 3], bounds=[(0, 5), (0, 3)], integrality=True, run_dir=tmp_path)
    result = load_result(tmp_path)
    for pulls in (np.zeros(2), np.full(2, np.nan)):
        text = words(replace(result, bound_multipliers=pulls))
        assert "x[0] 0 at its lower bound x[1] 3 at its upper bound" in text


def test_a_multistart_knows_its_winners_bounds():
    result = minimize_multistart(
        lambda x, rng: {"cost": x[0] - x[1] + rng.normal()},
        [[0.2, 0.2], [0.7, 0.7]],
        objective=Mean("cost"),
        bounds=[(0, 1)] * 2,
        budget=600,
        seed=1,
        workers=0,
    )
    assert result.at_bound.tolist() == [-1, 1]


def test_what_is_left_says_whether_neighbours_were_compared():
    whole = replace(named.solve(integrality=[True, False]), remaining_gain=0.5)
    assert "near this point and at the integer neighbours compared, with 95%" in words(whole)
    assert "neighbours" not in words(replace(toy.solve(), remaining_gain=0.5))
