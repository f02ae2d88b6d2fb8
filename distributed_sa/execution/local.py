"""Rounds without Ray."""

import socket
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from math import inf
from time import monotonic

from ..results.usage import Usage
from ..sampling.round import Round
from .backlog import Backlog
from .base import Executor
from .drift import warn_of
from .host import Host, Setup, open_direct_host
from .meter import Meter, Tally
from .posix import require_posix
from .processes import kill_marked, marking, new_mark

_PIECE_SECONDS = 0.5


class LocalExecutor(Executor):
    """Calls the oracle in this process or, to time it, in one subprocess."""

    def __init__(self, setup: Setup, host: Host, meter: Meter) -> None:
        self.spare_calls = 0
        self._policy, self._host, self._meter = setup.policy, host, meter
        self._mark = new_mark()
        self._open: dict[Round, tuple[Backlog, Tally]] = {}
        self._node = meter.node("", socket.gethostname())
        meter.count_workers(self._node, 1)
        meter.start()

    def submit(self, work: Round, tally: Tally) -> None:
        self._open[work] = Backlog(work, self._policy, self._meter), tally
        self._meter.open_round(0)

    @property
    def room(self) -> tuple[int, int]:
        return int(not self._open), 1

    def wait(self, deadline: float = inf, for_room: bool = False) -> Round | None:
        if for_room and not self._open:
            return None
        work, (backlog, tally) = next(iter(self._open.items()))
        while backlog.waiting:
            if (left := deadline - monotonic()) <= 0:
                return None
            spans = backlog.take(inf, [1.0] * len(work.batches))
            try:
                with marking(self._mark):
                    reply = self._host.work(work.seed, work.batches, spans, min(left, _PIECE_SECONDS))
            except KeyboardInterrupt:
                kill_marked({self._mark})
                raise
            with self._meter.charging(tally, self._node):
                backlog.accept(spans, reply, self._node)
        self.cancel(work)
        backlog.finish()
        return work

    def cancel(self, work: Round) -> None:
        if self._open.pop(work, None) is not None:
            self._meter.close_round(0)

    def usage(self) -> Usage:
        return self._meter.usage()

    def reset_usage(self) -> None:
        self._meter.reset()


@contextmanager
def open_local(setup: Setup, meter: Meter) -> Iterator[LocalExecutor]:
    with ExitStack() as stack:
        host: Host
        if setup.supervised:
            require_posix("A timeout", "leave timeout out")
            import cloudpickle

            from .shipping import pack
            from .supervisor import SupervisedHost

            assert setup.policy.timeout is not None
            host = SupervisedHost(pack(setup, cloudpickle), setup.policy.timeout, setup.threads, new_mark())
            stack.enter_context(closing(host))
            warn_of(host.drifted)
        else:
            host = stack.enter_context(open_direct_host(setup))
        yield LocalExecutor(setup, host, meter)
