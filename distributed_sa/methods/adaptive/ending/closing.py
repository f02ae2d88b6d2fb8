"""The last round of a run: fresh samples at the answer, at the start, and far along unresolved directions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf, sqrt
from typing import Any

import numpy as np
from scipy.special import stdtrit

from ....arrays import Array
from ....problem import Problem
from ....problem.statistics import Mean
from ....sampling.batch import Batch
from ....sampling.draws import PLAIN, Draws
from ....sampling.influence import estimate
from ....sampling.sampler import Sampler
from ...base import Rounds
from ..allocation import in_waves, most_calls, spare_calls, value_calls, wave_calls
from ..assessment import chance_factor
from ..constants import FLAT_REACH, GAIN_LEVEL, LEAST_VALUES, SHARE_OF_ROOM, SMALL_SHARE
from ..estimates import Estimate
from ..failures import failed_calls, only
from ..iterate import Iterate
from ..levels import Heat, Levels
from ..loop import second_closing_calls
from ..statistics import is_plain
from ..steps.lattice import settled
from .inference import WideRises


@dataclass(frozen=True)
class SampleMean:
    """A mean of `count` fresh samples, and the standard deviation of one. That may have gone `unseen`.

    For a statistic of a tail, only that `share` of the samples bears on the deviation.
    """

    mean: float
    deviation: float
    count: int
    unseen: bool = False
    share: float = 1.0

    @property
    def stderr(self) -> float | None:
        return self.deviation / sqrt(self.count) if self.count > 1 and not self.unseen else None

    @property
    def least_deviation(self) -> float:
        """The lower confidence bound on the deviation."""
        return self.deviation / chance_factor(self.count - 1, 1 - GAIN_LEVEL)

    def bounds(self, level: float) -> tuple[float, float]:
        """Return Student's one-sided lower and upper bounds at this level."""
        dof = max(self.share * self.count - 1, 1.0)
        reach = inf if self.stderr is None else float(stdtrit(dof, level)) * self.stderr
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


def available_calls(iterate: Iterate, sampler: Sampler) -> int:
    """Return the calls that the conclusion may make now, in whole waves if there are so many."""
    calls = max(
        sampler.remaining - spare_calls(sampler.budget) - second_closing_calls(iterate, sampler.budget), 0
    )
    return calls - calls % wave_calls(sampler) or calls


def closing_calls(iterate: Iterate, sampler: Sampler, riders: int = 0) -> int:
    """Return the calls for the objective at the end, which fill whole waves with so many others.

    A run that stopped early spends in proportion.
    """
    problem = iterate.problem
    wanted = max(LEAST_VALUES, int(2 * SMALL_SHARE * (sampler.budget - sampler.remaining)))
    most = min(available_calls(iterate, sampler) - riders, most_calls(problem, sampler, raw=True))
    if not (calls := min(value_calls(problem, sampler.budget), wanted)):
        return 0
    return min(in_waves(calls + riders, wave_calls(sampler)) - riders, most)


@dataclass(frozen=True)
class Closing:
    """Fresh samples at x, of which the first batch may pair it with the `start`."""

    problem: Problem
    x: Array
    start: Array
    answers: Sequence[tuple[Batch, Draws]] = ()

    @property
    def paired(self) -> bool:
        return bool(self.answers) and len(self.answers[0][0].points) > 1

    def including(self, earlier: "Closing") -> "Closing":
        answers = sorted(
            [*self.answers, *earlier.answers], key=lambda each: (-len(each[0].points), -each[0].size)
        )
        return replace(self, answers=answers)

    @cached_property
    def at_x(self) -> dict[str, Array]:
        parts = [draws.at(0) for _, draws in self.answers]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    @cached_property
    def values(self) -> Values:
        if not self.answers:
            return Values()
        objective = self.problem.objective or Mean(PLAIN)
        at_x = self._mean(*estimate(objective, self.x, self.at_x))
        if np.array_equal(self.x, self.start):
            return Values(at_x, at_x, at_x and SampleMean(0.0, 0.0, at_x.count))
        if not self.paired:
            return Values(at_x)
        pairs = self.answers[0][1]
        after, before = (estimate(objective, x, pairs.at(at)) for at, x in enumerate((self.x, self.start)))
        return Values(at_x, self._mean(*before), self._mean(before[0] - after[0], before[1] - after[1]))

    def _mean(self, value: Array, influence: Array) -> SampleMean | None:
        """Samples that are too few to reach the objective's tail have no error."""
        count, mean = len(influence), (-1 if self.problem.maximize else 1) * float(value[0])
        with np.errstate(over="ignore"):
            deviation = sqrt(float((influence**2).sum()) / max(count - 1, 1))
        level = getattr(self.problem.objective, "level", None)
        share = 1.0 if level is None else min(level, 1 - level)
        found = SampleMean(mean, deviation * (deviation > 1e-13 * abs(mean)), count, share * count < 1, share)
        return found if np.isfinite(mean + deviation) else None


def measure_closing(
    iterate: Iterate, x: Array, sampler: Sampler, riders: Sequence[Batch] = (), final: bool = True
) -> Rounds[tuple[Closing, list[Any]]]:
    """Make the `closing_calls`, about half of them in pairs with the start. Answer the `riders` too.

    A round that is not the `final` one only takes the calls that fill its last wave.
    """
    start, cost = x if iterate.state.start is None else iterate.state.start, sampler.cost(riders)
    calls = closing_calls(iterate, sampler, cost) if iterate.setting.domain.contains(x[None])[0] else 0
    calls = calls if final else min(calls, -cost % wave_calls(sampler))
    pairs = 0 if np.array_equal(x, start) or calls < 4 or not final else max(calls // 4, min(calls // 2, 8))
    asked = [(np.array([x, start]), pairs), (x[None], calls - 2 * pairs)]
    batches = [
        Batch("fun", points, sampler.fresh(size), size, raw=True) for points, size in asked if size > 0
    ]
    answers = (yield [*batches, *riders]) if batches or riders else []
    own = [(batch, _answered(iterate, draws)) for batch, draws in zip(batches, answers, strict=False)]
    found = [(batch, draws) for batch, draws in own if draws is not None]
    return Closing(iterate.problem, x, start, found), answers[len(batches) :]


def _answered(iterate: Iterate, draws: Draws) -> Draws | None:
    """Leave out the samples of calls that were lost at random."""
    if not iterate.state.failures.at_random or iterate.state.layout is None:
        return draws
    kept = np.asarray(~failed_calls(draws, iterate.statistics.names).any(axis=1))
    return only(draws, kept) if kept.any() else None


def short_axes(axes: Array, scale: Array) -> bool:
    """Tell whether probes along some of the columns were too short to show it flat."""
    return bool((np.abs(axes / scale[:, None]).max(axis=0) < FLAT_REACH).any())


def wide_probes(
    iterate: Iterate, axes: Array, scale: Array, calls: int, sampler: Sampler
) -> tuple[Batch, Array] | None:
    """Return x with points far along the axes on both sides, and how far. None: there are too few calls."""
    here, domain = iterate.continuous.lagrangian.exact, iterate.setting.domain
    uses_grad = iterate.setting.uses_grad and is_plain(iterate.problem)
    if (size := calls // (2 * axes.shape[1] + 1)) < 2:
        return None
    wanted = np.maximum(2 * FLAT_REACH / np.abs(axes / scale[:, None]).max(axis=0), 1.0)
    reaches = np.minimum(np.tile(wanted, 2), SHARE_OF_ROOM * np.concatenate(domain.room(here.x, axes)))
    moves = (np.hstack([axes, -axes]) * reaches).T
    ends = [settled(here.problem, x, here.scale) for x in domain.clip(here.x + moves)]
    if not all(end.defined for end in ends):
        return None
    points = np.array([here.x, *(end.x for end in ends)])
    return Batch("grad" if uses_grad else "fun", points, sampler.fresh(size), size, raw=True), reaches


def wide_rises(iterate: Iterate, batch: Batch, reaches: Array, answer: Draws) -> WideRises | None:
    """Compare the `wide_probes` with x. None: the oracle failed."""
    lagrangian, statistics, points = iterate.continuous.lagrangian, iterate.statistics, batch.points
    if (draws := _answered(iterate, answer)) is None:
        return None
    if batch.oracle == "grad":
        # The trapezoid rule, from the pooled gradient at x and its change out there.
        gradients = statistics.sign * statistics.gradients(draws, None)[:, :, 0]
        slopes = lagrangian.gradients[0] + (gradients[:, 1:] - gradients[:, :1]) / 2
        rises = (slopes * (points[1:] - points[0])).sum(axis=2)
    else:
        by_point = statistics.features(draws, batch.first, smoothed=False).swapaxes(0, 1)
        values = np.transpose([_by_block(iterate, *each) for each in zip(points, by_point, strict=True)])
        rises = values[:, 1:] - values[:, :1]
    if len(rises) < 2 or not np.isfinite(rises).all():
        return None
    return WideRises(reaches, Estimate(rises.mean(axis=0), rises.var(axis=0, ddof=1) / len(rises)))


def _by_block(iterate: Iterate, x: Array, features: Array) -> Array:
    """Return the Lagrangian at a point, linearized in the means, for each block of the samples there."""
    state, heat = iterate.state, Heat.of(x[None], features[:, None])
    rows = Levels(iterate.statistics, x[None], [heat], state.store.noise).by_block[:, 0]
    return np.asarray(rows[:, state.chosen] @ iterate.continuous.lagrangian.multipliers)
