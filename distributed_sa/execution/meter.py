"""Counts time and calls as a run goes."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from time import monotonic, time

import numpy as np

from ..results.usage import MOST_INTERVALS, NodeUsage, Timeline, Usage, expected_tail, timeline_of

# A round fills the pool when each worker has this many seconds of calls, and several calls if they're uneven.
_FILLING_SECONDS = 0.05
_UNEVEN_FILLING_CALLS = 4
_EVEN = 1.25
"""Calls are even if a pool's tail is at most this many times their mean."""
_NEARLY_FULL = 0.9
_CLASSES_AN_OCTAVE = 16
_FIRST_INTERVAL = 2.0**-7
_BUSY, _PRESENT = 0, 1


@dataclass
class NodeMeter:
    """The work of one machine. `held` is the workers' time up to `since`."""

    name: str
    present: int = 0
    most: int = 0
    calls: int = 0
    busy: float = 0.0
    failures: int = 0
    held: float = 0.0
    since: float = field(default_factory=monotonic)

    def held_until(self, now: float) -> float:
        return self.held + self.present * (now - self.since)


@dataclass
class Tally:
    """The work done for one of the runs on a pool, by the name of the node."""

    calls: Counter[str] = field(default_factory=Counter)
    busy: defaultdict[str, float] = field(default_factory=lambda: defaultdict(float))
    failures: Counter[str] = field(default_factory=Counter)
    repeated_calls: int = 0


class _CallTimes:
    """A histogram of the calls' times, in classes of equal ratio."""

    def __init__(self) -> None:
        self._counts: Counter[int] = Counter()

    def add(self, calls: int, seconds: float) -> None:
        if calls and seconds > 0:
            self._counts[round(_CLASSES_AN_OCTAVE * (math.log2(seconds) - math.log2(calls)))] += calls

    def tail(self, workers: int) -> float:
        """Return the tail of a pool that makes these calls in a random order; 0 without workers or calls."""
        if not (workers and self._counts):
            return 0.0
        classes, counts = np.array(sorted(self._counts.copy().items()), float).T
        seconds, shares = 2 ** (classes / _CLASSES_AN_OCTAVE), np.r_[0, counts.cumsum() / counts.sum()]
        return expected_tail(
            lambda calls: float(seconds @ np.diff(shares**calls)), int(counts.sum()), workers
        )


class _Headcount:
    """The numbers of workers busy and present over time, in intervals that merge in pairs as time grows.

    A change by c at time t adds c (T - t) to the workers' seconds up to any later T. So an interval needs
    only the sums of c and of c t within it, and a call costs the same however many intervals it spans.
    """

    def __init__(self) -> None:
        self._started, self._origin, self._width = time(), monotonic(), _FIRST_INTERVAL
        self._changes, self._moments = np.zeros((2, 2, MOST_INTERVALS))

    def change(self, kind: int, by: int, when: float) -> None:
        seconds = max(when - self._origin, 0.0)
        self._reach(seconds)
        at = kind, int(seconds / self._width)
        self._changes[at] += by
        self._moments[at] += by * seconds

    def timelines(self, now: float) -> tuple[Timeline, ...]:
        """Return the one timeline up to `now`, or none if no call was timed."""
        seconds = now - self._origin
        # A last interval of less than half the width joins the one before.
        count = min(max(round(seconds / self._width), 1), MOST_INTERVALS)
        ends, last = np.append(self._width * np.arange(1, count), seconds), np.r_[: count - 1, -1]
        busy, present = ends * self._changes.cumsum(axis=1)[:, last] - self._moments.cumsum(axis=1)[:, last]
        if seconds <= 0 or busy[-1] <= 0:
            return ()
        if present.any():
            # A driver that is computing hears of answers late. Work that finds no room was done earlier.
            busy = present - np.minimum.accumulate((present - busy)[::-1])[::-1].clip(min=0)
        return (timeline_of(self._started, ends, busy, present),)

    def _reach(self, seconds: float) -> None:
        while seconds >= MOST_INTERVALS * self._width:
            self._width *= 2
            for sums in (self._changes, self._moments):
                sums[:] = np.hstack([sums[:, ::2] + sums[:, 1::2], np.zeros((2, MOST_INTERVALS // 2))])


class Meter:
    """With `remote` unset, the one worker is the driver's process and is reported as none."""

    def __init__(self, remote: bool) -> None:
        self.repeated_calls = 0
        self._remote = remote
        self._nodes: dict[str, NodeMeter] = {}
        self._born = monotonic()
        self._started: float | None = None
        self._present = self._most = 0
        self._in_rounds = self._in_oracle = self._busy = 0.0
        self._open_round: tuple[float, float] | None = None
        self._rounds = self._load = 0
        self._load_since = 0.0
        self._seconds_by_load: defaultdict[int, float] = defaultdict(float)
        """The time that was spent with each number of calls in the open rounds."""
        self._times, self._headcount = _CallTimes(), _Headcount()
        self._task_began: float | None = None
        """While a task's answer is counted: when the pieces so far began, had they just ended."""

    def node(self, key: str, host: str) -> NodeMeter:
        """Return a node's meter. It is named after its host, and numbered if that runs several nodes."""
        if key not in self._nodes:
            taken = sum(node.name.partition("#")[0] == host for node in self._nodes.values())
            self._nodes[key] = NodeMeter(f"{host}#{taken + 1}" if taken else host)
        return self._nodes[key]

    def start(self) -> None:
        """End the start-up."""
        self._started, self._headcount = monotonic(), _Headcount()
        self._headcount.change(_PRESENT, self._present, self._started)
        for node in self._nodes.values():
            node.held, node.since = 0.0, self._started

    def reset(self) -> None:
        self.start()
        assert self._started is not None
        self._born, self._most, self.repeated_calls = self._started, self._present, 0
        self._in_rounds = self._in_oracle = self._busy = 0.0
        self._seconds_by_load.clear()
        self._times = _CallTimes()
        for node in self._nodes.values():
            node.most, node.calls, node.busy, node.failures = node.present, 0, 0.0, 0

    def count_workers(self, node: NodeMeter, change: int) -> None:
        now = monotonic()
        node.held, node.since = node.held_until(now), now
        node.present += change
        node.most = max(node.most, node.present)
        self._present += change
        self._most = max(self._most, self._present)
        self._headcount.change(_PRESENT, change, now)

    def count_work(self, node: NodeMeter, calls: int, seconds: float) -> None:
        """Count calls that one worker has just ended."""
        node.calls += calls
        node.busy += seconds
        self._busy += seconds
        self._times.add(calls, seconds)
        ended = monotonic() if self._task_began is None else self._task_began
        if seconds:
            self._headcount.change(_BUSY, 1, ended - seconds)
            self._headcount.change(_BUSY, -1, ended)
        if self._task_began is not None:
            self._task_began -= seconds

    @contextmanager
    def charging(self, tally: Tally, node: NodeMeter) -> Iterator[None]:
        """Count in `tally` too what is counted within the block, all of which must be of one worker."""
        calls, busy, failures, repeated = node.calls, node.busy, node.failures, self.repeated_calls
        self._task_began = monotonic()
        try:
            yield
        finally:
            self._task_began = None
            tally.calls[node.name] += node.calls - calls
            tally.busy[node.name] += node.busy - busy
            tally.failures[node.name] += node.failures - failures
            tally.repeated_calls += self.repeated_calls - repeated

    def open_round(self, calls: int) -> None:
        self._change_load(calls)
        self._rounds += 1
        if self._rounds == 1:
            self._open_round = monotonic(), self._busy

    def close_round(self, calls: int) -> None:
        self._change_load(-calls)
        self._rounds -= 1
        if self._rounds == 0:
            seconds, in_oracle = self._round_so_far(monotonic())
            self._open_round = None
            self._in_rounds += seconds
            self._in_oracle += in_oracle

    def _change_load(self, calls: int) -> None:
        now = monotonic()
        if self._remote and self._rounds:
            self._seconds_by_load[self._load] += now - self._load_since
        self._load, self._load_since = self._load + calls, now

    def usage(self) -> Usage:
        now = monotonic()
        started = now if self._started is None else self._started
        seconds, in_oracle = self._round_so_far(now)
        in_rounds, in_oracle = self._in_rounds + seconds, self._in_oracle + in_oracle
        nodes = tuple(
            NodeUsage(
                each.name,
                each.most * self._remote,
                each.calls,
                each.busy,
                each.held_until(now),
                each.failures,
            )
            for each in self._nodes.values()
        )
        tail = self._times.tail(self._most * self._remote)
        return Usage(
            workers=self._most * self._remote,
            wall_seconds=now - self._born,
            startup_seconds=started - self._born,
            oracle_seconds=in_oracle,
            waiting_seconds=in_rounds - in_oracle,
            driver_seconds=now - started - in_rounds,
            repeated_calls=self.repeated_calls,
            nodes=nodes,
            suggested_round_calls=self._suggested_round_calls(tail),
            tail_seconds=tail,
            timelines=self._headcount.timelines(now),
        )

    def _round_so_far(self, now: float) -> tuple[float, float]:
        """Return how long some round has been open, and the average worker's time on the oracle since."""
        if self._open_round is None:
            return 0.0, 0.0
        began, busy = self._open_round
        return now - began, min(now - began, (self._busy - busy) / max(self._present, 1))

    def _suggested_round_calls(self, tail: float) -> int:
        """Return the size of a round that fills the pool, if a third of the time went to smaller ones."""
        if not self._busy:
            return 0
        rate = sum(node.calls for node in self._nodes.values()) / self._busy
        each = 1 if tail * rate <= _EVEN else _UNEVEN_FILLING_CALLS
        filling = self._most * max(each, math.ceil(_FILLING_SECONDS * rate))
        loads = self._seconds_by_load.copy().items()
        small = sum(seconds for calls, seconds in loads if calls < _NEARLY_FULL * filling)
        return filling if small > self._in_rounds / 3 else 0
