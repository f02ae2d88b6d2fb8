"""The outcome of a run, as far as it needs no verdict."""

from dataclasses import replace
from math import inf, isnan, nan

import numpy as np

from ...arrays import Array
from ..base import Outcome, Status
from .closing import Values
from .models.base import Model, Setting
from .state import AdaptiveState
from .steps.linearization import TOUCHING, Linearization
from .verdict import MESSAGES

UNREPEATABLE = (
    "{oracle} gave two answers for the same x and the same rng, so it draws random numbers from elsewhere. "
    "The run goes on, but it can't be repeated, and it needs more calls. Take all randomness from rng."
)
CUT_SHORT = (Status.STOPPED, Status.INTERRUPTED, Status.DIVERGING, Status.INFEASIBLE)


def describe(
    setting: Setting,
    state: AdaptiveState,
    model: Model | None,
    here: Linearization,
    values: Values,
    status: Status,
) -> Outcome:
    """Return the outcome with all that needs no curvature."""
    problem, limits, value = setting.problem, here.limits, values.at_x
    prediction = None if model is None else model.prediction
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
        notes=_notes(setting, state, model),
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
        multipliers=identified(setting, prediction.assessment.split.multipliers),
        bound_multipliers=prediction.assessment.bound_multipliers,
        optimality=prediction.optimality.expected,
        noise_floor=prediction.optimality.noise,
    )


def identified(setting: Setting, on_rows: Array) -> Array:
    """Blank the equalities that probes never leave: values alone say nothing of their multipliers."""
    constraints = setting.problem.constraints
    hidden = (
        constraints.kept & (constraints.lower == constraints.upper) & (setting.problem.oracle.grad is None)
    )
    return np.where(hidden, nan, on_rows)


def _notes(setting: Setting, state: AdaptiveState, model: Model | None) -> tuple[str, ...]:
    notes, problem = [], setting.problem
    if model is not None:
        source = model.describe()
        kind = state.smoothness and state.smoothness.kind
        notes.append(f"fun is {kind}; {source}." if kind else f"{source[0].upper()}{source[1:]}.")
    if not state.repeatable:
        notes.append(UNREPEATABLE.format(oracle="fun" if problem.oracle.grad is None else "grad"))
    if model is not None and model.prediction is not None and model.prediction.flat:
        notes.append("The objective is flat here, and no lower value was found farther out.")
    if not setting.domain.movable.size:
        notes.append("The bounds and constraints leave a single point, so no gradient was estimated.")
    elif np.isnan(identified(setting, np.zeros(len(problem.constraints)))).any():
        notes.append("Probes never leave an equality marked keep_feasible, so its multiplier is not known.")
    return tuple(notes)
