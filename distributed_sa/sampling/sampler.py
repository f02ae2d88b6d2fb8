"""Numbers a run's samples, and keeps its rounds to the budget."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from numpy.random import Generator

from ..errors import OracleError
from ..problem import Problem
from .batch import Batch
from .failures import Failure
from .joint import Part, share_calls
from .moments import Moments
from .round import Round
from .streams import Streams


@dataclass
class Ledger:
    """What a run has used. With the method's state, this is a checkpoint."""

    nfev: int = 0
    njev: int = 0
    rounds: int = 0
    samples: int = 0


class Sampler:
    """A method reads the budget here and takes its sample numbers. The driver opens and closes the rounds.

    Attributes:
        budget: The calls to plan with. Under a time limit it changes between steps, either way.
        min_round_calls: The method's option of that name as a number, also where it is "workers".
    """

    def __init__(self, problem: Problem, seed: int, budget: int, ledger: Ledger, keep: bool = False) -> None:
        self.budget = budget
        self.min_round_calls = 1
        self.ledger = ledger
        self.failures: list[Failure] = []
        self._problem = problem
        self._streams = Streams(seed)
        self._keep = keep
        self._parts: list[Part] = []

    @property
    def remaining(self) -> int:
        """The calls left in the budget."""
        return self.budget - self.ledger.nfev - self.ledger.njev

    def fresh(self, size: int) -> int:
        """Set aside `size` samples that nothing has drawn yet, and return the number of the first."""
        first = self.ledger.samples
        self.ledger.samples += size
        return first

    def generator(self) -> Generator:
        """Return a new generator for a method's own random choices, independent of every other stream."""
        return self._streams.driver(self.fresh(1))

    def cost(self, batches: Sequence[Batch]) -> int:
        """Return what a round of these batches takes from the budget. A joint oracle's calls count once."""
        return sum(
            batch.calls for batch in (share_calls(batches)[0] if self._problem.oracle.joint else batches)
        )

    def open_round(self, batches: Sequence[Batch]) -> Round:
        """Return the work that the batches ask for."""
        if self._problem.oracle.joint:
            batches, self._parts = share_calls(batches)
        if sum(batch.calls for batch in batches) > self.remaining:
            raise AssertionError("A method asked for more calls than the budget has left.")
        if self._keep:
            # The points are copied, as they outlive the round and the method may write into its own.
            batches = [replace(batch, points=batch.points.astype(float), keep=True) for batch in batches]
        return Round(self._streams, batches, self._problem.oracle.vectorized)

    def close_round(self, work: Round) -> list[Moments]:
        """Charge a complete round to the budget, and return the moments of the batches that asked for it."""
        self.ledger.nfev += sum(batch.calls for batch in work.batches if batch.function == "fun")
        self.ledger.njev += sum(batch.calls for batch in work.batches if batch.function == "grad")
        self.ledger.rounds += 1
        statistics = work.statistics()
        if self._problem.oracle.joint:
            statistics = [part.of(statistics) for part in self._parts]
        return (
            [replace(each, mean=-each.mean) for each in statistics] if self._problem.maximize else statistics
        )

    def no_shorter_step(self) -> OracleError:
        """Return the error to raise when calls failed at a point from which a method can't retreat."""
        if not self.failures:
            return OracleError("The oracle's answers are too large to average. Scale the objective down.")
        error = self.failures[-1].as_error(self._streams.seed)
        error.add_note("on_error='shorten' can't help here, as there is no step to shorten.")
        return error
