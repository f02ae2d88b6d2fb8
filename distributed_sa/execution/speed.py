"""Tells a slow worker from one that drew long calls. No result depends on it."""

import math

_MEMORY = 0.8
LEAST_SLOWNESS = 1.5
_SIGNIFICANCE = 2.25
_PROVING_TASKS = 4
_FIRST_REST, _LONGEST_REST = 10, 100


class Speed:
    """A worker's decaying mean of log(time taken / time expected), over its tasks.

    Attributes:
        slowness: How many times longer than the others it takes; 1 unless the evidence is clear.
        retry_at: Until then a slow worker is spared the calls that it would finish late. Afterwards it gets
            one, to show whether it has recovered.
        tasks: The tasks that it has answered.
    """

    def __init__(self) -> None:
        self.slowness = 1.0
        self.retry_at = 0.0
        self.tasks = 0
        self._sum = self._weight = 0.0
        self._rest = 0

    @property
    def slow(self) -> bool:
        return self.slowness > 1

    @property
    def proven(self) -> bool:
        """Whether it would have been found slow by now."""
        return self.tasks >= _PROVING_TASKS

    def record(self, taken: float, expected: float, unevenness: float, now: float) -> None:
        """Note a task's seconds. `unevenness` is the usual size of their log ratio, on any worker."""
        ratio = taken / expected
        self.slowness = self.slowness_after(ratio, unevenness)
        self._sum, self._weight = self._sums_after(ratio)
        # One long task may be chance, so it earns no rest. Each further one in a row doubles the rest.
        if self.slow and ratio > max(LEAST_SLOWNESS, math.sqrt(self.slowness)):
            self.retry_at = now + self._rest * taken
            self._rest = min(2 * self._rest + _FIRST_REST, _LONGEST_REST)
        else:
            self.retry_at, self._rest = now, 0

    def slowness_after(self, ratio: float, unevenness: float) -> float:
        """Return what `slowness` would be after a task that took `ratio` times as long as expected."""
        total, weight = self._sums_after(ratio)
        threshold = max(math.log(LEAST_SLOWNESS), _SIGNIFICANCE * unevenness / math.sqrt(weight))
        return math.exp(total / weight) if total / weight > threshold else 1.0

    def _sums_after(self, ratio: float) -> tuple[float, float]:
        return _MEMORY * self._sum + max(math.log(ratio), -2), _MEMORY * self._weight + 1
