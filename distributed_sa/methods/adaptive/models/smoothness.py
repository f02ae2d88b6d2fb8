"""Whether one sample's value is smooth in x, read from differences of high order along a line.

Those of a smooth function vanish beside its first, and those of a rough one don't (Moré and Wild's ECnoise).
"""

from dataclasses import dataclass
from enum import StrEnum
from math import comb

import numpy as np

from ....arrays import Array
from ....problem.statistics import Mean
from ....sampling.batch import Batch
from ....sampling.draws import PLAIN
from ....sampling.sampler import Sampler
from ...base import Rounds
from ..constants import (
    FEW_VARIABLES,
    FIXED_KINK,
    LINE_LENGTH,
    ROUGH_TO_CURVATURE,
    ROUGH_TO_NOISE,
    ROUGH_TO_SLOPE,
    ROUNDED_DIGITS,
    TINY,
    UNSHARED_NOISE,
)
from .base import Setting

EPSILON = float(np.finfo(float).eps)

# Four very close points, and with the first of them six spread over the line.
_OFFSETS = np.array([0, 5e-5, 1e-4, 1.5e-4, 0.2, 0.4, 0.6, 0.8, 1.0])
_CLOSE, _SPREAD = [0, 1, 2, 3], [0, 4, 5, 6, 7, 8]
LINE_POINTS = _OFFSETS.size


class Kind(StrEnum):
    SMOOTH = "smooth under common random numbers"
    ROUNDED = "smooth under common random numbers, but rounded"
    KINKED = "kinked, stepped or piecewise linear under common random numbers"
    UNSHARED = "noisy in a way that no two points share"


@dataclass(frozen=True)
class Smoothness:
    """`rounding` is the relative error of one value, and `width` the scaled width that suits a difference.

    `calls` is what the run had spent by the test.
    """

    kind: Kind = Kind.SMOOTH
    rounding: float = EPSILON
    width: float = 1e-7
    calls: int = 0


def measure_smoothness(
    setting: Setting, x: Array, scale: Array, size: int, sampler: Sampler, *, noisy: bool = False
) -> Rounds[Smoothness]:
    """Evaluate `size` samples along a random line near x. `noisy` says that samples are known to differ."""
    domain = setting.domain
    if (setting.problem.input_spacing(x) > 1e-10 * scale).any():
        # Evenly spaced points can keep time with a rounded input, and hide it.
        return Smoothness(Kind.ROUNDED, calls=sampler.budget - sampler.remaining)
    # A smooth function that is singular at a bound, like x log x, would pass for a rough one beside it.
    start = domain.inset(x, LINE_LENGTH * scale)
    clearance = np.minimum(start - domain.lower, domain.upper - start)
    move = domain.line(
        start, np.clip(clearance, LINE_LENGTH * scale, 4 * LINE_LENGTH * scale) / 4, sampler.generator()
    )
    rows = [_difference(order, _CLOSE) for order in (0, 1, 3)] + [
        _difference(order, _SPREAD) for order in (1, 2, 5)
    ]
    points = domain.clip(start + _OFFSETS[:, None] * move)
    (draws,) = yield [Batch("fun", points, sampler.fresh(size), size, raw=True)]
    objective = setting.problem.objective
    values = draws.values[objective.name if isinstance(objective, Mean) else PLAIN][:, :, 0]
    calls = sampler.budget - sampler.remaining
    # Where most samples agree, the noise is an event. Narrow differences can't see its probability change.
    if noisy and 2 * np.unique(values[:, 0], return_counts=True)[1].max() > size:
        return Smoothness(Kind.KINKED, calls=calls)
    # A linear objective is common under curved constraints. Among many variables some kink would show.
    may_be_linear = not setting.problem.constraints.linear.all() or x.size > FEW_VARIABLES
    return _classify(values @ np.transpose(rows), may_be_linear, calls)


def _difference(order: int, points: list[int]) -> Array:
    row = np.zeros(LINE_POINTS)
    row[points[: order + 1]] = [(-1) ** (order - k) * comb(order, k) for k in range(order + 1)]
    return np.asarray(row / np.sqrt(comb(2 * order, order)))


def _classify(differences: Array, may_be_linear: bool, calls: int) -> Smoothness:
    """Unless it `may_be_linear`, a function without any curvature is taken to be between its kinks."""
    if not np.isfinite(differences).all():
        return Smoothness(Kind.KINKED, calls=calls)
    noise, _, _, slope_noise, _, rest_noise = deviations = (differences - differences[0]).std(axis=0, ddof=1)
    level, close_slope, close_rest, slope, bend, rest = np.hypot(
        differences.mean(axis=0), deviations
    ).tolist()
    rounding = 30 * EPSILON * (level + 5 * slope)
    allowed = max(rounding, ROUGH_TO_NOISE * slope_noise, ROUGH_TO_SLOPE * slope, ROUGH_TO_CURVATURE * bend)
    smooth_nearby = close_slope > 0 and close_rest <= max(rounding, ROUNDED_DIGITS * close_slope)
    smooth_along = rest_noise <= allowed and rest <= max(allowed, FIXED_KINK * bend)
    if smooth_nearby and smooth_along and (bend > rounding or (may_be_linear and slope > rounding)):
        error = max(EPSILON * level, close_rest if noise == 0 else 0.0)
        spacing = LINE_LENGTH / 5
        # The forward difference's best width, for this error and curvature.
        width = 2 * np.sqrt(error / max(bend / spacing**2, slope / spacing, TINY))
        return Smoothness(
            Kind.SMOOTH, error / max(level + slope, TINY), float(np.clip(width, 1e-8, 1e-3)), calls
        )
    if close_rest > max(UNSHARED_NOISE * noise, rounding) and noise > 0 and rest < 10 * close_rest:
        return Smoothness(Kind.UNSHARED, calls=calls)
    if max(rest, close_rest) <= ROUNDED_DIGITS * level and rounding < rest <= slope / 10:
        return Smoothness(Kind.ROUNDED, calls=calls)
    return Smoothness(Kind.KINKED, calls=calls)
