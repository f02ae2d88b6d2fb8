"""The features' Hessians, by Bayesian linear regression on second differences and secants.

Each observation is a'Hb with noise. The prior has a variance for all entries, one more for the diagonal and
one for the trace, so that without noise this is the least change in the Frobenius norm that meets all the
secants. An observation counts for less the farther away it was made.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from .....arrays import Array
from ...constants import EQUILIBRATION, HESSIAN_DRIFT, HESSIAN_PRIOR, HESSIAN_ROWS, TINY, UNSEEN_CURVATURE


@dataclass(frozen=True)
class Bends:
    """Row i says that `left[i]`' H `right[i]` is `values[i]` near `places[i]`, for each feature's H."""

    left: Array
    right: Array
    places: Array
    values: Array
    variances: Array

    @classmethod
    def empty(cls, variables: int, features: int) -> "Bends":
        return cls(*np.zeros((3, 0, variables)), *np.zeros((2, 0, features)))

    def no_surer_than(self, left: Array, right: Array, variances: Array) -> "Bends":
        """Raise the rows' variances to those of new ones along the same directions, from more samples.

        Few samples often meet no kink at all, and then claim to show exactly that nothing curves.
        """
        ratios = []
        for old, new in ((self.left, left), (self.right, right)):
            products, squares = (old @ new.T) ** 2, (new**2).sum(axis=1)
            parallel = products >= (1 - 1e-9) * np.outer((old**2).sum(axis=1), squares)
            ratios.append(parallel * np.minimum(products / (squares**2 + TINY), 1.0))
        return replace(self, variances=np.maximum(self.variances, (ratios[0] * ratios[1]) @ variances))

    def extended(self, left: Array, right: Array, place: Array, values: Array, variances: Array) -> "Bends":
        new = (
            left,
            np.broadcast_to(right, left.shape),
            np.broadcast_to(place, left.shape),
            values,
            variances,
        )
        usable = np.isfinite(values + variances).all(axis=1) & new[1].any(axis=1)
        size = left.shape[1]
        most = min(HESSIAN_ROWS, 12 * size + size * size)
        return Bends(
            *(
                np.vstack([old, rows[usable]])[-most:]
                for old, rows in zip(vars(self).values(), new, strict=True)
            )
        )


class Hessians:
    """The fit near x. `matrices` has axes (feature, variable, variable), in the user's units."""

    def __init__(self, bends: Bends, x: Array, scale: Array, importance: Array) -> None:
        distances = (((bends.places - x) / scale) ** 2 + (bends.right / (4 * scale)) ** 2).sum(axis=1)
        self._scale = scale = _equilibrated(bends, scale, importance)
        left, right = bends.left / scale, bends.right / scale
        lengths = np.linalg.norm(left, axis=1, keepdims=True), np.linalg.norm(right, axis=1, keepdims=True)
        self._left, self._right = left / lengths[0], right / lengths[1]
        values = bends.values / (lengths[0] * lengths[1])
        variances = bends.variances / (lengths[0] * lengths[1]) ** 2
        kernel = self._kernel(self._left, self._right)
        drift = HESSIAN_DRIFT**2 * distances * np.maximum(kernel.diagonal(), 1.0)
        self._values, self._variances, self._prior, self._drift = values, variances, kernel, drift
        self.matrices = np.zeros((values.shape[1], x.size, x.size))
        self._factor = None
        if not len(values):
            return
        totals = _signals(values, variances, kernel.diagonal(), drift)
        shares = importance * totals + TINY
        noise = (np.minimum(variances, 1e12 * totals) / totals) @ (shares / shares.sum())
        self._factor = cho_factor(kernel + np.diag(noise + drift + 1e-9), lower=True)
        solved = cho_solve(self._factor, values).T
        whole, diagonal, trace = HESSIAN_PRIOR
        outer = (solved[:, None, :] * self._left.T) @ self._right
        entries = solved @ (self._left * self._right)
        scaled = whole * (outer + outer.transpose(0, 2, 1)) / 2
        scaled += (diagonal * entries + trace * entries.sum(axis=1, keepdims=True))[:, :, None] * np.eye(
            x.size
        )
        self.matrices = scaled / scale / scale[:, None]

    def _kernel(self, left: Array, right: Array) -> Array:
        """Return the prior covariances of the observations with a'Hb, for the rows of `left` and `right`."""
        own, (whole, diagonal, trace) = self._left * self._right, HESSIAN_PRIOR
        crossed = (self._left @ left.T) * (self._right @ right.T) + (self._left @ right.T) * (
            self._right @ left.T
        )
        products = left * right
        return np.asarray(
            whole * crossed / 2
            + diagonal * own @ products.T
            + trace * np.outer(own.sum(axis=1), products.sum(axis=1))
        )

    def errors(self, axes: Array, weights: Array) -> Array:
        """Return the standard error of u'Hu for each column u, where H sums the Hessians by these weights."""
        if self._factor is None:
            return np.zeros(axes.shape[1])
        rows, (whole, diagonal, trace) = axes.T / self._scale, HESSIAN_PRIOR
        prior = (whole + trace) * (rows**2).sum(axis=1) ** 2 + diagonal * (rows**4).sum(axis=1)
        shared = self._kernel(rows, rows)
        taken = cho_solve(self._factor, shared)
        missed = prior + (taken * (self._prior @ taken + self._drift[:, None] * taken - 2 * shared)).sum(
            axis=0
        )
        # The sum may curve far less than its terms, as that of residuals with mixed signs does.
        values, noise = self._values @ weights, self._variances @ weights**2
        signal = _signals(values[:, None], noise[:, None], self._prior.diagonal(), self._drift)
        return np.asarray(np.sqrt(np.maximum(missed, 0.0) * signal + noise @ taken**2))


def _signals(values: Array, variances: Array, priors: Array, drift: Array) -> Array:
    """Return each column's prior variance: its excess over the noise, by Fisher scoring from above."""
    totals = (values**2).mean(axis=0) + TINY
    for _ in range(4):
        weights = 1 / ((1 + drift[:, None]) * (np.minimum(variances, 1e12 * totals) / totals + 1)) ** 2
        excess = (weights * (values**2 - variances)).sum(axis=0) / (priors @ weights)
        chance = np.sqrt(((weights * variances) ** 2).sum(axis=0)) / weights.sum(axis=0)
        totals = np.maximum(excess, 0.0) + chance + TINY
    # An excess that chance could give is taken for none, so that noise doesn't pass for curvature.
    return np.asarray(np.maximum(excess - chance, 0.0) + UNSEEN_CURVATURE * chance + TINY)


def _equilibrated(bends: Bends, scale: Array, importance: Array) -> Array:
    """Return scales in which the second differences along single variables are of one size."""
    single = (bends.left == bends.right).all(axis=1) & ((bends.left != 0).sum(axis=1) == 1)
    squares = (bends.values[single] ** 2 + bends.variances[single]) @ (importance / (importance.max() + TINY))
    along = np.abs(bends.left[single] / scale)
    sizes = np.array(
        [np.median(squares[own > 0] / own[own > 0] ** 4) if own.any() else 0.0 for own in along.T]
    )
    if not (seen := sizes > 0).any():
        return scale
    logs = np.log(sizes[seen]) / 4
    factors = np.ones(scale.size)
    factors[seen] = np.exp(np.clip(np.median(logs) - logs, *np.log([1 / EQUILIBRATION, EQUILIBRATION])))
    return np.asarray(scale * factors)
