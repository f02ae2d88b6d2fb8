"""All that timing decides in an asynchronous run, as events that a later run can follow.

    (purpose, budget, room, digest)   A step begins, or the conclusion with that status. It has this budget,
                                      asks for about `room` calls, and starts from a point with this hash.
    ("answers", room, parcels)        The parcels with these numbers are taken in.

A run follows the events that it has, and records new ones once they run out. So a resumed run repeats its
unfinished step, and finds all its finished calls in the journal.
"""

import json
from collections.abc import Sequence
from hashlib import blake2b
from typing import Any, NoReturn

from ..errors import InputError
from ..methods.base import Status
from ..results.history import Progress
from ..runs.fingerprint import describe_problem, digest
from ..runs.manifest import describe_options, release
from ..runs.record import Event, Record
from .spec import RunSpec

STEP, _ANSWERS = "step", "answers"
_CAUSES = "The oracle or a constraint gives other answers than it did then"


class Schedule:
    """The events in a run's record, of which it has passed `cursor`."""

    def __init__(self, spec: RunSpec, record: Record, seed: int) -> None:
        self._spec, self._seed, self._given = spec, seed, spec.settings.schedule
        self.cursor = record.position.events
        if self._given is not None:
            self._refuse_another_run(self._given)
            given = _read_events(self._given["events"])
            if given[: len(record.events)] != record.events:
                raise InputError("The run in run_dir has gone another way than schedule. Use a new folder.")
            record.events = given
        self._events = record.events

    @property
    def has_more(self) -> bool:
        return self.cursor < len(self._events)

    @property
    def is_over(self) -> bool:
        """Whether the run repeats a schedule, and has come to its end."""
        return self._given is not None and not self.has_more

    def next_ending(self, own: Status | None) -> Status | None:
        """Return the status to conclude with, or None for a step: as recorded, or else the method's `own`."""
        if not self.has_more:
            return own
        if (purpose := self._events[self.cursor][0]) == _ANSWERS:
            self._refuse_parting()
        return None if purpose == STEP else Status(purpose)

    def begin(self, purpose: str, budget: int, room: int, latest: Progress | None) -> tuple[int, int]:
        """Return the budget and the room: those recorded, or else those given, which are then recorded."""
        point = "" if latest is None else digest(latest.x)[:8]
        if not self.has_more:
            self._events.append((purpose, budget, room, point))
        recorded = self._events[self.cursor]
        if (recorded[0], recorded[-1]) != (purpose, point):
            self._refuse_parting()
        self.cursor += 1
        return recorded[1], recorded[2]

    def recorded_answers(self, pending: Sequence[int]) -> tuple[int, list[int]]:
        """Return the room after the next answers, and the parcels that bring them."""
        kind, room, taken, *_ = self._events[self.cursor]
        if kind != _ANSWERS or not set(taken) <= set(pending):
            self._refuse_parting()
        self.cursor += 1
        return room, list(taken)

    def record_answers(self, room: int, taken: Sequence[int]) -> None:
        if self._given is not None:
            self._refuse_parting()
        self._events.append((_ANSWERS, room, tuple(taken)))
        self.cursor += 1

    def plain(self, count: int, out_of_time: bool) -> dict[str, Any]:
        """Return the first `count` events as `Result.schedule` has them."""
        events = json.loads(json.dumps(self._events[:count]))
        limit = self._spec.settings.time_limit
        return self._identity() | {"time_limit": limit, "out_of_time": out_of_time, "events": events}

    def _identity(self) -> dict[str, Any]:
        problem, method, settings = self._spec.problem, self._spec.method, self._spec.settings
        return {
            "release": release(),
            "problem": blake2b(repr(describe_problem(problem)).encode(), digest_size=8).hexdigest(),
            "options": describe_options(method),
            "seed": self._seed,
            "budget": settings.budget,
            "tol": settings.tol,
        }

    def _refuse_another_run(self, given: dict[str, Any]) -> None:
        for name, own in self._identity().items():
            if name == "problem" and given.get(name) != own:
                raise InputError(
                    "schedule belongs to another problem: x0, the bounds, the constraints, the objective or "
                    "the kinds of oracle differ. Give those of the run that it came from."
                )
            if name != "release" and given.get(name) != own:
                raise InputError(
                    f"schedule belongs to another run, with {name}={given.get(name)!r} and not {own!r}. "
                    "Give the settings of the run that it came from."
                )

    def _refuse_parting(self) -> NoReturn:
        written = release() if self._given is None else self._given.get("release")
        cause = _CAUSES if written == release() else f"It was written by release {written}"
        raise InputError(
            f"The run has left its schedule, at event {self.cursor + 1:,} of {len(self._events):,}. {cause}."
        )


def _read_events(events: Any) -> list[Event]:
    def is_count(value: Any) -> bool:
        return type(value) is int and value > 0

    def read(event: Any) -> Event:
        match event:
            case ["answers", room, [*taken]] if all(map(is_count, [room, *taken])):
                return _ANSWERS, room, tuple(sorted(set(taken)))
            case [str(purpose), int(budget), room, str(point)] if is_count(room) and purpose in (
                STEP,
                *Status,
            ):
                return purpose, budget, room, point
        raise InputError(
            f"schedule is damaged: {event!r:.60} is no event. Pass a Result's schedule unchanged."
        )

    return [read(event) for event in events]
