"""Runs of the default method and of its peers on `Problem`s, scored against the truth."""

import logging
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from benchmarks.harness import Harness, verdict
from benchmarks.problem import Problem
from benchmarks.smooth import Array
from distributed_sa import Result

Solver = Callable[[Problem, int], Array]
"""A peer in one setting: it takes a problem and a seed, and returns a point. Its `str` names it."""


@dataclass(frozen=True)
class Run:
    """`refutes` tells whether a feasible result's claim of success is false. No `peer` means this package."""

    load: Callable[[], Problem]
    seed: int
    refutes: Callable[[Problem, Result], bool] | None = None
    peer: Solver | None = None


@dataclass(frozen=True)
class Outcome:
    """`optimal` says that the point is feasible and that its integers are those of the solution."""

    problem: str
    solver: str
    seed: int
    seconds: float
    note: str
    error: float = np.inf
    feasible: bool = False
    optimal: bool = False
    success: bool = False
    refuted: bool = False

    def __str__(self) -> str:
        flags = " INFEASIBLE" * (not self.feasible) + " FALSE SUCCESS" * self.false_success
        run = f"{self.solver} {self.problem} seed {self.seed}"
        return f"{run}: {self.error:.5g}{flags}  {self.seconds:.1f} s  {self.note}"

    @property
    def false_success(self) -> bool:
        return self.success and (self.refuted or not self.feasible)


def score(run: Run) -> Outcome:
    """A solver that raises counts as infeasible, and its exception is printed."""
    problem, start = run.load(), time.process_time()
    names = problem.name, str(run.peer or "adaptive"), run.seed
    logging.disable(logging.WARNING)
    with warnings.catch_warnings(action="ignore"):
        try:
            result = None if run.peer else problem.solve(run.seed)
            x = run.peer(problem, run.seed) if run.peer else result.x
        except Exception as error:
            print(f"{names[1]} raised on {problem.name}, seed {run.seed}: {error!r}")
            return Outcome(*names, time.process_time() - start, "RAISED")
        seconds, feasible, at = time.process_time() - start, problem.feasible(x), problem.integers
        if result and result.nfev + result.njev > problem.arguments["budget"]:
            raise AssertionError(f"{names} spent {result.nfev + result.njev} calls")
        success = bool(result and result.success)
        point = np.array2string(x, precision=3, max_line_width=200, suppress_small=True, threshold=13)
        return Outcome(
            *names,
            seconds,
            f"{result.status.name} {point}" if result else point,
            float(problem.error(x)),
            feasible,
            feasible and problem.solution is not None and np.array_equal(x[at], problem.solution[at]),
            success,
            bool(success and run.refutes and run.refutes(problem, result)),
        )


@dataclass(frozen=True)
class Standing:
    """One solver's outcomes on a set of runs."""

    outcomes: Sequence[Outcome]

    def share(self, field: str) -> float:
        return float(np.mean([getattr(each, field) for each in self.outcomes]))

    @property
    def solver(self) -> str:
        return self.outcomes[0].solver

    @property
    def error(self) -> float:
        """The median error, feasible or not."""
        return float(np.median([each.error for each in self.outcomes]))

    @property
    def regret(self) -> float:
        """The median error, where an infeasible point's is infinite."""
        return float(np.median([each.error if each.feasible else np.inf for each in self.outcomes]))

    @property
    def geometric_mean(self) -> float:
        return float(np.exp(np.mean(np.log([each.error for each in self.outcomes]))))

    def successes(self) -> str:
        """The successes, those that are infeasible, and those that are false in any way."""
        claimed = [each for each in self.outcomes if each.success]
        infeasible, false = sum(not e.feasible for e in claimed), sum(e.false_success for e in claimed)
        return f"{len(claimed)} ({infeasible}, {false})" if self.solver == "adaptive" else ""

    def feasible_in(self, least: float) -> str:
        return verdict(f"≥ {least:.0%} feasible", self.share("feasible") >= least)


SUCCESSES = "Successes (infeasible, false)"


def contest(
    harness: Harness,
    runs: Sequence[Run],
    peers: Iterable[Sequence[Solver]] = (),
    key: Callable[[Standing], object] = lambda standing: standing.regret,
) -> list[Standing]:
    """This package's standing, then each peer's in the setting with the least `key`."""
    for run in runs:
        run.load()  # Once, before the pool forks.

    def standing(peer: Solver | None) -> Standing:
        return Standing(harness.map(score, [replace(run, peer=peer) for run in runs]))

    return [standing(None), *(min(map(standing, settings), key=key) for settings in peers if harness.peers)]


def with_targets(rows: list[list[object]], *targets: str) -> list[list[object]]:
    """Add a column that has the targets in the first row."""
    return [[*row, "" if at else "; ".join(targets)] for at, row in enumerate(rows)]
