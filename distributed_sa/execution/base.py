"""The interface of an executor, and the settings of its workers."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

from ..errors import InputError
from ..results.usage import Usage
from ..sampling.round import Round
from ..validation import positive_number, whole_number
from .meter import Tally

_OWN_FIELDS = {"CPU": "cpus", "GPU": "gpus", "memory": "memory"}


@dataclass(frozen=True, kw_only=True)
class Workers:
    """How many workers to use and what each one needs, to pass as `workers`.

    A worker is a process, run by Ray, that makes one call at a time. Together the workers are the *pool*.

    Attributes:
        count: The number of workers. None starts as many as fit in the free resources. 0 makes the calls in
            this process, without Ray.
        cpus: The CPUs of each worker: a whole number, or a fraction of one. This also sets the simulator's
            number of BLAS and OpenMP threads, which can change the rounding of its answers.
        gpus: The GPUs of each worker. With a fraction, workers share one.
        memory: The bytes of memory that Ray sets aside for each worker. None sets none aside.
        resources: The amounts of Ray's custom resources that each worker needs, by name.
        minimum: The number of workers to wait for before the first round. None waits for one.
        wait: The most seconds to wait for them, or for a new worker after all were lost. None waits for 600,
            or for 30 at the start if a cluster is full and can't grow. Giving `wait` or `minimum` says that
            nodes may still join, so `count` may exceed what fits now.
    """

    count: int | None = None
    cpus: float = 1
    gpus: float = 0
    memory: int | None = None
    resources: Mapping[str, float] = field(default_factory=dict)
    minimum: int | None = None
    wait: float | None = None

    def __post_init__(self) -> None:
        for name, least in (("count", 0), ("memory", 1), ("minimum", 1)):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, whole_number(f"Workers.{name}", value, least))
        if self.wait is not None:
            positive_number("Workers.wait", self.wait)
        _check_amount("Workers.cpus", self.cpus)
        if self.gpus != 0:
            _check_amount("Workers.gpus", self.gpus)
        if not isinstance(self.resources, Mapping) or not all(isinstance(key, str) for key in self.resources):
            raise InputError(f"Workers.resources must map names to amounts; got {self.resources!r}.")
        for name, amount in self.resources.items():
            if name in _OWN_FIELDS:
                raise InputError(f"Workers.resources can't hold {name!r}. Set Workers.{_OWN_FIELDS[name]}.")
            _check_amount(f"Workers.resources[{name!r}]", amount)
        object.__setattr__(self, "resources", dict(self.resources))
        if self.count and self.minimum and self.minimum > self.count:
            raise InputError(f"Workers.minimum can't exceed count; got {self.minimum} and {self.count}.")


def _check_amount(name: str, value: float) -> None:
    amount = positive_number(name, value)
    if amount < 1e-4 or (amount > 1 and not amount.is_integer()):
        raise InputError(f"{name} must be a whole number, or a fraction from 0.0001 to 1; got {value!r}.")


class Executor(Protocol):
    """Works on any number of rounds at once, the oldest first. Nothing happens outside `wait`."""

    spare_calls: int
    """Calls that may still be spent on duplicates of slow work. The driver sets it."""

    def submit(self, work: Round, tally: Tally) -> None:
        """Take on a round, and count its work in `tally` too."""

    def wait(self, deadline: float = math.inf, for_room: bool = False) -> Round | None:
        """Add pieces until some round has none missing, and return that one.

        Return None at `deadline` or, `for_room`, as soon as a worker has nothing to do.
        """

    @property
    def room(self) -> tuple[int, int]:
        """The workers that are idle, and all that there are."""

    def cancel(self, work: Round) -> None:
        """Give a round up, if it is still open. Answers that are on their way are ignored."""

    def run(self, work: Round) -> None:
        """Complete one round, while no other is open."""
        self.submit(work, Tally())
        try:
            self.wait()
        finally:
            self.cancel(work)

    def usage(self) -> Usage:
        """Return where the time and the work have gone so far."""

    def reset_usage(self) -> None:
        """Count from zero, for the next run on the same workers."""
