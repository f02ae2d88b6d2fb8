"""Coverage of 95% intervals for x and multipliers at 500 and 2,000 values, under several kinds of noise."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats
from scipy.optimize import LinearConstraint, NonlinearConstraint

import distributed_sa
from benchmarks.coverage import holds
from benchmarks.harness import Harness, print_table
from benchmarks.noise import Generator, generator_at
from benchmarks.smooth import Array

BUDGETS = (500, 2000)


@dataclass(frozen=True)
class Case:
    fun: Callable[[Array, Generator], float]
    x0: list[float]
    solution: Any
    constraint: Any = ()
    multiplier: float | None = None
    bounds: Any = None


def bowl(x: Array, rng: Generator) -> float:
    return np.sum((x - rng.normal(np.arange(3, 3 + x.size), 1)) ** 2)


def newsvendor(x: Array, rng: Generator) -> float:
    demand = rng.normal(20 * np.arange(1, 1 + x.size), 5)
    return np.sum(np.maximum(x - demand, 0) + 3 * np.maximum(demand - x, 0))


def unshared(x: Array, rng: Generator) -> float:
    return np.sum(np.cosh(x - 1)) + 0.1 * generator_at(x, rng).standard_normal()


def skewed(x: Array, rng: Generator) -> float:
    """The mean is Σ (x + 4/x), while the median of the log-normal term is smaller."""
    return np.sum(x + 4 / x * rng.lognormal(-0.32, 0.8, x.size))


def skewed_and_unshared(x: Array, rng: Generator) -> float:
    return np.sum((x - 2) ** 2) + 0.3 * x[0] * generator_at(x, rng).exponential()


def valley(x: Array, rng: Generator) -> float:
    shifts = rng.normal(0, 0.5, 2)
    return (x[0] - 1 - shifts[0]) ** 2 + 10 * (x[1] - x[0] ** 2 - shifts[1]) ** 2


def gamma_likelihood(x: Array, rng: Generator) -> float:
    return -stats.gamma.logpdf(rng.gamma(3, 2, 10), x[0], scale=x[1]).mean()


_FRACTILE = 5 * stats.norm.ppf(0.75)
CASES = {
    "smooth-5": Case(bowl, [1] * 5, np.arange(3, 8)),
    "smooth-circle": Case(bowl, [1, 0], [0.6, 0.8], NonlinearConstraint(lambda x: x @ x, 1, 1), 4.0),
    "kinked-2": Case(newsvendor, [10, 60], _FRACTILE + np.array([20, 40]), bounds=[(0, None)] * 2),
    "kinked-capacity": Case(newsvendor, [10] * 3, [20, 40, 60], LinearConstraint([1, 1, 1], ub=120), 1.0),
    "unshared-4": Case(unshared, [2, 0, 2.5, -0.5], [1] * 4),
    "unshared-plane": Case(
        unshared, [0.5, 2, -1], [0.5] * 3, LinearConstraint([1, 1, 1], 1.5, 1.5), np.sinh(0.5)
    ),
    "skewed-2": Case(skewed, [5, 1], [2, 2], bounds=[(0.2, 10)] * 2),
    "skewed-unshared-3": Case(skewed_and_unshared, [4, 1, 3], [1.85, 2, 2], bounds=[(0, 6)] * 3),
    "valley": Case(valley, [-1, 1], [1, 1]),
    "gamma-likelihood": Case(gamma_likelihood, [1, 1], [3, 2], bounds=[(0.1, 30)] * 2),
}


def run(arguments: tuple[str, int, int]) -> tuple[bool, list[bool], list[bool], float]:
    """Return the success, which intervals for x and for the multiplier cover, and the error of x."""
    name, budget, seed = arguments
    case = CASES[name]
    result = distributed_sa.minimize(
        case.fun,
        case.x0,
        constraints=case.constraint,
        bounds=case.bounds,
        budget=budget,
        seed=seed,
        workers=0,
        progress=False,
    )
    intervals, error = result.confidence_intervals(), float(np.linalg.norm(result.x - case.solution))
    if intervals.x is None or intervals.multipliers is None or not np.isfinite(intervals.x).all():
        return result.success, [], [], error
    on_rows = holds(intervals.multipliers[0], np.array([case.multiplier])) if case.multiplier else []
    return result.success, holds(intervals.x, np.array(case.solution)), on_rows, error


def main() -> None:
    harness = Harness(__doc__, seeds=60, problems=list(CASES))
    rows = []
    for name in harness.problems():
        for budget in BUDGETS:
            runs = harness.map(run, [(name, budget, seed) for seed in harness.seeds])
            given = [bool(on_x) for success, on_x, _, _ in runs if success]
            covered = ([hit for each in runs for hit in each[column]] for column in (1, 2))
            shares = (f"{np.mean(hits):.0%}" if hits else "" for hits in (given, *covered))
            rows.append(
                [
                    name,
                    budget,
                    float(np.median([each[3] for each in runs])),
                    f"{len(given)} of {len(runs)}",
                    *shares,
                ]
            )
    print_table(["Problem", "Calls", "Median error", "Successes", "With intervals", "x", "Multiplier"], rows)


if __name__ == "__main__":
    main()
