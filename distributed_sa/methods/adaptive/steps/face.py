"""The directions that keep a working set of constraint rows and bounds unchanged."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ....arrays import Array, Mask, Matrix

DENSE_VARIABLES = 200
"""Up to here, n × n matrices are formed."""

RANK_TOLERANCE = 1e-8
_GRAM_TOLERANCE = 1e-12


class Face:
    """The null space of `matrix[rows]` on the variables `free`. Rows have about unit length and may repeat.

    `softness` ν turns each solve into its ridge form, with AA' + diag(ν) in place of AA'.
    """

    def __init__(self, matrix: Matrix, rows: Mask, free: Mask, softness: Array | None = None) -> None:
        self.rows, self.free = rows, free
        active = matrix if rows.all() else matrix[rows]
        if not free.all():
            active = active @ sparse.diags_array(free * 1.0) if sparse.issparse(active) else active * free
        self._active = active
        self._svd = None
        if free.size <= DENSE_VARIABLES and softness is None and not sparse.issparse(active):
            left, singular, right = np.linalg.svd(active[:, free], full_matrices=len(active) < free.sum())
            self.rank = int((singular > RANK_TOLERANCE).sum())
            self._svd = left[:, : self.rank] / singular[: self.rank], right
        else:
            self._solve, self.rank = _factor_gram(active, None if softness is None else softness[rows])
        self.dimension = max(int(free.sum()) - self.rank, 0)

    @cached_property
    def basis(self) -> Array:
        """Orthonormal columns that span the face, for few variables only."""
        if self._svd is None:
            active = self._active.toarray() if sparse.issparse(self._active) else self._active
            return Face(active, np.ones(len(active), bool), self.free).basis
        basis = np.zeros((self.free.size, self.dimension))
        basis[self.free] = self._svd[1][self.rank :].T
        return basis

    def multipliers(self, gradient: Array) -> Array:
        """Return the shortest λ that minimizes ‖g + A'λ‖ on the free variables, zero off the working set."""
        multipliers = np.zeros(self.rows.size)
        if self._svd is None:
            multipliers[self.rows] = -self._solve(self._active @ gradient)
        else:
            multipliers[self.rows] = -self._svd[0] @ (self._svd[1][: self.rank] @ gradient[self.free])
        return multipliers

    def project(self, vector: Array) -> Array:
        """Return the part of `vector` that lies in the face."""
        if self._svd is not None:
            return self.basis @ (self.basis.T @ vector)
        return np.asarray(vector * self.free - self._active.T @ self._solve(self._active @ vector))

    def shortest(self, change: Array) -> tuple[Array, Array]:
        """Return the shortest move t of the free variables with At = `change`, and the λ with t = -A'λ."""
        multipliers = np.zeros(self.rows.size)
        if self._svd is None:
            multipliers[self.rows] = -self._solve(change[self.rows])
        else:
            multipliers[self.rows] = -self._svd[0] @ (self._svd[0].T @ change[self.rows])
        return -(self._active.T @ multipliers[self.rows]), multipliers


def _factor_gram(active: Matrix, softness: Array | None) -> tuple[Callable[[Array], Array], int]:
    """Return a solver for AA' + diag(softness), and the rank (taken as full when A is sparse)."""
    count = active.shape[0]
    ridge = np.zeros(count) if softness is None else softness
    if count and sparse.issparse(active):
        gram = active @ active.T + sparse.diags_array(ridge)
        factors = splu(
            sparse.csc_array(gram + _GRAM_TOLERANCE * sparse.eye_array(count)),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        )

        def refined(right: Array) -> Array:
            first = factors.solve(right)
            return np.asarray(first + factors.solve(right - gram @ first))

        return refined, count
    values, vectors = np.linalg.eigh(active @ active.T + np.diag(ridge) if count else np.zeros((0, 0)))
    kept = values > _GRAM_TOLERANCE
    values, vectors = values[kept], vectors[:, kept]
    return lambda right: vectors @ (vectors.T @ right / values), int(kept.sum())
