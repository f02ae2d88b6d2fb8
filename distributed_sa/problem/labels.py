"""The labels of pandas objects. Entries are paired by position, so labels that say otherwise are refused."""

import reprlib
from collections.abc import Mapping
from itertools import combinations
from typing import Any, TypeAlias

from ..errors import InputError

Labels: TypeAlias = tuple[str, ...]
"""As text, so that a checkpoint can hold them."""

_REORDER = (
    "Entries are paired by position, so put them in one order, as with .reindex(labels) or .sort_index(). If "
    "the labels mean nothing, drop them with .to_numpy()."
)


def axes_of(value: Any) -> list[Any]:
    """Return the index of a Series, or the index and the columns of a DataFrame; none for anything else."""
    axes = getattr(value, "axes", None)
    return axes if isinstance(axes, list) else []


def as_labels(axis: Any) -> Labels:
    """Write labels so that 1 and 1.0 agree, and so do a date and its midnight."""
    return tuple(
        str(int(each) if isinstance(each, float) and each.is_integer() else each).removesuffix(" 00:00:00")
        for each in axis
    )


def labels_of(value: Any, axis: int = 0) -> Labels | None:
    axes = axes_of(value)
    return as_labels(axes[axis]) if axis < len(axes) else None


def agreed_labels(labelled: Mapping[str, Labels | None]) -> Labels | None:
    """Refuse any two that differ in order, under the names that they have here. Return the most telling."""
    known = {name: labels for name, labels in labelled.items() if labels is not None}
    for (name, labels), (other_name, other) in combinations(known.items(), 2):
        # Rows cut from a table keep their numbers, which say nothing against a new Series' 0, 1, 2.
        if not (_is_default(labels) or _is_default(other)) or set(labels) == set(other):
            refuse_other_order(name, labels, other_name, other)
    return min(known.values(), key=_is_default, default=None)


def refuse_other_order(name: str, labels: Labels, other_name: str, other: Labels) -> None:
    """Refuse a label that both have, but in different places. A difference in length is for the caller."""
    if labels == other or len(labels) != len(other):
        return
    shared = set(labels) & set(other)
    for at, (first, second) in enumerate(zip(labels, other, strict=True)):
        if first != second and (first in shared or second in shared):
            raise InputError(
                f"The labels of {name}, {reprlib.repr(list(labels))}, are in another order than those of "
                f"{other_name}, {reprlib.repr(list(other))}: entry {at} is {first!r} in one and {second!r} "
                f"in the other. {_REORDER}"
            )


def _is_default(labels: Labels) -> bool:
    return all(label == str(at) for at, label in enumerate(labels))
