"""Several statements of one problem. All have its name, and so its seed, and the same draws of its noise."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from benchmarks.expensive.runs import Run
from benchmarks.noise import Generator, generator_at
from benchmarks.outputs.residuals import least_squares
from benchmarks.problem import Problem
from benchmarks.smooth import Array
from distributed_sa import Mean, OfMeans

FIXED_AT = 3.0


def plain(run: Run) -> Problem:
    """The oracle returns one number. The error is the share of the start's gap that is left."""
    source, setting = run.load(), run.setting
    arguments = {
        "fun": lambda x, rng: source.replicate(x, rng, setting.shared),
        "x0": source.x0,
        "bounds": source.bounds and Bounds(*np.transpose(source.bounds)),
        "budget": setting.budget(source.x0.size),
        "options": {"min_round_calls": setting.round_calls},
    }
    return Problem(
        source.name,
        arguments,
        source.f,
        optimum=source.least,
        measure=source.gap,
        nearest=source.nearest_solution,
    )


def slack_limit(run: Run) -> Problem:
    """A second output is standard normal, and its mean must stay below 1,000."""
    problem = plain(run)

    def fun(x: Array, rng: Generator) -> dict[str, float]:
        y = problem.arguments["fun"](x, rng)
        return {"y": y, "w": (rng if run.setting.shared else generator_at(x, rng)).standard_normal()}

    return _with(problem, fun=fun, objective=Mean("y"), constraints=[Mean("w") <= 1000])


def of_means(run: Run) -> Problem:
    problem = plain(run)
    value = problem.arguments["fun"]
    return _with(problem, fun=lambda x, rng: {"y": value(x, rng)}, objective=OfMeans(lambda x, m: m["y"]))


def fixed_integer(run: Run) -> Problem:
    """One more variable, an integer whose bounds are equal. The budget and the noise don't count it."""
    problem = plain(run)
    value, n = problem.arguments["fun"], problem.x0.size
    lower, upper = (np.broadcast_to(each, n) for each in (problem.bounds.lb, problem.bounds.ub))
    extended = _with(
        problem,
        fun=lambda x, rng: value(x[:n], rng),
        x0=np.append(problem.x0, FIXED_AT),
        bounds=Bounds(np.append(lower, FIXED_AT), np.append(upper, FIXED_AT)),
        integrality=np.arange(n + 1) == n,
    )
    return replace(
        extended,
        objective=lambda x: problem.objective(x[:n]),
        measure=lambda x: problem.error(x[:n]),
        nearest=lambda x: np.append(problem.nearest(x[:n]), FIXED_AT),
    )


def six_digits(run: Run) -> Problem:
    problem = plain(run)
    value = problem.arguments["fun"]
    return _with(problem, fun=lambda x, rng: float(f"{value(x, rng):.6g}"))


def residuals(run: Run) -> Problem:
    """The vector of residuals under `LeastSquares`, for Moré and Wild's problems."""
    return least_squares(run.problem, run.setting.shared, run.setting.per_variable)


def _with(problem: Problem, **arguments: Any) -> Problem:
    return replace(problem, arguments=problem.arguments | arguments)


Statement = Callable[[Run], Problem]
RESTATEMENTS: dict[str, Statement] = {
    "slack-limit": slack_limit,
    "of-means": of_means,
    "fixed-integer": fixed_integer,
    "six-digits": six_digits,
    "least-squares": residuals,
}
