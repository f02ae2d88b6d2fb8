"""What kind of oracle this is, read from high-order differences along one line."""

from dataclasses import dataclass, replace
from enum import StrEnum
from math import comb

import numpy as np
from scipy import sparse

from ...arrays import Array
from ...sampling.batch import Batch
from ...sampling.moments import Moments
from .geometry.probing import Region

EPSILON = float(np.finfo(float).eps)
REACH = 0.2
"""The length of the line, as a multiple of the scale."""

# The start twice, three very close points, and five spread over the line.
_CLOSE = 5e-5
_OFFSETS = np.array([0, 0, _CLOSE, 2 * _CLOSE, 3 * _CLOSE, 0.2, 0.4, 0.6, 0.8, 1.0])
POINTS = _OFFSETS.size


class Kind(StrEnum):
    SMOOTH = "smooth"
    ROUNDED = "rounded"
    KINKED = "kinked"
    UNSHARED = "unshared"


DESCRIPTIONS = {
    Kind.SMOOTH: "smooth under common random numbers",
    Kind.ROUNDED: "smooth under common random numbers, but rounded",
    Kind.KINKED: "kinked, stepped or piecewise linear under common random numbers",
    Kind.UNSHARED: "noisy in a way that no two points share",
}


@dataclass(frozen=True)
class Diagnosis:
    """`grain` is the error of one answer that no averaging removes, relative to its size.

    `width` is the scaled width that suits a forward difference, and `calls` what the run had spent by then.
    """

    kind: Kind
    repeatable: bool = True
    grain: float = EPSILON
    width: float = 1e-7
    calls: int = 0
    rough_samples: int = 0


def _difference(order: int, points: list[int]) -> Array:
    row = np.zeros(POINTS)
    row[points[: order + 1]] = [(-1) ** (order - k) * comb(order, k) for k in range(order + 1)]
    row /= np.sqrt(comb(2 * order, order))
    return row


def line_batch(of_values: bool, region: Region, x: Array, move: Array, first: int, size: int) -> Batch:
    """Return the batch whose statistics `diagnose` reads."""
    close, spread = [0, 2, 3, 4], [0, 5, 6, 7, 8, 9]
    rows = [_difference(0, [0]), _difference(1, [0, 1]), _difference(1, close), _difference(3, close)]
    rows += [_difference(order, spread) for order in (1, 2, 5)]
    points = region.clip(x + _OFFSETS[:, None] * move)
    return Batch("fun" if of_values else "grad", points, first, size, sparse.csr_array(np.array(rows)))


def diagnose(
    moments: Moments, of_values: bool, reach: float, last: Diagnosis, calls: int, may_be_linear: bool
) -> Diagnosis:
    """Classify the oracle. A smooth one's high differences vanish next to its first; a rough one's don't.

    Unless it `may_be_linear`, one that shows no curvature at all is taken to be between its kinks.
    """
    if not np.isfinite(moments.mean + moments.scatter).all():
        return replace(last, calls=calls)
    means = np.linalg.norm(moments.mean.reshape(7, -1), axis=1)
    deviations = np.sqrt(moments.variance.reshape(7, -1).sum(axis=1))
    level, repeat, close_slope, close_rest, slope, bend, rest = np.hypot(means, deviations).tolist()
    noise, slope_noise = float(deviations[0]), float(deviations[4])
    rounding = 30 * EPSILON * (level + 5 * slope)
    # Threads may add in any order, so the last digits need not repeat.
    repeatable = repeat <= 1e-6 * noise + rounding
    clean = close_rest <= max(rounding, 1e-5 * close_slope)
    # Small jumps bias narrow differences of values, while in a gradient they only add noise.
    allowed = max(3e-3 * slope_noise, 1e-4 * slope, 0.03 * bend) if of_values else 0.1 * slope
    # Kinks that every sample has in the same place must stand out more, as a polynomial can mimic them.
    gentle = deviations[6] <= max(rounding, allowed) and rest <= max(rounding, allowed, 0.2 * bend)
    # Wide probes help with a gradient only where its jumps move between samples. Others may well be waves.
    gentle = gentle or (not of_values and deviations[6] <= 0.3 * means[6])
    curved = (bend if of_values else slope) > rounding
    if clean and gentle and (curved or (may_be_linear and (slope > rounding or not of_values))):
        kind = Kind.SMOOTH
    elif close_rest > max(0.2 * noise, rounding) and noise > 0 and rest < 10 * close_rest:
        kind = Kind.UNSHARED
    elif max(rest, close_rest) <= 1e-5 * level and rounding < rest <= 0.1 * slope:
        kind = Kind.ROUNDED
    else:
        kind = Kind.KINKED
    # A few samples can miss a kink, so only many more of them overturn one that was seen.
    if kind is Kind.SMOOTH and moments.count < 3 * last.rough_samples:
        return replace(last, calls=calls)
    rough_samples = moments.count if kind is not Kind.SMOOTH and curved else 0
    grain = EPSILON
    if level > 0 and (kind is Kind.ROUNDED or noise == 0):
        grain = max(EPSILON, (max(rest, close_rest) if kind is Kind.ROUNDED else close_rest) / level)
    spacing = reach / 5
    change = max(bend / spacing**2, slope / spacing, 1e-300)
    width = float(np.clip(2 * np.sqrt(grain * level / change), 1e-8, 1e-3))
    return Diagnosis(kind, repeatable and last.repeatable, grain, width, calls, rough_samples)


UNREPEATABLE = (
    "{oracle} gave two answers for the same x and the same rng, so it draws random numbers from elsewhere. "
    "The run goes on, but it can't be repeated, and it needs more calls. Take all randomness from rng."
)
