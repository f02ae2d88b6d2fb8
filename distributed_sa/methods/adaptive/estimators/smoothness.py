"""Whether one sample's features are smooth in x, read from differences of high order along a line.

Those of a smooth function vanish beside its first, and those of a rough one don't (Moré and Wild's ECnoise).
"""

from dataclasses import dataclass
from math import comb

import numpy as np
from numpy.random import Generator

from ....arrays import Array, Indices, Mask
from ..constants import (
    FIXED_KINK,
    LINE_LENGTH,
    ROUGH_TO_CURVATURE,
    ROUGH_TO_NOISE,
    ROUGH_TO_SLOPE,
    ROUNDED_DIGITS,
    SIGNIFICANT,
    TINY,
    UNSHARED_NOISE,
)
from ..domain import Domain

SMOOTH, ROUNDED, KINKED, UNSHARED = range(4)
KINDS = (
    "smooth under common random numbers",
    "smooth under common random numbers, but rounded",
    "kinked, stepped or piecewise linear under common random numbers",
    "noisy in a way that no two points share",
)
_EPSILON = float(np.finfo(float).eps)

# Four very close points, and with the first of them six spread over the line.
_OFFSETS = np.array([0, 5e-5, 1e-4, 1.5e-4, 0.2, 0.4, 0.6, 0.8, 1.0])
_CLOSE, _SPREAD = [0, 1, 2, 3], [0, 4, 5, 6, 7, 8]
LINE_POINTS = _OFFSETS.size


@dataclass(frozen=True)
class Rounding:
    """The `share` of a value that is rounding error, and the scaled `width` that suits a difference."""

    share: float = _EPSILON
    width: float = 1e-7


@dataclass(frozen=True)
class Smoothness:
    """Each feature's place in `KINDS`, with its `Rounding`."""

    kinds: Indices
    shares: Array
    widths: Array

    @classmethod
    def all_of(cls, kind: int, features: int) -> "Smoothness":
        return cls(
            np.full(features, kind),
            np.full(features, Rounding.share),
            np.full(features, Rounding.width),
        )

    def kind(self, features: Mask) -> int:
        """Return that of the roughest of some features."""
        return int(self.kinds[features].max(initial=SMOOTH))

    def rounding(self, features: Mask) -> Rounding:
        if not features.any():
            return Rounding()
        return Rounding(float(self.shares[features].max()), float(np.median(self.widths[features])))


def line_near(domain: Domain, x: Array, scale: Array, rng: Generator) -> Array:
    """Return the points of a random line near x."""
    # A smooth function that is singular at a bound, like x log x, would pass for a rough one beside it.
    start = domain.inset(x, LINE_LENGTH * scale)
    clearance = np.minimum(start - domain.lower, domain.upper - start)
    move = domain.line(start, np.clip(clearance, LINE_LENGTH * scale, 4 * LINE_LENGTH * scale) / 4, rng)
    return domain.clip(start + _OFFSETS[:, None] * move)


def classified(features: Array, may_be_linear: bool, noisy: Mask) -> Smoothness:
    """Judge features on a `line_near` x, with axes (sample, point, feature). Some are known to be `noisy`.

    Unless it `may_be_linear`, a function without any curvature is taken to be between its kinks.
    """
    rows = [_difference(order, _CLOSE) for order in (0, 1, 3)]
    rows += [_difference(order, _SPREAD) for order in (1, 2, 5)]
    differences = np.array(rows) @ features
    noise, _, _, slope_noise, _, rest_noise = deviations = (differences - differences[0]).std(axis=0, ddof=1)
    level, close_slope, close_rest, slope, second, rest = np.hypot(differences.mean(axis=0), deviations)
    rounding = 30 * _EPSILON * (level + 5 * slope)
    allowed = np.max(
        [rounding, ROUGH_TO_NOISE * slope_noise, ROUGH_TO_SLOPE * slope, ROUGH_TO_CURVATURE * second], axis=0
    )
    smooth_nearby = (close_slope > 0) & (close_rest <= np.maximum(rounding, ROUNDED_DIGITS * close_slope))
    smooth_along = (rest_noise <= allowed) & (rest <= np.maximum(allowed, FIXED_KINK * second))
    smooth = smooth_nearby & smooth_along & ((second > rounding) | (may_be_linear & (slope > rounding)))
    # An output that x has no effect on may stand beside others, unless it only takes a few values.
    constant = (features == features[:, :1]).all(axis=(0, 1)) & (features % 1 > 0).any(axis=(0, 1))
    smooth |= constant & smooth.any()
    # Where most samples agree, the noise is an event. Narrow differences can't see its probability change.
    events = noisy & (2 * (features[:, 0] == np.median(features[:, 0], axis=0)).sum(axis=0) > len(features))
    rough_nearby = close_rest > np.maximum(UNSHARED_NOISE * noise, rounding)
    unshared = rough_nearby & (noise > 0) & (rest < 10 * close_rest)
    in_last_digits = np.maximum(rest, close_rest) <= ROUNDED_DIGITS * level
    rounded = in_last_digits & (rounding < rest) & (SIGNIFICANT * rest <= slope)
    kinds = np.select([events, smooth, unshared, rounded], [KINKED, SMOOTH, UNSHARED, ROUNDED], KINKED)
    error, spacing = np.maximum(_EPSILON * level, close_rest * (noise == 0)), LINE_LENGTH / 5
    # The forward difference's best width, for this error and curvature.
    curvature = np.maximum(second / spacing**2, slope / spacing) + TINY
    widths = np.clip(2 * np.sqrt(error / curvature), 1e-8, 1e-3)
    known = (kinds == SMOOTH) & ~constant
    return Smoothness(
        kinds,
        np.where(known, error / (level + slope + TINY), Rounding.share),
        np.where(known, widths, Rounding.width),
    )


def _difference(order: int, points: list[int]) -> Array:
    row = np.zeros(LINE_POINTS)
    row[points[: order + 1]] = [(-1) ** (order - k) * comb(order, k) for k in range(order + 1)]
    return np.asarray(row / np.sqrt(comb(2 * order, order)))
