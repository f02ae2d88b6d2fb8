"""Checks of single arguments. Each error names the argument, the value it got and what is needed."""

import dataclasses
import math
import numbers
import reprlib
from collections.abc import Iterable, Mapping
from typing import Any, TypeGuard, TypeVar

import numpy as np

from .arrays import Array
from .errors import InputError, did_you_mean

Settings = TypeVar("Settings")


def is_number(value: Any) -> TypeGuard[float]:
    """Tell whether `value` is one real number. True and False are not."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def whole_number(name: str, value: Any, least: int) -> int:
    """Return `value` as an int. A float such as 1e5 is accepted when it is whole."""
    whole = isinstance(value, numbers.Integral) or (isinstance(value, float) and value.is_integer())
    if not whole or isinstance(value, bool) or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}; got {value!r}.")
    return int(value)


def positive_number(name: str, value: Any) -> float:
    """Return `value` as a finite float above zero."""
    if not is_number(value) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a finite number above 0; got {value!r}.")
    return float(value)


def one_of(name: str, value: Any, choices: Iterable[str]) -> str:
    """Return `value` if it is among `choices`."""
    known = list(choices)
    if not isinstance(value, str) or value not in known:
        raise InputError(f"{name} can't be {value!r}. {did_you_mean(str(value), known)}")
    return value


def real_array(name: str, value: Any) -> Array:
    """Return a float copy of `value`, refusing text, complex numbers and None."""
    try:
        array = np.asarray(value)
        if array.dtype.kind in "biuf" or all(isinstance(v, numbers.Real) for v in array.flat):
            return np.array(array, dtype=float)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must hold real numbers; got {reprlib.repr(value)}.")


def vector(name: str, value: Any, size: int) -> Array:
    """Return `value` as `size` floats; a single number is repeated."""
    array = real_array(name, value)
    if array.ndim > 1 or array.size not in (1, size):
        raise InputError(f"{name} must be one number or {size} of them; got shape {array.shape}.")
    return np.broadcast_to(array, (size,)).copy()


def settings_from(name: str, value: Any, kind: type[Settings]) -> Settings:
    """Return `value` as the dataclass `kind`, from None, a mapping of its fields, or an instance."""
    if isinstance(value, kind):
        return value
    if value is None:
        return kind()
    if not isinstance(value, Mapping):
        raise InputError(f"{name} must be a dict or {kind.__name__}; got {type(value).__name__}.")
    fields = [field.name for field in dataclasses.fields(kind)]  # type: ignore[arg-type]
    for key in value:
        if key not in fields:
            raise InputError(f"{name} has no setting {key!r}. {did_you_mean(str(key), fields)}")
    return kind(**value)
