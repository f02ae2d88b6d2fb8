"""Batches of the paper's gradient estimators, and the fresh samples that judge a point."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import fdtri

from ...arrays import Array
from ...problem import Problem
from ...sampling.batch import Batch
from ...sampling.moments import Moments
from ...sampling.sampler import Sampler
from ...steps.euclidean import length
from .budgets import Plan
from .state import Assessment

_GROUPS = 16
_CONFIDENCE = 0.999


class Finale(NamedTuple):
    """The sample sizes of the final estimates."""

    gradients: int
    values: int


class Estimator:
    """G, or with values only G_μ, of one problem."""

    def __init__(self, problem: Problem) -> None:
        size, smoothed = problem.x0.size, problem.oracle.grad is None
        self.dimension = size if smoothed else None
        """n if the gradient is smoothed, else None."""
        self.cost = 2 if smoothed else 1
        """Calls a sample."""
        # One smoothed sample has a variance of about (n + 1)‖∇f‖², even without noise.
        self.least_batch = size + 4 if smoothed else 2
        self.least_check = 25 * (size + 2) if smoothed else 2 * _GROUPS
        self._has_values = problem.oracle.fun is not None

    def batch(self, x: Array, first: int, size: int, smoothing: float | None) -> Batch:
        if smoothing is None:
            return Batch("grad", x[None], first, size)
        return Batch("fun", x[None], first, size, smoothing=smoothing)

    def finale_within(self, calls: int) -> Finale:
        """Return the final estimates that suit a run of `calls`: 4% of a long one, more of a short one."""
        gradients = max(calls // (40 * self.cost), min(self.least_check, calls // (5 * self.cost)))
        values = max(calls // 70, min(30, calls // 10), min(2, calls))
        return Finale(gradients, values if self._has_values else 0)

    def finale_after(self, plan: Plan) -> Finale:
        """Return the final estimates that suit a run of a fixed size: one more batch of each kind."""
        values = max(plan.batch_size, 30) if self._has_values else 0
        return Finale(max(plan.batch_size, self.least_check), values)

    def calls(self, finale: Finale) -> int:
        return finale.gradients * self.cost + finale.values

    def assess(
        self,
        sampler: Sampler,
        x: Array,
        size: int,
        smoothing: float | None,
        measure: Callable[[Array], Array],
    ) -> Assessment | None:
        """Estimate the norm of `measure(∇f(x))` from `size` fresh samples; None if they fail or are none.

        The noise is found by a jackknife over groups of samples, which follows it through the measure
        without an n x n covariance.
        """
        if size < 1:
            return None
        count = min(size, _GROUPS)
        sizes = np.diff([size * group // count for group in range(count + 1)])
        groups = sampler.draw(*(self.batch(x, sampler.fresh(m), m, smoothing) for m in sizes.tolist()))
        if not all(map(is_finite, groups)):
            return None
        sums = np.array([group.mean for group in groups]) * sizes[:, None]
        total = sums.sum(axis=0)
        floor, margin = math.nan, math.inf
        if count > 1:
            without = np.array(
                [measure((total - part) / (size - m)) for part, m in zip(sums, sizes, strict=True)]
            )
            without -= without.mean(axis=0)
            products = without @ without.T
            floor = math.sqrt(np.trace(products) * (count - 1) / count)
            if size >= self.least_check:
                # Satterthwaite's number of directions that the noise is spread over.
                spread = 1 / np.sum((products / np.trace(products)) ** 2) if floor > 0 else 1.0
                margin = floor * math.sqrt(fdtri(spread, spread * (count - 1), _CONFIDENCE))
        return Assessment(
            x=x,
            gradient=total / size,
            optimality=length(measure(total / size)),
            noise_floor=floor,
            margin=margin,
            samples=size,
        )


def is_finite(moments: Moments) -> bool:
    """Tell whether every call of a batch succeeded."""
    return bool(np.isfinite(moments.mean).all() and np.isfinite(moments.scatter).all())
