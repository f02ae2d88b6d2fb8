"""Fresh samples that judge how stationary a point is.

A run's *limit* is the noise that would be left in the optimality if all its calls were samples of the check.
A check with a share s of the calls has a noise of limit/√s, so failing to tell the optimality from zero would
prove little. It must instead rule out `MULTIPLE` times the limit, which a small check never can.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.special import fdtri, ncfdtri

from ...arrays import Array, Matrix
from ...sampling.batch import Batch
from ...sampling.sampler import Sampler
from ..base import Rounds
from .estimates import GROUPS, Estimator, is_finite
from .state import State, Stationarity
from .steps.euclidean import length, reach

MULTIPLE = 10
_RISK = 0.1
"""The chance of passing at exactly `MULTIPLE` times the limit. It falls quickly beyond."""
_CONFIDENCE = 0.999
_MOST_DIFFERENCED = 500
"""Variables. The basis of the differences is a dense n x n matrix."""


@dataclass(frozen=True)
class StationarityCheck:
    """Estimates the norm of `measure(∇f(x))`. The result is None if a call fails or none can be made."""

    estimator: Estimator
    sampler: Sampler
    x: Array
    smoothing: float | None
    measure: Callable[[Array], Array]

    def by_samples(self, size: int) -> Rounds[Stationarity | None]:
        """Use `size` samples of the kind that the steps use."""
        if size < 1:
            return None
        sizes, sampler = _split(size, GROUPS), self.sampler
        groups = yield [self.estimator.batch(self.x, sampler.fresh(m), m, self.smoothing) for m in sizes]
        if not all(map(is_finite, groups)):
            return None
        means = np.array([group.mean for group in groups])
        return self._judge(means, sizes, self.estimator.cost, size >= self.estimator.least_check)

    def by_differences(
        self, calls: int, jacobian: Matrix, smoothed_variance: float
    ) -> Rounds[Stationarity | None]:
        """Use differences along the null space of `jacobian`, or smoothing where those don't fit.

        Smoothing spreads the whole gradient, which the constraints keep from vanishing, over every direction
        as noise. Differences have only the simulator's own. Half go forward and half backward, which cancels
        their bias. A tenth of the calls go across the constraints, for the multipliers.

        If the simulator's noise cancels in a difference, the only noise of the run is the smoothing's, of
        `smoothed_variance` a sample, and that sets the limit.
        """
        if self.x.size > _MOST_DIFFERENCED:
            return (yield from self.by_samples(calls // self.estimator.cost))
        _, values, basis = np.linalg.svd(jacobian.toarray() if sparse.issparse(jacobian) else jacobian)
        across, along = np.split(basis, [np.count_nonzero(values > 1e-8 * values.max(initial=0.0))])
        across_cost, cost = 2 * (len(across) + 1), 2 * (len(along) + 1)
        across_pairs = max(calls // (10 * across_cost), 1) if len(across) else 0
        pairs = (calls - across_pairs * across_cost) // cost
        if len(along) == 0 or pairs < GROUPS // 2:
            return (yield from self.by_samples(calls // self.estimator.cost))
        sizes = _split(pairs, GROUPS)
        batches = self._differences(along, sizes)
        groups = yield [*batches, *self._differences(across, [across_pairs] if len(across) else [])]
        if not all(map(is_finite, groups)):
            return None
        slopes = [
            (ahead.mean + behind.mean) / 2 for ahead, behind in zip(groups[::2], groups[1::2], strict=True)
        ]
        means = np.array(slopes[: len(sizes)]) @ along + (slopes[-1] @ across if len(across) else 0.0)
        found = self._judge(means, sizes, cost, True)
        samples = self.sampler.ledger.calls / self.estimator.cost
        limit = math.sqrt(smoothed_variance * len(along) / (self.x.size * samples))
        return (
            found
            if found.noise_floor > 1e-6 * limit
            else replace(found, limit=limit, allowance=MULTIPLE * limit)
        )

    def _differences(self, directions: Array, sizes: list[int]) -> list[Batch]:
        """Return a forward and a backward batch of each size, whose means are the slopes along the rows."""
        assert self.smoothing is not None
        less_base = sparse.csr_array(np.hstack([-np.ones((len(directions), 1)), np.eye(len(directions))]))
        sides = [
            (np.vstack([self.x, self.x + width * directions]), less_base / width)
            for width in (self.smoothing, -self.smoothing)
        ]
        return [
            Batch("fun", points, self.sampler.fresh(size), size, contrasts)
            for size in sizes
            for points, contrasts in sides
        ]

    def _judge(self, means: Array, sizes: list[int], cost: int, enough: bool) -> Stationarity:
        """Judge by the mean gradients of groups of `sizes` samples, at `cost` calls a sample.

        A jackknife over the groups follows the noise through the measure without an n x n covariance.
        """
        count, size = len(sizes), sum(sizes)
        sums = means * np.array(sizes)[:, None]
        total = sums.sum(axis=0)
        share = size * cost / self.sampler.ledger.calls
        floor, margin, allowance = math.nan, math.inf, 0.0
        if count > 1:
            without = np.array(
                [self.measure((total - part) / (size - m)) for part, m in zip(sums, sizes, strict=True)]
            )
            without -= without.mean(axis=0)
            products = without @ without.T
            floor = math.sqrt(np.trace(products) * (count - 1) / count)
            if enough:
                # (optimality/floor)² is a noncentral F, on Satterthwaite's number of noisy directions.
                spread = 1 / np.sum((products / np.trace(products)) ** 2) if floor > 0 else 1.0
                dof = spread * (count - 1)
                margin = floor * math.sqrt(fdtri(spread, dof, _CONFIDENCE))
                allowance = floor * math.sqrt(ncfdtri(spread, dof, spread * share * MULTIPLE**2, _RISK))
        return Stationarity(
            x=self.x,
            gradient=total / size,
            optimality=length(self.measure(total / size)),
            noise_floor=floor,
            margin=margin,
            samples=size,
            limit=floor * math.sqrt(share),
            allowance=allowance,
        )


def passes(state: State, found: Stationarity | None, tol: float | None) -> bool:
    """Tell whether a feasible point that has been checked is a success."""
    if found is None or found.margin == math.inf:
        return False
    if tol is not None:
        return found.optimality + found.margin <= tol
    return found.optimality <= found.allowance + rounding(state, found.gradient)


def rounding(state: State, gradient: Array) -> float:
    """Return the optimality that counts as zero when there is no noise to compare it with."""
    return 1e-8 * length(gradient) + 1e-10 * state.gradient_lipschitz * reach(state.x)


def _split(size: int, most: int) -> list[int]:
    """Cut `size` into at most `most` parts that are as equal as can be."""
    count = min(size, most)
    return [(size + part) // count for part in range(count)]
