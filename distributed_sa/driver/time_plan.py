"""Turns a time limit into the budget that a method plans with."""

from collections import deque
from time import monotonic

from ..methods.base import Status

_SAFETY = 0.7
"""The share of the time left that a plan fills. Each step plans anew, so most of the rest is used too."""
_CLOSING_SHARE, _CLOSING_ROUNDS = 0.05, 3
"""Steps leave this share of the time to the conclusion, and this many rounds too small to fill a pool."""
_CLOSING_WAITS = 1.5
"""Or this many times the longest wait for an answer, but no more than half of the time."""
_FIRST_CALLS_A_VARIABLE = 25
_FIRST_ROUNDS = 10
_BLIND_GROWTH = 4
"""How a plan grows that was too small for the method to make any call."""
_WORTH_GOING_ON = 1.15
"""A method that has spent its plan goes on if the time left allows one this many times as large."""


class TimePlan:
    """Predicts the calls that fit before `deadline`, from the rate of the latter half of those made.

    No budget that it returns is above `most`, the run's own.
    """

    def __init__(self, deadline: float, most: int, variables: int, round_calls: int) -> None:
        self._most = most
        self._first_calls = max(_FIRST_CALLS_A_VARIABLE * (variables + 1), _FIRST_ROUNDS * round_calls)
        self._deadline = deadline
        self._seconds = deadline - monotonic()
        self._closing_seconds = _CLOSING_SHARE * self._seconds
        self._marks = deque([(monotonic(), 0)])
        """The time and the number of calls made, at the end of each recent round."""
        self._quickest_round = float("inf")
        self._longest_wait = 0.0

    def note_round(self, calls: int) -> None:
        """Note the end of a round for which `calls` were really made, and not read from a journal."""
        now, (then, made) = monotonic(), self._marks[-1]
        if calls:
            self._quickest_round = min(self._quickest_round, now - then)
            self._marks.append((now, made + calls))
            while len(self._marks) > 2 and 2 * self._marks[1][1] <= made + calls:
                self._marks.popleft()

    def note_wait(self, seconds: float) -> None:
        """Note how long an answer took that no step waited for. The conclusion will wait for such answers."""
        self._longest_wait = max(self._longest_wait, seconds)

    def first_budget(self, spent: int, stored: int | None = None) -> int:
        """Return a resumed run's `stored` plan, or a budget that is safe while no call has been timed."""
        return min(stored or self._blind_budget(spent), self._most)

    def after_step(self, spent: int, planned: int, ending: Status | None) -> tuple[int, Status | None]:
        """Return the budget for what follows a step that had `planned`, and its ending if that stands."""
        too_small = ending is Status.BUDGET_SPENT
        following = min(self._step_budget(spent, planned, too_small), self._most)
        if ending is None or (too_small and following > _WORTH_GOING_ON * planned):
            return following, None
        return self._closing_budget(spent, planned), ending

    def _blind_budget(self, spent: int) -> int:
        return spent + max(self._first_calls, spent // 10)

    def _step_budget(self, spent: int, planned: int, too_small: bool) -> int:
        if len(self._marks) == 1:
            blind = max(planned, self._blind_budget(spent))
            return spent + _BLIND_GROWTH * (blind - spent) if too_small else blind
        waits = min(_CLOSING_WAITS * self._longest_wait, self._seconds / 2)
        aside = max(self._closing_seconds + _CLOSING_ROUNDS * self._quickest_round, waits)
        return spent + self._calls_before(aside)

    def _closing_budget(self, spent: int, planned: int) -> int:
        """The conclusion may use the margins that the steps left."""
        if len(self._marks) == 1:
            return planned
        return min(planned, spent + self._calls_before(0.0))

    def _calls_before(self, seconds_aside: float) -> int:
        seconds = _SAFETY * max(self._deadline - seconds_aside - monotonic(), 0.0)
        (began, before), (ended, made) = self._marks[0], self._marks[-1]
        return int(min(seconds * (made - before) / max(ended - began, 1e-9), 2**62))
