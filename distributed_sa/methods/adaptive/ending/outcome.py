"""The outcome of a run, as far as it needs no verdict."""

from dataclasses import replace
from math import inf, isnan, nan

import numpy as np

from ....arrays import Array, Mask
from ....problem.statistics import LeastSquares
from ...base import Outcome, Status
from ..constants import RISING, UNDETERMINED_SHARE
from ..estimators.smoothness import KINDS
from ..intake import UNREPEATABLE
from ..iterate import Iterate
from ..setting import Setting
from ..steps.linearization import TOUCHING, Linearization
from .closing import SampleMean, Values
from .inference import PrincipalAxes, WideRises
from .verdict import MESSAGES, Verdict

CUT_SHORT = (Status.STOPPED, Status.INTERRUPTED, Status.DIVERGING, Status.INFEASIBLE)


def describe(
    iterate: Iterate, here: Linearization, values: Values, status: Status, at_x: bool = True
) -> Outcome:
    """Return the outcome with all that needs no curvature. There are slopes only `at_x`."""
    setting, problem, limits, value = iterate.setting, iterate.problem, here.limits, values.at_x
    prediction = iterate.prediction if iterate.ready and at_x else None
    outcome = Outcome(
        x=here.x,
        status=status,
        message=MESSAGES[status],
        fun=None if value is None else value.mean,
        fun_stderr=None if value is None else value.stderr,
        gain=None if values.gain is None else values.gain.mean,
        gain_stderr=None if values.gain is None else values.gain.stderr,
        multipliers=np.full(here.values.size, nan),
        active=(limits.row_low >= -TOUCHING) | (limits.row_high <= TOUCHING),
        constr_violation=here.largest_violation,
        optimality=nan,
        noise_floor=nan,
        dof=inf if value is None else max(value.count - 1, 1),
        stderr_note="The run did not reach a stationary point.",
        notes=_notes(iterate),
    )
    if value is None and status in CUT_SHORT and prediction is not None and not isnan(prediction.fun):
        note = "The objective is the last step's estimate, from the few samples that judged that step."
        stderr = None if isnan(prediction.fun_stderr) else prediction.fun_stderr
        outcome = replace(outcome, fun=prediction.fun, fun_stderr=stderr, dof=2, notes=(*outcome.notes, note))
    elif value is None and problem.oracle.fun is not None:
        outcome = replace(
            outcome, notes=(*outcome.notes, "The objective was not estimated at the final point.")
        )
    if status is Status.CONVERGED and not setting.domain.movable.size:
        zeros, unknown = np.zeros_like(here.x), np.full_like(here.x, nan)
        return replace(
            outcome,
            optimality=0.0,
            noise_floor=0.0,
            bound_multipliers=unknown,
            x_stderr=zeros,
            multipliers_stderr=outcome.multipliers,
            stderr_note=None,
        )
    if prediction is None:
        return outcome
    return replace(
        outcome,
        multipliers=identified(setting, iterate.continuous.lagrangian.exact_multipliers),
        bound_multipliers=np.where(problem.integers, nan, prediction.assessment.bound_multipliers),
        optimality=prediction.optimality.expected,
        noise_floor=prediction.optimality.noise,
    )


def with_verdict(outcome: Outcome, verdict: Verdict) -> Outcome:
    return replace(
        outcome,
        status=verdict.status,
        message=verdict.message,
        diagnosis=verdict.diagnosis,
        calls_needed=verdict.calls_needed,
    )


def identified(setting: Setting, on_rows: Array) -> Array:
    """Blank the equalities that probes never leave: values alone say nothing of their multipliers."""
    constraints = setting.problem.constraints
    hidden = constraints.kept & (constraints.lower == constraints.upper) & (not setting.uses_grad)
    return np.where(hidden, nan, on_rows)


def _notes(iterate: Iterate) -> tuple[str, ...]:
    notes, setting, problem, state = [], iterate.setting, iterate.problem, iterate.state
    if state.estimator is not None:
        source = iterate.estimator.describe()
        if problem.oracle.grad is not None and not setting.uses_grad:
            source += "; with integer variables, grad is not used"
        if state.smoothness is not None and iterate.ready:
            source = f"fun is {KINDS[state.smoothness.kind(iterate.in_play)]}; {source}"
        notes.append(f"{source}." if source.startswith("fun ") else f"{source[0].upper()}{source[1:]}.")
    if not state.repeatable:
        notes.append(UNREPEATABLE.format(oracle="grad" if setting.uses_grad else "fun"))
    if state.failures.at_random:
        notes.append(
            f"About {state.failures.share:.1%} of the calls failed. The failures don't follow x, so "
            "the estimates rest on the calls that answered. They are biased if failing depends on the "
            "outcome."
        )
    if iterate.ready and iterate.prediction.flat:
        notes.append("The objective is flat here, and no lower value was found farther out.")
    if not setting.domain.movable.size:
        notes.append("The bounds and constraints leave a single point, so no gradient was estimated.")
    elif np.isnan(identified(setting, np.zeros(len(problem.constraints)))).any():
        notes.append("Probes never leave an equality marked keep_feasible, so its multiplier is not known.")
    return tuple(notes)


def undetermined(
    setting: Setting, axes: PrincipalAxes, wide: WideRises | None, looked_far: bool
) -> list[str]:
    """Name the variables that had no effect, and those of which only a combination is determined."""
    flat = ~axes.determined
    loose = axes.shares(flat) > UNDETERMINED_SHARE
    if wide is not None:
        moved = np.abs(wide.rises.mean) > RISING * np.sqrt(wide.rises.variances)
        flat[flat] = ~np.logical_or(*np.split(moved, 2))
    idle = (axes.spanned(flat) > 1 - UNDETERMINED_SHARE) & looked_far
    names = setting.problem.names or [f"x[{index}]" for index in range(idle.size)]

    def listed(chosen: Mask) -> str:
        return ", ".join(names[index] for index in np.flatnonzero(chosen))

    notes = [f"These had no measurable effect on the objective: {listed(idle)}."] if idle.any() else []
    level = (axes.shares(flat) > UNDETERMINED_SHARE) & ~idle
    if isinstance(setting.problem.objective, LeastSquares) and (loose & ~idle).any():
        return [
            *notes,
            f"The targets don't identify these, as far as the calls show: {listed(loose & ~idle)}.",
        ]
    for chosen, finding in (
        (level, "The objective hardly changes"),
        (loose & ~idle & ~level, "The calls did not resolve the curvature"),
    ):
        if chosen.any():
            notes.append(
                f"{finding} along a direction that moves these, so they are not determined: {listed(chosen)}."
            )
    return notes


def back_at_start(iterate: Iterate, start: Linearization, values: Values, ending: Status) -> Outcome:
    assert values.gain is not None
    status = Status.BUDGET_SPENT if ending is Status.BUDGET_SPENT else Status.STALLED
    same = Values(values.at_start, values.at_start, SampleMean(0.0, 0.0, values.gain.count))
    return replace(
        describe(iterate, start, same, status, at_x=False),
        message=f"Fresh samples showed the last point worse than the start, by {-values.gain.mean:.2g}, "
        "so the start is returned. The objective may be too noisy. If variables range over decades, mark "
        "them log_scale; if there is a grad, check it.",
    )
