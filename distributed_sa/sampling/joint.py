"""Rounds for a `fun` that returns the value and the gradient together, so that one call serves both."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .batch import Batch
from .draws import Draws
from .moments import Moments

_MOST_COVARIANCE_WIDTH = 2048
"""Batches stay apart if their joint covariance would have more rows than this."""


@dataclass(frozen=True)
class Part:
    """Where a batch's statistics lie: in those of simulated batch `index`, at `entries` or in all of it.

    Of shared draws, the batch gets `only` the values or the gradients, unless it asks for both.
    """

    index: int
    entries: NDArray[np.intp] | None = None
    covariance: bool = False
    only: str | None = None

    def of(self, statistics: Sequence[Moments | Draws]) -> Moments | Draws:
        whole, at = statistics[self.index], self.entries
        if isinstance(whole, Draws):
            values = {} if self.only == "grad" else whole.values
            return Draws(values, {} if self.only == "fun" else whole.gradients, whole.shapes)
        if at is None:
            return whole
        if self.covariance:
            return Moments(whole.count, whole.mean[at], whole.scatter[np.ix_(at, at)])
        squares = whole.scatter if whole.scatter.ndim == 1 else np.diagonal(whole.scatter)
        return Moments(whole.count, whole.mean[at], squares[at])


def share_calls(batches: Sequence[Batch]) -> tuple[list[Batch], list[Part]]:
    """Return the batches to simulate, and the part of them that answers each of those given.

    A `fun` and a `grad` batch of the same samples and points become one, unless only one of them is raw.
    """
    simulated: list[Batch] = []
    parts: list[Part] = []
    unpaired: dict[Any, int] = {}
    for at, batch in enumerate(batches):
        if batch.smoothing is None:
            calls = batch.first, batch.size, batch.points.tobytes(), batch.raw
            other = unpaired.pop((calls, batch.oracle != "fun"), None)
            if other is not None:
                values, gradients = (at, other) if batch.oracle == "fun" else (other, at)
                index = parts[other].index
                if (joined := _join(batches[values], batches[gradients], index)) is not None:
                    parts.append(parts[other])
                    simulated[index], parts[values], parts[gradients] = joined
                    continue
            unpaired[calls, batch.oracle == "fun"] = at
        parts.append(Part(len(simulated)))
        simulated.append(replace(batch, joint=True))
    return simulated, parts


def _join(values: Batch, gradients: Batch, index: int) -> tuple[Batch, Part, Part] | None:
    """Apply the contrasts of both to whole answers. Each batch then reads its own rows and columns."""
    if gradients.raw:
        rest = Part(index, only=None if gradients.with_value else "grad")
        return replace(gradients, with_value=True, joint=True), Part(index, only="fun"), rest
    count, n = gradients.points.shape
    contrasts, first_value_row = gradients.contrasts, 0
    if values.contrasts is not gradients.contrasts:
        blocks = [
            sparse.eye_array(count) if each.contrasts is None else each.contrasts
            for each in (gradients, values)
        ]
        contrasts, first_value_row = sparse.csr_array(sparse.vstack(blocks)), blocks[0].shape[0]
    covariance = values.covariance or gradients.covariance
    joined = replace(gradients, contrasts=contrasts, covariance=covariance, with_value=True, joint=True)
    if covariance and joined.width > _MOST_COVARIANCE_WIDTH:
        return None
    places = np.arange(joined.width).reshape(-1, 1 + n)
    return (
        joined,
        Part(index, places[first_value_row:, 0], values.covariance),
        Part(index, places[: gradients.width // n, 1:].ravel(), gradients.covariance),
    )
