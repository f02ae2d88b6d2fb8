import pickle
import re

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

from distributed_sa import (
    CVaR,
    InputError,
    LeastSquares,
    Mean,
    NoisyConstraint,
    OfMeans,
    Probability,
    Quantile,
    minimize,
    minimize_composite,
)
from distributed_sa.problem import define_problem
from tests.runs import named

WAIT = Mean("wait")


def ratio(x, means):
    return means["a"] / means["b"]


@pytest.mark.parametrize(
    ("constraint", "text"),
    [
        (WAIT <= 15, "Mean('wait') <= 15"),
        (np.float64(2) <= WAIT, "Mean('wait') >= 2"),
        (np.array([1, 2.5]) >= WAIT, "Mean('wait') <= [1, 2.5]"),
        (np.array([1, 2]) == WAIT, "Mean('wait') == [1, 2]"),
        (NoisyConstraint(WAIT, 1, 2), "Mean('wait') >= 1 and <= 2"),
        (Probability("wait", above=60) <= 0.05, "Probability('wait', above=60) <= 0.05"),
        (Probability("wait", below=0) >= 0.5, "Probability('wait', below=0) >= 0.5"),
        (Quantile("wait", 0.9) == 3, "Quantile('wait', 0.9) == 3"),
        (CVaR("wait", 0.9) <= 3, "CVaR('wait', 0.9) <= 3"),
        (LeastSquares("a", [1, 2], [[2, 1], [1, 2]]) <= 3, "LeastSquares('a') <= 3"),
        (OfMeans(ratio) >= 1, "OfMeans(ratio) >= 1"),
    ],
)
def test_a_comparison_gives_a_constraint_that_prints_and_pickles(constraint, text):
    copy = pickle.loads(pickle.dumps(constraint))
    assert str(constraint) == str(copy) == text
    assert {copy.statistic: 1}[constraint.statistic] == 1
    assert copy.statistic != Mean("other")


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: 1 <= WAIT <= 2, "NoisyConstraint(Mean('wait'), a, b)"),
        (lambda: WAIT < 2, "Write <= or >="),
        (lambda: 2 * WAIT, "OfMeans"),
        (lambda: np.ones(2) + WAIT, "OfMeans"),
        (lambda: -WAIT, "maximize=True"),
        (lambda: Mean("cost") >= WAIT, "not a statistic"),
        (lambda: np.nan >= WAIT, "No number lies within"),
        (lambda: np.inf >= WAIT, "no finite limit"),
        (lambda: Quantile("wait", 0.5) <= [1, 2], "must be one number"),
        (lambda: Probability("wait", above=1) <= 5, "write 0.05"),
        (lambda: Probability("wait"), "exactly one of above= and below="),
        (lambda: Probability("wait", above="1"), "finite number"),
        (lambda: Mean(ratio), "name of an output"),
        (lambda: CVaR("wait", 95), "between 0 and 1"),
        (lambda: LeastSquares("a", [1, np.inf]), "finite numbers"),
        (lambda: LeastSquares("a", [1, 2], [1, 2, 3]), "shape (2,) or (2, 2)"),
        (lambda: LeastSquares("a", [1, 2], [1, -1]), "0 or more"),
        (lambda: LeastSquares("a", [1, 2], [[1e12, 2], [2, 1e-12]]), "semidefinite"),
        (lambda: LeastSquares("a", [1, 2], [[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: OfMeans(lambda means: 0), "f(x, means)"),
    ],
)
def test_a_wrong_statistic_is_refused(make, words):
    with pytest.raises(InputError, match=re.escape(words)):
        make()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"objective": ["cost"]}, "such as Mean('cost')"),
        ({"objective": ""}, "needs the name of an output"),
        ({"objective": WAIT <= 1}, "goes in constraints"),
        ({"objective": None, "constraints": WAIT <= 1}, "objective=Mean('cost')"),
        ({"constraints": [WAIT]}, "constraints[0] is Mean('wait'), with no limit"),
        ({"constraints": [WAIT <= 1, LinearConstraint([1, 2, 3], 0)]}, "constraints[1]"),
        ({"constraints": Mean("cost") <= [1, 2]}, "'cost' can't have 1 entries"),
        ({"confidence": 95}, "confidence must be"),
        ({"fun": None, "grad": named.grad, "constraints": WAIT <= 1}, "Give fun too"),
        ({"method": "penalty", "constraints": WAIT <= 1}, "noisy constraints (Mean('wait') <= 1)"),
        ({"method": "penalty", "objective": CVaR("cost", 0.9)}, "the objective CVaR('cost', 0.9)"),
        ({"method": "penalty", "integrality": True}, "integer variables"),
        ({"method": "penalty", "log_scale": True}, "log-scale variables"),
    ],
)
def test_a_wrong_problem_is_refused_before_any_call(arguments, words):
    with pytest.raises(InputError, match=re.escape(words)):
        minimize(**{"fun": named.fun, "x0": [1, 1], "objective": Mean("cost")} | arguments, workers=0)


def test_a_composite_run_refuses_what_the_paper_lacks():
    with pytest.raises(InputError, match="don't cover named outputs"):
        minimize_composite(named.fun, [1, 1], objective=WAIT)


def test_exact_and_noisy_constraints_are_kept_apart():
    objects = [WAIT <= 1, LinearConstraint(np.eye(2), 0), WAIT >= 0]
    problem = define_problem(named.fun, [1, 1], objective=Mean("cost"), constraints=objects)
    assert (problem.constraints.sizes, problem.noisy_places) == ((2,), [0, 2])
    assert problem.noisy == (objects[0], objects[2])


def test_a_name_is_short_for_its_mean():
    named.assert_same(named.solve(objective="cost"), named.solve(objective=Mean("cost")))
