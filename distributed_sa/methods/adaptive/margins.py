"""Which noisy rows may bind, and how far inside its limit a row must lie to be shown to hold."""

import numpy as np
from scipy.special import ndtri, stdtrit

from ...arrays import Array, Indices, Mask
from .constants import (
    LEAST_EVENTS,
    MOST_ROWS,
    NEAR_LIMIT,
    NOISE_PRIOR,
    RECENT_ROWS,
    SIGNIFICANT,
    TINY,
)
from .statistics import Statistics
from .store import Store


def rows_in_play(statistics: Statistics, store: Store, binding: Indices) -> Indices:
    """Return the objective's row, and the noisy ones whose `clearances` don't show them to hold."""
    if statistics.lower.size == 1 or not store.calls:
        return np.zeros(1, np.intp)
    clear = clearances(statistics, store)
    clear[binding] = np.minimum(clear[binding], 0.0)
    clear[0] = -np.inf
    nearest = np.argsort(clear, kind="stable")[: 1 + MOST_ROWS]
    return np.sort(nearest[clear[nearest] <= 1])


def clearances(statistics: Statistics, store: Store) -> Array:
    """Return how far inside its limits each row's output has lately stayed, over what that needs to be.

    It needs the range of those calls, and some deviations more. For a tail of share α these are
    √((1 − α)/α), which is enough under any distribution (Cantelli). Calls that all agree may have missed an
    event, as the rule of three allows for.
    """
    recent = np.flatnonzero(~store.failed)[-RECENT_ROWS * (store.points.shape[1] + 1) :]
    if not recent.size:
        return np.zeros(statistics.lower.size)
    values, shares = store.means[np.ix_(recent, statistics.leading)], statistics.tail_shares
    low, high, noise = values.min(axis=0), values.max(axis=0), store.noise[statistics.leading]
    needed = high - low + np.maximum(np.sqrt((1 - shares) / shares), SIGNIFICANT) * noise
    samples = store.counts[recent][np.unique(store.groups[recent], return_index=True)[1]].sum()
    unseen = np.where(statistics.on_tail & (shares * samples < LEAST_EVENTS), np.inf, LEAST_EVENTS / samples)
    clear = np.minimum(low - statistics.lower, statistics.upper - high) / np.where(needed > 0, needed, unseen)
    clear[[term.rows.start for term in statistics.composite]] = 0.0
    return np.asarray(np.nan_to_num(clear, posinf=np.inf))


def factors(statistics: Statistics, rows: Array, errors: Array, tail_counts: Array) -> Array:
    """Return the standard errors that each row must keep from its limit, for all to hold with confidence.

    The risk is shared among the noisy inequalities that are near their limits (Bonferroni).
    """
    inequality, confidence = statistics.lower < statistics.upper, statistics.problem.confidence
    near = inequality & (errors > 0) & (statistics.slacks(rows) <= NEAR_LIMIT * errors)
    level = 0.5 if confidence == 0.5 else 1 - (1 - confidence) / max(int(near.sum()), 1)
    return np.asarray(inequality * stdtrit(np.maximum(tail_counts - 1, 0.0) + NOISE_PRIOR, level))


def too_thin(statistics: Statistics, tail_counts: Array) -> Mask:
    """Mark the rows on a tail that has had too few samples to be seen."""
    return statistics.on_tail & (tail_counts < LEAST_EVENTS)


def holding(statistics: Statistics, rows: Array, errors: Array, tail_counts: Array) -> Mask:
    """Mark the rows that the samples show to hold. An equality holds if they don't contradict it."""
    needed = factors(statistics, rows, errors, tail_counts) * errors
    contradiction = -(NEAR_LIMIT / 2 * errors + 1e-8 * np.abs(rows) + TINY)
    holds = statistics.slacks(rows) >= np.where(statistics.lower < statistics.upper, needed, contradiction)
    return np.append(True, (holds & ~too_thin(statistics, tail_counts))[1:])


def limited(statistics: Statistics, store: Store, margins: Array) -> Array:
    """Keep margins within a row's range, and short of where an event never happens or always does."""
    values = store.means[np.ix_(~store.failed, statistics.leading)]
    rates = statistics.is_mean & ((values >= 0) & (values <= 1)).all(axis=0)
    limits = np.array([statistics.lower, statistics.upper])
    room = np.where(rates & (limits > 0) & (limits < 1), [1 - statistics.lower, statistics.upper], np.inf)
    return np.asarray(np.minimum(margins, np.minimum((limits[1] - limits[0]) / 2, room.min(axis=0))))


def level_samples(statistics: Statistics, binding: Indices, rows: Array, deviations: Array) -> Array:
    """Return the samples at the point that would show each row to hold. A binding one never has enough.

    Twice what the present slack calls for leaves room for that estimate's own error.
    """
    slacks, score = statistics.slacks(rows), max(float(ndtri(statistics.problem.confidence)), 1.0)
    at_limit = ((slacks < 0) | np.isin(np.arange(rows.size), binding)) & (deviations > 0)
    ratios = np.minimum(score * deviations / (np.abs(slacks) + 1e-100), 1e50)
    for_tails = (LEAST_EVENTS + 1) / statistics.tail_shares
    return np.where(at_limit, np.inf, np.maximum(2 * ratios**2, for_tails))
