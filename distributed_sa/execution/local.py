"""Rounds without Ray."""

import socket
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from math import inf

from ..results.usage import Usage
from ..sampling.round import Round
from .backlog import Backlog
from .drift import warn_of
from .host import Host, Setup, open_direct_host
from .meter import Meter
from .processes import kill_marked, marking, new_mark

_PIECE_SECONDS = 0.5


class LocalExecutor:
    """Calls the oracle in this process or, to time it, in one subprocess."""

    def __init__(self, setup: Setup, host: Host, meter: Meter) -> None:
        self.spare_calls = 0
        self._policy, self._host, self._meter = setup.policy, host, meter
        self._mark = new_mark()
        self._node = meter.node("", socket.gethostname())
        meter.count_workers(self._node, 1)
        meter.start()

    def run(self, work: Round) -> None:
        backlog = Backlog(work, self._policy, self._meter)
        with self._meter.round(0):
            while backlog.waiting:
                spans = backlog.take(inf, [1.0] * len(work.batches))
                try:
                    with marking(self._mark):
                        reply = self._host.work(work.seed, work.batches, spans, _PIECE_SECONDS)
                except KeyboardInterrupt:
                    kill_marked({self._mark})
                    raise
                backlog.accept(spans, reply, self._node)
            backlog.finish()

    def usage(self) -> Usage:
        return self._meter.usage()

    def reset_usage(self) -> None:
        self._meter.reset()


@contextmanager
def open_local(setup: Setup, meter: Meter) -> Iterator[LocalExecutor]:
    with ExitStack() as stack:
        host: Host
        if setup.supervised:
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
