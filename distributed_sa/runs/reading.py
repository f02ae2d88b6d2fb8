"""A stored run, back in Python."""

import dataclasses
import json
import math
import os
from functools import reduce
from operator import getitem
from pathlib import Path
from types import NoneType
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ..arrays import Array, Mask
from ..errors import RunFolderError
from ..results.history import completed
from ..results.result import Result
from ..sampling.failures import Failure
from .checkpoint import Checkpoints
from .files import EVALUATIONS, FAILURES, HISTORY, RESULT, check_version, read_json, reading
from .manifest import read_manifest


def load_result(run_dir: str | os.PathLike[str]) -> Result:
    """Return the result that a run stored. The run's own code is not needed, and none of it is run.

    Args:
        run_dir: The run's folder. That of a multistart gives its overall result, without `runs` and `winner`.

    Returns:
        The result as the run last returned it.

    Raises:
        RunFolderError: The folder holds no result, a damaged one, or one in the format of a later release.
    """
    folder = Path(run_dir).expanduser()
    if not (folder / RESULT).exists():
        read_manifest(folder)
        raise RunFolderError(
            f"The run in {folder} has no result: it is still going, failed or was killed. Resume it, or look "
            "at it with `distributed-sa report`."
        )
    stored = read_json(folder / RESULT)
    with reading(folder / RESULT):
        for entry in stored["infinite"]:
            reduce(getitem, entry["at"][:-1], stored)[entry["at"][-1]] = entry["sign"] * math.inf
        # A resume that then failed has made the tables longer.
        stored["history"] = completed(_read_table(folder / HISTORY)[: stored["nit"]])
        stored["failures"] = _read_table(folder / FAILURES)[: stored["failed_calls"]]
        if kept := stored.get("kept_calls"):
            stored["evaluations"] = _read_table(folder / EVALUATIONS)[:kept]
        result: Result = _typed(stored, Result)
    if result.ties is not None:
        # JSON keeps no shape for an array without rows.
        return dataclasses.replace(result, ties=result.ties.reshape(-1, result.x.size))
    return result


def load_schedule(path: Path) -> Any:
    """Return the schedule of the run in a folder, or that in a JSON file: a result's, or one saved alone."""
    if path.is_file():
        with reading(path):
            stored = json.loads(path.read_bytes())
        schedule = stored.get("schedule", stored) if isinstance(stored, dict) else stored
    else:
        schedule = load_result(path).schedule
    if schedule is None:
        raise RunFolderError(f"The run in {path} was not asynchronous. Its seed alone repeats it.")
    return schedule


def load_failures(run_dir: str | os.PathLike[str]) -> list[Failure]:
    """Return every failed call of a run, also of one that failed or is still going."""
    read_manifest(run_dir)
    checkpoints = Checkpoints(Path(run_dir))
    if checkpoints.exist():
        return checkpoints.load().record.failures
    return [_typed(row, Failure) for row in _read_table(Path(run_dir, FAILURES)).to_pylist()]


def load_evaluations(folder: Path) -> pa.Table | None:
    """Return the calls that a run has kept so far, also one that failed or is still going."""
    return _read_table(folder / EVALUATIONS) if (folder / EVALUATIONS).exists() else None


def _read_table(path: Path) -> pa.Table:
    with reading(path), path.open("rb") as file:
        table = pq.ParquetFile(file, page_checksum_verification=True).read(use_threads=False)
        check_version(path, table.schema.metadata[b"format_version"])
    return table.replace_schema_metadata(None)


def _typed(value: Any, kind: Any) -> Any:
    """Return a JSON value as `kind`. A field that a dataclass has gained since takes its default."""
    if NoneType in get_args(kind):
        return None if value is None else _typed(value, get_args(kind)[0])
    if kind == Array | float:
        return _typed(value, Array if isinstance(value, list) else float)
    if get_origin(kind) is dict:
        return {name: _typed(item, get_args(kind)[1]) for name, item in value.items()}
    if kind in (Array, Mask):
        return np.array(value, dtype=float if kind == Array else bool)
    if get_origin(kind) is tuple:
        return tuple(_typed(item, get_args(kind)[0]) for item in value)
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        hints = get_type_hints(kind, localns={"pa": pa})
        return kind(**{name: _typed(value[name], hint) for name, hint in hints.items() if name in value})
    if kind is float and value is None:
        return math.nan
    return value if kind in (pa.Table, Any) else kind(value)
