"""A batch's statistics against NumPy's, and their bits however the work is cut."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import csr_array

from distributed_sa import InputError
from distributed_sa.sampling.batch import Batch, lay_out
from distributed_sa.sampling.evaluator import Evaluator
from distributed_sa.sampling.factory import Callables
from distributed_sa.sampling.failures import FailurePolicy
from distributed_sa.sampling.round import Round
from distributed_sa.sampling.streams import Streams

SEED = 7


def fun(x, rng):
    return (x**2).sum(axis=-1) * rng.exponential(size=x.shape[:-1])


def grad(x, rng):
    return x * rng.standard_normal(x.shape) + 1e6


@st.composite
def batches(draw):
    count, n = draw(st.integers(1, 4)), draw(st.sampled_from([1, 3, 60]))
    rng = np.random.default_rng(draw(st.integers(0, 99)))
    common = {"first": draw(st.sampled_from([0, 5, 2**40])), "size": draw(st.integers(1, 150))}
    common["covariance"] = n < 10 and draw(st.booleans())
    if draw(st.integers(0, 3)) == 0:
        return Batch("fun", rng.normal(size=(1, n)), smoothing=0.1, **common)
    contrasts = csr_array(rng.normal(size=(2, count))) if draw(st.booleans()) else None
    oracle = draw(st.sampled_from(["fun", "grad"]))
    return Batch(oracle, rng.normal(size=(count, n)), contrasts=contrasts, **common)


def pieces_of(batch, vectorized, cuts=()):
    units = lay_out(batch, vectorized).units
    edges = sorted({0, units, *(cut % units for cut in cuts)})
    return [
        piece
        for start, stop in zip(edges, edges[1:], strict=False)  # noqa: RUF007
        for piece in Evaluator(Callables(fun, grad, vectorized), FailurePolicy()).evaluate(
            SEED, batch, start, stop
        )
    ]


def merged(batch, vectorized, pieces):
    work = Round(Streams(SEED), [batch], vectorized)
    for piece in pieces:
        work.add(0, piece)
    return work


def samples_of(batch, vectorized):
    """Return every sample as a row, computed the plain way."""
    streams, rows, found = Streams(SEED), lay_out(batch, vectorized).rows, []
    function = fun if batch.oracle == "fun" else grad
    for first in range(batch.first, batch.first + batch.size, rows):
        count = min(rows, batch.first + batch.size - first)
        points = [np.tile(x, (count, 1)) for x in batch.points]
        if batch.smoothing:
            along = streams.directions(first).standard_normal(points[0].shape)
            points.append(points[0] + batch.smoothing * along)
        rewind = streams.vectorized if vectorized else streams.scalar
        answers = np.array([function(x, rewind(first)).reshape(count, -1) for x in points])
        if batch.smoothing:
            found.append((answers[1] - answers[0]) / batch.smoothing * along)
        else:
            weights = np.eye(len(points)) if batch.contrasts is None else batch.contrasts.toarray()
            found.append(np.einsum("cp,pse->sce", weights, answers).reshape(count, -1))
    return np.vstack(found)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(batches(), st.booleans())
def test_moments_are_those_of_the_samples(batch, vectorized):
    [moments] = merged(batch, vectorized, pieces_of(batch, vectorized)).statistics()
    samples = samples_of(batch, vectorized)
    centred = samples - samples.mean(axis=0)
    assert moments.count == batch.size
    np.testing.assert_allclose(moments.mean, samples.mean(axis=0), rtol=1e-10, atol=1e-8)
    scatter = centred.T @ centred if batch.covariance else (centred**2).sum(axis=0)
    np.testing.assert_allclose(moments.scatter, scatter, rtol=1e-6, atol=1e-6)


@settings(max_examples=100, deadline=None, derandomize=True)
@given(batches(), st.booleans(), st.lists(st.integers(0, 600), max_size=8), st.randoms())
def test_any_cuts_in_any_order_and_a_restart_give_the_same_bits(batch, vectorized, cuts, random):
    [whole] = merged(batch, vectorized, pieces_of(batch, vectorized)).statistics()
    pieces = pieces_of(batch, vectorized, cuts)
    random.shuffle(pieces)
    half = len(pieces) // 2
    saved = [piece for _, piece in merged(batch, vectorized, pieces[:half]).finished()]
    work = merged(batch, vectorized, saved + pieces[half:])
    [cut] = work.statistics()
    assert not work.missing()
    assert sum(work.layouts[0].calls(piece.start, piece.stop) for piece in pieces) == batch.calls
    assert (cut.mean.tobytes(), cut.scatter.tobytes()) == (whole.mean.tobytes(), whole.scatter.tobytes())


def test_a_piece_is_no_larger_for_a_larger_batch():
    [piece] = pieces_of(Batch("grad", np.ones((1, 2)), 0, 2**13), False)
    assert list(piece.nodes) == [(0, 2**13)]
    assert not piece.cells


@pytest.mark.parametrize(
    ("batch", "words"),
    [
        (Batch("fun", np.ones((1, 2)), 0, 10**18), "1e\\+18 oracle calls"),
        (Batch("grad", np.ones((1, 10**5)), 0, 10, covariance=True), "GiB"),
    ],
)
def test_an_oversize_batch_is_refused(batch, words):
    with pytest.raises(InputError, match=words):
        Round(Streams(SEED), [batch], False)
