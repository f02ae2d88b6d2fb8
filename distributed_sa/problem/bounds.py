"""Bounds on the variables, from SciPy's forms."""

import reprlib
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from ..arrays import Array
from ..errors import InputError
from ..validation import vector


def read_limits(name: str, low: Any, high: Any, size: int) -> tuple[Array, Array]:
    """Return `size` lower and upper limits that some number satisfies."""
    lower, upper = (
        vector(f"The lower limit of {name}", low, size),
        vector(f"The upper limit of {name}", high, size),
    )
    empty = ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)
    if empty.any():
        at = int(np.argmax(empty))
        raise InputError(
            f"No number lies within entry {at} of {name}: its limits are {lower[at]} and {upper[at]}. "
            "Give the lower limit first, and an infinite one for no limit."
        )
    return lower, upper


def read_bounds(bounds: Any, size: int) -> tuple[Array, Array]:
    """Return lower and upper bounds from None, a `Bounds`, or (low, high) pairs."""
    if bounds is None:
        bounds = Bounds()
    if isinstance(bounds, Bounds):
        return read_limits("bounds", bounds.lb, bounds.ub, size)
    try:
        pairs = [(-np.inf if low is None else low, np.inf if high is None else high) for low, high in bounds]
    except (TypeError, ValueError):
        raise InputError(
            f"bounds must be a Bounds or one (low, high) pair a variable; got {reprlib.repr(bounds)}."
        ) from None
    if len(pairs) != size:
        raise InputError(f"bounds has {len(pairs)} pairs, but x0 has {size} variables.")
    return read_limits("bounds", [low for low, _ in pairs], [high for _, high in pairs], size)
