"""How far inside its limit a noisy row must lie for the samples to show that it holds."""

import numpy as np
from scipy.special import stdtrit

from .....arrays import Array, Mask
from .....problem.statistics import CVaR, Quantile
from ...constants import LEAST_EVENTS, NEAR_LIMIT, TINY
from .features import Features
from .pool import Levels


def two_values(levels: Levels) -> tuple[Array, Array]:
    """Return the two values of each feature that is an event, and NaN for the others."""
    flags = np.isin(levels.seen, (0, 1)).all(axis=0)
    low, high = np.where(flags, [[0.0], [1.0]], np.where(levels.spreads > 0, levels.seen, np.nan))
    return low, high


def least_spreads(features: Features, levels: Levels) -> Array:
    """Return the variance that each event would have at its row's limit, as in Wilson's interval.

    Its samples' own is too small just when they flatter the row, and zero if the event was never seen.
    """
    (low, high), spreads = two_values(levels), np.zeros(features.size)
    for term in features.terms[1:]:
        for limit in () if term.composite else (term.lower, term.upper):
            at = term.features
            with np.errstate(invalid="ignore"):
                spreads[at] = np.fmax(spreads[at], (limit - low[at]) * (high[at] - limit))
    return spreads


def standard_errors(features: Features, levels: Levels, in_means: Array) -> Array:
    """Return those of the rows."""
    return np.asarray(
        np.sqrt(((levels.errors(least_spreads(features, levels)) @ in_means.T) ** 2).mean(axis=0))
    )


def tail_samples(features: Features, worth: Array) -> Array:
    """Return how many of the samples bear on each row: for a quantile or a CVaR, those in its tail."""
    counts = np.empty(features.lower.size)
    for term in features.terms:
        stated, own = term.statistic, worth[term.features]
        share = min(stated.level, 1 - stated.level) if isinstance(stated, Quantile | CVaR) else 1.0
        counts[term.rows] = share * (own.min() if term.composite else own)
    return counts


def too_thin(features: Features, levels: Levels) -> Mask:
    """Mark the rows on a tail that has had too few samples to be seen."""
    on_tail = tail_samples(features, np.ones(features.size)) < 1
    return on_tail & (tail_samples(features, levels.worth) < LEAST_EVENTS)


def slacks(features: Features, rows: Array) -> Array:
    """Return the distance from each row to its nearer limit, which is negative beyond it."""
    return np.asarray(np.minimum(rows - features.lower, features.upper - rows))


def near_limits(features: Features, rows: Array, errors: Array) -> Mask:
    return np.asarray(slacks(features, rows) <= NEAR_LIMIT * errors)


def factors(features: Features, rows: Array, errors: Array, counts: Array, confidence: float) -> Array:
    """Return the standard errors that each row must keep from its limit, for all to hold with `confidence`.

    The risk is shared among the noisy inequalities that are near their limits (Bonferroni).
    """
    inequality = features.lower < features.upper
    sharing = max(int((near_limits(features, rows, errors) & inequality & (errors > 0)).sum()), 1)
    level = 0.5 if confidence == 0.5 else 1 - (1 - confidence) / sharing
    return np.asarray(inequality * stdtrit(np.maximum(counts - 1, 2.0), level))


def holding(features: Features, rows: Array, errors: Array, counts: Array, confidence: float) -> Mask:
    """Mark the rows that the samples show to hold. An equality holds if they don't contradict it."""
    needed = factors(features, rows, errors, counts, confidence) * errors
    equal = -(NEAR_LIMIT / 2 * errors + 1e-8 * np.abs(rows) + TINY)
    return np.asarray(slacks(features, rows) >= np.where(features.lower < features.upper, needed, equal))


def margins_for(
    features: Features, levels: Levels, in_means: Array, rows: Array, confidence: float, ahead: float
) -> Array:
    """Return the margins that will be needed once `ahead` further samples are in."""
    counts, later = (tail_samples(features, levels.worth + more) for more in (0.0, ahead))
    errors = standard_errors(features, levels, in_means)
    margins = factors(features, rows, errors, later, confidence) * errors * np.sqrt(counts / (later + TINY))
    # A row on an event can't be drawn in past the event's never happening.
    most, spreads = (features.upper - features.lower) / 2, least_spreads(features, levels)
    reach = np.divide(
        spreads, np.ptp(two_values(levels), axis=0), out=np.full(spreads.size, np.inf), where=spreads > 0
    )
    for term in features.terms[1:]:
        if not term.composite:
            most[term.rows] = np.minimum(most[term.rows], reach[term.features])
    return np.asarray(np.minimum(margins, most))
