"""The features' means and slopes at the current point, pooled over the rounds.

A move carries both along the quadratic model and adds that model's likely error. Fresh samples are then
averaged in by their number, against what the pool is still worth. Weights from each round's own variance
would favour the rounds that happened to miss a rare event.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from .....arrays import Array
from ...constants import BLOCKS, CARRYING_ERROR, SIGNIFICANT, TINY


@dataclass(frozen=True)
class Levels:
    """The means, the variances of their errors, and those of one sample.

    Attributes:
        pattern: Draws of the errors with unit variance, which give their correlation.
        samples: All that were drawn at or near the point, whatever they are still worth.
        carried: How much of each mean stems from the model's slopes, and not from samples at the point.
        seen: The least and the greatest value of a feature that has had no other, or else NaN.
    """

    means: Array
    variances: Array
    spreads: Array
    pattern: Array
    samples: Array
    carried: Array
    seen: Array

    @classmethod
    def of(cls, samples: Array, rng: Generator) -> "Levels":
        """Return the levels from samples with axes (sample, feature)."""
        size, mean = len(samples), samples.mean(axis=0)
        spreads = ((samples - mean) ** 2).sum(axis=0) / max(size - 1, 1)
        spreads[spreads <= (1e-13 * mean) ** 2] = 0.0
        pattern = error_draws(samples[: 100 * BLOCKS], rng)
        pattern /= np.sqrt((pattern**2).mean(axis=0)) + TINY
        counts = np.full(mean.size, float(size))
        return cls(mean, spreads / size, spreads, pattern, counts, 0 * mean, two_values_in(samples))

    @property
    def worth(self) -> Array:
        """The number of fresh samples that would be as precise."""
        return np.where(
            self.variances > 0, np.minimum(self.spreads / (self.variances + TINY), self.samples), self.samples
        )

    def errors(self, spreads: Array) -> Array:
        """Return draws of the means' errors, if one sample has at least these variances."""
        variances = np.maximum(self.variances, spreads / np.maximum(self.worth, 1.0))
        blank = ~self.pattern.any(axis=0)
        return np.asarray(
            np.where(blank, np.resize([1.0, -1.0], (self.means.size, BLOCKS)).T, self.pattern)
            * np.sqrt(variances)
        )

    def moved(self, change: Array, variances: Array, missed: float) -> "Levels":
        """`missed` is the share by which slopes may be off. That error repeats in moves of one direction."""
        carried = self.carried + change
        variances = variances + missed**2 * np.maximum(carried**2 - self.carried**2, change**2)
        return replace(self, means=self.means + change, variances=self.variances + variances, carried=carried)

    def having_seen(self, samples: Array) -> "Levels":
        """Note the values of samples at other points, with the features on the last axis."""
        return replace(self, seen=two_values_in(np.vstack([self.seen, samples.reshape(-1, self.means.size)])))

    def merged(self, fresh: "Levels") -> "Levels":
        size, worth, gaps = fresh.samples, self.worth, (fresh.means - self.means) ** 2
        old, new = np.minimum(worth, self.samples - 1) + 0.5 * (self.spreads > 0), size - 1
        spreads = (old * self.spreads + new * fresh.spreads) / (old + new + TINY)
        # Where no sample has differed from another yet, a gap at the same point is the first sign of noise.
        first_sign = (spreads == 0) & (self.variances == 0) & (gaps > (1e-13 * self.means) ** 2)
        spreads = np.where(first_sign, gaps / (1 / size + 1 / self.samples), spreads)
        variances = np.maximum(self.variances, spreads / self.samples)
        # Under skewed noise an odd mean comes with a large spread of its own, and is no surprise.
        chance = variances + np.maximum(spreads, fresh.spreads) / size
        variances = np.where(gaps > SIGNIFICANT**2 * chance, gaps, variances)
        share = np.where(spreads > 0, variances / (variances + spreads / size + TINY), 1.0)
        better = size[0] >= min(np.median(worth), BLOCKS) and fresh.pattern.any()
        return Levels(
            means=self.means + share * (fresh.means - self.means),
            variances=share * spreads / size,
            spreads=spreads,
            pattern=fresh.pattern if better else self.pattern,
            samples=np.where(self.variances > 0, size / np.maximum(share, TINY), self.samples + size),
            carried=(1 - share) * self.carried,
            seen=two_values_in(np.vstack([self.seen, fresh.seen])),
        )


def two_values_in(samples: Array) -> Array:
    """Return the least and the greatest of each column that holds no other value, and NaN for the rest."""
    ends = np.array([samples.min(axis=0), samples.max(axis=0)])
    return np.where(((samples == ends[0]) | (samples == ends[1])).all(axis=0), ends, np.nan)


@dataclass(frozen=True)
class Slopes:
    """The Jacobian with axes (feature, variable), draws of its error, and each feature's worth in samples."""

    means: Array
    errors: Array
    worth: Array

    def power(self, scale: Array) -> Array:
        """Return each feature's mean squared error in scaled variables."""
        return np.asarray(((self.errors * scale) ** 2).sum(axis=2).mean(axis=0))

    def moved(self, changes: Array, scale: Array, rng: Generator) -> "Slopes":
        added = CARRYING_ERROR**2 * ((changes * scale) ** 2).sum(axis=1)
        draws = rng.standard_normal(self.errors.shape) / (scale * np.sqrt(scale.size))
        power = self.power(scale)
        worth = self.worth * np.where(added > 0, power / (power + added + TINY), 1.0)
        return Slopes(self.means + changes, self.errors + np.sqrt(added)[:, None] * draws, worth)

    def as_guess(self) -> "Slopes":
        """Return slopes that still guide a step, but yield wholly to fresh ones."""
        return replace(self, worth=0 * self.worth)

    def merged(self, fresh: "Slopes", scale: Array) -> "Slopes":
        old, new = self.power(scale), fresh.power(scale)
        gaps = (((fresh.means - self.means) * scale) ** 2).sum(axis=1)
        # Few samples may show no noise, so the pool's own tells how much they have at least.
        new = np.maximum(new, old * self.worth / fresh.worth**1.5)
        contradicted = gaps > 2 * (1 + SIGNIFICANT / scale.size**0.25) * (old + new)
        # The pool counts for less than its samples if it is clearly noisier, as on narrower differences.
        error = old / 2 + contradicted * gaps
        noisier = new * fresh.worth < error * self.worth
        worth = np.divide(new * fresh.worth, error, out=self.worth.copy(), where=noisier)
        share = (fresh.worth / (fresh.worth + worth))[:, None]
        return Slopes(
            self.means + share * (fresh.means - self.means),
            (1 - share) * self.errors + share * fresh.errors,
            worth + fresh.worth,
        )


def error_draws(samples: Array, rng: Generator) -> Array:
    """Return `BLOCKS` draws of the error in the samples' mean, by the wild bootstrap."""
    size = len(samples)
    signs = rng.choice([-1.0, 1.0], (BLOCKS, size)) / np.sqrt(size * max(size - 1, 1))
    return np.asarray(np.tensordot(signs, samples - samples.mean(axis=0), 1))
