"""Numbers a run's samples, and keeps its rounds to the budget."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.random import Generator

from ..arrays import Array, Mask
from ..errors import OracleError
from ..problem import Problem
from ..problem.outputs import ignored_entries, needed_entries, stated_labels
from ..problem.statistics import Mean, OfMeans
from .batch import Batch, lay_out
from .failures import Failure
from .joint import Part, share_calls
from .moments import Moments
from .outputs import Expected, Shapes
from .round import Round
from .streams import Streams

_MOST_SHOWN_NUMBERS = 2**22
_LEAST_TURNOVERS, _LEAST_WORKERS = 6, 128


def useful_workers(budget: int) -> int:
    """Return the most calls that an asynchronous run has out. With more, too few could follow any answer."""
    return max(budget // _LEAST_TURNOVERS, _LEAST_WORKERS)


@dataclass
class Ledger:
    """What a run has used, and its outputs' shapes. With the method's state, this is a checkpoint.

    An asynchronous run numbers its `parcels` from 1. Those `pending` have `reserved` so many calls.
    """

    nfev: int = 0
    njev: int = 0
    rounds: int = 0
    samples: int = 0
    shapes: Shapes = field(default_factory=Shapes)
    parcels: int = 0
    pending: tuple[int, ...] = ()
    reserved: int = 0

    @property
    def calls(self) -> int:
        return self.nfev + self.njev


class Sampler:
    """A method reads the budget here and takes its sample numbers. The driver opens and closes the rounds.

    Attributes:
        budget: The calls to plan with. Under a time limit it changes between steps, either way.
        min_round_calls: The method's option of that name as a number, also where it is "workers".
        asynchronous: Whether the method may yield `Parcels`.
        room: The calls that the workers of such a run want of the next round.
    """

    def __init__(self, problem: Problem, seed: int, budget: int, ledger: Ledger) -> None:
        self.budget = budget
        self.min_round_calls = self.room = 1
        self.asynchronous, self.vectorized = False, problem.oracle.vectorized
        self.ledger = ledger
        self.failures: list[Failure] = []
        self._problem = problem
        self._streams = Streams(seed)
        self._expected = expected_outputs(problem)
        self._has_integers = bool(problem.integers.any())
        self._parts: dict[Round, list[Part]] = {}
        self._reserved: set[Round] = set()
        self._shown: list[Round] | None = None

    @property
    def remaining(self) -> int:
        """The calls in the budget that have not been asked for."""
        return self.budget - self.ledger.calls - self.ledger.reserved

    @property
    def ignored(self) -> dict[str, Mask]:
        """The entries of outputs that no statistic reads. A method sees 0 there."""
        return {} if self._expected is None else self._expected.ignored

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

    def in_user_units(self, points: Array) -> Array:
        """Return a copy of a method's points, as the oracle sees them."""
        return points.astype(float) if self._problem.units is None else self._problem.units.to_user(points)

    @contextmanager
    def showing_outputs(self) -> Iterator[list[Round]]:
        """Collect the rounds of named outputs that open meanwhile. Their values come back call by call."""
        self._shown = None if self._expected is None else []
        try:
            yield [] if self._shown is None else self._shown
        finally:
            self._shown = None

    def open_round(self, batches: Sequence[Batch], keep: bool = False) -> Round:
        """Return the work that the batches ask for. With `keep`, every call's answer comes back."""
        self._refuse_overdraft(batches)
        work = self._work(batches, keep, self._shown is not None)
        if self._shown is not None:
            self._shown.append(work)
        return work

    def open_parcel(self, batches: Sequence[Batch], keep: bool, reserved: bool) -> Round:
        """Return a parcel's work, and reserve its calls unless they are `reserved` already."""
        if not reserved:
            self.ledger.reserved += self._refuse_overdraft(batches)
        self._reserved.add(work := self._work(batches, keep, False))
        return work

    def close(self, complete: Sequence[Round]) -> list[list[Any]]:
        """Charge complete work to the budget, and return the `Moments` or `Draws` of each one's batches."""
        ledger = self.ledger
        for work in complete:
            ledger.nfev += sum(batch.calls for batch in work.batches if batch.function == "fun")
            ledger.njev += sum(batch.calls for batch in work.batches if batch.function == "grad")
            if work in self._reserved:
                self._reserved.remove(work)
                ledger.reserved -= sum(batch.calls for batch in work.batches)
            if work.shapes != ledger.shapes:
                ledger.shapes = ledger.shapes.including(work.shapes)
        return list(map(self._answers, complete))

    def _answers(self, work: Round) -> list[Any]:
        work.shapes = self.ledger.shapes
        statistics = work.statistics()
        if self._problem.oracle.joint:
            statistics = [part.of(statistics) for part in self._parts.pop(work)]
        if not self._problem.maximize:
            return statistics
        return [replace(each, mean=-each.mean) if isinstance(each, Moments) else each for each in statistics]

    def _refuse_overdraft(self, batches: Sequence[Batch]) -> int:
        if (cost := self.cost(batches)) > self.remaining:
            raise AssertionError("A method asked for more calls than the budget has left.")
        return cost

    def _work(self, batches: Sequence[Batch], keep: bool, shown: bool) -> Round:
        for batch in batches:
            self._refuse_unfit(batch)
        if self._problem.oracle.joint:
            batches, parts = share_calls(batches)
        if keep or self._expected is not None or self._problem.units is not None:
            batches = [self._completed(batch, keep, shown) for batch in batches]
        work = Round(self._streams, batches, self._problem.oracle.vectorized)
        if self._problem.oracle.joint:
            self._parts[work] = parts
        return work

    def no_shorter_step(self) -> OracleError:
        """Return the error to raise when calls failed at a point from which a method can't retreat."""
        if not self.failures:
            return OracleError("The oracle's answers are too large to average. Scale the objective down.")
        error = self.failures[-1].as_error(self._streams.seed)
        error.add_note("on_error='shorten' can't help here, as there is no step to shorten.")
        return error

    def _refuse_unfit(self, batch: Batch) -> None:
        if batch.raw and (batch.contrasts is not None or batch.smoothing is not None or batch.covariance):
            raise AssertionError("A raw batch has no contrasts, smoothing or covariance.")
        if not batch.raw and self._expected is not None and self._expected.mean is None:
            raise AssertionError("A method asked for moments, but the objective is not a mean.")
        if self._has_integers:
            whole = batch.points[:, self._problem.integers]
            if batch.smoothing is not None or (whole != np.rint(whole)).any():
                raise AssertionError("A method asked for a fractional value of an integer variable.")

    def _completed(self, batch: Batch, keep: bool, shown: bool) -> Batch:
        # The points are copied, as they outlive the round and the method may write into its own.
        units, shapes = self._problem.units, self.ledger.shapes
        batch = replace(
            batch,
            points=self.in_user_units(batch.points),
            keep=keep,
            outputs=self._expected and replace(self._expected, shapes=shapes),
            logarithmic=() if units is None else tuple(np.flatnonzero(units.mask).tolist()),
        )
        if shown and batch.oracle == "fun" and batch.smoothing is None:
            entries = 1 + shapes.entries[0] + batch.joint * (1 + shapes.entries[1]) * batch.points.shape[1]
            leaf = lay_out(batch, self._problem.oracle.vectorized).rows * len(batch.points) * entries
            return replace(batch, shown=max(_MOST_SHOWN_NUMBERS // leaf, 2))
        return batch


def expected_outputs(problem: Problem) -> Expected | None:
    """Return what the problem's statistics need of an answer, or None if `fun` returns a number."""
    if (objective := problem.objective) is None:
        return None
    return Expected(
        needed_entries(objective, problem.noisy),
        any(isinstance(each, OfMeans) for each in problem.statistics),
        objective.name if isinstance(objective, Mean) else None,
        labels=stated_labels(objective, problem.noisy),
        ignored=ignored_entries(problem.statistics),
    )
