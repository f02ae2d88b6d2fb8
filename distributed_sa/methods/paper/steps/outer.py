"""The convex outer functions h of f + h(c), each known through the proximal map of its conjugate h*."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse

from ....arrays import Array, Matrix
from .euclidean import length

_DENSE_ROWS = 200  # Up to this many rows, a dense basis is quicker to build and use than a sparse one.


class ProxDerivative(NamedTuple):
    """The derivative W of a proximal map, as its range and the curvature of h* within that range."""

    basis: Matrix
    """Columns that span the range of W; orthonormal eigenvectors wherever `curvature` is not zero."""
    curvature: Array
    """1/w − 1 for the eigenvalue w of each column."""


class Outer(Protocol):
    """What the prox-linear step needs of h."""

    def project(self, point: Array, scale: float) -> Array:
        """Return the prox of scale·h* at `point`; for a norm, the projection on its dual ball."""

    def face(self, point: Array, scale: float) -> ProxDerivative:
        """Return the derivative of `project` at `point`."""

    def largest_scale(self, values: Array, scale: float) -> float:
        """Return `scale`, or less if `project` would lose accuracy at scale·values."""
        return scale


@dataclass(frozen=True)
class OneNorm(Outer):
    """h = weight·‖·‖₁, whose multipliers lie in a box."""

    weight: float

    def project(self, point: Array, scale: float) -> Array:
        return point.clip(-self.weight, self.weight)

    def face(self, point: Array, scale: float) -> ProxDerivative:
        return _diagonal_face((np.abs(point) < self.weight).astype(float))


@dataclass(frozen=True)
class MaxNorm(Outer):
    """h = weight·‖·‖∞, whose multipliers lie in a 1-norm ball."""

    weight: float

    def project(self, point: Array, scale: float) -> Array:
        sizes = np.abs(point)
        if sizes.sum() <= self.weight:
            return point
        sizes -= sizes.max()  # Keeps the weight from being rounded away beside a distant point.
        threshold = ((np.cumsum(np.sort(sizes)[::-1]) - self.weight) / np.arange(1, point.size + 1)).max()
        projection: Array = np.sign(point) * np.maximum(sizes - threshold, 0)
        return projection

    def face(self, point: Array, scale: float) -> ProxDerivative:
        if np.abs(point).sum() <= self.weight:
            return _diagonal_face(np.ones(point.size))
        # Weight can only pass between the rows that share it.
        support = np.flatnonzero(self.project(point, scale))
        signed = _columns(point.size, support, np.sign(point[support]))
        return ProxDerivative(signed[:, 1:] - signed[:, :-1], np.zeros(support.size - 1))


@dataclass(frozen=True)
class Proximable(Outer):
    """Any convex h, given as prox(z, t) = argmin over u of h(u) + ‖u − z‖²/(2t)."""

    prox: Callable[[Array, float], Array]

    def project(self, point: Array, scale: float) -> Array:
        return point - scale * self.prox(point / scale, 1 / scale)  # Moreau's identity.

    def face(self, point: Array, scale: float) -> ProxDerivative:
        # Every scale has a point with this same projection. Differences see the curvature best, and stay
        # clear of kinks, at the scale where that point is as far from the projection as from zero.
        centre = self.project(point, scale)
        gap = point - centre
        stretch = min(length(centre) / length(gap), 1e6) if centre.any() and gap.any() else 1.0
        point, scale = centre + stretch * gap, stretch * scale
        centre = self.project(point, scale)
        width = 1e-8 * np.abs(point).max() or 1e-8

        def slope(direction: Array) -> Array:
            change: Array = (self.project(point + width * direction, scale) - centre) / width
            return change

        # Most h act row by row. Two differences show it, where the whole matrix would take q.
        diagonal, uneven = slope(np.ones(point.size)), 1 + np.sin(np.arange(point.size)) / 2
        if np.abs(slope(uneven) - diagonal * uneven).max() <= 1e-4:
            basis, curvature = _diagonal_face(diagonal)
            return ProxDerivative(basis, curvature / stretch)
        derivative = np.array([slope(direction) for direction in np.eye(point.size)])
        values, vectors = np.linalg.eigh((derivative + derivative.T) / 2)
        basis, curvature = _diagonal_face(values)
        return ProxDerivative(vectors @ basis, curvature / stretch)

    def largest_scale(self, values: Array, scale: float) -> float:
        # Moreau's identity loses the digits by which the point exceeds its projection.
        for smaller in scale / 100.0 ** np.arange(60):
            if 1e3 * length(self.project(smaller * values, smaller)) >= smaller * length(values):
                return float(smaller)
        return scale


def _diagonal_face(slopes: Array) -> ProxDerivative:
    moving = np.flatnonzero(slopes > 1e-6)
    curvature = 1 / slopes[moving] - 1
    return ProxDerivative(
        _columns(slopes.size, moving, np.ones(moving.size)), np.where(curvature > 1e-6, curvature, 0)
    )


def _columns(size: int, rows: np.ndarray, entries: Array) -> Matrix:
    """Return the matrix whose column k has entries[k] in row rows[k], and zeros elsewhere."""
    columns = np.arange(rows.size)
    if size > _DENSE_ROWS:
        return scipy.sparse.csc_array((entries, (rows, columns)), shape=(size, rows.size))
    matrix = np.zeros((size, rows.size))
    matrix[rows, columns] = entries
    return matrix
