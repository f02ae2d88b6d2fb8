"""Solves with JJ' + shift·I for a dense or sparse J of any rank, never forming anything n x n.

Where JJ' is singular, its zero eigenvalues are raised to the level of rounding error. So a solve is always
finite, and what it puts in the null space of J' does not reach a step, which only sees J'p.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from ....arrays import Array, Matrix

EPS = float(np.finfo(float).eps)
_TINY = 1e-100  # Stands in for zero where its reciprocal will be squared.
_DENSE_ENTRIES = 40_000  # Up to this size an SVD is quicker than a few sparse factorizations.


class Gram(Protocol):
    """A factorization of JJ'."""

    norm: float
    """An upper bound on the 2-norm of J."""

    def solve(self, rhs: Array, shift: float) -> Array:
        """Return p with (JJ' + shift·I) p = rhs, for shift >= 0."""

    def multipliers(self, gradient: Array) -> Array:
        """Return a λ that minimizes ‖gradient + J'λ‖, shared among redundant rows."""


def factorize(jacobian: Matrix) -> Gram:
    """Factorize in the way that suits the Jacobian's size and storage."""
    jacobian = dense_if_small(jacobian)
    return _SparseGram(jacobian) if scipy.sparse.issparse(jacobian) else _DenseGram(jacobian)


def dense_if_small(jacobian: Matrix) -> Matrix:
    """Return a sparse matrix as a dense one where that is quicker to work with."""
    small = scipy.sparse.issparse(jacobian) and jacobian.shape[0] * jacobian.shape[1] <= _DENSE_ENTRIES
    return jacobian.toarray() if small else jacobian


def norm_bound(jacobian: Matrix) -> float:
    """Return an upper bound on the 2-norm that needs no factorization."""
    if 0 in jacobian.shape:
        return 0.0
    entries = abs(jacobian)
    holder = np.sqrt(entries.sum(axis=0).max()) * np.sqrt(entries.sum(axis=1).max())
    return float(min(holder, np.sqrt((entries * entries).sum())))


class _DenseGram:
    """A thin SVD, which does not square the condition number and serves every shift."""

    def __init__(self, jacobian: Array) -> None:
        right, values, left = np.linalg.svd(jacobian.T, full_matrices=False)
        self.norm = float(values[0]) if values.size else 0.0
        rank = np.count_nonzero(values > max(4 * EPS * np.sqrt(max(jacobian.shape)) * self.norm, _TINY))
        self._left, self._values, self._right = left[:rank], values[:rank], right[:, :rank]
        self._singular = rank < jacobian.shape[0]
        self._floor = max(EPS * values[rank - 1] ** 2, _TINY) if rank else _TINY

    def solve(self, rhs: Array, shift: float) -> Array:
        inside = self._left @ rhs
        solution: Array = (inside / (self._values**2 + shift)) @ self._left
        if self._singular:
            # Project twice: what rounding leaves in the range of J is about to be divided by almost nothing.
            outside = rhs - inside @ self._left
            outside -= (self._left @ outside) @ self._left
            solution += outside / (self._floor + shift)
        return solution

    def multipliers(self, gradient: Array) -> Array:
        solution: Array = -((gradient @ self._right) / self._values) @ self._left
        return solution


class _SparseGram:
    """Sparse LU of [[I, J'], [J, -shift·I]] with unit rows in J; unlike JJ', it bears a dense column."""

    def __init__(self, jacobian: Matrix) -> None:
        self.norm = norm_bound(jacobian)
        self._jacobian = jacobian
        lengths = np.sqrt(jacobian.multiply(jacobian).sum(axis=1))
        self._lengths = np.where(lengths > _TINY, lengths, max(EPS * self.norm, _TINY))
        unit_rows = scipy.sparse.diags_array(1 / self._lengths) @ jacobian
        identity = scipy.sparse.eye_array(jacobian.shape[1])
        self._saddle = scipy.sparse.block_array([[identity, unit_rows.T], [unit_rows, None]], format="csc")
        self._solvers: dict[float, Callable[[Array], Array]] = {}

    def solve(self, rhs: Array, shift: float) -> Array:
        if shift not in self._solvers:
            # Every root search starts at zero and then uses each shift twice in a row.
            self._solvers = {key: solver for key, solver in self._solvers.items() if key == 0}
            self._solvers[shift] = self._solver(shift / self._lengths**2 + 16 * EPS)
        return self._solvers[shift](rhs)

    def multipliers(self, gradient: Array) -> Array:
        # Iterated Tikhonov regularization: shortest once the rows of J have unit length.
        solve = self._solver(np.full(self._lengths.size, 1e-10))
        solution = np.zeros(self._lengths.size)
        for _ in range(5):
            solution -= solve(self._jacobian @ (gradient + self._jacobian.T @ solution))
        return solution

    def _solver(self, unit_shifts: Array) -> Callable[[Array], Array]:
        padding = np.zeros(self._jacobian.shape[1])
        matrix = (self._saddle - scipy.sparse.diags_array(np.concatenate([padding, unit_shifts]))).tocsc()
        factors = splu(matrix, diag_pivot_thresh=0.1)

        def solve(rhs: Array) -> Array:
            full = np.concatenate([padding, -rhs / self._lengths])
            solution = factors.solve(full)
            solution += factors.solve(full - matrix @ solution)
            multipliers: Array = solution[padding.size :] / self._lengths
            return multipliers

        return solve
