"""A pool of workers on a simulated clock. Calls are made at once, and answered when their time is up."""

import heapq
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np

from benchmarks.problem import Problem
from distributed_sa import Call, Optimizer, Result

Duration = Callable[[Call | None, Any], float]
"""The time of a call that has this answer."""


def log_normal(sigma: float, seed: int, mean: float = 1.0) -> Duration:
    rng = np.random.default_rng([seed, 1])
    return lambda call, answer: mean * rng.lognormal(-(sigma**2) / 2, sigma)


class Pool:
    def __init__(self, workers: int) -> None:
        self.workers, self.now = workers, 0.0
        self._running: list[tuple[float, int, Any]] = []
        self._spans: list[tuple[float, float]] = []
        self._order = count()

    @property
    def free(self) -> int:
        return self.workers - len(self._running)

    def start(self, seconds: float, work: Any) -> None:
        self._spans.append((self.now, self.now + seconds))
        heapq.heappush(self._running, (self.now + seconds, next(self._order), work))

    def finished(self) -> Iterable[Any]:
        """Wait for the next call to end, and yield the work of all that have."""
        if self._running:
            self.now = max(self.now, self._running[0][0])
        now = self.now
        while self._running and self._running[0][0] <= now:
            yield heapq.heappop(self._running)[2]

    def busy(self, until: float) -> float:
        """The share of the workers' time up to then that went to calls."""
        starts, ends = np.minimum(self._spans, until).T
        return float((ends - starts).sum() / (self.workers * until))

    @property
    def last_start(self) -> float:
        return self._spans[-1][0]


@dataclass(frozen=True)
class Timed:
    """The workers were `busy` until the last call started, and `busy_throughout` until the `time` was up."""

    result: Result
    busy: float
    busy_throughout: float
    time: float


def optimizer_for(problem: Problem, seed: int, **changes: Any) -> tuple[Optimizer, Callable[[Call], Any]]:
    """Return the problem's `Optimizer`, and the function that makes its calls."""
    arguments = problem.arguments | {"seed": problem.entropy(seed)} | changes
    oracles = {name: arguments.pop(name, None) for name in ("fun", "grad")}
    given = [name for name, oracle in oracles.items() if callable(oracle)]
    run = Optimizer(**arguments, oracles=given, grad=oracles["grad"] is True)
    return run, lambda call: oracles[call.oracle](call.x, call.rng)


def on_clock(problem: Problem, seed: int, workers: int, duration: Duration, **changes: Any) -> Timed:
    """Solve a problem with a driver that takes no time. `changes` are further arguments of the run."""
    (run, make), pool = optimizer_for(problem, seed, **changes), Pool(workers)
    while not run.done:
        for call in run.ask(pool.free):
            pool.start(duration(call, answer := make(call)), (call, answer))
        for call, answer in pool.finished():
            run.tell(call, answer)
    return Timed(run.result(), pool.busy(pool.last_start or pool.now), pool.busy(pool.now), pool.now)
