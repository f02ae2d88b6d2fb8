"""Runs on one executor. Each goes on as soon as its own wait is over, whatever the others are at."""

import logging
import math
import signal
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from time import monotonic

from ..errors import InputError
from ..execution import Executor, one_thread, open_executor
from ..execution.meter import Tally
from ..execution.shares import UsageShares
from ..methods.base import POOL_SIZED, Status
from ..problem import Problem
from ..problem.signatures import refuse_unfit_oracle
from ..program.oracle import Program, fit_to_run
from ..results.result import Result
from ..results.usage import Usage
from ..runs.files import FAILED_CALLS
from ..runs.settings import RunSettings
from ..sampling.factory import Callables, with_arguments
from ..sampling.round import Round
from .display import Display, open_display
from .exchange import Wait, calls_wanted
from .interrupts import Interrupts
from .live import LiveRun, save_after_error
from .spec import RunSpec

logger = logging.getLogger("distributed_sa")

_MOST_LIVE_RUNS = 256
"""Each holds a file and two threads open."""
# A pool is called too large if it has this many workers, and so many to each call of one of the first rounds.
_LARGE_POOL, _WORKERS_A_CALL, _FIRST_ROUNDS = 8, 4, 3


@dataclass(eq=False)
class _Slot:
    """A live run, as number `index` of those asked for, with what it waits for and its part of the usage."""

    index: int
    run: LiveRun
    stack: ExitStack
    wait: Wait = field(default_factory=Wait)
    rounds: int = 0
    tally: Tally = field(default_factory=Tally)
    usage: Usage = field(default_factory=Usage)


class Scheduler:
    """Runs of one oracle on one pool, whose workers start when the first run needs them."""

    def __init__(
        self,
        problem: Problem,
        settings: RunSettings,
        executor: Executor | None,
        stack: ExitStack,
        interrupts: Interrupts,
        display: Display | None,
    ) -> None:
        self._problem, self._settings = problem, settings
        self._executor = executor
        self._stack, self.interrupts, self._display = stack, interrupts, display
        self._shares: UsageShares | None = None
        self._live: list[_Slot] = []
        self._by_round: dict[Round, _Slot] = {}
        self._results: dict[int, Result] = {}
        self._width = 1
        self._workers = 0
        self._pool_is_judged = False
        # Wrong arguments are refused before any folder is made.
        if problem.oracle.joint and isinstance(problem.oracle.fun, Program):
            raise InputError(
                "With grad=True, fun must be a function that returns (value, gradient), which a Program "
                "can't. Pass a second Program as grad."
            )
        failed_calls_dir = None if settings.run_dir is None else settings.run_dir / FAILED_CALLS
        oracle = fit_to_run(
            problem.oracle, problem.x0.size, problem.names, failed_calls_dir, problem.integers
        )
        fun, grad = (with_arguments(each, settings.args) for each in (oracle.fun, oracle.grad))
        self._oracle = Callables(fun, grad, oracle.vectorized)
        refuse_unfit_oracle("fun", oracle.fun, len(settings.args))
        refuse_unfit_oracle("grad", oracle.grad, len(settings.args))

    def solve(self, specs: Sequence[RunSpec]) -> list[Result]:
        """Return the result of each run. After Ctrl-C or SIGTERM, those that had not begun are left out."""
        # One process gains nothing by taking the runs' rounds in turns.
        self._width = 1 if self._settings.workers.count == 0 else min(len(specs), _MOST_LIVE_RUNS)
        self._results = {}
        waiting = deque(enumerate(specs))
        try:
            try:
                while waiting or self._live:
                    self._admit(waiting)
                    with self.interrupts.allowed():
                        self._serve()
            except BaseException as error:
                # A signal often reaches the workers too, and whatever breaks then is no failure of the run.
                if self.interrupts.received is None:
                    if not isinstance(error, KeyboardInterrupt):
                        raise
                    self.interrupts.received = error
                for slot in self._live.copy():
                    self._withdraw(slot)
                    slot.run.cut_short(Status.INTERRUPTED)
                    self._finish(slot)
        except BaseException as error:
            for slot in self._live:
                self._withdraw(slot)
            save_after_error([slot.run for slot in self._live], error, may_discard=not self._results)
            raise
        return [self._results[index] for index in sorted(self._results)]

    def _admit(self, waiting: deque[tuple[int, RunSpec]]) -> None:
        """Open the runs for which there is room. All are checked against their folders before any begins."""
        turns = math.ceil(len(waiting) / self._width)
        admitted = []
        while waiting and len(self._live) < self._width:
            index, spec = waiting.popleft()
            if spec.settings.deadline < math.inf:
                # Runs that have to wait for room get their share of the time too.
                deadline = monotonic() + (spec.settings.deadline - monotonic()) / turns
                spec = replace(spec, settings=replace(spec.settings, deadline=deadline))
            stack = self._stack.enter_context(ExitStack())
            admitted.append(_Slot(index, LiveRun(spec, stack, self.interrupts, self._display), stack))
            self._live.append(admitted[-1])
        needy = [slot for slot in admitted if slot.run.claim()]
        for slot in admitted:
            if slot not in needy:
                self._finish(slot)
        with self.interrupts.allowed():
            for slot in needy:
                self._start(slot)

    def _start(self, slot: _Slot) -> None:
        executor = self._start_workers()
        executor.spare_calls += slot.run.spare_calls
        usage = partial(self._claim_usage, slot) if slot.run.is_one_of_several else executor.usage
        slot.run.start(usage, math.ceil(self._workers / self._width))
        self._advance(slot)

    def _start_workers(self) -> Executor:
        settings = self._settings
        if self._executor is None:
            try:
                self._executor = self._stack.enter_context(
                    open_executor(self._oracle, settings.workers, settings.address, settings.policy)
                )
            except SystemExit as stop:
                # While Ray starts, SIGTERM goes to its own handler, which exits with the signal's number.
                if stop.code == signal.SIGTERM:
                    self.interrupts.received = signal.SIGTERM
                raise
            finally:
                self.interrupts.install()
        if self._shares is None:
            self._shares = UsageShares(self._executor)
            self._workers = settings.workers.count or self._executor.usage().workers
            if self._display is not None:
                self._display.begin()
        return self._executor

    def _serve(self) -> None:
        """Let each run go on when its wait is over, until one run ends."""
        live, executor = len(self._live), self._executor
        while self._live and len(self._live) == live:
            assert executor is not None
            self._judge_pool()
            urgent = min(self._live, key=lambda slot: slot.run.deadline)
            ready = [slot for slot in self._live if slot.wait.for_room]
            if (work := executor.wait(urgent.run.deadline, bool(ready))) is not None:
                wait = (slot := self._by_round.pop(work)).wait
                if work in wait.needed:
                    wait.needed.remove(work)
                    if wait.is_over:
                        self._advance(slot)
            elif monotonic() >= urgent.run.deadline:
                self._withdraw(urgent)
                urgent.run.run_out_of_time()
                self._finish(urgent)
            else:
                idle, workers = (math.ceil(count / len(ready)) for count in executor.room)
                self._advance(
                    min(ready, key=lambda slot: slot.run.reserved_calls), calls_wanted(idle, workers)
                )

    def _advance(self, slot: _Slot, room: int = 0) -> None:
        assert self._executor is not None
        if slot.run.folder is not None:
            slot.run.folder.neighbours = len(self._live)
        while (wait := slot.run.advance(room)) is not None:
            slot.wait, slot.rounds, room = wait, slot.rounds + 1, 0
            for work in wait.opened:
                self._by_round[work] = slot
                self._executor.submit(work, slot.tally)
            wait.needed.intersection_update(self._by_round)
            if not wait.is_over:
                return
        self._withdraw(slot)
        self._finish(slot)

    def _withdraw(self, slot: _Slot) -> None:
        for work in [work for work, owner in self._by_round.items() if owner is slot]:
            assert self._executor is not None
            del self._by_round[work]
            self._executor.cancel(work)

    def _finish(self, slot: _Slot) -> None:
        with self.interrupts.allowed(False), slot.stack:
            self._live.remove(slot)
            self._results[slot.index] = slot.run.finish()

    def _claim_usage(self, slot: _Slot) -> Usage:
        assert self._shares is not None
        slot.usage = self._shares.claim(slot.tally, slot.usage, self._width)
        return slot.usage

    def _judge_pool(self) -> None:
        """Warn once, while it can still save the allocation, if the first rounds leave most workers idle."""
        if self._pool_is_judged:
            return
        if (
            self._workers < _LARGE_POOL
            or self._settings.asynchronous
            or self._results
            or any(slot.rounds > _FIRST_ROUNDS for slot in self._live)
        ):
            self._pool_is_judged = True
            return
        calls = sum(
            max(sum(layout.units for layout in work.layouts), slot.run.min_round_calls)
            for work, slot in self._by_round.items()
        )
        if _WORKERS_A_CALL * calls <= self._workers and not any(slot.run.is_checking for slot in self._live):
            self._pool_is_judged = True
            logger.warning(
                "The pool has %d workers, but the first rounds have work for only %d. The others sit idle "
                "until the rounds grow. Use fewer workers, or give the adaptive method asynchronous=True or "
                "the option min_round_calls=%r.",
                self._workers,
                calls,
                POOL_SIZED,
            )


@contextmanager
def open_scheduler(
    problem: Problem, settings: RunSettings, executor: Executor | None = None
) -> Iterator[Scheduler]:
    """Yield a scheduler for the problem's oracle. An `executor` that is given is left open.

    After Ctrl-C or SIGTERM the runs are saved, and the signal goes on to the caller at the end of the block.
    """
    # One BLAS thread: the driver's sums must not depend on the machine's number of cores.
    with Interrupts() as interrupts, one_thread(), ExitStack() as stack:
        display = stack.enter_context(open_display(settings.progress, settings.budget))
        yield Scheduler(problem, settings, executor, stack, interrupts, display)
