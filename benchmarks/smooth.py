"""A smooth test problem with exact derivatives, and the score of a point on it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, lsq_linear, minimize

Array = NDArray[np.float64]
Constraint = LinearConstraint | NonlinearConstraint

FEASIBLE = 1e-6
"""A point may violate a constraint by this much, and a constraint with less slack counts as active."""

CLEARLY_NOT_STATIONARY = 10.0
"""Multiple of the limit past which a claim of success is false."""

SOLVED = 1e-5
"""Error, relative to the gradient, at which a point counts as stationary however small the limit is."""


@dataclass(frozen=True)
class SmoothProblem:
    """Minimize f under SciPy constraints that have exact, dense Jacobians.

    `f` and `gradient` take one point, or several as the rows of a matrix.
    """

    name: str
    x0: Array
    f: Callable[[Array], Any]
    gradient: Callable[[Array], Array]
    constraints: tuple[Constraint, ...] = ()
    bounds: Bounds | None = None

    def rows(self, x: Array) -> tuple[Array, Array, Array, Array]:
        """Values, Jacobian, lower limits and upper limits of all constraints, with the bounds last."""
        box = self.bounds or Bounds()
        blocks = []
        for each in (*self.constraints, LinearConstraint(np.eye(x.size), box.lb, box.ub)):
            linear = isinstance(each, LinearConstraint)
            value = np.atleast_1d(each.A @ x if linear else each.fun(x))
            jacobian = np.atleast_2d(each.A if linear else each.jac(x))
            blocks.append((value, jacobian, *(np.broadcast_to(b, value.shape) for b in (each.lb, each.ub))))
        value, jacobian, lower, upper = (np.concatenate(part) for part in zip(*blocks, strict=True))
        return value, jacobian, lower, upper

    def local_minimum(self, x: Array, ftol: float) -> Array:
        """Where SLSQP ends from x."""
        limits = {"bounds": self.bounds, "constraints": self.constraints}
        options = {"ftol": ftol, "maxiter": 200}
        return minimize(self.f, x, jac=self.gradient, method="SLSQP", options=options, **limits).x

    def in_units(self, variables: Array, rows: ArrayLike) -> "SmoothProblem":
        """The same problem in y = variables * x, its constraint rows multiplied by `rows` in turn."""
        constraints, first = [], 0
        for each in self.constraints:
            count = len(each.A) if isinstance(each, LinearConstraint) else np.size(each.fun(self.x0))
            constraints.append(_in_units(each, variables, np.resize(rows, first + count)[first:]))
            first += count
        return replace(
            self,
            x0=variables * self.x0,
            f=lambda y: self.f(y / variables),
            gradient=lambda y: self.gradient(y / variables) / variables,
            constraints=tuple(constraints),
            bounds=self.bounds and Bounds(variables * self.bounds.lb, variables * self.bounds.ub),
        )


def _in_units(constraint: Constraint, variables: Array, rows: Array) -> Constraint:
    lower, upper, factors = rows * constraint.lb, rows * constraint.ub, rows[:, None] / variables
    if isinstance(constraint, LinearConstraint):
        return LinearConstraint(factors * constraint.A, lower, upper)
    return NonlinearConstraint(
        lambda y: rows * constraint.fun(y / variables),
        lower,
        upper,
        jac=lambda y: factors * constraint.jac(y / variables),
    )


@dataclass(frozen=True)
class Score:
    """How good a point truly is. An infeasible point has an infinite error."""

    error: float
    limit: float
    violation: float
    gradient_norm: float

    @property
    def ratio(self) -> float:
        return self.error / self.limit if self.limit else np.inf

    @property
    def refutes_success(self) -> bool:
        """Whether the point is infeasible or clearly not stationary."""
        return self.error > max(CLEARLY_NOT_STATIONARY * self.limit, SOLVED * max(1.0, self.gradient_norm))


NO_POINT = Score(error=np.inf, limit=1.0, violation=np.inf, gradient_norm=0.0)


def limit(free: int, *, sigma: float, budget: int, gradients: bool) -> float:
    """The error left by averaging the whole budget at the solution, with d free dimensions.

    It is σ√(d/N) from gradients and σ√(d(d+1)/N) from differences of values.
    """
    return float(sigma * np.sqrt(free * (1 if gradients else free + 1) / budget))


def score(problem: SmoothProblem, x: Array, *, sigma: float, budget: int, gradients: bool) -> Score:
    """Compare ‖∇f + J'λ‖ at x with the limit.

    λ is the least-squares fit on the active rows, with the sign that each inequality allows. A vertex
    counts as one free dimension, so that it has a limit too.
    """
    if not np.isfinite(x).all():
        return NO_POINT
    value, jacobian, lower, upper = problem.rows(x)
    violation = float(np.max([lower - value, value - upper], initial=0.0))
    gradient = problem.gradient(x)
    if not (violation <= FEASIBLE and np.isfinite(gradient).all()):
        return replace(NO_POINT, violation=violation)

    at_lower, at_upper = value - lower <= FEASIBLE, upper - value <= FEASIBLE
    active = at_lower | at_upper
    residual, free = gradient, x.size
    if active.any():
        normals = jacobian[active].T
        signs = np.where(at_lower[active], -np.inf, 0.0), np.where(at_upper[active], np.inf, 0.0)
        residual = lsq_linear(normals, -gradient, signs, method="bvls", tol=1e-14).fun
        free = max(1, x.size - int(np.linalg.matrix_rank(normals)))
    best = limit(free, sigma=sigma, budget=budget, gradients=gradients)
    return Score(float(np.linalg.norm(residual)), best, violation, float(np.linalg.norm(gradient)))
