"""Exit codes, messages on standard error, and the one place where errors turn into both."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum

from ..errors import DistributedSAError, InputError, RunFolderError


class ExitCode(IntEnum):
    """1 and 2 are also what Python gives a crash and a wrong flag."""

    SUCCESS = 0
    FAILED = 1
    BAD_INPUT = 2
    NOT_CONVERGED = 3
    INTERRUPTED = 130


def say(message: str) -> None:
    """Write to standard error at once, which leaves standard output to scripts."""
    print(message, file=sys.stderr, flush=True)


@contextmanager
def reporting_errors() -> Iterator[None]:
    """End the process with a message in place of a traceback, for the errors that are raised on purpose."""
    try:
        yield
    except (DistributedSAError, OSError) as error:
        print(f"Error: {error}", *getattr(error, "__notes__", ()), sep="\n", file=sys.stderr)
        refused = isinstance(error, RunFolderError) and not isinstance(error.__cause__, OSError)
        sys.exit(ExitCode.BAD_INPUT if refused or isinstance(error, InputError) else ExitCode.FAILED)
