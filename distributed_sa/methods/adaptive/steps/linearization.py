"""The constraints near one point, in scaled variables and with rows of unit length."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ....arrays import Array, Matrix
from ....problem import Problem
from .face import Face
from .quadratic import Limits, Programs, is_small

FEASIBLE = 1e-8
"""The violation, in the user's units, up to which a point counts as feasible."""

SETTLED = 1e-13
"""The scaled violation that rounding alone leaves."""

TOUCHING = 1e-9
"""The scaled distance within which a point lies on a constraint."""


@dataclass(frozen=True)
class Split:
    """A gradient split by the binding constraints: scale · (g + J'`multipliers`) = `residual` on the face."""

    face: Face
    multipliers: Array
    residual: Array

    @property
    def signal(self) -> float:
        return float(np.linalg.norm(self.residual))


class Linearization:
    """A step t stands for the move `scale` · t, and a row is multiplied by its entry of `weights`.

    A rough row can't be placed better than its entry of `tolerances`. Within that of a limit, `values` has it
    exactly at the limit, so that it touches, holds and needs no correction.
    """

    def __init__(self, problem: Problem, x: Array, scale: Array, weights: Array | None = None) -> None:
        self.problem, self.x, self.scale = problem, x, scale
        self._measured = problem.constraints.values(x)
        self._rough = bool(problem.constraints.rough.any())
        self.tolerances = problem.constraints.tolerances(x) if self._rough else np.zeros(self._measured.size)
        self.values = self._snapped(self._measured)
        jacobian = problem.constraints.jacobian(x)
        if sparse.issparse(jacobian) and is_small(jacobian):
            jacobian = jacobian.toarray()
        self.jacobian: Matrix = jacobian
        matrix = jacobian @ sparse.diags_array(scale) if sparse.issparse(jacobian) else jacobian * scale
        squares = (
            (matrix * matrix).sum(axis=1)
            if sparse.issparse(matrix)
            else np.einsum("ij,ij->i", matrix, matrix)
        )
        self._lengths = np.sqrt(squares)
        self.defined = bool(np.isfinite(squares).all() and np.isfinite(self.values).all())
        if weights is None:
            # A violated row whose gradient vanishes is not blown up to unit length.
            sizes = np.maximum(self._lengths, 1e-3 * np.abs(problem.constraints.excess(self.values)))
            weights = 1 / np.where(sizes > 1e-150, sizes, 1.0)
        self.weights = weights
        if sparse.issparse(matrix):
            matrix = sparse.csr_array(sparse.diags_array(weights) @ matrix)
        else:
            matrix *= weights[:, None]
        self.matrix: Matrix = matrix
        self.programs = Programs(matrix)

    def _snapped(self, values: Array) -> Array:
        if not self._rough:
            return values
        lower, upper = self.problem.constraints.lower, self.problem.constraints.upper
        with np.errstate(invalid="ignore"):
            nearer = np.where(values - lower < upper - values, lower, upper)
            return np.where(np.abs(values - nearer) <= self.tolerances, nearer, values)

    @property
    def blur(self) -> float:
        """The scaled distance by which rounding may misplace a constraint."""
        return float((self.weights * self.tolerances).max()) if self._rough else 0.0

    def violation(self, values: Array) -> float:
        """Return the 2-norm of the weighted violations: the term that the exact penalty multiplies."""
        return float(np.linalg.norm(self.weights * self.problem.constraints.excess(self._snapped(values))))

    @property
    def largest_violation(self) -> float:
        """The largest violation of a row, in the user's units."""
        return float(np.abs(self.problem.constraints.excess(self._measured)).max(initial=0.0))

    @property
    def _excess(self) -> Array:
        return np.abs(self.problem.constraints.excess(self.values))

    @property
    def settled(self) -> bool:
        """Whether the constraints hold so well that a correction would gain nothing."""
        return self.violation(self.values) <= SETTLED and self._excess.max(initial=0.0) <= FEASIBLE

    @cached_property
    def feasible(self) -> bool:
        """Whether each row holds to `FEASIBLE`, or to its rounding error where that is larger."""
        excess = self._excess
        if excess.max(initial=0.0) <= FEASIBLE:
            return bool((excess * self.weights <= FEASIBLE).all())
        return bool((excess <= np.maximum(FEASIBLE, 1e-14 * (abs(self.jacobian) @ np.abs(self.x)))).all())

    @cached_property
    def limits(self) -> Limits:
        """The linearized constraints and the bounds, as limits on a step."""
        constraints = self.problem.constraints
        return Limits(
            self.weights * (constraints.lower - self.values),
            self.weights * (constraints.upper - self.values),
            (self.problem.lower - self.x) / self.scale,
            (self.problem.upper - self.x) / self.scale,
        )

    def moved(self, x: Array, step: Array) -> Array:
        """Return x after a step, exactly on any bound that the step reaches."""
        point = x + self.scale * step
        slack = 1e-12 * self.scale * np.abs(step)
        point = np.where(point <= self.problem.lower + slack, self.problem.lower, point)
        return np.where(point >= self.problem.upper - slack, self.problem.upper, point)

    def split(self, gradient: Array) -> Split:
        """Project the gradient on the cone of directions that the touching constraints allow."""
        limits, scaled = self.limits, gradient * self.scale
        equal, fixed = limits.row_low == limits.row_high, limits.low == limits.high
        cone = Limits(
            np.where(equal | (limits.row_low >= -TOUCHING), 0.0, -np.inf),
            np.where(equal | (limits.row_high <= TOUCHING), 0.0, np.inf),
            np.where(limits.low >= -TOUCHING, 0.0, -np.inf),
            np.where(limits.high <= TOUCHING, 0.0, np.inf),
        )
        rows, held = cone.row_low == cone.row_high, cone.low == cone.high
        one_sided = (np.isfinite(cone.row_low) ^ np.isfinite(cone.row_high)).any() or (
            np.isfinite(cone.low) ^ np.isfinite(cone.high)
        ).any()
        if one_sided and (solution := self.programs.descend(scaled, None, cone, np.inf)):
            rows, held = rows | (solution.rows != 0), held | fixed | (solution.bounds != 0)
        face = self.programs.face(rows, ~held)
        return Split(face, self.weights * face.multipliers(scaled), face.project(scaled))

    def hessian_times(self, multipliers: Array, directions: Array) -> Array:
        """Return the Hessian of λ'c times the columns, from differences of Jacobians inside the bounds."""
        if not (multipliers[~self.problem.constraints.linear].any() and directions.size):
            return np.zeros_like(directions)
        return np.array([self._hessian_column(multipliers, direction) for direction in directions.T]).T

    def _hessian_column(self, multipliers: Array, direction: Array) -> Array:
        constraints = self.problem.constraints
        # The errors of a rough row's differences are about blur^(2/3), and this is their square root.
        width = float(np.clip(self.blur ** (1 / 3), 1e-3, 0.2)) if constraints.differenced.any() else 1e-6
        width /= np.abs(direction / self.scale).max()
        # Each variable moves to the side where it has room.
        ahead = self.x + width * direction
        outside = (ahead < self.problem.lower) | (ahead > self.problem.upper)
        image = np.zeros_like(self.x)
        for sign, part in ((1, ~outside), (-1, outside)):
            if (direction * part).any():
                point = np.clip(
                    self.x + sign * width * direction * part, self.problem.lower, self.problem.upper
                )
                image += sign / width * ((constraints.jacobian(point) - self.jacobian).T @ multipliers)
        return np.nan_to_num(image, posinf=0.0, neginf=0.0)
