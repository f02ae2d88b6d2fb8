"""A joint chance constraint, a value at risk and a CVaR, each with its truth in closed form."""

from typing import Any

import numpy as np
from scipy import stats
from scipy.optimize import Bounds, LinearConstraint

from benchmarks.noise import Generator
from benchmarks.problem import Problem
from benchmarks.smooth import Array
from distributed_sa import CVaR, Mean, Probability, Quantile

BUDGET = 100_000


def joint_chance(gradients: bool = False) -> Problem:
    """Maximize Σx over x ≥ 0 in R¹⁰, with P(maxᵢ Σⱼ ξᵢⱼ² xⱼ² ≤ 100) ≥ 0.9 for standard normal ξ."""

    def terms(x: Array, rng: Generator) -> Array:
        """The ξᵢⱼ² xⱼ of the largest row, for each point."""
        squares = rng.standard_normal((len(x), 10, 10)) ** 2
        return squares[np.arange(len(x)), np.einsum("mij,mj->mi", squares, x * x).argmax(axis=1)] * x

    def fun(x: Array, rng: Generator) -> dict[str, Array]:
        return {"total": x.sum(axis=1), "load": (terms(x, rng) * x).sum(axis=1)}

    def grad(x: Array, rng: Generator) -> dict[str, Array]:
        return {"total": np.ones_like(x), "load": 2 * terms(x, rng)}

    arguments = _arguments(fun, grad if gradients else None, np.ones(10)) | {
        "objective": Mean("total"),
        "maximize": True,
        "constraints": [Probability("load", below=100) >= 0.9],
    }
    solution = np.full(10, np.sqrt(100 / stats.chi2.ppf(0.9**0.1, 10)))
    return Problem(
        "joint-chance",
        arguments,
        np.sum,
        lambda x: chi_squares_cdf(x * x, 100) ** 10 >= 0.9,
        solution.sum(),
        solution,
    )


def chi_squares_cdf(weights: Array, at: float, nodes: int = 24) -> float:
    """P(Σ wⱼ zⱼ² ≤ at) for standard normal z, from its Laplace transform along Talbot's contour."""
    angles = np.pi * np.arange(1, nodes) / nodes
    cotangents, radius = 1 / np.tan(angles), 2 * nodes / (5 * at)
    s = radius * np.append(1, angles * (cotangents + 1j))
    factors = np.append(0.5, 1 + 1j * (angles + (angles * cotangents - 1) * cotangents))
    transform = np.prod((1 + 2 * np.outer(s, weights)) ** -0.5, axis=1) / s
    return float(radius / nodes * np.sum(np.exp(at * s) * transform * factors).real)


def value_at_risk(gradients: bool = False) -> Problem:
    """Maximize the 5% quantile of the return of 50 independent normal assets."""
    risk = np.linspace(1, 0, 50)
    means, deviations = 1.05 + 0.3 * risk, (0.05 + 0.6 * risk) / 3
    arguments = _portfolio("return", means, np.diag(deviations), gradients)
    arguments |= {"objective": Quantile("return", 0.05), "maximize": True}
    quantile = stats.norm.ppf(0.05)
    return Problem(
        "value-at-risk",
        arguments,
        lambda x: means @ x + quantile * np.linalg.norm(deviations * x),
        optimum=1.229051,
    )


def cvar(gradients: bool = False) -> Problem:
    """Rockafellar and Uryasev's three assets: the least 95% CVaR of the loss at a mean return of 1.1%."""
    means = np.array([0.0101110, 0.0043532, 0.0137058])
    root = np.linalg.cholesky(
        [
            [0.00324625, 0.00022983, 0.00420395],
            [0.00022983, 0.00049937, 0.00019247],
            [0.00420395, 0.00019247, 0.00764097],
        ]
    )
    arguments = _portfolio("loss", -means, root, gradients) | {"objective": CVaR("loss", 0.95)}
    arguments["constraints"].append(LinearConstraint(means, lb=0.011))
    tail = stats.norm.pdf(stats.norm.ppf(0.95)) / 0.05
    return Problem("cvar", arguments, lambda x: tail * np.linalg.norm(x @ root) - means @ x, optimum=0.115908)


def _portfolio(output: str, means: Array, root: Array, gradients: bool) -> dict[str, Any]:
    """The output is ξ·x on the simplex, for normal ξ with the covariance `root` `root`′."""

    def grad(x: Array, rng: Generator) -> dict[str, Array]:
        return {output: means + rng.standard_normal(x.shape) @ root.T}

    def fun(x: Array, rng: Generator) -> dict[str, Array]:
        return {output: np.einsum("mi,mi->m", grad(x, rng)[output], x)}

    arguments = _arguments(fun, grad if gradients else None, np.full(means.size, 1 / means.size))
    return arguments | {"constraints": [LinearConstraint(np.ones(means.size), 1, 1)]}


def _arguments(fun: Any, grad: Any, x0: Array) -> dict[str, Any]:
    bounds = Bounds(np.zeros(x0.size), np.inf)
    return {"fun": fun, "grad": grad, "x0": x0, "bounds": bounds, "budget": BUDGET, "vectorized": True}


RISK = {"joint-chance": joint_chance, "value-at-risk": value_at_risk, "cvar": cvar}
