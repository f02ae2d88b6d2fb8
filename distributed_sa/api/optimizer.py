"""`Optimizer`: a run whose calls the caller makes."""

import math
import numbers
import os
import threading
import weakref
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from time import monotonic
from typing import Any, NoReturn, Self

import numpy as np
from numpy.typing import ArrayLike

from ..driver.display import open_display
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
from ..validation import one_of
from .asked_round import AskedRound, read_id, short_hash
from .call import Call
from .keywords import checks_keywords

_BY_FOLDER: "weakref.WeakValueDictionary[Path, Optimizer]" = weakref.WeakValueDictionary()


class Optimizer:
    """`minimize`, turned inside out: `ask` for calls, make them anywhere, and `tell` their answers.

    For the same arguments and answers, the result has the same bits as that of `minimize`.

    Args:
        oracles: Which functions you can evaluate: "fun", "grad", or ("fun", "grad").
        grad: True: each "fun" call is answered with (value, gradient), as in `minimize`.
        on_error: What follows a call that is told as failed. "stop": `tell` raises `OracleError`. "retry": it
            does so after `retries` further failures. Under both the call stays open. "shorten": the method
            takes a shorter step.
        run_dir: A folder that has every answer before `tell` returns, so the process may exit at any time.
        resume: Go on with the run in `run_dir`, if any. An optimizer of this process that has it is closed.
        progress: Show progress on standard error.

    The other arguments are those of `minimize`.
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
        objective: Statistic | None = None,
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
            on_error=on_error,
            retries=retries,
            run_dir=run_dir,
            resume=resume,
            callback=callback,
            progress=progress,
        )
        built = build_method(method, problem, settings.budget, settings.tol, options)
        if getattr(built.options, "min_round_calls", None) == POOL_SIZED:
            raise InputError(
                f"min_round_calls={POOL_SIZED!r} needs a pool, and an Optimizer has none. Give the number of "
                "calls that you can make at once."
            )
        self._vectorized, self._policy = problem.oracle.vectorized, settings.policy
        self._lock = threading.RLock()
        self._meter = Meter(remote=False)
        self._round: AskedRound | None = None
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
            self._go_on({} if self._log is None else self._log.read())
        except BaseException:
            self._release()
            raise

    def ask(self) -> list[Call]:
        """Return the calls of this round that are still open. The list is empty once the run is over.

        Asking again returns the same calls, less those told meanwhile. The next round opens with the last.
        """
        with self._lock:
            if self._result is not None:
                return []
            asked = self._open_round()
            if monotonic() >= self._run.deadline:
                self._end(self._run.run_out_of_time)
                return []
            return asked.calls()

    def tell(self, call: Call | str, answer: Any, *, seconds: float | None = None, node: str = "") -> None:
        """Give the answer to an open call. A refused answer changes nothing.

        Args:
            call: The call, or its `id`.
            answer: What the oracle returned. An exception, or a NaN, tells that the call failed.
            seconds: How long the call took, for `result.evaluations`.
            node: Where it was made, for the same.

        Raises:
            InputError: The call is not open in this run, or the answer has the wrong type or shape.
            OracleError: The call failed, and `on_error` says to stop. It stays open.
        """
        with self._lock:
            name = self._name_of_open(call)
            if seconds is not None and not (isinstance(seconds, numbers.Real) and 0 <= seconds < math.inf):
                raise InputError(f"seconds must be a finite number from 0 up, or None; got {seconds!r}.")
            if not isinstance(node, str):
                raise InputError(f"node must be a string; got {node!r}.")
            asked = self._open_round()
            told, fault = asked.read(name, answer, seconds, node)
            if fault is not None:
                self._fail(name, told, fault)
            else:
                if self._log is not None:
                    self._log.append(name, told)
                with self._closing_on_error():
                    self._take(name, told)
            if not asked.open:
                self._go_on({})

    def result(self) -> Result:
        """Return the result of a run that is over."""
        with self._lock:
            if self._result is None:
                left = len(self._open_round().open)
                raise InputError(
                    f"The run is not over: {left:,} calls of round {self._run.round_number} are "
                    "open. Go on until ask() returns none, or end the run with stop()."
                )
            return self._result

    def stop(self) -> Result:
        """End the run at its last step, and return the result. With `run_dir` it can be resumed."""
        with self._lock:
            if self._result is None:
                self._open_round()
                self._end(self._run.stop)
            return self.result()

    def close(self) -> None:
        """Release `run_dir` to other processes. The end of the run, or of the process, does so too."""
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

    def _open_round(self) -> AskedRound:
        if not self._release.alive:
            advice = "" if self._log is None else " Make a new one with run_dir and resume=True."
            raise InputError(f"This Optimizer can't go on, as {self._why_closed}.{advice}")
        assert self._round is not None
        return self._round

    def _name_of_open(self, call: Any) -> str:
        name, number, run = read_id(call)
        if self._result is None:
            self._open_round()
        if run != self._token:
            raise InputError(f"Call {name} belongs to another run, with another seed, problem or method.")
        if number < self._run.round_number or (self._round is not None and name in self._round.answered):
            raise InputError(f"Call {name} has been answered already, and that answer stands.")
        if self._result is not None:
            raise InputError(f"Call {name} comes too late: the run is over.")
        if name not in self._open_round().open:
            raise InputError(
                f"Call {name} is not one that this run has asked for. It may come from a run with another "
                "budget or other options. ask() returns the open calls."
            )
        return name

    def _fail(self, name: str, told: Told, fault: Fault) -> None:
        """Record a failed call, and follow the policy."""
        asked = self._open_round()
        failure = asked.record(name, fault, told.node)
        self._meter.node(told.node, told.node).failures += 1
        self._failures[name] += 1
        with self._closing_on_error():
            if self._log is not None:
                self._log.note_failure(name)
            if self._policy.on_error == "shorten":
                self._take(name, told)
            else:
                self._meter.repeated_calls += failure.rows
            self._run.save_failures(asked.work)
        if self._policy.on_error != "shorten" and self._failures[name] >= self._policy.tries(fault.kind):
            error = failure.as_error(asked.work.seed)
            error.add_note(f"Call {name} stays open: tell it again once the cause is fixed.")
            raise error

    def _take(self, name: str, told: Told) -> None:
        seconds = 0.0 if math.isnan(told.seconds) else told.seconds
        self._meter.count_work(self._meter.node(told.node, told.node), len(told.answer), seconds)
        self._open_round().add(name, told)

    def _go_on(self, stored: dict[str, Told]) -> None:
        """Go on to the next round with a call that neither the journal nor `stored` answers."""
        with self._closing_on_error(), one_thread():
            while self._round is None or not self._round.open:
                if self._round is not None:
                    self._meter.close_round(0)
                if (work := self._run.advance()) is None:
                    self._round = None
                    self._end(lambda: None)
                    return
                self._meter.open_round(0)
                self._round = AskedRound(work, self._run.round_number, self._token, self._vectorized)
                for name in [name for name in self._round.open if name in stored]:
                    self._take(name, stored[name])
            if self._log is not None:
                self._run.save()
                self._log.clear()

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
                    save_after_error([self._run], error, may_discard=self._round is None)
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
