"""The noise as repeated calls show it, apart from any fit.

A fit alone can take noise for the function's roughness, or roughness for noise. Either mistake resizes the
region in the way that confirms it. So the fit is held to what different samples at the same points say.
"""

from math import sqrt

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.special import chdtri, ndtr

from ....arrays import Array
from ..constants import ERROR_DRAWS, NOISE_FALL, NOISE_RANGE, NOISE_SLACK, SIGNIFICANT, TINY
from .gaussian_process import Design


def after_check(deviation: float, gap: float, value: float, last_value: float) -> float:
    """Return one sample's deviation at the best point, given the `gap` between two samples there.

    It may have fallen with the value, but samples that agree have only missed a jump.
    """
    if not gap:
        return deviation / NOISE_FALL[2]
    fall = np.fmin(1 / NOISE_FALL[0], abs(value) / (abs(last_value) + TINY))
    return float(np.fmax(abs(gap) / sqrt(2), deviation * fall))


def after_round(deviation: float, variances: Array, samples: int, rises: Array) -> float:
    """Return that deviation, given the variances at a round's points, which lie `rises` above the best."""
    middle = int(np.argsort(variances)[(variances.size - 1) // 2])
    # The trial point may have met a wall, where the noise is far more than at the best point.
    at = middle if variances[0] > NOISE_RANGE**2 * variances[middle] > 0 else 0
    if rises[at] > SIGNIFICANT * max(deviation, (seen := sqrt(variances[at])) / sqrt(samples)):
        return deviation
    return float(np.fmax(seen, deviation / (NOISE_FALL[1] ** sqrt(samples - 1) if seen else NOISE_FALL[2])))


def error_draws(covariance: Array, dof: int, rng: Generator) -> Array:
    """Return F with FF' a covariance of `dof` degrees of freedom: exactly if it fits, else on average."""
    covariance = np.nan_to_num(covariance, posinf=0.0, neginf=0.0)
    sizes = np.sqrt(covariance.diagonal()) + TINY
    levels, axes = np.linalg.eigh(covariance / sizes / sizes[:, None])
    root = (sizes[:, None] * axes * np.sqrt(np.abs(levels)))[:, -dof:]
    if (rank := root.shape[1]) <= ERROR_DRAWS:
        return np.pad(root, ((0, 0), (0, ERROR_DRAWS - rank)))
    return np.asarray(root @ rng.choice([-1.0, 1.0], (rank, ERROR_DRAWS)) / np.sqrt(ERROR_DRAWS))


def measured_rounds(design: Design, errors: Array) -> tuple[list[NDArray[np.intp]], Array]:
    """Return the rows of each round that has error draws, and the draws' degrees of freedom."""
    measured = np.isfinite(errors[:, 0])
    if design.groups is None:
        return [], np.zeros(0)
    rounds = [np.flatnonzero(design.groups == group) for group in np.unique(design.groups[measured])]
    return rounds, np.clip([design.counts[rows[0]] - 1 for rows in rounds], 1, ERROR_DRAWS)


def mismatch(design: Design, fitted: Array, errors: Array, deviation: float) -> float:
    """Return the factor that brings a fit's noise in differences within chance of the pure error.

    `fitted` is the covariance of the rows' noise in the fit, and `errors` are their draws. If a round's
    samples all agreed, the noise comes in jumps of about the known `deviation`. Those seldom fall between
    close points, so one more is counted than was seen, as in Laplace's rule of succession.
    """
    rounds, dofs = measured_rounds(design, errors)
    seen = modelled = dof = 0.0
    for rows, own in zip(rounds, dofs, strict=True):
        block, weight = fitted[np.ix_(rows, rows)], own * design.counts[rows[0]]
        seen += weight * float(np.sum((errors[rows] - errors[rows].mean(axis=0)) ** 2))
        modelled += weight * float(block.trace() - block.sum() / rows.size)
        dof += own * sqrt(rows.size - 1)
    if any(np.abs(errors[rows]).max() <= 1e-9 * deviation for rows in rounds):
        seen += deviation**2 * max(rows.size for rows in rounds) / 4
    if not (seen > 0 and modelled > 0 and dof):
        return 1.0
    slack = NOISE_SLACK[0] + NOISE_SLACK[1] / dof
    # A few draws can all be tiny, above all where noise is discrete.
    most = max(slack**2, dof / chdtri(dof, ndtr(SIGNIFICANT)))
    return float(np.clip(modelled, seen / slack, seen * most) / modelled)
