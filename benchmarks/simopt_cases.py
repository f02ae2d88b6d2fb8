"""SimOpt's problems with stochastic constraints or integer variables, at their own starts and budgets."""

from functools import cache

import numpy as np
from scipy.optimize import LinearConstraint

from benchmarks.noise import Generator
from benchmarks.problem import Problem
from benchmarks.simopt_problems import SCORING_REPLICATIONS, SCORING_STREAM, SOLVING_STREAM, Simulator
from benchmarks.simopt_truth import MEANS
from benchmarks.smooth import Array
from distributed_sa import Mean

INTEGRALITY = {
    "CONTAM-1": True,
    "DUALSOURCING-1": True,
    "RMITD-1": True,
    "TABLEALLOCATION-1": True,
    "IRONORE-1": [False, True, False, False],
}
EXACT = {
    "RMITD-1": [LinearConstraint([[1, -1, 0], [0, 1, -1]], lb=0)],
    "TABLEALLOCATION-1": [LinearConstraint([2, 4, 6, 8], ub=80)],
}
OPTIMA = {
    "FACSIZE-1": (577.08, np.array([191.4, 190.8, 194.9])),
    "CONTAM-1": (4.0, np.array([0.0, 1, 1, 1, 1])),
}
REPLICATIONS = {
    "CHESS-1": 100,
    "DUALSOURCING-1": 100,
    "RMITD-1": 20_000,
    "TABLEALLOCATION-1": 1000,
    "IRONORE-1": 500,
}
"""How many replications, common to all points, score a problem that is not in `MEANS`."""


@cache
def simopt_problem(name: str) -> Problem:
    """The objective is a cost, also where SimOpt maximizes."""
    simulator = Simulator(name, INTEGRALITY.get(name, False))

    def outputs(x: Array, rng: Generator) -> dict[str, Array]:
        costs, excesses = simulator.replicate(x, SOLVING_STREAM, int(rng.integers(2**40)), 1)
        return {"cost": costs[0], "excess": excesses[0]}

    @cache
    def means(*x: float) -> tuple[float, Array]:
        return MEANS[name](np.array(x)) if name in MEANS else _fresh_means(simulator, np.array(x), name)

    arguments = {
        "fun": simulator.fun,
        "x0": simulator.x0,
        "bounds": simulator.bounds,
        "constraints": EXACT.get(name, []),
        "integrality": INTEGRALITY.get(name, False),
        "budget": simulator.budget,
    }
    if simulator.problem.n_stochastic_constraints:
        arguments |= {"fun": outputs, "objective": Mean("cost"), "constraints": [Mean("excess") <= 0]}
    optimum, solution = OPTIMA.get(name, (None, None))
    return Problem(
        name, arguments, lambda x: means(*x)[0], lambda x: (means(*x)[1] <= 0).all(), optimum, solution
    )


def _fresh_means(simulator: Simulator, x: Array, name: str) -> tuple[float, Array]:
    """Double the replications until each constraint is three standard errors from its limit.

    Past three times the budget, where the error is small beside any solver's margin, the means decide.
    """
    costs, excesses = simulator.replicate(x, SCORING_STREAM, 0, REPLICATIONS.get(name, SCORING_REPLICATIONS))
    while (count := len(excesses)) < 3 * simulator.budget:
        if (abs(excesses.mean(axis=0)) >= 3 * excesses.std(axis=0) / count**0.5).all():
            break
        excesses = np.vstack([excesses, simulator.replicate(x, SCORING_STREAM, count, count)[1]])
    return float(costs.mean()), excesses.mean(axis=0)
