"""What calls have cost so far, and so how much work to hand out at a time. No result depends on it."""

import math
from collections.abc import Sequence

from ..sampling.round import Round, Span
from .speed import Speed

_SHORTEST_TASK = 0.01
_LONGEST_TASK = 1.0
HANDOVER_SECONDS = 5e-4
"""About what the driver spends on each task, whatever its length."""
QUICK_SECONDS = 0.02
"""Work quicker than this is never duplicated, and says nothing of a worker's speed."""
_MEMORY = 0.97
_UNEVENNESS_TASKS = 20


class Pace:
    """Decaying sums of seconds and calls for each oracle.

    `unevenness` is the mean size of log(time taken / time expected) over recent tasks.
    """

    def __init__(self) -> None:
        self.unevenness = 0.5
        self._surprises = 2
        self._sums: dict[str, tuple[float, float]] = {}

    def knows(self, oracle: str) -> bool:
        return oracle in self._sums

    def record(self, oracle: str, calls: int, seconds: float) -> None:
        known_seconds, known_calls = self._sums.get(oracle, (0.0, 0.0))
        self._sums[oracle] = _MEMORY * known_seconds + seconds + 1e-9, _MEMORY * known_calls + calls

    def record_surprise(self, ratio: float) -> None:
        """Note that a task took `ratio` times as long as expected."""
        self._surprises = min(self._surprises + 1, _UNEVENNESS_TASKS)
        self.unevenness += (min(abs(math.log(ratio)), 2) - self.unevenness) / self._surprises

    @property
    def margin(self) -> float:
        """A factor by which a task seldom exceeds the time expected."""
        return 1 + 2 * self.unevenness

    def unit_seconds(self, work: Round) -> list[float]:
        """Return the time of a unit of each batch. Until one is seen it counts as a whole task."""
        sums = (self._sums.get(batch.oracle) for batch in work.batches)
        return [
            _LONGEST_TASK if known is None else layout.rows * known[0] / known[1]
            for known, layout in zip(sums, work.layouts, strict=True)
        ]

    def task_seconds(self, left: float, whole: float, workers: int, speed: Speed) -> float:
        """Return the length of a worker's next task, given the seconds of work `left` of the round's `whole`.

        This is guided self-scheduling (Polychronopoulos and Kuck): a part of a fair share of what is left,
        the smaller the more call times vary. A quick round is at most one task a worker. As k tasks take
        about k handovers + whole / k seconds, it goes to fewer workers where that is sooner done.
        """
        part = speed.proven / (speed.slowness * (1 + 2.5 * self.unevenness))
        worthwhile = min(math.sqrt(whole * HANDOVER_SECONDS), workers * HANDOVER_SECONDS)
        least = max(min(_SHORTEST_TASK, whole / workers), worthwhile)
        return min(max(part * left / workers, least), longest_task(workers))


def longest_task(workers: int) -> float:
    """Tasks grow with a very large pool, so that the driver keeps up."""
    return max(_LONGEST_TASK, 2 * HANDOVER_SECONDS * workers)


def allowance(expected: float, workers: int) -> float:
    """Return the time after which a worker hands back the rest of a task."""
    return min(1.5 * expected + _SHORTEST_TASK, 1.2 * longest_task(workers))


def seconds_of(spans: Sequence[Span], unit_seconds: Sequence[float]) -> float:
    return sum((stop - start) * unit_seconds[index] for index, start, stop in spans)
