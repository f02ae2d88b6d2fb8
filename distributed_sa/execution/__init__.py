"""Where rounds run: in this process or on Ray. No other part of the solver imports Ray."""

from collections.abc import Iterator
from contextlib import contextmanager

from ..sampling.factory import Functions
from ..sampling.failures import FailurePolicy
from .base import Executor, Workers
from .host import prepare
from .local import open_local
from .meter import Meter
from .threads import one_thread

__all__ = ["Executor", "Workers", "one_thread", "open_executor"]


@contextmanager
def open_executor(
    oracle: Functions, workers: Workers, address: str | None, policy: FailurePolicy
) -> Iterator[Executor]:
    """Start the workers, and release them on the way out."""
    on_ray = workers.count != 0
    meter, setup = Meter(remote=on_ray), prepare(oracle, policy, workers.cpus, on_ray)
    if not on_ray:
        with open_local(setup, meter) as local:
            yield local
        return
    from .connection import connect

    with connect(address) as private:
        from .remote import open_remote

        with open_remote(setup, workers, private, meter) as remote:
            yield remote
