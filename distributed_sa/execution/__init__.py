"""Where rounds run: in this process or on Ray. No other part of the solver imports Ray."""

from collections.abc import Iterator
from contextlib import contextmanager

from ..problem import Oracle
from ..sampling.failures import FailurePolicy
from .base import Executor, Workers
from .local import LocalExecutor

__all__ = ["Executor", "Workers", "open_executor"]


@contextmanager
def open_executor(
    oracle: Oracle, workers: Workers, address: str | None, policy: FailurePolicy
) -> Iterator[Executor]:
    """Start the workers, and release them on the way out."""
    if workers.count != 0:
        raise NotImplementedError
    yield LocalExecutor(oracle, policy)
