"""Finite differences of exact functions that never leave the bounds."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ..arrays import Array
from ..errors import OracleError
from .precision import Measurement

_RELATIVE_WIDTH = float(np.finfo(float).eps ** (1 / 3))


def difference_jacobian(
    function: Callable[[Array], Array],
    x: Array,
    lower: Array,
    upper: Array,
    scale: Array,
    relative_width: Array | None = None,
    measured: Measurement | None = None,
) -> Array:
    """Return the Jacobian of `function` at x to second order: central, or one-sided beside a bound.

    The widths are the user's `relative_width`, else those `measured` for a rough function, else those that
    suit full precision.
    """
    base = function(x)
    jacobian = np.zeros((base.size, x.size))

    def slope(index: int, offset: float) -> Array:
        moved = x.copy()
        moved[index] = np.clip(x[index] + offset, lower[index], upper[index])
        return np.asarray((function(moved) - base) / (moved[index] - x[index]))

    def column(index: int, width: float) -> Array:
        above, below = upper[index] - x[index], x[index] - lower[index]
        if min(above, below) >= width:
            return (slope(index, width) + slope(index, -width)) / 2
        width = min(width, above / 2) if above >= below else -min(width, below / 2)
        return 2 * slope(index, width) - slope(index, 2 * width)

    def tried(index: int, width: float) -> Array | None:
        """A wide difference may reach where the function is not defined."""
        with suppress(OracleError):
            if np.isfinite(slopes := column(index, width)).all():
                return slopes
        return None

    def rough_column(index: int, least: float, measured: Measurement) -> Array:
        width = measured.widths[index]
        while width > least and (slopes := tried(index, width)) is None:
            width /= 4
        if width <= least:
            width, slopes = least, column(index, least)
        assert slopes is not None
        # A variable near zero says little of its own size, and the rounding may hide its effect.
        while (
            (np.abs(slopes) * width < measured.changes).all()
            and (width := 4 * width) <= measured.widest[index]
            and (wider := tried(index, width)) is not None
        ):
            slopes = wider
        return slopes

    widths = (_RELATIVE_WIDTH if relative_width is None else relative_width) * np.maximum(np.abs(x), scale)
    for index in np.flatnonzero(lower < upper).tolist():
        width = widths[index]
        jacobian[:, index] = (
            column(index, width) if measured is None else rough_column(index, width, measured)
        )
    return jacobian
