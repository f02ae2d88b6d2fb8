"""Named outputs between the driver and the workers: what is expected of them, their shapes, their numbers."""

from dataclasses import dataclass, field
from math import prod
from typing import Any, NoReturn, TypeAlias

from ..arrays import Array, Mask
from ..errors import InputError, did_you_mean
from ..problem.labels import Labels, refuse_other_order

Shape: TypeAlias = tuple[int, ...]


@dataclass(frozen=True)
class Shapes:
    """Each output's shape, () or (entries,), as `fun` and `grad` first gave it; None until one has answered.

    The shapes in `gradients` leave out the last axis, of the variables. Names are in alphabetical order.
    `labels` has the index that an output first came with, if it was a pandas object.
    """

    values: dict[str, Shape] | None = None
    gradients: dict[str, Shape] | None = None
    labels: dict[str, Labels] | None = None

    @property
    def entries(self) -> tuple[int, int]:
        """The entries of all outputs together, and of those that have a gradient."""
        values, gradients = (sum(map(prod, (each or {}).values())) for each in (self.values, self.gradients))
        return values, gradients

    def including(self, other: "Shapes", where: str = "in a later call") -> "Shapes":
        """Return what both know, and refuse any contradiction."""
        for function, known, found in (
            ("fun", self.values, other.values),
            ("grad", self.gradients, other.gradients),
        ):
            if known is not None and found is not None and known != found:
                _refuse_change(function, known, found, where)
        earlier, later = self.labels or {}, other.labels or {}
        for name in sorted(earlier.keys() & later.keys()):
            refuse_other_order(f"the output {name!r} {where}", later[name], "an earlier call", earlier[name])
        both = Shapes(self.values or other.values, self.gradients or other.gradients, later | earlier or None)
        for name, shape in (both.gradients or {}).items() if both.values else ():
            assert both.values is not None
            if name not in both.values:
                raise InputError(
                    f"grad returned a gradient of {name!r}, but fun has no such output. "
                    + did_you_mean(name, both.values)
                )
            if (shape or (1,)) != (both.values[name] or (1,)):
                raise InputError(
                    f"The output {name!r} is {in_words(both.values[name])}, but grad returned the gradient "
                    f"of {in_words(shape)} for it. Give one row for each entry."
                )
        return both


@dataclass(frozen=True)
class Expected:
    """What a dict that an oracle returns must hold.

    Attributes:
        needs: For each output that a statistic names, its number of entries (None for any) and who says so.
        uses_all: Some statistic may read any output.
        mean: The output whose mean is the objective, if there is one. A batch's moments are of that output.
        shapes: What the run has learnt so far.
        labels: For an output, the labels of the targets and limits that have any, by who gives them.
        ignored: For an output, the entries that no statistic reads. They need not be finite.
    """

    needs: dict[str, tuple[int | None, str]]
    uses_all: bool
    mean: str | None
    shapes: Shapes = Shapes()
    labels: dict[str, dict[str, Labels]] = field(default_factory=dict)
    ignored: dict[str, Mask] = field(default_factory=dict)

    def uses(self, name: str) -> bool:
        return self.uses_all or name in self.needs


@dataclass(frozen=True)
class Named:
    """Outputs and their gradients by name, with axes (unit, row), the output's own, and a gradient's n.

    A failed call has NaN. If all the calls failed, there may be no names at all. `labels` is set only where
    the shapes don't travel beside the numbers.
    """

    values: dict[str, Array] = field(default_factory=dict)
    gradients: dict[str, Array] = field(default_factory=dict)
    labels: dict[str, Labels] | None = None

    @property
    def shapes(self) -> Shapes:
        return Shapes(
            {name: each.shape[2:] for name, each in self.values.items()} or None,
            {name: each.shape[2:-1] for name, each in self.gradients.items()} or None,
            self.labels,
        )


class ByName(dict[str, Any]):
    """Numbers by output, from `function`. Asking for one that it didn't return is an error in the input."""

    def __init__(self, function: str, numbers: dict[str, Any]) -> None:
        super().__init__(numbers)
        self._function = function

    def __missing__(self, name: str) -> NoReturn:
        raise InputError(
            f"A statistic uses the output {name!r}, which {self._function} doesn't return. "
            + did_you_mean(str(name), self)
        )


def in_words(shape: Shape) -> str:
    return f"an array of {shape[0]:,}" if shape else "one number"


def _refuse_change(function: str, known: dict[str, Shape], found: dict[str, Shape], where: str) -> NoReturn:
    changes = [f"left out {name!r}" for name in known if name not in found]
    changes += [f"added {name!r}" for name in found if name not in known]
    changes += [
        f"gave {name!r} as {in_words(found[name])} in place of {in_words(shape)}"
        for name, shape in known.items()
        if found.get(name, shape) != shape
    ]
    raise InputError(
        f"{function} must return the same outputs in the same shapes in every call of a run, but {where} it "
        f"{' and '.join(changes[:3])}."
    )
