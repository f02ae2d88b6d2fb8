"""How stationary a point is, and how well that is known."""

from dataclasses import dataclass
from functools import cached_property
from math import sqrt

import numpy as np
from scipy.special import chdtri

from ...arrays import Array, Mask
from .constants import COVARIANCE_RIDGE, SIGNIFICANT, TOL_RISK
from .estimates import Estimate, Frame, quadratic_forms
from .lagrangian import Lagrangian
from .steps.face import Face


@dataclass(frozen=True)
class Optimality:
    """The estimated gradient of the Lagrangian and the root mean square of its error, in the user's units."""

    signal: float
    noise: float
    dimension: int

    @property
    def expected(self) -> float:
        """The likely true norm. Steps drive `signal` to zero, so alone it would flatter the point."""
        return float(np.hypot(self.signal, self.noise))

    @property
    def bound(self) -> float:
        """A 99% upper confidence bound on the true norm."""
        return self.signal + self.noise * chance_factor(self.dimension, TOL_RISK)


def chance_factor(dimension: int, chance: float) -> float:
    """Return the multiple of its root mean square that a normal vector exceeds with the given chance."""
    dimension = max(dimension, 1)
    return sqrt(float(chdtri(dimension, chance)) / dimension)


class Assessment:
    """The objective's gradient, split by the constraints, with the covariance of the Lagrangian's.

    `signal` and `noise` are in scaled variables.
    """

    def __init__(self, lagrangian: Lagrangian, covariance: Array) -> None:
        self.here, self.split = lagrangian.here, lagrangian.split
        self.gradient = Estimate(lagrangian.gradients[0], covariance)
        self.signal = self.split.signal

    @cached_property
    def bound_multipliers(self) -> Array:
        reduced = self.gradient.mean + self.here.jacobian.T @ self.split.multipliers
        return np.where(self.split.face.free, 0.0, -reduced)

    @cached_property
    def response(self) -> Array:
        """The matrix that takes a gradient to its multipliers."""
        here, face = self.here, self.split.face
        return np.array([here.weights * face.multipliers(axis) for axis in np.diag(here.scale)]).T

    @cached_property
    def unsure(self) -> tuple[Mask, Mask]:
        """The binding inequalities and bounds whose multipliers can't be told from zero."""
        problem, face, covariance = self.here.problem, self.split.face, self.gradient.covariance
        rows = face.rows & (problem.constraints.lower < problem.constraints.upper)
        bounds = ~face.free & (problem.lower < problem.upper)
        if not (rows.any() or bounds.any()):
            return rows, bounds
        if covariance.ndim == 1:
            spread = np.full(rows.size, np.mean(covariance * self.here.scale**2)) * self.here.weights**2
            on_bounds = covariance
        else:
            spread = quadratic_forms(self.response, covariance)
            reduced = np.eye(face.free.size) + self.here.jacobian.T @ self.response
            on_bounds = quadratic_forms(reduced, covariance)
        return (
            rows & (self.split.multipliers**2 < SIGNIFICANT**2 * spread),
            bounds & (self.bound_multipliers**2 < SIGNIFICANT**2 * on_bounds),
        )

    @cached_property
    def frame(self) -> Frame:
        """The face of the constraints that surely bind: noise anywhere along it may move the solution."""
        face, (rows, bounds) = self.split.face, self.unsure
        if rows.any() or bounds.any():
            face = Face(self.here.matrix, face.rows & ~rows, face.free | bounds)
        return Frame(self.here.scale, face)

    @cached_property
    def noise(self) -> float:
        return sqrt(self.frame.power(self.gradient.covariance))

    def whitened(self, floor: float) -> float:
        """Return the signal over the noise with each direction measured in its own noise, or in `floor`.

        A long, quiet valley shows here while the noise across it hides it from the plain norms.
        """
        covariance, basis = self.gradient.covariance, self.frame.face.basis
        axes = basis * self.here.scale[:, None]
        reduced = axes.T @ (covariance + COVARIANCE_RIDGE * np.diag(covariance.diagonal())) @ axes
        reduced += (floor**2 + COVARIANCE_RIDGE**2 * self.noise**2) * np.eye(len(reduced))
        along = basis.T @ self.split.residual
        return sqrt(max(float(along @ np.linalg.solve(reduced, along)), 0.0) / len(reduced))

    @property
    def error(self) -> float:
        """The likely true norm of the scaled gradient along the face."""
        return float(np.hypot(self.signal, self.noise))

    def optimality(self, systematic: Array) -> Optimality:
        """Return the same in the user's units, with each partial derivative off by `systematic` besides."""
        scale, face, covariance = self.here.scale, self.frame.face, self.gradient.covariance
        residual = self.split.residual / scale
        if covariance.ndim == 2:
            binding, basis = (
                np.linalg.qr(each.basis * scale[:, None])[0] for each in (self.split.face, face)
            )
            covariance = covariance + np.diag(systematic**2)
            residual, power = binding.T @ residual, float(quadratic_forms(basis.T, covariance).sum())
        else:
            power = Frame(np.ones(scale.size), face).power(covariance + systematic**2)
        return Optimality(float(np.linalg.norm(residual)), sqrt(power), face.dimension)
