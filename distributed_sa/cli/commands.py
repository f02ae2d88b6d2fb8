"""The flags and help of the local commands."""

import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from ..errors import InputError
from ..launch.exits import ExitCode
from .flags import (
    Address,
    Asynchronous,
    Budget,
    JobPath,
    JobServer,
    MinWorkers,
    Overrides,
    RunDir,
    RunFolder,
    Seed,
    Wait,
    WorkerCount,
    calls,
    given,
    with_timing,
)

MovedJob = Annotated[
    Path | None,
    Option("--job", metavar="JOB.toml", help="The job file, if it has moved since the run began."),
]
Seconds = Annotated[
    float, Option("--seconds", metavar="S", help="About how many seconds to spend on trial calls.")
]


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"distributed-sa {version('distributed-sa')}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """Constrained optimization of noisy simulators, on Ray. To begin: distributed-sa init my-job"""


def init(
    folder: Annotated[Path, Argument(metavar="DIR", help="The folder to write them in.")] = Path(),
) -> None:
    """Write an example job file and simulator, to run and then edit."""
    import shlex
    from importlib.resources import files

    names = ("job.toml", "model.py")
    if not folder.is_dir() and (folder.exists() or folder.suffix == ".toml"):
        raise InputError(f"{folder} names a file. Name a folder, which gets job.toml and model.py.")
    for name in names:
        if (folder / name).exists():
            raise InputError(f"{folder / name} exists already, and is left as it is. Name another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    for name in names:
        (folder / name).write_bytes((files(__package__) / "starter" / name).read_bytes())
    job = shlex.quote(str(folder / "job.toml"))
    print(
        f"Wrote {job} and model.py beside it. Next:\n  distributed-sa check {job}\n  distributed-sa run {job}"
    )


def check(
    job: JobPath,
    workers: Annotated[
        int | None, Option(metavar="N", help="Estimate the time for this many workers.")
    ] = None,
    seconds: Seconds = 60,
    overrides: Overrides = None,
) -> None:
    """Try a job with a few calls, to check its shapes, derivatives, noise and seeds, and to time it."""
    from .job.file import read_job

    checked = read_job(job, overrides or ())
    from .preflight_commands import check_job

    raise typer.Exit(check_job(checked, workers, seconds))


def plan(
    job: JobPath,
    workers: Annotated[
        list[int] | None,
        Option(metavar="N", help="Estimate the time for this many workers. May be repeated."),
    ] = None,
    budget: Budget = None,
    seconds: Seconds = 10,
    overrides: Overrides = None,
) -> None:
    """Print what a job will cost, in simulator calls and in hours."""
    from .job.file import read_job

    checked = read_job(job, overrides or ())
    from .preflight_commands import plan_job

    plan_job(checked, workers or [], budget, seconds)


def run(
    job: JobPath,
    run_dir: RunDir = None,
    workers: WorkerCount = None,
    seed: Seed = None,
    budget: Budget = None,
    asynchronous: Asynchronous = False,
    schedule: Annotated[
        Path | None,
        Option(metavar="DIR", help="Repeat the asynchronous run in this folder, on any number of workers."),
    ] = None,
    address: Address = None,
    min_workers: MinWorkers = None,
    wait: Wait = None,
    overrides: Overrides = None,
    resume: Annotated[
        bool, Option("--resume", help="Continue the run in --run-dir, or start one if it has none.")
    ] = False,
    allow_unconverged: Annotated[
        bool, Option("--allow-unconverged", help="Exit with 0, not 3, if the run ends without converging.")
    ] = False,
) -> None:
    """Solve a job, and write the result to a run folder."""
    from .job.file import read_job

    checked = read_job(job, with_timing(overrides, asynchronous, schedule))
    folder = checked.run_dir(run_dir, resume)
    from .solving import solve, vet_address

    pool = given(count=workers, minimum=min_workers, wait=wait)
    flags = given(seed=seed, budget=budget, address=address)
    vet_address(checked, overrides or ())
    code = solve(checked, folder, pool, resume=resume, **flags)
    raise typer.Exit(ExitCode.SUCCESS if allow_unconverged and code is ExitCode.NOT_CONVERGED else code)


def resume(
    folder: RunFolder,
    budget: Annotated[
        float | None,
        Option(
            metavar="CALLS", parser=calls, help="A larger budget: the new total, including the calls so far."
        ),
    ] = None,
    workers: WorkerCount = None,
    address: Address = None,
    min_workers: MinWorkers = None,
    wait: Wait = None,
    job: MovedJob = None,
    overrides: Overrides = None,
    changed_oracle: Annotated[
        bool, Option("--changed-oracle", help="Continue even though the simulator's answers have changed.")
    ] = False,
) -> None:
    """Continue a run that was stopped, or give a finished one more calls."""
    from ..runs.settings import CHANGED_ORACLE
    from .job.stored import refuse_other_kind, stored_job
    from .solving import solve, vet_address

    checked, kept = stored_job(folder, job, overrides or ())
    refuse_other_kind(checked, folder)
    if address is None and workers != 0:
        vet_address(checked, overrides or ())
    if budget is None and "budget" in kept and (written := checked.spec.run.budget or 0) > kept["budget"]:
        print(
            f"Note: the run keeps its budget of {kept['budget']:,}. For the job file's, add "
            f"--budget {written:.0f}",
            file=sys.stderr,
        )
    pool = given(count=workers, minimum=min_workers, wait=wait)
    flags = kept | given(budget=budget, address=address)
    raise typer.Exit(solve(checked, folder, pool, resume=CHANGED_ORACLE if changed_oracle else True, **flags))


def replay(
    folder: RunFolder,
    failure: Annotated[
        int | None, Option(metavar="K", help="Its number in --list. Default: the last.")
    ] = None,
    listing: Annotated[bool, Option("--list", help="List the failed calls, and repeat none.")] = False,
    debug: Annotated[bool, Option("--pdb", help="Open Python's debugger where the call raises.")] = False,
    job: MovedJob = None,
) -> None:
    """Repeat a failed call of the simulator in this process, to debug it."""
    from .job.stored import stored_job
    from .replaying import list_failures, replay_failure

    if listing:
        list_failures(folder)
        return
    raise typer.Exit(replay_failure(stored_job(folder, job)[0], folder, failure, debug))


def status(folder: RunFolder, address: JobServer = None) -> None:
    """Say how a run or a submitted job is doing."""
    from ..launch.submission import RECORD

    if address is not None or (folder / RECORD).exists():
        from . import submitting

        submitting.status(folder, address)
    else:
        from ..runs.view import view_multistart, view_run

        print((view_multistart(folder) or view_run(folder, folder.name)).as_text())


def report(
    folders: Annotated[
        list[Path],
        Argument(metavar="DIR...", help="A run's folder, several to compare, or the folder that holds them."),
    ],
    output: Annotated[
        Path | None,
        Option(metavar="FILE", help="Where to write it. Default: report.html in the first folder."),
    ] = None,
) -> None:
    """Write an HTML page about runs, finished or still going."""
    from ..runs.report import write_report

    print(write_report(folders, output))


def register(app: typer.Typer) -> None:
    app.callback()(_root)
    for command in (init, check, plan, run, resume, replay, status, report):
        app.command()(command)
