"""Capacity planning with a transport problem as the recourse."""

import numpy as np
from scipy.optimize import linprog


def cost(capacity, rng, *, building, shipping, shortage, median_demand, volatility):
    demand = rng.lognormal(np.log(median_demand), volatility)
    return np.dot(building, capacity) + recourse(capacity, demand, shipping, shortage)[0]


def gradient(capacity, rng, *, building, shipping, shortage, median_demand, volatility):
    demand = rng.lognormal(np.log(median_demand), volatility)
    return np.add(building, recourse(capacity, demand, shipping, shortage)[1])


def recourse(capacity, demand, shipping, shortage):
    """The least cost of meeting this demand, and its derivative with respect to each capacity."""
    # Shortage is one more plant, without a limit, so the program is feasible at any capacity.
    prices = np.vstack([shipping, np.full(len(demand), shortage)])
    sources, markets = prices.shape
    sent = np.repeat(np.eye(sources), markets, axis=1)
    received = np.tile(np.eye(markets), sources)
    plan = linprog(prices.ravel(), A_ub=sent[:-1], b_ub=capacity, A_eq=received, b_eq=demand, method="highs")
    if not plan.success:
        raise RuntimeError(f"The transport problem was not solved: {plan.message}")
    return plan.fun, plan.ineqlin.marginals
