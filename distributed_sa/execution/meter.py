"""Counts time and calls as a run goes."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from time import monotonic

from ..results.usage import NodeUsage, Usage

# A round fills the pool when each worker has this many calls, and this many seconds of them.
_FILLING_UNITS = 4
_FILLING_SECONDS = 0.05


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

    def node(self, key: str, host: str) -> NodeMeter:
        """Return a node's meter. It is named after its host, and numbered if that runs several nodes."""
        if key not in self._nodes:
            taken = sum(node.name.partition("#")[0] == host for node in self._nodes.values())
            self._nodes[key] = NodeMeter(f"{host}#{taken + 1}" if taken else host)
        return self._nodes[key]

    def start(self) -> None:
        """End the start-up."""
        self._started = monotonic()
        for node in self._nodes.values():
            node.held, node.since = 0.0, self._started

    def reset(self) -> None:
        self.start()
        assert self._started is not None
        self._born, self._most, self.repeated_calls = self._started, self._present, 0
        self._in_rounds = self._in_oracle = self._busy = 0.0
        self._seconds_by_load.clear()
        for node in self._nodes.values():
            node.most, node.calls, node.busy, node.failures = node.present, 0, 0.0, 0

    def count_workers(self, node: NodeMeter, change: int) -> None:
        now = monotonic()
        node.held, node.since = node.held_until(now), now
        node.present += change
        node.most = max(node.most, node.present)
        self._present += change
        self._most = max(self._most, self._present)

    def count_work(self, node: NodeMeter, calls: int, seconds: float) -> None:
        node.calls += calls
        node.busy += seconds
        self._busy += seconds

    @contextmanager
    def charging(self, tally: Tally, node: NodeMeter) -> Iterator[None]:
        """Count in `tally` too what is counted within the block, all of which must be of one node."""
        calls, busy, failures, repeated = node.calls, node.busy, node.failures, self.repeated_calls
        try:
            yield
        finally:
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
        return Usage(
            workers=self._most * self._remote,
            wall_seconds=now - self._born,
            startup_seconds=started - self._born,
            oracle_seconds=in_oracle,
            waiting_seconds=in_rounds - in_oracle,
            driver_seconds=now - started - in_rounds,
            repeated_calls=self.repeated_calls,
            nodes=nodes,
            suggested_round_calls=self._suggested_round_calls(),
        )

    def _round_so_far(self, now: float) -> tuple[float, float]:
        """Return how long some round has been open, and the average worker's time on the oracle since."""
        if self._open_round is None:
            return 0.0, 0.0
        began, busy = self._open_round
        return now - began, min(now - began, (self._busy - busy) / max(self._present, 1))

    def _suggested_round_calls(self) -> int:
        """Return the size of a round that fills the pool, if a third of the time went to smaller ones."""
        if not self._busy:
            return 0
        rate = sum(node.calls for node in self._nodes.values()) / self._busy
        filling = self._most * max(_FILLING_UNITS, math.ceil(_FILLING_SECONDS * rate))
        small = sum(seconds for calls, seconds in self._seconds_by_load.copy().items() if calls < filling)
        return filling if small > self._in_rounds / 3 else 0
