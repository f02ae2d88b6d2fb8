"""One run judged against the truth, and the file that keeps the release's runs."""

import csv
import logging
import textwrap
import time
import traceback
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import astuple, dataclass, fields
from pathlib import Path

import numpy as np

from benchmarks.problem import Problem
from benchmarks.smooth import FEASIBLE, Array
from benchmarks.verdicts import Claim
from distributed_sa import Result

RELEASE = Path(__file__).with_name("release.csv")
TRACEBACK_LINES = 6

Key = tuple[str, str, int]
"""The line, the problem and the seed of a run."""


@dataclass(frozen=True)
class Case:
    """`refutes` replaces the usual test of a false success: that over a tenth of the start's gap is left."""

    name: str
    seed: int
    load: Callable[[], Problem]
    refutes: Callable[[Problem, Result], bool] | None = None


@dataclass(frozen=True)
class Figures:
    """What a run adds to its line. All but the first two are counts; a run that raised is not feasible.

    `covered` counts the finite `intervals` for x that hold the solution. `bounded` is 1 if `remaining_gain`
    was given and the true gain is known, and `held` is 1 if it was at least that gain.
    """

    error: float
    seconds: float
    raised: int = 0
    feasible: int = 0
    success: int = 0
    false_success: int = 0
    intervals: int = 0
    covered: int = 0
    bounded: int = 0
    held: int = 0

    def __str__(self) -> str:
        if self.raised:
            return "RAISED"
        words = {
            "INFEASIBLE": not self.feasible,
            "FALSE SUCCESS" if self.false_success else "success": self.success,
            "BOUND FAILS": self.bounded and not self.held,
            f"covers {self.covered}/{self.intervals}": self.intervals,
        }
        return " ".join([f"{self.error:8.2e} {self.seconds:4.1f} s", *filter(words.get, words)])


@dataclass(frozen=True)
class Outcome:
    """`note` is the status, or the end of the traceback."""

    case: Case
    ours: Figures
    release: Figures | None
    note: str

    def __str__(self) -> str:
        run, status = f"{self.case.name} {self.case.seed}", self.note.splitlines()[-1]
        release = f"release {self.release!s:48} " if self.release else ""
        return f"  {run:34} {self.ours!s:48} {release}{status}"


def run(arguments: tuple[Case, Figures | None]) -> Outcome:
    case, release = arguments
    logging.disable(logging.WARNING)
    with warnings.catch_warnings(action="ignore"):
        problem, start = case.load(), time.process_time()
        try:
            result = problem.solve(case.seed)
            figures = judge(case, problem, result, time.process_time() - start)
        except Exception:
            ending = "\n".join(traceback.format_exc().splitlines()[-TRACEBACK_LINES:])
            return Outcome(case, Figures(np.inf, time.process_time() - start, raised=1), release, ending)
    return Outcome(case, figures, release, result.status.name)


def print_tracebacks(outcomes: Iterable[Outcome]) -> None:
    runs = defaultdict(list)
    for each in outcomes:
        if each.ours.raised:
            runs[each.note].append(f"{each.case.name} {each.case.seed}")
    for ending, names in runs.items():
        print(f"  Raised on {', '.join(names)}:\n{textwrap.indent(ending, '    ')}", flush=True)


def judge(case: Case, problem: Problem, result: Result, seconds: float) -> Figures:
    if (calls := result.nfev + result.njev) > problem.arguments["budget"]:
        raise AssertionError(f"{calls} calls are over the budget")
    solution = problem.nearest(result.x) if problem.nearest else problem.solution
    if solution is not None and not problem.violation(solution) <= FEASIBLE:
        solution = None
    feasible, claim = problem.feasible(result.x), _claim(problem, result, solution)
    refuted = case.refutes(problem, result) if case.refutes else claim is not None and claim.false_success
    covered = _covered(problem, result, solution)
    bounded = claim is not None and claim.bound is not None
    return Figures(
        error=float(problem.error(result.x)),
        seconds=seconds,
        feasible=int(feasible),
        success=int(result.success),
        false_success=int(result.success and (refuted or not feasible)),
        intervals=covered.size,
        covered=int(covered.sum()),
        bounded=int(bounded),
        held=int(bounded and claim.bound >= claim.left),
    )


def _claim(problem: Problem, result: Result, solution: Array | None) -> Claim | None:
    if problem.optimum is None:
        return None
    least = 0.0 if solution is None else problem.shortfall(solution)
    # An exact solver may gain this much by using the constraints' tolerance.
    tolerance = 1e-8 * max(abs(problem.objective(result.x)), 1.0)
    left, gap = (problem.shortfall(x) - least for x in (result.x, problem.x0))
    return Claim.of(result, left - tolerance, gap)


def _covered(problem: Problem, result: Result, solution: Array | None) -> Array:
    """Whether each finite interval of a continuous variable holds the solution."""
    intervals = result.confidence_intervals(0.95).x
    if intervals is None or solution is None:
        return np.empty(0)
    counted = np.isfinite(intervals).all(axis=1)
    counted[problem.integers] = False
    low, high = intervals.T
    return ((low - FEASIBLE <= solution) & (solution <= high + FEASIBLE))[counted]


def stored(path: Path = RELEASE) -> dict[Key, Figures]:
    if not path.exists():
        return {}
    _, *rows = csv.reader(path.read_text().splitlines())
    return {
        (line, name, int(seed)): Figures(float(error), float(seconds), *map(int, counts))
        for line, name, seed, error, seconds, *counts in rows
    }


def store(line: str, outcomes: Iterable[Outcome], path: Path = RELEASE) -> None:
    """Add these runs to the file, in place of any with the same keys."""
    runs = stored(path) | {(line, each.case.name, each.case.seed): each.ours for each in outcomes}
    with path.open("w") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["line", "problem", "seed", *(field.name for field in fields(Figures))])
        for key in sorted(runs):
            error, seconds, *counts = astuple(runs[key])
            writer.writerow([*key, f"{error:.4g}", f"{seconds:.2f}", *counts])
