"""The answer to a raw batch: every sample's own numbers."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from math import prod

import numpy as np

from ..arrays import Array
from .batch import Batch, Layout
from .outputs import ByName, Named, Shape, Shapes
from .pieces import Answers

PLAIN = "fun"
"""The name of the one output of an oracle that returns a number."""


@dataclass(frozen=True)
class Draws:
    """The user's numbers, never negated, with NaN in every output of a call that failed under 'shorten'.

    A method gets 0 in the entries whose targets are missing, unless another statistic may read them.

    Attributes:
        values: For each output, an array of shape (size, points, entries). Empty for a `grad` batch, unless
            it has `with_value` and the oracle is joint.
        gradients: For each output in use, an array of shape (size, points, entries, n). Empty for a `fun`
            batch.
        shapes: Each output's own shape: () for a number, which has one entry, or (entries,).
    """

    values: dict[str, Array]
    gradients: dict[str, Array]
    shapes: dict[str, Shape]

    def at(self, point: int) -> dict[str, Array]:
        """Return the values at one point, each of shape (size,) or (size, entries)."""
        return {name: each[:, point].reshape(-1, *self.shapes[name]) for name, each in self.values.items()}


def joined(parts: Sequence[Draws], axis: int) -> Draws:
    """Join draws of further samples (along axis 0) or at further points (axis 1)."""
    values, gradients = (
        {name: np.concatenate([each[name] for each in arrays], axis) for name in arrays[0]}
        for arrays in ([part.values for part in parts], [part.gradients for part in parts])
    )
    return Draws(values, ByName("grad", gradients) if gradients else {}, parts[0].shapes)


def named_answers(batch: Batch, answers: Answers) -> Named:
    """Return kept answers by name, whichever kind the oracle is of."""
    if batch.outputs is not None:
        return answers.named or Named()
    return Named(
        {PLAIN: answers.values[..., 0]} if batch.function == "fun" else {},
        {PLAIN: answers.values[..., int(batch.joint) :]} if batch.has_gradients else {},
    )


def draws_of(batch: Batch, layout: Layout, kept: Iterable[Answers], known: Shapes) -> Draws:
    """Put the answers that a complete batch has kept in the order of its samples and points."""
    of_values, of_gradients = _shapes(batch, known)
    size = min(batch.size, batch.kept_leaves * layout.rows)
    count, n = batch.points.shape
    wanted = batch.oracle == "fun" or (batch.joint and batch.with_value)
    values = {name: np.full((size, count, prod(own)), np.nan) for name, own in of_values.items() if wanted}
    gradients = {
        name: np.full((size, count, prod(own), n), np.nan)
        for name, own in (of_gradients.items() if batch.oracle == "grad" else ())
    }
    for answers in kept:
        units, rows = answers.values.shape[:2]
        leaves, points = np.divmod(np.arange(answers.start, answers.start + units), layout.parts)
        places = (leaves * layout.rows)[:, None] + np.arange(rows), points[:, None]
        named = named_answers(batch, answers)
        for whole, found in ((values, named.values), (gradients, named.gradients)):
            for name in whole.keys() & found.keys():
                whole[name][places] = found[name].reshape(units, rows, *whole[name].shape[2:])
    for each in gradients.values() if batch.logarithmic else ():
        each *= batch.slopes[:, None]
    shapes = of_gradients | of_values if known.values or wanted else dict(of_gradients)
    return Draws(values, ByName("grad", gradients) if gradients else {}, shapes)


def clear_ignored(batch: Batch, draws: Draws) -> None:
    """Write 0 into the entries that no statistic reads, which may be NaN. A failed call stays NaN."""
    for name, ignored in batch.outputs.ignored.items() if batch.outputs else ():
        for numbers in (part[name] for part in (draws.values, draws.gradients) if name in part):
            failed = np.isnan(numbers[:, :, [np.argmin(ignored)]])
            numbers[:, :, ignored] = np.where(failed, np.nan, 0.0)


def _shapes(batch: Batch, known: Shapes) -> tuple[dict[str, Shape], dict[str, Shape]]:
    """Return the shapes of values and gradients. While every call has failed, the statistics suggest them."""
    if batch.outputs is None:
        return {PLAIN: ()}, {PLAIN: ()}
    likely: dict[str, Shape] = {
        name: () if entries in (None, 1) else (entries or 1,)
        for name, (entries, _) in sorted(batch.outputs.needs.items())
    }
    values = known.values or known.gradients or likely
    return values, known.gradients or {name: own for name, own in values.items() if batch.outputs.uses(name)}
