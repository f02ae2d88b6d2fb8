"""From the table of evaluations to responses whose means are smooth in x."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ....arrays import Array, Mask
from ....problem.statistics import CVaR, LeastSquares, Probability, Quantile, Statistic
from ....results.evaluations import output_column
from ....sampling.influence import estimate

Indices = NDArray[np.intp]

_LEAST_IN_TAIL = 5
"""The samples that a point must have beyond a quantile. With fewer, the estimate's bias rivals its error."""


class UnsupportedError(Exception):
    """No slice can be drawn. The message tells the reader why."""


@dataclass(frozen=True)
class Calls:
    """A row for each call, in the run's order.

    Attributes:
        offsets: The point less the solution, in the logarithm for a log-scale variable.
        samples: The number of its sample.
        responses: Its gradient in the offsets if `are_gradients`, and otherwise its values.
        objective: Maps the means of the values, along the last axis, to the objective.
    """

    offsets: Array
    samples: Indices
    responses: Array
    are_gradients: bool = False
    objective: Callable[[Array], Array] = lambda means: means[..., 0]


def read_calls(table: pa.Table, x: Array, log_scale: Mask, statistic: Statistic | None) -> list[Calls]:
    """Return the calls with values and those with gradients, leaving out a kind that has none."""
    points, samples = _matrix(table["x"]), table["sample"].to_numpy()
    offsets = points - x
    offsets[:, log_scale] = np.log(points[:, log_scale] / x[log_scale])

    def answered(responses: Array) -> tuple[Array, Indices, Array]:
        known = np.isfinite(responses).all(axis=1) & (responses.shape[1] > 0)
        return offsets[known], samples[known], responses[known]

    if isinstance(statistic, LeastSquares):
        values = _output(table, statistic.name)
        if statistic.weights is not None and values.size:
            # An entry whose target is missing has no weight, and may be NaN.
            weighed = statistic.weights.reshape(statistic.target.size, -1).any(axis=1)
            values = np.where(weighed | np.isfinite(values), values, 0.0)
        found = [Calls(*answered(values), objective=_squared_error(statistic))]
    elif isinstance(statistic, (Probability, Quantile, CVaR)):
        found = [Calls(*answered(_pseudo_values(statistic, offsets, _output(table, statistic.name))))]
    else:
        found = [Calls(*answered(_matrix(table["answer"])))]
        if (gradients := _matrix(table["gradient"])).size:
            found.append(Calls(*answered(gradients * np.where(log_scale, points, 1.0)), are_gradients=True))
    return [calls for calls in found if calls.samples.size]


def distinct_rows(rows: Array) -> tuple[Indices, Indices]:
    """Return where each distinct row first occurs, and which of them each row is."""
    whole = np.ascontiguousarray(rows + 0.0).view(f"V{rows.itemsize * rows.shape[1]}").ravel()
    _, first, which = np.unique(whole, return_index=True, return_inverse=True)
    return first, which


def _matrix(column: pa.ChunkedArray) -> Array:
    """Return a row for each call, with NaN for a null."""
    whole = column.combine_chunks()
    if not pa.types.is_list(whole.type):
        return np.asarray(whole.to_numpy(zero_copy_only=False), float)[:, None]
    held, numbers = whole.is_valid().to_numpy(zero_copy_only=False), whole.flatten().to_numpy()
    rows = np.full((len(whole), numbers.size // max(held.sum(), 1)), np.nan)
    rows[held] = numbers.reshape(held.sum(), rows.shape[1])
    return rows


def _output(table: pa.Table, name: str) -> Array:
    column = output_column(name)
    return _matrix(table[column]) if column in table.column_names else np.empty((len(table), 0))


def _squared_error(statistic: LeastSquares) -> Callable[[Array], Array]:
    weights = np.ones(statistic.target.size) if statistic.weights is None else statistic.weights

    def objective(means: Array) -> Array:
        errors = means - statistic.target
        return np.asarray((errors * (errors * weights if weights.ndim == 1 else errors @ weights)).sum(-1))

    return objective


def _pseudo_values(statistic: Probability | Quantile | CVaR, offsets: Array, values: Array) -> Array:
    """Return the statistic at each call's point plus the call's influence on it; NaN where calls are too few.

    Their mean at a point is the statistic, and to first order they vary as independent samples of it would.
    """
    known = np.flatnonzero(np.isfinite(values).any(axis=1))
    least = 1.0
    if not isinstance(statistic, Probability):
        least = _LEAST_IN_TAIL / min(statistic.level, 1 - statistic.level)
    _, point = distinct_rows(offsets[known])
    pseudo = np.full((len(values), 1), np.nan)
    for rows in np.split(known[np.argsort(point)], np.cumsum(np.bincount(point))[:-1]):
        if rows.size >= least:
            value, influence = estimate(statistic, offsets[rows[0]], {statistic.name: values[rows]})
            pseudo[rows] = value + influence
    return pseudo
