"""The measured precision of a constraint, and the differences that follow from it."""

import math

import numpy as np
import pytest
from scipy.optimize import Bounds, NonlinearConstraint

from distributed_sa.preflight.derivatives import check_jacobians
from distributed_sa.problem import define_problem


def defined(function, x0, bounds=None, **more):
    constraint = NonlinearConstraint(function, -np.inf, 1, **more)
    return define_problem(lambda x, rng: 0.0, x0, constraints=constraint, bounds=bounds)


@pytest.mark.parametrize("digits", [3, 4, 6, 8])
def test_the_tolerance_is_a_last_digit_or_two_and_the_differences_are_good(digits):
    for x in np.random.default_rng(digits).uniform(0.3, 0.65, (50, 2)):
        constraints = defined(lambda x: float(f"{x @ x:.{digits}g}"), x).constraints
        assert 0.6 < constraints.tolerances(x)[0] * 10**digits < 3
        assert constraints.jacobian(x)[0] == pytest.approx(2 * x, abs=3 * 10 ** (-2 * digits / 3))


def test_a_variable_that_starts_near_zero_is_differenced_widely_enough():
    constraints = defined(lambda x: round(x.sum(), 5), [1e-3, 1]).constraints
    assert constraints.jacobian(np.array([1e-3, 1]))[0] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x @ x,
        lambda x: 1e9 + np.exp(5 * x),
        lambda x: np.abs(x - 0.5004),
        lambda x: np.maximum(x - 0.52, 0) ** 2,
        lambda x: np.floor(x),
        lambda x: np.sqrt(x - 0.49999),
        lambda x: np.sqrt(0.5005 - x),
        lambda x: x + 0.01 * np.sin(300 * x),
        lambda x: np.interp(x, np.linspace(0, 1, 200), np.linspace(0, 1, 200) ** 2),
        lambda x: 0.0,
    ],
)
def test_kinks_ripples_and_edges_are_no_rounding(function):
    assert not defined(function, [0.5, 0.5]).constraints.rough.any()


def test_a_wide_difference_narrows_where_the_function_is_not_defined():
    constraints = defined(lambda x: round(x[0] + 0 * math.sqrt(x[0] - 1), 5), [1.005]).constraints
    assert constraints.jacobian(np.array([1.005]))[0] == pytest.approx(1, abs=0.01)


def test_measurements_stay_within_the_bounds():
    points = []
    problem = defined(lambda x: points.append(x) or round(x @ x, 2), [0, 1], Bounds(0, 1))
    assert problem.constraints.rough.all()
    problem.constraints.jacobian(np.array([1.0, 0.999]))
    assert 0 <= np.min(points) <= np.max(points) <= 1


@pytest.mark.parametrize(("step", "widths"), [(1e-3, [2e-3, 4e-3]), ([1e-2, 1e-4], [2e-2, 4e-4])])
def test_the_users_step_is_honoured_and_full_precision_costs_no_further_call(step, widths):
    points, x = [], np.array([2.0, 4.0])
    constraints = defined(lambda x: points.append(x) or x @ x, x, finite_diff_rel_step=step).constraints
    points.clear()
    constraints.jacobian(x)
    assert not constraints.tolerances(x).any()
    assert len(points) == 5
    assert np.max(points, axis=0) - x == pytest.approx(widths)


@pytest.mark.parametrize("step", [0, [1e-3] * 3, "wide"])
def test_a_step_that_makes_no_sense_is_ignored_with_a_warning(step):
    with pytest.warns(UserWarning, match=r"finite_diff_rel_step of constraints\[0\] is ignored"):
        constraints = defined(lambda x: x @ x, [2, 4], finite_diff_rel_step=step).constraints
    assert constraints.jacobian(np.array([2.0, 4.0]))[0] == pytest.approx([4, 8])


@pytest.mark.parametrize(("factor", "verdict"), [(2, "OK"), (3, "WRONG")])
def test_the_check_of_a_jacobian_allows_for_rounding(factor, verdict):
    problem = defined(lambda x: round(x @ x, 4), [0.6, 0.7], jac=lambda x: factor * x)
    (found,) = check_jacobians(problem, ["disc"], np.random.default_rng(0))
    assert found.verdict.name == verdict
