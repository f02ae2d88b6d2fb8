"""The last round of a run: fresh samples at the answer, at the start, and far along doubtful directions."""

from dataclasses import dataclass, replace
from math import inf, sqrt
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import stdtrit

from ...arrays import Array
from ...problem import Problem
from ...sampling.batch import Batch
from ...sampling.moments import Moments
from ...sampling.sampler import Sampler
from ..base import Rounds
from .allocation import spare_calls, value_calls
from .assessment import chance_factor
from .constants import FLAT_REACH, GAIN_LEVEL, LEAST_VALUES, SHARE_OF_ROOM, SMALL_SHARE
from .estimates import Estimate
from .inference import WideRises
from .models.base import Prediction, Setting
from .steps.linearization import Linearization
from .steps.restoration import project


@dataclass(frozen=True)
class SampleMean:
    """A mean of `count` fresh samples, and the standard deviation of one. That may have gone `unseen`."""

    mean: float
    deviation: float
    count: int
    unseen: bool = False

    @property
    def stderr(self) -> float | None:
        return self.deviation / sqrt(self.count) if self.count > 1 and not self.unseen else None

    @property
    def least_deviation(self) -> float:
        """The lower confidence bound on the deviation."""
        return self.deviation / chance_factor(self.count - 1, 1 - GAIN_LEVEL)

    def bounds(self, level: float) -> tuple[float, float]:
        """Return Student's one-sided lower and upper bounds at this level."""
        reach = inf if self.stderr is None else float(stdtrit(self.count - 1, level)) * self.stderr
        return self.mean - reach, self.mean + reach


@dataclass(frozen=True)
class Values:
    """The objective at x and at the start, and the fall between them on common samples. None: not known."""

    at_x: SampleMean | None = None
    at_start: SampleMean | None = None
    gain: SampleMean | None = None

    @property
    def is_worse(self) -> bool:
        """Whether the samples show x to be worse than the start."""
        if self.gain is None or self.at_x is None:
            return False
        return self.gain.bounds((1 + GAIN_LEVEL) / 2)[1] < -1e-9 * abs(self.at_x.mean)

    def of_noisy_oracle(self) -> "Values":
        """Withhold the errors if every sample agreed: the noise then lies in events too rare for so few."""
        means = self.at_x, self.at_start, self.gain
        rounding = 1e-12 * max((abs(each.mean) for each in means[:2] if each is not None), default=0.0)
        if all(each is None or each.deviation <= rounding for each in means[:2]):
            return Values(*(each and replace(each, unseen=True) for each in means))
        if self.gain is not None and self.gain.mean < 0 and self.gain.deviation <= rounding:
            # The steps may have traded this sure loss for a rare one, which no pair has met.
            return replace(self, gain=replace(self.gain, unseen=True))
        return self


def available_calls(sampler: Sampler) -> int:
    return max(sampler.remaining - spare_calls(sampler.budget), 0)


def closing_calls(problem: Problem, sampler: Sampler) -> int:
    """Return the calls for the objective at the end. A run that stopped early spends in proportion."""
    wanted = max(LEAST_VALUES, int(2 * SMALL_SHARE * (sampler.budget - sampler.remaining)))
    return min(value_calls(problem, sampler.budget), wanted, available_calls(sampler))


def closing_batches(x: Array, start: Array, calls: int, sampler: Sampler) -> list[Batch]:
    """Ask for `calls` values at x, about half of them in a first batch that pairs it with the start."""
    pairs = 0 if np.array_equal(x, start) or calls < 4 else max(calls // 4, min(calls // 2, 8))
    weights = sparse.csr_array([[1.0, 0.0], [0.0, 1.0], [-1.0, 1.0]])
    batches = [Batch("fun", np.array([x, start]), sampler.fresh(pairs), pairs, weights)] if pairs else []
    if (alone := calls - 2 * pairs) > 0:
        batches.append(Batch("fun", x[None], sampler.fresh(alone), alone))
    return batches


def measure_values(x: Array, start: Array, calls: int, sampler: Sampler) -> Rounds[Values]:
    if not (batches := closing_batches(x, start, calls, sampler)):
        return Values()
    answers = yield batches
    at_x = _joined(answers, 0)
    if np.array_equal(x, start):
        return Values(at_x, at_x, None if at_x is None else SampleMean(0.0, 0.0, at_x.count))
    return (
        Values(at_x, _joined(answers[:1], 1), _joined(answers[:1], 2))
        if len(batches[0].points) > 1
        else Values(at_x)
    )


def _joined(answers: list[Moments], entry: int) -> SampleMean | None:
    counts = np.array([each.count for each in answers])
    means = np.array([each.mean[entry] for each in answers])
    mean = float(counts @ means / counts.sum())
    scatter = sum(each.scatter[entry] for each in answers) + counts @ (means - mean) ** 2
    return (
        SampleMean(mean, sqrt(scatter / max(counts.sum() - 1, 1)), int(counts.sum()))
        if np.isfinite(scatter)
        else None
    )


def short_axes(axes: Array, scale: Array) -> bool:
    """Tell whether probes along some of the columns were too short to show it flat."""
    return bool((np.abs(axes / scale[:, None]).max(axis=0) < FLAT_REACH).any())


def measure_wide_rises(
    setting: Setting, prediction: Prediction, axes: Array, scale: Array, calls: int, sampler: Sampler
) -> Rounds[WideRises | None]:
    """Compare x with points far along the axes, on both sides. None: too few calls, or the oracle failed."""
    here, domain, problem = prediction.assessment.here, setting.domain, setting.problem
    if (size := calls // (2 * axes.shape[1] + 1)) < 2:
        return None
    wanted = np.maximum(2 * FLAT_REACH / np.abs(axes / scale[:, None]).max(axis=0), 1.0)
    reaches = np.minimum(np.tile(wanted, 2), SHARE_OF_ROOM * np.concatenate(domain.room(here.x, axes)))
    points = domain.clip(here.x + (np.hstack([axes, -axes]) * reaches).T)
    ends = [Linearization(problem, point, here.scale) for point in points]
    if not all(end.defined for end in ends):
        return None
    points = np.array([here.x, *(project(end).x for end in ends)])
    moves, weights = (
        points[1:] - here.x,
        sparse.csr_array(np.hstack([-np.ones((len(ends), 1)), np.eye(len(ends))])),
    )
    oracle: Any = "fun" if problem.oracle.grad is None else "grad"
    (moments,) = yield [Batch(oracle, points, sampler.fresh(size), size, weights)]
    if not np.isfinite(moments.mean + moments.scatter).all():
        return None
    variances = moments.variance / size
    if oracle == "fun":
        return WideRises(reaches, Estimate(moments.mean, variances))
    # The trapezoid rule, from the pooled gradient at x and its change out there.
    rises = (
        moves @ prediction.assessment.gradient.mean
        + (moves * moments.mean.reshape(moves.shape)).sum(axis=1) / 2
    )
    return WideRises(reaches, Estimate(rises, (moves**2 * variances.reshape(moves.shape)).sum(axis=1) / 4))
