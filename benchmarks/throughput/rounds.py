"""Single rounds on Ray."""

import heapq
import os
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.throughput.common import Row, X, drawing, every_worker, free, in_turns, seconds
from distributed_sa import Factory
from distributed_sa.sampling.streams import Streams


class Bare:
    """A hand-written actor."""

    def call(self, x: Any) -> float:
        return 0.0

    def sleep(self, seconds: float) -> None:
        time.sleep(seconds)


def bare_actors(count: int) -> list[Any]:
    import ray

    actors = [ray.remote(num_cpus=0)(Bare).remote() for _ in range(count)]
    ray.get([actor.sleep.remote(0) for actor in actors])
    return actors


def empty() -> Iterator[Row]:
    import ray

    for count in (2, 8):
        with drawing(free, count) as (draw, _):
            actors = bare_actors(count)

            def by_hand(actors: list[Any] = actors) -> None:
                ray.get([actor.call.remote(X[0]) for actor in actors])

            ours, bare = in_turns([partial(draw, count), by_hand], 20, 20)
            with every_worker():
                spread, bare_again = in_turns([partial(draw, count), by_hand], 20, 20)
        yield Row(
            f"Empty round, {count} actors",
            f"{1e3 * ours:.2f} ms, {ours / bare:.2f}×",
            f"bare actor calls {1e3 * bare:.2f} ms",
            "≤ 1.3×",
            ours <= 1.3 * bare,
        )
        yield Row(
            f"The same, made to call all {count}",
            f"{1e3 * spread:.2f} ms, {spread / bare_again:.2f}×",
            f"bare actor calls {1e3 * bare_again:.2f} ms",
            "≤ 1.3×",
            spread <= 1.3 * bare_again,
        )


def _duration(rng: np.random.Generator) -> float:
    return 0.04 * rng.lognormal(0, 0.75)


def _uneven_simulator(folder: str) -> Any:
    """The first worker to get here is ten times slower."""
    try:
        os.close(os.open(Path(folder, "slow"), os.O_CREAT | os.O_EXCL))
        slowness = 10
    except FileExistsError:
        slowness = 1
    return lambda x, rng: time.sleep(slowness * _duration(rng)) or 0.0


def _sleep(actors: list[Any], shares: Any) -> None:
    import ray

    ray.get([actor.sleep.remote(share) for actor, share in zip(actors, shares, strict=True)])


def uneven() -> Iterator[Row]:
    count, streams = 8, Streams(0)
    slowness = np.array([10.0] + [1.0] * (count - 1))
    for size, rounds in ((64, 24), (256, 6)):
        calls = np.reshape([_duration(streams.scalar(at)) for at in range(rounds * size)], (rounds, size))
        with (
            tempfile.TemporaryDirectory() as folder,
            drawing(Factory(_uneven_simulator, folder), count) as pool,
        ):
            draw, executor = pool
            executor.spare_calls = rounds * size // 100  # As the adaptive method allows.
            ours = np.array([seconds(partial(draw, size)) for _ in calls])
            repeated, actors = executor.usage().repeated_calls, bare_actors(count)
            even = seconds(partial(_sleep, actors, calls[0].reshape(count, -1).sum(axis=1) * slowness))
        # No schedule beats perfect sharing, nor the longest call.
        ideal = np.maximum(calls.sum(axis=1) / (1 / slowness).sum(), calls.max(axis=1))
        in_order = np.array([_in_order(each, count - 1) for each in calls])
        ratio = ours.sum() / ideal.sum()
        yield Row(
            f"Log-normal calls, {size} a round, one of {count} workers 10× slower",
            f"{ratio:.2f}× ideal (worst of {rounds} rounds {max(ours / ideal):.2f}×), {repeated} duplicated",
            f"equal shares on bare actors {even / ideal[0]:.1f}×; "
            f"in order with no overhead {in_order.sum() / ideal.sum():.2f}× "
            f"(worst {max(in_order / ideal):.2f}×)",
            "≤ 1.25×",
            ratio <= 1.25,
        )


def _in_order(calls: Any, workers: int) -> float:
    """Return the length of a round in which each call goes at once to the first quick worker to be free."""
    ends = [0.0] * workers
    for call in calls:
        heapq.heapreplace(ends, ends[0] + call)
    return max(ends)
