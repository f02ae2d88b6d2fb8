"""Whether calls fail because of where they are made, or are lost at random wherever that is.

Under `on_error="shorten"` a failure first counts as the edge of the oracle's domain. That changes once points
that have failed also answer, at one rate throughout the run. The answered samples are then used alone.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import chdtrc

from ...arrays import Array, Mask
from ...sampling.draws import Draws
from .constants import MOST_LOST, RETRIED_POINTS, STATIONARY_RISK


@dataclass(frozen=True)
class Failures:
    """A tally of the calls since the first round.

    Attributes:
        rounds: The calls of each round, and how many of them failed.
        recovered: The points that have both failed and answered.
        persisted: Those that have failed on several samples, and answered on none.
        untried: A point that has failed on its only sample, and is to be tried on another.
    """

    rounds: tuple[tuple[int, int], ...] = ()
    recovered: int = 0
    persisted: int = 0
    untried: Array | None = None

    @property
    def count(self) -> int:
        return sum(failed for _, failed in self.rounds)

    @property
    def share(self) -> float:
        return self.count / max(sum(calls for calls, _ in self.rounds), 1)

    @cached_property
    def at_random(self) -> bool:
        """Whether failures pass, and Pearson's test finds one rate in each quarter of the rounds."""
        if self.recovered <= 2 * self.persisted or self.share > MOST_LOST:
            return False
        quarters = np.array([part.sum(axis=0) for part in np.array_split(self.rounds, 4) if len(part)])
        expected = self.share * quarters[:, 0]
        statistic = np.sum((quarters[:, 1] - expected) ** 2 / (expected + 1))
        return bool(chdtrc(max(len(quarters) - 1, 1), statistic) > STATIONARY_RISK)

    @property
    def lately(self) -> bool:
        """Whether one of the last few rounds met the edge of the domain."""
        return any(failed for _, failed in self.rounds[-4:]) and not self.at_random

    def after_round(self, batches: list[tuple[Array, Mask]], retries: list[Mask]) -> "Failures":
        """Count a round's batches, each as its points and its failures with axes (sample, point)."""
        recovered, persisted, untried = self.recovered, self.persisted, None
        for retried in retries:
            recovered, persisted = recovered + (not retried.all()), persisted + bool(retried.all())
        for points, failed in batches:
            if len(failed) > 1:
                recovered += int((failed.any(axis=0) & ~failed.all(axis=0)).sum())
                persisted += int(failed.all(axis=0).sum())
            elif failed.any() and recovered + persisted < RETRIED_POINTS:
                untried = points[int(failed[0].argmax())]
        tally = sum(failed.size for _, failed in batches), sum(int(failed.sum()) for _, failed in batches)
        return Failures((*self.rounds, tally), recovered, persisted, untried)


def failed_calls(draws: Draws, names: set[str] | None) -> Mask:
    """Mark the calls that failed, with axes (sample, point), from the outputs in use (None for all)."""
    arrays = [each for name, each in (draws.values or draws.gradients).items() if not names or name in names]
    return np.asarray(np.isnan(arrays[0].reshape(*arrays[0].shape[:2], -1)[:, :, 0]))


def only(draws: Draws, samples: Mask) -> Draws:
    """Return the answers of some of the samples."""
    values, gradients = (
        {name: each[samples] for name, each in part.items()} for part in (draws.values, draws.gradients)
    )
    return replace(draws, values=values, gradients=gradients)


def filled(draws: Draws, failed: Mask) -> Draws:
    """Fill each lost value from its point's and its sample's other calls, as in a two-way layout.

    The points' means then still share their samples. A point that lost most of its calls stays failed.
    """
    kept = np.asarray(~failed.all(axis=1) | failed.all())
    draws, failed = only(draws, kept), failed[kept]
    lost = (failed & (2 * failed.sum(axis=0) <= len(failed)))[..., None]
    answered, values = ~failed[..., None], {}
    for name, each in draws.values.items():
        known = np.where(answered, each, 0.0)
        of_points = known.sum(axis=0) / np.maximum(answered.sum(axis=0), 1)
        of_samples = ((known - of_points) * answered).sum(axis=1) / np.maximum(answered.sum(axis=1), 1)
        values[name] = np.where(lost, of_points + of_samples[:, None], each)
    return replace(draws, values=values)
