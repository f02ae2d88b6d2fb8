"""Quantiles and CVaRs as weighted means of order statistics (L-estimators), and smoothed events.

Samples lie along the first axis. Each function returns one number for each sample, whose mean is the
estimate and whose scatter gives its standard error (Hampel's influence function).
"""

from math import sqrt

import numpy as np
from scipy.special import ndtr, ndtri

from ...arrays import Array
from ...problem.statistics import CVaR, Probability, Quantile
from .constants import TINY


def normal_score(statistic: Quantile | CVaR) -> float:
    """Return the statistic of a standard normal output."""
    quantile = float(ndtri(statistic.level))
    return _density(quantile) / (1 - statistic.level) if isinstance(statistic, CVaR) else quantile


def normal_deviation(statistic: Quantile | CVaR) -> float:
    """Return about the deviation of a standard normal sample's influence on the statistic."""
    level = statistic.level
    of_quantile = sqrt(level * (1 - level)) / _density(float(ndtri(level)))
    return 1.15 * of_quantile if isinstance(statistic, CVaR) else of_quantile


def excesses(statistic: Quantile | CVaR, samples: Array, smoothed: bool) -> Array:
    """Return the statistic less the mean. One sample says nothing of that, and gives NaN."""
    if (size := len(samples)) < 2:
        return np.full(samples.shape, np.nan)
    weights, stretch = _rank_weights(statistic, size, smoothed)
    order = np.argsort(samples, axis=0, kind="stable")
    ranked = np.take_along_axis(samples, order, axis=0)
    rates = size * (weights[1:] + weights[:-1]) / 2
    influence = np.cumsum((rates * np.diff(ranked, axis=0).T).T, axis=0)
    influence = np.concatenate([np.zeros_like(ranked[:1]), influence])
    influence += np.tensordot(weights, ranked, 1) - influence.mean(axis=0)
    in_order = np.empty_like(samples)
    np.put_along_axis(in_order, order, influence, axis=0)
    return stretch * (in_order - samples)


def excess_gradients(statistic: Quantile | CVaR, samples: Array, gradients: Array) -> Array:
    """Return the gradient of the smoothed `excesses`. `gradients` has one more axis than `samples`."""
    size = len(samples)
    weights, stretch = _rank_weights(statistic, size, smoothed=True)
    own = weights[np.argsort(np.argsort(samples, axis=0, kind="stable"), axis=0)][..., None]
    mean = (own * gradients).sum(axis=0)
    return np.asarray(stretch * (mean + size * own * (gradients - mean) - gradients))


def events(statistic: Probability, samples: Array, smoothed: bool) -> tuple[Array, Array]:
    """Return the event's indicator, or its mean under a normal kernel, and the derivative in the sample."""
    side = 1 if statistic.below is None else -1
    gaps = side * (samples - threshold(statistic))
    width = smoothed * float(np.nan_to_num(samples[:, 0].std())) * len(samples) ** -0.25
    if not width:
        happened = (gaps > 0) | ((gaps == 0) & (side < 0))
        return np.where(np.isnan(samples), np.nan, happened), np.zeros_like(samples)
    return ndtr(gaps / width), side * np.exp(-((gaps / width) ** 2) / 2) / (width * sqrt(2 * np.pi))


def threshold(statistic: Probability) -> float:
    value = statistic.below if statistic.above is None else statistic.above
    assert value is not None
    return value


def dithered(samples: Array, first: int, limit: float, whole: bool) -> Array:
    """Spread out values that tie, each on its own side of the limit, so that their quantiles have slopes.

    A whole number is spread over one unit (Machado and Santos Silva), and the limit itself over one
    deviation. The amount follows from the sample's number, so it is common to all points.
    """
    golden = (sqrt(5) - 1) / 2
    shares = ((first % 2**32 + np.arange(len(samples))) * golden % 1.0)[:, None, None]
    if whole:
        return np.asarray(samples + limit % 1.0 - shares)
    return np.asarray(samples - (samples == limit) * shares * (np.nan_to_num(samples.std()) + TINY))


def _density(score: float) -> float:
    return float(np.exp(-(score**2) / 2)) / sqrt(2 * np.pi)


def _rank_weights(statistic: Quantile | CVaR, size: int, smoothed: bool) -> tuple[Array, float]:
    """Return the weights of the order statistics, and a factor on their distance from the mean.

    A quantile's weights are a normal kernel in the probit of the rank; a `smoothed` one is wider, which
    takes much noise out of differences. Few samples don't reach a far tail, so the factor makes up for what
    they would lack if the output were normal.
    """
    edges, level, score = np.arange(size + 1) / size, statistic.level, normal_score(statistic)
    if isinstance(statistic, CVaR):
        weights = np.diff(np.maximum(edges - level, 0.0)) / (1 - level)
    else:
        stderr = min(normal_deviation(statistic) / sqrt(size), 1.0)
        weights = np.diff(ndtr((ndtri(edges) - score) / (stderr**0.4 if smoothed else stderr)))
    blom_scores = ndtri((np.arange(size) + 0.625) / (size + 0.25))
    reached = float(weights @ blom_scores)
    return weights, score / reached if abs(score) > 1e-3 and size > 1 else 1.0
