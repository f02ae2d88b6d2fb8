"""`grad=True`: one simulation for the value and the gradient."""

import numpy as np
import pytest
from scipy import sparse

from distributed_sa import InputError, OracleError, Program, RunFolderError, minimize
from distributed_sa.sampling.batch import Batch
from tests.execution.support import sampling
from tests.runs import toy

POINTS = np.array([[0.5, -1.0], [2.0, 3.0], [1.0, 0.0]])
ONE, TWO = sparse.csr_array([[1.0, -1, 0]]), sparse.csr_array([[0.0, 2, 1], [1, 0, -3]])
COMMON = {"budget": 1500, "seed": 1, "workers": 0}


def both(x, rng):
    residual = x - toy.TARGET - rng.standard_normal(x.shape)
    return 0.5 * np.sum(residual**2, axis=-1), residual


APART = {"fun": lambda x, rng: both(x, rng)[0], "grad": lambda x, rng: both(x, rng)[1]}


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("covariances", [(False, False), (True, False), (False, True)])
@pytest.mark.parametrize("contrasts", [(None, None), (TWO, TWO), (ONE, TWO), (None, ONE), (ONE, None)])
def test_batches_of_the_same_calls_are_simulated_and_charged_once(contrasts, covariances, vectorized):
    batches = [
        Batch("grad", POINTS, 100, 7),
        Batch("fun", POINTS, 0, 50, contrasts[0], covariances[0]),
        Batch("fun", POINTS[:2], 0, 50),
        Batch("grad", POINTS.copy(), 0, 50, contrasts[1], covariances[1]),
    ]
    rows = []

    def counting(x, rng):
        rows.append(x.size // 2)
        return both(x, rng)

    with sampling(counting, 0, grad=True, vectorized=vectorized) as (sampler, _):
        found = sampler.draw(*batches)
        assert sampler.cost(batches) == sum(rows) == sampler.ledger.nfev == 21 + 150 + 100
        assert sampler.ledger.njev == 0
    with sampling(APART["fun"], 0, grad=APART["grad"], vectorized=vectorized) as (sampler, _):
        for moments, expected in zip(found, sampler.draw(*batches), strict=True):
            assert moments.count == expected.count
            np.testing.assert_allclose(moments.mean, expected.mean, atol=1e-12, strict=True)
            np.testing.assert_allclose(moments.scatter, expected.scatter, atol=1e-9, strict=True)


@pytest.mark.parametrize(("method", "workers"), [("adaptive", 2), ("penalty", 0)])
def test_a_run_finds_the_solution_and_keeps_both_answers(shared_ray, method, workers):
    result = minimize(both, [0, 0], grad=True, method=method, **COMMON | {"workers": workers})
    toy.assert_same(result, minimize(both, [0, 0], grad=True, method=method, **COMMON))
    assert np.abs(result.x - toy.TARGET).max() < 0.3
    table = result.evaluations
    assert (len(table), result.njev, set(table["oracle"].to_pylist())) == (result.nfev, 0, {"fun"})
    gradients = np.array(table["gradient"].to_pylist())
    np.testing.assert_allclose(table["answer"], 0.5 * np.sum(gradients**2, axis=1))


@pytest.mark.parametrize(
    ("answer", "error", "words"),
    [
        (1.0, InputError, r"must return a pair \(value, gradient\)"),
        (np.ones(3), InputError, "must return a pair"),
        (([1.0, 2.0], 1.0), InputError, "the value that fun returns must be one real number"),
        ((1.0, [1.0]), InputError, r"the gradient that fun returns must be real numbers of shape \(2,\)"),
        ((np.nan, [1.0, 2.0]), OracleError, "(?s)fun failed.*nan as the value"),
        ((1.0, [1.0, np.inf]), OracleError, r"inf in the gradient at index \[1\]"),
    ],
)
def test_a_wrong_answer_is_named(answer, error, words):
    with pytest.raises(error, match=words):
        minimize(lambda x, rng: answer, [0, 0], grad=True, **COMMON)


@pytest.mark.parametrize("fun", [None, Program(["echo", "{{x}}"])])
def test_it_needs_a_python_function(fun):
    with pytest.raises(InputError, match="With grad=True, fun must be a function that returns"):
        minimize(fun, [0, 0], grad=True)


def test_a_stored_run_knows_its_kind_of_oracle(tmp_path):
    minimize(both, [0, 0], grad=True, run_dir=tmp_path, callback=toy.stop_after(2), **COMMON)
    with pytest.raises(RunFolderError, match="oracles changed"):
        minimize(x0=[0, 0], run_dir=tmp_path, resume=True, **APART, **COMMON)
    resumed = minimize(
        lambda x, rng: both(x, rng), [0, 0], grad=True, run_dir=tmp_path, resume=True, **COMMON
    )
    toy.assert_same(resumed, minimize(both, [0, 0], grad=True, **COMMON))
