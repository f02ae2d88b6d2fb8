"""`minimize_multistart`: several runs side by side on one pool of workers, and a fair choice among them."""

import hashlib
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..driver.scheduler import open_scheduler
from ..driver.spec import RunSpec
from ..errors import InputError, RunFolderError
from ..methods.base import ConstraintEstimate, Outcome, Status
from ..methods.registry import build_method
from ..methods.selection import SelectionMethod
from ..problem import Problem
from ..results.evaluations import joined
from ..results.result import Result
from ..results.usage import Usage
from ..runs.settings import RunSettings, checked_schedule
from ..validation import positive_number, real_array, whole_number
from .arguments import DEFAULTS, problem_of, settings_of
from .keywords import refuse_unknown

logger = logging.getLogger("distributed_sa")

_MOST_RUNS = 1000
_LEAST_SAMPLES = 2
_CHOICE_SAFETY = 0.7
_NEEDS_VALUES = "fun is None, but the runs are compared by their values. Give fun(x, rng)."


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class MultistartResult(Result):
    """The `Result` of the best run of `minimize_multistart`, with the results of all the runs.

    `fun` and `fun_stderr` come from samples that had no part in picking the winner. `nfev`, `njev`, `rounds`,
    `budget`, `usage`, `failures` and `evaluations` cover all the runs and their comparison. `evaluations` has
    a further column `run`, which is null for the calls of the comparison.

    Attributes:
        runs: The result of each run: the repeats of the first start, then those of the second, and so on.
        winner: The index in `runs` of the best run.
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
    """Run `minimize` from several starts, or with several seeds, and return the best solution.

    The runs go side by side on one pool of workers. Their feasible solutions are then compared on the same
    new samples, and the winner's objective is estimated on further ones. The errors are those of `minimize`.

    Args:
        fun: The simulation, as for `minimize`. It is needed even with `grad`, to compare the runs.
        starts: The starting points, one in each row. For a single start, write `[x0]`.
        repeats: The number of runs from each start. Every run has a seed of its own, derived from `seed`.
        selection_share: The share of `budget`, and of `time_limit`, that is kept for the comparison and the
            winner's estimate. The runs share the rest equally.
        **arguments: Any keyword arguments of `minimize`. `budget` and `time_limit` cover everything, a
            `callback` stops only the run that called it, and `run_dir` gets a subfolder for each run.

    Returns:
        The best run's result, with those of all the runs in `runs`.
    """
    refuse_unknown("minimize_multistart", arguments, [*DEFAULTS, "starts", "repeats", "selection_share"])
    if fun is None:
        raise InputError(_NEEDS_VALUES)
    points = real_array("starts", starts)
    if points.ndim != 2 or not points.size:
        raise InputError(f"starts must hold one start in each row, such as [x0]; got shape {points.shape}.")
    settings, method, options = settings_of(arguments)
    problems = [problem_of(arguments | {"fun": fun, "x0": x0}) for x0 in points]
    return solve_multistart(problems, settings, method, options, repeats, selection_share)


def solve_multistart(
    problems: Sequence[Problem],
    settings: RunSettings,
    method: str,
    options: Any,
    repeats: int = 1,
    selection_share: float = 0.1,
) -> MultistartResult:
    """Do the work of `minimize_multistart`, for checked problems that differ in x0 alone.

    `settings` are those of the whole. Every run gets its `origin` and `constraint_names`.
    """
    if problems[0].oracle.fun is None:
        raise InputError(_NEEDS_VALUES)
    repeats = whole_number("repeats", repeats, 1)
    each, kept = split_budget(settings.budget, len(problems) * repeats, selection_share)
    planned = [
        (problem, build_method(method, problem, each, settings.tol, options))
        for problem in problems
        for _ in range(repeats)
    ]
    if settings.run_dir is not None:
        settings = _check_folder(settings.run_dir, settings)
    choice_seconds = selection_share * (settings.time_limit or 0.0)
    deadline = settings.deadline - choice_seconds
    parts = [
        _part(settings, at, f"run-{at}", each, deadline=deadline, schedule=schedule)
        for at, schedule in enumerate(_schedules(settings, len(planned)))
    ]
    specs = [RunSpec(*pair, parts[at], f"run {at}", settings.budget) for at, pair in enumerate(planned)]
    if settings.run_dir is not None:
        _check_stored_runs(settings.run_dir, specs)
    with open_scheduler(problems[0], settings) as scheduler:
        runs = scheduler.solve(specs)
        if settings.schedule is not None:
            kept = min(kept, whole_number("selection_calls", settings.schedule.get("selection_calls"), 1))
        elif settings.time_limit is not None:
            kept = min(kept, _calls_within(choice_seconds, runs))
        # Runs that were taken further need a new choice, and so a new folder.
        digest = hashlib.sha256(b"%d " % kept + b"".join(run.x.tobytes() for run in runs)).hexdigest()
        part = _part(settings, len(specs), f"selection-{digest[:8]}", kept, callback=None)
        part = replace(part, asynchronous=False, schedule=None)
        if scheduler.interrupts.received is not None:
            # The choice is cut short before its first call, and would only leave a folder behind.
            part = replace(part, run_dir=None)
        elif part.run_dir is not None and not part.run_dir.exists():
            part = replace(part, resume=False)
        # The choice searches nothing, so it takes the runs' points exactly as the user has them.
        stated = replace(problems[0], log_scale=np.zeros_like(problems[0].log_scale))
        selection = SelectionMethod(stated, [_outcome(run, stated) for run in runs], kept)
        (choice,) = scheduler.solve(
            [RunSpec(stated, selection, part, "the comparison", settings.budget, fixed_size=True)]
        )
        whole = _combine(runs, choice, settings)
        if settings.asynchronous:
            shared = {
                "seed": whole.seed,
                "budget": whole.budget,
                "time_limit": settings.time_limit,
                "selection_calls": kept,
            }
            whole = replace(whole, schedule=shared | {"runs": [run.schedule for run in runs]})
        result = MultistartResult(**vars(whole), runs=tuple(runs), winner=_winner(runs, choice))
        scheduler.interrupts.result = result
        if settings.run_dir is not None and choice.status is not Status.INTERRUPTED:
            from ..runs.writing import write_result

            write_result(settings.run_dir, whole)
    return result


def split_budget(budget: int, runs: int, share: float) -> tuple[int, int]:
    """Return the calls of each run, and those kept for the choice."""
    if positive_number("selection_share", share) >= 1:
        raise InputError(f"selection_share must be below 1; got {share!r}.")
    if runs > _MOST_RUNS:
        raise InputError(
            f"starts and repeats make {runs:,} runs, past the limit of {_MOST_RUNS:,}. Give fewer starts or "
            "repeats."
        )
    each = (budget - max(round(share * budget), _LEAST_SAMPLES * (runs + 1))) // runs
    if each < 1:
        raise InputError(
            f"budget={budget} is too small for {runs} runs and their comparison. Raise it, or give fewer "
            "starts or repeats."
        )
    return each, budget - runs * each


def _schedules(settings: RunSettings, runs: int) -> list[dict[str, Any] | None]:
    """Return each run's part of the schedule that is to be repeated, if there is one."""
    if settings.schedule is None:
        return [None] * runs
    if len(parts := settings.schedule.get("runs", ())) != runs:
        kind = f"a multistart of {len(parts):,} runs" if parts else "a single run"
        raise InputError(f"schedule is that of {kind}, and these starts and repeats make {runs:,}.")
    return list(map(checked_schedule, parts))


def _check_folder(folder: Path, settings: RunSettings) -> RunSettings:
    """Refuse a folder that can't be used. Return the settings with the stored seed, if none was given."""
    from ..runs.folder import refuse_clutter
    from ..runs.manifest import holds_run, read_manifest

    if not (folder / "run-0").is_dir():
        refuse_clutter(folder)
    elif not settings.resume:
        raise RunFolderError(f"{folder} already holds runs. Pass resume=True, or choose a new run_dir.")
    elif not settings.seed_given and holds_run(folder / "run-0"):
        return replace(settings, seed=read_manifest(folder / "run-0").seed)
    return settings


def _check_stored_runs(folder: Path, specs: Sequence[RunSpec]) -> None:
    """Check every stored run before any goes on.

    Runs may be opened in turn, and one that had taken a larger share could not return to the earlier request.
    """
    from ..runs.folder import refuse_changes
    from ..runs.manifest import describe_run, read_manifest
    from ..runs.starts import run_number, runs_of

    runs = runs_of(folder)
    for run in runs:
        if run_number(run) < len(specs):
            spec, stored = specs[run_number(run)], read_manifest(run)
            asked = describe_run(spec.problem, spec.method, spec.settings, stored.oracle)
            try:
                refuse_changes(run, stored, asked, spec.method.options)
            except RunFolderError as error:
                if stored.problem["x0"] != asked.problem["x0"]:
                    error.add_note(
                        "Runs are numbered by start and then by repeat. So keep repeats and the order of the "
                        "starts as they were, and list new starts last."
                    )
                raise
    if left_out := [run.name for run in runs if run_number(run) >= len(specs)]:
        logger.warning(
            "%s holds more runs than are now asked for. The comparison leaves out %s.",
            folder,
            left_out[0] if len(left_out) == 1 else f"{left_out[0]} to {left_out[-1]}",
        )


def _part(whole: RunSettings, index: int, name: str, budget: int, **changes: Any) -> RunSettings:
    """Return the settings of a run or of the choice. The first run has the whole's seed."""
    seed = whole.seed
    if index:
        seed = int(np.random.SeedSequence(seed, spawn_key=(index,)).generate_state(1, np.uint64)[0]) >> 11
    folder = None if whole.run_dir is None else whole.run_dir / name
    return replace(whole, seed=seed, seed_given=True, budget=budget, run_dir=folder, **changes)


def _calls_within(seconds: float, runs: Sequence[Result]) -> int:
    """Return the calls that the choice can safely make in `seconds`, at the rate that the runs had."""
    taken = sum(run.usage.wall_seconds - run.usage.startup_seconds for run in runs)
    rate = sum(run.nfev + run.njev for run in runs) / max(taken, 1e-9)
    return max(int(_CHOICE_SAFETY * rate * seconds), _LEAST_SAMPLES * (len(runs) + 1))


def _outcome(result: Result, problem: Problem) -> Outcome:
    """Return a result as its method gave it: for a minimization, with the exact constraints' rows joined."""

    def stacked(parts: Sequence[Any], kind: type = float) -> Any:
        return np.concatenate([np.zeros(0, kind), *(parts[at] for at in problem.constraints.places)])

    sign, errors = -1.0 if result.maximize else 1.0, result.multipliers_stderr
    values = {each.name: getattr(result, each.name) for each in fields(Outcome) if hasattr(result, each.name)}
    values["noisy"] = tuple(
        ConstraintEstimate(
            estimate=each.estimate,
            stderr=each.stderr,
            multipliers=sign * result.multipliers[each.index],
            multipliers_stderr=None if errors is None else errors[each.index],
            active=result.active[each.index],
            shown=each.shown,
        )
        for each in result.noisy_constraints
    )
    values["fun"] = None if result.fun is None else sign * result.fun
    values["multipliers"] = sign * stacked(result.multipliers)
    values["bound_multipliers"] = sign * result.bound_multipliers
    values["active"] = stacked(result.active, bool)
    values["multipliers_stderr"] = None if errors is None else stacked(errors)
    return Outcome(**values)


def _winner(runs: Sequence[Result], choice: Result) -> int:
    return next(index for index, run in enumerate(runs) if np.array_equal(run.x, choice.x))


def _combine(runs: Sequence[Result], choice: Result, settings: RunSettings) -> Result:
    import pyarrow as pa

    parts, best = [*runs, choice], runs[_winner(runs, choice)]
    usage = sum((part.usage for part in parts), Usage())
    evaluations = [
        part.evaluations.add_column(0, "run", pa.repeat(pa.scalar(index, pa.int64()), len(part.evaluations)))
        for index, part in zip([*range(len(runs)), None], parts, strict=True)
        if part.evaluations is not None
    ]
    return replace(
        choice,
        nfev=sum(part.nfev for part in parts),
        njev=sum(part.njev for part in parts),
        rounds=sum(part.rounds for part in parts),
        # The choice comes last, and its two large rounds say nothing of the runs'.
        usage=replace(usage, suggested_round_calls=max(run.usage.suggested_round_calls for run in runs)),
        failures=pa.concat_tables(part.failures for part in parts),
        evaluations=joined(evaluations),
        evaluations_note=next((part.evaluations_note for part in parts[::-1] if part.evaluations_note), None),
        budget=settings.budget,
        seed=runs[0].seed,
        nit=best.nit,
        method=best.method,
        history=best.history,
        log_scale=best.log_scale,
    )
