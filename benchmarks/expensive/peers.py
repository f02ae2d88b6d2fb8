"""Free tools for noisy problems without constraints. Each returns a point after at most `budget` calls."""

import contextlib
import logging
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.optimize

from benchmarks.expensive.problems import Problem
from benchmarks.peers import OutOfBudgetError, in_scratch_folder
from benchmarks.smooth import Array


class Calls:
    """The noisy objective within a budget. Under shared noise every call is on one fixed sample."""

    def __init__(self, problem: Problem, shared: bool, budget: int, seed: int) -> None:
        self.problem, self.shared, self.budget, self.seed = problem, shared, budget, seed
        self.used, self.best, self._least = 0, problem.x0, np.inf
        self._rng = np.random.default_rng(seed)

    def __call__(self, x: Array) -> float:
        if self.used == self.budget:
            raise OutOfBudgetError
        self.used += 1
        value = self.problem.replicate(
            x, np.random.default_rng(self.seed) if self.shared else self._rng, self.shared
        )
        if value < self._least:
            self.best, self._least = np.array(x), value
        return value

    @property
    def scales(self) -> Array:
        bounds = self.problem.bounds
        return first_steps(self.problem.x0, None if bounds is None else np.ptp(bounds, axis=1))


def first_steps(x0: Array, spans: Array | None) -> Array:
    """A fifth of the box, or else three tenths of each variable's start."""
    return 0.3 * np.where(x0 == 0, np.abs(x0).max() or 1.0, np.abs(x0)) if spans is None else spans / 5


Peer = Callable[[Calls], Array]


def by_scipy(method: str) -> Peer:
    def solve(calls: Calls) -> Array:
        options = {"maxfev": calls.budget} if method == "COBYQA" else {}
        with contextlib.suppress(OutOfBudgetError):
            scipy.optimize.minimize(
                calls, calls.problem.x0, method=method, bounds=calls.problem.bounds, options=options
            )
        return calls.best

    return solve


@dataclass(frozen=True)
class Cma:
    """pycma, with its surrogate or without. It answers with its mean; on a fixed sample, its best call."""

    surrogate: bool = False
    population: int | None = None

    def __call__(self, calls: Calls) -> Array:
        import cma

        problem = calls.problem
        options = {"seed": calls.seed % 2**31 + 1, "verbose": -9, "CMA_stds": calls.scales}
        options |= {"popsize": self.population} if self.population else {}
        options |= {"bounds": np.transpose(problem.bounds).tolist()} if problem.bounds else {}
        with in_scratch_folder():
            search = cma.CMAEvolutionStrategy(problem.x0, 1.0, options)
            model = cma.fitness_models.SurrogatePopulation(calls)
            with contextlib.suppress(OutOfBudgetError):
                while not search.stop():
                    points = search.ask()
                    search.tell(points, model(points) if self.surrogate else [calls(x) for x in points])
                    if self.surrogate:
                        search.inject([model.model.xopt])
        return calls.best if calls.shared else np.array(search.result.xfavorite)


@dataclass(frozen=True)
class Spsa:
    """Spall's SPSA with his exponents. The first step moves a variable by `first_step` of its scale."""

    first_step: float

    def __call__(self, calls: Calls) -> Array:
        rng, scales, x = np.random.default_rng(calls.seed), calls.scales, calls.problem.x0
        low, high = np.transpose(calls.problem.bounds or [(-np.inf, np.inf)])

        def slope(width: float) -> Array:
            signs = rng.choice([-1.0, 1.0], x.size)
            ahead, behind = (calls(np.clip(x + side * width * scales * signs, low, high)) for side in (1, -1))
            return (ahead - behind) / (2 * width) * signs

        size, steps = np.mean([abs(slope(0.25)[0]) for _ in range(10)]), calls.budget // 2 - 10
        for step in range(steps):
            gain = self.first_step / size * ((1 + steps / 10) / (step + 1 + steps / 10)) ** 0.602
            x = np.clip(x - gain * scales * slope(0.25 / (step + 1) ** 0.101), low, high)
        return x


def pybads(calls: Calls) -> Array:
    from pybads import BADS

    logging.disable(logging.WARNING)
    x0, reach = calls.problem.x0, 2 * calls.scales
    low, high = (
        np.transpose(calls.problem.bounds) if calls.problem.bounds else (x0 - 1e3 * reach, x0 + 1e3 * reach)
    )
    options = {
        "max_fun_evals": calls.budget - 2,
        "uncertainty_handling": not calls.shared,
        "noise_final_samples": 0,
        "display": "off",
        "random_seed": calls.seed % 2**31,
    }
    try:
        return np.ravel(BADS(calls, x0, low, high, x0 - reach, x0 + reach, options=options).optimize()["x"])
    except (OutOfBudgetError, ValueError, IndexError, np.linalg.LinAlgError):
        return calls.best


PEERS: dict[str, Peer] = {
    "COBYQA": by_scipy("COBYQA"),
    "L-BFGS-B": by_scipy("L-BFGS-B"),
    "pycma": Cma(),
    "lq-CMA-ES": Cma(surrogate=True),
    "pycma, population 128": Cma(population=128),
    "PyBADS": pybads,
    **{f"SPSA, first step {step}": Spsa(step) for step in (0.01, 0.03, 0.1)},
}
SLOW = ("PyBADS",)
