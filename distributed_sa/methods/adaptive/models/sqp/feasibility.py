"""What the samples show of the noisy constraints at the answer, in the terms in which they were stated."""

from math import nan, sqrt

import numpy as np

from .....arrays import Array, Mask
from .....problem.statistics import NoisyConstraint
from .....sampling.draws import Draws
from .....sampling.influence import estimate, standard_error
from ....base import ConstraintEstimate, Status
from ...constants import LEAST_EVENTS, NEAR_LIMIT, SIGNIFICANT, TINY
from ...verdict import Verdict, rounded_calls
from .margins import holding, near_limits, slacks, tail_samples, too_thin
from .model import SQP


def samples_at(closing: list[Draws], point: int = 0) -> dict[str, Array]:
    return {name: np.concatenate([each.at(point)[name] for each in closing]) for name in closing[0].values}


def from_closing(
    constraint: NoisyConstraint, x: Array, closing: list[Draws], point: int = 0
) -> ConstraintEstimate:
    """Return a constraint as the closing samples alone show it."""
    rows, influence = estimate(constraint.statistic, x, samples_at(closing, point))
    errors = standard_error(influence)
    slack = np.minimum(rows - constraint.lower, constraint.upper - rows)
    shown = (slack >= SIGNIFICANT * errors) & (len(influence) >= 10 * LEAST_EVENTS)
    return ConstraintEstimate(
        estimate=rows, stderr=errors, multipliers=nan * rows, active=slack < 0, shown=shown
    )


def shown_rows(model: SQP, fresh: list[ConstraintEstimate]) -> Mask:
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


def as_stated(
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


def unproven(model: SQP, shown: Mask, budget: int) -> Verdict:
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
    return Verdict(
        Status.BUDGET_SPENT,
        f"The samples could not show feasibility with {model.problem.confidence:.3g} confidence: "
        f"{listed(~shown)}.",
        f"A budget of about {calls:,} would likely settle it.",
        calls,
    )
