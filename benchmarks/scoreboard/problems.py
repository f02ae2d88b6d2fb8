"""The other benchmarks' problems in the form that the scoreboard runs."""

from dataclasses import replace

import numpy as np
from scipy.optimize import Bounds

from benchmarks import intervals
from benchmarks.outputs.coverage import KNOWN
from benchmarks.problem import Problem
from benchmarks.simopt_cases import simopt_problem
from benchmarks.smooth import Array, score
from benchmarks.trials import Trial

SIMOPT_GOALS = {
    "CNTNEWS-1": -0.515,
    "SSCONT-1": 515.0,
    "DYNAMNEWS-1": -170.0,
    "FACSIZE-1": 577.08,
    "CONTAM-2": 2.7,
    "CONTAM-1": 4.0,
    "RMITD-1": -5850.0,
    "DUALSOURCING-1": 3190.0,
}
"""The optimum, or where that is not known, a cost a little below the least that has been seen."""


def exact_constraints(trial: Trial) -> Problem:
    """The error is the Lagrangian's true gradient, over what averaging the whole budget would leave."""
    noise, gradients = trial.oracle(), "grad" in trial.given
    smooth = noise.problem
    budget = trial.calls_a_variable * (smooth.x0.size + 1) or trial.budget
    arguments = {
        "fun": noise.fun if "fun" in trial.given else None,
        "grad": noise.grad if gradients else None,
        "x0": smooth.x0,
        "constraints": list(smooth.constraints),
        "bounds": smooth.bounds,
        "budget": budget,
        "vectorized": trial.vectorized,
    }
    return Problem(
        trial.problem,
        arguments,
        smooth.f,
        optimum=float(smooth.f(smooth.local_minimum(smooth.x0, 1e-14))),
        measure=lambda x: score(smooth, x, sigma=trial.sigma, budget=budget, gradients=gradients).ratio,
        nearest=lambda x: smooth.local_minimum(x, 1e-14),
    )


def known_outputs(name: str) -> Problem:
    """The error is the share of the start's gap that is left."""
    problem = KNOWN[name].problem
    return replace(problem, measure=lambda x: abs(problem.shortfall(x) / problem.shortfall(problem.x0)))


def known_solution(name: str, budget: int) -> Problem:
    """The error is the share of the start's squared distance from the solution that is left."""
    case = intervals.CASES[name]
    solution = np.array(case.solution, dtype=float)
    box = case.bounds and [(low, np.inf if high is None else high) for low, high in case.bounds]
    arguments = {
        "fun": case.fun,
        "x0": case.x0,
        "constraints": [case.constraint] if case.constraint else [],
        "bounds": box and Bounds(*np.transpose(box)),
        "budget": budget,
    }

    def share(x: Array) -> float:
        return np.sum((x - solution) ** 2) / np.sum((case.x0 - solution) ** 2)

    return Problem(name, arguments, share, solution=solution)


def simulator(name: str) -> Problem:
    """The error is the share of the way from the start to its goal that is left."""
    problem, goal = simopt_problem(name), SIMOPT_GOALS[name]
    return replace(
        problem, measure=lambda x: (problem.objective(x) - goal) / abs(problem.objective(problem.x0) - goal)
    )
