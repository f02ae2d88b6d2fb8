"""Integer and log-scale variables."""

import re

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

from distributed_sa import InputError, Mean, OfMeans, load_result, minimize, minimize_multistart
from distributed_sa.problem import define_problem
from tests.runs import named, toy


def test_an_integer_gets_whole_bounds_and_a_whole_start():
    bounds = [(0.2, 7.9), (0.1 * 30, None), (0.2, 7.9)]
    with pytest.warns(UserWarning, match=r"starts with x\[0\] = 3\."):
        problem = define_problem(toy.fun, [2.6, 0, 2.6], bounds=bounds, integrality=[1, 1, 0])
    assert problem.integers.tolist() == [True, True, False]
    np.testing.assert_equal(
        [problem.x0, problem.lower, problem.upper], [[3, 3, 2.6], [1, 3, 0.2], [7, np.inf, 7.9]]
    )


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"integrality": True, "bounds": [(0, 5), (0.2, 0.8)]}, "b is an integer, but no whole number"),
        ({"integrality": [0, 2]}, "not names or indices"),
        ({"integrality": [True] * 3}, "one flag or 2"),
        ({"log_scale": ["a"]}, "log_scale must hold"),
        ({"log_scale": True, "bounds": [(1, 5), (0, 5)]}, "can't reach 0"),
        ({"log_scale": True, "x0": [1, 0]}, "must start above 0: b"),
        ({"log_scale": True, "integrality": [True, False]}, "also be an integer. Choose one of the two: a"),
        (
            {"log_scale": [True, False], "constraints": LinearConstraint([1, 1], 0, keep_feasible=True)},
            "constraints[0] is marked keep_feasible",
        ),
    ],
)
def test_wrong_variables_are_refused(arguments, words):
    with pytest.raises(InputError, match=re.escape(words)):
        define_problem(toy.fun, **{"x0": [1, 1], "names": ["a", "b"]} | arguments)


def test_no_fractional_value_reaches_the_oracle():
    counting = toy.Counting(toy.fun)
    with pytest.raises(AssertionError, match="fractional"):
        toy.solve(counting, integrality=True)
    assert counting.calls == 0


def test_a_method_sees_the_problem_in_logarithms():
    rows = [
        LinearConstraint(sparse.csr_array([[2.0, 3.0], [0.0, 1.0]]), 0, keep_feasible=[False, True]),
        NonlinearConstraint(lambda x: np.sqrt(x[0]) * x[1], 0, 1),
    ]
    searched = define_problem(
        named.fun,
        [1e-9, 5.0],
        bounds=[(3e-12, 0.07), (None, None)],
        constraints=rows,
        objective=OfMeans(lambda x, means: x[0]),
        log_scale=[True, False],
        x_scale=[1e-9, 2.0],
    ).searched
    u, x = np.array([searched.x0[0] + np.log(4), 2.0]), np.array([4e-9, 2.0])
    np.testing.assert_allclose(searched.scale, [np.log(2), 2])
    np.testing.assert_allclose(searched.constraints.values(u), [6 + 8e-9, 2, 2 * np.sqrt(x[0])])
    truth = [[8e-9, 3], [0, 1], [np.sqrt(x[0])] * 2]
    np.testing.assert_allclose(searched.constraints.jacobian(u).toarray(), truth, rtol=1e-7)
    assert searched.constraints.linear.tolist() == [False, True, False]
    assert searched.objective.f(u, {}) == pytest.approx(x[0], rel=1e-12, abs=0)
    ends = searched.units.to_user(np.array([searched.lower, searched.x0, searched.upper]))
    assert ends[:, 0].tolist() == [3e-12, 1e-9, 0.07]


BEST = np.array([2e-6, 3e4, 0.5])


def decades(x, rng):
    return np.sum((np.append(np.log(x[:2] / BEST[:2]), x[2] - BEST[2]) + 0.1 * rng.normal(size=3)) ** 2)


def slope(x, rng):
    gaps = np.append(np.log(x[:2] / BEST[:2]), x[2] - BEST[2]) + 0.1 * rng.normal(size=3)
    return 2 * gaps / np.append(x[:2], 1)


LOGS = {"log_scale": [True, True, False], "budget": 2000, "seed": 1, "workers": 0}


@pytest.mark.parametrize(
    "arguments", [{}, {"grad": slope}, {"options": {"estimator": "gaussian"}, "budget": 6000}]
)
def test_a_search_crosses_decades_from_a_start_of_one(arguments, tmp_path):
    steps = []
    result = minimize(decades, [1, 1, 1], callback=steps.append, run_dir=tmp_path, **LOGS | arguments)
    np.testing.assert_allclose(result.x, BEST, rtol=0.1)
    np.testing.assert_allclose(steps[-1].x, BEST, rtol=0.2)
    assert steps[1].step_norm == pytest.approx(np.linalg.norm(steps[1].x - steps[0].x))
    points = np.array(result.evaluations["x"].to_pylist())
    assert (points[:, :2] > 0).all()
    assert (points == result.x).all(axis=1).any()
    if "options" not in arguments:
        low, high = load_result(tmp_path).confidence_intervals(0.999).x.T
        assert ((low < BEST) & (high > BEST)).all()
        np.testing.assert_allclose((low * high)[:2], result.x[:2] ** 2)
        np.testing.assert_allclose(low[2] + high[2], 2 * result.x[2])


def test_limits_and_multipliers_stay_in_the_users_units():
    bounds, row = [(1e-4, 10), (1e-3, None), (None, None)], LinearConstraint([0, 1, 0], ub=1e3)
    result = minimize(decades, [1, 1, 1], grad=slope, bounds=bounds, constraints=row, **LOGS)
    assert result.x[0] == min(x[0] for x in result.evaluations["x"].to_pylist()) == 1e-4
    assert result.x[1] == pytest.approx(1e3)
    assert result.bound_multipliers[0] == pytest.approx(-2 * np.log(50) / 1e-4, rel=0.02)
    assert result.multipliers[0][0] == pytest.approx(2 * np.log(30) / 1e3, rel=0.02)


def test_a_multistart_searches_logarithms_too():
    result = minimize_multistart(
        lambda x, rng: {"cost": decades(x, rng)}, [[1, 1, 1], [1e-3, 7, 0]], objective=Mean("cost"), **LOGS
    )
    np.testing.assert_allclose(result.x, BEST, rtol=0.2)
    assert result.x.tolist() == result.runs[result.winner].x.tolist()
    assert result.log_scale.tolist() == [True, True, False]
