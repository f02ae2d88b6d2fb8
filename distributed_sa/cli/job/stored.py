"""The job of a stored run."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ...errors import InputError
from ...runs.manifest import read_manifest
from .file import Job, read_job
from .overrides import key_of


def stored_job(folder: Path, moved: Path | None, overrides: Sequence[str] = ()) -> tuple[Job, dict[str, Any]]:
    """Return a run's job as its file now stands, with the run's own `--set` values, then `overrides`.

    With it come the run's seed and budget, which beat the file's, unless `overrides` sets them anew.
    """
    stored = read_manifest(folder)
    job = read_job(moved or _find(folder, stored.origin), [*stored.origin.get("overrides", ()), *overrides])
    anew = set(map(key_of, overrides))
    return job, {name: getattr(stored, name) for name in ("seed", "budget") if ("run", name) not in anew}


def _find(folder: Path, origin: dict[str, Any]) -> Path:
    if "job" not in origin:
        raise InputError(
            f"The run in {folder} was started from Python. Call minimize again with run_dir and "
            "resume=True, or give --job, a job file of the same problem."
        )
    # The relative path comes first: a job that was copied together with its runs means the copy.
    for place in folder.resolve() / origin["job_from_run"], Path(origin["job"]):
        if place.is_file():
            return Path(place)
    raise InputError(f"The job file of this run, {origin['job']}, is gone. Give its new place as --job.")
