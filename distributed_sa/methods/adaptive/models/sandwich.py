"""The errors of the regression's estimates, by the noise that the samples showed and not the kernel's.

An estimate is a weighted sum a'z of the rows. Its variance under the process is a'Na, for the kernel's noise
N, plus a part for what the rows can't tell of f. The sandwich estimator (Liang and Zeger) puts each round's
own covariance in place of N. So it holds where noise is far from stationary, or the kernel has misjudged it.
"""

import numpy as np
from numpy.random import Generator

from ....arrays import Array
from ....sampling.moments import Moments
from ..constants import ERROR_DRAWS, TINY
from .gaussian_process import Design


def error_draws(moments: Moments, rng: Generator) -> Array:
    """Return F with FF' the covariance of a round's means: exactly if its rank allows, else on average."""
    levels, axes = np.linalg.eigh(np.nan_to_num(moments.spread, posinf=0.0, neginf=0.0) / moments.count)
    rank = min(moments.count - 1, levels.size)
    root = (axes * np.sqrt(np.abs(levels)))[:, -rank:]
    if rank <= ERROR_DRAWS:
        return np.pad(root, ((0, 0), (0, ERROR_DRAWS - rank)))
    return np.asarray(root @ rng.choice([-1.0, 1.0], (rank, ERROR_DRAWS)) / np.sqrt(ERROR_DRAWS))


def sandwich(
    weights: Array, covariance: Array, design: Design, noise: Array, errors: Array
) -> tuple[Array, float]:
    """Correct the `covariance` of the estimates `weights`' z, and return it with its degrees of freedom.

    `noise` is the kernel's N, and `errors` are the rows' draws. Rounds of one sample show no covariance, so
    their N is scaled as the others' called for.
    """
    measured = np.isfinite(errors[:, 0])
    if design.groups is None or not measured.any():
        return covariance, np.inf
    modelled, others = (
        weights[rows].T @ noise[np.ix_(rows, rows)] @ weights[rows] for rows in (measured, ~measured)
    )
    rounds = [design.groups == group for group in np.unique(design.groups[measured])]
    draws = np.array([weights[rows].T @ errors[rows] for rows in rounds])
    seen = np.einsum("gik,gjk->ij", draws, draws)
    units = 1 / (covariance.diagonal() + TINY)
    factor = float(seen.diagonal() @ units / (modelled.diagonal() @ units + TINY))
    # Satterthwaite's rule, with the kernel's share of each round, as its own would be too erratic.
    shares = np.array(
        [((noise[np.ix_(rows, rows)] @ weights[rows]) * weights[rows]).sum(axis=0) @ units for rows in rounds]
    )
    dofs = np.array([min(design.counts[rows][0] - 1, ERROR_DRAWS) for rows in rounds])
    levels, axes = np.linalg.eigh(covariance - modelled - others)
    total = (axes * np.maximum(levels, 0.0)) @ axes.T + seen + max(factor, 1.0) * others
    rest = max(float(np.sum(covariance.diagonal() * units)) / (shares.sum() + TINY), 1.0)
    return total, float(rest * shares.sum() ** 2 / (shares**2 @ (1 / dofs) + TINY))
