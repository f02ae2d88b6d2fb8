"""Estimates with their covariances, each a matrix or else its diagonal."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import Array, Matrix
from .steps.face import Face


@dataclass(frozen=True)
class Estimate:
    """A vector, and the covariance of its error."""

    mean: Array
    covariance: Array

    def __add__(self, other: "Estimate") -> "Estimate":
        return Estimate(self.mean + other.mean, self.covariance + other.covariance)

    @property
    def variances(self) -> Array:
        return variances(self.covariance)

    def variance_along(self, direction: Array) -> float:
        """Return the variance of the product with `direction`."""
        return float(quadratic_forms(direction[None], self.covariance)[0])


def variances(covariance: Array) -> Array:
    """Return the diagonal of a covariance in either form."""
    return covariance if covariance.ndim == 1 else np.diagonal(covariance)


def quadratic_forms(rows: Matrix, covariance: Array) -> Array:
    """Return the variance of each row's product with an error of this covariance."""
    if covariance.ndim == 1:
        return np.asarray((rows * rows) @ covariance)
    return np.asarray(np.maximum((rows * (rows @ covariance)).sum(axis=1), 0.0))


class Frame:
    """Measures gradients and their noise where it matters: scaled, and along a face of the constraints."""

    def __init__(self, scale: Array, face: Face) -> None:
        self.scale, self.face = scale, face

    @cached_property
    def projector(self) -> Array:
        """The matrix that keeps the part of a gradient along the face."""
        basis = self.face.basis
        return (basis / self.scale[:, None]) @ (basis.T * self.scale)

    def square(self, gradient: Array) -> float:
        """Return the squared length of a gradient along the face."""
        along = self.face.project(gradient * self.scale)
        return float(along @ along)

    def power(self, covariance: Array) -> float:
        """Return the expected `square` of an error with this covariance."""
        if covariance.ndim == 2:
            return float(quadratic_forms(self.face.basis.T * self.scale, covariance).sum())
        free = self.face.free
        return float((covariance * self.scale**2) @ free) * self.face.dimension / max(int(free.sum()), 1)

    def total(self, covariance: Array) -> float:
        """Return the expected squared length of an error in all directions."""
        return float(variances(covariance) @ self.scale**2)
