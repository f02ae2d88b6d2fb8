"""Every oracle call of a run, as a table with a row for each."""

import threading
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..arrays import Array, Mask
from ..problem import Problem
from ..sampling.batch import Batch, Layout
from ..sampling.outputs import Shapes
from ..sampling.pieces import Answers, inputs_of
from ..sampling.round import Round
from ..sampling.streams import Streams

if TYPE_CHECKING:
    import pyarrow as pa

MOST_NUMBERS = 2**22
"""The largest table, of about 32 MiB, for which a run keeps its calls."""
_OTHER_COLUMNS = 6
_OWN_COLUMNS = ("run", "round", "sample", "oracle", "x", "answer", "gradient", "seconds", "node")
_OUTPUT, _GRADIENT = "output.", "gradient."
_MOST_PENDING = 4096
_MOST_TABLES = 64


def most_kept_calls(problem: Problem, shapes: Shapes) -> int:
    """Return the largest budget under which each call is kept, with named outputs of these shapes."""
    values, gradients = shapes.entries
    vectors = 1 if problem.oracle.grad is None else 2 + gradients
    return MOST_NUMBERS // (vectors * problem.x0.size + values + _OTHER_COLUMNS)


class _Chunk(NamedTuple):
    """Answers to a run of units, with what tells which calls they were."""

    round: int
    seed: int
    batch: Batch
    layout: Layout
    answers: Answers


class Evaluations:
    """The calls in the order of their rounds, batches and units, which no timing affects.

    A parcel counts in the round that took it in.

    The driver's thread reports the rounds; any thread may ask for the table. Rows are made in bulk.
    """

    def __init__(self, stored: Sequence["pa.Table"] = ()) -> None:
        self._tables = list(stored)
        self._pending: list[_Chunk] = []
        self._open: dict[Round, None] = {}
        self._number = 0
        self._lock = threading.Lock()

    def begin_round(self, number: int, work: Round) -> None:
        self._open[work], self._number = None, number

    def end_round(self, number: int, work: Round) -> None:
        """Keep the answers of some open work, even if it was cut short."""
        with self._lock:
            self._pending += _chunks(number, work)
            del self._open[work]
            self._number = number + 1
            if len(self._pending) > _MOST_PENDING:
                self._flush()

    def table(self) -> "pa.Table | None":
        """Return every call so far, those of open work too; None if there is none."""
        with self._lock:
            self._flush()
            tables = self._tables.copy()
            chunks = [chunk for work in list(self._open) for chunk in _chunks(self._number, work)]
        return joined([*tables, _rows(chunks)] if chunks else tables)

    def _flush(self) -> None:
        if self._pending:
            self._tables.append(_rows(self._pending))
            self._pending = []
        if len(self._tables) > _MOST_TABLES and (whole := joined(self._tables)) is not None:
            self._tables = [whole.combine_chunks()]


def _chunks(number: int, work: Round) -> list[_Chunk]:
    kept = [entry for entry in work.answers.copy() if work.batches[entry[0]].keep]
    ordered = sorted(kept, key=lambda entry: (entry[0], entry[1].start))
    return [_Chunk(number, work.seed, work.batches[at], work.layouts[at], each) for at, each in ordered]


def joined(tables: Sequence["pa.Table"]) -> "pa.Table | None":
    """Return the rows of all tables, or None if there are none. A column that one lacks is null there."""
    import pyarrow as pa

    if not any(map(len, tables)):
        return None
    whole = pa.concat_tables(tables, promote_options="default")
    # Which output a table met first depends on when the tables were made.
    own = [name for name in whole.column_names if name in _OWN_COLUMNS]
    return whole.select(own + sorted(set(whole.column_names) - set(own)))


def _rows(chunks: Sequence[_Chunk]) -> "pa.Table":
    import pyarrow as pa

    counts = np.array([chunk.answers.values.shape[0] * chunk.answers.values.shape[1] for chunk in chunks])
    edges, n = np.append(0, np.cumsum(counts)), chunks[0].batch.points.shape[1]
    has_gradients = any(chunk.batch.has_gradients for chunk in chunks)
    total = int(edges[-1])
    samples, points = np.empty(total, np.int64), np.empty((total, n))
    values, seconds = np.full(total, np.nan), np.empty(total)
    gradients = np.full((total, n if has_gradients else 0), np.nan)
    streams = Streams(chunks[0].seed)
    outputs: dict[str, Array] = {}
    for chunk, low, high in zip(chunks, edges.tolist(), edges[1:].tolist(), strict=False):
        units, rows, entries = chunk.answers.values.shape
        start = chunk.answers.start
        samples[low:high], points[low:high] = inputs_of(chunk.batch, chunk.layout, streams, start, units)
        seconds[low:high] = chunk.answers.seconds.repeat(rows) / rows
        answers = chunk.answers.values.reshape(units * rows, entries)
        for column, numbers in _named_columns(chunk.answers).items():
            if column not in outputs:
                outputs[column] = np.full((total, *numbers.shape[1:]), np.nan)
            outputs[column][low:high] = numbers
        if chunk.batch.outputs is not None and chunk.batch.outputs.mean is None:
            continue
        if chunk.batch.function == "fun":
            values[low:high] = answers[:, 0]
        if chunk.batch.has_gradients:
            gradients[low:high] = answers[:, -n:]
    owners = np.arange(len(chunks)).repeat(counts)

    def repeated(items: list[Any], kind: Any) -> Any:
        return pa.array(items, kind).take(owners)

    return pa.table(
        {
            "round": repeated([chunk.round for chunk in chunks], pa.int64()),
            "sample": samples,
            "oracle": repeated([chunk.batch.function for chunk in chunks], pa.string()),
            "x": _lists(points, np.ones(total, bool)),
            "answer": _column(values),
            "gradient": _column(gradients),
            "seconds": _column(seconds),
            "node": repeated([chunk.answers.node or None for chunk in chunks], pa.string()),
        }
        | {name: _column(numbers) for name, numbers in outputs.items()}
    )


def _named_columns(answers: Answers) -> dict[str, Array]:
    """Return each output and gradient by its column's name, with a number or a flat list for each call."""
    if answers.named is None:
        return {}
    calls = answers.values.shape[0] * answers.values.shape[1]
    columns = {_GRADIENT + name: each.reshape(calls, -1) for name, each in answers.named.gradients.items()}
    for name, each in answers.named.values.items():
        columns[output_column(name)] = each.reshape(calls, *each.shape[2:])
    return columns


def output_column(name: str) -> str:
    """Return the name of the column that holds a named output."""
    taken = name in _OWN_COLUMNS or name.startswith((_OUTPUT, _GRADIENT))
    return _OUTPUT * taken + name


def _column(numbers: Array) -> "pa.Array":
    """Return a number or a list for each call, and null in place of NaN alone."""
    import pyarrow as pa

    unknown = np.isnan(numbers)
    return (
        pa.array(numbers, mask=unknown)
        if numbers.ndim == 1
        else _lists(numbers, np.asarray(~unknown.all(axis=1)))
    )


def _lists(rows: Array, present: Mask) -> "pa.Array":
    """Return the rows as lists, and null where they are not `present`."""
    import pyarrow as pa

    offsets = np.append(0, np.cumsum(present) * rows.shape[1]).astype(np.int32)
    kind = pa.list_(pa.field("element", pa.float64()))
    return pa.ListArray.from_arrays(offsets, rows[present].ravel(), kind, mask=pa.array(~present))
