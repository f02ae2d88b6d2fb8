"""The rows at a few points, from samples that were drawn there for that purpose.

A search ends where its estimates happen to be favourable, so they can't show that a limit holds. Samples that
were chosen before their answers were known can. The model only carries them over the short moves since.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import Array, Mask
from .constants import CARRYING_ERROR, ERROR_DRAWS, HEAT_NUMBERS, NOISE_PRIOR, RACE_SAMPLES, TINY
from .lagrangian import Model
from .statistics import Statistics, in_blocks


@dataclass(frozen=True)
class Heat:
    """`size` common samples at each of the `points`, which were ordered in this `step`.

    `blocks` has axes (block, point, feature). They are the samples themselves unless those are too many.
    """

    points: Array
    blocks: Array
    size: int
    step: int = -1

    @classmethod
    def of(cls, points: Array, features: Array, step: int = -1) -> "Heat":
        blocks = in_blocks(features, max(HEAT_NUMBERS // features[0].size, ERROR_DRAWS))
        return cls(points, blocks, len(features), step)


def with_heat(heats: tuple[Heat, ...], points: Array, features: Array, step: int) -> tuple[Heat, ...]:
    """Add samples to the heat of their step, as long as that keeps them one by one."""
    for at, heat in enumerate(heats):
        if (
            heat.step == step
            and len(heat.blocks) == heat.size
            and heat.blocks.size + features.size <= HEAT_NUMBERS
        ):
            return (
                *heats[:at],
                Heat.of(points, np.concatenate([heat.blocks, features]), step),
                *heats[at + 1 :],
            )
    return *heats, Heat.of(points, features, step)


@dataclass(frozen=True)
class Carrier:
    """A model, and the length of each row's gradient in the variables divided by `scale`.

    Over a distance d, its change of a row is off by that slope times `CARRYING_ERROR` · d + d²/2.
    """

    model: Model
    scale: Array
    slopes: Array


class Levels:
    """A heat counts for each of the `points` that has the same integers. Results have axes (point, row).

    `noise` is each feature's deviation as the store has it. A point without samples has NaN.
    """

    def __init__(
        self,
        statistics: Statistics,
        points: Array,
        heats: Sequence[Heat],
        noise: Array,
        carrier: Carrier | None = None,
    ) -> None:
        self.statistics, self.points, self._noise = statistics, points, noise
        integers = statistics.problem.integers
        places = {point[integers].tobytes(): at for at, point in enumerate(points + 0.0)}
        total = sum(len(heat.blocks) for heat in heats)
        self._blocks = np.full((total, len(points), statistics.size), np.nan)
        self._shifts = np.zeros(self._blocks.shape)
        self._errors, self._sizes = np.zeros((total, len(points))), np.zeros((2, total))
        self.failed: Mask = np.zeros(len(points), bool)
        self._slopes = np.zeros(statistics.lower.size) if carrier is None else carrier.slopes
        start = 0
        for heat in heats:
            own = slice(start, start := start + len(heat.blocks))
            self._sizes[0, own], self._sizes[1, own] = heat.size / len(heat.blocks), heat.size
            for point, blocks in zip(heat.points + 0.0, heat.blocks.swapaxes(0, 1), strict=True):
                if (at := places.get(point[integers].tobytes())) is None:
                    continue
                if np.isnan(blocks[:, ~statistics.excess]).any():
                    self.failed[at] |= np.array_equal(point, points[at])
                    continue
                self._blocks[own, at] = np.nan_to_num(blocks)
                if carrier is not None and (point != points[at]).any():
                    self._shifts[own, at] = np.subtract(*carrier.model.means(np.array([points[at], point])))
                    distance = np.linalg.norm((points[at] - point) / carrier.scale)
                    self._errors[own, at] = distance * (CARRYING_ERROR + distance / 2)

    @cached_property
    def _features(self) -> Array:
        """The blocks as they would be at the points. A tail's excess rests on all single samples together."""
        features, excess = self._blocks + self._shifts, self.statistics.excess
        for at in range(len(self.points) * bool(excess.any())):
            if (single := (self._sizes[0] == 1) & np.isfinite(features[:, at, 0])).sum() > 1:
                together = self.statistics.with_excesses(features[single, at], smoothed=False)
                features[single, at] = together + excess * self._shifts[single, at]
        return features

    @cached_property
    def _prior(self) -> Array:
        """About one sample's deviation in each row."""
        known = np.flatnonzero(np.isfinite(self._blocks[:, 0, 0]))
        means = self._blocks[known[-1], 0] if known.size else np.zeros(self.statistics.size)
        return self.statistics.deviations(self.points[0], means, self._noise)

    @cached_property
    def _weights(self) -> Array:
        """The samples that each block is worth at each point, less what carrying it there has cost."""
        steepest = float(np.minimum(self._slopes / (self._prior + 1e-100), 1e50)[1:].max(initial=0.0))
        carried = self._sizes[1][:, None] * (steepest * self._errors) ** 2
        return np.asarray(np.isfinite(self._blocks[..., 0]) * self._sizes[0][:, None] / (1 + carried))

    @cached_property
    def counts(self) -> Array:
        """The samples at each point, by Kish's effective size."""
        weights = self._weights / (self._weights.max(axis=0, initial=0.0) + TINY)
        squares = (weights**2 / self._sizes[0][:, None]).sum(axis=0)
        return np.asarray(weights.sum(axis=0) ** 2 / (squares + TINY))

    @property
    def worth(self) -> float:
        """The fresh samples at the first point that would be as precise."""
        return float(self._weights[:, 0].sum() if self._prior[1:].any() else self.counts[0])

    @cached_property
    def by_block(self) -> Array:
        """The rows, linearized in the means, with axes (block, point, row)."""
        rows = np.full((*self._weights.shape, self.statistics.lower.size), np.nan)
        for at in np.flatnonzero(self.counts):
            features, point = self._features[:, at], self.points[at]
            means = self._weights[:, at] @ np.nan_to_num(features) / self._weights[:, at].sum()
            changes = self.statistics.changes(point, means, features - means)
            rows[:, at] = self.statistics.rows(point, means) + changes
        return rows

    def averaged(self, by_block: Array) -> tuple[Array, Array, Array]:
        """Return the mean over the blocks that have a value, its variance, and their number."""
        weights = self._weights[..., None] * np.isfinite(by_block)
        blocks, totals = (weights > 0).sum(axis=0), weights.sum(axis=0)
        weights, values = weights / np.where(totals > 0, totals, np.nan), np.nan_to_num(by_block)
        means = (weights * values).sum(axis=0) + np.where(totals > 0, 0.0, np.nan)
        variances = ((weights * (values - means)) ** 2).sum(axis=0) * blocks / np.maximum(blocks - 1, 1)
        return means, variances * (variances > (1e-13 * means) ** 2), blocks

    @cached_property
    def anchor(self) -> int:
        """The most sampled point."""
        return int(self.counts.argmax())

    @cached_property
    def anchored(self) -> tuple[Array, Array]:
        """The rows and their variances as those at the anchor, plus differences on common samples."""
        level, variance, _ = (each[self.anchor] for each in self.averaged(self.by_block))
        gaps, variances, blocks = self.averaged(self.by_block - self.by_block[:, [self.anchor]])
        return level + gaps, np.where(blocks >= RACE_SAMPLES, variance + variances, np.nan)

    @cached_property
    def tail_counts(self) -> Array:
        """The samples that bear on each row: for a quantile or a CVaR, those in its tail."""
        return np.outer(self.counts, self.statistics.tail_shares)

    @cached_property
    def estimates(self) -> tuple[Array, Array]:
        """The rows and their standard errors.

        A few samples often agree by chance, so the store's noise counts as a prior. An event has at least the
        variance that it would have at its limit, as in Wilson's interval.
        """
        rows, variances, _ = self.averaged(self.by_block)
        if len(self.points) > 1:
            better = self.anchored[1] < variances
            rows, variances = np.where(better, self.anchored[0], rows), np.fmin(self.anchored[1], variances)
        counts, own = np.maximum(self.counts, 1.0)[:, None], np.maximum(self.tail_counts - 1, 0.0)
        variances = (own * variances + NOISE_PRIOR * self._prior**2 / counts) / (own + NOISE_PRIOR)
        variances = np.maximum(variances, self._event_variances / counts)
        carried = (self._weights * self._errors).sum(axis=0) / (self._weights.sum(axis=0) + TINY)
        return rows, np.sqrt(variances + np.outer(carried, self._slopes) ** 2)

    @property
    def _event_variances(self) -> Array:
        statistics, single = self.statistics, self._blocks[self._sizes[0] == 1]
        flags = (np.isin(single, (0, 1)) | np.isnan(single)).all(axis=(0, 1)) & bool(single.size)
        limits = np.clip([statistics.lower, statistics.upper], 0.0, 1.0)
        return np.asarray(
            (limits * (1 - limits)).max(axis=0) * (flags[statistics.leading] & statistics.is_mean)
        )
