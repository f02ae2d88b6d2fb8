"""What the rows share."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any
from unittest import mock

import numpy as np

from distributed_sa import Workers
from distributed_sa.execution import Executor, open_executor, pace
from distributed_sa.problem import define_problem
from distributed_sa.sampling.batch import Batch
from distributed_sa.sampling.blocking import BlockingSampler
from distributed_sa.sampling.failures import FailurePolicy
from distributed_sa.sampling.sampler import Ledger

N = 10
X = np.ones((1, N))


@dataclass(frozen=True)
class Row:
    case: str
    measured: str
    baseline: str
    target: str = ""
    met: bool = True


@contextmanager
def drawing(
    function: Any, workers: int, oracle: str = "fun", vectorized: bool = False
) -> Iterator[tuple[Callable[..., Any], Executor]]:
    """Yield a function that draws one round of a given size, and its executor."""
    problem = define_problem(function, X[0], grad=function, vectorized=vectorized)
    pool = Workers(count=workers, minimum=workers or None)
    with open_executor(problem.oracle, pool, None, FailurePolicy()) as executor:
        sampler = BlockingSampler(problem, 0, 10**12, executor.run, Ledger())

        def draw(size: int, **extras: Any) -> Any:
            return sampler.draw(Batch(oracle, X, sampler.fresh(size), size, **extras))

        yield draw, executor


def every_worker() -> Any:
    """Spread even a round that costs nothing over all workers, where one alone would get it."""
    return mock.patch.object(pace, "HANDOVER_SECONDS", 0.0)


def seconds(action: Callable[[], Any]) -> float:
    began = time.perf_counter()
    action()
    return time.perf_counter() - began


def in_turns(actions: Sequence[Callable[[], Any]], turns: int, each: int = 1) -> list[float]:
    """Return the median seconds of each action. They take turns, so that a change in load hits all alike."""
    times = [[[seconds(action) for _ in range(each)] for action in actions] for _ in range(turns)]
    return np.median(times, axis=(0, 2)).tolist()


def free(x: Any, rng: Any) -> float:
    return 0.0
