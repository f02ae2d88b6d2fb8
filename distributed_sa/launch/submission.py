"""What every submitted job has in common: its files in the run folder, its state, and following it."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from ..errors import ClusterError

# Dot files and logs don't make a run folder count as used.
RECORD = ".submission.json"
EXIT_CODE = ".exit-code"
LOG = "cluster.log"

_PATIENCE_SECONDS = 300


class UnreachableError(ClusterError):
    """The cluster didn't answer. It may later, and the job may well be running."""


class LogError(ClusterError):
    """The job's log can't be read, which says nothing of the job and must stop nothing."""


@dataclass(frozen=True)
class JobState:
    """`text` is the scheduler's word for it. `exit_code` is None until the driver has given one."""

    text: str
    ended: bool = False
    stopped: bool = False
    exit_code: int | None = None


class Submission(Protocol):
    """A job on a cluster. It is a dataclass of plain values, so that a record of them can bring it back."""

    @property
    def name(self) -> str:
        """Return the job's name for messages."""

    def state(self) -> JobState:
        """Ask the cluster how the job is."""

    def log(self) -> str:
        """Return all that the job has printed, or raise `LogError`."""

    def stop(self) -> None:
        """Ask the job to save and end."""

    def fetch(self) -> None:
        """Bring the run folder on this machine up to date."""


def read_log(folder: Path) -> str:
    try:
        return (folder / LOG).read_text(encoding="utf-8", errors="replace")
    except FileNotFoundError:
        return ""
    except OSError as error:
        raise LogError(f"The log {folder / LOG} can't be read: {error.strerror}.") from None


def watch(job: Submission, write: Callable[[str], object], say: Callable[[str], object]) -> JobState:
    """Pass the job's log to `write` and changes of state to `say` until it ends, riding out short outages."""
    log, state, asked, warned = "", JobState(""), -float("inf"), False
    began = answered = time.monotonic()
    while not state.ended:
        shown = len(log)
        try:
            # A scheduler serves many users: ask less often as the job grows old.
            if time.monotonic() - asked >= min(20, (time.monotonic() - began) / 30):
                before, state, asked = state, job.state(), time.monotonic()
                if state.text != before.text and not state.ended:
                    say(f"{job.name} is {state.text}.")
            log = job.log()
        except LogError as error:
            if not warned:
                say(str(error))
            warned = True
        except UnreachableError as error:
            if time.monotonic() - answered > _PATIENCE_SECONDS:
                raise
            say(f"{error} Trying again.")
            state = JobState("")
            time.sleep(15)
            continue
        answered = time.monotonic()
        write(log[shown:])
        if not state.ended:
            time.sleep(min(30, 0.5 + len(log) / 200_000))
    return state
