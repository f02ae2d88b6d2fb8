"""The flags and help of the commands for clusters."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from ..errors import InputError
from .flags import (
    Asynchronous,
    Budget,
    JobPath,
    JobServer,
    MinWorkers,
    Overrides,
    RunDir,
    Seed,
    Wait,
    given,
    with_timing,
)

REQUEUES = 20

Submitted = Annotated[Path, Argument(metavar="DIR", help="The run folder that submit printed.")]


def submit(
    job: JobPath,
    slurm: Annotated[bool, Option("--slurm", help="Start Ray in a new Slurm allocation.")] = False,
    address: Annotated[
        str | None, Option(metavar="URL", help="Use the job server of a Ray cluster, as http://HOST:8265.")
    ] = None,
    run_dir: RunDir = None,
    resume: Annotated[
        bool, Option("--resume", help="Continue the run in --run-dir, or start one if it has none.")
    ] = False,
    detach: Annotated[bool, Option("--detach", help="Return once the job is submitted.")] = False,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Only print the batch script, or the files that would be shipped.")
    ] = False,
    workers: Annotated[int | None, Option(metavar="N", min=1, help="The number of worker processes.")] = None,
    min_workers: MinWorkers = None,
    wait: Wait = None,
    seed: Seed = None,
    asynchronous: Asynchronous = False,
    budget: Budget = None,
    overrides: Overrides = None,
    nodes: Annotated[int | None, Option(metavar="N", min=1, help="Slurm: nodes. Default: 1.")] = None,
    cpus: Annotated[int | None, Option(metavar="N", min=1, help="Slurm: CPUs on each node.")] = None,
    memory: Annotated[str | None, Option(metavar="SIZE", help="Slurm: memory on each node, as 16G.")] = None,
    time: Annotated[str | None, Option(metavar="LIMIT", help="Slurm: the time limit, as 4:00:00.")] = None,
    partition: Annotated[str | None, Option(metavar="NAME", help="Slurm: the partition.")] = None,
    account: Annotated[str | None, Option(metavar="NAME", help="Slurm: the account to charge.")] = None,
    sbatch: Annotated[
        list[str] | None, Option(metavar="OPTION", help="Slurm: one more option, as --sbatch=--qos=long.")
    ] = None,
    requeues: Annotated[
        int | None,
        Option(metavar="N", min=0, help=f"Slurm: the most restarts at the time limit. Default: {REQUEUES}."),
    ] = None,
    remote_dir: Annotated[
        str | None,
        Option(metavar="DIR", help="Ray: where the head keeps run folders. Default: ~/distributed-sa-runs."),
    ] = None,
) -> None:
    """Solve a job on a cluster, and bring the result back."""
    if slurm == (address is not None):
        raise InputError("Give one of --slurm and --address URL, to say where the job runs.")
    allocation = given(nodes=nodes, cpus=cpus, memory=memory, time=time, partition=partition, account=account)
    allocation |= given(sbatch=sbatch, requeues=requeues)
    if allocation and not slurm:
        raise InputError(f"--{next(iter(allocation))} goes with --slurm, not with --address.")
    if remote_dir is not None and slurm:
        raise InputError("--remote-dir goes with --address. Under Slurm the nodes write to --run-dir.")
    from ..launch.slurm import Request
    from ..launch.trust import trust
    from . import submitting
    from .order import take_order

    if address is not None:
        trust(address)
    flags = given(workers=workers, min_workers=min_workers, wait=wait, seed=seed, budget=budget)
    order = take_order(job, with_timing(overrides, asynchronous), run_dir, resume, flags)
    if address is None:
        request = Request(name=order.job.folder.name or "job", **{"requeues": REQUEUES} | allocation)
        submitting.to_slurm(order, request, dry_run)
    else:
        submitting.to_ray(order, address, remote_dir, dry_run)
    if dry_run:
        return
    if detach:
        submitting.detach(order.folder)
    else:
        follow(order.folder)


def follow(folder: Submitted, address: JobServer = None) -> None:
    """Show a submitted job's log until it ends. Then fetch its run folder, and exit with its code."""
    from . import submitting

    raise typer.Exit(submitting.follow(folder, address))


def fetch(folder: Submitted, address: JobServer = None) -> None:
    """Copy a submitted job's run folder from the cluster, also while it runs."""
    from . import submitting

    submitting.fetch(folder, address)


def stop(folder: Submitted, address: JobServer = None) -> None:
    """Make a submitted job save and end, and fetch its run folder."""
    from . import submitting

    submitting.stop(folder, address)


def register(app: typer.Typer) -> None:
    for command in (submit, follow, fetch, stop):
        app.command()(command)
