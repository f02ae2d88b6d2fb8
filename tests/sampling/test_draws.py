"""Raw batches and named outputs, against the oracle called by hand."""

import re
from contextlib import contextmanager

import numpy as np
import pytest
from scipy import sparse

from distributed_sa import CVaR, InputError, LeastSquares, Mean, OfMeans, OracleError, Workers
from distributed_sa.execution import open_executor
from distributed_sa.problem import define_problem
from distributed_sa.sampling.batch import Batch, lay_out
from distributed_sa.sampling.blocking import BlockingSampler
from distributed_sa.sampling.evaluator import Evaluator
from distributed_sa.sampling.failures import FailurePolicy
from distributed_sa.sampling.sampler import Ledger
from distributed_sa.sampling.streams import Streams
from tests.runs import named, toy

SEED, POINTS = 5, np.array([[1.0, 2.0], [3.0, 0.5], [0.25, 4.0]])
NAMED = {"objective": Mean("cost"), "constraints": Mean("census") <= 1}


@contextmanager
def sampling(fun, on_error="stop", **arguments):
    problem = define_problem(fun, [1.0, 1.0], **arguments)
    with open_executor(problem.oracle, Workers(count=0), None, FailurePolicy(on_error)) as executor:
        yield BlockingSampler(problem.searched, SEED, 10**6, executor.run, Ledger())


def by_hand(function, name, size, vectorized, points=POINTS):
    streams = Streams(SEED)
    if not vectorized:
        return np.array(
            [[function(x, streams.scalar(at))[name] for x in points] for at in range(size)], float
        )
    rows = lay_out(Batch("fun", points, 0, size), True).rows
    leaves = [
        [function(np.tile(x, (min(rows, size - at), 1)), streams.vectorized(at))[name] for x in points]
        for at in range(0, size, rows)
    ]
    return np.concatenate(leaves, axis=1, dtype=float).swapaxes(0, 1)


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("joint", [False, True])
def test_draws_are_the_users_own_numbers(vectorized, joint):
    fun, grad = (named.both, True) if joint else (named.fun, named.grad)
    with sampling(fun, grad=grad, vectorized=vectorized, maximize=True, **NAMED) as sampler:
        values, slopes = sampler.draw(*(Batch(each, POINTS, 0, 70, raw=True) for each in ("fun", "grad")))
    assert sampler.ledger.nfev + sampler.ledger.njev == (210 if joint else 420)
    assert values.shapes == {"census": (2,), "cost": (), "late": (), "wait": ()}
    assert (values.gradients, slopes.values, list(slopes.gradients)) == ({}, {}, ["census", "cost"])
    for name, found in values.values.items():
        np.testing.assert_equal(found, by_hand(named.fun, name, 70, vectorized).reshape(70, 3, -1))
    for name, found in slopes.gradients.items():
        np.testing.assert_equal(found, by_hand(named.grad, name, 70, vectorized).reshape(70, 3, -1, 2))


def test_a_plain_oracle_has_one_output_called_fun():
    with sampling(lambda x, rng: (x[0], 2 * x), grad=True, maximize=True) as sampler:
        [draws] = sampler.draw(Batch("grad", POINTS, 0, 2, with_value=True, raw=True))
    assert draws.shapes == {"fun": ()}
    np.testing.assert_equal(draws.values["fun"], [POINTS[:, :1]] * 2)
    np.testing.assert_equal(draws.gradients["fun"], [2 * POINTS[:, None]] * 2)


@pytest.mark.parametrize("vectorized", [False, True])
def test_draws_do_not_depend_on_how_the_work_is_cut(vectorized):
    problem = define_problem(named.fun, [1.0, 1.0], vectorized=vectorized, **NAMED)

    def execute(work):
        for start in range(work.layouts[0].units)[::2][::-1]:
            stop = min(start + 2, work.layouts[0].units)
            [piece] = Evaluator(problem.oracle, FailurePolicy()).evaluate(SEED, work.batches[0], start, stop)
            work.add(0, piece)

    [draws] = BlockingSampler(problem, SEED, 999, execute, Ledger()).draw(
        Batch("fun", POINTS, 0, 70, raw=True)
    )
    np.testing.assert_equal(draws.values["census"], by_hand(named.fun, "census", 70, vectorized))


def test_gradients_of_a_log_scale_variable_follow_the_chain_rule():
    logs = 1 + np.log(POINTS)
    points, gap = np.column_stack([logs[:, 0], POINTS[:, 1]]), sparse.csr_array([[1.0, -1.0, 0.0]])
    with sampling(named.both, grad=True, log_scale=[True, False], **NAMED) as sampler:
        draws, moments = sampler.draw(Batch("grad", points, 0, 9, raw=True), Batch("grad", points, 0, 9, gap))
    truth = by_hand(named.grad, "cost", 9, False) * np.column_stack([POINTS[:, 0], np.ones(3)])
    np.testing.assert_allclose(draws.gradients["cost"][:, :, 0], truth)
    np.testing.assert_allclose(moments.mean, (truth[:, 0] - truth[:, 1]).mean(axis=0))


def edgy(x, rng):
    if x[0] > 2:
        raise ValueError("too far")
    return {"cost": x[0] if x[1] < 3 else np.inf, "unused": np.nan, "pair": x}


def test_a_failed_call_leaves_a_gap_and_an_unused_output_fails_none():
    with sampling(edgy, "shorten", objective=CVaR("cost", 0.5)) as sampler:
        [blind] = sampler.draw(Batch("fun", POINTS[1:], 0, 2, raw=True))
        [draws] = sampler.draw(Batch("fun", POINTS[::-1], 0, 2, raw=True))
    np.testing.assert_equal(blind.values, {"cost": np.full((2, 2, 1), np.nan)})
    np.testing.assert_equal(draws.values["pair"], [[[np.nan] * 2, [np.nan] * 2, [1, 2]]] * 2)
    assert sampler.failures[-2].detail == "It returned inf as the output 'cost'."
    with (
        sampling(edgy, objective=OfMeans(lambda x, means: 0)) as sampler,
        pytest.raises(OracleError, match="unused"),
    ):
        sampler.draw(Batch("fun", POINTS[:1], 0, 1, raw=True))


def test_dicts_of_single_numbers_are_copied_and_checked_in_every_call():
    shared, costs = {"late": True}, iter([1, 2.5, np.nan, False, 5.0, [6, 7]])

    def reusing(x, rng):
        shared["cost"] = next(costs)
        return shared

    with sampling(reusing, "shorten", objective=Mean("cost")) as sampler:
        [draws] = sampler.draw(Batch("fun", POINTS[:1], 0, 4, raw=True))
        np.testing.assert_equal(draws.at(0), {"cost": [1, 2.5, np.nan, 0], "late": [1, 1, np.nan, 1]})
        assert len(sampler.failures) == 1
        with pytest.raises(InputError, match="'cost' must be one number"):
            sampler.draw(Batch("fun", POINTS[:1], 0, 2))


def test_an_array_that_the_oracle_reuses_is_copied():
    buffer = np.zeros(2)

    def reusing(x, rng):
        buffer[:] = x
        return {"cost": 0, "census": buffer}

    with sampling(reusing, **NAMED) as sampler:
        np.testing.assert_equal(
            sampler.draw(Batch("fun", POINTS, 0, 1, raw=True))[0].values["census"], [POINTS]
        )


GOOD = {"cost": 1.0, "census": [1.0, 2.0]}


@pytest.mark.parametrize(
    ("answers", "arguments", "words"),
    [
        ([{"cots": 1.0, "census": 1}], {}, "Did you mean 'cots'?"),
        ([3.0], {}, "must return a dict of outputs by name"),
        ([GOOD], {"objective": None, "constraints": ()}, "objective=Mean('cost')"),
        ([GOOD | {"cost": [1, 2]}], {}, "'cost' must be one number for the objective Mean('cost')"),
        ([GOOD], {"objective": LeastSquares("census", [1, 2, 3])}, "'census' must be an array of 3"),
        ([GOOD | {"note": "text"}], {}, "The output 'note' must be a number"),
        ([GOOD | {"census": np.eye(2)}], {}, "returned shape (2, 2)"),
        ([GOOD | {3: 1}], {}, "by strings"),
        ([GOOD, GOOD | {"census": [1, 2, 3]}], {}, "'census' as an array of 3 in place of an array of 2"),
        ([GOOD] * 3 + [GOOD | {"new": 1}], {}, "added 'new'"),
        ([GOOD | {"old": 1}] * 2 + [GOOD], {}, "left out 'old'"),
        ([GOOD], {"vectorized": True}, "shape (2,) or (2, entries)"),
        ([GOOD] * 4, {"grad": lambda x, rng: {"cost": x}}, "no gradient of the output 'census'"),
        (
            [GOOD] * 4,
            {"grad": lambda x, rng: {"cost": x, "census": x}},
            "'census' is an array of 2, but grad",
        ),
        ([GOOD] * 4, {"grad": lambda x, rng: {"cost": 1.0}}, "shape (2,) or (entries, 2)"),
    ],
)
def test_a_wrong_output_is_named(answers, arguments, words):
    def draw(sampler):
        for oracle in ("fun", "fun", "grad"):
            sampler.draw(Batch(oracle, POINTS[:1], 0, 2, raw=True))

    coming = iter(answers)
    with (
        sampling(lambda x, rng: next(coming), **NAMED | arguments) as sampler,
        pytest.raises(InputError, match=re.escape(words)),
    ):
        draw(sampler)


def test_two_workers_that_learn_different_shapes_are_found_out():
    problem = define_problem(toy.fun, [1.0, 1.0], **NAMED)

    def execute(work):
        for unit in range(2):
            oracle = define_problem(lambda x, rng, size=unit + 2: GOOD | {"census": np.ones(size)}, 0).oracle
            work.add(0, *Evaluator(oracle, FailurePolicy()).evaluate(SEED, work.batches[0], unit, unit + 1))

    with pytest.raises(InputError, match="'census' as an array of 3"):
        BlockingSampler(problem, SEED, 9, execute, Ledger()).draw(Batch("fun", POINTS[:1], 0, 2))
