"""`replay`: a failed call once more, in this process."""

import pdb
import reprlib
import sys
import traceback
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..launch.exits import ExitCode
from ..program.oracle import fit_to_run
from ..runs.checkpoint import Checkpoints
from ..runs.files import FAILED_CALLS
from ..runs.manifest import read_manifest
from ..runs.reading import load_failures
from ..runs.starts import parts_of
from ..sampling.failures import DEATH, TIMEOUT, Failure, replay
from ..sampling.sampler import expected_outputs
from .job.arguments import define, job_arguments
from .job.file import Job


def list_failures(folder: Path) -> None:
    for number, (failure, seed, label) in enumerate(_stored(folder), 1):
        print(_headline(number, failure, seed, label))


def replay_failure(job: Job, folder: Path, number: int | None, debug: bool) -> ExitCode:
    """Repeat the failure of that number, counted from 1, or else the last."""
    failures = _stored(folder)
    number = len(failures) if number is None else number
    if not 1 <= number <= len(failures):
        raise InputError(f"--failure must be from 1 to {len(failures)}; got {number}. --list shows them.")
    failure, seed, label = failures[number - 1]
    problem = define(job_arguments(job, failed_calls_dir=folder / FAILED_CALLS))[0]
    if getattr(problem.oracle, failure.oracle) is None or failure.x.shape != problem.x0.shape:
        raise InputError(f"{job.path} no longer has the variables and functions of this run.")
    print(_headline(number, failure, seed, label), flush=True)
    if failure.kind in (TIMEOUT, DEATH):
        print("No timeout applies here. Ctrl-C shows where the call is.", flush=True)
    oracle = fit_to_run(problem.oracle, problem.x0.size, problem.names, None, problem.integers)
    try:
        answer = replay(oracle, seed, failure, tuple(np.flatnonzero(problem.log_scale).tolist()))
    except (Exception, KeyboardInterrupt) as error:
        traceback.print_exc()
        if debug:
            pdb.post_mortem(error.__traceback__)
        return ExitCode.INTERRUPTED if isinstance(error, KeyboardInterrupt) else ExitCode.FAILED
    parts = answer if problem.oracle.joint and isinstance(answer, tuple | list) else [answer]
    if (expected := expected_outputs(problem)) is not None:
        parts = [
            value
            for part in parts
            for name, value in (part.items() if isinstance(part, Mapping) else [(None, None)])
            if name is None or expected.uses(name)
        ]
    if not all(array.dtype.kind in "biuf" and np.isfinite(array).all() for array in map(np.asarray, parts)):
        print(f"It failed again: it returned {reprlib.repr(answer)}.", file=sys.stderr)
        return ExitCode.FAILED
    print(f"This time it succeeded, and returned {reprlib.repr(answer)}.")
    return ExitCode.SUCCESS


def _stored(folder: Path) -> list[tuple[Failure, int, str]]:
    """Return each failed call with its run's seed and, in a multistart, that run's name.

    There the run whose failure ended the multistart comes last, as that failure does in a single run.
    """
    runs = []
    for part in parts_of(folder) or [folder]:
        seed, label = read_manifest(part).seed, "" if part == folder else f" in {part.name}"
        if failures := load_failures(part):
            error = Checkpoints(part).load().record.error if label and Checkpoints(part).exist() else None
            was_fatal = any(failure.where(seed) in (error or "") for failure in failures)
            runs.append((was_fatal, [(failure, seed, label) for failure in failures]))
    if not runs:
        raise InputError(f"No oracle call of the run in {folder} has failed, so there is none to replay.")
    return [entry for _, entries in sorted(runs, key=lambda run: run[0]) for entry in entries]


def _headline(number: int, failure: Failure, seed: int, label: str) -> str:
    return f"Failure {number}{label}: {failure.oracle}, {failure.kind}, {failure.where(seed)}"
