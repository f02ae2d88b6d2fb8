"""`Optimizer`: a run whose calls the caller makes."""

import math
import numbers
import os
import threading
import weakref
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from time import monotonic
from typing import Any, NoReturn, Self

import numpy as np
from numpy.typing import ArrayLike

from ..driver.display import open_display
from ..driver.exchange import Wait, calls_wanted
from ..driver.interrupts import Interrupts
from ..driver.live import LiveRun, save_after_error
from ..driver.spec import RunSpec
from ..errors import InputError
from ..execution import one_thread
from ..execution.meter import Meter
from ..methods.base import POOL_SIZED
from ..methods.registry import build_method
from ..problem import define_problem
from ..problem.outputs import DEFAULT_CONFIDENCE
from ..problem.statistics import Statistic
from ..results.result import Result
from ..runs.fingerprint import describe_problem
from ..runs.settings import run_settings
from ..runs.told import Told, ToldLog
from ..sampling.failures import Fault
from ..sampling.outputs import Shapes
from ..validation import one_of, whole_number
from .asked_round import AskedRound, CallId, read_id, short_hash
from .call import Call
from .keywords import checks_keywords
from .open_calls import OpenCalls

_BY_FOLDER: "weakref.WeakValueDictionary[Path, Optimizer]" = weakref.WeakValueDictionary()


class Optimizer:
    """A run whose simulations you make yourself: `ask` for calls, make them anywhere, and `tell` the answers.

    For the same arguments and answers, the result is exactly that of `minimize`. Ray is not used. Several
    threads may use one optimizer at once, and leaving a `with` block closes it.

    ```python
    run = Optimizer([0.0, 0.0], budget=500, seed=1)
    while calls := run.ask():
        for call in calls:
            run.tell(call, simulate(call.x, call.rng))
    result = run.result()
    ```

    With `asynchronous=True`, use `ask(count)` whenever workers are free, and go on until `done`.

    Args:
        x0: The starting point.
        oracles: What you can evaluate: `"fun"` for values, `"grad"` for gradients, or `("fun", "grad")` for
            both in separate calls.
        grad: If True, you answer each `"fun"` call with `(value, gradient)`.
        objective: The statistic to minimize, if each answer is a dict of named outputs. A name alone is
            short for its `Mean`.
        constraints: Exact and noisy constraints, as for `minimize`.
        confidence: The probability with which all the noisy inequalities are to hold at the solution.
        bounds: SciPy's `Bounds`, or a `(low, high)` pair for each variable. No call lies outside them.
        integrality: True for each variable that takes whole values only, or one flag for all.
        log_scale: True for each positive variable to search in its logarithm, or one flag for all.
        method: `"adaptive"` or `"penalty"`.
        budget: The most calls that the run asks for. A vectorized call counts once for each row.
        tol: Stop early once the samples show that the norm of the Lagrangian's gradient is below this.
        time_limit: The most seconds, counted from when this object is made. After that, `ask` ends the run.
        vectorized: If True, `Call.x` is an `(m, n)` array, and you tell an answer for each row.
        maximize: If True, maximize the objective.
        x_scale: The typical size of a change in each variable, or one size for all.
        names: A name for each variable, for summaries and reports.
        seed: A whole number that fixes every random draw. With None, one is drawn.
        asynchronous: If True, `ask(count)` doesn't wait for the calls that are out, and the method goes on
            with the answers that are in. The result then depends on the order of your asks and answers.
        schedule: The `Result.schedule` of such a run, to repeat it whatever that order is. It implies
            `asynchronous`, and supplies the seed and the effect of any time limit.
        on_error: What to do when you tell that a call failed. With `"stop"`, `tell` raises `OracleError`.
            With `"retry"`, it does so only after `retries` further failures. In both cases the call stays
            open. With `"shorten"`, the call is closed and the method tries a shorter step.
        retries: How often one call may fail under `"retry"` before `tell` raises.
        run_dir: A folder for the run. Each answer is stored there before `tell` returns, so the process may
            exit at any time.
        resume: If True, continue the run in `run_dir`, or start one if it has none. An earlier `Optimizer` of
            this process that holds the folder is closed.
        callback: `callback(progress)` is called with a `Progress` after each step. It stops the run by
            returning True or raising `StopIteration`.
        progress: Whether to show progress on standard error. None shows it only on a terminal.
        options: The method's settings, as for `minimize`, except that `min_round_calls` must be a number.

    Raises:
        InputError: An argument is wrong.
        RunFolderError: `run_dir` can't be used.
    """

    @checks_keywords(
        "Optimizer",
        jac="Write oracles=('fun', 'grad'), or grad=True to tell (value, gradient) for each call.",
        **dict.fromkeys(("fun", "args", "workers"), "You make its calls yourself: see ask and tell."),
    )
    def __init__(
        self,
        x0: ArrayLike,
        *,
        oracles: str | Sequence[str] = "fun",
        grad: bool = False,
        objective: Statistic | str | None = None,
        constraints: Any = (),
        confidence: float = DEFAULT_CONFIDENCE,
        bounds: Any = None,
        integrality: ArrayLike | None = None,
        log_scale: ArrayLike | None = None,
        method: str = "adaptive",
        budget: float = 10_000,
        tol: float | None = None,
        time_limit: float | None = None,
        vectorized: bool = False,
        maximize: bool = False,
        x_scale: ArrayLike | None = None,
        names: Sequence[str] | None = None,
        seed: int | None = None,
        asynchronous: bool = False,
        schedule: Mapping[str, Any] | None = None,
        on_error: str = "stop",
        retries: int = 2,
        run_dir: str | os.PathLike[str] | None = None,
        resume: bool = False,
        callback: Callable[..., Any] | None = None,
        progress: bool | None = False,
        options: Any = None,
    ) -> None:
        fun, gradient = _stand_ins(oracles, grad)
        problem = define_problem(
            fun,
            x0,
            grad=gradient,
            constraints=constraints,
            bounds=bounds,
            vectorized=vectorized,
            maximize=maximize,
            x_scale=x_scale,
            names=names,
            objective=objective,
            confidence=confidence,
            integrality=integrality,
            log_scale=log_scale,
        )
        settings = run_settings(
            budget=budget,
            tol=tol,
            time_limit=time_limit,
            seed=seed,
            asynchronous=asynchronous,
            schedule=schedule,
            on_error=on_error,
            retries=retries,
            run_dir=run_dir,
            resume=resume,
            callback=callback,
            progress=progress,
        )
        built = build_method(method, problem, settings.budget, settings.tol, options)
        if getattr(built.options, "min_round_calls", None) == POOL_SIZED and not settings.asynchronous:
            raise InputError(
                f"min_round_calls={POOL_SIZED!r} needs a pool of workers, and an Optimizer has none. Give "
                "the number of calls that you can make at once."
            )
        self._vectorized, self._policy = problem.oracle.vectorized, settings.policy
        self._lock = threading.RLock()
        self._meter = Meter(remote=False)
        self._open, self._wait, self._shapes = OpenCalls(), Wait(), Shapes()
        self._began = False
        self._result: Result | None = None
        self._why_closed = "it was closed"
        if (
            settings.run_dir is not None
            and resume
            and (earlier := _BY_FOLDER.get(settings.run_dir.resolve()))
        ):
            earlier._shut("a later Optimizer resumed its run")
        stack = ExitStack()
        # Nothing in the stack refers to this object, so dropping it releases the folder.
        self._release = weakref.finalize(self, stack.close)
        try:
            with one_thread():
                display = stack.enter_context(open_display(settings.progress, settings.budget))
                self._run = LiveRun(RunSpec(problem, built, settings), stack, Interrupts(), display)
            if self._run.folder is not None:
                # The answers are the caller's to vouch for, also in a run that `minimize` began.
                self._run.folder.needs_confirming = False
                _BY_FOLDER[self._run.folder.path.resolve()] = self
            self._log = None if settings.run_dir is None else ToldLog(settings.run_dir)
            self._failures = Counter(() if self._log is None else self._log.failed())
            self._token = short_hash(repr((self._run.seed, built.name, describe_problem(problem))).encode())
            self._run.claim()
            self._meter.start()
            self._run.start(self._meter.usage, 0)
            self._stored = {} if self._log is None else self._log.read()
            self._go_on()
        except BaseException:
            self._release()
            raise

    @property
    def done(self) -> bool:
        """Whether the run is over, so that `result` has its answer."""
        return self._result is not None

    def ask(self, count: int | None = None) -> list[Call]:
        """Return calls to make, which may all be made at once.

        Args:
            count: The most calls to return, of those that were not handed out before. Fewer, or none, means
                that the run needs answers first. With None, return all that still need an answer: asking
                again then gives the same calls, less those told meanwhile.

        Returns:
            The calls. The list is empty once the run is over, and without `count` only then.

        Raises:
            InputError: The optimizer was closed before its run was over.
        """
        count = None if count is None else whole_number("count", count, 0)
        with self._lock:
            if self._result is not None:
                return []
            self._refuse_closed()
            if monotonic() >= self._run.deadline:
                self._end(self._run.run_out_of_time)
                return []
            if count is None:
                while self._wait.for_room and not (self._open.count or self.done):
                    self._go_on(room=1)
                return self._open.all()
            workers = self._open.count - len(self._open.unsent) + count
            while self._wait.for_room and len(self._open.unsent) < count and not self.done:
                self._go_on(calls_wanted(count - len(self._open.unsent), workers))
            return self._open.take(count)

    def tell(self, call: Call | str, answer: Any, *, seconds: float | None = None, node: str = "") -> None:
        """Give the answer to an open call. Calls may be told in any order.

        Args:
            call: The call, or its `id`.
            answer: What `fun` or `grad` would have returned. An exception or a NaN says that the call failed.
            seconds: How long the call took, for `Result.evaluations`.
            node: The name of the machine that made it, for `Result.evaluations`.

        Raises:
            InputError: The call is not open in this run, or the answer has the wrong type or shape. Nothing
                has changed.
            OracleError: The call failed, and `on_error` says to stop. The call stays open.
        """
        with self._lock:
            asked, (name, *_) = self._find(call)
            if seconds is not None and not (isinstance(seconds, numbers.Real) and 0 <= seconds < math.inf):
                raise InputError(f"seconds must be a finite number from 0 up, or None; got {seconds!r}.")
            if not isinstance(node, str):
                raise InputError(f"node must be a string; got {node!r}.")
            # Parcels that were opened before the first answer must agree with it too.
            asked.work.shapes = asked.work.shapes.including(self._shapes)
            told, fault = asked.read(name, answer, seconds, node)
            if fault is not None:
                self._fail(asked, name, told, fault)
            else:
                if self._log is not None:
                    self._log.append(name, told)
                with self._closing_on_error():
                    self._take(asked, name, told)
            if self._wait.is_over:
                self._go_on()

    def abandon(self, call: Call | str) -> None:
        """Say that a call will never be answered, for a reason that says nothing about its point.

        A lost machine is such a reason, and a crash of the simulator is not: tell its exception. `ask` hands
        out the same point and sample again, under a new id and at no cost to the budget.

        Args:
            call: The call, or its `id`.

        Raises:
            InputError: The call is not open in this run.
        """
        with self._lock:
            self._open.abandon(*self._find(call))

    def result(self) -> Result:
        """Return the result of a run that is over.

        Raises:
            InputError: Calls are still open. Tell their answers, or use `stop`.
        """
        with self._lock:
            if self._result is None:
                self._refuse_closed()
                raise InputError(
                    f"The run is not over: {self._open.count:,} calls of round {self._run.round_number} are "
                    "open. Go on until it is done, or end the run with stop()."
                )
            return self._result

    def stop(self) -> Result:
        """End the run at its last complete step, and return its result.

        No further call is asked for, so the result may lack standard errors. A run with a `run_dir` can be
        resumed.
        """
        with self._lock:
            if self._result is None:
                self._refuse_closed()
                self._end(self._run.stop)
            return self.result()

    def close(self) -> None:
        """Save the run and release `run_dir`, without ending the run. This object can then do no more.

        The end of the run, or of the process, releases the folder too.
        """
        self._shut("it was closed")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __reduce__(self) -> NoReturn:
        raise InputError("An Optimizer can't be pickled or copied. Give it a run_dir, and resume from that.")

    def _shut(self, reason: str) -> None:
        with self._lock:
            if self._release.alive:
                self._why_closed = reason
                try:
                    self._run.save()
                finally:
                    self._release()

    def _refuse_closed(self) -> None:
        if not self._release.alive:
            advice = "" if self._log is None else " Make a new one with run_dir and resume=True."
            raise InputError(f"This Optimizer can't go on, as {self._why_closed}.{advice}")

    def _find(self, call: Any) -> tuple[AskedRound, CallId]:
        parts = read_id(call)
        if self._result is None:
            self._refuse_closed()
        if parts.run != self._token:
            raise InputError(f"Call {parts} belongs to another run, with another seed, problem or method.")
        return self._open.round_of(parts, self._run.last_opened, self.done), parts

    def _fail(self, asked: AskedRound, name: str, told: Told, fault: Fault) -> None:
        """Record a failed call, and follow the policy."""
        failure = asked.record(name, fault, told.node)
        self._meter.node(told.node, told.node).failures += 1
        self._failures[name] += 1
        with self._closing_on_error():
            if self._log is not None:
                self._log.note_failure(name)
            if self._policy.on_error == "shorten":
                self._take(asked, name, told)
            else:
                self._meter.repeated_calls += failure.rows
                self._open.unsent[name] = asked
            self._run.save()
        if self._policy.on_error != "shorten" and self._failures[name] >= self._policy.tries(fault.kind):
            error = failure.as_error(asked.work.seed)
            error.add_note(f"Call {name} stays open: tell it again once the cause is fixed.")
            raise error

    def _take(self, asked: AskedRound, name: str, told: Told) -> None:
        seconds = 0.0 if math.isnan(told.seconds) else told.seconds
        self._meter.count_work(self._meter.node(told.node, told.node), len(told.answer), seconds)
        asked.add(name, told)
        self._open.close(asked, name)
        self._shapes = asked.work.shapes
        if not asked.open:
            self._wait.needed.discard(asked.work)
            self._meter.close_round(0)

    def _go_on(self, room: int = 0) -> None:
        """Go on until the run waits for `room`, or for a call that is not stored yet."""
        with self._closing_on_error(), one_thread():
            while (wait := self._run.advance(room)) is not None:
                self._wait, self._began, room = wait, True, 0
                for work, number in wait.opened.items():
                    self._hold(
                        AskedRound(work, number, self._run.round_number, self._token, self._vectorized)
                    )
                wait.needed.difference_update([work for work in wait.needed if work.complete])
                if not wait.is_over:
                    break
            else:
                self._end(lambda: None)
                return
            if self._log is not None:
                self._run.save()
                self._log.clear()

    def _hold(self, asked: AskedRound) -> None:
        self._open.add(asked)
        if asked.open:
            self._meter.open_round(0)
        for name in [name for name in asked.open if name in self._stored]:
            self._take(asked, name, self._stored.pop(name))

    def _end(self, conclude: Callable[[], None]) -> None:
        try:
            with one_thread():
                conclude()
                self._result = self._run.finish()
        finally:
            self._why_closed = "its result could not be stored"
            self._release()

    @contextmanager
    def _closing_on_error(self) -> Iterator[None]:
        """A step that has failed halfway can only be taken again from the folder."""
        try:
            yield
        except BaseException as error:
            if self._release.alive:
                self._why_closed = f"it ended with {type(error).__name__}"
                try:
                    save_after_error([self._run], error, may_discard=not self._began)
                finally:
                    self._release()
            raise


def _stand_ins(oracles: Any, grad: Any) -> tuple[Any, Any]:
    """Return the `fun` and `grad` that describe the problem as one with these oracles."""
    if not isinstance(grad, (bool, np.bool_)):
        raise InputError(
            f"grad must be True or False, as an Optimizer calls no function itself; got {grad!r}. To be "
            "asked for gradients in calls of their own, pass oracles=('fun', 'grad')."
        )
    listed = list(oracles) if np.iterable(oracles) and not isinstance(oracles, str) else [oracles]
    given = {one_of("oracles", name, ("fun", "grad")) for name in listed}
    if not given:
        raise InputError("oracles is empty. Name 'fun', 'grad' or both.")
    if grad and given != {"fun"}:
        raise InputError(
            "With grad=True each 'fun' call gives the gradient too, so oracles can't hold 'grad'."
        )
    return (_told if "fun" in given else None), (_told if "grad" in given else grad)


def _told(x: Any, rng: Any) -> NoReturn:
    raise AssertionError("An Optimizer is told its answers.")
