"""How precise an exact function's values are, after Moré and Wild's ECnoise (SIAM J. Sci. Comput. 33, 2011).

Along a short line, the high-order differences of a smooth function vanish, and those of its rounding do not.
Unlike ECnoise's, the points are unevenly spaced, as even steps can keep time with the rounding and hide it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Mask
from ..errors import OracleError

_GOLDEN = 0.6180339887498949
_PLACES = np.cumsum(0.4 + 1.2 * (np.sqrt([2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41, 43, 47, 53]) % 1.0))
_SPACINGS = (1e-4, 1e-3, 1e-2, 1e-1)
"""Of each variable's size. They are tried in turn, until the function's change stands out of its error."""
_MOST_TIES = 4
_LEAST_CHANGE = 20
"""Over the line, in errors."""
_AGREEMENT = 4
"""The factor within which the orders of differences agree if they show an error, and not a derivative."""
_FULL_PRECISION = 1e-11
"""Of the value and its change over the variables' sizes: a smaller error harms no difference and no test."""
_NOISY = 1e-4
"""Of that change. Answers that fail to repeat by less, as an iterative solver's may, are merely imprecise."""
_REPEATS = 8
_WIDEST = 0.1


def _differences(order: int) -> Array:
    """Return the matrix of divided differences, with rows that leave an error's variance as it is."""
    matrix = np.eye(_PLACES.size)
    for lag in range(1, order + 1):
        matrix = np.diff(matrix, axis=0) / (_PLACES[lag:] - _PLACES[:-lag])[:, None]
    return np.asarray(matrix / np.linalg.norm(matrix, axis=1, keepdims=True))


_DIFFERENCES = np.array([_differences(order)[: _PLACES.size - 5] for order in (3, 4, 5)])
_RESIDUALS = np.linalg.svd(_differences(5), full_matrices=False)[2]
"""Orthonormal rows that give zero on a quartic. They use the points better than overlapping differences."""


@dataclass(frozen=True)
class _Line:
    """A function's values, a row a point, at steps of `spacing` times about `sizes`."""

    points: Array
    values: Array
    spacing: float
    sizes: Array

    def errors(self) -> tuple[Array, Mask]:
        """Return each entry's standard error, and whether it looks like one: not a kink's, nor a curve's."""
        differences = _DIFFERENCES @ (self.values - self.values[0])
        by_order = np.sqrt((differences**2).mean(axis=1))
        error = np.sqrt(((_RESIDUALS @ (self.values - self.values[0])) ** 2).mean(axis=0))
        agreed = by_order.max(axis=0) <= _AGREEMENT * by_order.min(axis=0)
        # A kink shows in three third differences at most, and those toward a pole keep their sign.
        signs = np.sign(differences[0]) * (np.abs(differences[0]) >= by_order[0] / 100)
        erratic = (
            ((signs != 0).sum(axis=0) > 4) & ((signs > 0).sum(axis=0) > 1) & ((signs < 0).sum(axis=0) > 1)
        )
        return error, agreed & erratic & ((signs[1:] * signs[:-1] < 0).sum(axis=0) > 2)

    def resolves(self, errors: Array) -> Mask:
        ties = (np.diff(self.values, axis=0) == 0).sum(axis=0)
        return np.asarray((ties <= _MOST_TIES) & (np.ptp(self.values, axis=0) >= _LEAST_CHANGE * errors))

    @property
    def change(self) -> Array:
        """How much each entry would change over the variables' whole sizes."""
        return np.asarray(np.ptp(self.values, axis=0) / (self.spacing * np.ptp(_PLACES)))


@dataclass(frozen=True)
class Measurement:
    """Each entry's standard error near a point, and for each variable the best width of a central difference.

    A difference should change some entry by its `changes`, and may widen up to `widest` to do so.
    """

    errors: Array
    widths: Array
    widest: Array
    changes: Array


class Precision:
    """Finds at x0 which entries of `function` are `rough`, so that only those are ever measured again.

    `noise` is the standard deviation of the entries that plainly fail to repeat, and zero for the others.
    """

    def __init__(
        self, function: Callable[[Array], Array], x0: Array, lower: Array, upper: Array, scale: Array
    ) -> None:
        self._function, self._lower, self._upper, self._scale = function, lower, upper, scale
        self._last: tuple[bytes, Measurement] | None = None
        level = np.abs(function(x0))
        self._rows = level.size
        errors, change, scatter = np.zeros((3, level.size))
        unresolved = np.ones(level.size, bool)
        for turn, line in enumerate(self._lines(x0)):
            if turn == 0:
                again = np.array([self._values(point) for point in line.points[:_REPEATS]])
                scatter = np.sqrt(np.mean(np.nan_to_num(again - line.values[:_REPEATS]) ** 2, axis=0) / 2)
            found, genuine = line.errors()
            now = unresolved & line.resolves(found)
            errors[now], change[now] = (found * genuine)[now], line.change[now]
            unresolved &= ~now & np.isfinite(found)
            if not unresolved.any():
                break
        plain = np.where(change > 0, _NOISY * change, 1e-8 * np.maximum(level, 1.0))
        self.noise: Array = scatter * (scatter > plain)
        errors = np.maximum(errors, scatter * ((change > 0) | (self.noise > 0)))
        self.rough: Mask = errors > _FULL_PRECISION * (level + change)
        self._first_errors = errors * self.rough

    def near(self, x: Array) -> Measurement:
        """Measure the rough entries at x, since rounding to a number of digits grows with the value."""
        if self._last is None or self._last[0] != x.tobytes():
            self._last = x.tobytes(), self._measure(x)
        return self._last[1]

    def _measure(self, x: Array) -> Measurement:
        errors, unresolved = self._first_errors.copy(), self.rough & (self.noise == 0)
        widths, widest, changes = np.zeros(x.size), np.zeros(x.size), np.full(errors.size, np.inf)
        # A noisy entry is likely a costly simulator, and no width would make its differences good.
        for line in self._lines(x) if unresolved.any() else ():
            found, _ = line.errors()
            if (now := unresolved & line.resolves(found)).any():
                # A central difference is off by about error / width + change · width² / 3.
                share = min(float((3 * found[now] / line.change[now]).max() ** (1 / 3)), _WIDEST)
                errors[now], changes[now] = found[now], share * line.change[now] / 10
                widths = np.maximum(widths, share * line.sizes)
                widest = np.maximum(widest, share * np.maximum(line.sizes, 1.0))
            unresolved &= ~now
            if not unresolved.any():
                break
        if not widths.any():
            widths = _WIDEST * np.maximum(np.abs(x), self._scale)
        return Measurement(errors, widths, widest, changes)

    def _lines(self, x: Array) -> Iterator[_Line]:
        """Yield ever longer lines from x, on which each variable moves to the side where it has more room."""
        sizes = np.maximum(np.abs(x), self._scale)
        ladder = [(spacing, sizes) for spacing in _SPACINGS]
        if sizes.max() < 1:
            ladder += [(spacing, np.ones(x.size)) for spacing in _SPACINGS if spacing > 0.1 * sizes.max()]
        above, below = self._upper - x, x - self._lower
        room = np.maximum(above, below) / (_PLACES[-1] + 1)
        slant = np.where(above >= below, 1.0, -1.0) * (0.5 + np.arange(1, x.size + 1) * _GOLDEN % 1.0 / 2)
        for spacing, size in ladder:
            points = x + _PLACES[:, None] * (slant * np.minimum(spacing * size, room))
            values = np.array([self._values(point) for point in points])
            yield _Line(points, np.where(np.abs(values) < 1e150, values, np.nan), spacing, size)

    def _values(self, x: Array) -> Array:
        """A function that fails this far out has no say in its own precision."""
        try:
            return self._function(x)
        except OracleError:
            return np.full(self._rows, np.nan)
