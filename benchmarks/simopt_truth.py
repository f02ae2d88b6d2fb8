"""The means of SimOpt's cheap constrained models, far more precisely than its simulators can afford.

Each function returns the mean cost at x, and the mean of each stochastic constraint, which must not be
positive. Those that sample use the same draws at every point.
"""

from functools import cache

import numpy as np
from scipy import stats

from benchmarks.smooth import Array

DRAWS = 400_000
ARCS = (
    (1, 2),
    (1, 3),
    (2, 3),
    (2, 4),
    (2, 6),
    (3, 6),
    (4, 5),
    (4, 7),
    (5, 6),
    (5, 8),
    (6, 9),
    (7, 8),
    (8, 9),
)


def facility_sizing(x: Array) -> tuple[float, Array]:
    """Demand is normal, and is drawn again until no entry is negative."""
    covariance = [[2000, 1500, 500], [1500, 2000, 750], [500, 750, 2000]]
    demand = stats.multivariate_normal([100] * 3, covariance, seed=0)
    met, drawn = (demand.cdf(upper, lower_limit=np.zeros(3)) for upper in (x, np.full(3, np.inf)))
    return x.sum(), np.array([0.95 - met / drawn])


def activity_network(x: Array) -> tuple[float, Array]:
    """SimOpt 1.2.4 names nodes 6 and 8 as constrained, but its simulator returns the times of 7 and 8."""
    reached = {1: 0.0}
    # The nodes' numbers are a topological order.
    for (tail, head), mean, draws in zip(ARCS, x, _durations(), strict=True):
        reached[head] = np.maximum(reached.get(head, 0.0), reached[tail] + mean * draws)
    return reached[9].mean() + np.sum(1 / x), np.array([reached[7].mean(), reached[8].mean()]) - 5


def contamination(x: Array) -> tuple[float, Array]:
    """The first stage's decision has a cost and no effect."""
    level, growths, restorations = _rates()
    exceeded = [np.mean(level > 0.1)]
    for effort, growth, restoration in zip(x[1:], growths, restorations, strict=True):
        level = growth * (1 - effort) * (1 - level) + (1 - restoration * effort) * level
        exceeded.append(np.mean(level > 0.1))
    return x.sum(), np.array(exceeded) - 0.2


@cache
def _durations() -> Array:
    return np.random.default_rng(0).exponential(size=(len(ARCS), DRAWS))


@cache
def _rates() -> tuple[Array, Array, Array]:
    """Beta(1, b) draws, by inversion."""
    uniform = np.random.default_rng(0).random((9, DRAWS))
    return 1 - uniform[0] ** (1 / 30), 1 - uniform[1:5] ** (1 / 5.67), 1 - uniform[5:] ** (1 / 0.429)


MEANS = {
    "FACSIZE-1": facility_sizing,
    "SAN-2": activity_network,
    "CONTAM-1": contamination,
    "CONTAM-2": contamination,
}
