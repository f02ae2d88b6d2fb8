"""What users would otherwise run: deterministic solvers on a fixed sample or on means, and CMA-ES."""

import contextlib
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.optimize

from benchmarks.smooth import Array, SmoothProblem
from benchmarks.trials import Answer, Trial


class OutOfBudgetError(Exception):
    pass


@contextlib.contextmanager
def in_scratch_folder() -> Iterator[None]:
    """pycma makes a log folder in the working directory, whatever its settings."""
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        yield


class _Means:
    """Means of `samples` oracle calls, from the same `rng` at every point, until the budget is spent."""

    def __init__(self, trial: Trial, samples: int) -> None:
        self._noise = trial.oracle().mean_of(samples)
        self._seed = trial.entropy
        self._samples = samples
        self.problem = self._noise.problem
        self.affordable = trial.budget // samples
        self.used = 0

    def fun(self, x: Array) -> float:
        return float(self._noise.fun(x, self._pay()))

    def grad(self, x: Array) -> Array:
        return self._noise.grad(x, self._pay())

    def answer(self, x: Array, rounds: int | None = None) -> Answer:
        return Answer(x, self.used * self._samples, rounds or self.used)

    def _pay(self) -> np.random.Generator:
        if self.used == self.affordable:
            raise OutOfBudgetError
        self.used += 1
        return np.random.default_rng(self._seed)


@dataclass(frozen=True)
class Slsqp:
    samples: int

    def __str__(self) -> str:
        return f"SLSQP on {self.samples:,} samples"

    def __call__(self, trial: Trial) -> Answer:
        means = _Means(trial, self.samples)
        problem, iterates = means.problem, [means.problem.x0]
        try:
            x = scipy.optimize.minimize(
                means.fun,
                problem.x0,
                method="SLSQP",
                jac=means.grad,
                bounds=problem.bounds,
                constraints=problem.constraints,
                callback=lambda x: iterates.append(x.copy()),
                options={"ftol": 1e-10, "maxiter": means.affordable},
            ).x
        except OutOfBudgetError:
            x = iterates[-1]
        return means.answer(x)


@dataclass(frozen=True)
class Cobyqa:
    """With `restored`, its last point is moved onto the constraints for free."""

    samples: int
    restored: bool = False

    def __str__(self) -> str:
        return f"COBYQA on {self.samples:,} samples"

    def __call__(self, trial: Trial) -> Answer:
        means = _Means(trial, self.samples)
        problem = means.problem
        result = scipy.optimize.minimize(
            means.fun,
            problem.x0,
            method="COBYQA",
            bounds=problem.bounds,
            constraints=problem.constraints,
            options={"maxfev": means.affordable},
        )
        return means.answer(nearest_feasible(problem, result.x) if self.restored else result.x)


@dataclass(frozen=True)
class Cma:
    """pycma with its augmented Lagrangian for equalities.

    It never meets an equality to 1e-6 under noise, so its final mean is moved onto the constraints, for free.
    """

    samples: int

    def __str__(self) -> str:
        return f"pycma on {self.samples:,} samples"

    def __call__(self, trial: Trial) -> Answer:
        with in_scratch_folder():
            return self._search(trial)

    def _search(self, trial: Trial) -> Answer:
        import cma

        means = _Means(trial, self.samples)
        problem = means.problem
        search = cma.CMAEvolutionStrategy(problem.x0, 1.0, {"seed": trial.entropy or 1, "verbose": -9})
        lagrangian = cma.constraints_handler.AugmentedLagrangian(problem.x0.size, equality=True)
        lagrangian.logging = 0
        generations = means.affordable // search.popsize
        for _ in range(generations):
            points = search.ask()
            values = [means.fun(x) for x in points]
            residuals = [_residual(problem, x) for x in points]
            lagrangian.set_coefficients(values, residuals)
            search.tell(points, [f + sum(lagrangian(c)) for f, c in zip(values, residuals, strict=True)])
            lagrangian.update(np.mean(values), _residual(problem, search.mean))
        return means.answer(_onto_equalities(problem, search.mean), generations)


def nearest_feasible(problem: SmoothProblem, x: Array) -> Array:
    return scipy.optimize.minimize(
        lambda y: ((y - x) @ (y - x) / 2, y - x),
        x,
        jac=True,
        method="SLSQP",
        bounds=problem.bounds,
        constraints=problem.constraints,
        options={"ftol": 1e-14},
    ).x


def _residual(problem: SmoothProblem, x: Array) -> Array:
    """c(x) of a problem whose constraints are all equalities."""
    return np.concatenate(
        [
            (each.A @ x if isinstance(each, scipy.optimize.LinearConstraint) else each.fun(x)) - each.lb
            for each in problem.constraints
        ]
    )


def _onto_equalities(problem: SmoothProblem, x: Array) -> Array:
    for _ in range(20):
        value, jacobian, lower, upper = problem.rows(x)
        equal = lower == upper
        x = x - np.linalg.lstsq(jacobian[equal], (value - lower)[equal])[0]
    return x
