"""What the samples show of the noisy constraints at the answer, in the terms in which they were stated."""

from collections.abc import Sequence
from dataclasses import replace
from math import nan, sqrt

import numpy as np

from .....arrays import Array, Mask
from .....problem.statistics import NoisyConstraint, Probability
from .....sampling.draws import Draws
from .....sampling.influence import estimate, standard_error
from ....base import ConstraintEstimate, Status
from ...constants import (
    DENSITY_ERROR,
    LEAST_EVENTS,
    LEAST_VALUES,
    NEAR_LIMIT,
    SIGNIFICANT,
    STEP_LENGTHS,
    TINY,
)
from ...verdict import Verdict, rounded_calls
from .features import Term
from .margins import holding, slacks, tail_samples, too_thin
from .model import SQP


def samples_at(closing: list[Draws], point: int = 0) -> dict[str, Array]:
    return {name: np.concatenate([each.at(point)[name] for each in closing]) for name in closing[0].values}


def _slack(constraint: NoisyConstraint, rows: Array) -> Array:
    return np.asarray(np.minimum(rows - constraint.lower, constraint.upper - rows))


def from_closing(
    constraint: NoisyConstraint, x: Array, closing: list[Draws], point: int = 0
) -> ConstraintEstimate:
    """Return a constraint as the closing samples alone show it. `active` marks the rows that they refute."""
    rows, influence = estimate(constraint.statistic, x, samples_at(closing, point))
    errors, slack = standard_error(influence), _slack(constraint, rows)
    # Samples that all agree may have missed an event. Two such errors make the rule of three.
    doubts = np.where(errors > 0, errors, LEAST_EVENTS / 2 / len(influence))
    errors = doubts if isinstance(constraint.statistic, Probability) else errors
    shown = (slack >= np.maximum(SIGNIFICANT * errors, 2 * doubts)) & (len(influence) >= LEAST_VALUES)
    return ConstraintEstimate(
        estimate=rows,
        stderr=errors,
        multipliers=nan * rows,
        active=slack < -SIGNIFICANT * errors,
        shown=shown,
    )


def shown_rows(model: SQP, fresh: Sequence[ConstraintEstimate]) -> Mask:
    """Mark the noisy rows that the pool shows to hold, unless the closing samples plainly contradict it."""
    features, levels = model.features, model.state.levels
    assert levels is not None
    counts = tail_samples(features, levels.worth)
    shown = holding(features, model.rows, model.row_errors, counts, model.problem.confidence) & ~too_thin(
        features, levels
    )
    for term, constraint, each in zip(features.terms[1:], model.problem.noisy, fresh, strict=False):
        slack = _slack(constraint, each.estimate)
        shown[term.rows] &= ~(slack < -NEAR_LIMIT * each.stderr - 1e-8 * np.abs(each.estimate))
    return shown[1:] & (model.state.travel is None or not model.state.travel.noisy)


def as_stated(
    model: SQP, shown: Mask, fresh: Sequence[ConstraintEstimate], errors: Array | None
) -> tuple[ConstraintEstimate, ...]:
    """Return each noisy constraint in the terms in which it was stated."""
    assert model.prediction is not None and model.state.levels is not None  # noqa: PT018
    multipliers, found = model.prediction.assessment.split.multipliers[len(model.problem.constraints) :], []
    tails = tail_samples(model.features, model.state.levels.worth)
    near = np.abs(slacks(model.features, model.rows)) <= NEAR_LIMIT * model.row_errors
    for at, (term, constraint) in enumerate(zip(model.features.terms[1:], model.problem.noisy, strict=True)):
        own = slice(term.rows.start - 1, term.rows.stop - 1)
        row = ConstraintEstimate(
            estimate=model.rows[term.rows],
            stderr=model.row_errors[term.rows],
            multipliers=multipliers[own],
            multipliers_stderr=None if errors is None else errors[own],
            active=multipliers[own] != 0,
            shown=shown[own],
        )
        if type(term.statistic) is not type(constraint.statistic):
            spread, tail = model.state.levels.spreads[term.features][0], tails[term.rows][0]
            row = _as_probability(row, term, constraint, spread, max(tail, 1.0))
            if fresh and not near[term.rows].all():
                row = replace(row, estimate=fresh[at].estimate, stderr=fresh[at].stderr)
        found.append(row)
    return tuple(found)


def _as_probability(
    row: ConstraintEstimate, term: Term, stated: NoisyConstraint, spread: float, tail: float
) -> ConstraintEstimate:
    """Turn a quantile's row into the probability's that it stood for, to first order around the limit.

    A sample's influence on the quantile, whose variance is `spread`, is that on the event over the density.
    There are `tail` samples beyond the quantile.
    """
    level, threshold = (
        np.where(np.isfinite(each.upper), each.upper, each.lower).item() for each in (stated, term)
    )
    density = sqrt(level * (1 - level) / (spread + TINY))
    rate, errors = density * (-1 if vars(stated.statistic)["above"] is None else 1), row.multipliers_stderr
    return replace(
        row,
        estimate=np.clip(level + rate * (row.estimate - threshold), 0.0, 1.0),
        stderr=np.minimum(density * row.stderr, 1.0),
        multipliers=row.multipliers / rate,
        multipliers_stderr=None
        if errors is None
        else np.hypot(errors, DENSITY_ERROR * tail**-0.25 * row.multipliers) / density,
    )


def _may_halve(model: SQP, violated: Mask) -> bool:
    """Tell whether a step of a few scales may halve the violations, given the errors of the slopes."""
    local, slopes = model.surrogate, model.state.slopes
    assert slopes is not None
    if (tail_samples(model.features, slopes.worth)[1:][violated] < LEAST_EVENTS).any():
        return True
    doubt = np.sqrt(((model.in_means @ slopes.errors * model.scale) ** 2).sum(axis=2).mean(axis=0))
    wanted = (slacks(model.features, model.rows) / 2 - SIGNIFICANT * doubt)[1:]
    return any(
        (slacks(model.features, local.rows(local.step(radius).x))[1:] >= wanted)[violated].all()
        for radius in (model.state.radius, *STEP_LENGTHS)
    )


def unproven(model: SQP, shown: Mask, budget: int) -> Verdict:
    """Tell a constraint that can't be met from one that the samples left open."""
    features, levels = model.features, model.state.levels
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
        stuck = model.prediction is not None and model.prediction.exact
        if stuck or not _may_halve(model, violated):
            return Verdict(
                Status.INFEASIBLE,
                f"The samples show that this can't be met near the point: {listed(violated)}. "
                "Check that the constraints are consistent, or start elsewhere.",
            )
    counts = tail_samples(features, levels.worth)[1:]
    thin = too_thin(features, levels)[1:] | (
        ~shown & (slack > 0) & ~(model.in_means[1:] @ levels.spreads != 0)
    )
    if thin.any():
        calls = rounded_calls(budget * max(4.0, min(10 * LEAST_EVENTS / (counts[thin].min() + TINY), 1e6)))
        return Verdict(
            Status.BUDGET_SPENT,
            f"The samples could not show feasibility, as they are too few for so thin a tail: "
            f"{listed(thin)}.",
            f"That would take about {calls:,} calls or more.",
            calls,
        )
    calls = rounded_calls(4 * budget)
    if violated.any():
        return Verdict(
            Status.BUDGET_SPENT,
            f"The samples could not show feasibility, as the search had not yet reached a point that meets "
            f"this: {listed(violated)}.",
            f"Try a budget of about {calls:,}, or a start that is nearer to feasible.",
            calls,
        )
    return Verdict(
        Status.BUDGET_SPENT,
        f"The samples could not show feasibility with {model.problem.confidence:.3g} confidence: "
        f"{listed(~shown)}.",
        f"A budget of about {calls:,} would likely settle it.",
        calls,
    )
