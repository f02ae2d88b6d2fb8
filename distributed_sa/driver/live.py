"""One run in progress, whatever its method. It owns the budget, callbacks, history and checkpoints.

It never waits for the oracle: `advance` returns what it needs next, and the caller sees to that.
"""

import logging
import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import RunFolderError
from ..methods.base import POOL_SIZED, Outcome, Status
from ..methods.closing_outputs import with_outputs
from ..results.history import Progress
from ..results.result import Result
from ..results.usage import Usage
from ..runs.record import Position, Record
from ..sampling.sampler import Sampler
from .assembly import allowing_for_precision, ended_by_time, in_user_units, progress_of, result_of
from .display import Display
from .exchange import Exchange, Wait, Waits
from .interrupts import Interrupts
from .schedule import STEP, Schedule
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
        self._sampler.asynchronous = settings.asynchronous
        self._schedule = Schedule(spec, record, self.seed)
        self._exchange = Exchange(
            spec, record, self._sampler, self._schedule, self.folder, display, interrupts, self._update_usage
        )
        self._budget = settings.budget
        """That of the next step. A time limit lowers it."""
        self._waits: Waits[Outcome] | None = None
        self._outcome: Outcome | None = None
        self._workers = 1
        stack.callback(self._abandon_rounds)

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
    def last_opened(self) -> int:
        """The highest number that a `Wait` has given some work, in this process or an earlier one."""
        return self._ledger.parcels if self._settings.asynchronous else self._ledger.rounds

    @property
    def reserved_calls(self) -> int:
        return self._ledger.reserved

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
        self._waits = self._solve(usage, workers)

    def advance(self, room: int = 0) -> Wait | None:
        """Go on from the last wait, which must be over, to the next. None: the run has ended."""
        assert self._waits is not None
        try:
            return self._waits.send(room) if room else next(self._waits)
        except StopIteration as stop:
            self._outcome = stop.value
            return None

    def cut_short(self, ending: Status) -> None:
        """End without another call. The position is left alone, so a resumed run is not changed by it."""
        self._abandon_rounds()
        self._outcome = self._record.position.outcome or self._conclude_at_once(ending)

    def stop(self) -> None:
        """End because the caller of an `Optimizer` asks to. A method's own message would blame a callback."""
        self.cut_short(Status.STOPPED)
        if self._outcome is not None and self._outcome.status is Status.STOPPED:
            message = "stop() ended the run. Resume it, or start from this point, to go on."
            self._outcome = replace(self._outcome, message=message)

    def run_out_of_time(self) -> None:
        self._abandon_rounds()
        self._outcome = self._record.position.outcome or self._timed_out()

    def finish(self) -> Result:
        """Return the result of a run that has ended, once it is stored."""
        outcome = self._outcome or self._record.position.outcome
        assert outcome is not None
        self._update_usage()
        result = result_of(outcome, self._record, self._ledger, self._spec, self.seed)
        if self._settings.asynchronous:
            schedule = self._schedule.plain(self._record.position.events, outcome.out_of_time)
            result = replace(result, schedule=schedule)
        self._interrupts.result = result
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
        """Save at once, with the failures of the open rounds."""
        self._exchange.save_failures()

    def note_error(self, error: BaseException) -> None:
        self._abandon_rounds()
        self._update_usage()
        if self.folder is not None:
            self.folder.note_error(error)

    def _abandon_rounds(self) -> None:
        if self._waits is not None:
            self._waits.close()
        self._exchange.abandon()

    def _solve(self, usage: Callable[[], Usage], workers: int) -> Waits[Outcome]:
        yield from self._confirm_oracle()
        if (outcome := self._record.position.outcome) is not None:
            return outcome
        self._usage = usage
        self._size_rounds(workers)
        yield from self._begin_time_plan()
        while not self._schedule.is_over:
            if (ending := self._schedule.next_ending(self._record.position.ending)) is None:
                progress = yield from self._step()
                if self._callback_stops(progress) and self._record.position.ending is None:
                    return self._conclude_at_once(Status.STOPPED)
                continue
            outcome = yield from self._closing(ending)
            if self._schedule.is_over or (self._record.position.ending and not self._schedule.has_more):
                return self._concluded(outcome, ending)
            # The run was taken further after this conclusion.
            self._update_position(ending=None)
        return self._at_schedules_end()

    def _confirm_oracle(self) -> Waits[None]:
        """If a resumed run's oracle looks changed, see that it repeats its stored answers."""
        if self.folder is not None and self.folder.needs_confirming:
            repeated = self._earlier_usage.repeated_calls + self.folder.checking_calls
            self._earlier_usage = replace(self._earlier_usage, repeated_calls=repeated)
            for work in self.folder.check_oracle():
                yield Wait({work: 0}, {work})
            with self._interrupts.allowed(False):
                self.folder.confirm()

    def _begin_time_plan(self) -> Waits[None]:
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
        width = self.min_round_calls if not self._settings.asynchronous else self._workers
        self._exchange.plan = plan = TimePlan(self.deadline, budget, self._problem.x0.size, width)
        self._set_budget(plan.first_budget(self._asked, stored.planned))
        self._record.position = replace(stored, planned=self._budget)
        if was_out_of_time:
            # The conclusion's calls that were paid for are kept, and then the new time is used.
            yield from self._closing(Status.BUDGET_SPENT)
            self._set_budget(plan.first_budget(self._asked))
            self._update_position(ending=None, planned=self._budget)

    def _step(self) -> Waits[Progress]:
        position, sampler = self._record.position, self._sampler
        sampler.budget = yield from self._exchange.begin(STEP, self._budget)
        state, report = yield from self._exchange.answer(self._method.step(position.state, sampler))
        progress = progress_of(report, position, self._ledger, self._problem)
        planned, ending = None, report.ending
        if (plan := self._exchange.plan) is not None:
            planned, ending = plan.after_step(self._asked, sampler.budget, ending)
            self._set_budget(planned)
        elif sampler.budget < self._budget and ending is Status.BUDGET_SPENT and not self._settings.schedule:
            # A resumed step was repeated under the budget that it had.
            ending = None
        with self._interrupts.allowed(False):
            self._record.history.append(progress)
            self._update_position(state=state, latest=progress, ending=ending, planned=planned)
            if self._display is not None:
                self._display.step(progress, self._spec.label)
        return progress

    def _closing(self, ending: Status) -> Waits[Outcome]:
        self._sampler.budget = yield from self._exchange.begin(ending.value, self._budget)
        conclusion = self._method.conclude(self._record.position.state, self._sampler, ending)
        # A multistart's choice passes on the outputs of a run.
        if not self._spec.fixed_size:
            conclusion = with_outputs(conclusion, self._sampler)
        return (yield from self._exchange.answer(conclusion))

    def _concluded(self, outcome: Outcome, ending: Status) -> Outcome:
        outcome = allowing_for_precision(in_user_units(outcome, self._problem), self._spec)
        budget, notes, limit = self._record.position.budget, outcome.notes, self._settings.time_limit
        if self._record.position.round_calls is not None:
            notes += (
                f"The number of workers set min_round_calls to {self.min_round_calls}. To repeat the run, "
                "give that value.",
            )
        if (
            ending is Status.BUDGET_SPENT
            and self._sampler.budget < self._settings.budget
            and limit is not None
        ):
            # Stored under the budget that it really had, the run goes on when it is resumed.
            budget, outcome = self._sampler.budget, ended_by_time(outcome, limit)
        outcome = replace(outcome, notes=notes)
        self._update_position(outcome=outcome, budget=budget, planned=None, ending=ending)
        return outcome

    def _conclude_at_once(self, ending: Status) -> Outcome:
        self._exchange.abandon()
        self._sampler.budget = self._ledger.calls
        try:
            next(self._method.conclude(self._record.position.state, self._sampler, ending))
        except StopIteration as stop:
            return in_user_units(stop.value, self._problem)
        raise AssertionError("A method asked for a round with no calls left.")

    def _timed_out(self) -> Outcome:
        assert self._settings.time_limit is not None
        outcome = self._conclude_at_once(self._record.position.ending or Status.BUDGET_SPENT)
        note = "The time ran out in the middle of a round, so the final estimates were not made."
        return ended_by_time(replace(outcome, notes=(*outcome.notes, note)), self._settings.time_limit)

    def _at_schedules_end(self) -> Outcome:
        """End as the run did that is being repeated: that was cut short here."""
        assert self._settings.schedule is not None
        if self._settings.schedule.get("out_of_time") and self._settings.time_limit is not None:
            return self._timed_out()
        message = "The run that wrote the schedule was stopped here. Leave schedule out to go further."
        return replace(self._conclude_at_once(Status.STOPPED), message=message)

    @property
    def _asked(self) -> int:
        return self._ledger.calls + self._ledger.reserved

    def _size_rounds(self, workers: int) -> None:
        least, self._workers = getattr(self._method.options, "min_round_calls", 1), max(workers, 1)
        if least == POOL_SIZED and self._settings.asynchronous:
            least = 1
        elif least == POOL_SIZED:
            least = self._record.position.round_calls or self._workers
            self._record.position = replace(self._record.position, round_calls=least)
        self._sampler.min_round_calls = least

    def _set_budget(self, budget: int) -> None:
        if self._display is not None:
            self._display.change_budget(budget - self._budget)
        self._budget = budget

    def _update_position(self, **changes: Any) -> None:
        with self._interrupts.allowed(False):
            changes |= {"ledger": replace(self._ledger), "events": self._schedule.cursor}
            self._record.position = replace(self._record.position, **changes)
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
