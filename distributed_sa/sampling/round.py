"""The driver's side of a round: which units are still missing, and the merged answers so far."""

from collections.abc import Callable, Sequence

import numpy as np

from ..arrays import Array
from .batch import Batch, lay_out
from .evaluator import Piece, reduce_leaves
from .failures import Failure
from .moments import Moments, Tree
from .streams import Streams


class Round:
    """Batches that are fanned out together. An executor adds pieces, in any order, until none is missing."""

    def __init__(self, streams: Streams, batches: Sequence[Batch], vectorized: bool) -> None:
        self.seed = streams.seed
        self.batches = tuple(batches)
        self.layouts = tuple(lay_out(batch, vectorized) for batch in batches)
        self.failures: list[Failure] = []
        self.on_piece: Callable[[int, Piece], None] | None = None
        """Called with each piece that has been added, and the index of its batch."""
        self._streams = streams
        self._missing = [[(0, layout.units)] for layout in self.layouts]
        self._trees = [Tree() for _ in batches]
        self._cells: list[dict[int, dict[int, Array]]] = [{} for _ in batches]

    def missing(self) -> list[tuple[int, int, int]]:
        """Return the runs of units still to do, as (index of the batch, start, stop)."""
        return [(index, *run) for index, runs in enumerate(self._missing) for run in runs]

    def add(self, index: int, piece: Piece) -> None:
        """Merge a piece, all of whose units must be missing. A fatal one raises its failure."""
        self.failures += piece.failures
        if piece.fatal:
            raise piece.failures[-1].as_error(self.seed)
        runs = self._missing[index]
        at = next(at for at, (start, stop) in enumerate(runs) if start <= piece.start and piece.stop <= stop)
        rest = (runs[at][0], piece.start), (piece.stop, runs[at][1])
        runs[at : at + 1] = [(start, stop) for start, stop in rest if start < stop]
        for (leaf, span), node in piece.nodes.items():
            self._trees[index].add(leaf, span, node)
        for unit, answer in piece.cells.items():
            self._add_cell(index, unit, answer)
        if self.on_piece is not None:
            self.on_piece(index, piece)

    def statistics(self) -> list[Moments]:
        """Return the moments of each batch, once nothing is missing."""
        return [tree.root() for tree in self._trees]

    def _add_cell(self, index: int, unit: int, answer: Array) -> None:
        layout = self.layouts[index]
        leaf, part = divmod(unit, layout.parts)
        cells = self._cells[index].setdefault(leaf, {})
        cells[part] = answer
        if len(cells) == layout.parts:
            answers = np.stack([cells[part] for part in range(layout.parts)])
            del self._cells[index][leaf]
            self._trees[index].add(
                leaf, 1, reduce_leaves(self.batches[index], layout, self._streams, leaf, answers)
            )
