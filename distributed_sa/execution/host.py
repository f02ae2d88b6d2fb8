"""The oracle at work in one process, be it the caller's, a Ray actor or a supervised subprocess."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import partial
from time import monotonic
from typing import Protocol

from threadpoolctl import ThreadpoolController

from ..sampling.batch import Batch
from ..sampling.evaluator import Evaluator
from ..sampling.factory import Callables, Functions, SelfTimed, open_oracle
from ..sampling.failures import FailurePolicy
from ..sampling.pieces import Piece
from ..sampling.round import Span
from .drift import module_digests
from .threads import one_thread


@dataclass(frozen=True)
class Setup:
    """All that a worker needs for a run.

    With `supervised`, its calls must be timed from outside. `modules` has the driver's `module_digests`.
    """

    oracle: Callables
    policy: FailurePolicy
    threads: int
    supervised: bool
    modules: Mapping[str, bytes]


def prepare(oracle: Functions, policy: FailurePolicy, cpus: float, remote: bool) -> Setup:
    """Leave the timeout to the oracles, if all can keep it."""
    functions = [oracle.fun, oracle.grad]
    supervised = policy.timeout is not None
    if policy.timeout is not None and all(each is None or isinstance(each, SelfTimed) for each in functions):
        functions = [None if each is None else each._with_timeout(policy.timeout) for each in functions]
        supervised = False
    callables = Callables(functions[0], functions[1], oracle.vectorized)
    modules = module_digests() if remote or supervised else {}
    return Setup(callables, policy, max(1, int(cpus)), supervised, modules)


@dataclass(frozen=True)
class Loss:
    """Work that came to nothing. `call` is the (batch, unit) that was running, if that is known."""

    kind: str
    detail: str
    call: tuple[int, int] | None = None


@dataclass
class Reply:
    """The pieces of a task that were done, each with the index of its batch and the seconds that it took."""

    pieces: list[tuple[int, Piece, float]] = field(default_factory=list)
    loss: Loss | None = None


class Host(Protocol):
    def work(self, seed: int, batches: Sequence[Batch], spans: Sequence[Span], allowance: float) -> Reply:
        """Do the spans in order. Start no call but the first once `allowance` seconds have passed."""


class DirectHost:
    """Calls the oracle in this process. If set, `watch` hears of each call's batch and unit."""

    def __init__(self, evaluator: Evaluator) -> None:
        self.watch: Callable[[int, int | None], None] | None = None
        self._evaluator = evaluator

    def work(self, seed: int, batches: Sequence[Batch], spans: Sequence[Span], allowance: float) -> Reply:
        reply, now = Reply(), monotonic()
        deadline = now + allowance
        for index, start, stop in spans:
            if self.watch is not None:
                self._evaluator.watch = partial(self.watch, index)
            pieces = self._evaluator.evaluate(seed, batches[index], start, stop, deadline)
            began, now = now, monotonic()
            reply.pieces += [(index, piece, (now - began) / len(pieces)) for piece in pieces]
            if pieces[-1].fatal or now > deadline:
                break
        return reply


@contextmanager
def open_direct_host(setup: Setup) -> Iterator[DirectHost]:
    """Only the oracle gets the worker's threads: sums need one thread to round alike everywhere."""
    with open_oracle(setup.oracle) as functions, ExitStack() as stack:
        for function in (setup.oracle.fun, setup.oracle.grad):
            if isinstance(function, SelfTimed):
                stack.callback(function.close)
        threads: Callable[[], AbstractContextManager[object]] = nullcontext
        if setup.threads > 1:
            threads = partial(ThreadpoolController().limit, limits=setup.threads)
        self_timed = setup.policy.timeout is not None and not setup.supervised
        with one_thread():
            yield DirectHost(Evaluator(functions, setup.policy, threads, self_timed))


def thread_variables(threads: int) -> dict[str, str]:
    """Return the environment that sets the threads of libraries loaded later, and of child processes."""
    names = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
    return dict.fromkeys(names, str(threads))
