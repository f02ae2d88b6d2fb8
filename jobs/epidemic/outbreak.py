"""An outbreak in a closed group: the stochastic SIR model."""

import heapq

import numpy as np


def outbreak(rates, rng, *, people, first_cases, days):
    """The number who are ill on each of `days`, and the number who ever are, in one outbreak.

    This is Sellke's construction. Each person has a resistance, and falls ill once the exposure, which grows
    with the number who are ill, passes it. All draws come first, so nearby rates give similar outbreaks.
    """
    infection, recovery = rates
    resistances = np.sort(rng.exponential(size=people - first_cases)).tolist()
    durations = rng.exponential(size=people) / recovery

    onsets = [0.0] * first_cases
    recoveries = sorted(durations[:first_cases])
    now = exposure = 0.0
    while recoveries and len(onsets) < people:
        pressure = infection * len(recoveries) / people
        onset = now + (resistances[len(onsets) - first_cases] - exposure) / pressure
        event = min(onset, recoveries[0])
        now, exposure = event, exposure + pressure * (event - now)
        if event == onset:
            heapq.heappush(recoveries, now + durations[len(onsets)])
            onsets.append(now)
        else:
            heapq.heappop(recoveries)

    since_onset = np.subtract.outer(days, onsets)
    ill = (since_onset >= 0) & (since_onset < durations[: len(onsets)])
    return {"ill": ill.sum(axis=1), "cases": len(onsets)}
