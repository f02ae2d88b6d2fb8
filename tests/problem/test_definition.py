"""Every form of a problem that SciPy accepts is read alike, and every wrong one is named."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from distributed_sa import InputError
from distributed_sa.problem import define_problem


def fun(x, rng):
    return x.sum()


def test_constraint_objects_are_stacked_in_order():
    given = [
        LinearConstraint(sparse.csr_matrix([[1, 0], [1, 1]]), [0, -np.inf], 5),
        {"type": "ineq", "fun": lambda x, a: a * x[0] * x[1], "jac": lambda x, a: a * x[::-1], "args": (2,)},
        NonlinearConstraint(lambda x: x @ x, 1, 1),
    ]
    constraints, x = define_problem(fun, [1, 2], constraints=given).constraints, np.array([3.0, 4.0])
    assert constraints.values(x).tolist() == [3, 7, 24, 25]
    assert constraints.jacobian(x).toarray() == pytest.approx(np.array([[1, 0], [1, 1], [8, 6], [6, 8]]))
    assert constraints.excess(constraints.values(x)).tolist() == [0, 2, 0, 24]
    assert [len(part) for part in constraints.split(np.arange(4))] == [2, 1, 1]


@pytest.mark.parametrize("bounds", [Bounds([0, -np.inf], [np.inf, 1]), [(0, None), (None, 1)]])
def test_the_start_is_moved_inside_the_bounds(bounds):
    assert define_problem(fun, [-3, 7], bounds=bounds).x0.tolist() == [0, 1]


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.floats(0, 1), st.floats(0, 1))
def test_a_differenced_jacobian_is_accurate_and_stays_in_the_bounds(a, b):
    def constraint(x):
        assert 0 <= x.min() <= x.max() <= 1
        return np.exp(x[0]) * np.sin(x[1])

    problem = define_problem(
        fun, [1, 1], constraints=NonlinearConstraint(constraint, 0, 0), bounds=Bounds(0, 1)
    )
    exact = np.exp(a) * np.array([np.sin(b), np.cos(b)])
    assert problem.constraints.jacobian(np.array([a, b]))[0] == pytest.approx(exact, abs=1e-8)


def test_a_constraint_that_writes_into_x_harms_nothing():
    def constraint(x):
        x += 1
        return x[0]

    assert define_problem(fun, [1.0, 2.0], constraints={"type": "eq", "fun": constraint}).x0.tolist() == [
        1,
        2,
    ]


@pytest.mark.parametrize("kind", [np.array, list])
def test_two_arrays_of_bounds_are_read_as_pairs_with_a_warning(kind):
    with pytest.warns(
        UserWarning, match=r"0 to 2 for the first, and 5 to 6 .*Bounds\(lower, upper\)"
    ) as said:
        problem = define_problem(fun, [1, 5], bounds=(kind([0, 2.0]), kind([5, 6.0])))
    assert (problem.lower.tolist(), problem.upper.tolist()) == ([0, 5], [2, 6])
    assert said[0].filename == __file__


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "bounds",
    [[(0, 2), (5, 6)], ((0, 2), (5, 6)), [[0, 2], [5, 6]], np.array([[0, 2], [5, 6]]), ([0, 9], [5, 6])],
)
def test_plain_pairs_of_bounds_get_no_warning(bounds):
    assert define_problem(fun, [1, 5], bounds=bounds).lower.tolist() == [0, 5]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"fun": None}, "both None"),
        ({"grad": 1}, "grad must be a function"),
        ({"x0": [1, np.nan]}, r"x0\[1\] is nan"),
        ({"x0": [[1, 2]]}, r"shape \(1, 2\)"),
        ({"x0": ["1", "2"]}, "real numbers"),
        ({"bounds": [(0, 1)]}, "1 pairs, but x0 has 2"),
        ({"bounds": [(0, 1), (2, 1)]}, "entry 1 of bounds"),
        ({"bounds": (0, 1)}, "one .low, high. pair for each variable"),
        ({"bounds": (np.array([1, 0]), np.array([2, 3]))}, r"entry 0 of bounds.*Bounds\(lower, upper\)"),
        ({"x0": [1, 1, 1], "bounds": (np.zeros(3), np.ones(3))}, r"Bounds\(lower, upper\)"),
        (
            {"constraints": NonlinearConstraint(fun, 0, 1)},
            r"\[0\] is called as c\(x\), but it takes \(x, rng\)",
        ),
        ({"constraints": NonlinearConstraint(sum, 0, 1, jac=fun)}, r"Jacobian of .* takes \(x, rng\)"),
        ({"constraints": {"type": "eq", "fun": fun}}, r"c\(x\), but it takes \(x, rng\)"),
        ({"constraints": {"type": "eq", "fun": fun, "args": (1, 2)}}, r"c\(x, args\[0\], args\[1\]\), but"),
        ({"x_scale": [1, 0]}, "x_scale must be finite and above 0"),
        ({"names": ["a", "a"]}, "'a' is used 2 times"),
        ({"constraints": fun}, "must be a NonlinearConstraint"),
        ({"constraints": {"type": "equal", "fun": sum}}, "'equal'"),
        ({"constraints": {"type": "eq", "fun": sum, "jacobian": sum}}, "'jacobian'"),
        ({"constraints": LinearConstraint([1, 2, 3], 0, 0)}, r"shape \(1, 2\)"),
        ({"constraints": NonlinearConstraint(sum, [0, 0], 1)}, "one number or 1 of them"),
        ({"constraints": NonlinearConstraint(abs, 0, 1, jac=abs)}, r"shape \(2, 2\)"),
        ({"constraints": NonlinearConstraint(lambda x: np.log(-x), 0, 1)}, "not finite at the start"),
        (
            {"constraints": NonlinearConstraint(lambda x: x[5], 0, 1)},
            r"\[0\] raised IndexError.*definition.py, line",
        ),
        ({"constraints": {"type": "ineq", "fun": lambda x: x[0] <= 3}}, "returned True, a comparison"),
        ({"constraints": NonlinearConstraint(sum, 0, 1, keep_feasible=True)}, "only bounds and a Linear"),
        ({"x0": np.ones(6000), "constraints": NonlinearConstraint(abs, 0, 1)}, "scipy.sparse"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(InputError, match=message):
        define_problem(**{"fun": fun, "x0": [1.0, 2.0]} | changes)
