"""When the oracle is classified, and which tracker its kind calls for."""

import warnings
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...problem import Problem
from ...sampling.batch import Batch
from ...sampling.sampler import Sampler
from ..base import Rounds
from .diagnosis import POINTS, REACH, UNREPEATABLE, Diagnosis, Kind, diagnose, line_batch
from .geometry.probing import Region
from .hessian import FULL_VARIABLES
from .options import AdaptiveOptions
from .state import AdaptiveState
from .trackers.base import Tracker, Visit
from .trackers.gradients import ForwardDifferences, GaussianSmoothing, OracleGradients
from .trackers.paired import PairedTracker
from .trackers.wide import WideTracker

_NARROW_VARIABLES = 2000


class Examiner:
    def __init__(
        self, problem: Problem, region: Region, budget: int, whole_budget: int, options: AdaptiveOptions
    ) -> None:
        self._region, self._budget, self._options = region, budget, options
        self._whole_budget = whole_budget
        self._of_values = problem.oracle.grad is None
        # A linear objective is common under curved constraints. Among many variables some kink would show.
        self._may_be_linear = not problem.constraints.linear.all() or problem.x0.size > FULL_VARIABLES
        _refuse_unfit(options.estimator, problem)
        gradients: Any = OracleGradients()
        if self._of_values:
            gradients = GaussianSmoothing() if options.estimator == "gaussian" else ForwardDifferences(region)
        self._paired = PairedTracker(problem, gradients, budget)
        self._wide = WideTracker(problem, region, budget)

    def first_guess(self) -> Diagnosis:
        """Return the kind to assume until the oracle is probed: the one whose tracker is safe for both."""
        return Diagnosis(Kind.KINKED if self._of_values else Kind.SMOOTH)

    def tracker(self, state: AdaptiveState) -> Tracker:
        kind, n = state.diagnosis.kind, state.x.size
        if self._options.estimator != "auto":
            paired = self._options.estimator != "wide"
        elif self._of_values:
            affordable = n <= _NARROW_VARIABLES and self._whole_budget >= 10 * self._paired.least_calls
            paired = kind is Kind.SMOOTH and affordable
        else:
            affordable = (
                0 < self._region.movable.size <= n <= FULL_VARIABLES and self._whole_budget >= 120 * n
            )
            paired = kind in (Kind.SMOOTH, Kind.ROUNDED) or not affordable
        return self._paired if paired else self._wide

    def examine(self, state: AdaptiveState, resolved: bool, spendable: int, sampler: Sampler) -> Rounds[bool]:
        """Classify the oracle at the start, and again with more samples as the run grows. Tell if it did."""
        spent = self._budget - sampler.remaining
        size = max(3, min(self._budget // 2000, 6), spent // 1000, sampler.min_round_calls // POINTS)
        if state.diagnosis.calls:
            due = 6 * max(state.diagnosis.calls, size * POINTS) <= spent <= self._budget / 2
            # Differences that had to be wide far from here may now be all that limits the accuracy.
            coarse = self._of_values and state.diagnosis.width > 1e-6
            due = due or (resolved and coarse and spent > 1.5 * state.diagnosis.calls)
            size = size if due and size * POINTS <= self._budget / 50 else 0
        if (size := min(size, spendable // (4 * POINTS))) < 2:
            return False
        # A smooth oracle that is singular at a bound, like x log x, would pass for a rough one beside it.
        start = self._region.inset(state.x, REACH * state.scale)
        clearance = np.minimum(start - self._region.lower, self._region.upper - start)
        reach = np.clip(clearance / 4, REACH / 4 * state.scale, REACH * state.scale)
        move = self._region.line(start, reach, sampler.generator())
        yield from self._classify(state, self._line(start, move, sampler.fresh(size), size), REACH, sampler)
        return True

    def examine_step(
        self, state: AdaptiveState, visit: Visit, first: int, size: int, sampler: Sampler
    ) -> Rounds[None]:
        """Classify the oracle along a step that looked rough, on the very samples that made it look so."""
        spent, before = self._budget - sampler.remaining, state.diagnosis
        due = 2 * state.examined_at <= spent <= self._budget / 2
        size = min(size, self._budget // (20 * POINTS))
        if self._options.estimator != "auto" or not due or size < 2:
            return
        # A smooth function looks rough too, over a long way or beside a limit where it is singular.
        (forward,), (backward,) = self._region.room(visit.here.x, visit.move[:, None])
        share = min(1.0, 2 * REACH / visit.trial.length, (forward + backward) / 3)
        begin = max(share - backward, 0.0)
        end = begin + min(share, (forward - begin) / 3)
        line = self._line(visit.here.x + begin * visit.move, (end - begin) * visit.move, first, size)
        yield from self._classify(state, line, (end - begin) * visit.trial.length, sampler)
        state.examined_at = spent
        if state.diagnosis.kind is Kind.SMOOTH:
            state.diagnosis = before

    def _line(self, x: Array, move: Array, first: int, size: int) -> Batch:
        return line_batch(self._of_values, self._region, x, move, first, size)

    def _classify(self, state: AdaptiveState, batch: Batch, reach: float, sampler: Sampler) -> Rounds[None]:
        last, before = state.diagnosis, self.tracker(state)
        (moments,) = yield [batch]
        spent = self._budget - sampler.remaining
        state.diagnosis = diagnose(moments, self._of_values, reach, last, spent, self._may_be_linear)
        if last.repeatable and not state.diagnosis.repeatable:
            warnings.warn(UNREPEATABLE.format(oracle=batch.oracle), RuntimeWarning, stacklevel=1)
        if self.tracker(state) is not before:
            state.forget_curvature()


def _refuse_unfit(estimator: str, problem: Problem) -> None:
    if estimator != "auto" and problem.oracle.grad is not None:
        raise InputError(f"estimator={estimator!r} makes gradients from values. Remove it, or remove grad.")
    limited = np.isfinite([problem.lower, problem.upper]).any() or problem.constraints.kept.any()
    if estimator == "gaussian" and limited:
        raise InputError(
            "estimator='gaussian' probes in unbounded directions, so it can't keep to bounds or to "
            "constraints marked keep_feasible. Use estimator='auto'."
        )
    if estimator == "narrow" and problem.x0.size > _NARROW_VARIABLES:
        raise InputError(
            f"estimator='narrow' takes at most {_NARROW_VARIABLES:,} variables; got {problem.x0.size:,}. "
            "Use estimator='auto'."
        )
