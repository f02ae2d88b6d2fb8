"""Variables whose bounds are equal are taken out of the problem, and put back into calls and results."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...arrays import Array, Mask
from ...problem import Problem
from ...problem.statistics import OfMeans, Statistic
from ...problem.variables import variable_name
from ...sampling.batch import Batch
from ..base import Outcome, Parcels, Rounds, T


@dataclass(frozen=True)
class Reduction:
    """The `free` variables of a problem. The others keep their values in `x0`."""

    x0: Array
    free: Mask

    @classmethod
    def of(cls, problem: Problem) -> "Reduction":
        """With `grad`, fixed variables cost no calls and have multipliers to report, so they stay."""
        free = problem.lower < problem.upper
        uses_grad = problem.oracle.grad is not None and not (problem.integers & free).any()
        return cls(problem.x0, free | uses_grad | (not free.any()))

    def reduced(self, problem: Problem) -> Problem:
        free, integers = self.free, problem.integers & (problem.lower < problem.upper)
        if free.all():
            return replace(problem, integers=integers)
        return replace(
            problem,
            x0=problem.x0[free],
            lower=problem.lower[free],
            upper=problem.upper[free],
            constraints=problem.constraints.restricted(self.expanded, free),
            scale=None if problem.scale is None else problem.scale[free],
            names=tuple(variable_name(problem.names, at) for at in np.flatnonzero(free).tolist()),
            objective=problem.objective and self._statistic(problem.objective),
            noisy=tuple(replace(each, statistic=self._statistic(each.statistic)) for each in problem.noisy),
            integers=integers[free],
            log_scale=problem.log_scale[free],
        )

    def _statistic(self, stated: Statistic) -> Statistic:
        return stated._through(self.expanded) if isinstance(stated, OfMeans) else stated

    def expanded(self, entries: Array, others: Array | float | None = None) -> Array:
        """Return a point, or each row, with the fixed variables' values or else `others` put in."""
        if self.free.all():
            return entries
        whole = np.empty((*entries.shape[:-1], self.free.size))
        whole[...] = self.x0 if others is None else others
        whole[..., self.free] = entries
        return whole

    def rounds(self, rounds: Rounds[T]) -> Rounds[T]:
        """Pass on a computation's rounds, with whole points in their batches."""
        if self.free.all():
            return (yield from rounds)
        answers: Any = None
        while True:
            try:
                asked = rounds.send(answers)
            except StopIteration as stop:
                return stop.value  # type: ignore[no-any-return]
            if isinstance(asked, Parcels):
                pending, new = (list(map(self._whole, each)) for each in (asked.pending, asked.new))
                answers = yield Parcels(pending, new, asked.wait)
            else:
                answers = yield self._whole(asked)

    def _whole(self, batches: Sequence[Batch]) -> Sequence[Batch]:
        return [replace(batch, points=self.expanded(batch.points)) for batch in batches]

    def outcome(self, found: Outcome) -> Outcome:
        """Values say nothing of a fixed variable's multiplier."""
        on_bounds, stderr, ties = found.bound_multipliers, found.x_stderr, found.ties
        return replace(
            found,
            x=self.expanded(found.x),
            bound_multipliers=None if on_bounds is None else self.expanded(on_bounds, np.nan),
            x_stderr=None if stderr is None else self.expanded(stderr, 0.0),
            ties=None if ties is None else self.expanded(ties),
        )
