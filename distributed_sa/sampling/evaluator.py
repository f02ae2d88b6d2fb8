"""The worker's side of a round: call the oracle on a run of units and reduce the answers."""

import reprlib
import traceback
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..problem import Oracle
from .batch import Batch, Layout, lay_out
from .failures import Failure, FailurePolicy
from .moments import Moments, Tree, aligned_blocks, of_block, of_leaf
from .streams import Streams

_BLOCK_ENTRIES = 2**18


@dataclass
class Piece:
    """What came of units `start` to `stop - 1` of a batch.

    Whole leaves come back as tree `nodes`. `cells` holds, by unit, the answers of a leaf that is shared with
    another worker. With `fatal` set the work stopped at the last of `failures`.
    """

    start: int
    stop: int
    nodes: dict[tuple[int, int], Moments] = field(default_factory=dict)
    cells: dict[int, Array] = field(default_factory=dict)
    failures: list[Failure] = field(default_factory=list)
    fatal: bool = False


class _Fatal(Exception):
    """A call failed and the policy ends the run."""


def reduce_leaves(batch: Batch, layout: Layout, streams: Streams, leaf: int, answers: Array) -> Moments:
    """Return the tree node from `leaf` on, given its answers with axes (point, sample, entry)."""
    count = answers.shape[1]
    if batch.smoothing is not None:
        first = batch.first + leaf * layout.rows
        directions = np.vstack(
            [
                _directions(batch, streams, first + at, min(layout.rows, count))
                for at in range(0, count, layout.rows)
            ]
        )
        samples = (answers[1] - answers[0]) / batch.smoothing * directions
    else:
        if batch.contrasts is not None:
            answers = (batch.contrasts @ answers.reshape(len(answers), -1)).reshape(-1, *answers.shape[1:])
        samples = np.ascontiguousarray(answers.transpose(1, 0, 2).reshape(count, -1))
    return (of_block if layout.rows == 1 else of_leaf)(samples, batch.covariance)


def _directions(batch: Batch, streams: Streams, sample: int, rows: int) -> Array:
    return streams.directions(sample).standard_normal((rows, batch.points.shape[1]))


class Evaluator:
    """Owns the oracle and the streams of one worker."""

    def __init__(self, oracle: Oracle, policy: FailurePolicy) -> None:
        self._oracle = oracle
        self._policy = policy
        self._streams = Streams(0)

    def evaluate(self, seed: int, batch: Batch, start: int, stop: int) -> Piece:
        """Work through units `start` to `stop - 1`. A failure under 'shorten' leaves NaN in the moments."""
        if seed != self._streams.seed:
            self._streams = Streams(seed)
        layout = lay_out(batch, self._oracle.vectorized)
        piece, tree = Piece(start, stop), Tree()
        first, last = -(-start // layout.parts), stop // layout.parts
        loose = [
            *range(start, min(stop, first * layout.parts)),
            *range(max(first, last) * layout.parts, stop),
        ]
        entries = batch.width ** (2 if batch.covariance else 1) + batch.calls_per_sample
        most = max(1, _BLOCK_ENTRIES // entries) if layout.rows == 1 else 1
        try:
            for unit in loose:
                piece.cells[unit] = self._call(batch, layout, *divmod(unit, layout.parts), piece)
            for leaf, span in aligned_blocks(first, last, most):
                answers = np.stack(
                    [
                        np.vstack([self._call(batch, layout, leaf + at, point, piece) for at in range(span)])
                        for point in range(batch.calls_per_sample)
                    ]
                )
                tree.add(leaf, span, reduce_leaves(batch, layout, self._streams, leaf, answers))
        except _Fatal:
            piece.fatal = True
        piece.nodes = tree.nodes
        return piece

    def _call(self, batch: Batch, layout: Layout, leaf: int, point: int, piece: Piece) -> Array:
        """Return one leaf's answers at one point, a row a sample."""
        sample = batch.first + leaf * layout.rows
        rows = min(layout.rows, batch.size - leaf * layout.rows)
        n = batch.points.shape[1]
        if batch.smoothing is not None and point == 1:
            inputs = batch.points + batch.smoothing * _directions(batch, self._streams, sample, rows)
        else:
            inputs = np.broadcast_to(batch.points[point], (rows, n))
        function = getattr(self._oracle, batch.oracle)
        shape = ((rows,) if self._oracle.vectorized else ()) + ((n,) if batch.oracle == "grad" else ())
        for _ in range(1 + (self._policy.retries if self._policy.on_error == "retry" else 0)):
            try:
                if self._oracle.vectorized:
                    answer = function(inputs.copy(), self._streams.vectorized(sample))
                else:
                    answer = function(inputs[0].copy(), self._streams.scalar(sample))
            except Exception:
                kind, detail = "exception", traceback.format_exc()
            else:
                array = _checked(batch.oracle, answer, shape).reshape(rows, -1)
                if np.isfinite(array).all():
                    return array
                kind, detail = "not finite", f"It returned {reprlib.repr(answer)}."
            piece.failures.append(Failure(batch.oracle, inputs[0].copy(), sample, rows, kind, detail))
        if self._policy.on_error != "shorten":
            raise _Fatal
        return np.full((rows, n if batch.oracle == "grad" else 1), np.nan)


def _checked(name: str, answer: Any, shape: tuple[int, ...]) -> Array:
    array = np.asarray(answer)
    if array.dtype.kind not in "biuf" or (array.shape != shape and not array.size == np.prod(shape) == 1):
        raise InputError(f"{name} must return real numbers of shape {shape}; got {reprlib.repr(answer)}.")
    return array.astype(float)
