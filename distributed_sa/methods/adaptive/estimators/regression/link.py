"""A logarithmic link between the objective and the Gaussian process, which tames walls and growing noise.

The process models z in E[y] = floor + offset · (exp(z) - 1). The offset is chosen by likelihood, as Box and
Cox do, and a large one makes the link linear. Fitting log y itself would find the minimum of the wrong mean
under skewed noise. So the fit is corrected by Fisher scoring, as in a generalized linear model, until the
residuals in y's own units average to zero.
"""

from dataclasses import dataclass

import numpy as np

from .....arrays import Array
from ...constants import (
    LINK_LIMITS,
    LINK_NOISE,
    LINK_PRIOR,
    LINK_QUANTILE,
    LINK_RESIDUAL,
    LINK_SCORING_STEPS,
    TINY,
)
from .gaussian_process import GaussianProcess, Posterior

_MOST_Z = 200.0
"""Keeps the exponential finite where a fit is evaluated far from its rows."""


@dataclass(frozen=True)
class Link:
    """`floor` and `offset` have an entry for each output. A negative offset turns the link over.

    `shape` is the logarithm of the offset's size in units of the low values' spread.
    """

    floor: Array
    offset: Array
    shape: float

    def forward(self, values: Array) -> Array:
        return np.asarray(np.log1p((values - self.floor) / self.offset))

    def back(self, z: Array) -> Array:
        return np.asarray(self.floor + self.offset * np.expm1(np.clip(z, -_MOST_Z, _MOST_Z)))

    def slope(self, z: Array) -> Array:
        """Return dy/dz."""
        return np.asarray(self.offset * np.exp(np.clip(z, -_MOST_Z, _MOST_Z)))


def straight_link(values: Array, center: Array) -> Link:
    """Return a link that is linear to within a billionth."""
    return Link(center, 1e9 * np.abs(values - center).max(axis=0) + 1e-100, 0.0)


def choose_link(process: GaussianProcess, values: Array, side: float, shape: float, noise: float) -> Link:
    """Return the most probable link near the last `shape`, for one output with walls on this `side`."""
    floor = side * np.min(side * values)
    heights = side * (values - floor)
    spread = float(np.quantile(heights, LINK_QUANTILE) or heights.mean() or 1.0)
    # The correction is a linearization, so the link must be nearly straight over the noise.
    least = np.clip(np.log(noise / (LINK_NOISE * spread) + TINY), *LINK_LIMITS)
    shapes = np.clip(shape + np.array([-1.0, 0.0, 1.0]), least, LINK_LIMITS[1])
    offsets = spread * np.exp(shapes)
    variances = (process.whiten(np.log1p(heights[:, None] / offsets)) ** 2).mean(axis=0)
    costs = values.size / 2 * np.log(variances + TINY) + np.log(heights[:, None] + offsets).sum(axis=0)
    best = int((costs + LINK_PRIOR * shapes**2).argmin()) if heights.any() else 1
    return Link(np.array([floor]), side * offsets[[best]], float(shapes[best]))


def fit_mean(process: GaussianProcess, z: Array) -> Posterior:
    """Return the posterior of the link of the mean, given the links `z` of the values."""
    posterior = Posterior(process, z)
    for _ in range(0 if process.design.groups is None else LINK_SCORING_STEPS):
        residuals = np.minimum(z - posterior.fitted, LINK_RESIDUAL)
        posterior = Posterior(process, z + np.expm1(residuals) - residuals)
    return posterior
