"""The job of a stored run."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ...errors import InputError, RunFolderError
from ...runs.files import RESULT
from ...runs.manifest import Manifest, holds_run
from ...runs.reading import load_result
from ...runs.starts import WHOLE, first_manifest, parts_of, runs_of
from ...runs.told import ToldLog
from .file import Job, read_job
from .overrides import key_of


def stored_job(folder: Path, moved: Path | None, overrides: Sequence[str] = ()) -> tuple[Job, dict[str, Any]]:
    """Return a run's job as its file now stands, with the run's own `--set` values, then `overrides`.

    With it come the run's seed and budget, which beat the file's, unless `overrides` sets them anew.
    """
    stored = first_manifest(folder)
    job = read_job(moved or _find(folder, stored.origin), [*stored.origin.get("overrides", ()), *overrides])
    anew = set(map(key_of, overrides))
    return job, {name: value for name, value in _kept(folder, stored).items() if ("run", name) not in anew}


def refuse_other_kind(job: Job, folder: Path) -> None:
    """Refuse to resume a single run as a multistart, a multistart as a single run, or one part alone."""
    if holds_run(folder) and WHOLE in first_manifest(folder).origin:
        raise RunFolderError(
            f"{folder} is one part of a multistart. Give the folder of the whole, {folder.resolve().parent}."
        )
    if parts_of(folder) and holds_run(folder) != (job.spec.multistart is None):
        held, has = ("a single run", "has") if holds_run(folder) else ("a multistart", "has no")
        raise RunFolderError(f"{folder} holds {held}, but the job {has} [multistart]. Name a new folder.")


def _kept(folder: Path, stored: Manifest) -> dict[str, Any]:
    if not runs_of(folder):
        return {"seed": stored.seed, "budget": stored.budget}
    if WHOLE in stored.origin:
        return {name: stored.origin[WHOLE][name] for name in ("seed", "budget")}
    # Started from Python, a multistart records its whole budget in its result alone.
    return {"seed": stored.seed} | (
        {"budget": load_result(folder).budget} if (folder / RESULT).exists() else {}
    )


def _find(folder: Path, origin: dict[str, Any]) -> Path:
    if "job" not in origin:
        entry = "Optimizer" if ToldLog(folder).exists() else "minimize"
        entry = "minimize_multistart" if runs_of(folder) else entry
        raise InputError(
            f"The run in {folder} was started from Python. Call {entry} again with run_dir and "
            "resume=True, or give --job, a job file of the same problem."
        )
    if WHOLE in origin and holds_run(folder):
        folder = folder.resolve().parent
    # The relative path comes first: a job that was copied together with its runs means the copy.
    for place in folder.resolve() / origin["job_from_run"], Path(origin["job"]):
        if place.is_file():
            return Path(place)
    raise InputError(f"The job file of this run, {origin['job']}, is gone. Give its new place as --job.")
