"""The quadratic model of the features as a problem with exact constraints, and the step that it calls for.

The noisy rows follow the exact ones, each with its limit drawn in by a margin. So the step is the same
trust-region step as everywhere, with second-order corrections that follow the rows' modelled curvature.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .....arrays import Array
from .....problem import Problem
from .....problem.statistics import LeastSquares
from ...steps.face import Face
from ...steps.linearization import Linearization
from ...steps.restoration import project
from ...steps.trust_region import least_shift, propose
from .features import Features
from .hessians import Hessians


def exchange_rates(lengths: Array) -> Array:
    """Return the multiplier that each row would have if it alone bound, from the lengths of all gradients."""
    objective = lengths[0] or 1.0
    return np.asarray(objective / np.maximum(lengths, 1e-30 * objective))


@dataclass(frozen=True)
class Step:
    """A point that meets the exact constraints, `length` away, and the multipliers of all rows there."""

    x: Array
    length: float
    multipliers: Array


@dataclass(frozen=True, eq=False)
class Surrogate:
    """The model around x. `multipliers` are the last step's, and `margins` has an entry for each row."""

    problem: Problem
    features: Features
    x: Array
    scale: Array
    means: Array
    slopes: Array
    hessians: Hessians
    margins: Array
    multipliers: Array

    def changes(self, point: Array) -> tuple[Array, Array]:
        """Return how the means and their slopes differ at a point."""
        turns = self.hessians.matrices @ (move := point - self.x)
        return (self.slopes + turns / 2) @ move, turns

    def around(self, point: Array) -> "Surrogate":
        """Return the same model, expanded at another point."""
        change, turns = self.changes(point)
        return replace(self, x=point, means=self.means + change, slopes=self.slopes + turns)

    def rows(self, point: Array) -> Array:
        return self.features.rows(point, self.means + self.changes(point)[0])

    def jacobian(self, point: Array) -> Array:
        change, turns = self.changes(point)
        return self._jacobian(point, self.means + change, self.slopes + turns)

    def _jacobian(self, point: Array, means: Array, slopes: Array) -> Array:
        bounds = self.problem.lower, self.problem.upper
        own = self.features.in_variables(point, means, bounds, self.scale)
        return np.asarray(self.features.in_means(point, means) @ slopes + own)

    @cached_property
    def in_means(self) -> Array:
        return self.features.in_means(self.x, self.means)

    @cached_property
    def gradients(self) -> Array:
        """The rows' gradients at x."""
        return self._jacobian(self.x, self.means, self.slopes)

    @cached_property
    def limits(self) -> tuple[Array, Array]:
        """The rows' limits, drawn in by the margins."""
        return self.features.lower + self.margins, self.features.upper - self.margins

    def excess(self, rows: Array) -> Array:
        return np.asarray(rows - np.clip(rows, *self.limits))

    @cached_property
    def here(self) -> Linearization:
        lower, upper = self.limits
        constraints = self.problem.constraints.extended(
            lambda point: self.rows(point)[1:], lambda point: self.jacobian(point)[1:], lower[1:], upper[1:]
        )
        return Linearization(replace(self.problem, constraints=constraints), self.x, self.scale)

    @property
    def weights(self) -> Array:
        """Each row's weight in the Lagrangian."""
        return np.append(1.0, self.multipliers[len(self.problem.constraints) :])

    def _outer_hessian(self) -> Array:
        """Return the Lagrangian's Hessian if the means were linear, as Gauss and Newton do."""
        size = self.x.size
        if not self.features.composite:
            return np.zeros((size, size))
        widths = 1e-3 * self.scale * np.where(self.problem.upper - self.x < 1e-3 * self.scale, -1, 1)
        moved = [
            self._jacobian(self.x + step, self.means + self.slopes @ step, self.slopes)
            for step in np.diag(widths)
        ]
        movable = self.problem.lower < self.problem.upper
        return np.where(
            movable[:, None], self.weights @ (np.array(moved) - self.gradients) / widths[:, None], 0.0
        )

    @cached_property
    def hessian(self) -> Array:
        """The Lagrangian's Hessian in scaled variables."""
        exact = self.multipliers[: len(self.problem.constraints)]
        whole = np.tensordot(self.weights @ self.in_means, self.hessians.matrices, 1) + self._outer_hessian()
        if exact.any():
            own = Linearization(self.problem, self.x, self.scale)
            whole += own.hessian_times(exact, np.diag(self.scale)) / self.scale
        return np.asarray(np.nan_to_num((whole + whole.T) / 2 * self.scale * self.scale[:, None]))

    def hessian_errors(self, axes: Array) -> Array:
        """Return the standard error of the curvature along each column, given in scaled variables."""
        return self.hessians.errors(axes * self.scale[:, None], self.weights @ self.in_means)

    def residual_curvatures(self, axes: Array) -> Array:
        """Return the part of a sum of squares' curvature along each such column that its residuals make."""
        term, moves = self.features.terms[0], axes * self.scale[:, None]
        weights = self.in_means[0] * isinstance(term.statistic, LeastSquares)
        return np.asarray((moves * (np.tensordot(weights, self.hessians.matrices, 1) @ moves)).sum(axis=0))

    @cached_property
    def face(self) -> Face:
        """The face of the rows that the last step found binding, and of the bounds that hold x."""
        here, problem = self.here, self.problem
        reduced = self.gradients[0] + here.jacobian.T @ self.multipliers
        held = ((self.x <= problem.lower) & (reduced >= 0)) | ((self.x >= problem.upper) & (reduced <= 0))
        equal = here.limits.row_low == here.limits.row_high
        return Face(here.matrix, equal | (self.multipliers != 0), ~held)

    @cached_property
    def principal(self) -> tuple[Array, Array]:
        """The face's principal axes, and the curvatures along them, as large as their errors at least."""
        basis = self.face.basis
        levels, turn = np.linalg.eigh(basis.T @ self.hessian @ basis)
        return basis @ turn, np.hypot(levels, self.hessian_errors(basis @ turn) / 2)

    def metric(self, radius: float) -> Array:
        """Return a positive B in scaled variables, whose step along the face is `radius` long at most."""
        (axes, levels), slope = self.principal, self.gradients[0] * self.scale
        size = max(float(levels.max(initial=0.0)), float(np.abs(slope).max()) / radius) or 1.0
        shift = least_shift(levels, axes.T @ slope, radius, 1e-13 * size)
        across = np.eye(self.x.size) - axes @ axes.T
        others, normals = np.linalg.eigh(across @ self.hessian @ across)
        outside = across @ (normals * (np.abs(others) + shift + 1e-3 * size)) @ normals.T @ across
        return np.asarray((axes * (levels + shift)) @ axes.T + outside)

    def step(self, radius: float, along: bool = True) -> Step:
        """Return the trust-region step, which ignores that some variables are whole.

        Unless it may go `along` the binding rows, it only brings them to their limits.
        """
        gradient = self.gradients[0] if along else -self.here.jacobian.T @ self.multipliers
        trial = propose(self.here, gradient, self.metric(radius), radius)
        exact = project(Linearization(self.problem, trial.point.x, self.scale))
        if not exact.feasible:
            return Step(self.x, 0.0, self.multipliers)
        # A row that the step can't reach is held where it is, and may then pull either way.
        constraints = self.here.problem.constraints
        allowed = (
            np.where(np.isinf(constraints.upper), -np.inf, 0),
            np.where(np.isinf(constraints.lower), np.inf, 0),
        )
        one_sided = np.isinf(constraints.lower) | np.isinf(constraints.upper)
        multipliers = np.where(one_sided, np.clip(trial.multipliers, *allowed), trial.multipliers)
        length = float(np.linalg.norm((exact.x - self.x) / self.scale))
        return Step(exact.x, length, multipliers if trial.length else self.multipliers)

    @cached_property
    def penalties(self) -> Array:
        """The weights of the rows' violations in the merit function, which is exact above the multipliers."""
        lengths = np.linalg.norm(self.gradients * self.scale, axis=1)
        return np.asarray(2 * np.maximum(np.abs(self.weights), exchange_rates(lengths)))

    def violation(self, rows: Array) -> float:
        return float(self.penalties @ np.abs(self.excess(rows)))

    def merit(self, rows: Array) -> float:
        return float(rows[0] + self.violation(rows))
