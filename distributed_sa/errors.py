"""The exceptions of the package, all under one root."""

from collections.abc import Iterable
from difflib import get_close_matches


class DistributedSAError(Exception):
    """The root of every error that this package raises on purpose."""


class InputError(DistributedSAError, ValueError):
    """An argument, a job file or the shape of an oracle's answer is wrong."""


class OracleError(DistributedSAError, RuntimeError):
    """The objective, its gradient or a constraint failed during a run."""


class ClusterError(DistributedSAError, RuntimeError):
    """Ray can't be reached, or can't provide the workers."""


class RunFolderError(DistributedSAError, RuntimeError):
    """A run folder can't be read or written."""


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """Return a sentence that names the choice nearest to `word`, or all of them if none is near."""
    known = sorted(choices)
    near = get_close_matches(word.lower(), known, n=1)
    return f"Did you mean {near[0]!r}?" if near else f"Choose from {', '.join(known)}."
