"""The driver's side of a round: which units are still missing, and the merged answers so far."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from math import inf
from typing import Any

import numpy as np

from ..arrays import Array
from .batch import Batch, lay_out
from .draws import Draws, clear_ignored, draws_of
from .failures import Failure, failure_of
from .moments import Tree
from .outputs import Shapes
from .pieces import Answers, Piece, directions, reduce_leaves
from .streams import Streams

Span = tuple[int, int, int]
"""A run of units: (index of the batch, start, stop)."""


class Round:
    """Batches that are fanned out together. An executor adds pieces, in any order, until none is missing."""

    def __init__(self, streams: Streams, batches: Sequence[Batch], vectorized: bool) -> None:
        self.seed = streams.seed
        self.batches = tuple(batches)
        self.layouts = tuple(lay_out(batch, vectorized) for batch in batches)
        self.on_piece: Callable[[int, Piece], None] | None = None
        """Called with each piece that has been added, and the index of its batch."""
        self.answers: list[tuple[int, Answers]] = []
        """The answers that are kept, as they came in, each with the index of its batch."""
        self.shapes = next((batch.outputs.shapes for batch in batches if batch.outputs), Shapes())
        """Those of the named outputs, from earlier rounds and from the pieces so far."""
        self._streams = streams
        self._missing = [[(0, layout.units)] for layout in self.layouts]
        self._trees = [Tree() for _ in batches]
        self._cells: list[dict[int, dict[int, Array]]] = [{} for _ in batches]
        self._failures: list[tuple[tuple[int, int], Failure]] = []
        self._end: tuple[float, float] = (inf, inf)

    @property
    def failures(self) -> list[Failure]:
        """The failed calls up to the fatal one, in the order in which a single worker would meet them."""
        ordered = sorted(self._failures, key=lambda entry: entry[0])
        return [failure for place, failure in ordered if place <= self._end]

    @property
    def complete(self) -> bool:
        return not any(self._missing)

    def missing(self) -> list[Span]:
        """Return the runs of units still to do."""
        return [(index, *run) for index, runs in enumerate(self._missing) for run in runs]

    def describe(self, index: int, unit: int, kind: str, detail: str, node: str) -> Failure:
        """Return a failure of one unit."""
        return failure_of(self.batches[index], self.layouts[index], self._streams, unit, kind, detail, node)

    def record(self, index: int, unit: int, failure: Failure) -> None:
        """Keep a failure that came with no piece."""
        self._failures.append(((index, unit), failure))

    def add(self, index: int, piece: Piece) -> None:
        """Merge a piece, all of whose units must be missing. A fatal one raises its failure."""
        self._failures += [((index, piece.start), failure) for failure in piece.failures]
        if piece.fatal:
            self._end = index, piece.start
            raise self.failures[-1].as_error(self.seed)
        if piece.shapes is not None and piece.shapes != self.shapes:
            self.shapes = self.shapes.including(piece.shapes)
        runs = self._missing[index]
        at = bisect_right(runs, (piece.start, inf)) - 1
        if at < 0 or piece.stop > runs[at][1]:
            raise AssertionError("A piece overlaps work that is already done.")
        rest = (runs[at][0], piece.start), (piece.stop, runs[at][1])
        runs[at : at + 1] = [(start, stop) for start, stop in rest if start < stop]
        for (leaf, span), node in piece.nodes.items():
            self._trees[index].add(leaf, span, node)
        for unit, answers in piece.cells.items():
            self._add_cells(index, unit, answers)
        for kept in piece.answers:
            self.answers.append((index, kept))
        if self.on_piece is not None:
            self.on_piece(index, piece)

    def finished(self) -> list[tuple[int, Piece]]:
        """Return all that has been added, failures apart, as the fewest pieces that would restore it."""
        found = []
        kept: list[list[Answers]] = [[] for _ in self.batches]
        for index, each in self.answers:
            kept[index].append(each)
        for index, layout in enumerate(self.layouts):
            edges = [0, *(edge for run in self._missing[index] for edge in run), layout.units]
            pieces = [Piece(*run) for run in zip(edges[::2], edges[1::2], strict=True) if run[0] < run[1]]
            starts = [piece.start for piece in pieces]
            for piece in pieces if self.batches[index].outputs else ():
                piece.shapes = self.shapes
            for key, node in self._trees[index].nodes.items():
                pieces[bisect_right(starts, key[0] * layout.parts) - 1].nodes[key] = node
            for cells in self._cells[index].values():
                for unit, answers in cells.items():
                    pieces[bisect_right(starts, unit) - 1].cells[unit] = answers
            for each in kept[index]:
                pieces[bisect_right(starts, each.start) - 1].answers.append(each)
            found += [(index, piece) for piece in pieces]
        return found

    def statistics(self) -> list[Any]:
        """Return the `Moments` of each batch, or the `Draws` of a raw one, once nothing is missing."""
        raw = self.draws([index for index, batch in enumerate(self.batches) if batch.raw])
        for index, draws in raw.items():
            clear_ignored(self.batches[index], draws)
        return [raw[index] if index in raw else tree.root() for index, tree in enumerate(self._trees)]

    def draws(self, indices: Sequence[int]) -> dict[int, Draws]:
        """Return the kept answers of these batches, once nothing is missing."""
        kept: dict[int, list[Answers]] = {index: [] for index in indices}
        for index, each in self.answers if kept else ():
            if index in kept:
                kept[index].append(each)
        return {at: draws_of(self.batches[at], self.layouts[at], kept[at], self.shapes) for at in kept}

    def _add_cells(self, index: int, unit: int, answers: Array) -> None:
        batch, layout = self.batches[index], self.layouts[index]
        leaf = unit // layout.parts
        cells = self._cells[index].setdefault(leaf, {})
        cells[unit] = answers
        if sum(map(len, cells.values())) == layout.parts:
            del self._cells[index][leaf]
            whole = np.concatenate([cells[first] for first in sorted(cells)])
            along = (
                None if batch.smoothing is None else directions(batch, layout, self._streams, leaf, leaf + 1)
            )
            for node in reduce_leaves(batch, layout, leaf, whole, along):
                self._trees[index].add(*node)
