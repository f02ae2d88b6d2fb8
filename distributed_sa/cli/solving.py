"""Running a job to its end, for `run` and `resume`."""

import inspect
import shlex
import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..api import minimize
from ..driver import drive
from ..errors import InputError, OracleError
from ..exits import ExitCode
from ..methods.base import Status
from ..methods.registry import build_method
from ..problem import Problem, define_problem
from ..runs.manifest import Manifest, holds_run, read_manifest
from ..runs.reading import load_failures
from ..settings import RunSettings, run_settings
from .job.arguments import PROBLEM_ARGUMENTS, job_arguments
from .job.file import Job, read_job


def define(arguments: Mapping[str, Any]) -> tuple[Problem, RunSettings, str, Any]:
    """Check a job's arguments as `minimize` would. The last two items are the method's name and options."""
    declared = inspect.signature(minimize).parameters
    rest = {name: each.default for name, each in declared.items()} | dict(arguments)
    problem = define_problem(**{name: rest.pop(name) for name in PROBLEM_ARGUMENTS})
    method, options = rest.pop("method"), rest.pop("options")
    return problem, run_settings(**rest), method, options


def constraint_labels(job: Job, count: int) -> tuple[str, ...]:
    """Name each constraint object: the file's own, and then those from its setup function."""
    named = [table.name or (table.fun or "").rpartition(":")[2] for table in job.spec.constraints]
    return tuple((at < len(named) and named[at]) or f"constraints[{at}]" for at in range(count))


def solve(job: Job, folder: Path, pool: Mapping[str, Any], **flags: Any) -> ExitCode:
    """Run a job and print its summary. What is not None in `pool` and `flags` beats the file."""
    arguments = {"progress": True} | job_arguments(job, keep_in=folder / "failed-calls") | _given(flags)
    arguments["workers"] = replace(arguments["workers"], **_given(pool))
    labels = constraint_labels(job, len(arguments["constraints"]))
    problem, settings, method, options = define(
        arguments | {"run_dir": folder, "origin": job.origin(folder), "constraint_names": labels}
    )
    place = shlex.quote(str(folder.relative_to(Path.cwd()) if folder.is_relative_to(Path.cwd()) else folder))
    try:
        result = drive(
            problem, build_method(method, problem, settings.budget, settings.tol, options), settings
        )
    except OracleError as error:
        if holds_run(folder):
            if load_failures(folder):
                error.add_note(f"  To debug the call: distributed-sa replay {place} --pdb")
            error.add_note(f"  To go on:          distributed-sa resume {place}")
        raise
    except (KeyboardInterrupt, SystemExit) as stop:
        if not hasattr(stop, "result"):
            raise
        result = stop.result
    if result is not None:
        print(result)
    if result is None or result.status is Status.INTERRUPTED:
        advice = f" Go on with: distributed-sa resume {place}" if holds_run(folder) else ""
        print(f"Interrupted.{advice}", file=sys.stderr)
        return ExitCode.INTERRUPTED
    print(f"\nSaved in {place}. For charts: distributed-sa report {place}")
    if result.status is Status.BUDGET_SPENT:
        more = max(result.calls_needed or 0, 2 * settings.budget)
        print(f"To go on: distributed-sa resume {place} --budget {more}")
    return ExitCode.SUCCESS if result.success else ExitCode.NOT_CONVERGED


def stored_job(folder: Path, moved: Path | None, overrides: Sequence[str]) -> tuple[Job, Manifest]:
    """Return a run's job as its file now stands, with the run's own `--set` values, then `overrides`."""
    stored = read_manifest(folder)
    origin = stored.origin
    if moved is None:
        if "job" not in origin:
            raise InputError(
                f"The run in {folder} was started from Python. Call minimize again with run_dir and "
                "resume=True, or give --job, a job file of the same problem."
            )
        # The relative path comes first: a job that was copied together with its runs means the copy.
        places = folder.resolve() / origin["job_from_run"], Path(origin["job"])
        moved = next((place for place in places if place.is_file()), None)
        if moved is None:
            raise InputError(
                f"The job file of this run, {origin['job']}, is gone. Give its new place as --job."
            )
    return read_job(moved, [*origin.get("overrides", ()), *overrides]), stored


def _given(values: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in values.items() if value is not None}
