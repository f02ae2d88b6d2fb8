"""How many calls each round gets, and when the run is over."""

from functools import cached_property
from math import ceil, inf, sqrt

import numpy as np

from ...arrays import Array
from ...problem import Problem
from ...sampling.sampler import Sampler
from .assessment import Assessment, Optimality
from .geometry.linearization import Linearization
from .state import AdaptiveState
from .trackers.base import Tracker

_GROWTH = 2.5
_WIDE_STEPS = 16
_GROW_BELOW = 1.6
_CONFIRMING_SAMPLES = 30


class Standing:
    """Where a run stands: the pooled gradient against its noise, and against what can be resolved at all."""

    def __init__(self, state: AdaptiveState, here: Linearization, tracker: Tracker) -> None:
        assert state.gradient is not None
        assert state.spread is not None
        self._state, self._tracker = state, tracker
        self.assessment = assessment = Assessment(here, state.gradient)
        self.metric = tracker.metric(state, here, assessment.split)
        curvature = float(self.metric.diagonal().max()) if state.secants or state.hessian else 0.0
        slope = float(np.linalg.norm(state.gradient.mean * here.scale))
        self.resolution = tracker.resolution(state, here.scale, curvature)
        self.floor = 1e-10 * (slope + curvature) + self.resolution * sqrt(assessment.frame.face.dimension)
        frame = assessment.frame
        self.closing_calls = tracker.closing_calls(state, frame.face.dimension)
        self.pooled = float(state.samples)
        """The number of samples at this point that the pool is worth."""
        if assessment.noise > 0:
            self.pooled = min(self.pooled, frame.power(state.spread.covariance) / assessment.noise**2)
        self.signal_to_noise = assessment.signal / assessment.noise if assessment.noise > 0 else inf
        self.flat = here.problem.oracle.grad is None and slope + sqrt(
            frame.total(state.spread.covariance)
        ) <= 10 * tracker.resolution(state, here.scale, 0.0)

    @cached_property
    def systematic(self) -> Array:
        """The size of the error in each partial derivative that the samples' spread doesn't show."""
        here = self.assessment.here
        return np.hypot(self.resolution / here.scale, self._tracker.bias(self._state, here))

    @cached_property
    def optimality(self) -> Optimality:
        return self.assessment.optimality(self.systematic)

    @property
    def near_feasible(self) -> bool:
        here = self.assessment.here
        return here.violation(here.values) <= 1e-6

    @property
    def resolved(self) -> bool:
        """Whether neither the gradient nor its noise can be told from zero."""
        return max(self.assessment.signal, self.assessment.noise) <= self.floor


class Schedule:
    def __init__(self, problem: Problem, budget: int, tol: float | None, least_calls: int) -> None:
        self.budget, self.tol, self._least_calls = budget, tol, least_calls
        self.spare_calls = budget // 100
        self.value_calls = (
            0 if problem.oracle.fun is None else min(max(budget // 50, min(budget // 10, 30), 2), budget)
        )

        self._confirming = max(
            2, min(_CONFIRMING_SAMPLES, budget // (20 * (1 if problem.oracle.grad else 2 * problem.x0.size)))
        )

    def spendable(self, sampler: Sampler, standing: Standing | None = None) -> int:
        """Return the calls left for steps, after those held back for the conclusion."""
        held = self.spare_calls + self.value_calls + (0 if standing is None else standing.closing_calls)
        return sampler.remaining - held

    def steady_size(self, tracker: Tracker) -> int:
        """Return a batch size that shows the noise well enough to judge a step, if the budget can pay for it."""
        return max(2, min(12, self.budget // (40 * tracker.least_calls)))

    def plan(
        self, state: AdaptiveState, standing: Standing, tracker: Tracker, sampler: Sampler
    ) -> tuple[int, int, int]:
        """Return how many samples the next round should add, and the fewest and the most calls it may cost."""
        spendable, spent = self.spendable(sampler, standing), self.budget - sampler.remaining
        size, least = (
            standing.pooled * state.leak * min(1.0, 2 / max(standing.signal_to_noise, 1.0)) ** 2,
            self._least_calls,
        )
        if standing.resolved:
            size = max(self._confirming, standing.pooled)
        elif standing.near_feasible and standing.signal_to_noise < _GROW_BELOW:
            size += (_GROWTH - 1) * standing.pooled
            if self.tol is not None and standing.optimality.noise > 0:
                needed = (standing.optimality.bound - standing.optimality.signal) / (0.8 * self.tol)
                size = min(size, standing.pooled * (state.leak + max(min(needed, 1e9) ** 2 - 1, 0.1)))
        elif standing.signal_to_noise > 10:
            size = 0
        if standing.assessment.noise > standing.floor:
            size = max(size, self.steady_size(tracker))
        if standing.signal_to_noise < 10 and not standing.resolved:
            # Steady growth bounds the number of rounds, whatever the tests above say.
            least = max(least, spent // 40)
        if not tracker.carries_exactly:
            most = spendable if spendable < 1.5 * self.budget / _WIDE_STEPS else self.budget // _WIDE_STEPS
        elif self.is_closing(standing, sampler):
            most = spendable if state.leak > 0.1 else spendable // 3
        else:
            most = int(spendable * 0.75)
        return ceil(min(size, self.budget)), least, max(most, tracker.least_calls)

    def is_closing(self, standing: Standing, sampler: Sampler) -> bool:
        """Tell whether the last calls have come, which go to a few short steps that settle on the pool."""
        return self.spendable(sampler, standing) < self.budget / 25

    def is_settled(self, state: AdaptiveState, standing: Standing) -> bool:
        """Tell whether the run can stop before its budget: it has met `tol`, or has nothing left to resolve."""
        if not standing.near_feasible:
            return False
        if standing.resolved:
            # Where values vary between samples but never between points, a difference may just be rare.
            return state.batch_size >= self._confirming and not (standing.flat and state.fun_stderr > 0)
        enough = standing.pooled >= self._confirming or standing.assessment.noise <= standing.floor
        return self.tol is not None and enough and standing.optimality.bound <= self.tol

    def is_spent(self, standing: Standing, tracker: Tracker, sampler: Sampler) -> bool:
        """Tell whether too few calls are left to matter."""
        spendable = self.spendable(sampler, standing)
        return spendable < tracker.least_calls or (
            self.is_closing(standing, sampler) and standing.signal_to_noise < 0.2
        )
