"""What is read from an output, and the places that it may come from."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

PLAIN = "plain"
"""The form of `cost = 1` and of JSON, in which a later value replaces an earlier one."""


class UnreadableOutput(Exception):
    """The output holds no answer, or none that can be trusted."""


class SeveralRows(UnreadableOutput):
    """There are several rows, and no word on which to take."""


@dataclass(frozen=True)
class Reading:
    """`line` counts from 0. A `listed` value is a vector even with one entry. `how` tells of a reduction."""

    numbers: list[float]
    line: int
    listed: bool = False
    how: str = ""


@dataclass(frozen=True)
class Candidate:
    """A place where a label appears with a value.

    Attributes:
        place: The line and the column.
        form: The way in which it is written. Only the last candidate of each form counts.
        exact: The label has the letter case that was asked for.
        whole: Nothing beside the label could be part of a longer name, as in `stage 2 cost`.
        updates: It follows a word such as `step 5`, so it may be a later value even if it is not `whole`.
    """

    place: tuple[int, int]
    form: str
    read: Callable[[], Reading]
    exact: bool = True
    whole: bool = True
    updates: bool = False


def shown(value: Any) -> str:
    """Return a value's repr, cut to fit in a message."""
    text = repr(value)
    return text if len(text) <= 120 else f"{text[:120]}…"
