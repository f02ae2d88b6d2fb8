"""Solves on many workers, and a model of larger pools that is checked against one.

In a round of m calls of T seconds on W workers, the driver steps for s seconds and spends d on each worker
before the last can start. Then come ⌈m / W⌉ waves, each a call and a round trip L. The driver keeps up as
long as T ≥ W d.
"""

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from benchmarks.throughput.common import Row, drawing, every_worker, free, in_turns
from benchmarks.throughput.solves import bowl, solve, solve_on
from distributed_sa import Workers, minimize, minimize_multistart
from distributed_sa.execution import open_executor
from distributed_sa.sampling.factory import Callables
from distributed_sa.sampling.failures import FailurePolicy
from distributed_sa.sampling.round import Round

WORKERS, VARIABLES, CALL, BUDGET = 32, 20, 0.2, 6000


@dataclass(frozen=True)
class Model:
    trip: float
    dispatch: float
    step: float

    def busy(self, workers: int, call: float, rounds: Sequence[int]) -> float:
        wave = max(call + self.trip, workers * self.dispatch)
        wall = sum(
            self.step + min(calls, workers) * self.dispatch + math.ceil(calls / workers) * wave
            for calls in rounds
        )
        return sum(rounds) * call / (workers * wall)

    def shortest_call(self, workers: int, waves: int) -> float:
        """Return the T at which rounds of `waves` calls a worker keep the pool 90% busy."""
        return max(9 * (self.trip + (self.step + workers * self.dispatch) / waves), workers * self.dispatch)


def sleeping(x: Any, rng: Any, seconds: float = CALL) -> float:
    time.sleep(seconds)
    return bowl(x, rng)


def measure_model() -> Model:
    """Time rounds of one call a worker, each sent, answered and merged, and the method's own steps."""
    with drawing(free, 8) as (draw, _), every_worker():
        one, eight = in_turns([partial(draw, 1), partial(draw, 8)], 20, 20)
    result = [solve_on(0, bowl, VARIABLES, BUDGET) for _ in range(2)][-1][0]
    return Model(one, (eight - one) / 7, result.usage.driver_seconds / result.rounds)


def many_workers() -> Iterator[Row]:
    model, sizes = measure_model(), []
    pool = Workers(count=WORKERS, minimum=WORKERS)
    with open_executor(Callables(sleeping, None, False), pool, None, FailurePolicy()) as executor:

        def noting(work: Round, tally: Any, submit: Any = executor.submit) -> None:
            sizes.append(sum(batch.calls for batch in work.batches))
            submit(work, tally)

        executor.submit = noting  # type: ignore[method-assign]
        for options in ({}, {"min_round_calls": 4 * WORKERS}):
            executor.reset_usage()
            sizes.clear()
            result = solve(sleeping, VARIABLES, BUDGET, executor, options)[0]
            setting = "".join(f", {name}={value}" for name, value in options.items())
            yield Row(
                f"Values, n = {VARIABLES}, sleeping 200 ms, {WORKERS} workers, {BUDGET:,} calls{setting}",
                f"{result.usage.utilization:.1%} busy in {result.rounds} rounds",
                f"the model says {model.busy(WORKERS, CALL, sizes):.1%}",
                "≥ 85%",
                result.usage.utilization >= 0.85,
            )
    costs = f"L = {1e3 * model.trip:.2f} ms, d = {1e3 * model.dispatch:.2f} ms, s = {1e3 * model.step:.1f} ms"
    for workers in (100, 1000, 10_000):
        one, four = (model.shortest_call(workers, waves) for waves in (1, 4))
        case = f"Model: shortest call for 90% busy, {workers:,} workers"
        yield Row(case, f"{one:,.2f} s at 1 call a worker a round; {four:,.2f} s at 4", costs)


def side_by_side() -> Iterator[Row]:
    starts, workers, budget = np.random.default_rng(0).uniform(-2, 3, (12, 2)), 24, 4000
    common = {"seed": 0, "workers": Workers(count=workers, minimum=workers), "progress": False}
    result = minimize_multistart(sleeping, starts, budget=budget, **common)
    alone = minimize(sleeping, starts[0], budget=result.runs[0].budget, **common)
    assert alone.x.tobytes() == result.runs[0].x.tobytes()
    yield Row(
        f"{len(starts)} starts, n = 2, sleeping 200 ms, {workers} workers, {budget:,} calls",
        f"{result.usage.utilization:.1%} busy",
        f"one of the runs alone {alone.usage.utilization:.1%}",
        "≥ 85%",
        result.usage.utilization >= 0.85,
    )


def time_limit() -> Iterator[Row]:
    limit, workers, began = 30, 8, time.monotonic()
    result = minimize(
        sleeping,
        [0.0, 2.0],
        args=(0.05,),
        budget=1e12,
        time_limit=limit,
        workers=workers,
        seed=0,
        progress=False,
    )
    taken, has_intervals = (
        time.monotonic() - began,
        result.x_stderr is not None and result.fun_stderr is not None,
    )
    yield Row(
        f"time_limit={limit}, a budget of 1e12, n = 2, sleeping 50 ms, {workers} workers",
        f"{taken:.1f} s, {result.nfev:,} calls, {'with' if has_intervals else 'without'} intervals",
        f"start-up took {result.usage.startup_seconds:.1f} s",
        "in time, with intervals",
        taken <= limit and has_intervals,
    )
