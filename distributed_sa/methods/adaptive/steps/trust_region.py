"""The trust-region step of Byrd and Omojokun, with second-order corrections.

With g the gradient, B the metric and A the Jacobian in scaled variables, a normal step v lowers the violation
of the linearized constraints, and a tangential step t solves

    min (g + Bv)'t + t'Bt/2   subject to the bounds, ‖t‖∞ ≤ radius, and each row as well met as by v.

Corrections then bring the true constraints back to their linearized values. Since a run begins by restoring
feasibility, v only removes what the last corrections left.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ....arrays import Array
from .linearization import SETTLED, Linearization
from .quadratic import Limits, Solution, is_small

NO_MOVE = 1e-13
"""The scaled length below which a step is not worth taking."""

_CORRECTIONS = 12


@dataclass(frozen=True)
class Trial:
    """A point to try, `length` away in scaled variables. `radius` is the one that the constraints allowed.

    The model expects the objective to fall by `predicted`, apart from the `price` of the normal step.
    """

    point: Linearization
    length: float
    radius: float
    predicted: float
    price: float
    multipliers: Array


def normal_step(here: Linearization, radius: float) -> Array:
    """Return a Levenberg-Marquardt step toward the constraints, no longer than the radius."""
    step = np.zeros_like(here.x)
    if here.settled:
        return step
    soft = ~here.problem.constraints.kept
    # A large program is costly to fail on, so it starts with a trace of softness.
    for softness in (0.0 if is_small(here.matrix) else 1e-11, 1e-8, 1e-6, 1e-4, 1e-3, 1e-2, 0.1, 1.0):
        solution = here.programs.nearest(here.limits, softness * soft if softness else None)
        if solution is not None:
            step = solution.step
            if np.abs(step).max() <= 3 * radius:
                break
    return np.asarray(step * min(1.0, radius / max(np.abs(step).max(), 1e-300)))


def propose(here: Linearization, gradient: Array, metric: Any, radius: float) -> Trial:
    """Return the next trial point. The radius shrinks, at no oracle cost, until the constraints follow it."""
    scaled, violation = gradient * here.scale, here.violation(here.values)
    while True:
        normal = normal_step(here, radius)
        slope = scaled + metric @ normal if normal.any() else scaled
        solution = here.programs.descend(slope, metric, _around(here, normal), radius)
        solution = solution or Solution(0 * normal, np.zeros(here.values.size), 0 * normal)
        step = normal + solution.step
        length = float(np.abs(step).max())
        if length < NO_MOVE:
            break
        linear = here.values + here.matrix @ step / here.weights
        x = _correct(here, step, linear, solution)
        there = Linearization(here.problem, x, here.scale)
        promised = here.violation(linear)
        allowed = (promised + max(violation, promised)) / 2 + min(1e-4 * length**2, 1e-6) + 1e-11
        detour = np.abs((x - here.x) / here.scale - step).max()
        if (
            there.defined
            and here.violation(there.values) <= allowed
            and detour <= length + 2 * here.blur + 1e-11
        ):
            rise = float(scaled @ step + step @ (metric @ step) / 2)
            price = float(scaled @ normal + normal @ (metric @ normal) / 2) if normal.any() else 0.0
            multipliers = here.programs.face(solution.rows != 0, solution.bounds == 0).multipliers(scaled)
            return Trial(there, length, radius, price - rise, price, here.weights * multipliers)
        radius = min(radius, length) / 3
    return stay(here, radius)


def least_shift(levels: Array, slopes: Array, radius: float, margin: float) -> float:
    """Solve the secular equation ‖slopes / (levels + μ)‖ = radius for μ, by Newton's method."""
    shift = max(0.0, -float(levels.min(initial=0.0))) + margin
    for _ in range(30):
        step = slopes / (levels + shift)
        if (length := float(np.linalg.norm(step))) <= 1.02 * radius:
            break
        shift += (length / radius - 1) * length**2 / float(step @ (step / (levels + shift)))
    return shift


def stay(here: Linearization, radius: float) -> Trial:
    """Return the trial that doesn't move."""
    return Trial(here, 0.0, radius, 0.0, 0.0, np.zeros(here.values.size))


def _around(here: Linearization, normal: Array) -> Limits:
    """Return the limits on a further step that leaves each row at least as well met as `normal` does."""
    limits, moved = here.limits, here.matrix @ normal
    equal = limits.row_low == limits.row_high
    return Limits(
        np.where(equal, 0.0, np.minimum(limits.row_low - moved, 0.0)),
        np.where(equal, 0.0, np.maximum(limits.row_high - moved, 0.0)),
        np.minimum(limits.low - normal, 0.0),
        np.maximum(limits.high - normal, 0.0),
    )


def _correct(here: Linearization, step: Array, linear: Array, solution: Solution) -> Array:
    """Take the step, then bring the constraints back to their linearized values `linear`.

    This is the second-order correction, repeated. It keeps the binding rows and bounds binding.
    """
    problem, constraints = here.problem, here.problem.constraints
    x = here.moved(here.x, step)
    if constraints.linear.all():
        return x
    binding = (solution.rows != 0) | (constraints.lower == constraints.upper)
    low = np.where(binding, linear, np.minimum(constraints.lower, linear))
    high = np.where(binding, linear, np.maximum(constraints.upper, linear))
    free = solution.bounds == 0
    best, least, frame = x, np.inf, here
    for _ in range(_CORRECTIONS):
        values = constraints.values(x)
        # Well within its tolerance, so that the point is still feasible by a measurement of its own.
        miss = (here.weights * (np.abs(values - np.clip(values, low, high)) - here.tolerances / 3)).max()
        if not miss < least:
            if frame is not here or best is x:
                break
            x, values, miss = best, constraints.values(best), least
        slow = miss > least / 30
        best, least = x, miss
        if miss <= SETTLED:
            break
        if slow and not (frame := Linearization(problem, x, here.scale, here.weights)).defined:
            break
        limits = Limits(
            here.weights * (low - values),
            here.weights * (high - values),
            np.where(free, (problem.lower - x) / here.scale, 0.0),
            np.where(free, (problem.upper - x) / here.scale, 0.0),
        )
        correction = frame.programs.nearest(limits)
        if correction is None or np.abs(correction.step).max() > 2 * (np.abs(step).max() + here.blur) + 1e-11:
            break
        x = here.moved(x, correction.step)
    return best
