"""Running a job to its end, for `run` and `resume`."""

import shlex
import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..api.multistart import MultistartResult
from ..driver.run import drive
from ..errors import OracleError, RunFolderError
from ..launch.exits import ExitCode
from ..launch.trust import require_trust, trust
from ..methods.base import Status
from ..methods.registry import build_method
from ..results.result import Result
from ..runs.files import FAILED_CALLS
from ..runs.reading import load_failures
from ..runs.starts import parts_of, runs_of
from .job.arguments import constraint_names, define, job_arguments
from .job.file import Job
from .job.multistart import define_multistart
from .job.overrides import key_of
from .job.stored import refuse_other_kind


def vet_address(job: Job, typed: Sequence[str]) -> None:
    """Refuse an address from the `--set` values stored in a run folder, unless the user once typed it."""

    def sets_it(overrides: Sequence[str]) -> bool:
        return any(key_of(each) in (("run",), ("run", "address")) for each in overrides)

    if (address := job.spec.run.address) is None or address in ("auto", "local"):
        return
    if sets_it(typed):
        trust(address)
    elif sets_it(job.overrides):
        require_trust(address)


def solve(job: Job, folder: Path, pool: Mapping[str, Any], **flags: Any) -> ExitCode:
    """Run a job and print its summary. `pool`, with fields of `Workers`, and `flags` beat the file."""
    refuse_other_kind(job, folder)
    if runs_of(folder) and not flags.get("resume"):
        raise RunFolderError(
            f"{folder} already holds runs, which are never overwritten. Add --resume to go on with them, or "
            "name a new folder."
        )
    arguments = {"progress": True} | job_arguments(job, failed_calls_dir=folder / FAILED_CALLS) | flags
    arguments["workers"] = replace(arguments["workers"], **pool)
    names = constraint_names(job, arguments["constraints"])
    arguments |= {"run_dir": folder, "origin": job.origin(folder), "constraint_names": names}
    place = shlex.quote(str(folder.relative_to(Path.cwd()) if folder.is_relative_to(Path.cwd()) else folder))
    # A run's workers are not stored, and whoever kept Ray out of it won't want it back unasked.
    resume = f"distributed-sa resume {place}" + (" --workers 0" if pool.get("count") == 0 else "")
    try:
        result = _solve(job, arguments)
    except OracleError as error:
        if parts := parts_of(folder):
            if any(map(load_failures, parts)):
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
        print("Interrupted." + (f" Go on with: {resume}" if parts_of(folder) else ""), file=sys.stderr)
        return ExitCode.INTERRUPTED
    print(f"\nSaved in {place}. For charts: distributed-sa report {place}")
    if result.status is Status.BUDGET_SPENT and result.out_of_time:
        print(f"To go on: {resume}")
    elif result.status is Status.BUDGET_SPENT:
        # In a multistart, the calls needed are those of one run.
        share = result.runs[0].budget if isinstance(result, MultistartResult) else result.budget
        needed = (result.calls_needed or 0) * result.budget // share
        print(f"To go on: {resume} --budget {max(needed, 2 * result.budget)}")
    return ExitCode.SUCCESS if result.success else ExitCode.NOT_CONVERGED


def _solve(job: Job, arguments: Mapping[str, Any]) -> Result:
    if job.spec.multistart is not None:
        return define_multistart(job.spec.multistart, arguments).solve()
    problem, settings, method, options = define(arguments)
    return drive(problem, build_method(method, problem, settings.budget, settings.tol, options), settings)
