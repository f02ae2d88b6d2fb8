"""The calls that the regression keeps, and which of them one fit takes."""

from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from ....arrays import Array, Mask
from ..constants import ARCHIVE, ERROR_DRAWS, LEAST_SAMPLES, NEAR, WALL_GAP
from .region import Region


@dataclass(frozen=True)
class Archive:
    """A row for each point of each round, oldest first.

    Attributes:
        offsets: The point, in multiples of the region's basis from its center.
        values: The mean of each output there, or NaN where a call failed.
        counts: The samples in that mean.
        groups: The number of the first of them. Rows that have the same one share their random numbers.
        errors: Draws of the objective's error in that mean, from the covariance that its round showed. Rows
            of one round belong together. NaN where there was a single sample.
        noise: The deviation of one sample at the best point, as repeated calls have shown it.
    """

    offsets: Array
    values: Array
    counts: Array
    groups: Array
    errors: Array
    noise: float = 0.0

    @classmethod
    def empty(cls, dimension: int, outputs: int) -> "Archive":
        offsets, values, errors = (np.zeros((0, width)) for width in (dimension, outputs, ERROR_DRAWS))
        return cls(offsets, values, np.zeros(0), np.zeros(0), errors)

    @property
    def failed(self) -> Mask:
        return np.asarray(~np.isfinite(self.values).all(axis=1))

    @cached_property
    def cliffs(self) -> Mask:
        """The rows that lie above a wide gap in the objective's values, as a sentinel for failure does."""
        values = self.values[:, 0]
        levels = np.unique(values[~self.failed])
        heights = levels - levels[:1]
        # A fair share of the values must lie below the gap, and differ by more than rounding.
        lower, upper = heights[2:-1], heights[3:]
        many = 3 * np.arange(3, 3 + lower.size) >= levels.size
        gaps = np.flatnonzero(
            many
            & (upper > WALL_GAP * np.maximum(lower, self.noise / 100))
            & (lower > 1e-9 * np.abs(levels[2:-1]))
        )
        return values >= levels[3 + gaps[-1]] if gaps.size else np.zeros(values.size, bool)

    @cached_property
    def rounding(self) -> float:
        """The deviation that rounding adds to the least value, if all single calls have few digits."""
        singles = np.unique(self.values[(self.counts == 1) & ~self.failed, 0])
        if singles.size < LEAST_SAMPLES:
            return 0.0
        lowest = singles[:LEAST_SAMPLES]
        last_places = [Decimal(repr(value)).normalize().as_tuple().exponent for value in lowest.tolist()]
        return float(10.0 ** min(map(int, last_places)) / np.sqrt(12))

    @property
    def deviation(self) -> float:
        """Of one call at the best point, from noise or from rounding."""
        return max(self.noise, self.rounding)

    @property
    def ties(self) -> tuple[bool, bool]:
        """Whether most probes of the last round tie at its lowest value, and whether at its highest."""
        values = self.values[self.groups == self.groups[-1], 0][-2 * self.offsets.shape[1] - 4 :]
        low, high = (
            2 * (values == end.reduce(values)).sum() > max(values.size, 2) for end in (np.fmin, np.fmax)
        )
        # Probes that all fail tie at their lowest value too, but that is no floor.
        low = low and np.fmin.reduce(values) < np.fmax.reduce(self.values[:, 0])
        # One sample that fails at most probes says little about the mean there.
        return bool(low), bool(high and self.counts[-1] >= LEAST_SAMPLES)

    @property
    def barred(self) -> Mask:
        """The rows that no fit takes, and that steps and probes keep away from."""
        return self.failed | self.cliffs

    def extended(
        self, offsets: Array, values: Array, first: int, count: int, errors: Array | None = None
    ) -> "Archive":
        """Add a round on the samples `first` to `first + count - 1`."""
        each = np.ones(len(offsets))
        errors = np.full((each.size, ERROR_DRAWS), np.nan) if errors is None else errors
        new = (offsets, values, count * each, first * each, errors)
        old = (self.offsets, self.values, self.counts, self.groups, self.errors)
        offsets, values, counts, groups, errors = (
            np.concatenate(pair)[-ARCHIVE:] for pair in zip(old, new, strict=True)
        )
        return Archive(offsets, values, counts, groups, errors, self.noise)

    def shifted(self, offset: Array) -> "Archive":
        """Return the archive as seen from a center that has moved by `offset`."""
        return replace(self, offsets=self.offsets - offset)

    def coordinates(self, region: Region) -> Array:
        return np.asarray(np.linalg.solve(region.axes, self.offsets.T).T)

    def window(self, coordinates: Array, size: int) -> NDArray[np.intp]:
        """Return the rows that say most about the region: those that are near, and rest on many samples."""
        distances = np.maximum((coordinates**2).sum(axis=1), NEAR**2) / self.counts
        order = np.lexsort((-np.arange(distances.size), distances))
        return np.sort(order[~self.barred[order]][:size])

    def promising(self, coordinates: Array, points: Array) -> Mask:
        """Tell for each point whether the nearest row is not barred."""
        if not (barred := self.barred).any():
            return np.ones(len(points), bool)
        return np.asarray(~barred[cdist(points, coordinates).argmin(axis=1)])
