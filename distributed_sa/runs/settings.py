"""The arguments of `minimize` that say how to run, checked once."""

import math
import os
import secrets
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..execution import Workers
from ..sampling.failures import POLICIES, FailurePolicy
from ..validation import one_of, positive_number, whole_number

CHANGED_ORACLE = "changed-oracle"
"""The value of `resume` that accepts an oracle whose answers have changed."""
# Of a time limit, this much is left for storing the result and releasing the workers.
_CLOSING_SHARE, _CLOSING_SECONDS = 0.1, 3.0


@dataclass(frozen=True, kw_only=True)
class RunSettings:
    budget: int
    tol: float | None
    seed: int
    seed_given: bool
    workers: Workers
    address: str | None
    policy: FailurePolicy
    run_dir: Path | None
    resume: bool | str
    callback: Callable[..., Any] | None
    progress: bool | None
    origin: Mapping[str, Any] | None = None
    """Plain JSON that is kept in the run folder, such as the path of the job file."""
    constraint_names: tuple[str, ...] | None = None
    args: tuple[Any, ...] = ()
    time_limit: float | None = None
    deadline: float = math.inf
    """When the last call must have ended, on the monotonic clock, for the run to end within `time_limit`."""
    asynchronous: bool = False
    schedule: dict[str, Any] | None = None
    """That of an earlier run, to repeat. It has the `time_limit` of that run, and no deadline."""


def run_settings(
    *,
    budget: float,
    tol: float | None = None,
    seed: int | None = None,
    workers: int | Workers | None = None,
    address: str | None = None,
    timeout: float | None = None,
    on_error: str = "stop",
    retries: int = 2,
    run_dir: str | os.PathLike[str] | None = None,
    resume: bool | str = False,
    callback: Callable[..., Any] | None = None,
    progress: bool | None = None,
    args: Any = (),
    time_limit: float | None = None,
    asynchronous: bool = False,
    schedule: Mapping[str, Any] | None = None,
    origin: Mapping[str, Any] | None = None,
    constraint_names: tuple[str, ...] | None = None,
) -> RunSettings:
    """Check the run's arguments, draw a seed if there is none, and start the clock."""
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function or None; got {callback!r}.")
    if progress not in (None, True, False):
        raise InputError(f"progress must be True, False or None; got {progress!r}.")
    if resume not in (True, False, CHANGED_ORACLE):
        raise InputError(
            f"resume must be True, False or {CHANGED_ORACLE!r}; got {resume!r}. The folder goes in run_dir."
        )
    if run_dir is not None and not (isinstance(run_dir, (str, os.PathLike)) and os.fspath(run_dir)):
        raise InputError(f"run_dir must be the path of a folder, or None; got {run_dir!r}.")
    if resume and run_dir is None:
        raise InputError("resume=True needs run_dir, the folder of the run to continue.")
    if not isinstance(workers, Workers):
        workers = Workers(count=None if workers is None else whole_number("workers", workers, 0))
    if asynchronous not in (True, False):
        raise InputError(f"asynchronous must be True or False; got {asynchronous!r}.")
    deadline = math.inf
    if schedule is not None:
        schedule = checked_schedule(schedule)
        seed, time_limit = schedule["seed"] if seed is None else seed, schedule["time_limit"]
    elif time_limit is not None:
        time_limit = positive_number("time_limit", time_limit)
        deadline = (
            time.monotonic()
            + time_limit
            - min(_CLOSING_SHARE * time_limit, _CLOSING_SECONDS + time_limit / 100)
        )
    return RunSettings(
        budget=whole_number("budget", budget, 1),
        tol=None if tol is None else positive_number("tol", tol),
        # 53 bits survive every JSON reader.
        seed=secrets.randbits(53) if seed is None else whole_number("seed", seed, 0),
        seed_given=seed is not None,
        workers=workers,
        address=address,
        policy=FailurePolicy(
            one_of("on_error", on_error, POLICIES),
            whole_number("retries", retries, 0),
            None if timeout is None else positive_number("timeout", timeout),
        ),
        run_dir=None if run_dir is None else Path(run_dir).expanduser().absolute(),
        resume=resume,
        callback=callback,
        progress=progress,
        origin=origin,
        constraint_names=constraint_names,
        args=args if isinstance(args, tuple) else (args,),
        time_limit=time_limit,
        deadline=deadline,
        asynchronous=bool(asynchronous) or schedule is not None,
        schedule=schedule,
    )


def checked_schedule(schedule: Any) -> dict[str, Any]:
    """Check the outline of a run's schedule, or of a multistart's."""
    match schedule:
        case {"seed": int(), "budget": int(), "time_limit": int() | float() | None, **rest}:
            if isinstance(rest.get("events", rest.get("runs")), list | tuple):
                return dict(schedule)
    raise InputError(
        "schedule must be the schedule of an asynchronous run's result, such as "
        f"load_result(run_dir).schedule; got {schedule!r:.60}."
    )
