"""Problems that are sums of noisy terms: Moré and Wild's, and random ones."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy.optimize

from benchmarks.noise import generator_at
from benchmarks.smooth import Array

KINDS = ("quadratic", "valley", "kinked", "convex")


@dataclass(frozen=True)
class Problem:
    """f = Σ |r|^`power` over the residuals r, with the least value `least`.

    One replication replaces each residual by r (1 + 0.1 z) + 0.01 z′, with z and z′ standard normal.
    """

    name: str
    residuals: Callable[[Array], Array]
    x0: Array
    least: float
    power: int = 2
    bounds: tuple[tuple[float, float], ...] | None = None
    solution: Array | None = None

    def f(self, x: Array) -> float:
        with np.errstate(all="ignore"):
            return float(np.sum(np.abs(self.residuals(x)) ** self.power))

    def noisy_residuals(self, x: Array, rng: np.random.Generator, shared: bool) -> Array:
        """Unless the noise is `shared`, it comes from a generator seeded by `rng` and by x's bytes."""
        x = np.asarray(x, dtype=float)
        if not shared:
            rng = generator_at(x, rng)
        with np.errstate(all="ignore"):
            residuals = self.residuals(x)
            z = rng.standard_normal((2, residuals.size))
            return residuals * (1 + 0.1 * z[0]) + 0.01 * z[1]

    def replicate(self, x: Array, rng: np.random.Generator, shared: bool) -> float:
        with np.errstate(all="ignore"):
            value = np.sum(np.abs(self.noisy_residuals(x, rng, shared)) ** self.power)
        # Every solver gets a number where the formulas overflow.
        return float(value) if value < 1e100 else 1e100

    def nearest_solution(self, x: Array) -> Array:
        """Where an exact local solver ends from x. The random problems have one minimum."""
        if self.solution is not None:
            return self.solution
        return scipy.optimize.least_squares(self.residuals, x, x_scale="jac").x

    def nearest_minimum(self, x: Array) -> float:
        return min(self.f(self.nearest_solution(x)), self.f(x))

    def gap(self, x: Array) -> float:
        """The share of the start's gap that is left at x, within [1e-6, 1e3]."""
        share = (self.f(x) - self.least) / (self.f(self.x0) - self.least)
        return float(np.clip(np.nan_to_num(share, nan=np.inf), 1e-6, 1e3))


@cache
def more_wild() -> dict[str, Problem]:
    """The 37 problems with at most 12 variables, from their standard starts, as optimagic ships them."""
    from optimagic.benchmarking.more_wild import MORE_WILD_PROBLEMS

    return {
        name: Problem(name, each["fun"], np.array(each["start_x"], dtype=float), each["solution_criterion"])
        for name, each in MORE_WILD_PROBLEMS.items()
        if len(each["start_x"]) <= 12 and "bad_start" not in name
    }


def random_problem(number: int, variables: int | None = None, most_condition: float = 1e6) -> Problem:
    """A rotated problem of one of `KINDS` in the box [-5, 5], from 0, with 2 to 12 variables unless given.

    The condition number is log-uniform up to `most_condition`. Every other problem of a kind has a least
    value of a hundredth of the start's gap, so that its noise doesn't vanish at the solution.
    """
    rng = np.random.default_rng([number, variables or 0])
    kind, n = KINDS[number % len(KINDS)], variables or int(rng.integers(2, 13))
    power = 1 if kind == "kinked" else 2
    rotation = np.linalg.qr(rng.standard_normal((n, n)))[0]
    weights = np.geomspace(1, most_condition ** (rng.random() / 2), n)
    solution = rng.uniform(-3, 3, n)

    def terms(x: Array) -> Array:
        z = rotation @ (x - solution)
        if kind == "valley":
            z = z + 0.3 * np.append(0.0, z[:-1] ** 2)
        elif kind == "convex":
            z = 2 * np.expm1(z / 2)
        return weights * z

    start = np.sum(np.abs(terms(np.zeros(n))) ** power)
    least = start / 100 * (number // len(KINDS) % 2)
    offsets = np.full(n, (least / n) ** (1 / power))
    return Problem(
        f"{kind}-{number}",
        lambda x: np.append(terms(x), offsets),
        np.zeros(n),
        least,
        power,
        ((-5, 5),) * n,
        solution,
    )
