"""The answers to a run of units, reduced as far as they can be without the other units."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from ..arrays import Array
from .batch import Batch, Layout, displaced
from .failures import Failure
from .moments import Moments, aligned_blocks, of_block, of_leaf
from .outputs import Named, Shapes
from .streams import Streams


@dataclass(frozen=True)
class Answers:
    """What the units from `start` on returned, with axes (unit, row, entry), and each one's seconds.

    `named` has all the outputs of an oracle that returns them by name.
    """

    start: int
    values: Array
    seconds: Array
    node: str = ""
    named: Named | None = None

    def __deepcopy__(self, memo: object) -> "Answers":
        """Nothing writes into these."""
        return self


@dataclass
class Piece:
    """What came of units `start` to `stop - 1` of a batch.

    Whole leaves come back as tree `nodes`. A leaf shared with another worker has its answers in `cells`:
    runs of units, keyed by the first, with axes (unit, row, entry). A `fatal` piece is a unit given up.
    `answers` covers the units that the batch keeps, and is all that a raw batch has. `shapes` are those of
    the named outputs in these calls.
    """

    start: int
    stop: int
    nodes: dict[tuple[int, int], Moments] = field(default_factory=dict)
    cells: dict[int, Array] = field(default_factory=dict)
    failures: list[Failure] = field(default_factory=list)
    fatal: bool = False
    answers: list[Answers] = field(default_factory=list)
    shapes: Shapes | None = None


def directions(batch: Batch, layout: Layout, streams: Streams, first: int, last: int) -> Array:
    """Return the smoothing directions of leaves `first` to `last - 1`, of one length, as (leaf, row, n)."""
    drawn = np.empty((last - first, layout.rows_of(first), batch.points.shape[1]))
    for leaf, rows in enumerate(drawn, first):
        streams.directions(batch.first + leaf * layout.rows).standard_normal(out=rows)
    return drawn


def inputs_of(
    batch: Batch, layout: Layout, streams: Streams, start: int, units: int
) -> tuple[NDArray[np.int64], Array]:
    """Return the sample's number and the point of each row of some units, whose leaves are of one length."""
    leaves, parts = np.divmod(np.arange(start, start + units), layout.parts)
    rows = layout.rows_of(start // layout.parts)
    samples = ((batch.first + leaves * layout.rows)[:, None] + np.arange(rows)).ravel()
    if batch.smoothing is None:
        return samples, batch.points[parts.repeat(rows)]
    along = directions(batch, layout, streams, int(leaves[0]), int(leaves[-1]) + 1)[leaves - leaves[0]]
    moved = displaced(batch.points, batch.smoothing * along, batch.logarithmic)
    points = np.where(parts[:, None, None] == 1, moved, batch.points)
    return samples, points.reshape(units * rows, -1)


def reduce_leaves(
    batch: Batch, layout: Layout, first: int, answers: Array, along: Array | None
) -> list[tuple[int, int, Moments]]:
    """Return the tree nodes (first leaf, leaves, moments) of the answers to whole leaves from `first` on.

    `answers` has axes (unit, row, entry), and `along` holds the leaves' smoothing directions. Leaves of
    several rows come one at a time.
    """
    if batch.joint:
        answers = answers[..., batch.columns.start : batch.columns.stop]
    units, rows, entries = answers.shape
    leaves = units // layout.parts
    by_point = answers.reshape(leaves, layout.parts, rows, entries).swapaxes(0, 1)
    if batch.logarithmic and batch.oracle == "grad":
        by_point = by_point.copy()
        by_point[..., -batch.points.shape[1] :] *= batch.slopes[:, None, None]
    if along is not None:
        samples = ((by_point[1] - by_point[0]) / batch.smoothing * along).reshape(leaves * rows, -1)
        if batch.with_value:
            samples = np.hstack([samples, by_point[0].reshape(-1, 1)])
    else:
        flat = by_point.reshape(layout.parts, -1)
        flat = flat if batch.contrasts is None else batch.contrasts @ flat
        by_sample = flat.reshape(len(flat), leaves * rows, entries).swapaxes(0, 1)
        samples = np.ascontiguousarray(by_sample).reshape(leaves * rows, -1)
    if layout.rows > 1:
        return [(first, 1, of_leaf(samples, batch.covariance))]
    return [
        (leaf, span, of_block(samples[leaf - first : leaf - first + span], batch.covariance))
        for leaf, span in aligned_blocks(first, first + leaves)
    ]


def piece_of_unit(
    batch: Batch, unit: int, answer: Array, seconds: float, node: str = "", named: Named | None = None
) -> Piece:
    """Return the piece of one unit that no evaluator has reduced. `answer` has axes (row, entry)."""
    values, shapes = answer[None].copy(), None if named is None else named.shapes
    piece = Piece(unit, unit + 1, cells={} if batch.raw else {unit: values}, shapes=shapes)
    if unit // batch.calls_per_sample < batch.kept_leaves:
        piece.answers.append(Answers(unit, values, np.array([seconds]), node, named))
    return piece
