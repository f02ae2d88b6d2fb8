"""Problems of any size that are built around a chosen solution."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
from scipy.optimize import NonlinearConstraint

from benchmarks.smooth import Array, SmoothProblem


@dataclass(frozen=True)
class KnownProblem:
    """A problem with one constraint object, its solution, and the multipliers there."""

    problem: SmoothProblem
    solution: Array
    multipliers: Array


def planted(variables: int, equalities: int, *, sparse: bool = False) -> KnownProblem:
    """Minimize Σ (w z²/2 + z⁴/40) - λ'Az subject to Az + Bz² = 0, where z = x - solution.

    The curvatures w span 1 to 10. With B ≥ 0 and λ > 0 the Lagrangian is strictly convex and stationary at
    z = 0, which is therefore the global solution. Sparse rows have three entries and overlap in a chain.
    """
    rng = np.random.default_rng(0)
    solution, curvatures = rng.standard_normal(variables), 10 ** rng.random(variables)
    if sparse:
        rows = np.repeat(np.arange(equalities), 3)
        at = rows, (rows * (variables // equalities) + np.tile([0, 1, 2], equalities)) % variables
        shape = equalities, variables
        linear = scipy.sparse.csr_array((rng.uniform(0.5, 1.5, rows.size), at), shape)
        squares = scipy.sparse.csr_array((rng.uniform(0.0, 0.1, rows.size), at), shape)
        multipliers = rng.uniform(0.5, 1.5, equalities)
    else:
        linear = rng.standard_normal((equalities, variables)) / variables**0.5
        squares = rng.uniform(0.0, 0.1, (equalities, variables)) / variables**0.5
        multipliers = rng.uniform(0.5, 1.5, equalities) * (variables / equalities) ** 0.5
    slope = linear.T @ multipliers

    def f(x: Array) -> Array:
        z = x - solution
        squared = z * z
        return squared @ curvatures / 2 + np.einsum("...i,...i->...", squared, squared) / 40 - z @ slope

    def gradient(x: Array) -> Array:
        z = x - solution
        return (curvatures + z * z / 10) * z - slope

    constraint = NonlinearConstraint(
        lambda x: linear @ (x - solution) + squares @ (x - solution) ** 2,
        0.0,
        0.0,
        jac=lambda x: linear + squares * (2 * (x - solution)),
    )
    problem = SmoothProblem(f"planted-{variables}", np.zeros(variables), f, gradient, (constraint,))
    return KnownProblem(problem, solution, multipliers)
