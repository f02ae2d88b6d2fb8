"""What each step found: as a `Progress` for callbacks, and as a row of the history."""

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from ..arrays import Array

if TYPE_CHECKING:
    import pyarrow as pa

BLOCK_ROWS = 4096
"""Part of the stored format: a full block is written once, so a checkpoint doesn't grow with the run."""
_MOST_VARIABLES = 100
_MOST_POINT_ENTRIES = 2**22

Block: TypeAlias = dict[str, Array]


@dataclass(frozen=True, kw_only=True, eq=False)
class Progress:
    """The state of a run after one step, which a `callback` gets and `Result.history` records.

    The estimates come from the step's own samples, and are rough. Only those of the `Result` rest on new
    samples and have a stated confidence.

    Attributes:
        nit: The number of steps so far.
        nfev: The calls of `fun` so far.
        njev: The calls of `grad` so far.
        rounds: The rounds of parallel calls so far.
        fun: The estimate of the objective at `x`, or None if the step had no values.
        fun_stderr: Its standard error, or None.
        gain: The improvement of the objective over the start, or None if unknown.
        remaining_gain: How much more it may improve, or None if unknown.
        optimality: The estimated norm of the Lagrangian's gradient.
        noise_floor: The size that `optimality` would have from noise alone.
        constr_violation: The largest violation of an exact constraint.
        batch_size: The number of samples that the step used.
        penalty: The weight of the constraints' violation against the objective.
        step_norm: The length of the step.
        x: The step's point.
    """

    nit: int
    nfev: int
    njev: int
    rounds: int
    fun: float | None
    fun_stderr: float | None
    gain: float | None = None
    remaining_gain: float | None = None
    optimality: float
    noise_floor: float
    constr_violation: float
    batch_size: int
    penalty: float
    step_norm: float
    x: Array


_COLUMNS = {field.name: field.type is int for field in fields(Progress) if field.name != "x"}


class History:
    """Rows in blocks of columns. Rows are only ever added, so another thread may read the earlier ones."""

    def __init__(self) -> None:
        self.rows = 0
        self._blocks: list[Block] = []

    def append(self, progress: Progress) -> None:
        index, row = divmod(self.rows, BLOCK_ROWS)
        if row == 0:
            size = progress.x.size
            kept = size <= _MOST_VARIABLES and (index + 1) * BLOCK_ROWS * size <= _MOST_POINT_ENTRIES
            self._blocks.append(_blank(size if kept else None))
        for name, column in self._blocks[index].items():
            column[row] = getattr(progress, name)
        self.rows += 1

    def block(self, index: int, rows: int = BLOCK_ROWS) -> Block:
        """Return the first `rows` rows of a block."""
        return {name: column[:rows] for name, column in self._blocks[index].items()} if rows else {}

    def restore(self, stored: Block, rows: int) -> None:
        """Add a stored block of `rows` rows. A column that it lacks is left unknown."""
        if rows:
            block = _blank(stored["x"].shape[1] if "x" in stored else None)
            for name in block.keys() & stored.keys():
                block[name][:rows] = stored[name]
            self._blocks.append(block)
            self.rows += rows

    def table(self) -> "pa.Table":
        """Return the rows, with null for what is not known."""
        import pyarrow as pa

        columns = {}
        for name, whole in _COLUMNS.items():
            values = np.concatenate([np.zeros(0), *(block[name] for block in self._blocks)])[: self.rows]
            unknown = np.isnan(values)
            if whole:
                values = np.where(unknown, 0, values).astype(np.int64)
            columns[name] = pa.array(values, mask=unknown)
        kind = pa.list_(pa.field("element", pa.float64()))
        points = [
            pa.FixedSizeListArray.from_arrays(block["x"].ravel(), block["x"].shape[1]).cast(kind)
            if "x" in block
            else pa.nulls(BLOCK_ROWS, kind)
            for block in self._blocks
        ]
        return pa.table(columns | {"x": pa.chunked_array(points, kind)[: self.rows]})


def completed(table: "pa.Table") -> "pa.Table":
    """Return a stored history with nulls in the columns that were added after it was written."""
    import pyarrow as pa

    for index, (name, whole) in enumerate(_COLUMNS.items()):
        if name not in table.column_names:
            table = table.add_column(index, name, pa.nulls(len(table), pa.int64() if whole else pa.float64()))
    return table


def _blank(variables: int | None) -> Block:
    block: Block = {name: np.full(BLOCK_ROWS, np.nan) for name in _COLUMNS}
    if variables is not None:
        block["x"] = np.zeros((BLOCK_ROWS, variables))
    return block
