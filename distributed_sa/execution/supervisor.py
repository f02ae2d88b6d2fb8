"""Timeouts. The oracle runs in a subprocess, since only another process can stop code that holds the GIL."""

import mmap
import os
import pickle
import signal
import socket
import struct
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from multiprocessing.connection import Connection
from time import monotonic
from typing import Any

from ..errors import DistributedSAError, OracleError
from ..sampling.batch import Batch
from ..sampling.failures import DEATH, TIMEOUT
from ..sampling.round import Span
from .drift import drifted, warn_of
from .host import Loss, Reply, open_direct_host, thread_variables
from .processes import Guard, kill_group, kill_marked, marking, python_command
from .shipping import unpack

# The call in progress, in shared memory: its start (0 if there is none), batch and unit.
_CALL = struct.Struct("dqq")
_CLOSING_SECONDS = 30


class SupervisedHost:
    """Runs a pickled `Setup` in a subprocess, and replaces that when a call hangs or crashes.

    `drifted` names what differs there from the driver's modules.
    """

    _pipe: Connection
    _batches: Sequence[Batch]

    def __init__(self, setup: bytes, timeout: float, threads: int, mark: int) -> None:
        self._setup, self._timeout, self._threads = setup, timeout, threads
        self._mark = mark
        self._guard = Guard(self._mark)
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        self._file.truncate(_CALL.size)
        self._call = mmap.mmap(self._file.fileno(), _CALL.size)
        self._child: subprocess.Popen[bytes] | None = None
        self._idle = False
        try:
            self.drifted = self._start()
        except BaseException:
            self.close()
            raise

    def work(self, seed: int, batches: Sequence[Batch], spans: Sequence[Span], allowance: float) -> Reply:
        if self._child is None:
            warn_of(fresh_drift := self._start() - self.drifted)
            self.drifted |= fresh_drift
        self._idle = False
        fresh, self._batches = batches is not self._batches, batches
        try:
            self._pipe.send((seed, batches if fresh else None, spans, allowance))
            reply = self._receive()
        except (EOFError, OSError):
            reply = Reply(loss=Loss(DEATH, f"The oracle's process {self._ending()}.", self._running()[1]))
        if reply.loss is not None:
            self._kill()
        return reply  # type: ignore[no-any-return]

    def close(self) -> None:
        if self._child is not None and self._idle:
            with suppress(OSError, subprocess.TimeoutExpired):
                self._pipe.send(None)
                self._child.wait(_CLOSING_SECONDS)
        self._kill()
        self._guard.close()
        self._call.close()
        self._file.close()

    def _start(self) -> set[str]:
        self._batches = ()
        _CALL.pack_into(self._call, 0, 0.0, 0, 0)
        ours, theirs = socket.socketpair()
        self._pipe = Connection(ours.detach())
        with theirs:
            files = theirs.fileno(), self._file.fileno()
            self._child = subprocess.Popen(
                python_command(serve, *files, self._mark),
                stdin=subprocess.DEVNULL,
                env=os.environ | thread_variables(self._threads),
                pass_fds=files,
                start_new_session=True,
            )
        try:
            self._pipe.send_bytes(self._setup)
            return set(self._receive())
        except (EOFError, OSError):
            raise OracleError(f"The oracle's process {self._ending()} while it was being set up.") from None

    def _receive(self) -> Any:
        assert self._child is not None
        patience = self._timeout
        while not self._pipe.poll(min(patience, 0.5)):
            # Its children may hold the pipe open after it has died.
            if self._child.poll() is not None:
                raise EOFError
            seconds, call = self._running()
            if (patience := self._timeout - seconds) <= 0:
                return Reply(loss=Loss(TIMEOUT, f"It was killed after timeout={self._timeout:g} s.", call))
        message = self._pipe.recv()
        self._idle = True
        if isinstance(message, DistributedSAError):
            raise message
        return message

    def _running(self) -> tuple[float, tuple[int, int] | None]:
        """Return the age and the (batch, unit) of the call in progress."""
        while (state := self._call[:]) != self._call[:]:
            pass
        began, index, unit = _CALL.unpack(state)
        return (monotonic() - began, (index, unit)) if began else (0.0, None)

    def _ending(self) -> str:
        assert self._child is not None
        with suppress(subprocess.TimeoutExpired):
            code = self._child.wait(1)
            return f"exited with code {code}" if code >= 0 else f"died: {signal.strsignal(-code)}"
        return "stopped answering"

    def _kill(self) -> None:
        if self._child is not None:
            kill_group(self._child.pid)
            self._child.wait()
            self._child = None
            self._pipe.close()
            kill_marked({self._mark})


def serve(socket_file: str, memory_file: str, mark: str) -> None:
    """Be the subprocess: answer requests until one is None."""
    os.set_inheritable(int(socket_file), False)
    pipe, call = Connection(int(socket_file)), mmap.mmap(int(memory_file), _CALL.size)

    def watch(index: int, unit: int | None) -> None:
        call[:] = _CALL.pack(0.0, 0, 0) if unit is None else _CALL.pack(monotonic(), index, unit)

    with marking(int(mark)), suppress(EOFError, BrokenPipeError):
        try:
            setup = unpack(pipe.recv_bytes())
            drift = drifted(setup.modules)
            with open_direct_host(setup) as host:
                host.watch, batches = watch, ()
                pipe.send(drift)
                while (request := pipe.recv()) is not None:
                    seed, fresh, spans, allowance = request
                    batches = fresh or batches
                    reply = host.work(seed, batches, spans, allowance)
                    sys.stdout.flush()
                    pipe.send_bytes(pickle.dumps(reply, pickle.HIGHEST_PROTOCOL))
        except DistributedSAError as error:
            pipe.send(error)
    # Threads that the oracle left running must not hold up the end of the run.
    sys.stdout.flush()
    os._exit(0)
