"""The sentence that tells how a run ended and what to do next."""

from ..base import Status
from .standing import Standing
from .state import AdaptiveState

_MESSAGES = {
    Status.INFEASIBLE: "The constraints can't be met near this point, which locally minimizes their "
    "violation. Check that they are consistent, or start elsewhere.",
    Status.DIVERGING: "The objective keeps improving as x grows without limit. Add the missing bound or "
    "constraint, or check the sign of the objective.",
    Status.STALLED: "No step makes progress, though the point is not stationary. Check grad and the "
    "Jacobians against differences, and whether the objective has a kink here.",
    Status.STOPPED: "The callback stopped the run. Resume it, or start from this point, to go on.",
    Status.INTERRUPTED: "The run was interrupted. Resume it, or start from this point, to go on.",
    Status.BUDGET_SPENT: "The budget ran out before the point became stationary. Raise the budget.",
}


def explain(
    state: AdaptiveState, ending: Status, standing: Standing | None, tol: float | None, calls: int | None
) -> str:
    """Return the message. `calls` is about the budget that would meet `tol`, if noise is in the way."""
    if ending is Status.CONVERGED:
        assert standing is not None
        if tol is not None:
            return f"The point is feasible, and stationary to tol = {tol:g} with 99% confidence."
        if standing.resolved and state.confirmed:
            return (
                f"The point is feasible and stationary. No noise bore on it in the last {state.confirmed:,} "
                "samples, so more calls would help only if rarer events matter."
            )
        if standing.resolved:
            return "The point is feasible and stationary, and more calls won't help."
        return "The point is feasible, and stationary to within the noise. A larger budget would sharpen it."
    if standing is not None and tol is not None:
        if calls:
            return (
                f"The point is stationary to within the noise, but tol = {tol:g} is below what this "
                f"budget can resolve. That would take about {calls:.2g} calls; raise the budget or tol."
            )
        if ending is Status.STALLED and standing.resolved:
            return f"tol = {tol:g} is below what rounding lets this oracle resolve. Raise tol."
    in_noise = standing is not None and standing.pooled >= 1 and standing.signal_to_noise < 3
    if ending is Status.BUDGET_SPENT and standing is not None and in_noise and not standing.is_telling:
        return (
            "The budget pays for too few gradients to tell whether the point is stationary in so many "
            "directions. Raise the budget."
        )
    if ending is Status.STALLED and state.wary_steps:
        return (
            "The oracle fails wherever the next step leads, so the point lies at the edge of its domain. "
            "State that edge as a bound or a constraint."
        )
    return _MESSAGES[ending]
