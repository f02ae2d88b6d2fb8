"""The objective's Hessian, fitted to noisy measurements by recursive least squares."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from ...arrays import Array, Matrix
from .pooling import Estimate, independent, variances

FULL_VARIABLES = 30
"""Up to here the whole matrix is fitted; beyond, its diagonal."""


@dataclass(frozen=True)
class Hessian:
    """Entries and the variances of their errors, taken as independent. A variance of 0 means not measured."""

    mean: Array
    variance: Array

    @classmethod
    def unknown(cls, size: int) -> "Hessian":
        shape = (size, size) if size <= FULL_VARIABLES else (size,)
        return cls(np.zeros(shape), np.zeros(shape))

    def times(self, move: Array) -> Estimate:
        """Return the change of the gradient that the fit predicts along a move."""
        if self.mean.ndim == 1:
            return Estimate(self.mean * move, independent(self.variance * move**2))
        return Estimate(self.mean @ move, independent(self.variance @ move**2))

    def along(self, directions: Matrix) -> Array:
        """Return u'Hu for each column u."""
        if self.mean.ndim == 1:
            return np.asarray((directions * directions).T @ self.mean)
        return np.asarray((directions * (self.mean @ directions)).sum(axis=0))

    def aged(self, length: float) -> "Hessian":
        """Allow for the Hessian's own change over a step of this scaled length."""
        drift = self.mean**2
        variance = self.variance
        if self.mean.ndim == 2:
            sizes = np.abs(self.mean.diagonal()) + np.sqrt(variance.diagonal())
            coupling = np.outer(sizes, sizes) * (1 - np.eye(sizes.size)) / sizes.size
            variance, drift = np.where(variance > 0, variance, coupling), drift + coupling
        return Hessian(self.mean, variance + (drift + variance) * (2 * length) ** 2)

    def update(self, left: Matrix, right: Matrix, values: Array, noise: Array, scale: Array) -> "Hessian":
        """Take in measurements of u'Hv, for paired columns of `left` and `right`, with variances `noise`."""
        left, right = sparse.csr_array(left), sparse.csr_array(right)
        if self.mean.ndim == 1:
            mean, variance = _update((left * right).T, self.mean, self.variance, values, noise, scale**-4.0)
            return Hessian(mean, variance)
        rows, columns = upper = np.triu_indices(scale.size)
        both = left[rows] * right[columns] + left[columns] * right[rows]
        design = (sparse.diags_array(np.where(rows == columns, 0.5, 1.0)) @ both).T
        units = (scale[rows] * scale[columns]) ** -2.0
        fitted = _update(design, self.mean[upper], self.variance[upper], values, noise, units)
        mean, variance = np.zeros((2, scale.size, scale.size))
        for matrix, entries in zip((mean, variance), fitted, strict=True):
            matrix[rows, columns] = matrix[columns, rows] = entries
        return Hessian(mean, variance)

    def floor(self, scale: Array) -> Array:
        """Return, for each scaled variable, the curvature below which the fit can't tell it from zero."""
        return np.asarray(np.sqrt(variances(self.variance)) * scale**2)


def _update(
    design: Matrix, mean: Array, variance: Array, values: Array, noise: Array, units: Array
) -> tuple[Array, Array]:
    """One Kalman update that keeps only the variances. A surprise first widens the entries it bears on."""
    design = sparse.csr_array(design)
    squares = design * design
    surprise = values - design @ mean
    predicted = squares @ variance
    excess = np.maximum(surprise**2 - 4 * (predicted + noise), 0.0)
    excess += np.where(predicted > 0, 0.0, 100 * (noise + surprise**2))
    variance = variance + units * ((squares > 0).T @ (excess / np.maximum(squares @ units, 1e-300)))
    total = squares @ variance + noise
    sizes = sparse.diags_array(1 / np.sqrt(np.where(total > 0, total, 1.0)))
    weighted = sizes @ design
    system = weighted @ sparse.diags_array(variance) @ weighted.T + sizes @ sparse.diags_array(noise) @ sizes
    system = sparse.csc_array(system + 1e-10 * sparse.eye_array(noise.size))
    mean = mean + variance * (weighted.T @ np.atleast_1d(spsolve(system, sizes @ surprise)))
    # Each measurement informs an entry as if the errors of the other entries in it were noise.
    entries = squares.tocoo()
    rest = np.maximum(
        total[entries.row] - entries.data * variance[entries.col], 1e-12 * total[entries.row] + 1e-300
    )
    precision = np.bincount(entries.col, entries.data * variance[entries.col] / rest, mean.size)
    return mean, variance / (1 + precision)
