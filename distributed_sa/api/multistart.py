"""`minimize_multistart`: several runs on one pool of workers, and a fair choice among them."""

import hashlib
import inspect
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..driver.run import drive, open_workers
from ..errors import InputError, RunFolderError, did_you_mean
from ..execution import Executor, one_thread
from ..methods.base import Method, Outcome
from ..methods.registry import build_method
from ..methods.selection import SelectionMethod
from ..problem import Problem, define_problem
from ..results.result import Result
from ..results.usage import Usage
from ..runs.settings import RunSettings, run_settings
from ..validation import positive_number, real_array, whole_number
from .solve import minimize

_MOST_RUNS = 1000
_LEAST_SAMPLES = 2


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class MultistartResult(Result):
    """The winning run's result, with `fun` from fresh samples. Calls, rounds, failures and usage are totals.

    Attributes:
        runs: The result of each run: the repeats of the first start, then those of the second, and so on.
        winner: The index in `runs` of the best.
    """

    runs: tuple[Result, ...]
    winner: int


def minimize_multistart(
    fun: Callable[..., Any],
    starts: ArrayLike,
    *,
    repeats: int = 1,
    selection_share: float = 0.1,
    **arguments: Any,
) -> MultistartResult:
    """Run `minimize` from several starts or seeds on one pool of workers, and return the best.

    Args:
        fun: As for `minimize`. It is needed even with `grad`, to compare the runs.
        starts: The starting points, one a row.
        repeats: Runs from each start. Every run has a seed of its own, derived from `seed`.
        selection_share: The share of the budget for comparing the runs' feasible points on fresh common
            samples, and for valuing the winner. The runs share the rest equally.
        **arguments: Any of `minimize`'s. `budget` covers everything, a `callback` stops one run at a time,
            and `run_dir` gets a folder for each run.
    """
    given = _with_defaults(arguments)
    if fun is None:
        raise InputError("fun is None, but the runs are compared by their values. Give fun(x, rng).")
    points = real_array("starts", starts)
    if points.ndim != 2 or not points.size:
        raise InputError(f"starts must hold one start a row, such as [x0]; got shape {points.shape}.")
    repeats = whole_number("repeats", repeats, 1)
    settings = run_settings(**_taken_by(run_settings, given))
    each, kept = _split_budget(settings.budget, len(points) * repeats, selection_share)
    problems = [define_problem(fun, x0, **_taken_by(define_problem, given)) for x0 in points]
    plans = [
        (problem, build_method(given["method"], problem, each, settings.tol, given["options"]))
        for problem in problems
        for _ in range(repeats)
    ]
    if settings.run_dir is not None:
        _check_folder(settings.run_dir, bool(settings.resume))
    results = _run_all(plans, settings, each, kept)
    return _combine(results[:-1], results[-1], settings)


def _with_defaults(arguments: dict[str, Any]) -> dict[str, Any]:
    defaults: dict[str, Any] = minimize.__kwdefaults__ or {}
    for name in arguments.keys() - defaults:
        known = [*defaults, "starts", "repeats", "selection_share"]
        raise InputError(f"minimize_multistart has no argument {name!r}. {did_you_mean(name, known)}")
    return defaults | arguments


def _taken_by(function: Callable[..., Any], given: dict[str, Any]) -> dict[str, Any]:
    return {name: given[name] for name in inspect.signature(function).parameters if name in given}


def _split_budget(budget: int, runs: int, share: float) -> tuple[int, int]:
    """Return the calls of each run, and those kept for the choice."""
    if positive_number("selection_share", share) >= 1:
        raise InputError(f"selection_share must be below 1; got {share!r}.")
    if runs > _MOST_RUNS:
        raise InputError(f"starts and repeats make {runs:,} runs, past the limit of {_MOST_RUNS:,}.")
    each = (budget - max(round(share * budget), _LEAST_SAMPLES * (runs + 1))) // runs
    if each < 1:
        raise InputError(
            f"budget={budget} is too small for {runs} runs and a choice. Raise it, or run fewer."
        )
    return each, budget - runs * each


def _check_folder(folder: Path, resume: bool) -> None:
    from ..runs.folder import refuse_clutter

    if not (folder / "run-0").is_dir():
        refuse_clutter(folder)
    elif not resume:
        raise RunFolderError(f"{folder} already holds runs. Pass resume=True, or choose a new run_dir.")


def _run_all(
    plans: Sequence[tuple[Problem, Method[Any]]], settings: RunSettings, each: int, kept: int
) -> list[Result]:
    """Return the results of the runs, one after another, and last that of the choice."""
    results: list[Result] = []
    first = plans[0][0]
    started: list[Executor] = []
    with one_thread(), ExitStack() as stack:

        def executor() -> Executor:
            """Start the workers only when a run needs them: a stored or a refused one does not."""
            if not started:
                started.append(stack.enter_context(open_workers(first, settings)))
            return started[0]

        def run(problem: Problem, method: Method[Any], name: str, **changes: Any) -> None:
            if results:
                # The first run's seed is the whole's, and on resuming it may be the stored one.
                words = np.random.SeedSequence(results[0].seed, spawn_key=(len(results),))
                changes |= {"seed": int(words.generate_state(1, np.uint64)[0]) >> 11, "seed_given": True}
            folder = None if settings.run_dir is None else Path(settings.run_dir, name)
            results.append(drive(problem, method, replace(settings, run_dir=folder, **changes), executor))
            if started:
                started[0].reset_usage()

        for index, plan in enumerate(plans):
            run(*plan, f"run-{index}", budget=each)
        # Runs that were taken further need a new choice, and so a new folder.
        digest = hashlib.sha256(b"%d " % kept + b"".join(result.x.tobytes() for result in results))
        choice = SelectionMethod([_outcome(result) for result in results], kept)
        run(first, choice, f"selection-{digest.hexdigest()[:8]}", budget=kept, callback=None)
    return results


def _outcome(result: Result) -> Outcome:
    """Return a result as its method gave it: for a minimization, with the constraints' rows joined."""

    def joined(parts: Sequence[Any], kind: type = float) -> Any:
        return np.concatenate([np.zeros(0, kind), *parts])

    sign, errors = -1.0 if result.maximize else 1.0, result.multipliers_stderr
    values = {field.name: getattr(result, field.name) for field in fields(Outcome)}
    values["fun"] = None if result.fun is None else sign * result.fun
    values["multipliers"] = sign * joined(result.multipliers)
    values["bound_multipliers"] = sign * result.bound_multipliers
    values["active"] = joined(result.active, bool)
    values["multipliers_stderr"] = None if errors is None else joined(errors)
    return Outcome(**values)


def _combine(runs: Sequence[Result], choice: Result, settings: RunSettings) -> MultistartResult:
    import pyarrow as pa

    winner = next(index for index, run in enumerate(runs) if np.array_equal(run.x, choice.x))
    parts, best = [*runs, choice], runs[winner]
    usage = sum((part.usage for part in parts), Usage())
    whole = replace(
        choice,
        nfev=sum(part.nfev for part in parts),
        njev=sum(part.njev for part in parts),
        rounds=sum(part.rounds for part in parts),
        # The choice comes last, and its two large rounds say nothing of the runs'.
        usage=replace(usage, suggested_round_calls=max(run.usage.suggested_round_calls for run in runs)),
        failures=pa.concat_tables(part.failures for part in parts),
        budget=settings.budget,
        seed=runs[0].seed,
        nit=best.nit,
        method=best.method,
        history=best.history,
    )
    if settings.run_dir is not None:
        from ..runs.writing import write_result

        write_result(settings.run_dir, whole)
    return MultistartResult(**vars(whole), runs=tuple(runs), winner=winner)
