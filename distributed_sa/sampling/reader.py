"""Checks of the dicts of named outputs that an oracle returned, wherever the calls were made."""

import reprlib
from collections.abc import Callable, Mapping
from math import isfinite, prod
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError, did_you_mean
from ..problem.labels import agreed_labels, as_labels, axes_of
from .batch import Batch
from .checking import answer_shape, as_floats, first_not_finite, refusal, split_pair
from .outputs import Expected, Named, Shape, Shapes, in_words

_Numbers = dict[str, Any]
_PLAIN = (float, np.float64, bool, np.bool_, int, np.int64)


class OutputReader:
    """Checks the answers to calls of one batch, and collects their outputs in order.

    Attributes:
        shapes: Those that were known before, and those of the first good answer.
        flaw: What was not finite in the last answer that failed.
    """

    def __init__(self, batch: Batch, expected: Expected, shapes: Shapes) -> None:
        self.shapes, self.flaw = shapes, ""
        self._batch, self._expected = batch, expected
        self._has_rows = self._only_numbers = False
        self._checked_axes: dict[str, Any] = {}
        self._read: list[tuple[_Numbers, _Numbers] | None] = []

    def read_quickly(self, answer: Any) -> Any:
        """Do as `read` for a good dict of single numbers like those before it. Return None for any other."""
        if not self._only_numbers or type(answer) is not dict:
            return None
        if self.shapes.values is None or answer.keys() != self.shapes.values.keys():
            return None
        for number in answer.values():
            if type(number) not in _PLAIN or not isfinite(number):
                return None
        self._read.append((answer.copy(), {}))
        return 0.0 if self._expected.mean is None else answer[self._expected.mean]

    def read(self, rows: int | None, answer: Any, where: Callable[[], str]) -> Array:
        """Return what an oracle of the objective's output alone would have given, or else a zero.

        That is NaN if an output in use is not finite, and the answer is then not collected.
        """
        batch, lead = self._batch, () if rows is None else (rows,)
        parts = {batch.oracle: answer}
        if batch.joint:
            parts["fun"], parts["grad"] = split_pair(answer, where, rows)
        self.flaw, self._has_rows = "", bool(lead)
        (values, of_values), (gradients, of_gradients) = (
            self._outputs(parts[oracle], oracle == "grad", lead, where) if oracle in parts else ({}, None)
            for oracle in ("fun", "grad")
        )
        shape, mean = answer_shape(batch, rows), self._expected.mean
        if self.flaw:
            return np.full(shape, np.nan)
        known = self.shapes
        if (values and of_values != known.values) or (gradients and of_gradients != known.gradients):
            self.shapes = known.including(self._fitting(of_values, of_gradients, where()), where())
        for part in parts.values():
            self._check_labels(part, len(lead), where)
        self._read.append((values, gradients))
        self._only_numbers = not (lead or gradients or any((of_values or {}).values()))
        if mean is None:
            return np.zeros(shape)
        if not batch.joint:
            return np.asarray((values or gradients)[mean], float).reshape(shape)
        return np.concatenate([np.reshape(each[mean], (*lead, -1)) for each in (values, gradients)], axis=-1)

    def skip(self) -> None:
        """Leave a gap for a call that was given up."""
        self._read.append(None)

    def take(self) -> Named:
        """Return what was collected since the last time. The calls must have had one number of rows."""
        read, self._read = self._read, []
        values, gradients = (self._stacked([each and each[part] for each in read]) for part in (0, 1))
        return Named(values, gradients)

    def _stacked(self, calls: list[_Numbers | None]) -> dict[str, Array]:
        good = next((each for each in calls if each is not None), {})
        stacked = {}
        for name in sorted(good):
            gap = np.full(np.shape(good[name]), np.nan)
            stacked[name] = np.array([gap if each is None else each[name] for each in calls], float)
        return stacked if self._has_rows else {name: each[:, None] for name, each in stacked.items()}

    def _outputs(
        self, answer: Any, gradient: bool, lead: Shape, where: Callable[[], str]
    ) -> tuple[_Numbers, dict[str, Shape]]:
        """Return copies of a dict's numbers, and their shapes. Note any in use that is not finite."""
        expected, function, rows = self._expected, self._batch.function, lead[0] if lead else None
        tail = self._batch.points.shape[1:] if gradient else ()
        what = "gradient of the output" if gradient else "output"
        if not isinstance(answer, Mapping) or not answer:
            if isinstance(answer, float) and not isfinite(answer):
                self.flaw = f"It returned {answer}."
                return {}, {}
            wanted = (
                f"With objective=, {function} must return a dict of {'gradients' if gradient else 'outputs'}"
            )
            pair = isinstance(answer, tuple) and len(answer) == 2 and not self._batch.joint
            advice = " If that is (outputs, gradients), pass grad=True." * pair
            raise InputError(f"{refusal(f'{wanted} by name', where(), reprlib.repr(answer), rows)}{advice}")
        numbers: _Numbers = {}
        shapes: dict[str, Shape] = {}
        for name, given in answer.items():
            if not isinstance(name, str):
                raise refusal(
                    f"{function} must name its outputs by strings", where(), f"the key {name!r}", None
                )
            used = expected.uses(name)
            if not lead and not gradient and type(given) in _PLAIN and isfinite(given):
                numbers[name], shapes[name] = given, ()
            elif used or not gradient:
                array = as_floats(given)
                if isinstance(array, str) or (shape := _own_shape(array.shape, lead, tail)) is None:
                    got = array if isinstance(array, str) else f"shape {array.shape}"
                    raise refusal(f"The {what} {name!r} must be {_wanted(lead, tail)}", where(), got, rows)
                numbers[name], shapes[name] = array.reshape(lead + shape + tail).copy(), shape
                if (ignored := expected.ignored.get(name)) is not None and ignored.shape == shape:
                    array = np.where(ignored[:, None] if gradient else ignored, 0.0, array)
                if used and not self.flaw and not np.isfinite(array).all():
                    self.flaw = first_not_finite(array, f" as the {what} {name!r}")
                    self.flaw += " An OfMeans may read any output." * (name not in expected.needs)
        for name, (_, user) in () if self.flaw else expected.needs.items():
            if name not in numbers:
                raise InputError(
                    f"{function} returned no {what} {name!r} {where()}, but {user} needs it. "
                    + did_you_mean(name, answer)
                )
        return numbers, shapes

    def _check_labels(self, answer: Mapping[str, Any], axis: int, where: Callable[[], str]) -> None:
        """Refuse an output whose entries, along `axis`, are labelled in another order than elsewhere."""
        shapes, new = self.shapes.values or self.shapes.gradients or {}, {}
        for name, given in answer.items():
            # The gradient of one number is labelled by the variables.
            if prod(shapes.get(name, ())) == 1 or len(axes := axes_of(given)) <= axis:
                continue
            # Comparing two indexes is far quicker than writing one out.
            if hasattr(index := axes[axis], "equals") and index.equals(self._checked_axes.get(name)):
                continue
            labels, stated = as_labels(index), self._expected.labels.get(name, {})
            if labels != (self.shapes.labels or {}).get(name):
                agreed_labels({f"the output {name!r} {where()}": labels, **stated})
                new[name] = labels
            self._checked_axes[name] = index
        if new:
            self.shapes = self.shapes.including(Shapes(labels=new), where())

    def _fitting(
        self, values: dict[str, Shape] | None, gradients: dict[str, Shape] | None, where: str
    ) -> Shapes:
        """Return the shapes of an answer, if they are those that the statistics need."""
        for shapes, what in ((values, ""), (gradients, "the gradient of ")):
            for name, (entries, user) in self._expected.needs.items() if shapes else ():
                assert shapes is not None
                if entries not in (None, prod(shapes[name])):
                    raise InputError(
                        f"The output {name!r} must be {in_words((entries,) if entries != 1 else ())} for "
                        f"{user}, but {where} {self._batch.function} returned {what}{in_words(shapes[name])}."
                    )
        values, gradients = (each and dict(sorted(each.items())) for each in (values, gradients))
        return Shapes(values, gradients)


def _own_shape(shape: Shape, lead: Shape, tail: Shape) -> Shape | None:
    """Return the output's own axes, between those of the rows and the variables; None if there is no such."""
    if shape == lead and tail == (1,):
        return ()
    own = shape[len(lead) : len(shape) - len(tail)]
    return own if shape == lead + own + tail and len(own) <= 1 and own != (0,) else None


def _wanted(lead: Shape, tail: Shape) -> str:
    if not lead + tail:
        return "a number, a boolean or a one-dimensional array of them"
    return f"real numbers of shape {lead + tail} or ({', '.join(map(str, [*lead, 'entries', *tail]))})"
