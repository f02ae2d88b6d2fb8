"""Solves on many real workers whose calls sleep."""

import time
from collections.abc import Iterator
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from benchmarks.noise import generator_at
from benchmarks.throughput.common import Row
from benchmarks.throughput.solves import bowl, solve
from distributed_sa import Workers, minimize, minimize_multistart
from distributed_sa.execution import open_executor
from distributed_sa.sampling.factory import Callables
from distributed_sa.sampling.failures import FailurePolicy

WORKERS, VARIABLES, CALL, BUDGET = 32, 20, 0.2, 6000


def sleeping(x: Any, rng: Any, seconds: float = CALL) -> float:
    time.sleep(seconds)
    return bowl(x, rng)


def uneven(x: Any, rng: Any, shared: bool) -> float:
    """Sleep for a log-normal time of mean 1 s and σ = 1, which differs from point to point."""
    own = generator_at(x, rng)
    time.sleep(own.lognormal(-0.5, 1.0))
    return bowl(x, rng if shared else own)


def many_workers() -> Iterator[Row]:
    pool = Workers(count=WORKERS, minimum=WORKERS)
    with open_executor(Callables(sleeping, None, False), pool, None, FailurePolicy()) as executor:
        for options in ({}, {"min_round_calls": WORKERS}):
            executor.reset_usage()
            result = solve(sleeping, VARIABLES, BUDGET, executor, options)[0]
            setting = "".join(f", {name}={value}" for name, value in options.items())
            yield Row(
                f"Values, n = {VARIABLES}, sleeping 200 ms, {WORKERS} workers, {BUDGET:,} calls{setting}",
                f"{result.usage.utilization:.1%} busy in {result.rounds} rounds",
                "",
                "≥ 85%",
                result.usage.utilization >= 0.85,
            )


def without_barrier() -> Iterator[Row]:
    workers = 64
    for shared in (False, True):
        with TemporaryDirectory() as folder:
            result = minimize(
                uneven,
                np.linspace(-1, 2, 5),
                args=(shared,),
                budget=100 * workers,
                asynchronous=True,
                workers=Workers(count=workers, minimum=workers, cpus=0.5),
                run_dir=folder,
                seed=0,
                progress=False,
            )
        usage = result.usage
        yield Row(
            f"Asynchronous, {'shared' if shared else 'unshared'} noise, n = 5, sleeping 1 s with σ = 1, "
            f"{workers} workers, {result.nfev:,} calls, a run folder",
            f"{usage.utilization:.1%} busy over {usage.wall_seconds - usage.startup_seconds:.0f} s",
            f"the longest call took {max(result.evaluations['seconds'].to_pylist()):.0f} s",
            "≥ 88%",
            usage.utilization >= 0.88,
        )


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
