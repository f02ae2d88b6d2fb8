"""The loop of the adaptive method: allot a round, let the model spend it, and ask whether to go on."""

import warnings
from dataclasses import replace
from math import isfinite, nan
from typing import Any

import numpy as np

from ...problem import Problem
from ...sampling.batch import Batch
from ...sampling.sampler import Sampler
from ...validation import settings_from
from ..base import Outcome, Report, Rounds, Status, alongside
from .allocation import Allowance, confirming_samples, spare_calls, steady_calls, value_calls
from .conclusion import conclude
from .constants import CHECKED_BUDGET
from .domain import Domain
from .models.base import Model, Move, Setting
from .models.choice import first_model, needs_sqp, open_model, reconsider, refuse_unfit
from .models.regression import Regression
from .models.scaling import typical_scale
from .models.sqp.ending import conclude_sqp
from .models.sqp.stencil import directions_at
from .options import AdaptiveOptions
from .outcome import CUT_SHORT, UNREPEATABLE
from .state import AdaptiveState
from .steps.lattice import nearest_whole
from .steps.linearization import Linearization
from .steps.restoration import restore
from .stopping import early_ending, growth_toward


class AdaptiveMethod:
    name = "adaptive"
    state_type = AdaptiveState

    def __init__(self, problem: Problem, budget: int, tol: float | None, options: Any) -> None:
        self.options = settings_from("options", options, AdaptiveOptions)
        refuse_unfit(self.options.estimator, problem)
        self._problem, self._tol, self._scale = problem, tol, typical_scale(problem)
        self.setting = Setting(problem, Domain(problem, self._scale), self.options)
        if problem.integers.any():
            # This refuses constraints that leave no whole move, before any worker starts.
            directions_at(self.setting, self.setting.domain.start, self._scale)
        self.spare_calls = spare_calls(budget)
        # A step begins where the last one ended. This only saves work: a model follows from its state.
        self._last: Model | None = None

    def start(self) -> AdaptiveState:
        return AdaptiveState(x=self.setting.domain.start)

    def step(self, state: AdaptiveState, sampler: Sampler) -> Rounds[tuple[AdaptiveState, Report]]:
        origin, move, ending = state.x, None, None
        if state.start is None:
            here = restore(
                Linearization(self._problem, state.x, self._scale), self.setting.domain, sampler.generator()
            )
            if self._problem.integers.any():
                here = nearest_whole(here)
            state = replace(state, x=here.x, start=here.x)
            ending = None if here.feasible else Status.INFEASIBLE
        if not self.setting.domain.movable.size:
            ending = ending or Status.CONVERGED
        if ending is None:
            state, move = yield from self._advance(state, sampler)
        if move is not None:
            ending = early_ending(state, move.model, self._allowance(state, move.model, sampler), self._tol)
            if self._is_relaxed(move.model) and ending is not Status.DIVERGING:
                ending = None
        return state, self._report(
            state, origin, move, ending or (Status.BUDGET_SPENT if move is None else None)
        )

    def conclude(self, state: AdaptiveState, sampler: Sampler, ending: Status) -> Rounds[Outcome]:
        model: Any = self._model(state)
        finish = conclude_sqp if needs_sqp(self._problem) else conclude
        if self._is_relaxed(model):
            finish, model = (conclude, model) if ending in CUT_SHORT else (conclude_sqp, None)
        return (yield from finish(self.setting, state, model, ending, self._tol, sampler))

    def _is_relaxed(self, model: Model | None) -> bool:
        """Tell whether the model only leads the way, since it can't compare whole neighbours."""
        return isinstance(model, Regression) and needs_sqp(self._problem)

    def _model(self, state: AdaptiveState) -> Model | None:
        if state.model is None:
            return None
        if self._last is None or self._last.state is not state.model:
            self._last = open_model(self.setting, state.x, state.model)
        return self._last

    def _advance(self, state: AdaptiveState, sampler: Sampler) -> Rounds[tuple[AdaptiveState, Move | None]]:
        """Spend one round of the model. There is no move if the calls left are too few for that."""
        model = self._model(state)
        allowance = self._allowance(state, model, sampler)
        if allowance.left < 1:
            return state, None
        if model is None:
            model, tested = yield from first_model(self.setting, state.x, allowance, sampler)
        else:
            model, tested = yield from reconsider(self.setting, model, state.smoothness, allowance, sampler)
        state, allowance = replace(state, smoothness=tested), self._allowance(state, model, sampler)
        if allowance.left < model.least_calls:
            return state, None
        if state.model is None and allowance.left >= CHECKED_BUDGET:
            raw = needs_sqp(self._problem)
            oracle: Any = "fun" if raw or self._problem.oracle.grad is None else "grad"
            twice = [Batch(oracle, state.x[None], sampler.fresh(1), 1, raw=raw)] * 2
            move, answers = yield from alongside(
                model.advance(replace(allowance, left=allowance.left - 2), sampler), twice
            )
            # Threads may add in any order, so the last digits need not repeat.
            one, other = (
                np.concatenate([*each.values.values()], axis=2) if raw else each.mean for each in answers
            )
            if (np.abs(one - other) > 1e-6 * (np.abs(one) if raw else np.abs(one).max())).any():
                warnings.warn(UNREPEATABLE.format(oracle=oracle), RuntimeWarning, stacklevel=1)
                state = replace(state, repeatable=False)
        else:
            move = yield from model.advance(allowance, sampler)
        self._last, prediction = move.model, move.model.prediction
        exact = prediction is not None and prediction.exact
        since_failure = None if state.since_failure is None else state.since_failure + 1
        state = replace(
            state,
            x=move.model.here.x,
            model=move.model.state,
            confirmed=state.confirmed + move.samples if exact else 0,
            since_failure=0 if move.failed else since_failure,
            gains=(*state.gains, (sampler.budget - sampler.remaining, move.gain)),
        )
        return state, move

    def _allowance(self, state: AdaptiveState, model: Model | None, sampler: Sampler) -> Allowance:
        budget, asked = sampler.budget, sampler.min_round_calls
        held = spare_calls(budget) + value_calls(self._problem, budget)
        return Allowance(
            least=max(asked, steady_calls(sampler)),
            asked=asked,
            left=sampler.remaining - held - (0 if model is None else model.curvature_calls(budget)),
            spent=budget - sampler.remaining,
            budget=budget,
            confirming=confirming_samples(self._problem, budget) - state.confirmed,
            growth=growth_toward(self._tol, None if model is None else model.prediction),
        )

    def _report(self, state: AdaptiveState, origin: Any, move: Move | None, ending: Status | None) -> Report:
        model = self._model(state)
        prediction = None if model is None else model.prediction
        report = Report(
            x=state.x,
            optimality=nan,
            noise_floor=nan,
            constr_violation=self._problem.constraints.violation(state.x)
            if model is None
            else model.here.largest_violation,
            batch_size=0 if move is None else move.samples,
            penalty=0.0,
            step_norm=float(np.linalg.norm(state.x - origin)),
            ending=ending,
        )
        if model is None or prediction is None:
            return report
        left = model.likely_gain()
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
