"""How many calls each round gets, and when the run is over."""

from math import ceil

from ...problem import Problem
from ...sampling.sampler import Sampler
from .standing import Standing
from .state import AdaptiveState
from .trackers.base import Tracker

_GROWTH = 2.5
_GROW_BELOW = 1.6
_DOUBT_BELOW = 4.0
_LONG_STRIDE = 0.5
_WIDE_STEPS = 16
_CONFIRMING_SAMPLES = 300


class Schedule:
    def __init__(self, problem: Problem, budget: int, tol: float | None, least_calls: int) -> None:
        self.budget, self.tol, self._least_calls = budget, tol, least_calls
        self.spare_calls = budget // 100
        self.value_calls = (
            0
            if problem.oracle.fun is None
            else max(budget // 50, min(budget // 20, 200), min(budget // 10, 30), 2)
        )
        self._sample_cost = 2 * problem.x0.size if problem.oracle.grad is None else 1
        self._confirming = max(2, min(_CONFIRMING_SAMPLES, budget // (20 * self._sample_cost)))

    def spendable(self, sampler: Sampler, standing: Standing | None = None) -> int:
        """Return the calls left for steps, after those held back for the conclusion."""
        held = self.spare_calls + self.value_calls + (0 if standing is None else standing.closing_calls)
        return sampler.remaining - held

    def steady_size(self, tracker: Tracker) -> int:
        """Return a batch size that shows the noise well enough to judge a step, if the budget allows."""
        return max(2, min(12, self.budget // (40 * tracker.least_calls)))

    def plan(self, state: AdaptiveState, standing: Standing, sampler: Sampler) -> tuple[int, int, int]:
        """Return how many samples the next round should add, and the fewest and the most calls it may cost.

        A round makes up for what the last move lost, and grows the pool once the gradient is lost in noise.
        """
        ratio, least = standing.signal_to_noise, self._least_calls
        size = standing.pooled * state.leak * (2 / max(ratio, 2.0)) ** 2
        if standing.resolved and standing.near_feasible:
            size = self._confirming - state.confirmed
        elif standing.assessment.noise > standing.floor:
            if standing.near_feasible and ratio < _GROW_BELOW:
                size += standing.pooled * (self._growth(standing) - 1)
            elif standing.near_feasible and ratio < _DOUBT_BELOW and state.stride > _LONG_STRIDE:
                # Where nothing curves, a chance error in the pool would lead on for ever.
                size += standing.pooled
            size = max(size, self.steady_size(standing.tracker))
            if ratio < 10:
                # Steady growth bounds the number of rounds, whatever the tests above say.
                least = max(least, (self.budget - sampler.remaining) // 40)
        most = max(self._most_calls(state, standing, sampler), standing.tracker.least_calls)
        return ceil(min(size, self.budget)), least, most

    def is_closing(self, standing: Standing, sampler: Sampler) -> bool:
        """Tell whether the last calls have come, which go to a few short steps that settle on the pool."""
        return self.spendable(sampler, standing) < self.budget / 25

    def is_settled(self, state: AdaptiveState, standing: Standing) -> bool:
        """Tell whether the run can stop early: it has met `tol`, or has nothing left to resolve."""
        if not standing.near_feasible:
            return False
        # Where values vary between samples but never between points, a difference may just be rare.
        if standing.flat and state.fun_stderr > 0:
            return False
        if standing.resolved:
            return state.confirmed >= self._confirming
        enough = standing.pooled >= self._confirming
        return self.tol is not None and enough and standing.optimality.bound <= self.tol

    def is_spent(self, standing: Standing, sampler: Sampler) -> bool:
        """Tell whether too few calls are left to matter."""
        settled = self.is_closing(standing, sampler) and standing.signal_to_noise < 0.2
        return settled or self.spendable(sampler, standing) < standing.tracker.least_calls

    def shortfall(self, standing: Standing) -> float:
        """Return the factor by which the noise has to fall for `tol` to be met, with a margin."""
        assert self.tol is not None
        return min((standing.optimality.bound - standing.optimality.signal) / (0.8 * self.tol), 1e12)

    def _growth(self, standing: Standing) -> float:
        return _GROWTH if self.tol is None else min(max(self.shortfall(standing) ** 2, 1.1), _GROWTH)

    def _most_calls(self, state: AdaptiveState, standing: Standing, sampler: Sampler) -> int:
        spendable = self.spendable(sampler, standing)
        share = max(self.budget // _WIDE_STEPS, self._least_calls)
        if not standing.tracker.carries_exactly:
            # A fitted model needs many steps to find its way, so no round takes much of the budget.
            return spendable if spendable < 1.5 * share else share
        if 30 * state.pair_need > standing.pooled:
            # So does a Hessian that differs much between samples, if each step has some samples a direction.
            share = max(share, standing.assessment.frame.face.dimension * self._sample_cost)
            if share < spendable / 2:
                return share
        if self.is_closing(standing, sampler):
            return spendable if state.leak > 0.1 else spendable // 3
        return 3 * spendable // 4
