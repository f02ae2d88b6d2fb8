"""How often 95% intervals hold the truth, with an active noisy constraint and in a calibration."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.optimize
from scipy import stats
from scipy.optimize import Bounds

from benchmarks.coverage import holds
from benchmarks.noise import Generator
from benchmarks.problem import Problem
from benchmarks.smooth import Array
from distributed_sa import LeastSquares, Mean, Probability, Result

CENTRE = np.array([3.0, 4.0])


@dataclass(frozen=True)
class Known:
    """A problem with the true means of its outputs at any x, and the multiplier of its one constraint."""

    problem: Problem
    means: Callable[[Array], dict[str, Array]]
    multiplier: float | None = None

    def covered(self, result: Result) -> dict[str, list[bool]]:
        """For each quantity that has finite intervals, whether each holds the truth.

        Those on x and the multiplier are about the solution, and those on outputs about the returned point.
        """
        intervals, pairs = result.confidence_intervals(0.95), {}
        if intervals.x is not None:
            pairs["x"] = intervals.x, self.problem.solution
        if intervals.outputs:
            means = self.means(result.x)
            pairs["outputs"] = (
                np.vstack([intervals.outputs[name] for name in means]),
                np.hstack([*means.values()]),
            )
        if self.multiplier and intervals.multipliers is not None:
            pairs["multipliers"] = intervals.multipliers[0], self.multiplier
        return {
            name: holds(given, truth) for name, (given, truth) in pairs.items() if np.isfinite(given).all()
        }


def disc() -> Known:
    """Minimize E‖x − ξ‖² with E‖x − η‖² ≤ 1.5, where ξ ~ N((3, 4), I) and η ~ N(0, I/4)."""

    def fun(x: Array, rng: Generator) -> dict[str, Array]:
        return {"cost": _cost(x, rng), "spread": np.sum((x - rng.normal(0, 0.5, x.shape)) ** 2, axis=1)}

    problem = _constrained("disc", fun, Mean("spread") <= 1.5, lambda x: x @ x <= 1, CENTRE / 5)
    return Known(problem, lambda x: {"cost": _mean_cost(x), "spread": x @ x + 0.5}, 4.0)


def chance() -> Known:
    """Minimize the same cost with P(x₁ + x₂ + z > 4) ≤ 0.1, where z is standard normal."""
    quantile = stats.norm.ppf(0.9)
    shift = (CENTRE.sum() - 4 + quantile) / 2

    def fun(x: Array, rng: Generator) -> dict[str, Array]:
        return {"cost": _cost(x, rng), "load": x.sum(axis=1) + rng.standard_normal(len(x))}

    limit = Probability("load", above=4) <= 0.1
    problem = _constrained("chance", fun, limit, lambda x: x.sum() <= 4 - quantile, CENTRE - shift)
    return Known(
        problem, lambda x: {"cost": _mean_cost(x), "load": x.sum()}, 2 * shift / stats.norm.pdf(quantile)
    )


def decay(misfit: float = 0.0) -> Known:
    """Fit a exp(−k G t) at six times, where G is gamma with mean 1, so that the mean is a (1 + kt/4)⁻⁴.

    The targets are the means at (10, 0.5), moved up and down in turn by `misfit`.
    """
    times = np.arange(1.0, 7.0)

    def fun(x: Array, rng: Generator) -> dict[str, Array]:
        rates = x[:, 1:] * rng.gamma(4, 1 / 4, (len(x), 1))
        return {"level": x[:, :1] * np.exp(-rates * times) + rng.normal(0, 0.3, (len(x), times.size))}

    def mean(x: Array) -> Array:
        return x[0] * (1 + x[1] * times / 4) ** -4

    target = mean(np.array([10, 0.5])) + misfit * (-1) ** times
    best = scipy.optimize.least_squares(lambda x: mean(x) - target, [10, 0.5], xtol=1e-14, ftol=1e-14)
    arguments = {
        "fun": fun,
        "x0": [5.0, 1.0],
        "objective": LeastSquares("level", target),
        "bounds": Bounds([0, 0], [50, 5]),
        "budget": 2000,
        "vectorized": True,
    }
    name = "decay-misfit" if misfit else "decay"

    def objective(x: Array) -> float:
        return np.sum((mean(x) - target) ** 2)

    problem = Problem(name, arguments, objective, optimum=2 * best.cost, solution=best.x, measure=objective)
    return Known(problem, lambda x: {"level": mean(x)})


def _constrained(name: str, fun: Callable, limit: object, holds: Callable, solution: Array) -> Problem:
    arguments = {
        "fun": fun,
        "x0": [-1.0, 0.0],
        "objective": Mean("cost"),
        "constraints": [limit],
        "budget": 2000,
        "vectorized": True,
    }
    return Problem(name, arguments, _mean_cost, holds, _mean_cost(solution), solution)


def _cost(x: Array, rng: Generator) -> Array:
    return np.sum((x - rng.normal(CENTRE, 1, x.shape)) ** 2, axis=1)


def _mean_cost(x: Array) -> float:
    return np.sum((x - CENTRE) ** 2) + 2


KNOWN = {each.problem.name: each for each in (disc(), chance(), decay(), decay(misfit=0.3))}
