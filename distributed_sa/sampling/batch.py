"""What a method asks for, and how it is cut into units of work."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..arrays import Array, Matrix
from ..errors import InputError
from .outputs import Expected

_LEAF_ENTRIES = 2**16
LEAST_ROWS = 32
"""Of a vectorized call, where its batch has so many samples."""
_WANTED_LEAVES = 64
_MOST_CALLS = 10**15
_MOST_NUMBERS = 2**27


@dataclass(frozen=True)
class Batch:
    """Samples `first` to `first + size - 1`, each evaluated at every row of `points` with the same ξ.

    A sample's answers form a matrix with one row a point and one column (`fun`) or n (`grad`). The batch's
    statistics are those of `contrasts` (a CSR array, or None for the identity) times that matrix, flattened.

    With `smoothing` = μ there is one point x, and a sample is (F(x + μv, ξ) - F(x, ξ)) v / μ: two calls.
    `with_value` then adds F(x, ξ) as a last entry.

    A `raw` batch has no contrasts, covariance or smoothing, and is answered by `Draws` in place of moments.
    Where the oracle returns named outputs, any other batch is of the output whose mean is the objective.

    The sampler sets the fields after `raw`. With `joint`, one call answers with the value and then the
    gradient, and `with_value` gives a `grad` batch the value as a first column. With `keep`, each call's own
    answer comes back beside the statistics, for the table of calls; so do those of the first `shown` leaves,
    for the driver. `outputs` says what named outputs to expect. The variables at `logarithmic` are in the
    user's units in `points`, but are smoothed and differentiated in their logarithm.
    """

    oracle: Literal["fun", "grad"]
    points: Array
    first: int
    size: int
    contrasts: Matrix | None = None
    covariance: bool = False
    smoothing: float | None = None
    with_value: bool = False
    raw: bool = False
    joint: bool = False
    keep: bool = False
    shown: int = 0
    outputs: Expected | None = None
    logarithmic: tuple[int, ...] = ()

    @property
    def function(self) -> Literal["fun", "grad"]:
        """The user's function that is called."""
        return "fun" if self.joint else self.oracle

    @property
    def has_gradients(self) -> bool:
        return self.joint or self.oracle == "grad"

    @property
    def kept_leaves(self) -> int:
        """The answers of the leaves before this one come back."""
        return self.size if self.keep or self.raw else self.shown

    @property
    def slopes(self) -> Array:
        """What the chain rule multiplies the user's gradient by, at each point."""
        slopes, logs = np.ones(self.points.shape), list(self.logarithmic)
        slopes[:, logs] = self.points[:, logs]
        return slopes

    @property
    def calls_per_sample(self) -> int:
        return len(self.points) if self.smoothing is None else 2

    @property
    def calls(self) -> int:
        return self.size * self.calls_per_sample

    @property
    def entries(self) -> int:
        """The length of one answer. Named outputs without moments leave one number, NaN for a failure."""
        if self.outputs is not None and self.outputs.mean is None:
            return 1
        n = int(self.points.shape[1])
        return 1 + n if self.joint else n if self.oracle == "grad" else 1

    @property
    def columns(self) -> range:
        """The entries of an answer that the statistics are of."""
        if self.oracle == "fun":
            return range(1)
        return range(self.joint and not self.with_value, self.entries)

    @property
    def width(self) -> int:
        """The length of the vector that one sample contributes."""
        count, n = self.points.shape
        if self.smoothing is not None:
            return int(n) + self.with_value
        rows = count if self.contrasts is None else self.contrasts.shape[0]
        return int(rows * len(self.columns))


def displaced(x: Array, steps: Array, logarithmic: tuple[int, ...]) -> Array:
    """Return x + steps, where the variables at `logarithmic` step in their logarithm."""
    moved = x + steps
    if logs := list(logarithmic):
        moved[..., logs] = x[..., logs] * np.exp(steps[..., logs])
    return moved


@dataclass(frozen=True)
class Layout:
    """A batch of `size` samples as leaves of `rows` (the last may be shorter), each in one part a point.

    A unit of work is one call of the oracle: unit u is part u % parts of leaf u // parts.
    """

    size: int
    rows: int
    parts: int

    @property
    def units(self) -> int:
        return -(-self.size // self.rows) * self.parts

    def rows_of(self, leaf: int) -> int:
        return min(self.rows, self.size - leaf * self.rows)

    def calls(self, start: int, stop: int) -> int:
        """Return what a run of units takes from the budget."""
        missing_rows = -self.size % self.rows
        in_last_leaf = max(0, stop - max(start, self.units - self.parts))
        return (stop - start) * self.rows - in_last_leaf * missing_rows


def lay_out(batch: Batch, vectorized: bool) -> Layout:
    """Cut a batch by its size and the problem alone.

    The rows of a leaf don't depend on the points, so two batches of the same samples share their draws.
    """
    rows = 1
    if vectorized:
        most = max(1, _LEAF_ENTRIES // batch.points.shape[1])
        rows = min(batch.size, most, max(LEAST_ROWS, -(-batch.size // _WANTED_LEAVES)))
    layout = Layout(int(batch.size), int(rows), batch.calls_per_sample)
    _refuse_oversize(batch, layout)
    return layout


def _raw_entries(batch: Batch) -> int:
    if batch.outputs is None:
        return batch.entries
    shapes = batch.outputs.shapes
    return (batch.function == "fun") * shapes.entries[0] + (
        batch.has_gradients * shapes.entries[1] * int(batch.points.shape[1])
    )


def _refuse_oversize(batch: Batch, layout: Layout) -> None:
    if batch.calls > _MOST_CALLS:
        raise InputError(
            f"A batch of {batch.calls:.3g} oracle calls is past the limit of {_MOST_CALLS:.0e}. "
            "Lower budget or the batch size."
        )
    answers = layout.parts * layout.rows * batch.entries
    numbers = max(answers, layout.rows * batch.width, batch.width**2 if batch.covariance else 0)
    if batch.raw:
        numbers = max(numbers, batch.calls * _raw_entries(batch))
    if numbers > _MOST_NUMBERS:
        raise InputError(
            f"A batch at {len(batch.points):,} points of {batch.points.shape[1]:,} variables needs "
            f"{8 * numbers / 2**30:.1f} GiB at once, past the limit of {8 * _MOST_NUMBERS / 2**30:g} GiB. "
            "Use fewer variables, or give grad."
        )
