"""Failed oracle calls, and the policy that deals with them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import OracleError
from .batch import Batch, Layout, displaced
from .factory import Functions, open_oracle
from .streams import Streams

POLICIES = ("stop", "retry", "shorten")
EXCEPTION, NOT_FINITE, TIMEOUT, DEATH = "exception", "not finite", "timeout", "worker died"


@dataclass(frozen=True)
class FailurePolicy:
    """`on_error` is one of `POLICIES`; `retries` counts the further tries of one call."""

    on_error: str = "stop"
    retries: int = 2
    timeout: float | None = None

    def tries(self, kind: str) -> int:
        """Return how many failures of this kind one call may have before it is given up."""
        if kind == DEATH:
            # One or two deaths say little about a sample, as workers die for other reasons too.
            return 1 + max(self.retries, 2)
        return 1 + self.retries if kind == TIMEOUT or self.on_error == "retry" else 1


@dataclass(frozen=True)
class Fault:
    """Stands in for the answer of a call that gave none."""

    kind: str
    detail: str


@dataclass(frozen=True)
class Failure:
    """One failed call: `rows` samples from number `sample` on, at x. That is enough to replay it.

    Where `smoothing` is not zero, each row of a vectorized call lay that far along its own direction from x.
    """

    oracle: str
    x: Array
    sample: int
    rows: int
    kind: str
    detail: str
    node: str = ""
    smoothing: float = 0.0

    def where(self, seed: int) -> str:
        point = np.array2string(self.x, separator=", ", floatmode="unique", threshold=50)
        last = self.sample + self.rows - 1
        samples = f"sample {self.sample}" if self.rows == 1 else f"samples {self.sample} to {last}"
        return f"{'near' if self.smoothing else 'at'} x = {point} (seed {seed}, {samples})"

    def as_error(self, seed: int) -> OracleError:
        return OracleError(f"{self.oracle} failed {self.where(seed)}:\n{self.detail.rstrip()}")


def storable(text: str) -> str:
    """Escape what a table can't hold: the surrogates that stand for undecodable bytes, as in a file name."""
    return text.encode(errors="backslashreplace").decode()


def failure_of(
    batch: Batch, layout: Layout, streams: Streams, unit: int, kind: str, detail: str, node: str = ""
) -> Failure:
    """Return the record of a failed unit of work."""
    leaf, point = divmod(unit, layout.parts)
    sample, rows = batch.first + leaf * layout.rows, layout.rows_of(leaf)
    x, smoothing = np.array(batch.points[point % len(batch.points)], dtype=float), 0.0
    if batch.smoothing is not None and point == 1:
        if rows == 1:
            step = batch.smoothing * streams.directions(sample).standard_normal(x.size)
            x = displaced(x, step, batch.logarithmic)
        else:
            smoothing = batch.smoothing
    return Failure(batch.function, x, sample, rows, kind, detail, node, smoothing)


def replay(oracle: Functions, seed: int, failure: Failure, logarithmic: tuple[int, ...] = ()) -> Any:
    """Make a failed call again in this process. Return its answer, or let its exception through."""
    streams, x = Streams(seed), np.array(failure.x, dtype=float)
    with open_oracle(oracle) as functions:
        function = getattr(functions, failure.oracle)
        if not oracle.vectorized:
            return function(x, streams.scalar(failure.sample))
        rows = np.tile(x, (failure.rows, 1))
        if failure.smoothing:
            steps = failure.smoothing * streams.directions(failure.sample).standard_normal(rows.shape)
            rows = displaced(rows, steps, logarithmic)
        return function(rows, streams.vectorized(failure.sample))
