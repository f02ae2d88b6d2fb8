"""A repair shop as a network of queues in SimPy."""

import numpy as np
import simpy


def hours_in_shop(rates, rng, *, arrival_rate, routing, warm_up, hours):
    """The mean time of an order in the shop, from one simulation of `hours` after a warm-up."""
    env = simpy.Environment()
    stations = [simpy.Resource(env) for _ in rates]
    stays = []

    def order(visits):
        stay = [env.now, np.inf]
        stays.append(stay)
        for station, work in visits:
            with stations[station].request() as turn:
                yield turn
                yield env.timeout(work / rates[station])
        stay[1] = env.now

    def arrivals():
        while True:
            yield env.timeout(rng.exponential(1 / arrival_rate))
            # Drawing all of an order's work as it arrives keeps the draws in the same sequence at any rates,
            # so two settings are compared on the very same orders.
            env.process(order(list(draw_visits(rng, routing))))

    env.process(arrivals())
    env.run(until=warm_up + hours)
    # Little's law: the mean time in the shop is the mean number of orders there, over the arrival rate.
    order_hours = np.diff(np.clip(stays, warm_up, warm_up + hours)).sum()
    return order_hours / hours / arrival_rate


def draw_visits(rng, routing):
    """The stations that one order visits, each with the work that it needs there."""
    station = 0
    while station < len(routing):
        yield station, rng.exponential()
        station = int(np.cumsum(routing[station]).searchsorted(rng.random(), side="right"))


def hourly_cost(rates, *, prices):
    return np.dot(prices, rates**1.5)
