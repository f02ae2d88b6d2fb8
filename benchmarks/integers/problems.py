"""Three classic simulations in whole numbers, each with its exact mean."""

import heapq

import numpy as np
from scipy import stats
from scipy.optimize import Bounds, LinearConstraint

from benchmarks.noise import Generator
from benchmarks.problem import Problem
from benchmarks.smooth import Array
from distributed_sa import Mean


def inventory() -> Problem:
    """Order up to S when the stock is below s: the mean cost of 30 periods of Poisson demand, from S."""
    periods, demand, setup, price, holding, backlog = 30, 25, 32, 3, 1, 5

    def fun(x: Array, rng: Generator) -> float:
        reorder, full = x.tolist()
        stock, cost = full, 0.0
        for sold in rng.poisson(demand, periods).tolist():
            if stock < reorder:
                cost += setup + price * (full - stock)
                stock = full
            stock -= sold
            cost += holding * stock if stock > 0 else -backlog * stock
        return cost / periods

    sales = stats.poisson.pmf(np.arange(4 * demand), demand)

    def mean(x: Array) -> float:
        """Carry the distribution of the stock through the periods."""
        reorder, full = x
        stock = full - np.arange(max(full - reorder, 0) + sales.size)
        orders, chances, cost = stock < reorder, np.eye(1, stock.size)[0], 0.0
        for _ in range(periods):
            cost += chances @ (orders * (setup + price * (full - stock)))
            kept = np.where(orders, 0.0, chances)
            kept[0] += chances @ orders
            chances = np.convolve(kept, sales)[: stock.size]
            cost += chances @ np.maximum(holding * stock, -backlog * stock)
        return cost / periods

    arguments = {
        "fun": fun,
        "x0": [60, 120],
        "bounds": Bounds([0, 0], [200, 200]),
        "constraints": [LinearConstraint([1, -1], ub=0)],
        "integrality": True,
        "budget": 1000,
    }
    solution = np.array([18.0, 53.0])
    return Problem("inventory", arguments, mean, optimum=mean(solution), solution=solution)


def buses() -> Problem:
    """Nine departures, in any order, before a last one at 100: the total wait of Poisson arrivals."""
    day, rate = 100, 10

    def fun(x: Array, rng: Generator) -> float:
        arrivals, departures = rng.uniform(0, day, rng.poisson(rate * day)), np.append(np.sort(x), day)
        return np.sum(departures[departures.searchsorted(arrivals)] - arrivals)

    def mean(x: Array) -> float:
        return rate / 2 * np.sum(np.diff(np.sort(x), prepend=0, append=day) ** 2)

    arguments = {
        "fun": fun,
        "x0": np.arange(1, 10),
        "bounds": Bounds(np.zeros(9), day),
        "integrality": True,
        "budget": 10_000,
    }
    return Problem("buses", arguments, mean, optimum=5000.0, solution=np.arange(10.0, 100, 10))


ERLANGS, SECONDS_A_CALL, PROMPT = 10, 180, 20


def call_centre() -> Problem:
    """The fewest agents who answer 80% of the calls within 20 s. A replication is 200 calls."""

    def fun(x: Array, rng: Generator) -> dict[str, float]:
        agents = int(x[0])
        gaps = rng.exponential(SECONDS_A_CALL / ERLANGS, 200).tolist()
        lengths = rng.exponential(SECONDS_A_CALL, 200).tolist()
        # The first caller meets the steady state, so the share has no bias from a warm-up.
        present = np.cumsum(_steady_state(agents)).searchsorted(rng.random())
        free_at, now, prompt = [0.0] * agents, 0.0, 0
        for length in rng.exponential(SECONDS_A_CALL, present).tolist():
            heapq.heapreplace(free_at, free_at[0] + length)
        for gap, length in zip(gaps, lengths, strict=True):
            prompt += free_at[0] <= now + PROMPT
            heapq.heapreplace(free_at, max(free_at[0], now) + length)
            now += gap
        return {"agents": x[0], "prompt": prompt / 200}

    arguments = {
        "fun": fun,
        "x0": [30],
        "objective": Mean("agents"),
        "constraints": [Mean("prompt") >= 0.8],
        "bounds": Bounds([ERLANGS + 1], [50]),
        "integrality": True,
        "budget": 2000,
    }
    return Problem(
        "call-centre", arguments, np.sum, lambda x: prompt_share(int(x[0])) >= 0.8, 14.0, np.array([14.0])
    )


def prompt_share(agents: int) -> float:
    """Erlang's C formula for the share of calls that wait at most `PROMPT` seconds."""
    waits = _steady_state(agents)[agents:].sum()
    return 1 - waits * np.exp(-(agents - ERLANGS) * PROMPT / SECONDS_A_CALL)


def _steady_state(agents: int) -> Array:
    """The distribution of the number of callers present."""
    weights = np.cumprod(np.append(1, ERLANGS / np.minimum(np.arange(1, 400), agents)))
    return weights / weights.sum()


CLASSIC = {"inventory": inventory, "buses": buses, "call-centre": call_centre}
