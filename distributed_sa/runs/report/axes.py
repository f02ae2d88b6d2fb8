"""Scales from data to pixels, with their ticks."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_LARGEST = 1e300
_MOST_TICKS = 6
_MARGIN = 0.06
_LEAST_LOG_RATIO = 5
"""Over a narrower range a log axis could lack two ticks, and looks nearly linear anyway."""


@dataclass(frozen=True)
class Axis:
    """Maps `low` to pixel `start` and `high` to `stop`. A log axis holds exponents; zero lies at `low`."""

    low: float
    high: float
    start: float
    stop: float
    log: bool
    marks: tuple[tuple[float, str], ...]

    def place(self, values: Array) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self._pixels(np.log10(values) if self.log else values)

    def ticks(self) -> list[tuple[float, str]]:
        return [(round(float(self._pixels(np.asarray(at))), 1), label) for at, label in self.marks]

    def _pixels(self, values: Array) -> Array:
        share = (np.clip(values, self.low, self.high) - self.low) / (self.high - self.low)
        return np.asarray(self.start + share * (self.stop - self.start))


def linear_axis(values: Array, start: float, stop: float, margin: float = _MARGIN) -> Axis:
    low, high = (float(np.clip(end, -_LARGEST, _LARGEST)) for end in (values.min(), values.max()))
    if high - low <= max(1e-12 * abs(high), 1 / _LARGEST):
        low, high = low - (abs(low) / 10 or 1), high + (abs(high) / 10 or 1)
    low, high = low - margin * (high - low), high + margin * (high - low)
    unit = 10.0 ** math.floor(math.log10((high - low) / _MOST_TICKS))
    step = next(unit * size for size in (1, 2, 5, 10) if (high - low) / (unit * size) <= _MOST_TICKS)
    digits = max(1, math.floor(math.log10(max(-low, high))) - math.floor(math.log10(step)) + 1)
    places = [step * count for count in range(math.ceil(low / step), math.floor(high / step) + 1)]
    return Axis(low, high, start, stop, False, tuple((at, _short(at, digits)) for at in places))


def log_axis(values: Array, start: float, stop: float, *, whole_decades: bool = True) -> Axis:
    """Return a log axis, with a line of its own for zero, or a linear one where the range is narrow."""
    positive = values[values > 0]
    if positive.size == 0 or positive.max() / 10 < positive.min():
        return linear_axis(values, start, stop, _MARGIN if whole_decades else 0.0)
    low, high = math.log10(positive.min()), math.log10(positive.max())
    stride = max(1, math.ceil((high - low + 1) / _MOST_TICKS))
    if whole_decades or low == high:
        low, high = stride * math.floor(low / stride), math.ceil(high)
        high = max(high, low + 1)
    powers = [power for power in range(math.ceil(low), math.floor(high) + 1) if power % stride == 0]
    marks = [(float(power), _power(power, plain=low >= -3 and high <= 10)) for power in powers]
    if positive.size < values.size:
        low -= (high - low) / 6
        marks.append((low, "0"))
    return Axis(low, high, start, stop, True, tuple(marks))


def variable_axis(
    values: Array, start: float, stop: float, *, log: bool = False, whole: bool = False
) -> Axis:
    """Return an axis with a little room at both ends, whose ticks suit the kind of variable."""
    if whole:
        axis = linear_axis(values if np.ptp(values) else values[0] + np.array([-1, 1]), start, stop)
        return replace(axis, marks=tuple(mark for mark in axis.marks if abs(mark[0] - round(mark[0])) < 1e-9))
    if not log or values.max() / _LEAST_LOG_RATIO < values.min():
        return linear_axis(values, start, stop)
    low, high = math.log10(values.min()), math.log10(values.max())
    low, high = low - _MARGIN * (high - low), high + _MARGIN * (high - low)
    if high - low > 2:
        marks = log_axis(values, start, stop).marks
    else:
        powers = range(math.floor(low), math.ceil(high))
        marks = tuple(
            (power + math.log10(size), _short(size * 10.0**power, 1))
            for power in powers
            for size in (1, 2, 5)
        )
    return Axis(low, high, start, stop, True, tuple(mark for mark in marks if low <= mark[0] <= high))


def _power(power: int, plain: bool) -> str:
    if plain or power == 0:
        return _short(10.0**power, 1)
    return f"10{str(power).translate(_SUPERSCRIPTS)}"


def _short(value: float, digits: int) -> str:
    for size, suffix in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if size <= abs(value) < 1000 * size:
            return f"{value / size:.{max(digits, 3)}g}{suffix}".replace("-", "−")
    return f"{value + 0.0:.{max(digits, 3)}g}".replace("-", "−")
