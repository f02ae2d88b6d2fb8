"""When a run ends before its budget does."""

import numpy as np

from ..base import Status
from .allocation import Allowance, confirming_samples
from .constants import FAR, POOL_GROWTH
from .models.base import Model, Prediction
from .state import AdaptiveState


def early_ending(
    state: AdaptiveState, model: Model, allowance: Allowance, tol: float | None
) -> Status | None:
    """Return the status to conclude with, or None to go on. The conclusion checks a claim of convergence."""
    prediction, problem = model.prediction, model.here.problem
    if prediction is not None:
        assert state.start is not None
        sizes = np.maximum(np.abs(state.start).max(), 1.0 if problem.scale is None else problem.scale)
        if np.abs((state.x - state.start) / sizes).max() > FAR or prediction.assessment.signal > FAR**10:
            return Status.DIVERGING
        if prediction.exact and allowance.confirming <= 0:
            return Status.CONVERGED
        enough = prediction.samples >= confirming_samples(problem, allowance.budget)
        if tol is not None and enough and not prediction.flat and prediction.optimality.bound <= tol:
            return Status.CONVERGED
    if model.stalled:
        return Status.STALLED
    return Status.BUDGET_SPENT if allowance.left < model.least_calls else None


def shortfall(tol: float, prediction: Prediction) -> float:
    """Return the factor by which the noise has to fall for `tol` to be met, with a margin."""
    optimality = prediction.optimality
    return min((optimality.bound - optimality.signal) / (0.8 * tol), 1e12)


def growth_toward(tol: float | None, prediction: Prediction | None) -> float:
    """Return the factor by which the samples should grow, so as not to overshoot `tol`."""
    if tol is None or prediction is None:
        return POOL_GROWTH
    return min(max(shortfall(tol, prediction) ** 2, 1.1), POOL_GROWTH)
