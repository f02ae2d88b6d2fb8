"""The files that people and other programs read: result.json and the Parquet tables."""

import dataclasses
import math
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ..results.result import Result
from .files import EVALUATIONS, FAILURES, FORMAT_VERSION, HISTORY, RESULT, atomic, write_json

_TABLES = ("history", "failures", "evaluations")


def write_table(path: Path, table: pa.Table) -> None:
    with atomic(path) as file:
        versioned = table.replace_schema_metadata({"format_version": str(FORMAT_VERSION)})
        pq.write_table(versioned, file, write_page_checksum=True)


def write_tables(folder: Path, history: pa.Table, failures: pa.Table) -> None:
    write_table(folder / HISTORY, history)
    write_table(folder / FAILURES, failures)


def write_result(folder: Path, result: Result) -> None:
    """Write the tables, then result.json, so that whoever sees that finds them too."""
    write_tables(folder, result.history, result.failures)
    if result.evaluations is not None:
        write_table(folder / EVALUATIONS, result.evaluations)
    fields = {name: value for name, value in vars(result).items() if name not in _TABLES}
    first = {name: fields[name] for name in ("status", "success", "message")}
    infinite: list[dict[str, Any]] = []
    document = _strict(first | fields, (), infinite)
    counts = {"failed_calls": len(result.failures), "kept_calls": len(result.evaluations or ())}
    write_json(folder / RESULT, document | counts | {"infinite": infinite})


def _strict(value: Any, at: tuple[str | int, ...], infinite: list[dict[str, Any]]) -> Any:
    """Return `value` as strict JSON, which has null for NaN and infinity. Note where each infinity was."""
    if isinstance(value, (np.ndarray, np.generic)):
        if np.isfinite(value).all():
            return value.tolist()
        value = value.tolist()
    if dataclasses.is_dataclass(value):
        value = vars(value)
    if isinstance(value, dict):
        return {key: _strict(item, (*at, key), infinite) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return [_strict(item, (*at, index), infinite) for index, item in enumerate(value)]
    if isinstance(value, float) and not math.isfinite(value):
        if math.isinf(value):
            infinite.append({"at": at, "sign": 1 if value > 0 else -1})
        return None
    return value
