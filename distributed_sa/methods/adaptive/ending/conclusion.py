"""The end of a run: the last measurements, and the outcome that they support."""

from dataclasses import dataclass, replace
from math import inf, sqrt

import numpy as np
from scipy.special import ndtri

from ....arrays import Array
from ....sampling.sampler import Sampler
from ...base import Outcome, Rounds, Status
from ..assessment import chance_factor
from ..constants import (
    DRIFT_MARGIN,
    FEW_VARIABLES,
    GAIN_LEVEL,
    GAIN_MARGIN,
    MARGIN_SHARE,
    MOST_DRIFT,
    NEGLIGIBLE_GAIN,
    RISING,
)
from ..estimators.base import Prediction, Unsupported
from ..iterate import Iterate, with_layout
from ..parcels import exchange
from ..steps.linearization import Linearization
from .closing import (
    Values,
    measure_closing,
)
from .feasibility import Feasibility
from .findings import Findings, last_point, measure, with_last_answers
from .inference import PrincipalAxes
from .outcome import CUT_SHORT, back_at_start, describe, identified, undetermined, with_verdict
from .verdict import Case, judge

_NO_WHOLE_POINT = (
    "No point with whole values of the integer variables was found to meet the constraints. Check that they "
    "are consistent, or start elsewhere."
)
_SINGLE_POINT = (
    "The bounds and constraints leave this single point, where the samples don't show the noisy "
    "constraints to hold."
)


@dataclass(frozen=True)
class _Evidence:
    """`overfitted` says that the point minimizes common samples, from which others differ."""

    case: Case
    remaining_gain: float | None
    overfitted: bool
    ties: Array | None


def conclude(iterate: Iterate, ending: Status, tol: float | None, sampler: Sampler) -> Rounds[Outcome]:
    """Return the outcome. A run that was stopped, or that diverges, reports its point as it stands."""
    problem, before = iterate.problem, iterate
    iterate, here = last_point(before, ending in CUT_SHORT, sampler)
    if ending not in CUT_SHORT and not here.feasible:
        ending = Status.INFEASIBLE
    if not iterate.ready or ending in CUT_SHORT:
        return (yield from _as_it_stands(iterate, here, ending, sampler))
    found = yield from measure(iterate, here.x, sampler)
    if before.state.pending:
        iterate, here, found = yield from with_last_answers(before, iterate, here, found, sampler)
    values, judged = found.closing.values, before.prediction
    if not (judged.exact or judged.one_sample) and (iterate.deviations[0] or not problem.noisy):
        values = values.of_noisy_oracle()
    start = (
        Feasibility(iterate, found.closing, at_start=True) if problem.noisy and found.closing.paired else None
    )
    feasible_start = not problem.noisy if start is None else bool(start.shown.all())
    if values.is_worse and feasible_start:
        back = back_at_start(iterate, Linearization(problem, found.closing.start, here.scale), values, ending)
        return replace(back, noisy=() if start is None else start.as_stated())
    limits = Feasibility(iterate, found.closing) if problem.noisy else None
    evidence = _evidence(iterate, judged, found, limits, values, feasible_start, sampler)
    shown = limits is None or bool(limits.shown.all())
    verdict = judge(evidence.case, ending, tol) if shown or limits is None else limits.verdict(sampler.budget)
    outcome = replace(
        with_verdict(describe(iterate, here, values, verdict.status), verdict), ties=evidence.ties
    )
    if limits is not None:
        outcome = replace(outcome, noisy=limits.as_stated(), outputs=limits.outputs)
    return _with_bounds(iterate, outcome, evidence, found, limits) if shown else outcome


def _as_it_stands(iterate: Iterate, here: Linearization, ending: Status, sampler: Sampler) -> Rounds[Outcome]:
    """Return the outcome of a run that was cut short, that could not move, or that had too few calls to."""
    problem = iterate.problem
    closing, _ = yield from measure_closing(iterate, here.x, sampler)
    if iterate.state.pending:
        yield from exchange([], iterate.state.pending, iterate.state.step, 0, sampler, wait=True)
    outcome = describe(iterate, here, closing.values, ending)
    if iterate.state.layout is None:
        iterate = with_layout(iterate, [draws for _, draws in closing.answers])
    if problem.noisy and iterate.state.layout is not None:
        limits = Feasibility(iterate, closing)
        outcome = replace(outcome, noisy=limits.as_stated(), outputs=limits.outputs)
        if ending is Status.CONVERGED and not limits.shown.all():
            status = Status.INFEASIBLE if limits.violated.any() else Status.STALLED
            return replace(outcome, status=status, message=_SINGLE_POINT)
    if ending is Status.INFEASIBLE and problem.integers.any():
        return replace(outcome, message=_NO_WHOLE_POINT)
    return replace(outcome, remaining_gain=0.0) if ending is Status.CONVERGED else outcome


def _evidence(
    iterate: Iterate,
    judged: Prediction,
    found: Findings,
    limits: Feasibility | None,
    values: Values,
    feasible_start: bool,
    sampler: Sampler,
) -> _Evidence:
    """Gather what the verdict rests on. `judged` is the prediction before the last, unchecked step."""
    state, prediction = iterate.state, iterate.prediction
    made, (recent, recent_calls) = _gain_made(iterate, values, feasible_start), _recent_gain(iterate, values)
    varies = values.at_x is None or values.at_x.deviation > 1e-12 * abs(values.at_x.mean)
    overfitted = judged.one_sample and not judged.exact and varies
    nearby, ties = _among_neighbours(iterate)
    if iterate.problem.integers.all() and nearby < inf:
        recent = 0.0
    bound = _remaining_gain(prediction, found, overfitted, made, recent, sampler) + nearby
    left, price = bound, 0.0 if limits is None else limits.price
    if found.axes is None and state.x.size > FEW_VARIABLES:
        left = GAIN_MARGIN * iterate.estimator.likely_gain(iterate.continuous.lagrangian) + nearby
    noisy_limit = limits is not None and limits.shifts.any() and iterate.is_noisy
    case = Case(
        prediction=judged,
        remaining=max(left, MARGIN_SHARE * price) if left < inf else None,
        made=made,
        recent=recent,
        recent_calls=recent_calls,
        noise=_noise(iterate, values, found.axes),
        obstacle=iterate.obstacle or ("edge" if state.failures.lately and state.race is None else None),
        no_effect=prediction.flat and made == 0,
        confirmed=0 if noisy_limit or ties is not None else state.confirmed,
        budget=sampler.budget,
        limited=limits is not None,
    )
    return _Evidence(case, bound + price if bound < inf else None, overfitted, ties)


def _with_bounds(
    iterate: Iterate, outcome: Outcome, evidence: _Evidence, found: Findings, limits: Feasibility | None
) -> Outcome:
    """Add the bound on the gain left and the standard errors, as far as a feasible point supports them."""
    case, axes, converged = evidence.case, found.axes, outcome.status is Status.CONVERGED
    if not converged and (not case.in_noise or evidence.overfitted or case.obstacle or case.no_effect):
        return outcome
    outcome = replace(outcome, remaining_gain=evidence.remaining_gain)
    if axes is None:
        return replace(outcome, stderr_note=found.reason)
    partial = not iterate.setting.uses_grad and not axes.determined.all()
    if not converged and (case.improving or partial):
        return replace(outcome, stderr_note="The run has not shown that it is near a minimum.")
    notes = undetermined(iterate.setting, axes, found.wide, found.looked_far)
    return _with_errors(iterate, axes, limits, replace(outcome, notes=(*outcome.notes, *notes)))


def _gain_made(iterate: Iterate, values: Values, feasible_start: bool) -> float:
    """From an infeasible start the objective may have had to rise, which shows its scale as well."""
    made, stderr = iterate.state.gain_since(0), 0.0
    if values.gain is not None:
        made, stderr = values.gain.mean, values.gain.stderr or 0.0
    return max((made if feasible_start else abs(made)) - stderr, 0.0)


def _recent_gain(iterate: Iterate, values: Values) -> tuple[float, int]:
    """Each step's own estimate flatters it, since the step was chosen for that estimate."""
    recent, calls = iterate.state.recent_gain
    if values.gain is not None and (total := iterate.state.gain_since(0)) > 0:
        recent *= min(max(values.gain.mean + RISING * (values.gain.stderr or 0.0), 0.0) / total, 1.0)
    return recent, calls


def _remaining_gain(
    prediction: Prediction, found: Findings, overfitted: bool, made: float, recent: float, sampler: Sampler
) -> float:
    """Return the bound on the gain left in the continuous variables, or infinity if there is none."""
    axes, value = found.axes, found.closing.values.at_x
    if axes is None or not found.looked_far:
        return inf
    rounding = 0.0 if value is None else 1e-12 * abs(value.mean)
    if found.wide is not None and found.wide.clear_fall > NEGLIGIBLE_GAIN * made + rounding:
        return inf
    remaining = axes.margin * (axes.gain_bound(found.wide, sampler.generator()) + prediction.hidden_gain)
    if overfitted:
        if value is None or value.count < 2:
            return inf
        # Fitting one sample loses about √n / 2 times what other samples differ by at its minimum.
        remaining += sqrt(axes.levels.size) * value.deviation * chance_factor(1, 1 - GAIN_LEVEL)
    if not prediction.exact and (axes.drift is not None or not axes.determined.all()):
        remaining = remaining * (1 + DRIFT_MARGIN * min(axes.drift or 0.0, MOST_DRIFT)) + recent
    return remaining


def _among_neighbours(iterate: Iterate) -> tuple[float, Array | None]:
    """Return the most that a whole neighbour could gain, and those that could gain anything."""
    if (race := iterate.state.race) is None:
        return inf if iterate.problem.integers.any() else 0.0, None
    standings = iterate.standings
    gaps, reach = standings.gaps[0][1:], standings.reach(RISING)[1:]
    open_ = ~standings.violates(float(ndtri(GAIN_LEVEL)))[1:] & (race.near | np.isfinite(gaps))
    gains = np.where(open_, np.nan_to_num(reach - gaps, nan=inf), 0.0)
    # Nothing bounds what lies beyond a neighbour that is clearly better, and likely feasible.
    beaten = (gaps + reach < 0) & ~standings.violates(0.0)[1:]
    return inf if beaten.any() else float(gains.max(initial=0.0)), race.rivals[gains > 0]


def _noise(iterate: Iterate, values: Values, axes: PrincipalAxes | None) -> float:
    """Return one sample's noise in the objective. A gradient's counts by the loss that it would cause."""
    in_values = 0.0 if values.at_x is None else values.at_x.least_deviation
    if axes is None or not iterate.setting.uses_grad:
        return in_values
    return max(in_values, axes.one_sample_gain)


def _with_errors(
    iterate: Iterate, axes: PrincipalAxes, limits: Feasibility | None, outcome: Outcome
) -> Outcome:
    """Add the standard errors. Those of x and the multipliers include the noisy rows' errors and margins."""
    prediction, exact = iterate.prediction, len(iterate.problem.constraints)
    try:
        x_stderr, on_multipliers = axes.standard_errors()
    except Unsupported as reason:
        return replace(outcome, stderr_note=str(reason))
    if limits is not None and limits.shifts.any():
        moves, changes = axes.responses(np.append(np.zeros(exact), limits.shifts), iterate.continuous.metric)
        x_stderr, on_multipliers = np.hypot(x_stderr, moves), np.hypot(on_multipliers, changes)
    return replace(
        outcome,
        x_stderr=x_stderr,
        multipliers_stderr=identified(iterate.setting, on_multipliers[:exact]),
        noisy=() if limits is None else limits.as_stated(on_multipliers[exact:]),
        dof=min(outcome.dof, inf if prediction.exact else min(prediction.samples - 1, prediction.dof)),
        stderr_note=None,
    )
