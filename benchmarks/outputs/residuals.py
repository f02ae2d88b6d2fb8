"""Moré and Wild's problems as calibrations: the oracle returns the noisy residuals."""

import numpy as np

from benchmarks.expensive.problems import more_wild
from benchmarks.noise import Generator
from benchmarks.problem import Problem
from benchmarks.smooth import Array
from distributed_sa import LeastSquares


def least_squares(name: str, shared: bool = True, per_variable: int = 25) -> Problem:
    """At `per_variable` times n + 1 calls. The error is the share of the start's gap that is left."""
    source = more_wild()[name]

    def fun(x: Array, rng: Generator) -> dict[str, Array]:
        # Every solver gets numbers where the formulas overflow.
        residuals = np.nan_to_num(source.noisy_residuals(x, rng, shared), nan=np.inf)
        return {"residuals": np.clip(residuals, -1e50, 1e50)}

    arguments = {
        "fun": fun,
        "x0": source.x0,
        "objective": LeastSquares("residuals", np.zeros(source.residuals(source.x0).size)),
        "budget": per_variable * (source.x0.size + 1),
    }
    return Problem(
        name, arguments, source.f, optimum=source.least, measure=source.gap, nearest=source.nearest_solution
    )
