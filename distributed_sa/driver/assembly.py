"""Turns what a method reports, for the minimization that it saw, into what the user gets."""

import math
from dataclasses import replace

import numpy as np

from ..methods.base import Outcome, Report, Status
from ..problem import Problem
from ..problem.signatures import FOR_NOISY_CONSTRAINTS
from ..results.evaluations import most_kept_calls
from ..results.history import Progress
from ..results.result import Result, failure_table
from ..runs.record import Record
from ..sampling.sampler import Ledger
from .spec import RunSpec


def progress_of(report: Report, nit: int, ledger: Ledger, problem: Problem) -> Progress:
    sign = -1.0 if problem.maximize else 1.0
    return Progress(
        nit=nit,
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


def ended_by_time(outcome: Outcome, time_limit: float) -> Outcome:
    """Return the outcome with a message that names the time limit, where the method's blames the budget."""
    limit = f"time_limit={time_limit:g} s"
    if outcome.status is Status.CONVERGED:
        finding = outcome.diagnosis or "The point is feasible, and passes the test of convergence."
        message = f"{finding} The run ended for {limit}, and more time would sharpen it."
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
    for index, (tolerance, noisy) in enumerate(parts):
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
    problem, errors = spec.problem, outcome.multipliers_stderr
    sign, split = -1.0 if problem.maximize else 1.0, problem.constraints.split
    on_bounds = np.zeros_like(outcome.x) if outcome.bound_multipliers is None else outcome.bound_multipliers
    fields = vars(outcome) | {
        "x": outcome.x.copy(),
        "fun": None if outcome.fun is None else sign * float(outcome.fun),
        "multipliers": split(sign * outcome.multipliers + 0.0),
        "bound_multipliers": sign * on_bounds + 0.0,
        "active": split(outcome.active),
        "multipliers_stderr": None if errors is None else split(errors),
    }
    del fields["diagnosis"]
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
        usage=record.usage,
        history=record.history.table(),
        failures=failure_table(record.failures),
        evaluations=evaluations,
        evaluations_note=_evaluations_note(spec, len(evaluations or ()), ledger.nfev + ledger.njev),
    )


def _evaluations_note(spec: RunSpec, rows: int, calls: int) -> str | None:
    if not spec.keeps_calls:
        kept = (
            f"only the first {rows:,} calls"
            if rows
            else "only the moments of its batches, and no single calls"
        )
        return (
            f"The run kept {kept}: for this problem, evaluations is filled up to a budget of "
            f"{most_kept_calls(spec.problem):,}."
        )
    if 0 < rows < calls:
        return "evaluations lacks calls that an earlier release made, or whose stored rows were damaged."
    return None
