"""Calls of known lengths on a simulated clock, each going to the first worker that is free."""

import heapq
from contextlib import contextmanager
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np

from distributed_sa.execution import meter


def lognormal(sigma, shape, seed=0):
    """Return times of mean 1."""
    return np.random.default_rng(seed).lognormal(-(sigma**2) / 2, sigma, shape)


def ends_of(seconds, workers):
    free, ends = [0.0] * workers, []
    for each in seconds:
        ends.append(free[0] + each)
        heapq.heapreplace(free, ends[-1])
    return np.array(ends)


def makespan(seconds, workers):
    return ends_of(seconds, workers).max()


@contextmanager
def started_meter(workers):
    """Yield a pool's meter, its one node, and the clock that it reads."""
    clock = SimpleNamespace(now=0.0)
    with patch.object(meter, "monotonic", lambda: clock.now):
        counter = meter.Meter(remote=True)
        node = counter.node("", "node")
        counter.count_workers(node, workers)
        counter.start()
        yield counter, node, clock


def metered(rounds, workers, step=0.0):
    """Return the usage of rounds with these call times, and `step` seconds for the driver after each."""
    with started_meter(workers) as (counter, node, clock):
        for seconds in rounds:
            counter.open_round(len(seconds))
            ends = clock.now + ends_of(seconds, workers)
            for clock.now, each in sorted(zip(ends, seconds, strict=True)):
                counter.count_work(node, 1, each)
            counter.close_round(len(seconds))
            clock.now += step
        return counter.usage()
