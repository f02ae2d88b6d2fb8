"""Batches of the paper's gradient estimators, and the sizes of the final estimates."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...problem import Problem
from ...sampling.batch import Batch
from ...sampling.moments import Moments
from ...sampling.sampler import Sampler
from ..base import Rounds
from .budgets import Plan

GROUPS = 32
"""A check draws its samples in this many groups, whose scatter tells its noise."""


class FinalSizes(NamedTuple):
    """The sample sizes of the final estimates."""

    gradients: int
    values: int


class Value(NamedTuple):
    """An estimate of f. NaN stands for not known."""

    mean: float
    stderr: float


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
        self.least_check = 25 * (size + 2) if smoothed else GROUPS
        self._has_values = problem.oracle.fun is not None

    def batch(self, x: Array, first: int, size: int, smoothing: float | None) -> Batch:
        if smoothing is None:
            return Batch("grad", x[None], first, size)
        return Batch("fun", x[None], first, size, smoothing=smoothing)

    def draw(
        self, sampler: Sampler, x: Array, size: int, smoothing: float | None
    ) -> Rounds[tuple[Moments, Value]]:
        """Draw a step's batch. Smoothing evaluates F at x too, which estimates f there at no cost."""
        batch = self.batch(x, sampler.fresh(size), size, smoothing)
        (found,) = yield [replace(batch, with_value=smoothing is not None)]
        if smoothing is None:
            return found, Value(math.nan, math.nan)
        value = Value(float(found.mean[-1]), float(found.stderr[-1]) if size > 1 else math.nan)
        return Moments(size, found.mean[:-1], found.scatter[:-1]), value

    def final_sizes_within(self, calls: int) -> FinalSizes:
        """Return the final estimates that suit a run of `calls`: 4% of a long one, more of a short one."""
        gradients = max(calls // (40 * self.cost), min(self.least_check, calls // (5 * self.cost)))
        values = max(calls // 70, min(30, calls // 10), min(2, calls))
        return FinalSizes(gradients, values if self._has_values else 0)

    def final_sizes_after(self, plan: Plan) -> FinalSizes:
        """Return the final estimates that suit a run of a fixed size: one more batch of each kind."""
        values = max(plan.batch_size, 30) if self._has_values else 0
        return FinalSizes(max(plan.batch_size, self.least_check), values)

    def calls(self, sizes: FinalSizes) -> int:
        return sizes.gradients * self.cost + sizes.values


def is_finite(moments: Moments) -> bool:
    """Tell whether every call of a batch succeeded."""
    return bool(np.isfinite(moments.mean).all() and np.isfinite(moments.scatter).all())
