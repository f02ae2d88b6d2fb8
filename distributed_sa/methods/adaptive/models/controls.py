"""Control variates: the gradient of a sample tells much of how its Hessian differs from the mean's.

In a likelihood, or in a curved valley that noise shifts, both follow from the same few random numbers. The
pool knows the mean gradient far better than a batch does, so regressing on it removes most of a secant's
noise.
"""

from dataclasses import dataclass

import numpy as np

from ....arrays import Array
from ....sampling.moments import Moments
from ..constants import CONTROL_GAIN, TINY


@dataclass(frozen=True)
class Control:
    """Targets change by `response` times the controls, and what is left has `dof` degrees of freedom.

    The rows of `residuals` stand for the targets' deviations: their scatter gives the adjusted mean's error,
    with the response's own. `unexplained` is its share of the scatter before.
    """

    response: Array
    residuals: Array
    dof: int
    unexplained: float


def fit_control(controls: Array, offset: Array, targets: Array, count: int, weights: Array) -> Control | None:
    """Regress the deviations of `count` samples, as rows. None: it gains too little in the weighted norm.

    The controls' known mean lies `offset` from the samples'. A control is left out if that is beyond all the
    samples, as when it varies by rounding alone, since the regression would extrapolate.
    """
    sizes = np.linalg.norm(controls, axis=0)
    units = np.where(np.abs(offset) < sizes, 1 / (sizes + TINY), 0.0)
    left, singular, right = np.linalg.svd(controls * units, full_matrices=False)
    used = singular > np.maximum(np.abs(right @ (offset * units)), 1e-5 * singular[0])
    if (dof := count - 1 - int(used.sum())) < 2 or not used.any():
        return None
    solution = units[:, None] * (right[used].T / singular[used]) @ (left[:, used].T @ targets)
    residuals = (targets - controls @ solution) * np.sqrt((count - 1) * (count - 2) / (dof * (dof - 1)))
    before, after = (float(np.sum((each * weights) ** 2)) for each in (targets, residuals))
    if not CONTROL_GAIN * after < before:
        return None
    return Control(solution.T, residuals, dof, after / before)


def controlled_pairs(pairs: Moments, pooled: Array, scale: Array) -> tuple[Moments, Control | None]:
    """Adjust all that follows the first gradient in the pairs' moments, by the pool at the step's origin."""
    n = pooled.size
    if pairs.scatter.ndim == 1:
        return pairs, None
    sizes = np.sqrt(pairs.scatter.diagonal()) + TINY
    levels, axes = np.linalg.eigh(pairs.scatter / sizes / sizes[:, None])
    rows = (axes * np.sqrt(np.maximum(levels, 0.0))).T * sizes
    weights = np.pad(scale, (0, pairs.mean.size - 2 * n))
    offset = pooled - pairs.mean[:n] + pairs.mean[n : 2 * n]
    control = fit_control(rows[:, :n] - rows[:, n : 2 * n], offset, rows[:, n:], pairs.count, weights)
    if control is None:
        return pairs, None
    mean, rows[:, n:] = pairs.mean.copy(), control.residuals
    mean[n:] += control.response @ offset
    return Moments(pairs.count, mean, rows.T @ rows), control
