"""A depot in SimPy: each truck is unloaded at the dock, and then cleaned in the wash."""

import numpy as np
import simpy


def day(speeds, rng, *, trucks, minutes_apart, prices):
    """Simulate one day. `speeds` are the trucks an hour that the dock and the wash can serve."""
    # Draw everything first, so that any two settings of the speeds face the same trucks.
    arrivals = np.cumsum(rng.exponential(minutes_apart, trucks))
    workloads = rng.gamma(4, 1 / 4, (trucks, 2))

    env = simpy.Environment()
    stations = [simpy.Resource(env), simpy.Resource(env)]
    stays = []

    def truck(arrival, workload):
        yield env.timeout(arrival)
        for station, work, speed in zip(stations, workload, speeds, strict=True):
            with station.request() as turn:
                yield turn
                yield env.timeout(60 * work / speed)
        stays.append(env.now - arrival)

    for arrival, workload in zip(arrivals, workloads, strict=True):
        env.process(truck(arrival, workload))
    env.run()

    hours = env.now / 60
    return {"cost": hours * np.dot(prices, speeds), "stay": np.mean(stays), "hours": hours}
