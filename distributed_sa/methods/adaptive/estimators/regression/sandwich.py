"""The errors of the regression's estimates, by the noise that the samples showed and not the kernel's.

An estimate is a weighted sum a'z of the rows. Its variance under the process is a'Na, for the kernel's noise
N, plus a part for what the rows can't tell of f. The sandwich estimator (Liang and Zeger) puts each round's
own covariance in place of N. So it holds where noise is far from stationary, or the kernel has misjudged it.
"""

import numpy as np

from .....arrays import Array
from ...constants import ERROR_DRAWS, TINY
from .gaussian_process import Design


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
    groups = np.where(measured, design.groups, np.nan)
    rounds = [np.flatnonzero(groups == group) for group in np.unique(groups[measured])]
    dofs = np.clip([design.counts[rows[0]] - 1 for rows in rounds], 1, ERROR_DRAWS)
    modelled, others = (
        weights[rows].T @ noise[np.ix_(rows, rows)] @ weights[rows] for rows in (measured, ~measured)
    )
    draws = np.array([weights[rows].T @ errors[rows] for rows in rounds])
    seen = np.einsum("gik,gjk->ij", draws, draws)
    units = 1 / (covariance.diagonal() + TINY)
    factor = float(seen.diagonal() @ units / (modelled.diagonal() @ units + TINY))
    # Satterthwaite's rule, with the kernel's share of each round, as its own would be too erratic.
    shares = np.array(
        [((noise[np.ix_(rows, rows)] @ weights[rows]) * weights[rows]).sum(axis=0) @ units for rows in rounds]
    )
    levels, axes = np.linalg.eigh(covariance - modelled - others)
    total = (axes * np.maximum(levels, 0.0)) @ axes.T + seen + max(factor, 1.0) * others
    rest = max(float(np.sum(covariance.diagonal() * units)) / (shares.sum() + TINY), 1.0)
    return total, float(rest * shares.sum() ** 2 / (shares**2 @ (1 / dofs) + TINY))
