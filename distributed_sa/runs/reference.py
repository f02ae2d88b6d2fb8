"""A stored sample with its answer: the test of whether an edited oracle is still the same function."""

from collections.abc import Generator
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..sampling.batch import Batch, Layout
from ..sampling.draws import named_answers
from ..sampling.pieces import Piece
from ..sampling.round import Round
from ..sampling.streams import Streams
from .journal import answers

_MOST_POINT_ENTRIES = 2**18
_ROUNDING = 1e-9


@dataclass(frozen=True)
class ReferenceAnswer:
    """Units `start` to `stop - 1` of a batch, one call or one node of its tree, gave `answer`."""

    batch: Batch
    layout: Layout
    start: int
    stop: int
    answer: Array

    @property
    def calls(self) -> int:
        return max(1, self.batch.calls * (self.stop - self.start) // self.layout.units)


def reference_in(batch: Batch, layout: Layout, piece: Piece) -> ReferenceAnswer | None:
    """Return the part of a piece that is cheapest to repeat, unless a call failed or the batch is bulky."""
    if piece.failures or batch.points.size > _MOST_POINT_ENTRIES:
        return None
    if batch.raw:
        start, stop, answer = piece.start, piece.start + 1, _first_call(batch, piece)
        # A call that timed out for good has left its failure elsewhere.
        if not answer.size or np.isnan(answer).any():
            return None
    elif not (piece.cells or piece.nodes):
        return None
    elif piece.cells:
        start = min(piece.cells)
        stop, answer = start + 1, piece.cells[start][:1]
    else:
        leaf, span = min(piece.nodes, key=lambda key: key[1])
        start, stop, answer = leaf * layout.parts, (leaf + span) * layout.parts, piece.nodes[leaf, span].mean
    return ReferenceAnswer(replace(batch, points=batch.points.copy()), layout, start, stop, answer.copy())


def repeats(reference: ReferenceAnswer, seed: int, vectorized: bool) -> Generator[Round, None, bool]:
    """Yield a round that asks again, and compare up to what another machine's rounding could change."""
    work = Round(Streams(seed), [reference.batch], vectorized)
    if work.layouts[0] != reference.layout:
        return False
    for start, stop in ((0, reference.start), (reference.stop, reference.layout.units)):
        if start < stop:
            work.add(0, Piece(start, stop))
    yield work
    ((_, piece),) = work.finished()
    if reference.batch.raw:
        # Outputs may be in any units, so each is its own yardstick.
        again = _first_call(reference.batch, piece)
        return again.shape == reference.answer.shape and np.allclose(again, reference.answer, _ROUNDING, 0.0)
    (answer,) = answers(piece)
    return bool(np.abs(answer - reference.answer).max() <= _ROUNDING * np.abs(reference.answer).max())


def _first_call(batch: Batch, piece: Piece) -> Array:
    """Return the numbers that statistics use of the first call of a raw batch's piece."""
    named = named_answers(batch, piece.answers[0])
    outputs = [*named.values.items(), *named.gradients.items()]
    used = [each[0].ravel() for name, each in outputs if batch.outputs is None or batch.outputs.uses(name)]
    return np.concatenate([np.zeros(0), *used])
