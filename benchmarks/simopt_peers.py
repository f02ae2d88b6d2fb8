"""SimOpt's solvers as peers on its problems with stochastic constraints or integer variables."""

from dataclasses import dataclass

import numpy as np

from benchmarks.problem import Problem
from benchmarks.simopt_problems import Simulator
from benchmarks.smooth import Array


@dataclass(frozen=True)
class SimOptSolver:
    """A solver at its defaults. `box` replaces the lower and upper bounds, which DASSO needs finite."""

    name: str
    box: tuple[tuple[int, ...], tuple[int, ...]] | None = None

    def __str__(self) -> str:
        return self.name

    def __call__(self, problem: Problem, seed: int) -> Array:
        simulator = Simulator(problem.name)
        if self.box:
            kind, (lower, upper) = type(simulator.problem), self.box
            simulator.problem = type("Boxed", (kind,), {"lower_bounds": lower, "upper_bounds": upper})()
        x = simulator.solve(self.name, seed)
        # Random search draws fractions for RMITD-1 and IRONORE-1.
        x[problem.integers] = np.round(x[problem.integers])
        return x
