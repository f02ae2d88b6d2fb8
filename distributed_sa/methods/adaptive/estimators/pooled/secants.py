"""A damped limited-memory BFGS model of the Lagrangian's Hessian."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .....arrays import Array
from ...constants import POWELL_DAMPING, SECANT_ENTRIES, SECANT_GROWTH, SECANT_MEMORY


@dataclass(frozen=True)
class Secants:
    """Recent moves and the changes of the gradient along them, as rows, in the user's units."""

    moves: Array
    changes: Array

    def metric(self, scale: Array, dense: bool, factor: float = 1.0) -> Any:
        """Return `factor` times B in scaled variables: a matrix, or an operator that takes O(n) memory."""
        moves, changes = self.moves / scale, self.changes * (factor * scale)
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
    unresolved: float,
    scale: Array,
) -> Secants | None:
    """Add a pair. `expected` is B · move, and `noise` the scaled mean squared error of `change`.

    The change is shrunk toward the expected one by its noise, then damped as Powell does to keep B positive.
    `unresolved`, from 0 to 1, damps more where a few samples often show far too little curvature.
    """
    surprise = float(np.sum(((change - expected) * scale) ** 2))
    spread = max(float(np.sum((expected * scale) ** 2)) / 4, surprise - noise)
    if noise > 0:
        change = expected + (change - expected) * (spread / (spread + noise))
    # A step into an exponential wall says little about the curvature here, and would take long to unlearn.
    growth = float(np.linalg.norm(change * scale) / np.linalg.norm(expected * scale))
    change = change / max(1.0, growth / SECANT_GROWTH)
    seen, modelled = float(move @ change), float(move @ expected)
    if modelled <= 0:
        # Rounding has spoilt the model.
        return None
    if seen < (least := POWELL_DAMPING + (0.9 - POWELL_DAMPING) * unresolved) * modelled:
        change = expected + (change - expected) * ((1 - least) * modelled / (modelled - seen))
    length = float(np.linalg.norm(move / scale))
    return _joined(secants, move[None] / length, change[None] / length)


def remember_all(secants: Secants | None, moves: Array, changes: Array, scale: Array) -> Secants | None:
    """Add pairs that were all measured at one point, as rows.

    BFGS keeps to every one of several pairs only if they are conjugate, so they are first mixed to be.
    Curvature that is negative counts by its size.
    """
    left, singular, right = np.linalg.svd(moves / scale, full_matrices=False)
    kept = singular > 1e-8 * singular[0]
    moves, changes = right[kept], (left[:, kept] / singular[kept]).T @ changes * scale
    levels, mixtures = np.linalg.eigh((moves @ changes.T + changes @ moves.T) / 2)
    moves, changes = mixtures.T @ moves, mixtures.T @ changes
    changes += (np.diag(np.abs(levels)) - changes @ moves.T) @ moves
    clear = np.abs(levels) > 1e-9 * np.abs(levels).max()
    return _joined(secants, moves[clear] * scale, changes[clear] / scale) if clear.any() else secants


def _joined(secants: Secants | None, moves: Array, changes: Array) -> Secants:
    kept = max(int(np.clip(SECANT_ENTRIES // moves.shape[1], *SECANT_MEMORY)), len(moves))
    if secants is not None:
        moves, changes = np.vstack([secants.moves, moves]), np.vstack([secants.changes, changes])
    return Secants(moves[-kept:], changes[-kept:])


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
