"""Running a job to its end, for `run` and `resume`."""

import shlex
import sys
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..driver.run import drive
from ..errors import OracleError
from ..launch.exits import ExitCode
from ..methods.base import Status
from ..methods.registry import build_method
from ..runs.files import FAILED_CALLS
from ..runs.manifest import holds_run
from ..runs.reading import load_failures
from .job.arguments import constraint_names, define, job_arguments
from .job.file import Job


def solve(job: Job, folder: Path, pool: Mapping[str, Any], **flags: Any) -> ExitCode:
    """Run a job and print its summary. `pool`, with fields of `Workers`, and `flags` beat the file."""
    arguments = {"progress": True} | job_arguments(job, failed_calls_dir=folder / FAILED_CALLS) | flags
    arguments["workers"] = replace(arguments["workers"], **pool)
    names = constraint_names(job, arguments["constraints"])
    problem, settings, method, options = define(
        arguments | {"run_dir": folder, "origin": job.origin(folder), "constraint_names": names}
    )
    place = shlex.quote(str(folder.relative_to(Path.cwd()) if folder.is_relative_to(Path.cwd()) else folder))
    # A run's workers are not stored, and whoever kept Ray out of it won't want it back unasked.
    resume = f"distributed-sa resume {place}" + (" --workers 0" if pool.get("count") == 0 else "")
    try:
        result = drive(
            problem, build_method(method, problem, settings.budget, settings.tol, options), settings
        )
    except OracleError as error:
        if holds_run(folder):
            if load_failures(folder):
                error.add_note(f"  To debug the call: distributed-sa replay {place} --pdb")
            error.add_note(f"  To go on:          {resume}")
        raise
    except (KeyboardInterrupt, SystemExit) as stop:
        if not hasattr(stop, "result"):
            raise
        result = stop.result
    if result is not None:
        print(result, flush=True)
    if result is None or result.status is Status.INTERRUPTED:
        print("Interrupted." + (f" Go on with: {resume}" if holds_run(folder) else ""), file=sys.stderr)
        return ExitCode.INTERRUPTED
    print(f"\nSaved in {place}. For charts: distributed-sa report {place}")
    if result.status is Status.BUDGET_SPENT:
        print(f"To go on: {resume} --budget {max(result.calls_needed or 0, 2 * settings.budget)}")
    return ExitCode.SUCCESS if result.success else ExitCode.NOT_CONVERGED
