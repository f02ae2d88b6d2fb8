"""Checks of what an oracle returned, wherever the call was made."""

import reprlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..validation import split_mask
from .batch import Batch


def answer_shape(batch: Batch, rows: int | None) -> tuple[int, ...]:
    """Return the shape of a checked answer. `rows` is None unless the oracle is vectorized."""
    shape = (batch.entries,) if batch.has_gradients else ()
    return shape if rows is None else (rows, *shape)


def checked_answer(batch: Batch, rows: int | None, answer: Any, where: Callable[[], str]) -> Array:
    """Return the answer as floats of its `answer_shape`, which need not be finite. `where` names the call."""
    shape = answer_shape(batch, rows)
    if not batch.joint:
        array = _floats(answer, shape)
        if isinstance(array, str):
            error = refusal(f"{batch.oracle} must return {_wanted(shape)}", where(), array, rows)
            _refuse_named(answer, error)
            if batch.oracle == "fun" and _is_value_and_gradient(answer):
                raise InputError(f"{error} If that is (value, gradient), pass grad=True.")
            raise error
        return array
    joined = np.empty(shape)
    for name, part, place in zip(
        ("value", "gradient"), split_pair(answer, where, rows), (joined[..., 0], joined[..., 1:]), strict=True
    ):
        array = _floats(part, place.shape)
        if isinstance(array, str):
            wanted = f"With grad=True, the {name} that fun returns must be {_wanted(place.shape)}"
            error = refusal(wanted, where(), array, rows)
            _refuse_named(part, error)
            raise error
        place[...] = array
    return joined


def split_pair(answer: Any, where: Callable[[], str], rows: int | None) -> tuple[Any, Any]:
    """Return the value and the gradient in a joint oracle's answer."""
    if not isinstance(answer, (tuple, list)) or len(answer) != 2:
        wanted = "With grad=True, fun must return a pair (value, gradient)"
        raise refusal(wanted, where(), reprlib.repr(answer), rows)
    return answer[0], answer[1]


def describe_not_finite(batch: Batch, answer: Array) -> str:
    """Name the first entry of a checked answer that is not finite."""
    part = ""
    if batch.joint:
        in_value = not np.isfinite(answer[..., 0]).all()
        answer, part = (
            (answer[..., 0], " as the value") if in_value else (answer[..., 1:], " in the gradient")
        )
    return first_not_finite(answer, part)


def first_not_finite(answer: Array, part: str) -> str:
    at = np.unravel_index(np.argmin(np.isfinite(answer)), answer.shape)
    return f"It returned {answer[at]}{part}" + (f" at index {list(map(int, at))}." if at else ".")


def as_floats(answer: Any) -> Array | str:
    """Return the answer as floats, or else a description of it."""
    data, masked = split_mask(answer)
    try:
        array = np.asarray(data)
    except (TypeError, ValueError, RuntimeError):
        return reprlib.repr(answer)
    if array.dtype.kind not in "biuf":
        return reprlib.repr(answer)
    array = array.astype(float, copy=False)
    # What lies under a mask is no answer: the mean of nothing would pass for 0.
    return array if masked is False else np.where(masked, np.nan, array)


def _floats(answer: Any, shape: tuple[int, ...]) -> Array | str:
    """Return the answer as floats of that shape, or else a description of it."""
    if isinstance(array := as_floats(answer), str):
        return array
    if not (array.shape == shape or array.size == np.prod(shape) == 1):
        return f"shape {array.shape}: {reprlib.repr(answer)}"
    return array.reshape(shape)


def _refuse_named(answer: Any, error: InputError) -> None:
    if isinstance(answer, Mapping) and answer:
        name = next(iter(answer))
        raise InputError(
            f"{error} For named outputs, say what to minimize, as in objective=Mean({name!r}), or "
            f'objective = {{ mean = "{name}" }} under a job\'s [problem].'
        )


def _is_value_and_gradient(answer: Any) -> bool:
    return isinstance(answer, tuple) and len(answer) == 2 and isinstance(answer[1], (list, np.ndarray))


def _wanted(shape: tuple[int, ...]) -> str:
    return f"real numbers of shape {shape}" if shape else "one real number"


def refusal(wanted: str, where: str, got: str, rows: int | None) -> InputError:
    hint = "" if rows is None else " With vectorized=True it gets an (m, n) array and answers for each row."
    return InputError(f"{wanted}, but {where} it returned {got}.{hint}")
