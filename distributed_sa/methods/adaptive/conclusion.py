"""The end of a run: a feasible point, a truthful verdict, and estimates from fresh samples."""

from dataclasses import replace
from math import ceil, inf, isnan, nan

import numpy as np

from ...arrays import Array
from ...problem import Problem
from ...sampling.batch import Batch
from ...sampling.sampler import Sampler
from ..base import Outcome, Rounds, Status
from .assessment import chance_factor
from .diagnosis import DESCRIPTIONS, UNREPEATABLE
from .endings import explain
from .geometry.linearization import FEASIBLE, TOUCHING, Linearization
from .geometry.probing import Region
from .geometry.restoration import restore
from .geometry.trial import propose
from .inference import Unsupported, fitted_curvature, probed_curvature, require_support, standard_errors
from .pooling import Estimate, Spread, independent
from .schedule import Schedule
from .standing import Standing
from .state import AdaptiveState
from .trackers.base import Tracker
from .trackers.paired import PairedTracker
from .trackers.wide import WideTracker


class Conclusion:
    def __init__(
        self, problem: Problem, region: Region, schedule: Schedule, tracker: Tracker, sampler: Sampler
    ) -> None:
        self._problem, self._region, self._schedule = problem, region, schedule
        self._tracker, self._sampler = tracker, sampler

    def reach(self, state: AdaptiveState, here: Linearization, ending: Status) -> Rounds[Outcome]:
        """Return the outcome. A run that was stopped, or that diverges, reports its point as it stands."""
        finishing = ending not in (Status.STOPPED, Status.INTERRUPTED, Status.DIVERGING)
        stationary = False
        if finishing and ending is not Status.INFEASIBLE:
            here = self._make_feasible(state, here)
            ending = ending if here.feasible else Status.INFEASIBLE
        if not self._region.movable.size:
            state.gradient = Estimate(0 * here.x, independent(0 * here.x))
            state.spread = Spread(state.gradient.covariance, 0.0)
        standing = None if state.gradient is None else Standing(state, here, self._tracker)
        if standing is not None and finishing and here.feasible:
            # Before the last step, which zeroes the gradient by the fit alone and so would pass any test.
            stationary = self._is_stationary(standing)
            if ending is Status.BUDGET_SPENT:
                standing = self._last_step(state, standing)
                here = standing.here
        if finishing and here.feasible:
            ending = (
                Status.CONVERGED if stationary else Status.STALLED if ending is Status.CONVERGED else ending
            )

        fun, fun_stderr, value_dof = yield from self._value(here.x)
        notes = self._notes(state, standing)
        if fun is None and not finishing and not isnan(state.fun):
            fun, fun_stderr, value_dof = state.fun, state.fun_stderr, 2
            notes += (
                "The objective is the last step's estimate, from the few samples that judged that step.",
            )
        elif fun is None and self._problem.oracle.fun is not None:
            notes += ("The objective was not estimated at the final point.",)
        limits = here.limits
        calls_needed = self._calls_needed(standing) if standing and ending is Status.BUDGET_SPENT else None
        outcome = Outcome(
            x=here.x,
            status=ending,
            message=explain(state, ending, standing, self._schedule.tol, calls_needed),
            fun=fun,
            fun_stderr=fun_stderr,
            multipliers=np.full(here.values.size, nan),
            active=(limits.row_low >= -TOUCHING) | (limits.row_high <= TOUCHING),
            constr_violation=here.largest_violation,
            optimality=nan,
            noise_floor=nan,
            dof=value_dof,
            stderr_note="The run did not reach a stationary point.",
            notes=notes,
        )
        if standing is None:
            return outcome
        outcome = replace(
            outcome,
            multipliers=self._identified(standing.assessment.split.multipliers),
            bound_multipliers=standing.assessment.bound_multipliers
            + (0 if self._region.movable.size else nan),
            optimality=standing.optimality.expected,
            noise_floor=standing.optimality.noise,
            calls_needed=calls_needed,
        )
        if finishing and here.feasible and (stationary or self._within_noise(standing)):
            try:
                x_stderr, on_multipliers = yield from self._standard_errors(state, standing)
            except Unsupported as reason:
                return replace(outcome, stderr_note=str(reason))
            dof = min(value_dof, inf if standing.resolved else standing.pooled - 1)
            on_multipliers = self._identified(on_multipliers)
            return replace(
                outcome, x_stderr=x_stderr, multipliers_stderr=on_multipliers, dof=dof, stderr_note=None
            )
        return outcome

    def _available(self) -> int:
        return max(self._sampler.remaining - self._schedule.spare_calls, 0)

    def _make_feasible(self, state: AdaptiveState, here: Linearization) -> Linearization:
        if here.violation(here.values) <= 1e-13 and here.largest_violation <= FEASIBLE:
            return here
        restored = restore(here, self._region, self._sampler.generator())
        if np.abs((restored.x - here.x) / here.scale).max() > 1e-5:
            # The pooled gradient belongs to another point.
            state.gradient = None
        state.x = restored.x
        return restored

    def _last_step(self, state: AdaptiveState, standing: Standing) -> Standing:
        """Use the last batch: take the step that it calls for, if that is too short to need a check."""
        assert state.gradient is not None
        if self._tracker.carries_exactly or state.hessian is None or state.widths is None or state.wary_steps:
            return standing
        here = standing.here
        radius = min(state.radius, state.stride, float(np.median(state.widths / here.scale)))
        trial = propose(here, state.gradient.mean, standing.metric, radius, state.penalty)
        if not trial.point.feasible:
            return standing
        state.x, state.gradient = trial.point.x, state.gradient + state.hessian.times(trial.point.x - here.x)
        return Standing(state, trial.point, self._tracker)

    def _within_noise(self, standing: Standing) -> bool:
        """Tell whether the gradient is lost in noise, and that noise is about the least the budget allows."""
        assessment, plain, floor = standing.assessment, standing.optimality, 10 * standing.floor
        reach = chance_factor(assessment.frame.face.dimension, 0.001) * 1.3
        lost = assessment.signal <= reach * assessment.noise + floor
        # A variable with too small a scale would hide in the scaled norm, and so would a quiet valley.
        lost = lost and plain.signal <= 2 * reach * plain.noise + floor / standing.here.scale.min()
        lost = lost and (standing.signal_to_noise <= 1.5 * reach or assessment.signal <= floor)
        return (
            lost and standing.is_telling and (assessment.noise <= standing.floor or self._is_sharp(standing))
        )

    def _is_sharp(self, standing: Standing) -> bool:
        """Tell whether the pool holds a fair share of the budget, however much the last moves cost it."""
        tracker, budget = self._tracker, self._schedule.budget
        if not isinstance(tracker, PairedTracker):
            return standing.pooled >= max(4, budget / (30 * tracker.least_calls))
        # The likely error is then at most six times what the whole budget could leave.
        worth = standing.pooled * (standing.assessment.noise / standing.assessment.error) ** 2
        return standing.pooled >= 4 and worth >= budget / (36 * tracker.gradients.calls)

    def _is_stationary(self, standing: Standing) -> bool:
        tol = self._schedule.tol
        return self._within_noise(standing) if tol is None else standing.optimality.bound <= tol

    def _calls_needed(self, standing: Standing) -> int | None:
        """Estimate the budget that would meet `tol`, if noise is what stands in the way."""
        tol = self._schedule.tol
        if tol is None or standing.resolved or not self._within_noise(standing):
            return None
        # Wide differences must narrow as the samples grow, so their error falls more slowly.
        power = 2 if self._tracker.carries_exactly or self._problem.oracle.grad else 3
        calls = self._schedule.budget * max(self._schedule.shortfall(standing) ** power, 1.5)
        return min(ceil(float(f"{calls:.2g}")), 2**62)

    def _value(self, x: Array) -> Rounds[tuple[float | None, float | None, float]]:
        """Return f(x) from fresh samples, with its standard error and degrees of freedom."""
        sampler, schedule = self._sampler, self._schedule
        spent = schedule.budget - sampler.remaining
        # A run that stopped early spends in proportion.
        size = min(schedule.value_calls, max(30, spent // 20), self._available())
        if self._problem.oracle.fun is None or size < 1:
            return None, None, inf
        (moments,) = yield [Batch("fun", x[None], sampler.fresh(size), size)]
        if not np.isfinite(moments.mean[0]):
            return None, None, inf
        return float(moments.mean[0]), float(moments.stderr[0]) if size > 1 else None, max(size - 1, 1)

    def _standard_errors(self, state: AdaptiveState, standing: Standing) -> Rounds[tuple[Array, Array]]:
        require_support(standing)
        assessment, tracker = standing.assessment, self._tracker
        here, curvature = assessment.here, None
        # A run that stopped early spends in proportion.
        least = 2 * tracker.least_calls * (here.x.size + 1)
        spent = self._schedule.budget - self._sampler.remaining
        calls = min(self._available(), max(min(standing.closing_calls, spent // 6), least))
        if assessment.split.face.dimension and isinstance(tracker, WideTracker):
            curvature = yield from fitted_curvature(state, standing, tracker, calls, self._sampler)
        elif assessment.split.face.dimension:
            assert isinstance(tracker, PairedTracker)
            curvature = yield from probed_curvature(
                state, standing, tracker, self._region, calls, self._sampler
            )
        # The steps may have stopped short of where the pooled gradient vanishes.
        left = assessment.split.residual / here.scale
        covariance = assessment.gradient.covariance + np.diag(standing.systematic**2) + np.outer(left, left)
        return standard_errors(assessment, covariance, curvature)

    def _identified(self, on_rows: Array) -> Array:
        """Blank the equalities that probes never leave: values alone say nothing of their multipliers."""
        constraints = self._problem.constraints
        hidden = (
            constraints.kept & (constraints.lower == constraints.upper) & (self._problem.oracle.grad is None)
        )
        return np.where(hidden | (self._region.movable.size == 0), nan, on_rows)

    def _notes(self, state: AdaptiveState, standing: Standing | None) -> tuple[str, ...]:
        notes = []
        oracle = "fun" if self._problem.oracle.grad is None else "grad"
        if state.diagnosis.calls:
            notes.append(
                f"{oracle} is {DESCRIPTIONS[state.diagnosis.kind]}; {self._tracker.describe(state)}."
            )
            if not state.diagnosis.repeatable:
                notes.append(UNREPEATABLE.format(oracle=oracle))
        if standing is not None and standing.flat and state.plateau_steps:
            notes.append("The objective is flat here, and no lower value was found farther out.")
        if not self._region.movable.size:
            notes.append("The bounds and constraints leave a single point, so no gradient was estimated.")
        elif np.isnan(self._identified(np.zeros(len(self._problem.constraints)))).any():
            notes.append(
                "Probes never leave an equality marked keep_feasible, so its multiplier is not known."
            )

        return tuple(notes)
