"""Turns what a method reports, for the minimization that it saw, into what the user gets."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Array
from ..methods.base import ConstraintEstimate, Outcome, Report, Status
from ..problem import Problem
from ..problem.signatures import FOR_NOISY_CONSTRAINTS
from ..problem.statistics import LeastSquares, Mean, NoisyConstraint
from ..results.data import NoisyConstraintResult
from ..results.evaluations import most_kept_calls
from ..results.history import Progress
from ..results.result import Result, failure_table
from ..runs.record import Position, Record
from ..sampling.outputs import Shapes
from ..sampling.sampler import Ledger
from .spec import RunSpec

_ROUNDING = 1e-12
"""A variable that misses its bound by this share is at it."""


def progress_of(report: Report, before: Position, ledger: Ledger, problem: Problem) -> Progress:
    sign = -1.0 if problem.maximize else 1.0
    if (units := problem.searched.units) is not None:
        x, origin = units.to_user(report.x), problem.x0 if before.latest is None else before.latest.x
        report = replace(report, x=x, step_norm=math.dist(x, origin))
    return Progress(
        nit=before.nit + 1,
        nfev=ledger.nfev,
        njev=ledger.njev,
        rounds=ledger.rounds,
        x=report.x,
        fun=None if math.isnan(report.fun) else sign * float(report.fun),
        fun_stderr=None if math.isnan(report.fun_stderr) else float(report.fun_stderr),
        gain=float(report.gain) if math.isfinite(report.gain) else None,
        remaining_gain=float(report.remaining_gain) if math.isfinite(report.remaining_gain) else None,
        optimality=float(report.optimality),
        noise_floor=float(report.noise_floor),
        constr_violation=float(report.constr_violation),
        batch_size=int(report.batch_size),
        penalty=float(report.penalty),
        step_norm=float(report.step_norm),
    )


def in_user_units(outcome: Outcome, problem: Problem) -> Outcome:
    """Return the outcome of a method that has searched some variables in their logarithm."""
    if (units := problem.searched.units) is None:
        return outcome
    slopes = units.slopes(x := units.to_user(outcome.x))
    return replace(
        outcome,
        x=x,
        x_stderr=None if outcome.x_stderr is None else outcome.x_stderr * slopes,
        bound_multipliers=None if outcome.bound_multipliers is None else outcome.bound_multipliers / slopes,
        ties=None if outcome.ties is None else units.to_user(outcome.ties),
    )


def ended_by_time(outcome: Outcome, time_limit: float) -> Outcome:
    """Return the outcome with a message that names the time limit, where the method's blames the budget."""
    limit = f"time_limit={time_limit:g} s"
    if outcome.status is Status.CONVERGED:
        finding = outcome.diagnosis or "The point is feasible, and passes the test of convergence."
        message = f"{finding} The run ended for {limit}, and more time would improve x."
    elif outcome.status is Status.BUDGET_SPENT:
        needed = outcome.calls_needed
        message = (
            f"The run ended for {limit}. {outcome.diagnosis}".rstrip()
            + " Raise time_limit, or resume the run"
            + ("." if needed is None else f": about {needed:,} calls in all would likely do.")
        )
    else:
        message = outcome.message
    return replace(outcome, message=message, out_of_time=True)


def allowing_for_precision(outcome: Outcome, spec: RunSpec) -> Outcome:
    """Say how well the rough constraints that bind are known to hold. A noisy one allows no success."""
    constraints, names = spec.problem.constraints, spec.settings.constraint_names
    # A multistart's choice passes on an outcome that has been through this.
    if not constraints.rough.any() or spec.fixed_size:
        return outcome
    values, tolerances = constraints.values(outcome.x), constraints.tolerances(outcome.x)
    near = (values >= constraints.upper - 2 * tolerances) | (values <= constraints.lower + 2 * tolerances)
    parts = zip(
        constraints.split(tolerances * near), constraints.split(constraints.noisy & near), strict=True
    )
    for index, (tolerance, noisy) in zip(constraints.places, parts, strict=True):
        name = f"constraints[{index}]" if names is None else names[index]
        if noisy.any() and outcome.status in (Status.CONVERGED, Status.STALLED, Status.BUDGET_SPENT):
            message = f"{name} is noisy and binds, so the point may be infeasible. {FOR_NOISY_CONSTRAINTS}"
            outcome = replace(
                outcome,
                status=Status.STALLED,
                message=message,
                calls_needed=None,
                remaining_gain=None,
                x_stderr=None,
                multipliers_stderr=None,
                stderr_note="A noisy constraint decides where the point lies.",
            )
        elif tolerance.any():
            note = f"{name} has limited precision, so it is known only to within {tolerance.max():.1g} here."
            outcome = replace(outcome, notes=(*outcome.notes, note))
    return outcome


def result_of(outcome: Outcome, record: Record, ledger: Ledger, spec: RunSpec, seed: int) -> Result:
    """Return the outcome in the user's signs, with one array a constraint object."""
    problem, sign = spec.problem, -1.0 if spec.problem.maximize else 1.0
    noisy = outcome.noisy or [_not_estimated(each, ledger.shapes) for each in problem.noisy]

    def by_object(name: str) -> tuple[Any, ...]:
        """Return a field of the exact rows and of the noisy ones, in the user's order. NaN fills a gap."""
        exact, *others = (
            np.full(each.active.size, np.nan) if getattr(each, name) is None else getattr(each, name)
            for each in (outcome, *noisy)
        )
        places = [*problem.constraints.places, *problem.noisy_places]
        parts = dict(zip(places, [*problem.constraints.split(exact), *others], strict=True))
        return tuple(parts[place] for place in sorted(parts))

    has_errors = outcome.multipliers_stderr is not None or any(
        each.multipliers_stderr is not None for each in noisy
    )
    on_bounds = np.zeros_like(outcome.x) if outcome.bound_multipliers is None else outcome.bound_multipliers
    fits = [each for each in problem.statistics if isinstance(each, LeastSquares)]
    notes = dict.fromkeys(_missing_note(each) for each in fits if each.missing is not None)
    fields = vars(outcome) | {
        "notes": (*outcome.notes, *(note for note in notes if note not in outcome.notes)),
        "x": outcome.x.copy(),
        "fun": None if outcome.fun is None else sign * float(outcome.fun),
        "multipliers": tuple(sign * each + 0.0 for each in by_object("multipliers")),
        "bound_multipliers": sign * on_bounds + 0.0,
        "active": by_object("active"),
        "multipliers_stderr": by_object("multipliers_stderr") if has_errors else None,
    }
    del fields["diagnosis"], fields["noisy"]
    evaluations = record.evaluations.table()
    return Result(
        **fields,
        success=outcome.status is Status.CONVERGED,
        nfev=ledger.nfev,
        njev=ledger.njev,
        nit=record.position.nit,
        rounds=ledger.rounds,
        budget=spec.settings.budget,
        seed=seed,
        method=spec.method.name,
        maximize=problem.maximize,
        names=problem.names,
        constraint_names=spec.settings.constraint_names,
        objective=None if problem.objective is None else str(problem.objective),
        targets={each.name: _observed(each) for each in fits[::-1]},
        noisy_constraints=tuple(map(_noisy_result, problem.noisy_places, problem.noisy, noisy)),
        confidence=problem.confidence,
        integrality=problem.integers if problem.integers.any() else None,
        log_scale=problem.log_scale if problem.log_scale.any() else None,
        at_bound=_at_bound(outcome.x, problem),
        usage=record.usage,
        history=record.history.table(),
        failures=failure_table(record.failures),
        evaluations=evaluations,
        evaluations_note=_evaluations_note(spec, len(evaluations or ()), ledger),
    )


def _observed(fit: LeastSquares) -> Array:
    return fit.target if fit.missing is None else np.where(fit.missing, np.nan, fit.target)


def _missing_note(fit: LeastSquares) -> str:
    places = np.flatnonzero(np.isnan(_observed(fit))).tolist()
    shown = ", ".join(
        f"{fit.name}[{at}]" + ("" if fit.labels is None else f" ({fit.labels[at]})") for at in places[:5]
    )
    verb = "is missing, and was" if len(places) == 1 else "are missing, and were"
    return (
        f"{len(places):,} of the {fit.target.size:,} targets of {fit} {verb} left out of the fit: "
        f"{shown}{', ...' if len(places) > 5 else '.'}"
    )


def _at_bound(x: Array, problem: Problem) -> Array | None:
    lower, upper = (np.isclose(x, bound, rtol=_ROUNDING, atol=0) for bound in (problem.lower, problem.upper))
    return np.where(lower, -1.0, 1.0 * upper) if (lower | upper).any() else None


def _not_estimated(constraint: NoisyConstraint, shapes: Shapes) -> ConstraintEstimate:
    rows = constraint.lower.size
    if isinstance(constraint.statistic, Mean) and shapes.values is not None:
        rows = math.prod(shapes.values[constraint.statistic.name])
    unknown, never = np.full(rows, np.nan), np.zeros(rows, bool)
    return ConstraintEstimate(
        estimate=unknown, stderr=unknown, multipliers=unknown, active=never, shown=never
    )


def _noisy_result(
    index: int, constraint: NoisyConstraint, found: ConstraintEstimate
) -> NoisyConstraintResult:
    return NoisyConstraintResult(
        index=index,
        statistic=str(constraint.statistic),
        lower=np.full(found.estimate.size, constraint.lower),
        upper=np.full(found.estimate.size, constraint.upper),
        estimate=found.estimate,
        stderr=found.stderr,
        shown=found.shown,
    )


def _evaluations_note(spec: RunSpec, rows: int, ledger: Ledger) -> str | None:
    if not spec.keeps_calls(ledger.shapes):
        kept = f"only the first {rows:,} calls" if rows else "only averages, and no single calls"
        return (
            f"The run kept {kept}: for this problem, evaluations is filled up to a budget of "
            f"{most_kept_calls(spec.problem, ledger.shapes):,}."
        )
    if 0 < rows < ledger.calls:
        return "evaluations lacks calls that an earlier release made, or whose stored rows were damaged."
    return None
