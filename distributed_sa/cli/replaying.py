"""`replay`: a failed call once more, in this process."""

import pdb
import reprlib
import sys
import traceback
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..launch.exits import ExitCode
from ..runs.files import FAILED_CALLS
from ..runs.reading import load_failures
from ..sampling.failures import DEATH, TIMEOUT, Failure, replay
from .job.arguments import define, job_arguments
from .job.file import Job


def list_failures(folder: Path, seed: int) -> None:
    for number, failure in enumerate(_stored(folder), 1):
        print(_headline(number, failure, seed))


def replay_failure(job: Job, folder: Path, seed: int, number: int | None, debug: bool) -> ExitCode:
    """Repeat the failure of that number, counted from 1, or else the last."""
    failures = _stored(folder)
    number = len(failures) if number is None else number
    if not 1 <= number <= len(failures):
        raise InputError(f"--failure must be from 1 to {len(failures)}; got {number}. --list shows them.")
    failure = failures[number - 1]
    problem = define(job_arguments(job, failed_calls_dir=folder / FAILED_CALLS))[0]
    if getattr(problem.oracle, failure.oracle) is None or failure.x.shape != problem.x0.shape:
        raise InputError(f"{job.path} no longer has the variables and functions of this run.")
    print(_headline(number, failure, seed), flush=True)
    if failure.kind in (TIMEOUT, DEATH):
        print("No timeout applies here. Ctrl-C shows where the call is.", flush=True)
    try:
        answer = replay(problem.oracle, seed, failure)
    except (Exception, KeyboardInterrupt) as error:
        traceback.print_exc()
        if debug:
            pdb.post_mortem(error.__traceback__)
        return ExitCode.INTERRUPTED if isinstance(error, KeyboardInterrupt) else ExitCode.FAILED
    array = np.asarray(answer)
    if array.dtype.kind not in "biuf" or not np.isfinite(array).all():
        print(f"It failed again: it returned {reprlib.repr(answer)}.", file=sys.stderr)
        return ExitCode.FAILED
    print(f"This time it succeeded, and returned {reprlib.repr(answer)}.")
    return ExitCode.SUCCESS


def _stored(folder: Path) -> list[Failure]:
    if failures := load_failures(folder):
        return failures
    raise InputError(f"No oracle call of the run in {folder} has failed, so there is none to replay.")


def _headline(number: int, failure: Failure, seed: int) -> str:
    return f"Failure {number}: {failure.oracle}, {failure.kind}, {failure.where(seed)}"
