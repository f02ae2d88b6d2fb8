"""Finite differences of exact functions that never leave the bounds."""

from collections.abc import Callable

import numpy as np

from ..arrays import Array

_RELATIVE_WIDTH = float(np.finfo(float).eps ** (1 / 3))


def difference_jacobian(
    function: Callable[[Array], Array], x: Array, lower: Array, upper: Array, scale: Array
) -> Array:
    """Return the Jacobian of `function` at x to second order: central, or one-sided beside a bound."""
    base = function(x)
    jacobian = np.zeros((base.size, x.size))

    def slope(index: int, offset: float) -> Array:
        moved = x.copy()
        moved[index] = np.clip(x[index] + offset, lower[index], upper[index])
        return np.asarray((function(moved) - base) / (moved[index] - x[index]))

    for index in np.flatnonzero(lower < upper).tolist():
        width = _RELATIVE_WIDTH * max(abs(x[index]), scale[index])
        above, below = upper[index] - x[index], x[index] - lower[index]
        if min(above, below) >= width:
            jacobian[:, index] = (slope(index, width) + slope(index, -width)) / 2
        else:
            width = min(width, above / 2) if above >= below else -min(width, below / 2)
            jacobian[:, index] = 2 * slope(index, width) - slope(index, 2 * width)
    return jacobian
