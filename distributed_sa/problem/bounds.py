"""Bounds on the variables, from SciPy's forms."""

import reprlib
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from ..arrays import Array
from ..errors import InputError
from ..validation import vector
from .caller import warn
from .labels import Labels, agreed_labels, labels_of

_AS_ARRAYS = "For an array of lower and an array of upper bounds, write scipy.optimize.Bounds(lower, upper)."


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


def limit_labels(name: str, low: Any, high: Any) -> Labels | None:
    """Return the labels of a pair of limits, if either has any."""
    return agreed_labels({f"the lower limit of {name}": labels_of(low), "its upper limit": labels_of(high)})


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
            f"bounds must be a Bounds or one (low, high) pair for each variable; got "
            f"{reprlib.repr(bounds)}. {_AS_ARRAYS}"
        ) from None
    if len(pairs) != size:
        raise InputError(
            f"bounds has {len(pairs)} pairs, but x0 has {size} variables. Give one pair for each."
        )
    try:
        lower, upper = read_limits("bounds", [low for low, _ in pairs], [high for _, high in pairs], size)
    except InputError as error:
        raise InputError(f"{error} {_AS_ARRAYS}" if size == 2 else str(error)) from None
    # With two variables, two arrays are also two pairs. The readings differ unless the middle numbers agree.
    if (
        size == 2
        and _looks_like_arrays(bounds)
        and upper[0] != lower[1]
        and lower[0] <= lower[1]
        and upper[0] <= upper[1]
    ):
        warn(
            f"bounds is read as one (low, high) pair for each variable, as SciPy's minimize does: "
            f"{lower[0]:g} to {upper[0]:g} for the first, and {lower[1]:g} to {upper[1]:g} for the second. "
            + _AS_ARRAYS
        )
    return lower, upper


def _looks_like_arrays(bounds: Any) -> bool:
    """Tell the (lower, upper) of SciPy's least_squares from the usual ways to write pairs."""
    kinds = (np.ndarray, list) if isinstance(bounds, tuple) else (np.ndarray,)
    return isinstance(bounds, (tuple, list)) and all(isinstance(each, kinds) for each in bounds)
