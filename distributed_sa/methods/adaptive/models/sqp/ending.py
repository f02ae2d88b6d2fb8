"""The end of a run on statistics or integers: whether the point is shown feasible, and what is left to gain."""

from dataclasses import replace
from math import inf, nan, sqrt

import numpy as np
from scipy.special import ndtri

from .....arrays import Array, Mask
from .....problem.statistics import Mean, NoisyConstraint
from .....sampling.draws import PLAIN, Draws
from .....sampling.influence import estimate, standard_error
from .....sampling.sampler import Sampler
from ....base import ConstraintEstimate, Outcome, Rounds, Status
from ...closing import SampleMean, Values, closing_batches, closing_calls
from ...constants import GAIN_LEVEL, LEAST_EVENTS, MEASURED_MARGIN, NEAR_LIMIT, RISING, SIGNIFICANT, TINY
from ...inference import PrincipalAxes
from ...outcome import CUT_SHORT, back_at_start, describe, identified, undetermined
from ...state import AdaptiveState
from ...steps.linearization import Linearization
from ...verdict import Case, Verdict, judge, rounded_calls
from ..base import Setting, Unsupported
from .margins import holding, near_limits, slacks, tail_samples, too_thin
from .model import SQP, begin_sqp
from .racing import Standings

_NO_WHOLE_POINT = (
    "No point with whole values of the integer variables was found to meet the constraints. Check that they "
    "are consistent, or start elsewhere."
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
    fresh = [_fresh(constraint, here.x, closing) for constraint in problem.noisy] if closing else []
    if (prediction := model.prediction) is None:
        if ending is Status.CONVERGED and not all(each.shown.all() for each in fresh):
            return replace(
                outcome,
                noisy=tuple(fresh),
                status=Status.INFEASIBLE,
                message="The bounds and constraints leave this single point, where the samples don't show the noisy constraints to hold.",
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
    shown = _shown(model, fresh)
    outcome = replace(outcome, noisy=_estimates(model, shown, fresh, None))
    if ending in CUT_SHORT:
        return outcome
    if values.gain is not None and _is_worse(model, start, closing, values.gain):
        estimates = [_fresh(constraint, start, closing[:1], 1) for constraint in problem.noisy]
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
        remaining=left + sure + price / 2 if settled else None,
        made=made,
        recent=recent * (model.state.moving or prediction.one_sample),
        recent_calls=recent_calls,
        noise=0.0 if values.at_x is None else values.at_x.deviation,
        obstacle=prediction.obstacle or ("edge" if state.failed_lately and ties is None else None),
        no_effect=prediction.flat and made == 0,
        confirmed=0 if ties is not None else state.confirmed,
        budget=sampler.budget,
    )
    verdict = judge(case, ending, tol) if shown.all() else _unproven(model, shown, sampler.budget)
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
        noisy=_estimates(model, shown, fresh, on_multipliers[exact:]),
        x_stderr=np.hypot(x_stderr, np.linalg.norm(moves * errors, axis=1)),
        multipliers_stderr=identified(setting, on_multipliers[:exact]),
        dof=min(outcome.dof, inf if prediction.exact else max(prediction.samples - 1, 2.0)),
        stderr_note=None,
    )


def _samples(closing: list[Draws], point: int = 0) -> dict[str, Array]:
    return {name: np.concatenate([each.at(point)[name] for each in closing]) for name in closing[0].values}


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

    at_x = mean(*estimate(objective, model.x, _samples(closing)))
    if np.array_equal(model.x, start):
        return Values(at_x, at_x, at_x and SampleMean(0.0, 0.0, at_x.count))
    if next(iter(closing[0].values.values())).shape[1] < 2:
        return Values(at_x)
    after, before = (estimate(objective, x, closing[0].at(at)) for at, x in enumerate((model.x, start)))
    return Values(at_x, mean(*before), mean(before[0] - after[0], before[1] - after[1]))


def _fresh(constraint: NoisyConstraint, x: Array, closing: list[Draws], point: int = 0) -> ConstraintEstimate:
    """Return a constraint as the closing samples alone show it."""
    rows, influence = estimate(constraint.statistic, x, _samples(closing, point))
    errors = standard_error(influence)
    slack = np.minimum(rows - constraint.lower, constraint.upper - rows)
    shown = (slack >= SIGNIFICANT * errors) & (len(influence) >= 10 * LEAST_EVENTS)
    return ConstraintEstimate(
        estimate=rows, stderr=errors, multipliers=nan * rows, active=slack < 0, shown=shown
    )


def _is_worse(model: SQP, start: Array, closing: list[Draws], gain: SampleMean) -> bool:
    """Tell whether fresh samples show x to be worse than the start, and the start to be feasible."""
    if not gain.bounds((1 + GAIN_LEVEL) / 2)[1] < -1e-9 * abs(model.rows[0]) or not gain.deviation + len(
        model.problem.noisy
    ):
        return False
    return all(_fresh(constraint, start, closing[:1], 1).shown.all() for constraint in model.problem.noisy)


def _shown(model: SQP, fresh: list[ConstraintEstimate]) -> Mask:
    """Mark the noisy rows that the pool shows to hold, unless the closing samples plainly contradict it."""
    features, levels = model.features, model.state.levels
    assert levels is not None
    counts = tail_samples(features, levels.worth)
    shown = holding(features, model.rows, model.row_errors, counts, model.problem.confidence) & ~too_thin(
        features, levels
    )
    for term, constraint, each in zip(features.terms[1:], model.problem.noisy, fresh, strict=False):
        slack = np.minimum(each.estimate - constraint.lower, constraint.upper - each.estimate)
        shown[term.rows] &= ~(slack < -NEAR_LIMIT * each.stderr - 1e-8 * np.abs(each.estimate))
    return shown[1:] & (model.state.travel is None or not model.state.travel.noisy)


def _estimates(
    model: SQP, shown: Mask, fresh: list[ConstraintEstimate], errors: Array | None
) -> tuple[ConstraintEstimate, ...]:
    """Return each noisy constraint in the terms in which it was stated."""
    assert model.prediction is not None and model.state.levels is not None  # noqa: PT018
    features, found = model.features, []
    multipliers = model.prediction.assessment.split.multipliers[len(model.problem.constraints) :]
    near = near_limits(features, model.rows, model.row_errors)
    for at, (term, constraint) in enumerate(zip(features.terms[1:], model.problem.noisy, strict=True)):
        own = slice(term.rows.start - 1, term.rows.stop - 1)
        rows, stderr, rate = model.rows[term.rows], model.row_errors[term.rows], 1.0
        if type(term.statistic) is not type(constraint.statistic):
            # The quantile's influence is the event's over the density, which turns the one into the other.
            level = float(np.where(np.isfinite(constraint.upper), constraint.upper, constraint.lower).item())
            density = sqrt(level * (1 - level) / (model.state.levels.spreads[term.features][0] + TINY))
            rate = density * (-1 if vars(constraint.statistic)["above"] is None else 1)
            threshold = np.where(np.isfinite(term.upper), term.upper, term.lower)
            rows, stderr = (
                np.clip(level + rate * (rows - threshold), 0.0, 1.0),
                np.minimum(density * stderr, 1.0),
            )
            if (
                fresh
                and not near[term.rows].all()
                | (slacks(features, model.rows)[term.rows] < -NEAR_LIMIT * model.row_errors[term.rows]).all()
            ):
                rows, stderr = fresh[at].estimate, fresh[at].stderr
        # A multiplier from the density has that estimate's own error, of about a fifth.
        spread = (
            None if errors is None else np.hypot(errors[own], (rate != 1) * multipliers[own] / 5) / abs(rate)
        )
        found.append(
            ConstraintEstimate(
                estimate=rows,
                stderr=stderr,
                multipliers=multipliers[own] / rate,
                multipliers_stderr=spread,
                active=multipliers[own] != 0,
                shown=shown[own],
            )
        )
    return tuple(found)


def _among_neighbours(model: SQP) -> tuple[float, float, Array | None]:
    """Return the most that a neighbour could gain: of those shown feasible, and of all that may be. Then the ties."""
    race = model.state.race
    if race is None:
        return (inf, inf, None) if model.problem.integers.any() else (0.0, 0.0, None)
    standings = Standings(model, race)
    gaps, reach = standings.against(race.leader, RISING)
    open_ = ~standings.refuted & (np.arange(gaps.size) != race.leader) & (race.near | np.isfinite(gaps))
    gains = np.where(open_, np.nan_to_num(reach - gaps, nan=inf), 0.0)
    sure = gains[standings.shown | ~np.isfinite(gaps)].max(initial=0.0)
    return float(sure), float(gains.max(initial=0.0)), race.points[gains > 0]


def _unproven(model: SQP, shown: Mask, budget: int) -> Verdict:
    """Tell a constraint that can't be met from one that the samples left open."""
    features, local, levels = model.features, model.surrogate, model.state.levels
    assert levels is not None
    names = [
        str(each)
        for each, term in zip(model.problem.noisy, features.terms[1:], strict=True)
        for _ in term.lower
    ]

    def listed(marks: Mask) -> str:
        return "; ".join(dict.fromkeys(name for name, mark in zip(names, marks, strict=True) if mark))

    slack, errors = slacks(features, model.rows)[1:], model.row_errors[1:]
    violated = slack < -SIGNIFICANT * errors
    if violated.any() and not model.state.moving and model.state.travel is None:
        reached = slacks(features, local.rows(local.step(model.state.radius).x))[1:]
        stuck = (
            model.state.race.decided
            if model.state.race is not None and model.problem.integers.all()
            else False
        )
        if stuck or (reached[violated] < slack[violated] / 2).any():
            return Verdict(
                Status.INFEASIBLE,
                f"The samples show that this can't be met near the point: {listed(violated)}. Check that the constraints are consistent, or start elsewhere.",
            )
    counts = tail_samples(features, levels.worth)[1:]
    thin = too_thin(features, levels)[1:] | (
        ~shown & (slack > 0) & ~(model.in_means[1:] @ levels.spreads != 0)
    )
    if thin.any():
        calls = rounded_calls(budget * max(4.0, min(10 * LEAST_EVENTS / (counts[thin].min() + TINY), 1e6)))
        return Verdict(
            Status.BUDGET_SPENT,
            f"The samples could not show feasibility, as they are too few for so thin a tail: {listed(thin)}.",
            f"That would take about {calls:,} calls or more.",
            calls,
        )
    calls = rounded_calls(4 * budget)
    return Verdict(
        Status.BUDGET_SPENT,
        f"The samples could not show feasibility with {model.problem.confidence:.3g} confidence: {listed(~shown)}.",
        f"A budget of about {calls:,} would likely settle it.",
        calls,
    )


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
