"""Linear combinations of a batch's answers, for every feature, with the scatter of the Lagrangian's."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .....arrays import Array
from .....sampling.batch import Batch
from .....sampling.draws import Draws
from .....sampling.moments import Moments, of_leaf
from ...failures import failed_calls, only
from ..base import Knowledge


@dataclass(frozen=True)
class Reading:
    """`means` has a row for each feature. `scatter` is that of the features' sum under the `weights`."""

    count: int
    means: Array
    scatter: Array
    weights: Array

    @cached_property
    def mean(self) -> Array:
        return np.asarray(self.weights @ self.means)

    @property
    def stderr(self) -> Array:
        return Moments(self.count, self.mean, self.scatter).stderr

    def spread(self, entries: slice) -> Array:
        """Return the covariance of some entries in one sample."""
        scatter = self.scatter[entries, entries] if self.scatter.ndim == 2 else self.scatter[entries]
        return scatter / max(self.count - 1, 1)


@dataclass(frozen=True)
class Query:
    """Batches, and how to make the wanted reading from theirs."""

    batches: tuple[Batch, ...]
    combine: Callable[[Sequence[Reading]], Reading] = lambda readings: readings[0]


@dataclass(frozen=True)
class Reader:
    """Workers reduce a single mean themselves. Anything else comes back `raw`, and is reduced here.

    Where gradients are `ranked`, the values of the same calls come with them.
    """

    raw: bool
    ranked: bool

    def asked(self, batch: Batch) -> list[Batch]:
        """Return what to ask the oracle for, to read a query's batch."""
        asked = replace(batch, contrasts=None, covariance=False, raw=True) if self.raw else batch
        return [asked, replace(asked, oracle="fun")] if self.ranked and batch.oracle == "grad" else [asked]

    def read(
        self, queries: Sequence[Query], answers: Sequence[Any], knowledge: Knowledge, weights: Array
    ) -> list[Reading | None]:
        """Return each query's reading, or None where its calls failed."""
        remaining = iter(answers)
        found = [
            [self._reading(batch, remaining, knowledge, weights) for batch in each.batches]
            for each in queries
        ]
        return [
            query.combine(parts) if all(map(_is_finite, parts)) else None
            for query, parts in zip(queries, found, strict=True)
        ]

    def _reading(self, batch: Batch, answers: Iterator[Any], knowledge: Knowledge, weights: Array) -> Reading:
        statistics, answer = knowledge.statistics, next(answers)
        assert statistics is not None
        if not isinstance(answer, Draws):
            return Reading(answer.count, statistics.sign * answer.mean[None], answer.scatter, weights)
        values = next(answers) if self.ranked and batch.oracle == "grad" else None
        lost = np.any(
            [failed_calls(each, statistics.names).any(axis=1) for each in (answer, values) if each], axis=0
        )
        if knowledge.failures.at_random and (~lost).sum() >= min(lost.size, 2):
            answer, values = only(answer, ~lost), values and only(values, ~lost)
        if batch.oracle == "grad":
            samples = statistics.gradients(answer, values)
        else:
            samples = statistics.features(answer, batch.first, smoothed=True)[..., None]
            if len(samples) == 1:
                samples[:, :, statistics.excess] = 0.0
        by_point = samples.swapaxes(0, 1)
        if batch.contrasts is not None:
            by_point = (batch.contrasts @ by_point.reshape(len(by_point), -1)).reshape(
                -1, *by_point.shape[1:]
            )
        by_feature = by_point.transpose(2, 1, 0, 3).reshape(statistics.size, len(samples), -1)
        scatter = of_leaf(np.tensordot(weights, by_feature, 1), batch.covariance).scatter
        return Reading(len(samples), by_feature.mean(axis=1), scatter, weights)


def _is_finite(reading: Reading) -> bool:
    return bool(np.isfinite(reading.means).all() and np.isfinite(reading.scatter).all())
