"""The Ray actor. It speaks pickled bytes, which Ray passes on at the least cost."""

import math
import os
import pickle
import signal
import socket
import sys
import time
from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress

import ray

from ..errors import DistributedSAError
from ..sampling.batch import Batch
from .drift import drifted
from .host import Host, open_direct_host, thread_variables
from .processes import Guard, marking, new_mark
from .shipping import Surroundings, unpack
from .wire import read_batches, write_reply


class Worker:
    """Holds the oracle for the length of a run. The package's own errors are returned, not raised."""

    def __init__(self) -> None:
        self._stack = ExitStack()
        self._batches: Sequence[Batch] = ()
        self._mark = new_mark()
        # Ray's handler raises SystemExit, which inside a call would pass for a fault of the oracle.
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGTERM})
        # A simulator that asks a question would wait for ever on the input that Ray was started with.
        with open(os.devnull) as nothing:  # noqa: PTH123
            os.dup2(nothing.fileno(), 0)

    def greet(self) -> tuple[str, str, int]:
        """Return the node's identity and host name, and the mark of the oracle's processes."""
        return ray.get_runtime_context().get_node_id(), socket.gethostname(), self._mark

    def load(
        self, setup: bytes, surroundings: Surroundings, threads: int, timeout: float | None
    ) -> DistributedSAError | set[str]:
        """Take on the oracle, and name what has `drifted`. With a `timeout` it runs in a subprocess."""
        enter = self._stack.enter_context
        self._host: Host
        self._printed = _last_printed()
        enter(surroundings.adopted())
        os.environ.update(thread_variables(threads))
        try:
            if timeout is None:
                enter(closing(Guard(self._mark)))
                enter(marking(self._mark))
                unpacked = unpack(setup)
                drift = drifted(unpacked.modules)
                self._host = enter(open_direct_host(unpacked))
            else:
                from .supervisor import SupervisedHost

                self._host = enter(closing(SupervisedHost(setup, timeout, threads, self._mark)))
                drift = self._host.drifted
        except DistributedSAError as error:
            return error
        return drift

    def work(self, request: bytes, stored: Sequence[Batch] | None = None) -> bytes:
        """Do a task. The first of a round brings the batches, in the request or from the object store."""
        seed, spans, allowance, batches = pickle.loads(request)
        self._batches = stored or (read_batches(batches) if batches else self._batches)
        try:
            return write_reply(self._host.work(seed, self._batches, spans, allowance))
        except DistributedSAError as error:
            return write_reply(error)

    def close(self) -> float:
        """Return the seconds since the oracle last printed, or infinity."""
        self._stack.close()
        return max(0.0, time.time() - last) if (last := _last_printed()) > self._printed else math.inf


def _last_printed() -> float:
    """Ray points a worker's standard streams at files, which it polls for the driver."""
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError):
            stream.flush()
    return max(os.fstat(1).st_mtime, os.fstat(2).st_mtime)
