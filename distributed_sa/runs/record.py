"""All that a run has to show so far. A checkpoint stores this, and a result is made from it."""

from dataclasses import dataclass, field
from typing import Any, TypeAlias

from ..methods.base import Outcome, Status
from ..results.evaluations import Evaluations
from ..results.history import History, Progress
from ..results.usage import Usage
from ..sampling.failures import Failure
from ..sampling.sampler import Ledger

Event: TypeAlias = tuple[Any, ...]
"""A choice that timing has made in an asynchronous run."""


@dataclass(frozen=True, kw_only=True)
class Position:
    """Where a run stands between two steps, under `budget`.

    `ending` is set once the method has asked to conclude, and `outcome` once it has concluded. `state` is
    then still the one from before the conclusion, while `ledger` counts the conclusion's calls.

    `planned` is the budget of the next step, if a time limit has lowered it. `round_calls` is what the option
    min_round_calls="workers" came to, and `events` how many of the record's lie behind the run.
    """

    state: Any
    budget: int
    ledger: Ledger = field(default_factory=Ledger)
    latest: Progress | None = None
    ending: Status | None = None
    outcome: Outcome | None = None
    planned: int | None = None
    round_calls: int | None = None
    events: int = 0

    @property
    def nit(self) -> int:
        return 0 if self.latest is None else self.latest.nit


@dataclass
class Record:
    """Fields are replaced whole or appended to, so that another thread can save them at any moment."""

    position: Position
    history: History = field(default_factory=History)
    evaluations: Evaluations = field(default_factory=Evaluations)
    failures: list[Failure] = field(default_factory=list)
    round_failures: list[Failure] = field(default_factory=list)
    """Those of the round under way, which join `failures` when it ends."""
    usage: Usage = field(default_factory=Usage)
    error: str | None = None
    """The error at which the run stopped, until it is resumed."""
    events: list[Event] = field(default_factory=list)
