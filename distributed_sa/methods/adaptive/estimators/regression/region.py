"""The regression's search region: an ellipsoid that learns its size and shape.

As in CMA-ES, the shape tends to that of the objective's level sets. It is read from the fitted Hessian rather
than from a ranking, so it needs far fewer calls.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from .....arrays import Array, Indices, Matrix
from ...constants import (
    ASPECT_FLOOR,
    ASPECT_LIMIT,
    FIRST_REACH,
    FULL_RESHAPE,
    FULL_RESIZE,
    RESIZE_LIMIT,
    STRETCH_LIMIT,
    TINY,
)
from ...domain import dual_basis


@dataclass(frozen=True)
class Region:
    """The points `center` + `basis` · `axes` · u with ‖u‖ ≤ 1.

    The columns of `basis` span the moves that probes may make, and `dual` is its dual basis. With many
    variables, they move only the block `variables`. `lengths` times each column is one scale long.
    """

    center: Array
    axes: Array
    basis: Matrix
    dual: Matrix
    variables: Indices | None
    lengths: Array

    @classmethod
    def around(
        cls, x: Array, basis: Matrix, scale: Array, variables: Indices | None, radius: float
    ) -> "Region":
        """Return the first region, for `initial_radius`."""
        lengths = 1 / (sparse.diags_array(1 / scale) @ abs(basis)).max(axis=0).toarray().ravel()
        return cls(x, np.eye(lengths.size), basis, dual_basis(basis, scale), variables, lengths).reset(radius)

    def reset(self, radius: float) -> "Region":
        return replace(self, axes=FIRST_REACH * radius * np.sqrt(self.dimension) * np.diag(self.lengths))

    @property
    def dimension(self) -> int:
        return len(self.axes)

    @cached_property
    def directions(self) -> Array:
        """The move for a unit of each coordinate, as columns."""
        return np.asarray(self.basis @ self.axes)

    @cached_property
    def extents(self) -> Array:
        """How far the region reaches in each variable."""
        return np.asarray(np.linalg.norm(self.directions, axis=1))

    def scale(self, sizes: Array) -> Array:
        """Return scales that have the region's proportions, but don't shrink with it below `sizes`."""
        extents = self.extents
        if not (seen := extents > 0).any():
            return sizes
        factor = max(float(np.median(sizes[seen] / extents[seen])), 1.0)
        return np.where(seen, np.minimum(factor * extents, np.maximum(sizes, extents)), sizes)

    @cached_property
    def lift(self) -> Array:
        """The matrix that takes slopes along the coordinates to a gradient."""
        return np.asarray(self.dual @ np.linalg.inv(self.axes).T)

    def coordinates(self, points: Array) -> Array:
        """Return u for a point, or for each row."""
        return np.asarray((points - self.center) @ self.lift)

    def resized(self, factor: float, most: Array) -> "Region":
        """`most` limits the reach along each column of the basis."""
        axes = factor * self.axes
        return replace(self, axes=axes * np.minimum(1.0, most / np.linalg.norm(axes, axis=1))[:, None])

    def reaching(self, least: Array) -> "Region":
        """Return the region widened to hold `least` times each column of the basis."""
        if not (lacking := np.maximum(least**2 - self.chords**2, 0.0)).any():
            return self
        return replace(self, axes=np.linalg.qr(np.vstack([self.axes.T, np.diag(np.sqrt(lacking))])).R.T)

    @property
    def chords(self) -> Array:
        """How many times each column of the basis fits between the center and the edge."""
        return np.asarray(1 / np.linalg.norm(np.linalg.inv(self.axes), axis=0))

    def narrowed(self, column: int) -> "Region":
        """Return the region with less reach along one column of the basis."""
        factors = np.where(np.arange(self.dimension) == column, 1 / RESIZE_LIMIT, 1.0)
        return replace(self, axes=factors[:, None] * self.axes)

    def adapted(
        self, center: Array, shape: "Shape", stretch: float, points: int, news: float, pace: float
    ) -> "Region":
        """Return the region after a round of `points` probes that call for `stretch` times its size.

        Size and shape change at the rate at which such rounds renew the fit, and the shape by `news` at most.
        Only the share `pace` of that change is made.
        """
        share = points / (self.dimension + 1)
        size = stretch ** min(share / FULL_RESIZE, 1 + (share > 2 * FULL_RESIZE))
        factors = shape.curvatures ** (-min(share / FULL_RESHAPE, news, 1.0) / 2)
        factors *= np.clip(size, 1 / RESIZE_LIMIT, RESIZE_LIMIT)
        return replace(
            self, center=center, axes=_resolvable(self.axes @ (shape.axes * factors**pace) @ shape.axes.T)
        )

    def deformed(self, stretches: Array, pace: float) -> "Region":
        """Return the region under the exponential of a symmetric matrix, within `STRETCH_LIMIT`."""
        levels, axes = np.linalg.eigh(stretches)
        factors = np.exp(pace * np.clip(levels, -STRETCH_LIMIT, STRETCH_LIMIT))
        return replace(self, axes=_resolvable(self.axes @ (axes * factors) @ axes.T))


def _resolvable(axes: Array) -> Array:
    """An ellipsoid thinner than rounding can resolve would have no coordinates."""
    lengths = np.linalg.norm(axes, axis=1, keepdims=True)
    left, singular, right = np.linalg.svd(axes / lengths)
    return np.asarray(lengths * (left * np.maximum(singular, 1e-9)) @ right)


@dataclass(frozen=True)
class Shape:
    """Orthonormal `axes` in a region's coordinates, the first `free` of them along the active constraints.

    `curvatures` are relative to their mean, and limited to what one round can show.
    """

    axes: Array
    curvatures: Array
    free: int

    @classmethod
    def of(cls, hessian: Array, along: Array, across: Array, errors: Callable[[Array], Array]) -> "Shape":
        """Return the shape that a Hessian has on two orthogonal subspaces."""
        parts = [(basis, *np.linalg.eigh(basis.T @ hessian @ basis)) for basis in (along, across)]
        axes = np.hstack([basis @ vectors for basis, _, vectors in parts])
        sizes = np.hypot(np.concatenate([levels for _, levels, _ in parts]), errors(axes)) + TINY
        if not (free := along.shape[1]):
            return cls(axes, np.ones(sizes.size), 0)

        def relative(sizes: Array) -> Array:
            return np.asarray(sizes / np.exp(np.log(sizes[:free]).mean()))

        sizes = relative(np.hypot(relative(sizes), ASPECT_FLOOR))
        sizes = relative(np.clip(sizes, ASPECT_LIMIT**-2, ASPECT_LIMIT**2))
        # Across the constraints only slopes matter, so a flat direction there is not worth widening.
        sizes[free:] = np.maximum(sizes[free:], 1.0)
        return cls(axes, sizes, free)
