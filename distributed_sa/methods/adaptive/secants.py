"""A limited-memory BFGS model of the Lagrangian's curvature."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Array

_MEMORY_ENTRIES = 500_000
_LEAST_PAIRS, _MOST_PAIRS = 5, 40
_MOST_GROWTH = 1e4


@dataclass(frozen=True)
class Secants:
    """Recent moves and the changes of the gradient along them, as rows, in the user's units."""

    moves: Array
    changes: Array

    def metric(self, scale: Array, dense: bool) -> Any:
        """Return B in scaled variables: a matrix, or an operator that takes O(n) memory."""
        moves, changes = self.moves / scale, self.changes * scale
        level = float(np.linalg.norm(changes[-1]) / np.linalg.norm(moves[-1]))
        if not dense:
            return _Compact(moves, changes, level)
        metric = level * np.eye(scale.size)
        for move, change in zip(moves, changes, strict=True):
            image = metric @ move
            if move @ image > 0:
                metric += np.outer(change, change / (move @ change)) - np.outer(image, image / (move @ image))
        return metric + 1e-12 * np.diag(np.abs(metric.diagonal()) + level)


def remember(
    secants: Secants | None,
    move: Array,
    change: Array,
    expected: Array,
    noise: float,
    doubt: float,
    scale: Array,
) -> Secants | None:
    """Add a pair. `expected` is B · move, and `noise` the scaled mean squared error of `change`.

    The change is shrunk toward the expected one by its noise, then damped as Powell does to keep B positive.
    `doubt`, from 0 to 1, damps more where a few samples often show far too little curvature.
    """
    surprise = float(np.sum(((change - expected) * scale) ** 2))
    spread = max(float(np.sum((expected * scale) ** 2)) / 4, surprise - noise)
    if noise > 0:
        change = expected + (change - expected) * (spread / (spread + noise))
    # A step into an exponential wall says little about the curvature here, and would take long to unlearn.
    growth = float(np.linalg.norm(change * scale) / np.linalg.norm(expected * scale))
    change = change / max(1.0, growth / _MOST_GROWTH)
    seen, modelled = float(move @ change), float(move @ expected)
    if modelled <= 0:
        # Rounding has spoilt the model.
        return None
    if seen < (least := 0.2 + 0.7 * doubt) * modelled:
        change = expected + (change - expected) * ((1 - least) * modelled / (modelled - seen))
    length = float(np.linalg.norm(move / scale))
    moves, changes = move[None] / length, change[None] / length
    if secants is None:
        return Secants(moves, changes)
    kept = int(np.clip(_MEMORY_ENTRIES // move.size, _LEAST_PAIRS, _MOST_PAIRS)) - 1
    return Secants(np.vstack([secants.moves[-kept:], moves]), np.vstack([secants.changes[-kept:], changes]))


class Diagonal:
    """A diagonal metric that is never stored as a matrix."""

    def __init__(self, entries: Array) -> None:
        self._entries = entries

    def diagonal(self) -> Array:
        return self._entries

    def __matmul__(self, vector: Array) -> Array:
        return self._entries * vector


class _Compact:
    """B = δI - W M⁻¹ W' with W = [δS, Y], the compact form of Byrd, Nocedal and Schnabel."""

    def __init__(self, moves: Array, changes: Array, level: float) -> None:
        self._moves, self._changes, self._level = moves, changes / level, level
        products = moves @ self._changes.T
        below = np.tril(products, -1)
        self._middle = np.block([[moves @ moves.T, below], [below.T, -np.diag(products.diagonal())]])

    def diagonal(self) -> Array:
        """Return δ, which stands for the diagonal's size."""
        return np.array([self._level])

    def __matmul__(self, vector: Array) -> Array:
        weights = np.linalg.solve(
            self._middle, np.concatenate([self._moves @ vector, self._changes @ vector])
        )
        on_moves, on_changes = np.split(weights, 2)
        return np.asarray(self._level * (vector - on_moves @ self._moves - on_changes @ self._changes))
