"""The objective's Hessian, fitted to noisy measurements by recursive least squares."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from ...arrays import Array, Matrix
from .pooling import Estimate, independent, quadratic_forms, variances

FULL_VARIABLES = 30
"""Up to here the whole matrix is fitted; beyond, its diagonal."""


@dataclass(frozen=True)
class Curvatures:
    """Measurements of u'Hv for paired columns u of `left` and v of `right`, with the variances `noise`."""

    left: Matrix
    right: Matrix
    values: Array
    noise: Array


@dataclass(frozen=True)
class Hessian:
    """The upper triangle with its covariance, or the diagonal with its variances (0: not yet measured)."""

    size: int
    entries: Array
    covariance: Array

    @classmethod
    def unknown(cls, size: int) -> "Hessian":
        if size > FULL_VARIABLES:
            return cls(size, np.zeros(size), np.zeros(size))
        count = size * (size + 1) // 2
        return cls(size, np.zeros(count), np.zeros((count, count)))

    @property
    def full(self) -> bool:
        return self.covariance.ndim == 2

    def matrix(self) -> Array:
        """Return a full fit as a symmetric matrix."""
        rows, columns = np.triu_indices(self.size)
        matrix = np.zeros((self.size, self.size))
        matrix[rows, columns] = matrix[columns, rows] = self.entries
        return matrix

    def times(self, move: Array) -> Estimate:
        """Return the change of the gradient that the fit predicts along a move."""
        if not self.full:
            return Estimate(self.entries * move, independent(self.covariance * move**2))
        design = self._design(np.eye(self.size), np.repeat(move[:, None], self.size, axis=1))
        return Estimate(design @ self.entries, design @ self.covariance @ design.T)

    def along(self, directions: Matrix) -> tuple[Array, Array]:
        """Return u'Hu for each column u, and its standard error."""
        design = self._design(directions, directions)
        return design @ self.entries, np.sqrt(quadratic_forms(design, self.covariance))

    def predict(self, measured: Curvatures) -> Array:
        """Return what the fit expects of these measurements."""
        return np.asarray(self._design(measured.left, measured.right) @ self.entries)

    def aged(self, length: float) -> "Hessian":
        """Allow for the Hessian's own change over a step of this scaled length."""
        drift = self.entries**2 + variances(self.covariance)

        if self.full:
            rows, columns = np.triu_indices(self.size)
            sizes = np.abs(self.entries[rows == columns])
            drift = np.diag(self.entries**2 + (rows != columns) * sizes[rows] * sizes[columns] / self.size**2)
            drift += self.covariance * min(1.0, 1 / max(2 * length, 1e-9) ** 2)
        return Hessian(self.size, self.entries, self.covariance + drift * (2 * length) ** 2)

    def update(self, measured: Curvatures, scale: Array) -> "Hessian":
        """Take in measurements. One that the fit can't explain first widens the entries that it bears on."""
        design, noise = self._design(measured.left, measured.right), measured.noise
        rows, columns = np.triu_indices(self.size) if self.full else (np.arange(self.size),) * 2
        # Couplings are expected to be weaker than the diagonal.
        units = np.where(rows == columns, 1.0, self.size**-2.0) / (scale[rows] * scale[columns]) ** 2
        squares = design * design
        reach = np.maximum(squares @ units, 1e-300)
        surprise, covariance = measured.values - design @ self.entries, self.covariance
        if self.full and not covariance.any():
            common = (rows == columns) * np.sqrt(units)
            level = np.median((surprise**2 + noise) / reach)
            covariance = level * (np.diag(units) + 4 * np.outer(common, common))
        predicted = quadratic_forms(design, covariance)
        excess = np.maximum(surprise**2 - 4 * (predicted + noise), 0.0)
        excess += np.where(predicted > 0, 0.0, 25 * (noise + surprise**2))
        widening = units * ((squares > 0).T @ (excess / reach))
        if self.full:
            change, covariance = _update_full(design, covariance + np.diag(widening), surprise, noise)
        else:
            change, covariance = _update_diagonal(design, covariance + widening, surprise, noise)
        return Hessian(self.size, self.entries + change, covariance)

    def _design(self, left: Matrix, right: Matrix) -> Matrix:
        """Return the weights on the entries that give u'Hv, a row for each pair of columns."""
        if not self.full:
            return sparse.csr_array((sparse.csr_array(left) * sparse.csr_array(right)).T)
        left, right = (each.toarray() if sparse.issparse(each) else each for each in (left, right))
        rows, columns = np.triu_indices(self.size)
        return (left[rows] * right[columns] + left[columns] * right[rows]).T * np.where(
            rows == columns, 0.5, 1.0
        )


def _update_full(design: Array, covariance: Array, surprise: Array, noise: Array) -> tuple[Array, Array]:
    """Return the Kalman update of the entries, and their new covariance in Joseph's form."""
    shared = design @ covariance
    system = shared @ design.T + np.diag(noise)
    sizes = 1 / np.sqrt(np.where(system.diagonal() > 1e-250, system.diagonal(), 1.0))
    system = system * np.outer(sizes, sizes) + 1e-10 * np.eye(noise.size)
    gain = np.linalg.solve(system, shared * sizes[:, None]).T * sizes
    keep = np.eye(len(covariance)) - gain @ design
    return gain @ surprise, keep @ covariance @ keep.T + (gain * noise) @ gain.T


def _update_diagonal(design: Matrix, variance: Array, surprise: Array, noise: Array) -> tuple[Array, Array]:
    """The same for independent entries: a measurement informs each as if the rest were noise."""
    squares = sparse.coo_array(design * design)
    total = squares @ variance + noise
    sizes = sparse.diags_array(1 / np.sqrt(np.where(total > 0, total, 1.0)))
    weighted = sizes @ design
    system = weighted @ sparse.diags_array(variance) @ weighted.T + sizes**2 @ sparse.diags_array(noise)
    system = sparse.csc_array(system + 1e-10 * sparse.eye_array(noise.size))
    change = variance * (weighted.T @ np.atleast_1d(spsolve(system, sizes @ surprise)))
    own = squares.data * variance[squares.col]
    rest = np.maximum(total[squares.row] - own, 1e-12 * total[squares.row] + 1e-300)
    return change, variance / (1 + np.bincount(squares.col, own / rest, variance.size))
