"""The loop of the adaptive method: propose a step, spend one round on it, then judge it."""

from copy import copy
from dataclasses import replace
from math import inf, nan
from typing import Any

import numpy as np

from ...arrays import Array
from ...problem import Problem
from ...sampling.sampler import Sampler
from ...validation import settings_from
from ..base import Outcome, Report, Rounds, Status
from .acceptance import accepts, hit_a_wall, next_radius
from .assessment import Assessment
from .conclusion import Conclusion
from .examiner import Examiner
from .geometry.linearization import Linearization
from .geometry.probing import Region
from .geometry.restoration import restore
from .geometry.trial import NO_MOVE, propose, stay
from .options import AdaptiveOptions
from .plateau import SEARCHES, search_plateau
from .pooling import Frame, variances
from .scaling import scale_at, typical_scale
from .schedule import Schedule
from .standing import Standing
from .state import AdaptiveState
from .trackers.base import Finding, Visit

_STUCK_STEPS = 4
_WARY_STEPS = 4
_RESTARTS = 1
_FAR = 1e10
_NUDGE, _TIE_BREAK = 0.01, 1e-4


class AdaptiveMethod:
    name = "adaptive"
    state_type = AdaptiveState

    def __init__(self, problem: Problem, budget: int, tol: float | None, options: Any) -> None:
        self.options = settings_from("options", options, AdaptiveOptions)
        self._problem, self._region = problem, Region(problem)
        self._whole_budget, self._tol = budget, tol
        self._plan_for(budget, 1)
        self.spare_calls = self._schedule.spare_calls
        # A step begins where the last one ended. This and `_last` only save work: both follow from the state.
        self._linearization: Linearization | None = None

    def _plan_for(self, budget: int, least_calls: int) -> None:
        self._planned = budget, least_calls
        self._examiner = Examiner(self._problem, self._region, budget, self._whole_budget, self.options)
        self._schedule = Schedule(self._problem, budget, self._tol, least_calls)
        self._last: tuple[AdaptiveState, Standing | None] | None = None

    def _follow(self, sampler: Sampler) -> None:
        if self._planned != (sampler.budget, sampler.min_round_calls):
            self._plan_for(sampler.budget, sampler.min_round_calls)

    def start(self) -> AdaptiveState:
        typical = typical_scale(self._problem)
        x = self._region.enter(self._problem.x0, typical)
        return AdaptiveState(x, typical, typical, self.options.initial_radius, self._examiner.first_guess())

    def step(self, state: AdaptiveState, sampler: Sampler) -> Rounds[tuple[AdaptiveState, Report]]:
        self._follow(sampler)
        standing = self._last[1] if self._last and self._last[0] is state else self._standing(state)
        state, origin, samples = copy(state), state.x, state.samples
        ending = yield from self._advance(state, standing, sampler)
        standing = self._standing(state)
        self._last = state, standing
        if standing is not None and standing.optimality.signal > 3 * standing.optimality.noise:
            state.steepest = max(state.steepest, standing.optimality.signal)
        resolved = standing is not None and standing.resolved
        state.confirmed = state.confirmed + max(state.samples - samples, 0) if resolved else 0
        if ending is None and standing is not None:
            ending = self._ending(state, standing, sampler)
        return state, Report(
            x=state.x,
            fun=state.fun,
            fun_stderr=state.fun_stderr,
            optimality=nan if standing is None else standing.optimality.expected,
            noise_floor=nan if standing is None else standing.optimality.noise,
            constr_violation=self._linearize(state).largest_violation,
            batch_size=state.batch_size,
            penalty=state.penalty,
            step_norm=float(np.linalg.norm(state.x - origin)),
            ending=ending,
        )

    def conclude(self, state: AdaptiveState, sampler: Sampler, ending: Status) -> Rounds[Outcome]:
        if sampler.remaining:
            self._follow(sampler)
        tracker = self._examiner.tracker(state)
        conclusion = Conclusion(self._problem, self._region, self._schedule, tracker, sampler)
        return (yield from conclusion.reach(copy(state), self._linearize(state), ending))

    def _linearize(self, state: AdaptiveState) -> Linearization:
        known = self._linearization
        if known is None or known.x is not state.x or known.scale is not state.scale:
            known = self._linearization = Linearization(self._problem, state.x, state.scale)
        return known

    def _standing(self, state: AdaptiveState) -> Standing | None:
        if state.gradient is None:
            return None
        return Standing(state, self._linearize(state), self._examiner.tracker(state))

    def _advance(
        self, state: AdaptiveState, standing: Standing | None, sampler: Sampler
    ) -> Rounds[Status | None]:
        if not self._region.movable.size:
            return Status.CONVERGED
        resolved = standing is not None and standing.resolved
        if (
            yield from self._examiner.examine(
                state, resolved, self._schedule.spendable(sampler, standing), sampler
            )
        ):
            standing = self._standing(state)
        spendable = self._schedule.spendable(sampler, standing)
        if spendable < self._examiner.tracker(state).least_calls:
            return Status.BUDGET_SPENT
        if standing is None:
            yield from self._open_pool(state, spendable, sampler)
        elif self._is_on_plateau(state, standing):
            calls = min(spendable, self._schedule.budget // 40 + 4)
            if (lower := (yield from search_plateau(state, self._region, calls, sampler))) is not None:
                self._jump(state, lower)
        else:
            yield from self._try_step(state, standing, sampler)
            return self._watch_feasibility(state, standing.here, sampler)
        return None

    def _open_pool(self, state: AdaptiveState, spendable: int, sampler: Sampler) -> Rounds[None]:
        """Measure the gradient at x. The first such round also settles the variables' scales."""
        first = self._problem.oracle.grad is None and state.batch_size == 0
        if first and np.unique(state.x).size < state.x.size:
            # Equal variables may tie in a max or min, a kink that spoils the differences of every sample.
            self._shake(state, _TIE_BREAK, sampler)
        here, tracker = self._linearize(state), self._examiner.tracker(state)
        visit = Visit(
            here=here,
            trial=stay(here, state.radius, state.penalty),
            metric=None,
            frame=Frame(here.scale, here.stationarity(0 * here.x).face),
            pooled=0.0,
            signal_to_noise=inf,
            size=max(state.batch_size, self._schedule.steady_size(tracker)),
            least=sampler.min_round_calls,
            most=max(spendable // 4, tracker.least_calls),
        )
        if (finding := (yield from tracker.visit(state, visit, sampler))) is None:
            state.wary_steps = _WARY_STEPS
            if tracker.carries_exactly or state.widths is None or (state.widths < 1e-3 * state.scale).all():
                raise sampler.no_shorter_step()
            return
        if state.batch_size == 0:
            effects = np.sqrt(finding.there.mean**2 + variances(finding.spread.covariance))
            state.typical = state.scale = typical_scale(self._problem, effects)
            if state.widths is not None:
                state.widths = state.widths * state.scale / here.scale
            if np.abs(np.log(state.scale / here.scale)).max() > np.log(10):
                # What was learned at so wrong a scale would mislead.
                state.diagnosis = replace(self._examiner.first_guess(), repeatable=state.diagnosis.repeatable)
                state.batch_size, state.widths = finding.size, None
                self._jump(state, state.x)
                return
        _take_in(state, finding, moved=True)

    def _try_step(self, state: AdaptiveState, standing: Standing, sampler: Sampler) -> Rounds[None]:
        here, gradient, tracker = standing.here, standing.assessment.gradient, standing.tracker
        # A regression that has just taken over needs a round at x before it can guide a step.
        trial = stay(here, state.radius, state.penalty)
        if guided := tracker.carries_exactly or state.hessian is not None:
            slope = tracker.slope(state, here, standing.assessment.split, standing.pooled)
            trial = propose(here, slope, standing.metric, state.radius, state.penalty)
        frame = (Assessment(trial.point, gradient) if trial.length else standing.assessment).frame
        plan = self._schedule.plan(state, standing, sampler)
        visit = Visit(here, trial, standing.metric, frame, standing.pooled, standing.signal_to_noise, *plan)
        before = copy(state)
        if (finding := (yield from tracker.visit(state, visit, sampler))) is None:
            state.radius, state.wary_steps = (trial.length or state.radius) / 3, _WARY_STEPS
            return
        if hit_a_wall(trial, finding, standing):
            vars(state).update(vars(before), radius=trial.length / 4)
            return
        accepted = accepts(trial, finding, standing, self._schedule.is_closing(standing, sampler))
        if guided:
            state.penalty, state.radius = trial.penalty, next_radius(trial, finding, standing, accepted)
        _take_in(state, finding, accepted)
        if accepted:
            state.stride, state.wary_steps = max(trial.length, state.stride / 2), max(state.wary_steps - 1, 0)
            self._linearization, state.x = trial.point, trial.point.x
            state.bend = finding.bend if trial.length else state.bend
            self._rescale(state, visit.move)
        if finding.suspect is not None:
            yield from self._examiner.examine_step(state, visit, *finding.suspect, sampler)

    def _rescale(self, state: AdaptiveState, move: Array) -> None:
        """Follow the iterates with the scale once it is clearly off. The reach along `move` is kept."""
        scale = scale_at(self._problem, state.typical, state.x)
        if np.abs(np.log(scale / state.scale)).max() > np.log(1.5):
            if move.any():
                state.radius *= min(1.0, np.abs(move / scale).max() / np.abs(move / state.scale).max())
            state.scale = scale

    def _jump(self, state: AdaptiveState, x: Array) -> None:
        """Move to a point that the pool can't be carried to."""
        state.x, state.gradient, state.spread, state.samples = x, None, None, 0
        state.scale = scale_at(self._problem, state.typical, x)
        state.radius, state.stuck_steps = self.options.initial_radius, 0
        state.fun = state.fun_stderr = nan
        state.forget_curvature()

    def _shake(self, state: AdaptiveState, length: float, sampler: Sampler) -> None:
        move = self._region.line(state.x, length * state.scale, sampler.generator())
        self._jump(state, self._region.clip(state.x + move))

    @staticmethod
    def _is_on_plateau(state: AdaptiveState, standing: Standing) -> bool:
        return standing.flat and standing.near_feasible and state.plateau_steps < SEARCHES

    def _watch_feasibility(
        self, state: AdaptiveState, before: Linearization, sampler: Sampler
    ) -> Status | None:
        """When steps stop lowering the violation, let the constraints alone decide whether it can fall."""
        violation = before.violation(self._linearize(state).values)
        stuck = violation > 1e-6 and violation > 0.9 * before.violation(before.values)
        state.stuck_steps = state.stuck_steps + 1 if stuck else 0
        # Where the oracle has just failed, it is likely to fail at the restored point too.
        if state.stuck_steps < _STUCK_STEPS or state.wary_steps:
            return None
        restored = restore(self._linearize(state), self._region, sampler.generator())
        self._jump(state, restored.x)
        return None if restored.feasible else Status.INFEASIBLE

    def _ending(self, state: AdaptiveState, standing: Standing, sampler: Sampler) -> Status | None:
        travelled = np.abs((state.x - self._problem.x0) / np.maximum(state.typical, 1.0)).max()
        if travelled > _FAR or standing.assessment.signal > 1e100:
            return Status.DIVERGING
        if _starts_at_rest(state, standing):
            # That may be a maximum or a saddle, from which no noise will shake the run.
            state.stride = _NUDGE
            self._shake(state, _NUDGE, sampler)
            self._last = None
            return None
        if not self._is_on_plateau(state, standing) and self._schedule.is_settled(state, standing):
            return Status.CONVERGED
        if state.radius < NO_MOVE and (standing.near_feasible or state.wary_steps):
            if state.restarts >= _RESTARTS or state.wary_steps:
                return Status.STALLED
            # A spoilt model of the curvature stalls a run too, and costs little to rebuild.
            state.restarts += 1
            self._jump(state, state.x)
            self._last = None
            return None
        return Status.BUDGET_SPENT if self._schedule.is_spent(standing, sampler) else None


def _starts_at_rest(state: AdaptiveState, standing: Standing) -> bool:
    free = standing.assessment.frame.face.dimension > 0
    return state.stride == 0 and free and standing.resolved and standing.near_feasible and not standing.flat


def _take_in(state: AdaptiveState, finding: Finding, moved: bool) -> None:
    state.gradient = finding.there if moved else finding.here
    state.anchor = finding.anchor if moved else None
    state.batch_size, state.samples = finding.size, state.samples + finding.size
    if moved:
        state.spread, state.fun, state.fun_stderr = finding.spread, finding.fun, finding.fun_stderr
