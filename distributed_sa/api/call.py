"""One oracle call, as `Optimizer` hands it out."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

from numpy.random import Generator

from ..arrays import Array
from ..program.seeds import program_seed
from ..sampling.streams import Streams

_SEED_BITS = 31


@dataclass(frozen=True, eq=False)
class Call:
    """A simulation that `Optimizer.ask` asks for. It can be pickled, and told to a resumed run.

    Attributes:
        id: A string that names the call, also after a restart. `Optimizer.tell` takes it in place of the
            call.
        oracle: What to evaluate: `"fun"` or `"grad"`.
        x: The point or, with `vectorized=True`, an `(m, n)` array of points.
        round: The number of the call's round, counted from 1.
        sample: The number of its sample, or of its first row's. Calls of one sample have the same `rng` and
            `seed`, so that their points are compared on common random numbers.
    """

    id: str
    oracle: Literal["fun", "grad"]
    x: Array
    round: int
    sample: int
    _run_seed: int = field(repr=False)
    _vectorized: bool = field(repr=False)

    @cached_property
    def rng(self) -> Generator:
        """The generator to take all random numbers from. Each `ask`, and each unpickled copy, restarts it."""
        return self._new_rng()

    @property
    def seed(self) -> int:
        """A seed from 1 to 2³¹ − 2 to use in place of `rng`: the one that a `Program` would get."""
        return program_seed(self._new_rng(), _SEED_BITS)

    def _new_rng(self) -> Generator:
        streams = Streams(self._run_seed)
        return streams.vectorized(self.sample) if self._vectorized else streams.scalar(self.sample)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "rng"}
