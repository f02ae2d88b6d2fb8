"""Checks of single arguments. Each error names the argument, the value it got and what is needed."""

import dataclasses
import math
import numbers
import reprlib
from collections.abc import Iterable, Mapping
from contextlib import suppress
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


def split_mask(value: Any) -> tuple[Any, Any]:
    """Return the data of a masked array, or of a list that holds some, and its mask: False if it has none."""
    if isinstance(value, np.ma.MaskedArray):
        return value.data, np.broadcast_to(value.mask, value.shape)
    nested = (list, tuple, np.ma.MaskedArray)
    if isinstance(value, (list, tuple)) and any(issubclass(kind, nested) for kind in set(map(type, value))):
        data, masks = zip(*map(split_mask, value), strict=True)
        if any(mask is not False for mask in masks):
            # A ragged list is left for the conversion to refuse.
            with suppress(ValueError):
                shaped = [np.broadcast_to(mask, np.shape(data[0])) for mask in masks]
                return list(data), np.array(shaped)
    return value, False


def refuse_masked(name: str, value: Any) -> None:
    """Refuse a value with a masked entry, where NumPy would read the number under the mask."""
    if (masked := split_mask(value)[1]) is not False and masked.any():
        place = f" at index {np.argwhere(masked)[0].tolist()}" if masked.ndim else ""
        raise InputError(
            f"{name} is masked{place}, but needs a value in every entry. Fill it in, as with .filled(value)."
        )


def real_answer(name: str, value: Any) -> Array:
    """Return what a function answered as `real_array` does, with NaN for a masked entry."""
    data, masked = split_mask(value)
    array = real_array(name, data)
    return array if masked is False else np.where(masked, np.nan, array)


def real_array(name: str, value: Any) -> Array:
    """Return a float copy of `value`, refusing text, complex numbers, None and masked entries."""
    refuse_masked(name, value)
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
