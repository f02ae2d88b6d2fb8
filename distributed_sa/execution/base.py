"""The interface of an executor, and the settings of its workers."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

from ..sampling.round import Round
from ..usage import Usage


@dataclass(frozen=True, kw_only=True)
class Workers:
    """How many workers to use and what each one needs. None of this changes a result."""

    count: int | None = None
    cpus: float = 1
    gpus: float = 0
    memory: int | None = None
    resources: Mapping[str, float] = field(default_factory=dict)
    minimum: int = 1
    wait: float | None = None


class Executor(Protocol):
    spare_calls: int
    """Calls that may still be spent on duplicates of slow work. The driver sets it."""

    def run(self, work: Round) -> None:
        """Add pieces to the round until none is missing."""

    def usage(self) -> Usage:
        """Return where the time and the work have gone so far."""
