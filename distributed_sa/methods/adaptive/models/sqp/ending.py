"""The end of a run on statistics or integers: the last samples, and what is left to gain."""

from collections.abc import Sequence
from dataclasses import replace
from math import inf, nan, sqrt

import numpy as np
from scipy.special import ndtri

from .....arrays import Array
from .....problem.statistics import CVaR, Mean, Quantile
from .....sampling.draws import PLAIN, Draws
from .....sampling.influence import estimate
from .....sampling.sampler import Sampler
from ....base import ConstraintEstimate, Outcome, OutputEstimate, Rounds, Status
from ...closing import SampleMean, Values, closing_batches, closing_calls
from ...constants import GAIN_LEVEL, MARGIN_AS_ERROR, MARGIN_SHARE, RISING
from ...inference import PrincipalAxes
from ...outcome import CUT_SHORT, back_at_start, describe, identified, undetermined, with_verdict
from ...state import AdaptiveState
from ...steps.linearization import Linearization
from ...verdict import Case, judge
from ..base import Setting, Unsupported
from .feasibility import as_stated, from_closing, samples_at, shown_rows, unproven
from .margins import slacks, tail_samples
from .model import SQP, begin_sqp
from .racing import Standings

_NO_WHOLE_POINT = (
    "No point with whole values of the integer variables was found to meet the constraints. Check that they "
    "are consistent, or start elsewhere."
)
_SINGLE_POINT = (
    "The bounds and constraints leave this single point, where the samples don't show the noisy "
    "constraints to hold."
)


def conclude_sqp(
    setting: Setting,
    state: AdaptiveState,
    model: SQP | None,
    ending: Status,
    tol: float | None,
    sampler: Sampler,
) -> Rounds[Outcome]:
    model = model or begin_sqp(setting, state.x)
    problem, here = setting.problem, model.here
    start = here.x if state.start is None else state.start
    callable_ = here.feasible or not problem.constraints.kept.any()
    batches = closing_batches(here.x, start, closing_calls(problem, sampler) * callable_, sampler)
    closing = (yield [replace(batch, contrasts=None, raw=True) for batch in batches]) if batches else []
    values = _beyond_the_tail(model, _values(model, start, closing))
    fresh = (
        tuple(from_closing(constraint, here.x, closing) for constraint in problem.noisy) if closing else ()
    )
    outcome = replace(describe(setting, state, None, here, values, ending), noisy=fresh)
    if (prediction := model.prediction) is None:
        return _without_slopes(model, outcome)

    shown = shown_rows(model, fresh)
    outcome = replace(
        outcome,
        noisy=(stated := as_stated(model, shown, fresh, None)),
        outputs=_limited_outputs(model, stated),
        multipliers=identified(setting, prediction.assessment.split.multipliers[: len(problem.constraints)]),
        bound_multipliers=np.where(problem.integers, nan, prediction.assessment.bound_multipliers),
        optimality=prediction.optimality.expected,
        noise_floor=prediction.optimality.noise,
        notes=(f"{(source := model.describe())[0].upper()}{source[1:]}.", *outcome.notes),
    )
    if ending in CUT_SHORT:
        return outcome
    paired = problem.noisy if values.gain is not None and not np.array_equal(start, here.x) else ()
    at_start = tuple(from_closing(constraint, start, closing[:1], 1) for constraint in paired)
    feasible_start = len(at_start) == len(problem.noisy) and all(each.shown.all() for each in at_start)
    if values.is_worse and feasible_start:
        back = back_at_start(setting, state, Linearization(problem, start, here.scale), values, ending)
        return replace(back, noisy=at_start)

    free = prediction.assessment.frame.face.dimension
    axes = PrincipalAxes(prediction, (yield from model.curvature(0, sampler)) if free else None)
    left, price = axes.margin * axes.gain_bound(None, sampler.generator()), _price_of_margins(model)
    nearby, ties = _among_neighbours(model)
    travelling = model.state.moving or prediction.one_sample
    recent, recent_calls = state.recent_gain
    made = state.gain_since(0) if values.gain is None else values.gain.mean
    # From an infeasible start the objective may have had to rise, which shows its scale as well.
    made = max(made, 0.0) if feasible_start else abs(made)
    case = Case(
        prediction=prediction,
        remaining=None if travelling or left + nearby == inf else max(left + nearby, MARGIN_SHARE * price),
        made=made if values.gain is None else max(made - (values.gain.stderr or 0.0), 0.0),
        recent=recent * (travelling or nearby == inf),
        recent_calls=recent_calls,
        noise=0.0 if values.at_x is None else values.at_x.least_deviation,
        obstacle=prediction.obstacle or ("edge" if state.failed_lately and ties is None else None),
        no_effect=prediction.flat and made == 0,
        confirmed=state.confirmed if ties is None else 0,
        budget=sampler.budget,
    )
    verdict = judge(case, ending, tol) if shown.all() else unproven(model, shown, sampler.budget)
    outcome = replace(with_verdict(outcome, verdict), ties=ties)
    settled = shown.all() and case.in_noise and not (case.obstacle or case.no_effect)
    if case.remaining is None or not (settled or verdict.status is Status.CONVERGED):
        return outcome
    notes = (*outcome.notes, *undetermined(setting, axes, None, False))
    return _with_errors(
        model, axes, replace(outcome, remaining_gain=left + nearby + price, notes=notes), fresh
    )


def _without_slopes(model: SQP, outcome: Outcome) -> Outcome:
    """Return the outcome of a run that could not move, or that had too few calls to."""
    if outcome.status is Status.INFEASIBLE and model.problem.integers.any():
        return replace(outcome, message=_NO_WHOLE_POINT)
    if outcome.status is not Status.CONVERGED:
        return outcome
    if all(each.shown.all() for each in outcome.noisy):
        return replace(outcome, remaining_gain=0.0)
    violated = any(each.active.any() for each in outcome.noisy)
    return replace(outcome, status=Status.INFEASIBLE if violated else Status.STALLED, message=_SINGLE_POINT)


def _limited_outputs(model: SQP, stated: Sequence[ConstraintEstimate]) -> dict[str, OutputEstimate]:
    """Return the outputs whose mean is constrained, which the pool knows better than the closing samples."""
    assert model.state.layout is not None
    outputs = {}
    for constraint, each in zip(model.problem.noisy, stated, strict=True):
        if isinstance(mean := constraint.statistic, Mean):
            shape = model.state.layout.shapes[mean.name]
            outputs[mean.name] = OutputEstimate(
                *(part.reshape(shape) if shape else part.item() for part in (each.estimate, each.stderr))
            )
    return outputs


def _prices(model: SQP) -> Array:
    """Return the size of each row's multiplier, with 0 for the objective."""
    assert model.prediction is not None
    return np.append(
        0.0, np.abs(model.prediction.assessment.split.multipliers[len(model.problem.constraints) :])
    )


def _price_of_margins(model: SQP) -> float:
    """Return the most that the binding rows' true distance from their limits may cost."""
    prices = _prices(model)
    distances = np.abs(slacks(model.features, model.rows)) + ndtri(GAIN_LEVEL) * model.row_errors
    return float(prices @ np.where(prices > 0, distances, 0.0))


def _with_errors(
    model: SQP, axes: PrincipalAxes, outcome: Outcome, fresh: Sequence[ConstraintEstimate]
) -> Outcome:
    """Add the standard errors. Those of x and the multipliers include the rows' errors and their margins."""
    assert model.prediction is not None
    try:
        x_stderr, on_multipliers = axes.standard_errors()
    except Unsupported as reason:
        return replace(outcome, stderr_note=str(reason))
    margins = np.maximum(slacks(model.features, model.rows), 0.0)
    errors = np.where(_prices(model) > 0, np.hypot(model.row_errors, MARGIN_AS_ERROR * margins), 0.0)[1:]
    moves, changes = (np.linalg.norm(response * errors, axis=1) for response in _sensitivity(model))
    exact, noisy = np.split(np.hypot(on_multipliers, changes), [len(model.problem.constraints)])
    return replace(
        outcome,
        noisy=as_stated(model, np.ones(noisy.size, bool), fresh, noisy),
        x_stderr=np.hypot(x_stderr, moves),
        multipliers_stderr=identified(model.setting, exact),
        dof=min(outcome.dof, inf if model.prediction.exact else max(model.prediction.samples - 1, 2.0)),
        stderr_note=None,
    )


def _values(model: SQP, start: Array, closing: list[Draws]) -> Values:
    if not closing:
        return Values()
    objective, sign = model.problem.objective or Mean(PLAIN), -1 if model.problem.maximize else 1

    def mean(value: Array, influence: Array) -> SampleMean | None:
        deviation = sqrt(float((influence**2).sum()) / max(len(influence) - 1, 1))
        deviation *= deviation > 1e-13 * abs(float(value[0]))
        return (
            SampleMean(sign * float(value[0]), deviation, len(influence))
            if np.isfinite(value[0] + deviation)
            else None
        )

    at_x = mean(*estimate(objective, model.x, samples_at(closing)))
    if np.array_equal(model.x, start):
        return Values(at_x, at_x, at_x and SampleMean(0.0, 0.0, at_x.count))
    if next(iter(closing[0].values.values())).shape[1] < 2:
        return Values(at_x)
    after, before = (estimate(objective, x, closing[0].at(at)) for at, x in enumerate((model.x, start)))
    return Values(at_x, mean(*before), mean(before[0] - after[0], before[1] - after[1]))


def _beyond_the_tail(model: SQP, values: Values) -> Values:
    """Withhold the errors of closing samples that are too few to reach the objective's tail.

    The pool then gives the value at x, if it has more of them.
    """
    levels = model.state.levels
    if levels is None or not isinstance(model.problem.objective, Quantile | CVaR):
        return values
    share = tail_samples(model.features, np.ones(model.features.size))[0]
    at_x, at_start, gain = (
        each and replace(each, unseen=share * each.count < 1)
        for each in (values.at_x, values.at_start, values.gain)
    )
    if at_x is not None and at_x.unseen and (count := int(levels.worth[0])) > at_x.count:
        at_x = SampleMean(float(model.rows[0]), float(model.row_errors[0]) * sqrt(count), count)
    return Values(at_x, at_start, gain)


def _among_neighbours(model: SQP) -> tuple[float, Array | None]:
    """Return the most that a neighbour could gain, and those that could gain anything."""
    race = model.state.race
    if race is None:
        return inf if model.problem.integers.any() else 0.0, None
    standings = Standings(model, race)
    gaps, reach = standings.against(race.leader, RISING)
    ruled_out = standings.refuted | (standings.violations > ndtri(GAIN_LEVEL) * standings.rows[1]).any(axis=1)
    open_ = ~ruled_out & (np.arange(gaps.size) != race.leader) & (race.near | np.isfinite(gaps))
    gains = np.where(open_, np.nan_to_num(reach - gaps, nan=inf), 0.0)
    return float(gains.max(initial=0.0)), race.points[gains > 0]


def _sensitivity(model: SQP) -> tuple[Array, Array]:
    """Return how x and the multipliers answer to a shift of each noisy row, by the KKT system."""
    assert model.prediction is not None
    local, face = model.continuous, model.prediction.assessment.split.face
    here, free, rows = local.here, face.free, np.flatnonzero(face.rows)
    matrix = np.asarray(here.matrix @ np.eye(free.size))[np.ix_(rows, free)]
    system = np.block(
        [[local.hessian[np.ix_(free, free)], matrix.T], [matrix, np.zeros((rows.size, rows.size))]]
    )
    shifts = np.diag(here.weights)[rows, len(model.problem.constraints) :]
    solved = np.linalg.lstsq(system, np.vstack([np.zeros((free.sum(), shifts.shape[1])), shifts]))[0]
    moves, changes = np.zeros((free.size, shifts.shape[1])), np.zeros((face.rows.size, shifts.shape[1]))
    moves[free], changes[rows] = solved[: free.sum()], solved[free.sum() :]
    return moves * model.scale[:, None], changes * here.weights[:, None]
