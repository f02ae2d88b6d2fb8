"""Where a run's time and work went."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, TypeVar

import numpy as np

from ..arrays import Array
from ..sampling.sampler import useful_workers

MOST_INTERVALS = 256
"""The most intervals of time in all the timelines of a run."""
_MOST_TIMELINES = 64
_Record = TypeVar("_Record", "NodeUsage", "Usage")
_BUSY_WITHOUT_BARRIER = 0.95
_STAGED_TAILS = 1.5
"""With gradients or noisy limits, an asynchronous run often waits for its last calls twice."""
# A call that travels alone costs its worker a round trip, and the driver a part of that.
_TRIP_SECONDS, _HANDOVER_SECONDS = 2e-3, 5e-4


@dataclass(frozen=True)
class NodeUsage:
    """The work of one machine.

    Attributes:
        node: The machine's name.
        workers: The most workers that it ran at once.
        calls: The calls that it made.
        busy_seconds: The time that its workers spent on calls, summed over them.
        worker_seconds: The time that its workers were there, summed over them.
        failures: Its failed calls and lost workers.
    """

    node: str
    workers: int
    calls: int
    busy_seconds: float
    worker_seconds: float
    failures: int


@dataclass(frozen=True)
class Timeline:
    """How many workers were busy over time, from a start or resume until the run ended or was interrupted.

    Attributes:
        started: When the start-up ended, in seconds since the epoch.
        seconds: The end of each interval of time, counted from then.
        busy: The mean number of workers that were making a call, in each interval.
        present: The mean number that were there. It is 0 for an `Optimizer`, which can't know.
    """

    started: float
    seconds: tuple[float, ...]
    busy: tuple[float, ...]
    present: tuple[float, ...]


def timeline_of(started: float, ends: Array, busy: Array, present: Array) -> Timeline:
    """Return a timeline from the workers' seconds, busy and present, up to each of the `ends`."""
    widths = np.diff(ends, prepend=0)
    means = (np.maximum(np.diff(totals, prepend=0) / widths, 0) for totals in (busy, present))
    return Timeline(started, tuple(ends.tolist()), *(tuple(each.round(6).tolist()) for each in means))


def end_to_end(timelines: Sequence[Timeline]) -> Timeline:
    """Return the timelines as one, without the pauses between them."""
    seconds: list[float] = []
    for each in timelines:
        offset = seconds[-1] if seconds else 0.0
        seconds += [offset + end for end in each.seconds]
    busy = tuple(mean for each in timelines for mean in each.busy)
    present = tuple(mean for each in timelines for mean in each.present)
    return Timeline(timelines[0].started, tuple(seconds), busy, present)


def _halved(timeline: Timeline) -> Timeline:
    """Merge the intervals in pairs."""
    ends = np.array(timeline.seconds)
    widths, kept = np.diff(ends, prepend=0), np.r_[1 : ends.size - 1 : 2, -1]
    busy, present = (np.cumsum(widths * means)[kept] for means in (timeline.busy, timeline.present))
    return timeline_of(timeline.started, ends[kept], busy, present)


def _combined(timelines: Sequence[Timeline]) -> tuple[Timeline, ...]:
    """Keep each pool's timeline once, at its longest, and all of them within the limits on size."""
    longest = {each.started: each for each in sorted(timelines, key=lambda each: each.seconds[-1])}
    kept = [longest[started] for started in sorted(longest)]
    if (oldest := len(kept) - _MOST_TIMELINES + 1) > 1:
        kept[:oldest] = [end_to_end(kept[:oldest])]
    while sum(len(each.seconds) for each in kept) > MOST_INTERVALS:
        finest = max(kept, key=lambda each: (len(each.seconds) - 1) / each.seconds[-1])
        kept[kept.index(finest)] = _halved(finest)
    return tuple(kept)


@dataclass(frozen=True)
class Usage:
    """Where a run's time went. `wall_seconds` is the sum of the four other times.

    Attributes:
        workers: The most workers that ran at once; 0 if the calls were made in this process.
        wall_seconds: The run's whole time, including that before any resume.
        startup_seconds: The time to start Ray and the workers.
        oracle_seconds: The time that the average worker spent on calls.
        waiting_seconds: The rest of the rounds' time, in which the average worker was idle.
        driver_seconds: The time between rounds, in which the method computed its steps.
        repeated_calls: The calls that were retries, or duplicates of slow ones.
        nodes: The work of each machine.
        suggested_round_calls: The size of a round that keeps the workers busy; 0 if most were as large.
        ended_in_process: Whether the run had workers at first, and was last resumed without.
        tail_seconds: How long a full pool would typically go on after starting the last of these calls. It is
            one call's time if all are equally long, and 0 if unknown.
        timelines: The busy workers over time, with one entry for the start and one for each resume. Runs
            that share a pool each have the whole pool's, up to their own end.
    """

    workers: int = 0
    wall_seconds: float = 0.0
    startup_seconds: float = 0.0
    oracle_seconds: float = 0.0
    waiting_seconds: float = 0.0
    driver_seconds: float = 0.0
    repeated_calls: int = 0
    nodes: tuple[NodeUsage, ...] = ()
    suggested_round_calls: int = 0
    ended_in_process: bool = False
    tail_seconds: float = 0.0
    timelines: tuple[Timeline, ...] = field(default=(), repr=False)

    @property
    def utilization(self) -> float:
        """The share of the workers' time, start-up apart, that went to the oracle."""
        held = sum(node.worker_seconds for node in self.nodes)
        return min(1.0, sum(node.busy_seconds for node in self.nodes) / held) if held else 0.0

    def __add__(self, other: "Usage") -> "Usage":
        """Return the total of this usage and a later one, as before and after a resume."""
        nodes = {node.node: node for node in self.nodes}
        for node in other.nodes:
            known = nodes.get(node.node)
            nodes[node.node] = node if known is None else _summed(known, node, node=node.node)
        return _summed(
            self,
            other,
            nodes=tuple(nodes.values()),
            suggested_round_calls=other.suggested_round_calls,
            ended_in_process=other.ended_in_process or (self.workers > 0 and other.workers == 0),
            tail_seconds=max(self.tail_seconds, other.tail_seconds),
            timelines=_combined(self.timelines + other.timelines),
        )


def expected_tail(longest_of: Callable[[int], float], calls: int, workers: int) -> float:
    """Return how long a full pool goes on after its last call starts. `longest_of(k)` is a mean over k calls.

    That is the longest call of the last pool-full, or a far longer one from earlier. The last k pool-fulls
    start on average (k - 1) / 2 mean calls before the last does, and the k that ends latest counts.
    """
    mean, doubling = longest_of(1), [1 << at for at in range(max(calls // workers, 1).bit_length())]
    return max(longest_of(min(k * workers, calls)) - mean * (k - 1) / 2 for k in doubling)


def asynchronous_seconds(work: float, workers: float, tail: float, *, staged: bool) -> float:
    """Return the time that `work` seconds of calls take without a barrier.

    The pool is busy until the last call starts, and then waits for those under way. A run with gradients or
    noisy limits is `staged`: its last answers often call for a second such tail.
    """
    return work / (_BUSY_WITHOUT_BARRIER * workers) + tail * (_STAGED_TAILS if staged else 1)


def seconds_without_barrier(usage: Usage, *, staged: bool) -> float:
    """Return the wall time in which an asynchronous run would make the same calls on the same workers."""
    calls, work = sum(node.calls for node in usage.nodes), sum(node.busy_seconds for node in usage.nodes)
    workers = sum(node.worker_seconds for node in usage.nodes) / (usage.wall_seconds - usage.startup_seconds)
    workers = min(workers, useful_workers(calls))
    pool = asynchronous_seconds(work + calls * _TRIP_SECONDS, workers, usage.tail_seconds, staged=staged)
    return usage.startup_seconds + max(pool, usage.driver_seconds + calls * _HANDOVER_SECONDS)


def _summed(first: _Record, second: _Record, **given: Any) -> _Record:
    given["workers"] = max(first.workers, second.workers)
    names = (each.name for each in fields(first) if each.name not in given)
    return type(first)(**{name: getattr(first, name) + getattr(second, name) for name in names}, **given)
