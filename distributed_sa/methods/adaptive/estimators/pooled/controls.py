"""Control variates: the gradient of a sample tells much of how its Hessian differs from the mean's.

In a likelihood, or in a curved valley that noise shifts, both follow from the same few random numbers. The
pool knows the mean gradient far better than a batch does, so regressing on it removes most of a secant's
noise.
"""

from dataclasses import dataclass, replace

import numpy as np

from .....arrays import Array
from ...constants import CONTROL_GAIN, TINY
from .readings import Reading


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


def controlled_pairs(pairs: Reading, pooled: Array, scale: Array) -> tuple[Reading, Control | None]:
    """Adjust all that follows the first gradient in the pairs' reading, by the pool at the step's origin.

    The adjustment is one of the Lagrangian, so it can be made only where that has a single feature.
    """
    n, mean = pooled.size, pairs.mean
    if pairs.scatter.ndim == 1 or np.count_nonzero(pairs.weights) != 1:
        return pairs, None
    sizes = np.sqrt(pairs.scatter.diagonal()) + TINY
    levels, axes = np.linalg.eigh(pairs.scatter / sizes / sizes[:, None])
    rows = (axes * np.sqrt(np.maximum(levels, 0.0))).T * sizes
    weights = np.pad(scale, (0, mean.size - 2 * n))
    offset = pooled - mean[:n] + mean[n : 2 * n]
    control = fit_control(rows[:, :n] - rows[:, n : 2 * n], offset, rows[:, n:], pairs.count, weights)
    if control is None:
        return pairs, None
    means, rows[:, n:] = pairs.means.copy(), control.residuals
    means[pairs.weights != 0, n:] += control.response @ offset / pairs.weights.sum()
    return replace(pairs, means=means, scatter=rows.T @ rows), control
