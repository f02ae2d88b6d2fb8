"""The prox-linear step for any convex h, by Newton's method on the dual."""

import math
from functools import cache

import numpy as np
import scipy.sparse
from scipy.optimize import brentq

from ....arrays import Array, Matrix
from .euclidean import Step, length
from .gram import EPS, dense_if_small, factorize, norm_bound
from .outer import Outer


def proximal_step(
    gradient: Array,
    values: Array,
    jacobian: Matrix,
    step_size: float,
    outer: Outer,
    start: Array | None = None,
) -> Step:
    """Minimize g'd + h(c + Jd) + ‖d‖²/(2γ) over d, with g = gradient, c = values, γ = step_size, h = outer.

    The dual is to minimize γ‖g + J'p‖²/2 − c'p + h*(p). Its forward-backward envelope (Patrinos and
    Bemporad) is convex and smooth, with the same minimizers, and its gradient needs only the prox. Damped
    Newton steps with a line search find the face of h* that holds p, and then end at rounding error.
    `start` is a guess at p, such as the last step's. Raises `ArithmeticError` if the iteration does not
    settle, as when the prox is not that of a convex function.
    """
    jacobian = dense_if_small(jacobian)
    dual = _Dual(gradient, values, jacobian, step_size, outer)
    multipliers = np.zeros(values.size) if start is None else start
    damping, best, stalled = 1e-3, math.inf, 0
    for _ in range(200 + 20 * values.size):
        trial = dual.forward(multipliers)
        projection = outer.project(trial, dual.scale)
        residual = multipliers - projection
        error = length(residual)
        rounding = EPS * (length(trial) + length(projection) + dual.data_size)
        stalled = 0 if error < best / 2 else stalled + 1
        best = min(best, error)
        if error <= 2 * rounding or (stalled >= 3 and error <= min(10 * stalled, 1e4) * rounding):
            return Step(-step_size * (gradient + jacobian.T @ projection), projection)
        if stalled % 20 == 19 and (leap := dual.leap(multipliers, best / 10)) is not None:
            multipliers = leap
            continue
        direction = dual.newton(trial, residual, damping * min(error / (length(projection) + error), 1.0))
        distance = dual.line_search(multipliers, direction, residual)
        damping = min(max(damping * (0.1 if distance > 0.5 else 4.0), 1e-12), 1.0)
        multipliers = multipliers + distance * direction
    raise ArithmeticError(f"the prox-linear step did not settle: its residual stayed at {best:.1e}")


class _Dual:
    """The forward-backward envelope of the dual problem, in units where the norm of J is below 1."""

    def __init__(
        self, gradient: Array, values: Array, jacobian: Matrix, step_size: float, outer: Outer
    ) -> None:
        self.scale = outer.largest_scale(
            values, 1 / (step_size * max(1.1 * norm_bound(jacobian), 1e-50) ** 2)
        )
        size = 1 / math.sqrt(step_size * self.scale)
        self.outer = outer
        self.jacobian = jacobian / size
        self.transpose = self.jacobian.T
        self.offset = self.scale * values - self.jacobian @ gradient / size
        self.data_size = length(gradient) * norm_bound(self.jacobian) / size

    def contract(self, vector: Array) -> Array:
        """Return (I − JJ')·vector."""
        contracted: Array = vector - self.jacobian @ (self.transpose @ vector)
        return contracted

    def forward(self, multipliers: Array) -> Array:
        """Take a gradient step on the smooth part."""
        trial: Array = self.contract(multipliers) + self.offset
        return trial

    def newton(self, trial: Array, residual: Array, damping: float) -> Array:
        """Return Newton's direction: the proximal-gradient step, corrected within the face it reaches."""
        basis, curvature = self.outer.face(trial, self.scale)
        if curvature.size == 0:
            return -residual
        damping = max(damping, EPS)
        # Weighing the rows turns the curvature and the damping into one shift.
        weights = np.sqrt(damping / (curvature + damping))
        if scipy.sparse.issparse(self.jacobian):
            rows = scipy.sparse.csr_array((basis * weights).T) @ self.jacobian
        else:
            rows = (basis * weights).T @ self.jacobian
        correction = weights * factorize(rows).solve(weights * (basis.T @ self.contract(residual)), damping)
        direction: Array = -residual - basis @ correction
        return direction

    def leap(self, multipliers: Array, goal: float) -> Array | None:
        """Return a point with a residual below `goal` that whole Newton steps reach, if they do.

        They cut across a curved valley, along which a line search only creeps.
        """
        for _ in range(20):
            trial = self.forward(multipliers)
            residual = multipliers - self.outer.project(trial, self.scale)
            if length(residual) < goal:
                return multipliers
            multipliers = multipliers + self.newton(trial, residual, EPS)
            if length(multipliers) > 1e50:
                break
        return None

    def line_search(self, multipliers: Array, direction: Array, residual: Array) -> float:
        """Return a distance along `direction` at which the envelope's slope has all but vanished."""
        trial, change = self.forward(multipliers), self.contract(direction)
        first = float(residual @ change)

        @cache
        def slope(distance: float) -> float:
            projection = self.outer.project(trial + distance * change, self.scale)
            value = float((multipliers + distance * direction - projection) @ change)
            return 0.0 if abs(value) <= -0.01 * first else value

        if first >= 0 or slope(0.0) >= 0:
            return 0.0
        low, high = 0.0, 1.0
        while (value := slope(high)) < 0 and high < 1e30:
            low, high = high, 4 * high
        return high if value <= 0 else float(brentq(slope, low, high, xtol=1e-300, rtol=1e-12, disp=False))
