"""The arguments and flags that several commands share."""

import json
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, BadParameter, Option


def given(**flags: Any) -> dict[str, Any]:
    """Return the flags that the user gave."""
    return {name: value for name, value in flags.items() if value is not None}


def with_timing(overrides: list[str] | None, asynchronous: bool, schedule: Path | None = None) -> list[str]:
    """Return the `--set` values with those that these flags stand for, so that a run's folder keeps them."""
    found = [*(overrides or ()), *["run.asynchronous=true"] * asynchronous]
    if schedule is not None:
        found.append(f"run.schedule={json.dumps(str(schedule.absolute()), ensure_ascii=False)}")
    return found


def calls(text: str) -> float:
    try:
        number = float(text)
    except ValueError:
        raise BadParameter(f"write a plain number, as 5000 or 1e5; got {text!r}.") from None
    return int(number) if number.is_integer() else number


JobPath = Annotated[Path, Argument(metavar="JOB.toml", help="A job file, or a folder that holds job.toml.")]
RunFolder = Annotated[Path, Argument(metavar="DIR", help="The folder of a run.")]
RunDir = Annotated[
    Path | None,
    Option("--run-dir", metavar="DIR", help="A new folder for the run. Default: runs/<time> beside the job."),
]
WorkerCount = Annotated[
    int | None,
    Option(
        "--workers",
        metavar="N",
        help="The number of worker processes. 0 makes the calls in this process, without Ray.",
    ),
]
MinWorkers = Annotated[
    int | None, Option("--min-workers", metavar="N", help="Don't start with fewer workers than this.")
]
Wait = Annotated[
    float | None,
    Option("--wait", metavar="SECONDS", help="How long to wait for the workers that are needed."),
]
Seed = Annotated[
    int | None, Option("--seed", metavar="S", help="A whole number that fixes every random draw.")
]
Budget = Annotated[
    float | None,
    Option(
        "--budget",
        metavar="CALLS",
        parser=calls,
        help="The most calls of the simulator, such as 5000 or 1e5.",
    ),
]
Asynchronous = Annotated[
    bool,
    Option(
        "--asynchronous",
        help="Give each free worker a call at once. Timing then affects the result.",
    ),
]
Address = Annotated[
    str | None,
    Option(
        "--address",
        metavar="ADDRESS",
        help="Use the Ray cluster that is running at this address, such as HOST:6379.",
    ),
]
JobServer = Annotated[
    str | None,
    Option(
        "--address",
        metavar="URL",
        help="The URL of the job's Ray job server, if it has changed or another user submitted the job.",
    ),
]
Overrides = Annotated[
    list[str] | None,
    Option(
        "--set",
        metavar="KEY=VALUE",
        help="Override a key of the job file, such as parameters.rate=3. May be repeated.",
    ),
]
