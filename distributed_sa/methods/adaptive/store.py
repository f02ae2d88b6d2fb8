"""The calls of a run, in the user's own coordinates. The store outlives regions and estimators."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import sqrt

import numpy as np

from ...arrays import Array, Indices, Mask
from .constants import (
    CLOSE_SHARE,
    ERROR_DRAWS,
    NOISE_FALL,
    NOISE_RANGE,
    SIGNIFICANT,
    STORED_NUMBERS,
    STORED_ROWS,
    TINY,
    WINDOW,
)
from .statistics import Statistics, error_draws, in_blocks


@dataclass(frozen=True)
class Calls:
    """The `size` samples from `first` on, at each of the `points`.

    Attributes:
        means: Each feature's mean at each point, with NaN where the calls failed.
        objective: The objective that those means give.
        errors: Draws of the means' errors, along a first axis. None for one sample at new points.
    """

    points: Array
    first: int
    size: int
    means: Array
    objective: Array
    errors: Array | None = None

    @classmethod
    def of(cls, statistics: Statistics, points: Array, first: int, features: Array) -> "Calls":
        """Reduce features with axes (sample, point, feature)."""
        size, means = len(features), features.mean(axis=0)
        errors = error_draws(in_blocks(features, ERROR_DRAWS)) if size > 1 else None
        return cls(points, first, size, means, statistics.objective(points, means), errors)

    def with_samples(self, other: "Calls") -> "Calls":
        """Return the calls with further samples at the same points."""
        size, larger = self.size + other.size, max(self, other, key=lambda each: each.size)
        pairs = (self.means, other.means), (self.objective, other.objective)
        means, objective = (own + other.size / size * np.nan_to_num(more - own) for own, more in pairs)
        means = np.where(np.isnan(means), other.means, means)
        errors = None if larger.errors is None else larger.errors * sqrt(larger.size / size)
        return replace(self, size=size, means=means, objective=objective, errors=errors)

    @property
    def numbers(self) -> int:
        return self.points.size + self.means.size + (0 if self.errors is None else self.errors.size)


@dataclass(frozen=True)
class Store:
    """The arrays have a row for each point of each entry of `calls`, in the order of their arrival.

    `noise` is each feature's deviation in one sample near the current point, as repeated calls have shown
    it, and `levels` its mean where that was last measured. A fit alone can take noise for the function's
    roughness or roughness for noise, so it is held to these. `close` is how two close points differed on
    one sample, or 0 if that is not known.
    """

    calls: tuple[Calls, ...]
    noise: Array
    levels: Array
    close: Array | float = 0.0

    @classmethod
    def empty(cls, features: int) -> "Store":
        return cls((), np.zeros(features), np.zeros(features))

    @cached_property
    def points(self) -> Array:
        return np.concatenate([each.points for each in self.calls])

    @cached_property
    def means(self) -> Array:
        return np.concatenate([each.means for each in self.calls])

    @cached_property
    def objective(self) -> Array:
        return np.concatenate([each.objective for each in self.calls])

    @cached_property
    def counts(self) -> Array:
        """The samples behind each row."""
        return np.concatenate([np.full(len(each.points), float(each.size)) for each in self.calls])

    @cached_property
    def groups(self) -> Array:
        """The number of each row's first sample. Rows that have the same one share their random numbers."""
        return np.concatenate([np.full(len(each.points), float(each.first)) for each in self.calls])

    @property
    def failed(self) -> Mask:
        return np.isnan(self.objective)

    def noise_in_fit(self, grouped: bool) -> Array:
        """Return the most noise that a fit can meet. On common samples, what close points share drops out."""
        return np.where(
            grouped | (self.close == 0), self.noise, np.minimum(self.noise, self.close / CLOSE_SHARE)
        )

    def errors(self, features: Indices, weights: Array) -> Array:
        """Return draws of the error in a weighted sum of features, a row each. NaN where none are known."""
        found, start = np.full((self.objective.size, ERROR_DRAWS), np.nan), 0
        for each in self.calls:
            if each.errors is not None:
                rows = found[start : start + len(each.points)]
                rows[:] = 0.0
                rows[:, : len(each.errors)] = (each.errors[:, :, features] @ weights).T
            start += len(each.points)
        return found

    @cached_property
    def sample_errors(self) -> Array:
        """Draws whose products sum to one sample's covariance, from the largest of the latest batches."""
        seen = [each for each in self.calls if each.errors is not None and np.isfinite(each.objective[0])]
        best = max(reversed(seen[-8:]), key=lambda each: each.size, default=None)
        if best is None or best.errors is None:
            return np.zeros((1, self.noise.size))
        return np.nan_to_num(best.errors[:, 0]) * sqrt(best.size)

    def extended(self, new: Calls, here: Array | None, travelling: bool, leads: bool = True) -> "Store":
        """Add calls. The oldest go if there are too many.

        `here` has the means at the current point. The noise follows only calls that `lead` their round.
        """
        kept, rows, numbers = [new], len(new.points), new.numbers
        for each in reversed(self.calls):
            if rows >= STORED_ROWS or (rows >= WINDOW and numbers >= STORED_NUMBERS):
                break
            kept.append(each)
            rows, numbers = rows + len(each.points), numbers + each.numbers
        noise = self._noise_after(new, here, travelling) if leads else (self.noise, self.levels)
        return Store(tuple(reversed(kept)), *noise, self.close)

    def joined(self) -> "Store":
        """Add the last calls to earlier ones of the same heat, if there are such.

        A fit prefers rows of many samples, and would otherwise leave out the slow ones of a heat.
        """
        *earlier, last = self.calls
        for at, each in enumerate(earlier):
            if each.first == last.first and np.isfinite(each.objective + last.objective).all():
                return replace(self, calls=(*earlier[:at], *earlier[at + 1 :], each.with_samples(last)))
        return self

    def paired(self, statistics: Statistics, new: Calls) -> Calls:
        """Give single calls their errors and excesses, if another single sample is known at their points."""
        for each in reversed(self.calls) if new.size == 1 else ():
            if each.size == 1 and each.first != new.first:
                same = (each.points == new.points[:, None]).all(axis=2)
                if same.any(axis=1).all():
                    pair = np.array([new.means, each.means[same.argmax(axis=1)]])
                    excesses = statistics.with_excesses(pair.copy(), smoothed=False).mean(axis=0)
                    means = np.where(statistics.excess, excesses, new.means)
                    return replace(new, means=means, errors=(pair[:1] - pair[1:]) / sqrt(2))
        return new

    def _noise_after(self, new: Calls, here: Array | None, travelling: bool) -> tuple[Array, Array]:
        """Follow a rise of the noise at once, and a fall slowly: a few samples often agree by chance."""
        if new.errors is None or not (answered := np.isfinite(new.objective)).any():
            return self.noise, self.levels
        deviations = np.nan_to_num(np.sqrt(new.size * (new.errors[:, answered] ** 2).sum(axis=0)))
        # The first point is the trial point. It may have met a wall, where the noise is far greater.
        middle = np.argsort(deviations, axis=0)[(len(deviations) - 1) // 2]
        features = np.arange(self.noise.size)
        usual = deviations[middle, features]
        at = np.where((deviations[0] > NOISE_RANGE * usual) & (usual > 0), middle, 0)
        seen, levels = deviations[at, features], np.nan_to_num(new.means[answered][at, features])
        kept = np.full(seen.size, NOISE_FALL[1] ** -sqrt(max(new.size - 1, 1)))
        if travelling:
            kept = np.minimum(
                1 / NOISE_FALL[0], np.abs(levels) / (np.abs(levels) + np.abs(self.levels) + TINY)
            )
        noise = np.maximum(seen, self.noise * np.where(seen > 0, kept, 1 / NOISE_FALL[2]))
        if here is not None and not travelling:
            elsewhere = np.abs(levels - here) > SIGNIFICANT * np.maximum(self.noise, seen / sqrt(new.size))
            noise = np.where(elsewhere & (self.noise > 0), np.minimum(noise, self.noise), noise)
        return noise * (noise > 1e-12 * np.abs(levels)), levels
