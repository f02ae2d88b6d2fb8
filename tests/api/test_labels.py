"""Pandas objects, whose labels must never be in another order than the entries that they are paired with."""

from itertools import count

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import NonlinearConstraint

from distributed_sa import InputError, LeastSquares, Mean, NoisyConstraint, Optimizer, minimize
from distributed_sa.problem.definition import define_problem

RUN = {"budget": 300, "seed": 1, "workers": 0}
AB, BA = pd.Series({"a": 1.0, "b": 2.0}), pd.Series({"b": 2.0, "a": 1.0})
REFUSAL = r"another order.*reindex"


def series(x, rng):
    return {"y": pd.Series(rng.normal(x, 0.1), ["a", "b"]), "cost": x @ x}


def frame(x, rng):
    return {"y": pd.DataFrame(rng.normal(x, 0.1), columns=["a", "b"])}


def unlabelled(x, rng):
    return {"y": pd.Series(rng.normal(x, 0.1))}


@pytest.mark.parametrize(
    ("oracle", "target"),
    [
        ({"fun": series}, AB),
        ({"fun": series}, [1, 2]),
        ({"fun": series}, pd.Series([1, 2])),
        ({"fun": frame, "vectorized": True}, AB),
        ({"fun": unlabelled}, pd.Series([0, 1, 2]).iloc[1:]),
    ],
)
def test_labels_that_agree_or_say_nothing_are_accepted(oracle, target):
    result = minimize(x0=[0, 0], objective=LeastSquares("y", target), **oracle, **RUN)
    assert result.x == pytest.approx([1, 2], abs=0.1)


@pytest.mark.parametrize(
    "arguments",
    [
        {"objective": LeastSquares("y", BA)},
        {"objective": LeastSquares("y", [1, 2], BA)},
        {"objective": LeastSquares("y", pd.Series({"b": 1, "c": 2}))},
        {"objective": LeastSquares("y", BA), "fun": frame, "vectorized": True},
        {"objective": LeastSquares("y", pd.Series([1, 2], [1.0, 0.0])), "fun": unlabelled},
        {"objective": LeastSquares("y", AB), "grad": lambda x, rng: {"y": pd.DataFrame(np.eye(2), BA.index)}},
        {"constraints": Mean("y") >= BA},
        {"constraints": BA <= Mean("y"), "log_scale": True},  # noqa: SIM300
        {"constraints": LeastSquares("y", BA) <= 1},
    ],
)
def test_an_output_in_another_order_is_refused(arguments):
    with pytest.raises(InputError, match=f"output 'y'.*{REFUSAL}"):
        minimize(**{"fun": series, "x0": [1, 1], "objective": "cost"} | arguments, **RUN)


@pytest.mark.parametrize(
    "state",
    [
        lambda: LeastSquares("y", AB, BA),
        lambda: LeastSquares("y", [1, 2], pd.DataFrame(np.eye(2), AB.index, BA.index)),
        lambda: NoisyConstraint(Mean("y"), AB, BA + 5),
        lambda: define_problem(
            series, [0, 0], objective="cost", constraints=[Mean("y") <= AB, Mean("y") <= BA]
        ),
        lambda: define_problem(series, AB, x_scale=BA),
        lambda: define_problem(series, AB, names=["b", "a"]),
        lambda: define_problem(series, AB, constraints=NonlinearConstraint(lambda x: AB * x, -np.inf, BA)),
    ],
)
def test_arguments_in_different_orders_are_refused_at_once(state):
    with pytest.raises(InputError, match=REFUSAL):
        state()


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.permutations(range(4)), st.sampled_from([range(4), list("abcd"), pd.date_range("2020", periods=4)]))
def test_only_the_same_order_passes(order, index):
    target = pd.Series([1, 2, 3, 4], index)
    if order == sorted(order):
        LeastSquares("y", target, target.iloc[order])
    else:
        with pytest.raises(InputError, match=REFUSAL):
            LeastSquares("y", target, target.iloc[order])


@pytest.mark.parametrize("first_swapped", [1, 7, 150])
def test_an_output_that_changes_its_order_is_refused(first_swapped):
    calls = count()

    def fun(x, rng):
        return {"y": series(x, rng)["y"].iloc[:: 1 if next(calls) < first_swapped else -1]}

    with pytest.raises(InputError, match="another order than those of an earlier call"):
        minimize(fun, [0, 0], objective=LeastSquares("y", [1, 2]), **RUN)


def test_the_order_is_remembered_between_tells_and_in_the_folder(tmp_path):
    arguments = {"objective": LeastSquares("y", [1, 2]), "budget": 300, "seed": 1, "run_dir": tmp_path}
    for reopened in (False, True):
        with Optimizer([0, 0], resume=reopened, **arguments) as optimizer:
            first, second, *_ = optimizer.ask()
            if not reopened:
                optimizer.tell(first, {"y": AB})
            with pytest.raises(InputError, match=REFUSAL):
                optimizer.tell(second, {"y": BA})
