"""When a run ends."""

import numpy as np

from ..base import Status
from .allocation import Allowance, confirming_samples
from .constants import FAR, POOL_GROWTH
from .estimators.base import Prediction
from .heats import calls_for_levels
from .iterate import Iterate
from .steps.trust_region import NO_MOVE


def ending_of(iterate: Iterate, allowance: Allowance, tol: float | None) -> Status | None:
    """Return the status to conclude with, or None to go on. The conclusion checks a claim of convergence."""
    early = _early_ending(iterate, allowance, tol) if iterate.ready else None
    return early or (Status.BUDGET_SPENT if allowance.left < iterate.estimator.least_calls else None)


def _early_ending(iterate: Iterate, allowance: Allowance, tol: float | None) -> Status | None:
    state, problem, setting = iterate.state, iterate.problem, iterate.setting
    assert state.start is not None
    prediction = iterate.prediction
    sizes = np.maximum(np.abs(state.start).max(), 1.0 if problem.scale is None else problem.scale)
    if np.abs((state.x - state.start) / sizes).max() > FAR or prediction.assessment.signal > FAR**10:
        return Status.DIVERGING
    done = prediction.exact and allowance.confirming <= 0
    if tol is not None and prediction.samples >= confirming_samples(problem, allowance.budget):
        compared = not problem.integers.any() or (state.race is not None and iterate.standings.decided)
        done = done or (compared and not prediction.flat and prediction.optimality.bound <= tol)
    if (
        done
        and not state.just_tested
        and (problem.integers.all() or not calls_for_levels(iterate, allowance.budget))
    ):
        return Status.CONVERGED
    # Where differences are stuck, the regression still gets its turn.
    stuck = state.radius < NO_MOVE and (setting.uses_grad or setting.options.estimator != "auto")
    blocked = state.travel is not None and state.travel.finished and iterate.obstacle is not None
    return Status.STALLED if stuck or blocked or iterate.estimator.collapsed else None


def shortfall(tol: float, prediction: Prediction) -> float:
    """Return the factor by which the noise has to fall for `tol` to be met, with a margin."""
    optimality = prediction.optimality
    return min((optimality.bound - optimality.signal) / (0.8 * tol), 1e12)


def growth_toward(tol: float | None, prediction: Prediction | None) -> float:
    """Return the factor by which the samples should grow, so as not to overshoot `tol`."""
    if tol is None or prediction is None:
        return POOL_GROWTH
    return min(max(shortfall(tol, prediction) ** 2, 1.1), POOL_GROWTH)
