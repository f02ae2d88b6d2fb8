"""Rounds in the caller's own process."""

import socket
import time

from ..problem import Oracle
from ..sampling.evaluator import Evaluator
from ..sampling.failures import FailurePolicy
from ..sampling.round import Round
from ..usage import NodeUsage, Usage


class LocalExecutor:
    def __init__(self, oracle: Oracle, policy: FailurePolicy) -> None:
        self.spare_calls = 0
        self._evaluator = Evaluator(oracle, policy)
        self._started = time.perf_counter()
        self._busy = 0.0
        self._calls = 0

    def run(self, work: Round) -> None:
        began = time.perf_counter()
        for index, start, stop in work.missing():
            work.add(index, self._evaluator.evaluate(work.seed, work.batches[index], start, stop))
        self._busy += time.perf_counter() - began
        self._calls += sum(batch.calls for batch in work.batches)

    def usage(self) -> Usage:
        wall = time.perf_counter() - self._started
        node = NodeUsage(socket.gethostname(), 0, self._calls, self._busy, wall, 0)
        return Usage(0, wall, 0.0, self._busy, 0.0, wall - self._busy, 0, (node,))
