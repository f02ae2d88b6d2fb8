"""The one loop that runs every method. It owns the budget, callbacks, history, signals and checkpoints."""

import logging
import math
import signal
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import RunFolderError
from ..execution import Executor, one_thread, open_executor
from ..methods.base import Method, Outcome, Report, Rounds, Status, T
from ..problem import Problem
from ..program.oracle import fit_to_run
from ..results.history import Progress
from ..results.result import Result, failure_table
from ..runs.files import FAILED_CALLS
from ..runs.record import Position, Record
from ..runs.settings import RunSettings
from ..sampling.pieces import Piece
from ..sampling.round import Round
from ..sampling.sampler import Sampler
from .display import open_display
from .interrupts import Interrupts

if TYPE_CHECKING:
    from ..runs.folder import RunFolder

logger = logging.getLogger("distributed_sa")
Shared = Executor | Callable[[], Executor] | None


def drive(problem: Problem, method: Method[Any], settings: RunSettings, executor: Shared = None) -> Result:
    """Step the method until it ends, and return its answer.

    An `executor` that is given is left open. If it is a function, it is called once workers are needed.
    After Ctrl-C or SIGTERM the run is saved and the signal goes on to the caller; see `Interrupts`.
    """
    start = Record(Position(state=method.start(), budget=settings.budget))
    # One BLAS thread: the driver's sums must not depend on the machine's number of cores.
    with Interrupts() as interrupts, one_thread(), ExitStack() as stack:
        run = _Run(problem, method, settings, start, interrupts, stack)
        try:
            result = run.solve(executor)
        except BaseException as error:
            run.fail(error)
            raise
        interrupts.result = result
        run.store(result)
    return result


def open_workers(problem: Problem, settings: RunSettings) -> AbstractContextManager[Executor]:
    failed_calls_dir = None if settings.run_dir is None else settings.run_dir / FAILED_CALLS
    oracle = fit_to_run(problem.oracle, problem.x0.size, problem.names, failed_calls_dir)
    return open_executor(oracle, settings.workers, settings.address, settings.policy)


class _Run:
    """One sitting of a run: from its start or a checkpoint to an ending."""

    def __init__(
        self,
        problem: Problem,
        method: Method[Any],
        settings: RunSettings,
        record: Record,
        interrupts: Interrupts,
        stack: ExitStack,
    ) -> None:
        self._problem, self._method, self._settings = problem, method, settings
        self._interrupts, self._stack = interrupts, stack
        self._sign = -1.0 if problem.maximize else 1.0
        self._display = stack.enter_context(open_display(settings.progress, settings.budget))
        self._folder: RunFolder | None = None
        self._seed = settings.seed
        if settings.run_dir is not None:
            from ..runs.folder import open_folder

            self._folder = stack.enter_context(
                open_folder(settings.run_dir, problem, method, settings, record)
            )
            record, self._seed = self._folder.record, self._folder.seed
        self._record = record
        self._executor: Executor | None = None
        self._earlier_usage = record.usage
        self._ledger = replace(record.position.ledger)
        self._sampler = Sampler(problem, self._seed, settings.budget, self._ledger)
        self._sampler.failures += record.failures
        self._round_calls = 0.0

    def solve(self, executor: Shared) -> Result:
        try:
            self._prepare(executor)
            with self._interrupts.allowed():
                outcome = self._record.position.outcome or self._iterate()
        except BaseException as error:
            # A signal often reaches the workers too, and whatever breaks then is no failure of the run.
            if self._interrupts.received is None:
                if not isinstance(error, KeyboardInterrupt):
                    raise
                self._interrupts.received = error
            outcome = self._record.position.outcome or self._conclude_at_once(Status.INTERRUPTED)
        self._update_usage()
        return self._result(outcome)

    def store(self, result: Result) -> None:
        try:
            if self._folder is not None:
                self._folder.finish(result)
        except RunFolderError as error:
            if self._interrupts.received is not None:
                # The signal is about to take this error's place.
                logger.error("%s", error)
            error.result = result  # type: ignore[attr-defined]
            error.add_note(f"The run itself ended, and this error's `result` holds its answer:\n{result}")
            raise
        if result.status is Status.INTERRUPTED:
            saved = "" if self._folder is None else f" Resume it from {self._folder.path}."
            point = np.array2string(result.x, separator=", ", threshold=20)
            logger.warning("The run was interrupted after step %d, at x = %s.%s", result.nit, point, saved)

    def fail(self, error: BaseException) -> None:
        if self._folder is not None:
            self._update_usage()
            self._folder.fail(error)

    def _prepare(self, executor: Shared) -> None:
        """Take the folder over and start the workers, unless a stored answer makes them needless."""
        folder, position = self._folder, self._record.position
        doubted = folder is not None and folder.needs_confirming
        if folder is not None and not doubted:
            folder.confirm()
        if position.outcome is not None and not doubted:
            logger.info("This run had already ended. A larger budget takes it further.")
            return
        if position.nit:
            logger.info("Resuming after step %d.", position.nit)
        with self._interrupts.allowed():
            executor = self._start_workers(executor)
            calls = folder.confirm(executor) if folder is not None and doubted else 0
        if position.outcome is None:
            repeated = self._earlier_usage.repeated_calls + calls
            self._earlier_usage = replace(self._earlier_usage, repeated_calls=repeated)
            executor.spare_calls += max(0, self._method.spare_calls - repeated)
            self._executor = executor
        if self._display is not None:
            self._display.begin(self._calls, position.latest)

    def _start_workers(self, shared: Shared) -> Executor:
        try:
            if shared is None:
                return self._stack.enter_context(open_workers(self._problem, self._settings))
            return shared() if callable(shared) else shared
        except SystemExit as stop:
            # While Ray starts, SIGTERM goes to a handler of its own, which exits with the signal's number.
            if stop.code == signal.SIGTERM:
                self._interrupts.received = signal.SIGTERM
            raise
        finally:
            self._interrupts.install()

    def _iterate(self) -> Outcome:
        while (position := self._record.position).ending is None:
            state, report = self._complete(self._method.step(position.state, self._sampler))
            progress = self._progress(report)
            with self._interrupts.allowed(False):
                self._record.history.append(progress)
                self._advance(state=state, latest=progress, ending=report.ending)
                if self._display is not None:
                    self._display.step(progress)
            if self._callback_stops(progress) and report.ending is None:
                return self._conclude_at_once(Status.STOPPED)
        outcome = self._complete(self._method.conclude(position.state, self._sampler, position.ending))
        with self._interrupts.allowed(False):
            self._advance(outcome=outcome)
        return outcome

    def _conclude_at_once(self, ending: Status) -> Outcome:
        """Conclude without a call and leave the position alone, so that a resumed run keeps its bits."""
        self._sampler.budget = self._calls
        return self._complete(self._method.conclude(self._record.position.state, self._sampler, ending))

    def _advance(self, **changes: Any) -> None:
        self._record.position = replace(self._record.position, ledger=replace(self._ledger), **changes)
        if self._folder is not None:
            self._folder.end_step()
            self._save_if_due()

    def _callback_stops(self, progress: Progress) -> bool:
        if self._settings.callback is None:
            return False
        try:
            answer = self._settings.callback(replace(progress, x=progress.x.copy()))
        except StopIteration:
            return True
        return answer is True or answer is np.True_

    def _complete(self, rounds: Rounds[T]) -> T:
        moments: Any = None
        while True:
            try:
                batches = rounds.send(moments)
            except StopIteration as stop:
                return stop.value  # type: ignore[no-any-return]
            self._execute(work := self._sampler.open_round(batches))
            moments = self._sampler.close_round(work)

    def _execute(self, work: Round) -> None:
        """Run a round for the sampler, past the journal and the display."""
        assert self._executor is not None
        if self._folder is not None:
            self._folder.begin_round(work, self._ledger.rounds)
        if self._display is not None:
            self._round_calls = sum(_calls_in(work, *known) for known in work.finished())
        work.on_piece = partial(self._take_piece, work)
        try:
            self._executor.run(work)
        finally:
            work.on_piece = None
            self._record.failures += work.failures
            self._sampler.failures += work.failures
            self._record.round_failures = []
        if self._folder is not None:
            self._folder.end_round()

    def _take_piece(self, work: Round, index: int, piece: Piece) -> None:
        with self._interrupts.allowed(False):
            self._record.round_failures += piece.failures
            if self._folder is not None:
                self._folder.add_piece(work, index, piece)
                if self._folder.save_is_due:
                    # These include timeouts and deaths, which come with no piece.
                    self._record.round_failures = work.failures
                self._save_if_due()
            if self._display is not None:
                self._round_calls += _calls_in(work, index, piece)
                self._display.count(self._calls + round(self._round_calls))

    def _save_if_due(self) -> None:
        if self._folder is not None and self._folder.save_is_due:
            self._update_usage()
            self._folder.save()

    def _update_usage(self) -> None:
        if self._executor is not None:
            self._record.usage = self._earlier_usage + self._executor.usage()

    @property
    def _calls(self) -> int:
        return self._ledger.nfev + self._ledger.njev

    def _progress(self, report: Report) -> Progress:
        return Progress(
            nit=self._record.position.nit + 1,
            nfev=self._ledger.nfev,
            njev=self._ledger.njev,
            rounds=self._ledger.rounds,
            x=report.x,
            fun=None if math.isnan(report.fun) else self._sign * float(report.fun),
            fun_stderr=None if math.isnan(report.fun_stderr) else float(report.fun_stderr),
            optimality=float(report.optimality),
            noise_floor=float(report.noise_floor),
            constr_violation=float(report.constr_violation),
            batch_size=int(report.batch_size),
            penalty=float(report.penalty),
            step_norm=float(report.step_norm),
        )

    def _result(self, outcome: Outcome) -> Result:
        """Return the outcome in the user's signs, with one array a constraint object."""
        problem, record, split = self._problem, self._record, self._problem.constraints.split
        on_bounds = (
            np.zeros_like(outcome.x) if outcome.bound_multipliers is None else outcome.bound_multipliers
        )
        errors = outcome.multipliers_stderr
        fields = vars(outcome) | {
            "x": outcome.x.copy(),
            "fun": None if outcome.fun is None else self._sign * float(outcome.fun),
            "multipliers": split(self._sign * outcome.multipliers + 0.0),
            "bound_multipliers": self._sign * on_bounds + 0.0,
            "active": split(outcome.active),
            "multipliers_stderr": None if errors is None else split(errors),
        }
        return Result(
            **fields,
            success=outcome.status is Status.CONVERGED,
            nfev=self._ledger.nfev,
            njev=self._ledger.njev,
            nit=record.position.nit,
            rounds=self._ledger.rounds,
            budget=self._settings.budget,
            seed=self._seed,
            method=self._method.name,
            maximize=problem.maximize,
            names=problem.names,
            constraint_names=self._settings.constraint_names,
            usage=record.usage,
            history=record.history.table(),
            failures=failure_table(record.failures),
        )


def _calls_in(work: Round, index: int, piece: Piece) -> float:
    return work.batches[index].calls * (piece.stop - piece.start) / work.layouts[index].units
