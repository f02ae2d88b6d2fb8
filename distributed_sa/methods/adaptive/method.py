"""The loop of the adaptive method: propose a step, spend one round on it, then judge it."""

import warnings
from copy import copy
from math import inf, nan
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...problem import Problem
from ...sampling.batch import Batch
from ...sampling.sampler import Sampler
from ...validation import settings_from
from ..base import Outcome, Report, Status
from .assessment import Assessment
from .conclusion import Conclusion
from .diagnosis import POINTS, REACH, UNREPEATABLE, Diagnosis, Kind, diagnose, line_batch
from .geometry.linearization import Linearization
from .geometry.probing import Region
from .geometry.restoration import restore
from .geometry.trial import Trial, propose, stay
from .hessian import FULL_VARIABLES
from .options import AdaptiveOptions
from .plateau import SEARCHES, search_plateau
from .pooling import Frame, variances
from .scaling import scale_at, typical_scale
from .schedule import Schedule, Standing
from .state import AdaptiveState
from .trackers.base import Finding, Tracker, Visit
from .trackers.gradients import ForwardDifferences, GaussianSmoothing, OracleGradients
from .trackers.paired import PairedTracker
from .trackers.wide import WideTracker

_STUCK_STEPS = 4
_LONGEST_RADIUS = 30.0
_SHORTEST_RADIUS = 1e-11
_FAR = 1e12
_NARROW_VARIABLES = 2000


class AdaptiveMethod:
    name = "adaptive"
    state_type = AdaptiveState

    def __init__(self, problem: Problem, budget: int, tol: float | None, options: Any) -> None:
        self.options = settings_from("options", options, AdaptiveOptions)
        self._problem, self._budget, self._tol = problem, budget, tol
        self._region = Region(problem)
        self._of_values = problem.oracle.grad is None
        self._refuse_unfit_estimator()
        self._schedule = Schedule(problem, budget, tol, self.options.min_round_calls)
        self.spare_calls = self._schedule.spare_calls
        gradients: Any = OracleGradients()
        if self._of_values:
            smoothing = self.options.estimator == "gaussian"
            gradients = GaussianSmoothing() if smoothing else ForwardDifferences(self._region)
        self._paired = PairedTracker(problem, gradients, budget)
        self._wide = WideTracker(problem, self._region, budget)
        self._known: Linearization | None = None

    def start(self) -> AdaptiveState:
        typical = typical_scale(self._problem)
        # Until it is probed, the oracle is taken for the kind whose tracker does least harm to the other.
        guess = Diagnosis(Kind.KINKED if self._of_values else Kind.SMOOTH)
        return AdaptiveState(
            self._region.enter(self._problem.x0, typical), typical, self.options.initial_radius, guess
        )

    def step(self, state: AdaptiveState, sampler: Sampler) -> tuple[AdaptiveState, Report]:
        state, origin = copy(state), state.x
        ending = self._advance(state, sampler)
        here = self._linearize(state)
        optimality = None
        if state.gradient is not None:
            standing = self._standing(state, here)
            optimality = standing.optimality
            ending = ending or self._ending(state, standing, sampler)
        elif ending is None and self._schedule.spendable(sampler) < self._tracker(state).least_calls:
            ending = Status.BUDGET_SPENT
        return state, Report(
            x=state.x,
            fun=state.fun,
            fun_stderr=state.fun_stderr,
            optimality=nan if optimality is None else optimality.expected,
            noise_floor=nan if optimality is None else optimality.noise,
            constr_violation=float(np.abs(self._problem.constraints.excess(here.values)).max(initial=0.0)),
            batch_size=state.batch_size,
            penalty=state.penalty,
            step_norm=float(np.linalg.norm(state.x - origin)),
            ending=ending,
        )

    def conclude(self, state: AdaptiveState, sampler: Sampler, ending: Status) -> Outcome:
        conclusion = Conclusion(self._problem, self._region, self._schedule, self._tracker(state), sampler)
        return conclusion.reach(copy(state), self._linearize(state), ending)

    def _refuse_unfit_estimator(self) -> None:
        problem, estimator = self._problem, self.options.estimator
        if estimator != "auto" and not self._of_values:
            raise InputError(
                f"estimator={estimator!r} makes gradients from values. Remove it, or remove grad."
            )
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

    def _tracker(self, state: AdaptiveState) -> Tracker:
        if self.options.estimator != "auto":
            return self._wide if self.options.estimator == "wide" else self._paired
        smooth = state.diagnosis.kind is Kind.SMOOTH
        n = state.x.size
        if self._of_values:
            affordable = n <= _NARROW_VARIABLES and self._budget >= 10 * self._paired.least_calls
            return self._paired if smooth and affordable else self._wide
        affordable = 0 < self._region.movable.size <= n <= FULL_VARIABLES and self._budget >= 120 * n
        rough = state.diagnosis.kind in (Kind.KINKED, Kind.UNSHARED)
        return self._wide if rough and affordable else self._paired

    def _linearize(self, state: AdaptiveState) -> Linearization:
        """Return the constraints at the state's point. A step ends with the one that the next begins with."""
        scale, known = scale_at(self._problem, state.typical, state.x), self._known
        if known is None or not (np.array_equal(known.x, state.x) and np.array_equal(known.scale, scale)):
            known = self._known = Linearization(self._problem, state.x, scale)
        return known

    def _standing(self, state: AdaptiveState, here: Linearization) -> Standing:
        return Standing(state, here, self._tracker(state))

    def _advance(self, state: AdaptiveState, sampler: Sampler) -> Status | None:
        if not self._region.movable.size:
            return Status.CONVERGED
        here = self._linearize(state)
        self._diagnose(state, here.scale, sampler)
        tracker, spendable = self._tracker(state), self._schedule.spendable(sampler)
        if spendable < tracker.least_calls:
            return Status.BUDGET_SPENT
        if state.gradient is None:
            self._first_visit(state, here, tracker, sampler)
            return None
        standing = self._standing(state, here)
        if self._schedule.spendable(sampler, standing) < tracker.least_calls:
            return Status.BUDGET_SPENT
        closing = self._schedule.is_closing(standing, sampler)
        if self._on_plateau(state, standing) and here.feasible:
            lower = search_plateau(
                state, self._region, here.scale, min(spendable, self._budget // 40 + 4), sampler
            )
            if lower is not None:
                self._jump(state, lower)
                state.typical = np.maximum(state.typical, 2 * state.widths)  # type: ignore[operator]
            return None

        if isinstance(tracker, WideTracker) and state.hessian is None:
            trial = stay(here, state.radius, state.penalty)
        else:
            trial = propose(here, state.gradient.mean, standing.metric, state.radius, state.penalty)
        frame = Assessment(trial.point, state.gradient).frame if trial.length else standing.assessment.frame
        size, least, most = self._schedule.plan(state, standing, tracker, sampler)
        visit = Visit(
            here, trial, standing.metric, frame, standing.pooled, standing.signal_to_noise, size, least, most
        )
        finding = tracker.visit(state, visit, sampler)
        if finding is None:
            state.failed_steps += 1
            state.radius = (trial.length or state.radius) / 3
        else:
            self._judge(state, trial, finding, standing, closing)
            if finding.suspect is not None:
                self._examine(state, here.x, visit.move, finding.suspect, trial.length, sampler)
        return self._watch_feasibility(state, here, sampler)

    def _diagnose(self, state: AdaptiveState, scale: Array, sampler: Sampler) -> None:
        """Classify the oracle at the start, and again with more samples as the run grows."""
        spent, last = self._budget - sampler.remaining, state.diagnosis
        size = max(3, min(self._budget // 2000, 6), spent // 1000, self.options.min_round_calls // POINTS)
        if not spent:
            size = min(size, self._schedule.spendable(sampler) // (4 * POINTS))
        elif (
            not 6 * max(last.calls, size * POINTS) <= spent <= self._budget / 2
            or size * POINTS > self._budget / 50
        ):
            return
        if size >= 2:
            move = self._region.line(state.x, REACH * scale, sampler.generator())
            self._classify(
                state, line_batch(self._of_values, state.x, move, sampler.fresh(size), size), REACH, sampler
            )

    def _examine(
        self,
        state: AdaptiveState,
        x: Array,
        move: Array,
        samples: tuple[int, int],
        length: float,
        sampler: Sampler,
    ) -> None:
        """Classify the oracle along a step that looked rough, on the very samples that made it look so."""

        first, size = samples
        spent = self._budget - sampler.remaining
        if self.options.estimator != "auto" or spent < 2 * state.examined_at or spent > self._budget / 2:
            return
        if size * POINTS <= min(self._budget / 20, self._schedule.spendable(sampler)):
            state.examined_at, before = spent, state.diagnosis
            self._classify(state, line_batch(self._of_values, x, move, first, size), length, sampler)
            if state.diagnosis.kind is Kind.SMOOTH:
                state.diagnosis = before

    def _classify(self, state: AdaptiveState, batch: Batch, reach: float, sampler: Sampler) -> None:
        last, before = state.diagnosis, self._tracker(state)

        (moments,) = sampler.draw(batch)
        found = diagnose(moments, self._of_values, reach, last, self._budget - sampler.remaining)
        if last.repeatable and not found.repeatable:
            warnings.warn(UNREPEATABLE.format(oracle=batch.oracle), RuntimeWarning, stacklevel=2)
        state.diagnosis = found
        if self._tracker(state) is not before:
            state.secants = state.hessian = state.cubics = None

    def _first_visit(
        self, state: AdaptiveState, here: Linearization, tracker: Tracker, sampler: Sampler
    ) -> None:
        trial = stay(here, state.radius, state.penalty)
        frame = Frame(here.scale, here.stationarity(0 * here.x).face)
        most = self._schedule.spendable(sampler)
        size = max(state.batch_size, self._schedule.steady_size(tracker))
        most = max(most // 4, tracker.least_calls)
        visit = Visit(here, trial, None, frame, 0.0, inf, size, self.options.min_round_calls, most)
        finding = tracker.visit(state, visit, sampler)
        if finding is None:
            state.failed_steps += 1
            if tracker.carries_exactly or state.failed_steps > 6:
                raise sampler.no_shorter_step()
            return
        if state.batch_size == 0:
            effects = np.sqrt(finding.there.mean**2 + variances(finding.spread.covariance))
            state.typical = typical_scale(self._problem, effects)
            if state.widths is not None:
                state.widths = state.widths * scale_at(self._problem, state.typical, state.x) / here.scale
        self._record(state, finding, moved=True)

    def _judge(
        self, state: AdaptiveState, trial: Trial, finding: Finding, standing: Standing, closing: bool
    ) -> None:
        """Accept the step unless the penalty function clearly fell too little, and adapt the radius."""
        slack = finding.rise_stderr + standing.floor * trial.length
        fall, predicted = trial.penalty * trial.gain - finding.rise, trial.predicted
        accepted = fall + 1.5 * slack >= 0.05 * predicted
        if accepted and closing and standing.signal_to_noise < 3 and standing.near_feasible:
            # No calls are left to make up for the precision that a move costs.
            errors = (
                Assessment(trial.point, finding.there),
                Assessment(standing.assessment.here, finding.here),
            )
            accepted = errors[0].error <= errors[1].error
        state.penalty, state.radius = trial.penalty, trial.radius
        if trial.length == 0:
            if standing.signal_to_noise > 10 and not standing.resolved:
                state.radius /= 10
        elif not accepted:
            state.radius = trial.length / 4
        elif fall + slack < 0.25 * predicted:
            state.radius = trial.length / 2
        elif fall + standing.floor * trial.length >= 0.5 * predicted:
            # Noise alone must not carry the point ever farther.
            reach = _LONGEST_RADIUS if standing.signal_to_noise > 2 or trial.gain > 1e-6 else 0.5
            move = trial.point.x - state.x
            # The scale may have grown along the step, which must not count twice.
            length = min(
                trial.length, np.abs(move / scale_at(self._problem, state.typical, trial.point.x)).max()
            )
            state.radius = max(min(3 * length, reach), state.radius * length / trial.length)
        if accepted:
            state.x, state.stride = trial.point.x, max(trial.length, state.stride / 2)
        self._record(state, finding, accepted)

    @staticmethod
    def _record(state: AdaptiveState, finding: Finding, moved: bool) -> None:
        state.gradient = finding.there if moved else finding.here
        state.batch_size, state.samples = finding.size, state.samples + finding.size
        if moved:
            state.spread, state.fun, state.fun_stderr = finding.spread, finding.fun, finding.fun_stderr

    def _jump(self, state: AdaptiveState, x: Array) -> None:
        """Move to a point that the pool can't be carried to."""
        state.x, state.gradient, state.spread, state.samples = x, None, None, 0
        state.radius, state.stuck_steps = self.options.initial_radius, 0

    def _on_plateau(self, state: AdaptiveState, standing: Standing) -> bool:
        return standing.flat and state.plateau_steps < SEARCHES

    def _watch_feasibility(
        self, state: AdaptiveState, before: Linearization, sampler: Sampler
    ) -> Status | None:
        """When steps stop lowering the violation, let the constraints alone decide whether it can be lowered."""
        here = self._linearize(state)
        violation = before.violation(here.values)
        stuck = violation > 1e-6 and violation > 0.9 * before.violation(before.values)
        state.stuck_steps = state.stuck_steps + 1 if stuck else 0
        if state.stuck_steps < _STUCK_STEPS or state.failed_steps > state.stuck_steps * 4:
            return None
        restored = restore(self._problem, state.x, here.scale, sampler.generator())
        if not restored.feasible:
            return Status.INFEASIBLE
        if not state.failed_steps:
            state.secants = state.hessian = state.cubics = None
            self._jump(state, restored.x)
        return None

    def _ending(self, state: AdaptiveState, standing: Standing, sampler: Sampler) -> Status | None:
        if (
            np.abs((state.x - self._problem.x0) / state.typical).max() > _FAR
            or standing.assessment.signal > 1e100
        ):
            return Status.DIVERGING
        if not self._on_plateau(state, standing) and self._schedule.is_settled(state, standing):
            return Status.CONVERGED
        if state.radius < _SHORTEST_RADIUS:
            return Status.STALLED
        return (
            Status.BUDGET_SPENT if self._schedule.is_spent(standing, self._tracker(state), sampler) else None
        )
