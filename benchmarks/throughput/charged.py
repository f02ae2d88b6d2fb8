"""Pools too large for one machine: the real driver and run folder, with workers on a simulated clock.

The clock runs while the driver computes, stands while the oracle does, and skips the time in which the driver
would wait. Each call also costs the driver a message, as long as one takes to a real actor.
"""

import time
from collections import deque
from collections.abc import Iterator
from functools import partial
from tempfile import TemporaryDirectory
from types import SimpleNamespace
from typing import Any
from unittest import mock

import numpy as np

from benchmarks.clock.pool import Pool, log_normal
from benchmarks.noise import generator_at
from benchmarks.throughput.common import Row, drawing, every_worker, free, in_turns
from benchmarks.throughput.solves import bowl
from distributed_sa.driver.run import drive
from distributed_sa.execution import Executor
from distributed_sa.methods.registry import build_method
from distributed_sa.problem import define_problem
from distributed_sa.results.usage import Usage
from distributed_sa.runs import folder
from distributed_sa.runs.settings import run_settings
from distributed_sa.sampling.evaluator import Evaluator
from distributed_sa.sampling.factory import Callables
from distributed_sa.sampling.failures import FailurePolicy
from distributed_sa.sampling.round import Round

CASES = ((1000, 2.0, 100, False), (1000, 2.0, 100, True), (10_000, 2.0, 20, False), (10_000, 20.0, 20, False))
"""The workers, the mean time of a call, the calls for each worker, and whether points share their noise."""


class Charged(Executor):
    spare_calls = 0

    def __init__(self, fun: Any, workers: int, call_seconds: float, message_seconds: float) -> None:
        self.pool, self.waited = Pool(workers), 0.0
        self._evaluator = Evaluator(Callables(fun, None, False), FailurePolicy())
        self._duration, self._message = log_normal(1.0, 0, call_seconds), message_seconds
        self._ready, self._complete, self._answers = deque[Any](), deque[Round](), deque[Any]()
        self._offset = -time.perf_counter()

    def now(self) -> float:
        return time.perf_counter() + self._offset

    @property
    def room(self) -> tuple[int, int]:
        return self.pool.free, self.pool.workers

    def submit(self, work: Round, tally: Any) -> None:
        self._ready += ((work, index, unit) for index, *run in work.missing() for unit in range(*run))

    def wait(self, deadline: float = np.inf, for_room: bool = False) -> Round | None:
        while True:
            while self._ready and self.pool.free > len(self._answers):
                self._send(*self._ready.popleft())
            if self._complete:
                return self._complete.popleft()
            if self._answers:
                self._receive(*self._answers.popleft())
            elif for_room and self.pool.free:
                return None
            else:
                self.pool.now = began = self.now()
                self._answers += self.pool.finished()
                self._offset += self.pool.now - began
                self.waited += self.pool.now - began

    def _send(self, work: Round, index: int, unit: int) -> None:
        self.pool.now = self.now() + self._message
        (piece,) = self._evaluator.evaluate(work.seed, work.batches[index], unit, unit + 1)
        self.pool.start(self._duration(None, None), (work, index, piece))
        self._offset = self.pool.now - time.perf_counter()

    def _receive(self, work: Round, index: int, piece: Any) -> None:
        work.add(index, piece)
        if work.complete:
            self._complete.append(work)

    def cancel(self, work: Round) -> None:
        pass

    def usage(self) -> Usage:
        return Usage(workers=self.pool.workers)

    def reset_usage(self) -> None:
        pass


def message_seconds() -> float:
    """Time what one more worker adds to a round on real actors: its call is sent, answered and merged."""
    with drawing(free, 8) as (draw, _), every_worker():
        one, eight = in_turns([partial(draw, 1), partial(draw, 8)], 20, 20)
    return (eight - one) / 7


def large_pools() -> Iterator[Row]:
    message = message_seconds()
    for workers, call, each, shared in CASES:
        fun = bowl if shared else lambda x, rng: bowl(x, generator_at(x, rng))
        problem, budget = define_problem(fun, np.linspace(-1, 2, 5)), each * workers
        executor = Charged(fun, workers, call, message)
        clock = SimpleNamespace(monotonic=executor.now)
        with TemporaryDirectory() as path, mock.patch.object(folder, "time", clock):
            settings = run_settings(budget=budget, seed=0, asynchronous=True, run_dir=path, progress=False)
            result = drive(problem, build_method("adaptive", problem, budget, None, None), settings, executor)
        pool, whole = executor.pool, executor.now()
        busy = pool.busy(pool.last_start)
        yield Row(
            f"Simulated, {workers:,} workers, {each} calls of {call:g} s each with σ = 1, "
            f"{'shared' if shared else 'unshared'} noise",
            f"{busy:.1%} busy until the last call starts, {pool.busy(whole):.1%} over all {whole:.0f} s",
            f"the driver took {1e3 * (whole - executor.waited) / result.nfev:.2f} ms a call, "
            f"{1e3 * message:.2f} ms of it for the message",
            "≥ 90%" * (workers == 1000),
            busy >= 0.9,
        )
