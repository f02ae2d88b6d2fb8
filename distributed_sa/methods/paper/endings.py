"""The sentence that tells how a run ended and what to do next."""

import math

from ..base import Status
from .state import Stationarity
from .verdict import MULTIPLE

_FIXED = {
    Status.DIVERGING: "The iterates grow without limit. Check that the objective is bounded below, off the "
    "constraints too, and that the step size is not too large.",
    Status.STOPPED: "The callback stopped the run.",
    Status.INTERRUPTED: "The run was interrupted; x is its last iterate.",
}


def explain(
    status: Status,
    found: Stationarity | None,
    tol: float | None,
    violation: float | None,
    planned: bool,
    spent: int,
) -> tuple[str, int | None]:
    """Return the message, and about how many calls `tol` would need if noise is what keeps it out of reach.

    `violation` is None at a feasible point. `planned` says that a run of a fixed size has reached its end.
    """
    if status in _FIXED:
        return _FIXED[status], None
    if status is Status.INFEASIBLE:
        return (
            f"The constraints are locally infeasible: x minimizes their violation, which is still "
            f"{violation:.3g}. Check that they can all hold, or start elsewhere."
        ), None
    if status is Status.CONVERGED:
        assert found is not None
        if tol is not None:
            return f"The optimality, {found.optimality:.3g}, is below tol = {tol:.3g}.", None
        if found.allowance == 0 or found.optimality > found.allowance:
            return f"The optimality, {found.optimality:.3g}, is at the level of rounding.", None
        if found.limit is not None:
            return (
                f"The optimality, {found.optimality:.3g}, is at the level of the noise: fresh samples show "
                f"it to be below {_bound(found.limit)}. More calls would lower this."
            ), None
        return (
            f"The optimality, {found.optimality:.3g}, is within the noise: {found.samples:,} "
            f"fresh samples can't tell less than {found.margin:.2g} from zero. More calls would lower this."
        ), None

    cause, cure = "The budget is spent", "Raise the budget"
    if planned:
        cause, cure = "The planned iterations are done", "Plan a larger run"
    if violation is not None:
        return (
            f"{cause}, and the constraints are still violated by {violation:.3g}. "
            f"{cure}, and check the constraints' Jacobian if you gave one."
        ), None
    if found is None or found.margin == math.inf:
        return f"{cause}, with too few samples left to judge x. {cure}.", None
    if tol is not None and found.optimality <= found.margin:
        needed = math.ceil(spent * min(2 * found.margin / tol, 1e100) ** 2)
        return (
            f"{cause}. The optimality, {found.optimality:.3g}, is within the noise, but confirming "
            f"tol = {tol:.3g} takes about {needed:.1e} calls. {cure}, or loosen tol."
        ), needed
    if tol is None and found.limit:
        return (
            f"{cause}. The optimality, {found.optimality:.3g} with a noise of {found.noise_floor:.2g}, is "
            f"not shown to be below {_bound(found.limit)}. {cure}, or give the tol that you need."
        ), None
    return (
        f"{cause}, and the optimality is still {found.optimality:.3g}, with a noise of "
        f"{found.noise_floor:.2g}. {cure}."
    ), None


def _bound(limit: float) -> str:
    return f"{MULTIPLE * limit:.2g}, which is {MULTIPLE} times what all the run's calls could resolve"
