"""Weighted least squares on the contrasts within a window, with jackknife errors.

The weights only make the fit efficient. The errors don't rely on them: they come from refitting without one
group of samples at a time, so they hold however the calls of a sample are correlated.
"""

from dataclasses import dataclass

import numpy as np

from ....arrays import Array, Mask
from .calls import Indices
from .contrasts import GROUPS, NO_PARTNER, Contrasts

_RANK_TOLERANCE = 1e-9
_ESTIMABLE = 1e-4
"""The share of a combination of coefficients that may lie outside what the design determines."""
_LEAST_VARIANCE_RATIO = 1e-8
"""Of a difference to a level, or the reverse. Without it, an exact kind would drown the other's rank."""
_SAMPLE_RIDGE, _ROW_RIDGE = 1e-3, 0.25
"""They bound the step to a refit that has lost a direction. At 1/4, the refits without rows don't overstate
the noise, since (1 − h) / (1 − h + 1/4)² ≤ 1 for any leverage h."""


@dataclass(frozen=True)
class Fit:
    """A polynomial for each response, in the offsets divided by `extent`.

    Attributes:
        powers: The exponent of each variable in each term, of shape (terms, variables).
        coefficients: Of shape (terms, responses).
        without_samples: The coefficients without each group of samples, along a further first axis.
        without_rows: The same without each group of point pairs. They differ more if the polynomial misfits.
        determined: An orthonormal basis, in rows, of the combinations that the design determines.
        influence: Maps a combination of coefficients to the weight of each whitened row in it.
        shares: The share of each row's noise that each group brings, of shape (groups, rows).
    """

    powers: Indices
    extent: Array
    coefficients: Array
    without_samples: Array
    without_rows: Array
    determined: Array
    influence: Array
    shares: Array

    @property
    def spare_rows(self) -> int:
        return int(self.shares.shape[1] - len(self.determined))

    def determines(self, combinations: Array) -> Mask:
        rest = combinations - combinations @ self.determined.T @ self.determined
        return np.asarray(np.linalg.norm(rest, axis=1) <= _ESTIMABLE * np.linalg.norm(combinations, axis=1))

    def effective_groups(self, combinations: Array) -> Array:
        """Return how many groups of equal weight each combination rests on, by Satterthwaite's formula."""
        parts = (combinations @ self.influence) ** 2 @ self.shares.T
        return np.asarray(parts.sum(axis=1) ** 2 / np.maximum((parts**2).sum(axis=1), np.finfo(float).tiny))


def fit_polynomial(contrasts: Contrasts, inside: int, powers: Indices) -> Fit:
    """Fit the terms to the contrasts among the `inside` innermost points."""
    rows = contrasts.head < inside
    head, tail, lengths = contrasts.head[rows], contrasts.tail[rows], contrasts.lengths[rows]
    counts, sums, level = contrasts.counts[:, rows], contrasts.sums[:, rows], tail == NO_PARTNER
    extent = np.abs(contrasts.points[:inside]).max(axis=0)
    extent[extent == 0] = 1.0
    terms = _monomials(contrasts.points[:inside] / extent, powers)
    design = terms[head] - terms[tail] * ~level[:, None]
    sizes = counts.sum(axis=0)
    means = sums.sum(axis=0) / sizes[:, None]

    # The first pass weighs differences as slopes, and its residuals give the weights of the second.
    variances = np.where(level, contrasts.radii[inside - 1], lengths) ** 2
    for _ in range(2):
        roots = np.sqrt(sizes / variances)[:, None]
        if not np.isfinite(roots).all():
            raise np.linalg.LinAlgError("The responses overflow when squared.")
        left, singular, right = np.linalg.svd(roots * design, full_matrices=False)
        rank = singular > _RANK_TOLERANCE * singular[0]
        left, back = left[:, rank], right[rank].T / singular[rank]
        coefficients = back @ (left.T @ (roots * means))
        misfit = means - design @ coefficients
        variances = _variances(contrasts.scatter[rows] + sizes[:, None] * misfit**2, sizes, lengths, level)

    def refits(shares: Array, residuals: Array, ridge: float) -> Array:
        """Return the coefficients without each group, from its share of each row and of each residual."""
        found = []
        for share, residual in zip(shares, residuals, strict=True):
            own = share > 0
            kept = (1 + ridge) * np.eye(left.shape[1]) - (left[own].T * share[own]) @ left[own]
            found.append(coefficients - back @ np.linalg.solve(kept, left[own].T @ (roots * residual)[own]))
        return np.array(found)

    shares = counts / sizes
    by_sample = (sums - counts[..., None] * (means - misfit)) / sizes[:, None]
    dealt = 1.0 * (np.arange(head.size) % GROUPS == np.arange(GROUPS)[:, None])
    return Fit(
        powers,
        extent,
        coefficients,
        refits(shares, by_sample, _SAMPLE_RIDGE),
        refits(dealt, dealt[..., None] * misfit, _ROW_RIDGE),
        right[rank],
        back @ left.T,
        np.where(contrasts.exact[rows], 1 / GROUPS, shares),
    )


def _monomials(points: Array, powers: Indices) -> Array:
    terms = np.ones((len(points), len(powers)))
    for values, exponents in zip(points.T, powers.T, strict=True):
        terms[:, exponents > 0] *= values[:, None] ** exponents[exponents > 0]
    return terms


def _variances(squares: Array, sizes: Array, lengths: Array, level: Mask) -> Array:
    """Return one sample's variance in each row, up to a factor, from the rows' sums of squared residuals.

    Levels share one. That of a difference is c · length^p with the likeliest p: 2 for an oracle that is
    smooth in x, 1 for one with small jumps, and 0 if calls share no noise.
    """
    totals = squares.sum(axis=0)
    variances = np.ones(sizes.size)
    if not totals.any() or level.all():
        return variances
    pooled = (squares[:, totals > 0] / totals[totals > 0]).sum(axis=1)
    shapes = lengths[~level] ** np.arange(3.0)[:, None]
    shapes /= np.exp(np.average(np.log(shapes), axis=1, weights=sizes[~level]))[:, None]
    # With equal geometric means, the likeliest shape is the one that needs the least factor.
    factors = (pooled[~level] / shapes).sum(axis=1) / sizes[~level].sum()
    variances[~level] = factors.min() * shapes[factors.argmin()]
    widest, of_level = variances[~level].max(), pooled[level].sum() / sizes[level].sum()
    if widest < _LEAST_VARIANCE_RATIO * of_level:
        variances[~level] = _LEAST_VARIANCE_RATIO * of_level * shapes[2] / shapes[2].max()
    variances[level] = max(of_level, _LEAST_VARIANCE_RATIO * widest)
    return variances
