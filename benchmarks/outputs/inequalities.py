"""CUTEst problems whose inequalities are noisy outputs. Bounds and equalities stay exact."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

from benchmarks import cutest
from benchmarks.noise import Generator, SharedNoise
from benchmarks.problem import Problem
from benchmarks.smooth import FEASIBLE, Array, Constraint, SmoothProblem
from distributed_sa import Mean

NAMES = tuple(f"HS{i}" for i in (10, 11, 12, 14, 21, 22, 29, 32, 35, 43, 65, 71, 76, 100, 113))
SPREAD = 0.1


@dataclass(frozen=True)
class NoisyRows:
    """The objective under `SharedNoise`, and each inequality as C = c(x) + 0.1 (η + ζ·x), with E[C] ≤ 0.

    The oracles take one point or a matrix of points. One draw is distributed as the mean of `samples` calls.
    """

    smooth: SmoothProblem
    samples: int = 1

    @property
    def equalities(self) -> list[Constraint]:
        return [each for each in self.smooth.constraints if np.isfinite(each.lb).all()]

    def c(self, x: Array) -> Array:
        blocks = [
            (x @ each.A.T if isinstance(each, LinearConstraint) else each.fun(x)) - each.ub
            for each in self._inequalities
        ]
        return np.concatenate(blocks, axis=-1)

    def jacobian(self, x: Array) -> Array:
        blocks = [
            np.broadcast_to(each.A, x.shape[:-1] + each.A.shape)
            if isinstance(each, LinearConstraint)
            else each.jac(x)
            for each in self._inequalities
        ]
        return np.concatenate(blocks, axis=-2)

    def fun(self, x: Array, rng: Generator) -> dict[str, Array]:
        f, c = self._objective.fun(x, rng), self.c(x)
        eta, zeta = self._draw(c.shape, rng)
        return {"f": f, "c": c + eta + np.einsum("...ri,...i->...r", zeta, x)}

    def grad(self, x: Array, rng: Generator) -> dict[str, Array]:
        gradient, jacobian = self._objective.grad(x, rng), self.jacobian(x)
        return {"f": gradient, "c": jacobian + self._draw(jacobian.shape[:-1], rng)[1]}

    def nearest_solution(self, x: Array) -> tuple[Array, Array]:
        """The local solution that SLSQP finds from x without noise, and the inequalities' multipliers."""
        smooth = self.smooth
        x = smooth.local_minimum(x, 1e-11)
        noisy = NonlinearConstraint(self.c, -np.inf, 0.0, jac=self.jacobian)
        value, jacobian, lower, upper = replace(smooth, constraints=(noisy, *self.equalities)).rows(x)
        active = np.minimum(value - lower, upper - value) <= 10 * FEASIBLE
        multipliers = np.zeros(value.size)
        multipliers[active] = np.linalg.lstsq(jacobian[active].T, -smooth.gradient(x))[0]
        return x, multipliers[: self.c(x).size]

    @property
    def _inequalities(self) -> list[Constraint]:
        return [each for each in self.smooth.constraints if np.isinf(each.lb).all()]

    @property
    def _objective(self) -> SharedNoise:
        return SharedNoise(self.smooth).mean_of(self.samples)

    def _draw(self, shape: tuple[int, ...], rng: Generator) -> tuple[Array, Array]:
        normal = rng.normal(0, SPREAD / self.samples**0.5, (*shape, self.smooth.x0.size + 1))
        return normal[..., 0], normal[..., 1:]


@cache
def noisy_inequalities(
    name: str, budget: int = 20_000, *, per_variable: int = 0, gradients: bool = False
) -> Problem:
    """`per_variable` replaces the budget by that many times n + 1.

    The error is |f − f*| at the nearest local solution, over a limit: the price of a 95% margin measured with
    the whole budget N at the solution, plus the slopes' share, n(n + 1)/N from values and n/N from gradients.
    """
    rows = NoisyRows(cutest.load(name))
    smooth, n = rows.smooth, rows.smooth.x0.size
    budget = per_variable * (n + 1) or budget

    def ratio(x: Array) -> float:
        nearest, multipliers = rows.nearest_solution(x)
        margin = 1.645 * SPREAD * np.sqrt((1 + nearest @ nearest) / budget)
        limit = margin * abs(multipliers).sum() + n * (1 if gradients else n + 1) / budget
        return float(abs(smooth.f(x) - smooth.f(nearest)) / limit)

    arguments = {
        "fun": rows.fun,
        "grad": rows.grad if gradients else None,
        "x0": smooth.x0,
        "objective": Mean("f"),
        "constraints": [Mean("c") <= 0, *rows.equalities],
        "bounds": smooth.bounds,
        "budget": budget,
        "vectorized": True,
    }
    solution, _ = rows.nearest_solution(smooth.x0)
    return Problem(
        name,
        arguments,
        smooth.f,
        lambda x: rows.c(x).max() <= 0,
        float(smooth.f(solution)),
        solution,
        ratio,
        lambda x: rows.nearest_solution(x)[0],
    )
