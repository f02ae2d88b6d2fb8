"""The subproblems of the exact penalty f + ρ‖c‖₂: the prox-linear step, θ, φ and the steering rule."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from ....arrays import Array, Matrix
from .gram import EPS, Gram, factorize


class Step(NamedTuple):
    """The solution of a prox-linear subproblem."""

    move: Array
    """x⁺ − x. The paper's generalized gradient P_γ(x, g) is −move / γ."""
    multipliers: Array
    """The subgradient p of h at c + J·move for which g + J'p = P_γ(x, g)."""


def length(vector: Array) -> float:
    """Return the 2-norm."""
    return math.sqrt(vector @ vector)


def reach(x: Array) -> float:
    """Return the length by which distances from x are judged."""
    return max(length(x), 1.0)


class ConstraintModel:
    """The model c + Js of the constraints at one point, factorized once for all subproblems there."""

    def __init__(self, values: Array, jacobian: Matrix) -> None:
        self.values = values
        self.jacobian = jacobian

    @cached_property
    def gram(self) -> Gram:
        return factorize(self.jacobian)

    def step(self, gradient: Array, step_size: float, penalty: float) -> Step:
        """Minimize g'd + ρ‖c + Jd‖ + ‖d‖²/(2γ) over d, with g = gradient, γ = step_size and ρ = penalty."""
        multipliers = self._dual(self.values / step_size - self.jacobian @ gradient, penalty)
        return Step(-step_size * (gradient + self.jacobian.T @ multipliers), multipliers)

    def theta(self) -> float:
        """Return θ = ‖c‖ − min ‖c + Js‖ over ‖s‖ <= 1, which is zero where ‖c‖ is stationary."""
        return self.phi(np.zeros(self.jacobian.shape[1]), 1.0)

    def phi(self, gradient: Array, penalty: float) -> float:
        """Return φ = ρ‖c‖ − min (g's + ρ‖c + Js‖) over ‖s‖ <= 1.

        The minimizer is the prox-linear step with the γ that makes its length 1, or with γ → ∞ if no γ does.
        Every step that is tried bounds the minimum from above, and its multipliers p from below, by
        p'c − ‖g + J'p‖. The first is the accurate bound where c + Js is not zero, and the second where it is.
        """
        violation, slope = length(self.values), length(gradient)
        smallest = EPS * (slope + penalty * min(violation, self.gram.norm))
        if smallest == 0:
            return 0.0
        pull = self.jacobian @ gradient
        upper, lower, left_over = penalty * violation, -math.inf, violation

        def log_step_length(log_weight: float) -> float:
            nonlocal upper, lower, left_over
            weight = math.exp(log_weight)  # 1/γ
            multipliers = self._dual(weight * self.values - pull, penalty)
            residual = gradient + self.jacobian.T @ multipliers
            size = length(residual)
            move = -residual / max(weight, size)
            remaining = length(self.values + self.jacobian @ move)
            if (value := float(gradient @ move) + penalty * remaining) < upper:
                upper, left_over = value, remaining
            lower = max(lower, float(multipliers @ self.values) - size)
            return math.log(max(size / weight, 1e-300))

        # From short steps to long ones, since rounding error spoils the longest.
        high = math.log(2 * (slope + penalty * self.gram.norm))
        while high > math.log(smallest) and upper - lower > smallest:
            if log_step_length(high - 4) > 0:
                brentq(log_step_length, high - 4, high, xtol=1e-13, disp=False)
                break
            high -= 4
        least = upper if left_over > 1e-7 * (violation + self.gram.norm) else lower
        return max(penalty * violation - least, 0.0)

    def steer(self, gradient: Array, least: float, steering: float) -> float:
        """Return a penalty ρ >= `least` with φ_ρ >= ρ·steering·θ: Step (a) of Algorithms 3.1 and 4.2.

        Remark 3.1's ρ = ‖g‖ / ((1 − steering) θ) always passes, but is huge near a feasible point, and the
        step size falls as 1/ρ. So it only ends the search, which finds the least ρ to within 10%: φ is
        convex in ρ, hence the values that fail form one interval.
        """
        theta, slope, violation = self.theta(), length(gradient), length(self.values)

        def passes(penalty: float) -> bool:
            if (1 - steering) * penalty * theta >= slope:
                return True
            rounding = 16 * EPS * (slope + penalty * violation)
            needed = penalty * steering * theta - rounding
            return needed <= 0 or self.phi(gradient, penalty) >= needed

        low = high = least
        while not passes(high):
            low, high = high, 2 * high
        while high > 1.1 * low:
            middle = math.sqrt(low * high)
            low, high = (low, middle) if passes(middle) else (middle, high)
        return high

    def _dual(self, rhs: Array, radius: float) -> Array:
        """Minimize p'JJ'p/2 − rhs'p over ‖p‖ <= radius: a convex trust-region problem.

        Newton's method on 1/‖p(shift)‖ = 1/radius (Moré and Sorensen). That function is concave, so the
        shift rises to the root from any lower bound and needs no safeguard.
        """
        shift = max(length(rhs) / radius - self.gram.norm**2, 0.0)
        for _ in range(100):
            solution = self.gram.solve(rhs, shift)
            size = length(solution)
            if size <= radius * (1 + 8 * EPS):
                break
            unit = solution / size
            rise = (size / radius - 1) / float(unit @ self.gram.solve(unit, shift))
            if rise <= EPS * shift:
                break
            shift += rise
        return solution * (radius / size) if size > radius else solution
