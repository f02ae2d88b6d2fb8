"""A run's open rounds: what its method asks for goes out as work, and comes back as answers."""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field
from functools import partial
from math import ceil
from time import monotonic
from typing import TYPE_CHECKING, Any, TypeAlias

from ..methods.base import Parcels, Rounds, T
from ..runs.record import Record
from ..sampling.batch import Batch
from ..sampling.pieces import Piece
from ..sampling.round import Round
from ..sampling.sampler import Sampler, useful_workers
from .display import Display
from .interrupts import Interrupts
from .schedule import Schedule
from .spec import RunSpec
from .time_plan import TimePlan

if TYPE_CHECKING:
    from ..runs.folder import RunFolder

_STEPS_A_CALL = 4
"""The steps of an asynchronous run in the time of one call. More would cost fits, and fewer freshness."""


@dataclass(frozen=True)
class Wait:
    """What a run waits for, once the `opened` rounds have been begun. Each of those has its number.

    It goes on when at most `slack` of the `needed` rounds are open or, `for_room`, when a worker is free.
    """

    opened: dict[Round, int] = field(default_factory=dict)
    needed: set[Round] = field(default_factory=set)
    for_room: bool = False
    slack: int = 0

    @property
    def is_over(self) -> bool:
        """Whoever sees a round complete takes it out of `needed`."""
        return not self.for_room and len(self.needed) <= self.slack


Waits: TypeAlias = Generator[Wait, int, T]
"""A computation that returns a T. After a wait for room, it is sent the number of calls that are wanted."""


def calls_wanted(idle: int, workers: int) -> int:
    """Return enough calls for the idle workers, and for those that will be before the next step is due."""
    return max(idle, ceil(workers / _STEPS_A_CALL))


class Exchange:
    """Each open round is journalled and kept as its pieces come. A parcel is a round of its own.

    `plan` is told how fast the answers come, if there is one.
    """

    def __init__(
        self,
        spec: RunSpec,
        record: Record,
        sampler: Sampler,
        schedule: Schedule,
        folder: "RunFolder | None",
        display: Display | None,
        interrupts: Interrupts,
        update_usage: Callable[[], None],
    ) -> None:
        self._spec, self._record, self._sampler, self._schedule = spec, record, sampler, schedule
        self._folder, self._display, self._interrupts = folder, display, interrupts
        self._ledger, self._update_usage = sampler.ledger, update_usage
        self.plan: TimePlan | None = None
        self._open: dict[Round, float] = {}
        """The rounds whose answers the method has not had, each with the time at which it was opened."""
        self._parcels: dict[int, Round] = {}
        self._calls_made = self._room = 0

    def begin(self, purpose: str, budget: int) -> Waits[int]:
        """Note the start of a step or of the conclusion, and return the budget that it has."""
        if not self._sampler.asynchronous:
            return budget
        if not (self._room or self._schedule.has_more):
            self._room = min((yield Wait(for_room=True)), useful_workers(budget))
        budget, self._room = self._schedule.begin(purpose, budget, self._room, self._record.position.latest)
        self._sampler.room = self._room
        return budget

    def answer(self, rounds: Rounds[T]) -> Waits[T]:
        """Run a method's computation, with the answers to all that it yields."""
        answers: Any = None
        while True:
            try:
                asked = rounds.send(answers)
            except StopIteration as stop:
                return stop.value  # type: ignore[no-any-return]
            answers = (
                yield from self._overlapping(asked) if isinstance(asked, Parcels) else self._whole(asked)
            )
            self._ledger.rounds += 1
            self._note_failures()
            if self.plan is not None:
                self.plan.note_round(self._calls_made)
            self._calls_made = 0

    def save_failures(self) -> None:
        """Save at once, with the failures of the open rounds."""
        self._note_failures()
        if self._folder is not None:
            self._update_usage()
            self._folder.save()

    def abandon(self) -> None:
        """Give up the open rounds. Their answers so far stay in the journal and in the table of calls."""
        for work in list(self._open):
            self._end(work)
        self._record.round_failures, self._parcels = [], {}
        self._ledger.pending, self._ledger.reserved = (), 0

    def _whole(self, batches: Sequence[Batch]) -> Waits[list[Any]]:
        work = self._sampler.open_round(batches, self._spec.keeps_calls(self._ledger.shapes))
        number = self._next_number() if self._sampler.asynchronous else self._ledger.rounds + 1
        self._begin(work, number)
        yield Wait({work: number}, {work})
        return self._answers([work])[0]

    def _overlapping(self, parcels: Parcels) -> Waits[list[Any]]:
        """Open the new parcels, and return the answers that are in when there is room for more."""
        ledger, opened = self._ledger, dict[Round, int]()
        keep, earlier = self._spec.keeps_calls(ledger.shapes), len(ledger.pending)
        numbers = [*ledger.pending, *(self._next_number() for _ in parcels.new)]
        for at, (number, batches) in enumerate(zip(numbers, [*parcels.pending, *parcels.new], strict=True)):
            # A resumed run opens its pending parcels again, and the journal has what was done of them.
            if number not in self._parcels:
                self._parcels[number] = work = self._sampler.open_parcel(batches, keep, at < earlier)
                opened[work] = number
                self._begin(work, number)
        taken = yield from self._arrivals(opened, numbers, parcels.wait)
        found = dict(zip(taken, self._answers([self._parcels.pop(number) for number in taken]), strict=True))
        ledger.pending = tuple(self._parcels)
        return [found.get(number) for number in numbers]

    def _arrivals(self, opened: dict[Round, int], numbers: list[int], all_of_them: bool) -> Waits[list[int]]:
        """Return the numbers of the parcels to take in. This is the one choice that depends on timing."""
        if all_of_them:
            yield Wait(opened, set(self._parcels.values()))
            return numbers
        if self._schedule.has_more:
            self._room, taken = self._schedule.recorded_answers(numbers)
            yield Wait(opened, {self._parcels[number] for number in taken})
        else:
            self._room = yield from self._room_after(opened)
            taken = [number for number in numbers if self._parcels[number].complete]
            self._schedule.record_answers(self._room, taken)
        self._sampler.room = self._room
        return taken

    def _room_after(self, opened: dict[Round, int]) -> Waits[int]:
        """Wait for a free worker. In a pool that is too large for the budget, wait for some answers too."""
        room, most = (yield Wait(opened, for_room=True)), useful_workers(self._sampler.budget)
        out = {work for work in self._parcels.values() if not work.complete}
        running = sum(stop - start for work in out for _, start, stop in work.missing())
        if running >= most:
            yield Wait(needed=out, slack=len(out) - calls_wanted(0, len(out)))
        return min(room, calls_wanted(most - running, most))

    def _next_number(self) -> int:
        self._ledger.parcels += 1
        return self._ledger.parcels

    def _begin(self, work: Round, number: int) -> None:
        if self._folder is not None:
            self._folder.begin_round(work, number)
            if self._display is not None:
                self._display.resume(sum(_calls_in(work, *known) for known in work.finished()), None, "")
        self._record.evaluations.begin_round(self._ledger.rounds + 1, work)
        work.on_piece, self._open[work] = partial(self._take_piece, work), monotonic()

    def _answers(self, complete: list[Round]) -> list[list[Any]]:
        for work in complete:
            self._end(work)
            if self._folder is not None:
                self._folder.end_round(work)
        return self._sampler.close(complete)

    def _end(self, work: Round) -> None:
        del self._open[work]
        work.on_piece = None
        self._record.evaluations.end_round(self._ledger.rounds + 1, work)
        self._record.failures += work.failures
        self._sampler.failures += work.failures

    def _note_failures(self) -> None:
        """These include timeouts and deaths, which come with no piece."""
        self._record.round_failures = [failure for work in self._open for failure in work.failures]

    def _take_piece(self, work: Round, index: int, piece: Piece) -> None:
        with self._interrupts.allowed(False):
            self._calls_made += (calls := _calls_in(work, index, piece))
            self._record.round_failures += piece.failures
            if self.plan is not None and self._sampler.asynchronous:
                self.plan.note_wait(monotonic() - self._open[work])
            if self._folder is not None:
                self._folder.add_piece(work, index, piece)
                if self._folder.save_is_due:
                    self.save_failures()
            if self._display is not None:
                self._display.count(calls)


def _calls_in(work: Round, index: int, piece: Piece) -> int:
    return work.layouts[index].calls(piece.start, piece.stop)
