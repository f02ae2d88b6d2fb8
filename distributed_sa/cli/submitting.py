"""From an order to a submitted job, and from there to an exit code."""

import shlex
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..errors import ClusterError
from ..launch import jobs_api, slurm
from ..launch.exits import ExitCode, say
from ..launch.record import collect, load_record, save_record
from ..launch.submission import LOG, JobState, LogError, Submission, watch
from .order import Order


def _command(name: str, folder: Path) -> str:
    return shlex.join(["distributed-sa", name, str(folder)])


def to_slurm(order: Order, request: slurm.Request, dry_run: bool) -> None:
    script = slurm.batch_script(request, order.folder, order.arguments(str(order.job.path)))
    fitting = request.nodes * int((request.cpus or 1) / (order.job.spec.workers.cpus or 1))
    if order.workers is not None and order.workers < fitting:
        say(f"Note: the job has {order.workers} workers and leaves CPUs idle. --workers {fitting} would fit.")
    if dry_run:
        print(script, end="")
    else:
        _start(order.folder, lambda: slurm.submit(request, order.folder, script))


def to_ray(order: Order, address: str, remote_dir: str | None, dry_run: bool) -> None:
    files, arguments = order.shipment()
    if dry_run:
        print(*files.values(), sep="\n")
        return
    _start(
        order.folder,
        lambda: jobs_api.submit(
            address,
            order.folder,
            files=files,
            arguments=arguments,
            requirements=order.job.spec.requirements,
            origin=order.job.origin(order.folder),
            remote_parent=remote_dir,
            say=say,
        ),
    )


def _start(folder: Path, submit: Callable[[], Submission]) -> None:
    is_new = not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    try:
        job = submit()
    except BaseException:
        if is_new:
            with suppress(OSError):
                folder.rmdir()
        raise
    say(f"Submitted {job.name}.")
    save_record(folder, job)


def detach(folder: Path) -> None:
    """Standard output gets the run folder alone, for scripts."""
    print(folder, flush=True)
    say(_next_steps(folder))


def _next_steps(folder: Path) -> str:
    return "\n".join(f"  {_command(name, folder)}" for name in ("status", "follow", "stop"))


@contextmanager
def _leaving_it_running(folder: Path) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        say(f"\nThe job is left as it is on the cluster.\n{_next_steps(folder)}")
        sys.exit(ExitCode.INTERRUPTED)
    except ClusterError as error:
        error.add_note(f"To try again: {_command('follow', folder)}")
        raise


def _exit_code(state: JobState) -> int:
    if state.exit_code is None:
        return ExitCode.INTERRUPTED if state.stopped else ExitCode.FAILED
    return state.exit_code


def _describe(job: Submission, state: JobState) -> str:
    if not state.ended:
        return f"{job.name} is {state.text}."
    # To a scheduler, a run that spent its budget or was saved and stopped has "failed".
    code = _exit_code(state)
    meanings: dict[int, str] = {ExitCode.NOT_CONVERGED: "not converged", ExitCode.INTERRUPTED: "stopped"}
    return f"{job.name} has ended: {meanings.get(code, state.text)}, exit code {code:d}."


def status(folder: Path, address: str | None) -> None:
    job = load_record(folder, address)
    state = job.state()
    print(_describe(job, state))
    try:
        print(*(f"  {line}\n" for line in job.log().splitlines()[-5:]), sep="", end="")
    except LogError as error:
        say(str(error))
    if state.ended and isinstance(job, jobs_api.RayJob):
        print(f"Its run folder is still on the cluster: {_command('fetch', folder)}")


def follow(folder: Path, address: str | None, quiet: bool = False) -> int:
    job = load_record(folder, address)
    with _leaving_it_running(folder):
        state = watch(job, lambda text: quiet or print(text, end="", flush=True), say)
        collect(folder, job, state)
    say(f"{_describe(job, state)}\nIts run folder is {folder}, with the log in {LOG}.")
    return _exit_code(state)


def fetch(folder: Path, address: str | None) -> None:
    job = load_record(folder, address)
    state = job.state()
    collect(folder, job, state)
    say(f"{_describe(job, state)}\n{folder} is up to date.")


def stop(folder: Path, address: str | None) -> None:
    job = load_record(folder, address)
    if not job.state().ended:
        job.stop()
    follow(folder, address, quiet=True)
