"""Regressions and a likelihood, one observation a call, against the estimate from all N observations at once.

Their Hessians differ much between samples, unlike those of the CUTEst sets.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

import distributed_sa
from benchmarks.coverage import holds
from benchmarks.harness import Harness, print_table
from benchmarks.smooth import Array

BUDGET = 30_000


@dataclass(frozen=True)
class Model:
    """`covariance` is N times that of the full-sample estimate from N observations, for large N."""

    grad: Callable[[Array, np.random.Generator], Array]
    x0: Array
    truth: Array
    covariance: Array
    bounds: Any = None


def regression(variables: int, condition: float, *, median: bool = False) -> Model:
    """Normal features whose covariance has this condition number, and standard normal errors."""
    rotation = np.linalg.qr(np.random.default_rng(0).standard_normal((variables, variables)))[0]
    mixing = np.geomspace(1, condition**-0.5, variables)[:, None] * rotation
    truth = np.linspace(-1, 1, variables)

    def grad(x: Array, rng: np.random.Generator) -> Array:
        features = rng.standard_normal(x.shape) @ mixing
        residuals = (features * (x - truth)).sum(axis=1) - rng.standard_normal(len(x))
        return features * (np.sign(residuals) if median else residuals)[:, None]

    return Model(grad, 0 * truth, truth, (np.pi / 2 if median else 1) * np.linalg.inv(mixing.T @ mixing))


def normal_score(x: Array, rng: np.random.Generator) -> Array:
    z = (rng.normal(50, 5, len(x)) - x[:, 0]) / x[:, 1]
    return np.column_stack([-z, 1 - z * z]) / x[:, 1:]


MODELS = {
    "normal-likelihood": Model(
        normal_score, np.ones(2), np.array([50.0, 5]), np.diag([25, 12.5]), [(None, None), (1e-6, None)]
    ),
    "least-squares-10": regression(10, 1000),
    "least-squares-40": regression(40, 1),
    "median-regression-10": regression(10, 1, median=True),
}


def run(case: tuple[str, int]) -> tuple[float, bool, list[bool]]:
    """Return the ratio of the error to the full-sample estimate's, the success, and which intervals cover."""
    model = MODELS[case[0]]
    result = distributed_sa.minimize(
        None,
        model.x0,
        grad=model.grad,
        bounds=model.bounds,
        budget=BUDGET,
        vectorized=True,
        seed=case[1],
        workers=0,
        progress=False,
    )
    error, intervals = result.x - model.truth, result.confidence_intervals().x
    ratio = float(np.sqrt(BUDGET * error @ np.linalg.solve(model.covariance, error) / error.size))
    return ratio, result.success, [] if intervals is None else holds(intervals, model.truth)


def main() -> None:
    harness = Harness(__doc__, seeds=40, problems=list(MODELS))
    rows = []
    for name in harness.problems():
        ratios, successes, covered = zip(
            *harness.map(run, [(name, seed) for seed in harness.seeds]), strict=True
        )
        given = [each for each in covered if each]
        coverage = f"{np.mean(given):.1%} in {len(given)} runs" if given else "all withheld"
        rows.append([name, len(ratios), float(np.median(ratios)), max(ratios), sum(successes), coverage])
    print_table(["Model", "Runs", "Median ratio", "Worst", "Successes", "95% intervals cover"], rows)


if __name__ == "__main__":
    main()
