"""A walk-in clinic in SimPy: each patient sees a clerk, a nurse and a doctor in turn."""

import numpy as np
import simpy


def session(staff, rng, *, wages, patients, minutes_apart, minutes_with, patience):
    """The wages an hour, the share of patients who wait at most `patience` in all, and their mean wait."""
    # All draws come first, so two rosters are compared on the very same patients.
    arrivals = np.cumsum(rng.exponential(minutes_apart, patients))
    needs = rng.gamma(2, np.divide(minutes_with, 2), (patients, len(staff)))

    env = simpy.Environment()
    desks = [simpy.Resource(env, int(count)) for count in staff]
    waits = []

    def patient(arrival, minutes):
        yield env.timeout(arrival)
        for desk, needed in zip(desks, minutes, strict=True):
            with desk.request() as turn:
                yield turn
                yield env.timeout(needed)
        waits.append(env.now - arrival - sum(minutes))

    for arrival, minutes in zip(arrivals.tolist(), needs.tolist(), strict=True):
        env.process(patient(arrival, minutes))
    env.run()
    return {
        "wages": np.dot(wages, staff),
        "on_time": np.mean(np.less_equal(waits, patience)),
        "wait": np.mean(waits),
    }
