"""One run in progress, whatever its method. It owns the budget, callbacks, history and checkpoints.

It never waits for the oracle: `advance` returns the next round, and the caller has that completed.
"""

import logging
import math
from collections.abc import Callable, Generator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import RunFolderError
from ..methods.base import POOL_SIZED, Outcome, Rounds, Status, T
from ..methods.closing_outputs import with_outputs
from ..results.history import Progress
from ..results.result import Result
from ..results.usage import Usage
from ..runs.record import Position, Record
from ..sampling.pieces import Piece
from ..sampling.round import Round
from ..sampling.sampler import Sampler
from .assembly import allowing_for_precision, ended_by_time, in_user_units, progress_of, result_of
from .display import Display
from .interrupts import Interrupts
from .spec import RunSpec
from .time_plan import TimePlan

if TYPE_CHECKING:
    from ..runs.folder import RunFolder

logger = logging.getLogger("distributed_sa")


class LiveRun:
    """A run from its start or a checkpoint to an ending. `stack` holds its folder's lock.

    The caller goes through `claim`, `start`, `advance` until that returns None, and `finish`.
    """

    def __init__(
        self, spec: RunSpec, stack: ExitStack, interrupts: Interrupts, display: Display | None
    ) -> None:
        problem, method, settings = spec.problem, spec.method, spec.settings
        self._spec, self._problem, self._method, self._settings = spec, problem, method, settings
        self._interrupts, self._display = interrupts, display
        record = Record(Position(state=method.start(), budget=settings.budget))
        self.folder: RunFolder | None = None
        self.seed = settings.seed
        if settings.run_dir is not None:
            from ..runs.folder import open_folder

            self.folder = stack.enter_context(
                open_folder(settings.run_dir, problem, method, settings, record)
            )
            record, self.seed = self.folder.record, self.folder.seed
        self._record = record
        self._earlier_usage = record.usage
        self._usage: Callable[[], Usage] | None = None
        self._ledger = replace(record.position.ledger)
        self._sampler = Sampler(problem.searched, self.seed, settings.budget, self._ledger)
        self._sampler.failures += record.failures
        self._plan: TimePlan | None = None
        self._rounds: Generator[Round, None, Outcome] | None = None
        self._outcome: Outcome | None = None
        self._calls_made = 0
        stack.callback(self._abandon_round)

    @property
    def deadline(self) -> float:
        return self._settings.deadline

    @property
    def is_one_of_several(self) -> bool:
        return bool(self._spec.label)

    @property
    def is_checking(self) -> bool:
        """Whether the open round only checks a changed oracle."""
        return self.folder is not None and not self.folder.confirmed

    @property
    def round_number(self) -> int:
        """The number of the open round, counted from 1."""
        return self._ledger.rounds + 1

    @property
    def min_round_calls(self) -> int:
        return self._sampler.min_round_calls

    @property
    def spare_calls(self) -> int:
        """The calls that may still go to duplicates of slow work."""
        if self._record.position.outcome is not None:
            return 0
        checking = 0 if self.folder is None else self.folder.checking_calls
        return max(0, self._method.spare_calls - self._record.usage.repeated_calls - checking)

    def claim(self) -> bool:
        """Take the folder over, unless the oracle must be checked first. Tell whether any call is needed."""
        position = self._record.position
        unconfirmed = self.folder is not None and self.folder.needs_confirming
        if self.folder is not None and not unconfirmed:
            self.folder.confirm()
        if self._display is not None:
            self._display.resume(self._ledger.calls, position.latest, self._spec.label)
        if position.outcome is not None and not unconfirmed:
            logger.info("%s had already ended. To continue it, raise the budget.", self._name)
            return False
        if position.nit:
            logger.info(
                "Resuming %safter step %d.", self._spec.label and f"{self._spec.label} ", position.nit
            )
        return True

    def start(self, usage: Callable[[], Usage], workers: int) -> None:
        """Begin, with `workers` to count on. `usage` tells where the time and the work have gone since."""
        self._rounds = self._solve(usage, workers)

    def advance(self) -> Round | None:
        """Go on from the last round, which must be complete, to the next. None: the run has ended."""
        assert self._rounds is not None
        try:
            return next(self._rounds)
        except StopIteration as stop:
            self._outcome = stop.value
            return None

    def cut_short(self, ending: Status) -> None:
        """End without another call. The position is left alone, so a resumed run is not changed by it."""
        self._abandon_round()
        self._outcome = self._record.position.outcome or self._conclude_at_once(ending)

    def stop(self) -> None:
        """End because the caller of an `Optimizer` asks to. A method's own message would blame a callback."""
        self.cut_short(Status.STOPPED)
        if self._outcome is not None and self._outcome.status is Status.STOPPED:
            message = "stop() ended the run. Resume it, or start from this point, to go on."
            self._outcome = replace(self._outcome, message=message)

    def run_out_of_time(self) -> None:
        self.cut_short(self._record.position.ending or Status.BUDGET_SPENT)
        assert self._outcome is not None
        if self._record.position.outcome is None:
            assert self._settings.time_limit is not None
            note = "The time ran out in the middle of a round, so the final estimates were not made."
            outcome = replace(self._outcome, notes=(*self._outcome.notes, note))
            self._outcome = ended_by_time(outcome, self._settings.time_limit)

    def finish(self) -> Result:
        """Return the result of a run that has ended, once it is stored."""
        outcome = self._outcome or self._record.position.outcome
        assert outcome is not None
        self._update_usage()
        result = self._interrupts.result = result_of(
            outcome, self._record, self._ledger, self._spec, self.seed
        )
        try:
            if self.folder is not None:
                self.folder.finish(result)
        except RunFolderError as error:
            if self._interrupts.received is not None:
                # The signal is about to take this error's place.
                logger.error("%s", error)
            error.result = result  # type: ignore[attr-defined]
            error.add_note(f"The run itself ended, and this error's `result` holds its answer:\n{result}")
            raise
        if result.status is Status.INTERRUPTED:
            saved = "" if self.folder is None else f" Resume it from {self.folder.path}."
            point = np.array2string(result.x, separator=", ", threshold=20)
            logger.warning(
                "%s was interrupted after step %d, at x = %s.%s", self._name, result.nit, point, saved
            )
        return result

    def save(self) -> None:
        if self.folder is not None:
            self._update_usage()
            self.folder.save()

    def save_failures(self, work: Round) -> None:
        """Save at once, with the failures of the open round."""
        self._record.round_failures = work.failures
        self.save()

    def note_error(self, error: BaseException) -> None:
        self._abandon_round()
        self._update_usage()
        if self.folder is not None:
            self.folder.note_error(error)

    def _abandon_round(self) -> None:
        if self._rounds is not None:
            self._rounds.close()

    def _solve(self, usage: Callable[[], Usage], workers: int) -> Generator[Round, None, Outcome]:
        yield from self._confirm_oracle()
        if (outcome := self._record.position.outcome) is not None:
            return outcome
        self._usage = usage
        self._size_rounds(workers)
        yield from self._begin_time_plan()
        while (position := self._record.position).ending is None:
            progress = yield from self._step(position)
            if self._callback_stops(progress) and self._record.position.ending is None:
                return self._conclude_at_once(Status.STOPPED)
        return (yield from self._conclude(position.state, position.ending))

    def _confirm_oracle(self) -> Generator[Round, None, None]:
        """If a resumed run's oracle looks changed, see that it repeats its stored answers."""
        if self.folder is not None and self.folder.needs_confirming:
            repeated = self._earlier_usage.repeated_calls + self.folder.checking_calls
            self._earlier_usage = replace(self._earlier_usage, repeated_calls=repeated)
            yield from self.folder.check_oracle()
            with self._interrupts.allowed(False):
                self.folder.confirm()

    def _begin_time_plan(self) -> Generator[Round, None, None]:
        """Set the first step's budget under a time limit, and reopen a run that was concluding for one."""
        stored, budget = self._record.position, self._settings.budget
        was_out_of_time = stored.ending is Status.BUDGET_SPENT and (stored.planned or math.inf) < budget
        if self.deadline < math.inf:
            # The first table loads libraries, for which there is no time after the deadline.
            self._record.history.table()
        if self.deadline == math.inf or self._spec.fixed_size:
            if was_out_of_time:
                self._record.position = replace(stored, ending=None)
            return
        self._plan = TimePlan(self.deadline, budget, self._problem.x0.size, self.min_round_calls)
        self._set_budget(self._plan.first_budget(self._ledger.calls, stored.planned))
        self._record.position = replace(stored, planned=self._sampler.budget)
        if was_out_of_time:
            # The conclusion's calls that were paid for are kept, and then the new time is used.
            yield from self._closing(stored.state, Status.BUDGET_SPENT)
            self._set_budget(self._plan.first_budget(self._ledger.calls))
            with self._interrupts.allowed(False):
                self._update_position(ending=None, planned=self._sampler.budget)

    def _step(self, position: Position) -> Generator[Round, None, Progress]:
        state, report = yield from self._answer(self._method.step(position.state, self._sampler))
        progress = progress_of(report, position, self._ledger, self._problem)
        planned, ending = None, report.ending
        if self._plan is not None:
            planned, ending = self._plan.after_step(self._ledger.calls, self._sampler.budget, ending)
            self._set_budget(planned)
        with self._interrupts.allowed(False):
            self._record.history.append(progress)
            self._update_position(state=state, latest=progress, ending=ending, planned=planned)
            if self._display is not None:
                self._display.step(progress, self._spec.label)
        return progress

    def _closing(self, state: Any, ending: Status) -> Generator[Round, None, Outcome]:
        conclusion = self._method.conclude(state, self._sampler, ending)
        # A multistart's choice passes on the outputs of a run.
        if not self._spec.fixed_size:
            conclusion = with_outputs(conclusion, self._sampler)
        return (yield from self._answer(conclusion))

    def _conclude(self, state: Any, ending: Status) -> Generator[Round, None, Outcome]:
        outcome = in_user_units((yield from self._closing(state, ending)), self._problem)
        outcome = allowing_for_precision(outcome, self._spec)
        budget, notes = self._record.position.budget, outcome.notes
        if self._record.position.round_calls is not None:
            notes += (
                f"The number of workers set min_round_calls to {self.min_round_calls}. To repeat the run, "
                "give that value.",
            )
        if ending is Status.BUDGET_SPENT and self._sampler.budget < self._settings.budget:
            # Stored under the budget that it really had, the run goes on when it is resumed.
            budget = self._sampler.budget
            assert self._settings.time_limit is not None
            outcome = ended_by_time(outcome, self._settings.time_limit)
        outcome = replace(outcome, notes=notes)
        with self._interrupts.allowed(False):
            self._update_position(outcome=outcome, budget=budget, planned=None)
        return outcome

    def _conclude_at_once(self, ending: Status) -> Outcome:
        self._sampler.budget = self._ledger.calls
        try:
            next(self._method.conclude(self._record.position.state, self._sampler, ending))
        except StopIteration as stop:
            return in_user_units(stop.value, self._problem)
        raise AssertionError("A method asked for a round with no calls left.")

    def _size_rounds(self, workers: int) -> None:
        least = getattr(self._method.options, "min_round_calls", 1)
        if least == POOL_SIZED:
            least = self._record.position.round_calls or max(workers, 1)
            self._record.position = replace(self._record.position, round_calls=least)
        self._sampler.min_round_calls = least

    def _set_budget(self, budget: int) -> None:
        if self._display is not None:
            self._display.change_budget(budget - self._sampler.budget)
        self._sampler.budget = budget

    def _update_position(self, **changes: Any) -> None:
        self._record.position = replace(self._record.position, ledger=replace(self._ledger), **changes)
        if self.folder is not None:
            self.folder.end_step()
            if self.folder.save_is_due:
                self.save()

    def _callback_stops(self, progress: Progress) -> bool:
        if self._settings.callback is None:
            return False
        try:
            answer = self._settings.callback(replace(progress, x=progress.x.copy()))
        except StopIteration:
            return True
        return answer is True or answer is np.True_

    def _answer(self, rounds: Rounds[T]) -> Generator[Round, None, T]:
        """Yield a round for each list of batches that the method yields, and send it the answers."""
        moments: Any = None
        while True:
            try:
                batches = rounds.send(moments)
            except StopIteration as stop:
                return stop.value  # type: ignore[no-any-return]
            work = self._sampler.open_round(batches, self._spec.keeps_calls(self._ledger.shapes))
            yield from self._complete(work)
            moments = self._sampler.close_round(work)

    def _complete(self, work: Round) -> Generator[Round, None, None]:
        """Yield the round, less what the journal answers, and keep its pieces as they come."""
        if self.folder is not None:
            self.folder.begin_round(work, self._ledger.rounds)
            if self._display is not None:
                self._display.resume(sum(_calls_in(work, *known) for known in work.finished()), None, "")
        self._record.evaluations.begin_round(self.round_number, work)
        work.on_piece, self._calls_made = partial(self._take_piece, work), 0
        try:
            yield work
        finally:
            work.on_piece = None
            self._record.evaluations.end_round()
            self._record.failures += work.failures
            self._record.round_failures = []
            self._sampler.failures += work.failures
        if self.folder is not None:
            self.folder.end_round()
        if self._plan is not None:
            self._plan.note_round(self._calls_made)

    def _take_piece(self, work: Round, index: int, piece: Piece) -> None:
        with self._interrupts.allowed(False):
            self._calls_made += (calls := _calls_in(work, index, piece))
            self._record.round_failures += piece.failures
            if self.folder is not None:
                self.folder.add_piece(work, index, piece)
                if self.folder.save_is_due:
                    # These include timeouts and deaths, which come with no piece.
                    self.save_failures(work)
            if self._display is not None:
                self._display.count(calls)

    def _update_usage(self) -> None:
        if self._usage is not None:
            self._record.usage = self._earlier_usage + self._usage()

    @property
    def _name(self) -> str:
        return self._spec.label.capitalize() or "The run"


def save_after_error(runs: Sequence[LiveRun], error: BaseException, may_discard: bool = True) -> None:
    """Save what the runs have. New runs that all have nothing to show leave nothing, if `may_discard`."""
    for run in runs:
        run.note_error(error)
    folders = [run.folder for run in runs if run.folder is not None and run.folder.confirmed]
    if may_discard and all(folder.has_nothing_to_show for folder in folders):
        for folder in folders:
            folder.discard()
        return
    try:
        for folder in folders:
            folder.save_unfinished()
    except RunFolderError as unsaved:
        if not isinstance(error, RunFolderError):
            error.add_note(str(unsaved))
        return
    if folders:
        place = folders[0].path.parent if runs[0].is_one_of_several else folders[0].path
        error.add_note(f"The run is saved in {place}, and can be resumed once the cause is fixed.")


def _calls_in(work: Round, index: int, piece: Piece) -> int:
    return work.layouts[index].calls(piece.start, piece.stop)
