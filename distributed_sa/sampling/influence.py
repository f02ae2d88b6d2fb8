"""Each statistic from the samples at one point, with every sample's influence on it.

The influence values ψ have mean zero, and the estimate's error is about their mean (Hampel's influence
function). So std(ψ)/√size is its standard error, and on common samples the difference of two estimates has
that of ψ₁ − ψ₂.
"""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from ..arrays import Array
from ..problem.statistics import CVaR, LeastSquares, Mean, OfMeans, Probability, Quantile, Statistic
from .of_means import names_read, value_of

_RELATIVE_WIDTH = 1e-5


def estimate(statistic: Statistic, x: Array, values: Mapping[str, Array]) -> tuple[Array, Array]:
    """Return the statistic's rows, of shape (rows,), and the influence values, of shape (size, rows).

    `values` has each output's samples at x, as `Draws.at` gives them. A failed sample makes everything NaN.
    """
    if isinstance(statistic, OfMeans):
        return _of_means(statistic, x, values)
    assert isinstance(statistic, (Mean, Probability, Quantile, CVaR, LeastSquares))
    samples = values[statistic.name].reshape(len(values[statistic.name]), -1)
    if np.isnan(samples).any():
        return _unknown(len(samples), samples.shape[1] if isinstance(statistic, Mean) else 1)
    if isinstance(statistic, Mean):
        return _mean(samples)
    if isinstance(statistic, LeastSquares):
        return _least_squares(statistic, samples)
    if isinstance(statistic, Probability):
        above, below = statistic.above, statistic.below
        return _mean(1.0 * (samples > above if above is not None else samples <= np.array(below)))
    quantile = np.quantile(samples, statistic.level, axis=0, method="inverted_cdf")
    if isinstance(statistic, CVaR):
        # Rockafellar and Uryasev: the least t + E[(Y − t)⁺]/(1 − level), which the quantile attains.
        return _mean(quantile + np.maximum(samples - quantile, 0.0) / (1 - statistic.level))
    return quantile, -_mean(1.0 * (samples <= quantile))[1] / _density(samples, quantile)


def standard_error(influence: Array) -> Array:
    """Return the standard error of each row; NaN from a single sample."""
    size = len(influence)
    return np.asarray(np.sqrt((influence**2).sum(axis=0) / (size * (size - 1) or math.nan)))


def _unknown(size: int, rows: int) -> tuple[Array, Array]:
    return np.full(rows, np.nan), np.full((size, rows), np.nan)


def _mean(samples: Array) -> tuple[Array, Array]:
    mean = samples.mean(axis=0)
    return mean, samples - mean


def _density(samples: Array, at: Array) -> float:
    """Return a Gaussian kernel's density, with Silverman's width. Equal samples give infinity."""
    low, high = np.quantile(samples, [0.25, 0.75])
    spread = min(samples.std(), (high - low) / 1.34 or math.inf)
    if not spread:
        return math.inf
    width = 0.9 * spread * len(samples) ** -0.2
    return float(np.exp(-0.5 * ((samples - at) / width) ** 2).mean() / (width * math.sqrt(2 * math.pi)))


def _least_squares(statistic: LeastSquares, samples: Array) -> tuple[Array, Array]:
    """Return r′Wr − tr(WS)/size, for the mean residual r and covariance S: unbiased, so possibly below 0."""
    (mean, centred), size, weights = _mean(samples), len(samples), statistic.weights

    def weighed(rows: Array) -> Array:
        return rows if weights is None else rows * weights if weights.ndim == 1 else rows @ weights

    residual = mean - statistic.target
    bias = np.sum(weighed(centred) * centred) / (size * max(size - 1, 1))
    return np.array([weighed(residual) @ residual - bias]), 2 * (centred @ weighed(residual))[:, None]


def _of_means(statistic: OfMeans, x: Array, values: Mapping[str, Array]) -> tuple[Array, Array]:
    """Apply the delta method, with central differences of f in each mean that it reads."""
    # A failed call has NaN in every output, so any one of them shows it.
    first = next(iter(values.values()), np.full(1, np.nan))
    size, means = len(first), _SampleMeans(values)
    if np.isnan(first).any():
        return _unknown(size, 1)
    influence = np.zeros(size)
    for name in sorted(names_read(statistic, x, means)):
        centred = (values[name] - means[name]).reshape(size, -1)
        errors = centred.std(axis=0) / math.sqrt(size)
        for entry in np.flatnonzero(errors):
            centre = means[name].flat[entry]
            width = _RELATIVE_WIDTH * max(abs(centre), errors[entry])
            means[name].flat[entry] = centre + width
            ahead = value_of(statistic, x, means)
            means[name].flat[entry] = centre - width
            behind = value_of(statistic, x, means)
            means[name].flat[entry] = centre
            influence += (ahead - behind) / (2 * width) * centred[:, entry]
    return np.array([value_of(statistic, x, means)]), influence[:, None]


class _SampleMeans(Mapping[str, Array]):
    """Each output's mean, worked out when it is first asked for, and then kept."""

    def __init__(self, values: Mapping[str, Array]) -> None:
        self._values = values
        self._means: dict[str, Array] = {}

    def __getitem__(self, name: str) -> Array:
        if name not in self._means:
            self._means[name] = np.asarray(self._values[name].mean(axis=0))
        return self._means[name]

    def __contains__(self, name: object) -> bool:
        return name in self._values

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)
