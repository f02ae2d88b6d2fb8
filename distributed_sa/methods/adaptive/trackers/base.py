"""What the method's loop needs of a tracker."""

from dataclasses import dataclass
from math import exp, inf, log2, nan
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from ....arrays import Array
from ....problem import Problem
from ....sampling.batch import Batch
from ....sampling.moments import Moments
from ....sampling.sampler import Sampler
from ...base import Rounds
from ..geometry.linearization import Linearization, Stationarity
from ..geometry.trial import Trial
from ..pooling import Anchor, Estimate, Frame, Spread, variances
from ..state import AdaptiveState


@dataclass(frozen=True)
class Visit:
    """One round at `trial`, which may be `here` itself, with noise measured in `frame`.

    The pool holds about `pooled` samples. The round should add `size` to it, cost `least` calls or more, and
    must not cost more than `most`.
    """

    here: Linearization
    trial: Trial
    metric: Any
    frame: Frame
    pooled: float
    signal_to_noise: float
    size: int
    least: int
    most: int

    def deviations(self, size: int) -> float:
        """Return by how many standard deviations `size` new samples must differ to overrule the pool."""
        return 3 + log2(max(self.pooled / size, 1.0))

    @property
    def move(self) -> Array:
        return self.trial.point.x - self.here.x


@dataclass(frozen=True)
class Finding:
    """The pooled gradient at the trial point, and at the current one in case the step is refused.

    `rise` estimates the change of the objective over the step, and `fun` its value at the trial point.
    """

    there: Estimate
    here: Estimate
    rise: float
    rise_stderr: float
    size: int
    spread: Spread
    fun: float = nan
    fun_stderr: float = nan
    bend: float = inf
    """The scaled change of the Lagrangian's gradient over the step, for a unit of length."""
    anchor: Anchor | None = None
    suspect: tuple[int, int] | None = None
    """The first number and the count of samples whose values didn't follow their gradients over the step."""


class Tracker(Protocol):
    least_calls: int
    """The most that the smallest visit can cost."""
    carries_exactly: bool
    """Whether steps without new samples are worth taking."""

    def metric(self, state: AdaptiveState, here: Linearization, split: Stationarity) -> Any:
        """Return the positive definite metric B of the next step, in scaled variables."""

    def slope(self, state: AdaptiveState, here: Linearization, split: Stationarity, pooled: float) -> Array:
        """Return the gradient to step by."""

    def visit(self, state: AdaptiveState, visit: Visit, sampler: Sampler) -> Rounds[Finding | None]:
        """Run the round, and update what `state` holds on curvature and noise. None: the oracle failed."""

    def resolution(self, state: AdaptiveState, curvature: float) -> float:
        """Return the error, in each scaled partial derivative, that no number of samples removes."""

    def bias(self, state: AdaptiveState) -> Array:
        """Return the likely bias of each partial derivative, which falls as the samples grow."""

    def closing_calls(self, state: AdaptiveState, dimension: int) -> int:
        """Return the calls to hold back for the curvature at the solution: 0 if they can't be spared."""

    def describe(self, state: AdaptiveState) -> str:
        """Return a phrase that says how gradients are had."""


def part(moments: Moments, entries: slice) -> Array:
    """Return the one-sample covariance of some entries."""
    spread = moments.spread
    return spread[entries, entries] if spread.ndim == 2 else spread[entries]


def estimate(moments: Moments, entries: slice) -> Estimate:
    """Return the mean of some entries, with its covariance."""
    return Estimate(moments.mean[entries], part(moments, entries) / moments.count)


def steady_spread(state: AdaptiveState, mean: Array, covariance: Array, count: int, length: float) -> Spread:
    """Average a covariance from few samples with the last one, if that was seen nearby."""
    last = state.spread
    if last is None:
        return Spread(covariance, count - 1.0)
    # Discrete outputs often agree in a few samples, so the last covariance never drops out altogether. Noise
    # that really falls with the distance to the solution is followed at up to a factor of 30 a step.
    old = max(min(last.samples, 8.0) * exp(-length / 0.1), 0.5)
    units = variances(covariance) + variances(last.covariance) + 1e-300
    ratio = float(
        (variances(covariance) / units).sum() / max((variances(last.covariance) / units).sum(), 1e-300)
    )
    agreed = ratio <= 1e-8 and (variances(covariance) <= 1e-10 * np.max(mean**2)).all()
    shrunk = last.covariance * (1.0 if agreed else min(1.0, 30 * ratio))
    return Spread((old * shrunk + (count - 1) * covariance) / (old + count - 1), old + count - 1)


def value_size(problem: Problem, calls: int) -> int:
    """Return how many samples of `fun` go along with a round of gradients that costs `calls`."""
    return 0 if problem.oracle.fun is None or problem.oracle.grad is None else max(3, calls // 400)


def value_batch(visit: Visit, size: int, sampler: Sampler) -> Batch:
    """Return the batch for F at the trial point, and for its rise over the step."""
    points = np.array([visit.trial.point.x, visit.here.x])
    return Batch("fun", points, sampler.fresh(size), size, sparse.csr_array([[1.0, 0.0], [1.0, -1.0]]))


def checked_rise(state: AdaptiveState, visit: Visit, rise: float, values: Moments) -> float:
    """Return the rise that gradients gave, unless values show clearly that a long step went uphill."""
    if state.gradient is None or state.spread is None or visit.trial.length < 0.05:
        return rise
    expected = Estimate(
        state.gradient.mean, state.gradient.covariance + state.spread.covariance / values.count
    )
    noise = max(float(values.stderr[1]), np.sqrt(expected.variance_along(visit.move)))
    return float(values.mean[1]) if values.mean[1] > rise + 4 * noise + 1e-12 * abs(values.mean[0]) else rise
