"""From `[multistart]` to the runs that it asks for."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ...api.arguments import problem_of
from ...api.multistart import MultistartResult, minimize_multistart, solve_multistart, split_budget
from ...arrays import Array
from ...errors import InputError, RunFolderError
from ...problem import Problem
from ...results.summary import counted
from ...runs.settings import RunSettings
from ...runs.starts import WHOLE, first_manifest, runs_of
from ...validation import whole_number
from .arguments import define
from .schema import MultistartTable
from .starts import starting_points

NEEDS_FUN = "[multistart] needs problem.fun, since the runs are compared by their values."


@dataclass(frozen=True)
class Shares:
    """`runs` runs get `each` calls, and `choice` calls are kept for choosing among them."""

    repeats: int
    selection_share: float
    runs: int
    each: int
    choice: int

    def __str__(self) -> str:
        return (
            f"{counted(self.runs, 'run')} of {self.each:,} calls each, and {self.choice:,} calls to choose "
            "among them"
        )


@dataclass(frozen=True)
class Multistart:
    """A job's starts as given, the problem from each, and the settings of the whole."""

    starts: Array
    problems: list[Problem]
    shares: Shares
    settings: RunSettings
    method: str
    options: Any

    def solve(self) -> MultistartResult:
        shares, settings = self.shares, self.settings
        whole = {"seed": settings.seed, "budget": settings.budget, "runs": shares.runs}
        settings = replace(settings, origin={**(settings.origin or {}), WHOLE: whole})
        return solve_multistart(
            self.problems, settings, self.method, self.options, shares.repeats, shares.selection_share
        )


def define_multistart(table: MultistartTable, arguments: Mapping[str, Any]) -> Multistart:
    """Check a job's arguments and its starts. No oracle is called."""
    problem, settings, method, options = define(arguments)
    if problem.oracle.fun is None:
        raise InputError(NEEDS_FUN)
    stored = settings.run_dir if settings.resume else None
    shares = share_budget(table, settings.budget, stored)
    if stored is not None and runs_of(stored) and not settings.seed_given:
        settings = replace(settings, seed=first_manifest(stored).seed)
    starts = starting_points(table, problem, settings.seed)
    problems = [problem_of({**arguments, "x0": start}) for start in starts]
    return Multistart(starts, problems, shares, settings, method, options)


def share_budget(table: MultistartTable, budget: int, stored: Path | None) -> Shares:
    """Share the budget out. No run that is stored may get less than it had."""
    given = (minimize_multistart.__kwdefaults__ or {}) | table.given()
    repeats, share = whole_number("multistart.repeats", given["repeats"], 1), given["selection_share"]
    runs = table.count * repeats
    each, choice = split_budget(budget, runs, share)
    if stored is not None and runs_of(stored) and each < (before := first_manifest(stored).budget):
        needed = max(budget, math.ceil(runs * before / (1 - share)))
        while split_budget(needed, runs, share)[0] < before:
            needed += 1
        raise RunFolderError(
            f"Each run in {stored} has {before:,} calls and would now get {each:,}, but its share can only "
            f"grow. For {counted(runs, 'run')}, add --budget {needed} or more."
        )
    return Shares(repeats, share, runs, each, choice)
