"""The adaptive method's wall time in rounds and without a barrier, for calls of uneven length."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtri, ndtr

from ..execution.pace import QUICK_SECONDS
from ..methods.adaptive.options import AdaptiveOptions
from ..problem import Problem
from ..results.summary import counted
from ..results.usage import asynchronous_seconds, expected_tail
from ..sampling.sampler import useful_workers
from .plan import in_hours

# A typical run's rounds grow from the first by a steady factor. Runs differ, with the problem and the seed.
_ROUNDS, _FIRST_ROUND = 30, 2
_CHOICE_ROUNDS = 2
_LEAST_TIMES = 3
_SCORES = np.linspace(-8, 8, 1601)


@dataclass(frozen=True)
class CallTimes:
    """Log-normal times with this mean. `sigma` is the standard deviation of their logarithm."""

    mean: float
    sigma: float

    def longest_of(self, calls: int) -> float:
        """Return the mean of the longest among so many calls."""
        # A call counts if no other is longer. Weighted by its length, its normal score has the mean sigma.
        none_longer = ndtr(_SCORES + self.sigma) ** (calls - 1)
        return float(self.mean * calls * np.average(none_longer, weights=np.exp(-(_SCORES**2) / 2)))

    def round_seconds(self, calls: int, workers: int) -> float:
        """Return the time of a round: waves that fill the pool until the last call starts, and a tail."""
        return self.mean * ((calls - 1) // workers) + expected_tail(self.longest_of, calls, workers)


@dataclass(frozen=True)
class Workload:
    """`runs` side by side of `each` calls, and then `choice` calls to choose among them."""

    problem: Problem
    options: AdaptiveOptions
    each: int
    runs: int = 1
    choice: int = 0

    def in_rounds(self, times: CallTimes, workers: int) -> float:
        least = self.options.min_round_calls
        multiple = least if isinstance(least, int) else math.ceil(workers / self.runs)
        rounds = (self.runs * size for size in _round_sizes(self.each, multiple))
        return sum(times.round_seconds(calls, workers) for calls in rounds) + self._choosing(times, workers)

    def without_barrier(self, times: CallTimes, workers: int) -> float:
        calls, workers = self.runs * self.each, min(workers, self.runs * useful_workers(self.each))
        staged = self.problem.oracle.grad is not None or bool(self.problem.noisy)
        tail = expected_tail(times.longest_of, calls, workers)
        seconds = asynchronous_seconds(calls * times.mean, workers, tail, staged=staged)
        return seconds + self._choosing(times, workers)

    def _choosing(self, times: CallTimes, workers: int) -> float:
        calls = self.choice // _CHOICE_ROUNDS
        return _CHOICE_ROUNDS * times.round_seconds(calls, workers) if calls else 0.0


def _round_sizes(budget: int, multiple: int) -> Iterator[int]:
    """Yield the calls in each round of a typical run."""
    powers, left, growth = np.arange(_ROUNDS), budget, 1.0
    if budget > _FIRST_ROUND * _ROUNDS:
        most = budget ** (1 / (_ROUNDS - 1))
        growth = brentq(lambda factor: _FIRST_ROUND * np.sum(factor**powers) - budget, 1.0, most)
    for wanted in _FIRST_ROUND * growth**powers:
        if size := min(multiple * math.ceil(wanted / multiple), left):
            left -= size
            yield size


def describe_waits(
    workload: Workload, mean: float, timed: Sequence[float], counts: Sequence[int]
) -> Iterator[tuple[str, str]]:
    """Yield both times on each number of workers, and what they rest on. `timed` shows the unevenness."""
    sigma = float(np.log(timed).std(ddof=1)) if len(timed) >= _LEAST_TIMES else 0.0
    times = CallTimes(mean, sigma)
    for workers in counts:
        text = f"about {in_hours(workload.in_rounds(times, workers))} in rounds"
        if workload.options.estimator != "gaussian":
            text += f", or {in_hours(workload.without_barrier(times, workers))} with asynchronous = true"
        yield f"on {counted(workers, 'worker')}", text
    yield "unevenness", _describe_unevenness(times, len(timed), max(counts))
    if mean < QUICK_SECONDS:
        yield "messages", "not counted, though with calls this quick they can undo what asynchronous saves"


def _describe_unevenness(times: CallTimes, timed: int, workers: int) -> str:
    if timed < _LEAST_TIMES:
        return (
            f"not known from {counted(timed, 'timed call')}, so calls count as equally long. Uneven ones "
            "take longer, above all in rounds. Raise --seconds to time more"
        )
    # The 95% interval of a normal standard deviation, by chi-square.
    sigmas = times.sigma * np.sqrt((timed - 1) / chdtri(timed - 1, [0.025, 0.975]))
    low, high = (CallTimes(1.0, sigma).longest_of(workers) for sigma in sigmas)
    return (
        f"the longest of {workers:,} calls takes about {times.longest_of(workers) / times.mean:.1f} times "
        f"the mean, if times are log-normal. The {timed} timed calls allow {low:.1f} to {high:.1f}, and say "
        "nothing of rare long calls or of other points"
    )
