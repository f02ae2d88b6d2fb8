"""Which variables are whole numbers and which are searched in their logarithm, and what follows for them."""

import reprlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arrays import Array, Mask
from ..errors import InputError
from ..validation import refuse_masked
from .caller import warn
from .log_scale import SMALLEST

NOT_WHOLE = "The start of an integer variable is not whole"
_ROUNDING = 1e-12
"""A bound such as 0.1 * 30 stands for the whole number that it misses by this share."""


def variable_name(names: Sequence[str] | None, index: int) -> str:
    return f"x[{index}]" if names is None else names[index]


def listed(names: Sequence[str] | None, chosen: Mask) -> str:
    """Name the first few of the chosen variables."""
    places = np.flatnonzero(chosen).tolist()
    return ", ".join(variable_name(names, at) for at in places[:5]) + ", ..." * (len(places) > 5)


def read_mask(name: str, given: Any, size: int) -> Mask:
    """Return a flag for each variable, from None, one flag for all, or one each."""
    refuse_masked(name, given)
    try:
        flags = np.asarray(False if given is None else given)
    except ValueError:
        flags = np.asarray(None)
    if flags.dtype.kind not in "biuf" or not np.isin(flags, (0, 1)).all():
        raise InputError(
            f"{name} must hold True or False (or 1 or 0) for each variable, and not names or indices; got "
            f"{reprlib.repr(given)}."
        )
    if flags.ndim > 1 or flags.size not in (1, size):
        raise InputError(
            f"{name} must be one flag or {size} of them, one for each variable; got shape {flags.shape}."
        )
    return np.broadcast_to(flags, size).astype(bool)


def whole_bounds(
    lower: Array, upper: Array, integers: Mask, names: Sequence[str] | None
) -> tuple[Array, Array]:
    """Tighten the bounds of the integer variables to whole numbers."""
    low = np.where(integers, np.ceil(_snapped(lower)) + 0.0, lower)
    high = np.where(integers, np.floor(_snapped(upper)) + 0.0, upper)
    for at in np.flatnonzero(low > high)[:1].tolist():
        raise InputError(
            f"{variable_name(names, at)} is an integer, but no whole number lies within its bounds, "
            f"{lower[at]} and {upper[at]}. Widen them."
        )
    return low, high


def whole_start(given: Array, start: Array, integers: Mask, names: Sequence[str] | None) -> Array:
    """Round the integer variables of `start`, which is the `given` one moved within whole bounds."""
    rounded = np.where(integers, np.rint(start) + 0.0, start)
    if (fractional := integers & (_snapped(given) != np.rint(given))).any():
        values = reprlib.repr([int(each) for each in rounded[fractional]])[1:-1]
        warn(f"{NOT_WHOLE}, so the run starts with {listed(names, fractional)} = {values}.")
    return rounded


def positive_bounds(
    start: Array, lower: Array, logs: Mask, integers: Mask, names: Sequence[str] | None
) -> Array:
    """Refuse a log-scale variable that has no logarithm. Return lower bounds that keep each above 0."""
    for chosen, rule in (
        (integers, "can't also be an integer. Choose one of the two"),
        (
            np.isfinite(lower) & (lower <= 0),
            "can't reach 0, but its lower bound is 0 or less. Give the least positive value that matters",
        ),
        (start <= 0, "must start above 0"),
    ):
        if (chosen & logs).any():
            raise InputError(f"A log-scale variable {rule}: {listed(names, chosen & logs)}.")
    return np.where(logs, np.maximum(lower, np.minimum(SMALLEST, start)), lower)


def _snapped(values: Array) -> Array:
    nearest = np.rint(values)
    return np.where(np.isclose(values, nearest, _ROUNDING, _ROUNDING), nearest, values)
