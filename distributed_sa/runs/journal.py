"""The finished work of the step under way, and of the parcels that are pending.

A resumed run takes that step again from its start, and the journal answers for what was done. An entry is
keyed by its batch's place and contents, so it can't answer a different question.
"""

import threading
from collections import deque
from collections.abc import Collection
from copy import deepcopy
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
from scipy import sparse

from ..sampling.batch import Batch, Layout
from ..sampling.pieces import Piece
from ..sampling.round import Round
from ..sampling.streams import Streams
from .fingerprint import digest

Entries: TypeAlias = dict[str, list[Piece]]
_SAMPLERS_FIELDS = ("joint", "keep", "shown", "outputs", "logarithmic")
"""They are no part of the question: an answer stands whether or not it was kept."""


@dataclass
class _Open:
    """A round under way. Pieces wait in `arrived`, and are merged in `copy` if it lasts until a save."""

    work: Round
    keys: list[str]
    arrived: deque[tuple[int, Piece]] = field(default_factory=deque)
    copy: Round | None = None


class Journal:
    """The driver's thread reports rounds and pieces; any thread may ask for the entries."""

    def __init__(self, entries: Entries, vectorized: bool) -> None:
        self._entries = entries
        self._vectorized = vectorized
        self._open: dict[Round, _Open] = {}
        self._lock = threading.Lock()

    def begin(self, work: Round, number: int) -> None:
        """Add to the round or parcel with this number what is already known of it."""
        keys = [
            f"{number}.{index}.{_identity(*pair)}"
            for index, pair in enumerate(zip(work.batches, work.layouts, strict=True))
        ]
        known = [(index, piece) for index, key in enumerate(keys) for piece in self._entries.get(key, ())]
        for index, piece in deepcopy(known):
            work.add(index, piece)
        self._open[work] = _Open(work, keys, deque(known))

    def add(self, work: Round, index: int, piece: Piece) -> None:
        self._open[work].arrived.append((index, piece))

    def end(self, work: Round) -> None:
        """Keep a round that is complete. Its statistics are copied, as the method may write into them."""
        with self._lock:
            self._entries |= _by_key(self._open.pop(work).keys, deepcopy(work.finished()))

    def clear(self, pending: Collection[int] = ()) -> None:
        """Forget all but the open rounds, and the parcels with these numbers."""
        kept = set(map(str, pending))
        with self._lock:
            self._entries = {key: own for key, own in self._entries.items() if key.partition(".")[0] in kept}

    def entries(self) -> Entries:
        """Return the finished pieces, merged as far as they go, so their size doesn't grow with the round."""
        with self._lock:
            entries = dict(self._entries)
            for current in list(self._open.values()):
                if current.arrived and current.copy is None:
                    current.copy = Round(Streams(current.work.seed), current.work.batches, self._vectorized)
                if current.copy is not None:
                    for _ in range(len(current.arrived)):
                        current.copy.add(*current.arrived.popleft())
                    entries |= deepcopy(_by_key(current.keys, current.copy.finished()))
            return entries


def answers(piece: Piece) -> list[np.ndarray]:
    return [node.mean for node in piece.nodes.values()] + list(piece.cells.values())


def without_failures(entries: Entries) -> Entries:
    """Leave out the pieces in which a call failed under 'shorten', so that a mended oracle is asked again."""

    def is_whole(piece: Piece) -> bool:
        return all(
            np.isfinite(part).all() for part in answers(piece) or [each.values for each in piece.answers]
        )

    return {key: list(filter(is_whole, pieces)) for key, pieces in entries.items()}


def _by_key(keys: list[str], pieces: list[tuple[int, Piece]]) -> Entries:
    entries: Entries = {}
    for index, piece in pieces:
        entries.setdefault(keys[index], []).append(piece)
    return entries


def _identity(batch: Batch, layout: Layout) -> str:
    arrays, words = [], [repr(layout)]
    for name, value in vars(batch).items():
        # A batch of moments has the key that it had before there were raw ones.
        if name in _SAMPLERS_FIELDS or (name == "raw" and not value):
            continue
        if sparse.issparse(value):
            arrays += [value.data, value.indices, value.indptr]
        elif isinstance(value, np.ndarray):
            arrays.append(value)
        else:
            words.append(str(value))
    return digest(*arrays, list(" ".join(words).encode()))
