"""What a method asks for, and how it is cut into units of work."""

from dataclasses import dataclass
from typing import Literal

from ..arrays import Array, Matrix

_LEAF_ENTRIES = 2**16
_LEAST_ROWS = 32
_WANTED_LEAVES = 64


@dataclass(frozen=True)
class Batch:
    """Samples `first` to `first + size - 1`, each evaluated at every row of `points` with the same ξ.

    A sample's answers form a matrix with one row a point and one column (`fun`) or n (`grad`). The batch's
    statistics are those of `contrasts` (a CSR array, or None for the identity) times that matrix, flattened.

    With `smoothing` = μ there is one point x, and a sample is (F(x + μv, ξ) - F(x, ξ)) v / μ: two calls.
    """

    oracle: Literal["fun", "grad"]
    points: Array
    first: int
    size: int
    contrasts: Matrix | None = None
    covariance: bool = False
    smoothing: float | None = None

    @property
    def calls_per_sample(self) -> int:
        return len(self.points) if self.smoothing is None else 2

    @property
    def calls(self) -> int:
        return self.size * self.calls_per_sample

    @property
    def width(self) -> int:
        """The length of the vector that one sample contributes."""
        count, n = self.points.shape
        if self.smoothing is not None:
            return int(n)
        rows = count if self.contrasts is None else self.contrasts.shape[0]
        return int(rows * (n if self.oracle == "grad" else 1))


@dataclass(frozen=True)
class Layout:
    """A batch as `leaves` leaves of `rows` samples (the last may be shorter), each in `parts` units of work.

    Unit u is part u % parts of leaf u // parts. A leaf in several parts has one part a point.
    """

    rows: int
    leaves: int
    parts: int

    @property
    def units(self) -> int:
        return self.leaves * self.parts


def lay_out(batch: Batch, vectorized: bool) -> Layout:
    """Cut a batch by its size and the problem alone.

    The rows of a leaf don't depend on the points, so two batches of the same samples share their draws.
    """
    rows = 1
    if vectorized:
        most = max(1, _LEAF_ENTRIES // batch.points.shape[1])
        rows = min(batch.size, most, max(_LEAST_ROWS, -(-batch.size // _WANTED_LEAVES)))
    leaves = -(-batch.size // rows)
    return Layout(rows, leaves, batch.calls_per_sample if rows == 1 or leaves == 1 else 1)
