"""The calls that an `Optimizer` waits for, and which of them it has handed out."""

from collections import Counter

from ..errors import InputError
from .asked_round import AskedRound, CallId
from .call import Call


class OpenCalls:
    """A call that is abandoned goes out again under a new id, so that no sample is dropped."""

    def __init__(self) -> None:
        self.rounds: dict[int, AskedRound] = {}
        """Those that have open calls, by number."""
        self.unsent: dict[str, AskedRound] = {}
        self.count = 0
        self._attempts = Counter[str]()

    def add(self, asked: AskedRound) -> None:
        if asked.open:
            self.rounds[asked.number] = asked
            self.unsent |= dict.fromkeys(asked.open, asked)
            self.count += len(asked.open)

    def all(self) -> list[Call]:
        self.unsent.clear()
        return [self._call(asked, name) for asked in self.rounds.values() for name in asked.open]

    def take(self, count: int) -> list[Call]:
        """Return up to so many calls that have not been handed out, the oldest first."""
        names = [name for name, _ in zip(self.unsent, range(count), strict=False)]
        return [self._call(self.unsent.pop(name), name) for name in names]

    def round_of(self, call: CallId, last_opened: int, is_over: bool) -> AskedRound:
        """Return the round of an open call, or say why the call is not open."""
        asked = self.rounds.get(call.round)
        if call.name in asked.answered if asked else call.round <= last_opened:
            raise InputError(f"Call {call} has been answered already, and its first answer is kept.")
        if is_over:
            raise InputError(f"Call {call} comes too late: the run is over.")
        if asked is None or call.name not in asked.open:
            raise InputError(
                f"Call {call} is not one that this run has asked for. It may come from a run with another "
                "budget or other options. ask() returns the open calls."
            )
        if call.attempt < self._attempts[call.name]:
            raise InputError(f"Call {call} was abandoned, and ask hands its work out under another id.")
        return asked

    def abandon(self, asked: AskedRound, call: CallId) -> None:
        self._attempts[call.name] = call.attempt + 1
        self.unsent = {call.name: asked} | self.unsent

    def close(self, asked: AskedRound, name: str) -> None:
        """Note that a call has been answered."""
        self.unsent.pop(name, None)
        self._attempts.pop(name, None)
        self.count -= 1
        if not asked.open:
            del self.rounds[asked.number]

    def _call(self, asked: AskedRound, name: str) -> Call:
        return asked.call(name, self._attempts[name])
