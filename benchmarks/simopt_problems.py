"""SimOpt's simulators as oracles, each with its own start, bounds and budget."""

import os
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, LinearConstraint

from benchmarks.smooth import Array

# Read when SimOpt is first imported. The pure-Python generator is many times slower.
os.environ.setdefault("MRG32K3A_BACKEND", "rust")

NAMES = ("SAN-1", "NETWORK-1", "SSCONT-1", "MM1-1", "DYNAMNEWS-1", "CNTNEWS-1")
SCORING_STREAM, SOLVING_STREAM = 0, 1
SCORING_REPLICATIONS = 200


class Simulator:
    """A SimOpt problem as a cost to minimize."""

    def __init__(self, name: str, integrality: ArrayLike = False) -> None:
        from simopt.directory import problem_directory

        self.problem: Any = problem_directory[name]()
        self.x0 = np.array(self.problem.factors["initial_solution"], dtype=float)
        self._whole = np.broadcast_to(integrality, self.x0.size).tolist()
        self.bounds = Bounds(self.problem.lower_bounds, self.problem.upper_bounds)
        self.budget: int = self.problem.factors["budget"]
        self.has_shares = name == "NETWORK-1"
        sum_to_one = LinearConstraint(np.ones(self.x0.size), 1.0, 1.0, keep_feasible=True)
        self.constraints = [sum_to_one] if self.has_shares else []

    def fun(self, x: Array, rng: np.random.Generator) -> float:
        """The oracle: one replication, picked by `rng`."""
        return float(self.replicate(x, SOLVING_STREAM, int(rng.integers(2**40)), 1)[0][0])

    def cost(self, x: Array) -> float:
        """The score: the mean of replications that are common to all points and that no solver sees.

        SimOpt's solvers ignore that shares must sum to one, so shares are scaled onto that constraint.
        """
        x = x / x.sum() if self.has_shares else x
        return float(self.replicate(x, SCORING_STREAM, 0, SCORING_REPLICATIONS)[0].mean())

    def solve(self, solver: str, seed: int) -> Array:
        """One macroreplication of a SimOpt solver at its defaults."""
        from simopt.directory import solver_directory

        # The public runner always starts at macroreplication 0, and has a process pool of its own.
        from simopt.experiment.run_solver import _run_mrep

        steps, _ = _run_mrep(solver_directory[solver](), self.problem, seed)
        return np.array(steps["solution"].iloc[-1], dtype=float)

    def replicate(self, x: Array, stream: int, first: int, replications: int) -> tuple[Array, Array]:
        """The cost of each replication, and a row with the values of its stochastic constraints."""
        from mrg32k3a.mrg32k3a import MRG32k3a
        from simopt.base import Solution

        point = (
            round(value) if whole else value for value, whole in zip(x.tolist(), self._whole, strict=True)
        )
        solution = Solution(tuple(point), self.problem)
        inputs = range(self.problem.model.n_rngs)
        solution.attach_rngs([MRG32k3a(s_ss_sss_index=[stream, i, first]) for i in inputs], copy=False)
        self.problem.simulate(solution, replications)
        costs = -self.problem.minmax[0] * solution.objectives[:replications, 0]
        if not self.problem.n_stochastic_constraints:
            return costs, np.empty((replications, 0))
        return costs, solution.stoch_constraints[:replications]


@cache
def load(name: str) -> Simulator:
    return Simulator(name)
