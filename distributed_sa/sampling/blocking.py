"""Rounds outside a run, for a caller that can wait for each."""

from collections.abc import Callable
from typing import Any

from ..problem import Problem
from .batch import Batch
from .round import Round
from .sampler import Ledger, Sampler


class BlockingSampler(Sampler):
    """Hands each round to `execute`, which returns once it is complete."""

    def __init__(
        self, problem: Problem, seed: int, budget: int, execute: Callable[[Round], None], ledger: Ledger
    ) -> None:
        super().__init__(problem, seed, budget, ledger)
        self._execute = execute

    def draw(self, *batches: Batch) -> list[Any]:
        """Evaluate the batches in one round, and return the `Moments` or `Draws` of each."""
        work = self.open_round(batches)
        try:
            self._execute(work)
        finally:
            self.failures += work.failures
        self.ledger.rounds += 1
        return self.close([work])[0]
