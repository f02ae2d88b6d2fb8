"""Random problems with one or two binding limits on noisy outputs, each with its truth in closed form."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import scipy.optimize
from scipy import special
from scipy.optimize import Bounds, NonlinearConstraint

from benchmarks.expensive import problems as unconstrained
from benchmarks.noise import Generator, generator_at
from benchmarks.problem import Problem
from benchmarks.smooth import FEASIBLE, Array
from distributed_sa import Mean, NoisyConstraint, Probability

MOST_CONDITION = 1e3
PRICES = (0.01, 0.5)
"""The limits cost between these shares of what the start could gain without them."""
LOG_NORMAL_SHAPE = 0.6
"""It gives a skewness of 2.3."""


@dataclass(frozen=True)
class Limit:
    """An output Y = g(u) + s(u) ε in u = x / `reach`, with E[Y] ≤ `level` or P(Y > `level`) ≤ `risk`.

    The mean g = (1 − κ) a·u + κ ‖u‖² rises from 0 at the origin to 1 at the unconstrained minimum, where
    ‖u‖ = 1 and the deviation s = σ √((1 + ‖u‖²) / 2) is σ. The noise ε has mean 0 and variance 1. It is
    normal or log-normal, and turns with u, so that it doesn't cancel between points that share a sample.
    """

    reach: float
    slope: Array
    curvature: float
    sigma: float
    skewed: bool
    level: float
    risk: float | None

    def mean(self, x: Array) -> float:
        u = x / self.reach
        return (1 - self.curvature) * (self.slope @ u) + self.curvature * (u @ u)

    def deviation(self, x: Array) -> float:
        return self.sigma * np.sqrt((1 + x @ x / self.reach**2) / 2)

    def replicate(self, x: Array, rng: Generator) -> float:
        loadings = np.append(1.0, x / self.reach)
        normal = rng.standard_normal(loadings.size) @ loadings / np.linalg.norm(loadings)
        return self.mean(x) + self.deviation(x) * self._noise(normal)

    def excess(self, x: Array) -> float:
        """By how much the output's mean, or its quantile, is above the level."""
        tail = 0.0 if self.risk is None else self._noise(special.ndtri(1 - self.risk))
        return self.mean(x) + self.deviation(x) * tail - self.level

    def constraint(self, output: str) -> NoisyConstraint:
        if self.risk is None:
            return Mean(output) <= self.level
        return Probability(output, above=self.level) <= self.risk

    def _noise(self, normal: float) -> float:
        if not self.skewed:
            return normal
        shape = LOG_NORMAL_SHAPE
        return np.expm1(shape * normal - shape**2 / 2) / np.sqrt(np.expm1(shape**2))


@dataclass(frozen=True)
class Limited:
    """A random problem of `benchmarks.expensive` under limits."""

    source: unconstrained.Problem
    limits: tuple[Limit, ...]

    @property
    def bounds(self) -> Bounds:
        return Bounds(*np.transpose(self.source.bounds))

    def excesses(self, x: Array) -> Array:
        return np.array([limit.excess(x) for limit in self.limits])

    def replicate(self, x: Array, rng: Generator, shared: bool) -> dict[str, float]:
        cost = self.source.replicate(x, rng, shared)
        rng = rng if shared else generator_at(x, rng)
        return {"cost": cost} | {f"load{at}": each.replicate(x, rng) for at, each in enumerate(self.limits)}

    def nearest_solution(self, x: Array) -> Array:
        """Where SLSQP ends from x without noise, or x if that is infeasible."""
        source, n = self.source, x.size
        scale, box = source.f(source.x0), list(source.bounds)
        limits = NonlinearConstraint(lambda z: self.excesses(z[:n]), -np.inf, 0.0)
        if source.power == 2:
            objective, start, constraints = (lambda z: source.f(z) / scale), x, [limits]
        else:
            # Σ|r| is the least Σt with −t ≤ r ≤ t, which is smooth.
            def slacks(z: Array) -> Array:
                terms = source.residuals(z[:n])[:n] / scale
                return np.append(z[n:] - terms, z[n:] + terms)

            objective, start = (lambda z: z[n:].sum()), np.append(x, abs(source.residuals(x)[:n]) / scale)
            constraints, box = [limits, NonlinearConstraint(slacks, 0.0, np.inf)], box + [(0, None)] * n
        options = {"ftol": 1e-12, "maxiter": 300}
        found = scipy.optimize.minimize(
            objective, start, method="SLSQP", bounds=box, constraints=constraints, options=options
        ).x[:n]
        return found if self.excesses(found).max() <= FEASIBLE else x

    def best_solution(self, starts: Array) -> Array:
        found = [self.nearest_solution(x) for x in starts]
        return min(found, key=lambda x: self.source.f(x) if self.excesses(x).max() <= FEASIBLE else np.inf)

    def binds(self, solution: Array) -> bool:
        """Whether every limit is active, at a price within `PRICES`."""
        source = self.source
        price = (source.f(solution) - source.least) / (source.f(source.x0) - source.least)
        return bool(abs(self.excesses(solution)).max() <= FEASIBLE and PRICES[0] <= price <= PRICES[1])


@cache
def random_limits(number: int) -> tuple[Limited, Array]:
    """A problem of 2 to 12 variables, and its solution. It is drawn again until its limits bind.

    The kinds of objective take turns, and so do one limit and two. Every third start is infeasible. Half
    of the limits are on a probability, half are curved, and a third have skewed noise.
    """
    rng, kinds = np.random.default_rng(number), len(unconstrained.KINDS)
    n, count, feasible_start = int(rng.integers(2, 13)), 1 + number // kinds % 2, number % 3 != 0
    traits = [
        {
            "curvature": float(rng.choice([0.0, 0.3])),
            "sigma": rng.uniform(0.02, 0.06),
            "skewed": rng.random() < 1 / 3,
            "risk": (None, None, 0.05, 0.1)[rng.integers(4)],
        }
        for _ in range(count)
    ]
    while True:
        source = unconstrained.random_problem(
            kinds * int(rng.integers(2**30)) + number % kinds, n, MOST_CONDITION
        )
        reach = float(np.linalg.norm(source.solution))
        limits = tuple(
            Limit(reach, _tilted(source.solution / reach, rng), level=rng.uniform(0.3, 0.7), **each)
            for each in traits
        )
        start = source.x0 if feasible_start else rng.uniform(-3, 3, n)
        limited = Limited(replace(source, x0=start), limits)
        if (limited.excesses(start).max() <= 0) != feasible_start:
            continue
        solution = limited.nearest_solution(source.solution)
        if limited.binds(solution):
            # Valleys may have several local solutions.
            solution = limited.best_solution(np.vstack([solution, start, rng.uniform(-3, 3, (3, n))]))
            if limited.binds(solution):
                return limited, solution


def _tilted(direction: Array, rng: Generator) -> Array:
    """A unit vector, plus a random one at right angles that turns it by 17 to 56 degrees."""
    across = rng.standard_normal(direction.size)
    across -= (across @ direction) * direction
    return direction + rng.uniform(0.3, 1.5) * across / np.linalg.norm(across)


def limited_problem(number: int, shared: bool, per_variable: int) -> Problem:
    """At `per_variable` times n + 1 calls. The error is |f − f*| / (f₀ − f*), and at least 1e-6."""
    limited, solution = random_limits(number)
    source, least = limited.source, limited.source.f(solution)
    arguments = {
        "fun": lambda x, rng: limited.replicate(x, rng, shared),
        "x0": source.x0,
        "objective": Mean("cost"),
        "constraints": [limit.constraint(f"load{at}") for at, limit in enumerate(limited.limits)],
        "bounds": limited.bounds,
        "budget": per_variable * (source.x0.size + 1),
    }
    return Problem(
        f"limits-{number}",
        arguments,
        source.f,
        lambda x: limited.excesses(x).max() <= 0,
        least,
        solution,
        lambda x: max(abs(source.f(x) - least) / (source.f(source.x0) - least), 1e-6),
        limited.nearest_solution,
    )
