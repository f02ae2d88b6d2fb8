"""The exceptions of the package, all under one root."""

from collections.abc import Iterable
from difflib import get_close_matches


class DistributedSAError(Exception):
    """The base class of every error that this package raises on purpose."""


class InputError(DistributedSAError, ValueError):
    """An argument or a job file is wrong, or an answer has the wrong type or shape. Also a `ValueError`."""


class OracleError(DistributedSAError, RuntimeError):
    """`fun`, `grad` or a constraint failed during a run. Also a `RuntimeError`."""


class ClusterError(DistributedSAError, RuntimeError):
    """Ray or Slurm can't be reached, or can't provide the workers. Also a `RuntimeError`."""


class RunFolderError(DistributedSAError, RuntimeError):
    """A run folder can't be read or written, is in use, or holds another run. Also a `RuntimeError`."""


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """Return a sentence that names the choice nearest to `word`, or all of them if none is near."""
    known = sorted(choices)
    near = get_close_matches(word.lower(), known, n=1)
    return f"Did you mean {near[0]!r}?" if near else f"Choose from {', '.join(known)}."
