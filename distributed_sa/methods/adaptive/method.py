"""The adaptive method for the driver: allot a round, let the loop spend it, and ask whether to go on."""

from dataclasses import replace
from math import isfinite, nan
from typing import Any

import numpy as np

from ...arrays import Array
from ...problem import Problem
from ...sampling.sampler import Sampler
from ...validation import settings_from
from ..base import Outcome, Report, Rounds, Status
from .allocation import (
    Allowance,
    confirming_samples,
    in_waves,
    most_calls,
    spare_calls,
    steady_calls,
    value_calls,
    wave_calls,
)
from .choice import refuse_unfit, with_estimator
from .domain import Domain
from .ending.conclusion import conclude
from .fixed import Reduction
from .intake import without_pending
from .iterate import Iterate, Move
from .loop import advance, awaits_levels, drain, second_closing_calls
from .options import AdaptiveOptions
from .orders import Role, with_role
from .scaling import typical_scale
from .setting import Setting
from .state import AdaptiveState
from .statistics import is_plain, plain_layout
from .steps.lattice import nearest_whole
from .steps.linearization import Linearization
from .steps.restoration import restore
from .stopping import ending_of, growth_toward
from .store import Store


class AdaptiveMethod:
    name = "adaptive"
    state_type = AdaptiveState

    def __init__(self, problem: Problem, budget: int, tol: float | None, options: Any) -> None:
        self.options = settings_from("options", options, AdaptiveOptions)
        self.reduction = reduction = Reduction.of(problem)
        self._problem, self._tol = reduction.reduced(problem), tol
        refuse_unfit(self.options.estimator, self._problem)
        self._scale = typical_scale(self._problem)
        domain = Domain(self._problem, self._scale)
        if self._problem.integers.any():
            # This refuses constraints that leave integers no whole move, before any worker starts.
            domain.whole_directions(domain.start, self._scale)

        def input_spacing(x: Array) -> Array:
            return problem.input_spacing(reduction.expanded(x))[reduction.free]

        self.setting = Setting(self._problem, domain, self.options, input_spacing)
        self.needs_barrier, self.spare_calls = self.options.estimator == "gaussian", spare_calls(budget)
        # A step begins where the last one ended. This only saves work: an iterate follows from its state.
        self._last: Iterate | None = None

    def start(self) -> AdaptiveState:
        x = self.setting.domain.start
        if is_plain(self._problem):
            return AdaptiveState(x=x, layout=plain_layout(self._problem), store=Store.empty(1))
        return AdaptiveState(x=x)

    def step(self, state: AdaptiveState, sampler: Sampler) -> Rounds[tuple[AdaptiveState, Report]]:
        return (yield from self.reduction.rounds(self._step(self._iterate(state, sampler), sampler)))

    def conclude(self, state: AdaptiveState, sampler: Sampler, ending: Status) -> Rounds[Outcome]:
        conclusion = conclude(self._iterate(state, sampler), ending, self._tol, sampler)
        return self.reduction.outcome((yield from self.reduction.rounds(conclusion)))

    def _iterate(self, state: AdaptiveState, sampler: Sampler) -> Iterate:
        if state.pending and not sampler.ledger.pending:
            # The run was cut short, or a conclusion has had these answers.
            state = without_pending(state)
        if self._last is not None and self._last.state is state:
            return self._last
        return Iterate(self.setting, state)

    def _step(self, iterate: Iterate, sampler: Sampler) -> Rounds[tuple[AdaptiveState, Report]]:
        origin, move, ending = iterate.state.x, None, None
        if iterate.state.start is None:
            start = self._feasible_start(origin, sampler)
            iterate = iterate.changed(x=start.x, start=start.x)
            ending = None if start.feasible else Status.INFEASIBLE
        if not self.setting.domain.movable.size:
            ending = ending or Status.CONVERGED
        if ending is None:
            move, ending = yield from self._advance(iterate, sampler)
            iterate = move.iterate
        self._last = iterate
        return iterate.state, self._report(iterate, origin, move, ending)

    def _feasible_start(self, x: Array, sampler: Sampler) -> Linearization:
        start = restore(
            Linearization(self._problem, x, self._scale), self.setting.domain, sampler.generator()
        )
        return nearest_whole(start) if self._problem.integers.any() else start

    def _advance(self, iterate: Iterate, sampler: Sampler) -> Rounds[tuple[Move, Status | None]]:
        """Spend one round, unless the calls left are too few."""
        move, allowance = Move(iterate), self._allowance(iterate, sampler)
        ending: Status | None = Status.BUDGET_SPENT
        if allowance.left >= 1:
            iterate = yield from with_estimator(iterate, allowance, sampler)
            move = move if move.iterate.ready else Move(iterate)
            if (allowance := self._allowance(iterate, sampler)).left >= iterate.estimator.least_calls:
                move = _noted((yield from advance(iterate, allowance, sampler)), sampler)
                ending = ending_of(move.iterate, self._allowance(move.iterate, sampler), self._tol)
        if ending is not None and _is_premature(move.iterate, ending):
            drained = _noted((yield from drain(move.iterate, sampler)), sampler)
            move = replace(drained, samples=move.samples)
            ending = ending_of(move.iterate, self._allowance(move.iterate, sampler), self._tol)
        return move, ending

    def _allowance(self, iterate: Iterate, sampler: Sampler) -> Allowance:
        budget, wave, state = sampler.budget, wave_calls(sampler), iterate.state
        asked = wave if wave > 1 else max(sampler.min_round_calls, sampler.room)
        prediction = iterate.prediction if iterate.ready else None
        held = spare_calls(budget) + in_waves(value_calls(self._problem, budget), wave)
        if state.estimator is not None:
            held += in_waves(iterate.estimator.curvature_calls(prediction, budget), wave)
        held += second_closing_calls(iterate, budget)
        raw = not (is_plain(self._problem) and self.setting.uses_grad)
        return Allowance(
            least=max(asked, steady_calls(sampler)),
            asked=asked,
            most=most_calls(self._problem, sampler, raw),
            left=(sampler.remaining - held) // wave * wave,
            spent=budget - sampler.remaining,
            budget=budget,
            confirming=confirming_samples(self._problem, budget) - state.confirmed,
            growth=growth_toward(self._tol, prediction),
            pending=sampler.ledger.reserved,
            workers=sampler.asynchronous * (asked + sampler.ledger.reserved),
            wave=wave,
        )

    def _report(self, iterate: Iterate, origin: Array, move: Move | None, ending: Status | None) -> Report:
        state = iterate.state
        if state.estimator is None:
            violation = self._problem.constraints.violation(state.x)
        else:
            violation = iterate.estimator.here.largest_violation
        report = Report(
            x=self.reduction.expanded(state.x),
            optimality=nan,
            noise_floor=nan,
            constr_violation=violation,
            batch_size=0 if move is None else move.samples,
            penalty=0.0,
            step_norm=float(np.linalg.norm(state.x - origin)),
            ending=ending,
        )
        if not iterate.ready:
            return report
        prediction, left = iterate.prediction, iterate.estimator.likely_gain(iterate.continuous.lagrangian)
        return replace(
            report,
            fun=prediction.fun,
            fun_stderr=prediction.fun_stderr,
            gain=state.gain_since(0),
            remaining_gain=left if isfinite(left) else nan,
            optimality=prediction.optimality.expected,
            noise_floor=prediction.optimality.noise,
            penalty=float(np.linalg.norm(prediction.assessment.split.multipliers)),
        )


def _is_premature(iterate: Iterate, ending: Status) -> bool:
    """Tell whether pending answers might overturn an ending, or give the first model."""
    if not iterate.ready:
        return bool(iterate.state.pending)
    open_question = awaits_levels(iterate) or bool(with_role(iterate.state.pending, Role.LINE))
    return open_question and ending in (Status.CONVERGED, Status.STALLED)


def _noted(move: Move, sampler: Sampler) -> Move:
    """Return the move with its gain and its samples in the state."""
    after = move.iterate
    confirmed = after.state.confirmed + move.samples if after.ready and after.prediction.exact else 0
    gains = (*after.state.gains, (sampler.budget - sampler.remaining, move.gain))
    return replace(move, iterate=after.noting(confirmed=confirmed, gains=gains))
