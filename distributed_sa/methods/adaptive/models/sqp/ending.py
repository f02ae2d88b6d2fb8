"""The end of a run on statistics or integers: the last samples, and what is left to gain."""

from dataclasses import replace
from math import inf, nan, sqrt

import numpy as np
from scipy.special import ndtri

from .....arrays import Array
from .....problem.statistics import Mean
from .....sampling.draws import PLAIN, Draws
from .....sampling.influence import estimate
from .....sampling.sampler import Sampler
from ....base import Outcome, Rounds, Status
from ...closing import SampleMean, Values, closing_batches, closing_calls
from ...constants import GAIN_LEVEL, MEASURED_MARGIN, RISING
from ...inference import PrincipalAxes
from ...outcome import CUT_SHORT, back_at_start, describe, identified, undetermined
from ...state import AdaptiveState
from ...steps.linearization import Linearization
from ...verdict import Case, judge
from ..base import Setting, Unsupported
from .feasibility import as_stated, from_closing, samples_at, shown_rows, unproven
from .margins import slacks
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
    allowed = here.feasible or not problem.constraints.kept.any()
    whole = np.array_equal(here.x[problem.integers], np.rint(here.x[problem.integers]))
    batches = closing_batches(here.x, start, closing_calls(problem, sampler) * (allowed and whole), sampler)
    closing = (yield [replace(batch, contrasts=None, raw=True) for batch in batches]) if batches else []
    values = _values(model, start, closing)
    outcome = describe(setting, state, None, here, values, ending)
    if ending is Status.INFEASIBLE and problem.integers.any():
        outcome = replace(outcome, message=_NO_WHOLE_POINT)
    fresh = [from_closing(constraint, here.x, closing) for constraint in problem.noisy] if closing else []
    if (prediction := model.prediction) is None:
        if ending is Status.CONVERGED and not all(each.shown.all() for each in fresh):
            return replace(
                outcome,
                noisy=tuple(fresh),
                status=Status.INFEASIBLE,
                message=_SINGLE_POINT,
            )
        return replace(
            outcome, noisy=tuple(fresh), remaining_gain=0.0 if ending is Status.CONVERGED else None
        )

    exact, assessment = len(problem.constraints), prediction.assessment
    outcome = replace(
        outcome,
        multipliers=identified(setting, assessment.split.multipliers[:exact]),
        bound_multipliers=np.where(problem.integers, nan, assessment.bound_multipliers),
        optimality=prediction.optimality.expected,
        noise_floor=prediction.optimality.noise,
        notes=(f"{(source := model.describe())[0].upper()}{source[1:]}.", *outcome.notes),
    )
    shown = shown_rows(model, fresh)
    outcome = replace(outcome, noisy=as_stated(model, shown, fresh, None))
    if ending in CUT_SHORT:
        return outcome
    if values.gain is not None and _is_worse(model, start, closing, values.gain):
        estimates = [from_closing(constraint, start, closing[:1], 1) for constraint in problem.noisy]
        back = back_at_start(setting, state, Linearization(problem, start, here.scale), values, ending)
        return replace(back, noisy=tuple(estimates))

    axes = PrincipalAxes(
        prediction, (yield from model.curvature(0, sampler)) if assessment.frame.face.dimension else None
    )
    left = MEASURED_MARGIN * axes.gain_bound(None, sampler.generator())
    sure, possible, ties = _among_neighbours(model)
    # The margin has its price, which a larger budget would lower.
    weights = np.abs(assessment.split.multipliers[exact:])
    price = float(
        weights
        @ np.where(
            weights > 0,
            np.abs(slacks(model.features, model.rows)[1:]) + ndtri(GAIN_LEVEL) * model.row_errors[1:],
            0.0,
        )
    )
    recent, recent_calls = state.recent_gain
    made = (
        abs(state.gain_since(0))
        if values.gain is None
        else max(abs(values.gain.mean) - (values.gain.stderr or 0.0), 0.0)
    )
    settled = not (model.state.moving or prediction.one_sample) and left + possible < inf
    case = Case(
        prediction=prediction,
        remaining=max(left + sure, price / 4) if settled else None,
        made=made,
        recent=recent * (model.state.moving or prediction.one_sample),
        recent_calls=recent_calls,
        noise=0.0 if values.at_x is None else values.at_x.deviation,
        obstacle=prediction.obstacle or ("edge" if state.failed_lately and ties is None else None),
        no_effect=prediction.flat and made == 0,
        confirmed=0 if ties is not None else state.confirmed,
        budget=sampler.budget,
    )
    verdict = judge(case, ending, tol) if shown.all() else unproven(model, shown, sampler.budget)
    outcome = replace(
        outcome,
        status=verdict.status,
        message=verdict.message,
        diagnosis=verdict.diagnosis,
        calls_needed=verdict.calls_needed,
        ties=ties,
    )
    if not (settled and shown.all() and case.in_noise and case.obstacle is None and not case.no_effect):
        return outcome
    outcome = replace(
        outcome,
        remaining_gain=left + possible + price,
        notes=(*outcome.notes, *undetermined(setting, axes, None, False)),
    )
    try:
        x_stderr, on_multipliers = axes.standard_errors()
    except Unsupported as reason:
        return replace(outcome, stderr_note=str(reason))
    moves, changes = _sensitivity(model)
    errors = np.hypot(model.row_errors, slacks(model.features, model.rows).clip(0.0, None) / RISING * 1.2)[1:]
    errors = np.where(weights > 0, errors, 0.0)
    on_multipliers = np.hypot(on_multipliers, np.linalg.norm(changes * errors, axis=1))
    return replace(
        outcome,
        noisy=as_stated(model, shown, fresh, on_multipliers[exact:]),
        x_stderr=np.hypot(x_stderr, np.linalg.norm(moves * errors, axis=1)),
        multipliers_stderr=identified(setting, on_multipliers[:exact]),
        dof=min(outcome.dof, inf if prediction.exact else max(prediction.samples - 1, 2.0)),
        stderr_note=None,
    )


def _values(model: SQP, start: Array, closing: list[Draws]) -> Values:
    if not closing:
        return Values()
    objective, sign = model.problem.objective or Mean(PLAIN), -1 if model.problem.maximize else 1

    def mean(value: Array, influence: Array) -> SampleMean | None:
        deviation = sqrt(float((influence**2).sum()) / max(len(influence) - 1, 1))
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


def _is_worse(model: SQP, start: Array, closing: list[Draws], gain: SampleMean) -> bool:
    """Tell whether fresh samples show x to be worse than the start, and the start to be feasible."""
    if not gain.bounds((1 + GAIN_LEVEL) / 2)[1] < -1e-9 * abs(model.rows[0]) or not gain.deviation + len(
        model.problem.noisy
    ):
        return False
    return all(
        from_closing(constraint, start, closing[:1], 1).shown.all() for constraint in model.problem.noisy
    )


def _among_neighbours(model: SQP) -> tuple[float, float, Array | None]:
    """Return the most that a neighbour shown feasible could gain, the same for any, and those that could."""
    race = model.state.race
    if race is None:
        return (inf, inf, None) if model.problem.integers.any() else (0.0, 0.0, None)
    standings = Standings(model, race)
    gaps, reach = standings.against(race.leader, RISING)
    open_ = ~standings.refuted & (np.arange(gaps.size) != race.leader) & (race.near | np.isfinite(gaps))
    gains = np.where(open_, np.nan_to_num(reach - gaps, nan=inf), 0.0)
    sure = gains[standings.shown | ~np.isfinite(gaps)].max(initial=0.0)
    return float(sure), float(gains.max(initial=0.0)), race.points[gains > 0]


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
