"""The end of a run: the last measurements, and the outcome that they support."""

from dataclasses import dataclass, replace
from math import inf, sqrt

import numpy as np

from ...arrays import Array
from ...sampling.sampler import Sampler
from ..base import Outcome, Rounds, Status
from .assessment import chance_factor
from .closing import (
    Values,
    available_calls,
    closing_calls,
    measure_values,
    measure_wide_rises,
    short_axes,
)
from .constants import (
    DRIFT_MARGIN,
    FEW_VARIABLES,
    GAIN_LEVEL,
    GAIN_MARGIN,
    MOST_DRIFT,
    NEGLIGIBLE_GAIN,
    RISING,
)
from .inference import PrincipalAxes, WideRises
from .models.base import Model, Prediction, Setting, Unsupported
from .models.scaling import scale_at, typical_scale
from .outcome import CUT_SHORT, back_at_start, describe, identified, undetermined, with_verdict
from .state import AdaptiveState
from .steps.linearization import Linearization
from .steps.restoration import restore
from .verdict import Case, judge


@dataclass(frozen=True)
class _Findings:
    """What the last rounds showed. `reason` says why there are no `axes`."""

    values: Values
    axes: PrincipalAxes | None = None
    reason: str = ""
    wide: WideRises | None = None
    looked_far: bool = True


def conclude(
    setting: Setting,
    state: AdaptiveState,
    model: Model | None,
    ending: Status,
    tol: float | None,
    sampler: Sampler,
) -> Rounds[Outcome]:
    """Return the outcome. A run that was stopped, or that diverges, reports its point as it stands."""
    problem = setting.problem
    here = Linearization(problem, state.x, typical_scale(problem)) if model is None else model.here
    judged = None if model is None else model.prediction
    if ending not in CUT_SHORT:
        if model is not None:
            model = model.after_last_step()
            here = model.here
        if not here.settled:
            here = restore(here, setting.domain, sampler.generator())
            ending = ending if here.feasible else Status.INFEASIBLE
    prediction = None if model is None else model.prediction
    start = here.x if state.start is None else state.start
    if model is None or prediction is None or judged is None or ending in CUT_SHORT:
        values = yield from measure_values(here.x, start, closing_calls(setting.problem, sampler), sampler)
        outcome = describe(setting, state, model, here, values, ending)
        return replace(outcome, remaining_gain=0.0) if ending is Status.CONVERGED else outcome

    recent, recent_calls = state.recent_gain
    found = yield from _measure(setting, model, prediction, here.x, start, sampler)
    if not (judged.exact or judged.one_sample):
        found = replace(found, values=found.values.of_noisy_oracle())
    values, axes = found.values, found.axes
    if values.is_worse:
        return back_at_start(setting, state, Linearization(problem, start, here.scale), values, ending)

    if values.gain is not None and (total := state.gain_since(0)) > 0:
        # Each step's own estimate flatters it, since the step was chosen for that estimate.
        recent *= min(max(values.gain.mean + RISING * (values.gain.stderr or 0.0), 0.0) / total, 1.0)
    made = (
        state.gain_since(0)
        if values.gain is None
        else max(values.gain.mean - (values.gain.stderr or 0.0), 0.0)
    )
    overfitted = (
        judged.one_sample
        and not judged.exact
        and (values.at_x is None or values.at_x.deviation > 1e-12 * abs(values.at_x.mean))
    )
    remaining = _remaining_gain(prediction, found, overfitted, made, recent, sampler)
    estimated = axes is None and here.x.size > FEW_VARIABLES and model.likely_gain() < inf
    case = Case(
        prediction=judged,
        remaining=GAIN_MARGIN * model.likely_gain() if estimated else remaining,
        made=made,
        recent=recent,
        recent_calls=recent_calls,
        noise=_noise(setting, values, axes),
        obstacle=prediction.obstacle or ("edge" if state.failed_lately else None),
        no_effect=prediction.flat and made == 0,
        confirmed=state.confirmed,
        budget=sampler.budget,
    )
    verdict = judge(case, ending, tol)
    outcome = describe(setting, state, model, here, values, verdict.status)
    trusted = verdict.status is Status.CONVERGED or (
        case.in_noise and not overfitted and case.obstacle is None and not case.no_effect
    )
    outcome = replace(with_verdict(outcome, verdict), remaining_gain=remaining if trusted else None)
    if not trusted:
        return outcome
    if axes is None:
        return replace(outcome, stderr_note=found.reason)
    partial = problem.oracle.grad is None and not axes.determined.all()
    if verdict.status is not Status.CONVERGED and (case.improving or partial):
        return replace(outcome, stderr_note="The run has not shown that it is near a minimum.")
    outcome = replace(
        outcome, notes=(*outcome.notes, *undetermined(setting, axes, found.wide, found.looked_far))
    )
    try:
        x_stderr, on_multipliers = axes.standard_errors()
    except Unsupported as reason:
        return replace(outcome, stderr_note=str(reason))
    dof = min(outcome.dof, inf if prediction.exact else min(prediction.samples - 1, prediction.dof))
    return replace(
        outcome,
        x_stderr=x_stderr,
        multipliers_stderr=identified(setting, on_multipliers),
        dof=dof,
        stderr_note=None,
    )


def _remaining_gain(
    prediction: Prediction, found: _Findings, overfitted: bool, made: float, recent: float, sampler: Sampler
) -> float | None:
    """Return the bound on the gain left, or None if the probes support none."""
    axes, value = found.axes, found.values.at_x
    if axes is None or not found.looked_far:
        return None
    rounding = 0.0 if value is None else 1e-12 * abs(value.mean)
    if found.wide is not None and found.wide.clear_fall > NEGLIGIBLE_GAIN * made + rounding:
        return None
    remaining = axes.margin * (axes.gain_bound(found.wide, sampler.generator()) + prediction.hidden_gain)
    if overfitted:
        if value is None or value.count < 2:
            return None
        # Fitting one sample loses about √n / 2 times what other samples differ by at its minimum.
        remaining += sqrt(axes.levels.size) * value.deviation * chance_factor(1, 1 - GAIN_LEVEL)
    if not prediction.exact and (axes.drift is not None or not axes.determined.all()):
        remaining = remaining * (1 + DRIFT_MARGIN * min(axes.drift or 0.0, MOST_DRIFT)) + recent
    return remaining if remaining < inf else None


def _noise(setting: Setting, values: Values, axes: PrincipalAxes | None) -> float:
    """Return one sample's noise in the objective. A gradient's counts by the loss that it would cause."""
    in_values = 0.0 if values.at_x is None else values.at_x.least_deviation
    return (
        in_values
        if axes is None or setting.problem.oracle.grad is None
        else max(in_values, axes.one_sample_gain)
    )


def _measure(
    setting: Setting, model: Model, prediction: Prediction, x: Array, start: Array, sampler: Sampler
) -> Rounds[_Findings]:
    """Measure the curvature, then the objective, and probe far along any axis that did not clearly rise."""
    spent, dimension = sampler.budget - sampler.remaining, prediction.assessment.frame.face.dimension
    held = min(
        model.curvature_calls(sampler.budget), max(spent // 6, 4 * (dimension + 1) * model.least_calls)
    )
    calls = min(held, available_calls(sampler) - closing_calls(setting.problem, sampler))
    try:
        curvature = (yield from model.curvature(calls, sampler)) if dimension else None
    except Unsupported as reason:
        return _Findings(
            (yield from measure_values(x, start, closing_calls(setting.problem, sampler), sampler)),
            reason=str(reason),
        )
    axes, problem = PrincipalAxes(prediction, curvature), setting.problem
    scale, doubtful = scale_at(problem, typical_scale(problem), x), axes.axes[:, ~axes.determined]
    calls = closing_calls(setting.problem, sampler)
    if not (
        doubtful.size
        and short_axes(doubtful, np.minimum(scale, model.here.scale) if prediction.flat else scale)
    ):
        return _Findings((yield from measure_values(x, start, calls, sampler)), axes)
    calls = min(calls, max(calls // 2, 4))
    wide = yield from measure_wide_rises(
        setting,
        prediction,
        doubtful,
        scale,
        min(available_calls(sampler) - calls, max(spent // 20, 10 * doubtful.size)),
        sampler,
    )
    values = yield from measure_values(x, start, closing_calls(setting.problem, sampler), sampler)
    return _Findings(values, axes, wide=wide, looked_far=wide is not None)
