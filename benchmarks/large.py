"""Many variables: accuracy, peak memory and the driver's time for a step, each run in a fresh process.

The oracle runs in the driver's process, so the peak memory includes the oracle's.
"""

import resource
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.sparse.linalg

import distributed_sa
from benchmarks.harness import Harness, print_table, verdict
from benchmarks.known import planted
from benchmarks.noise import SharedNoise
from benchmarks.smooth import FEASIBLE, Array, Score, SmoothProblem, limit


@dataclass(frozen=True)
class Case:
    variables: int
    equalities: int
    sparse: bool = False
    gradients: bool = True
    budget: int = 4_000


CASES = {
    "values": Case(1_000, 10, gradients=False, budget=10**7),
    "dense-tenth": Case(10_000, 10),
    "dense": Case(100_000, 10),
    "sparse-tenth": Case(1_000, 500, sparse=True),
    "sparse": Case(10_000, 5_000, sparse=True),
}
MOST_GROWTH = 15
"""How much time and memory may grow with ten times the size and still be about linear."""


class RememberedNoise(SharedNoise):
    """Shared noise that draws once for all the points of a difference, which saves 1e10 normal draws."""

    def normals(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        return _normals(int(rng.integers(2**63)), shape)


@lru_cache(maxsize=8)
def _normals(seed: int, shape: tuple[int, ...]) -> Array:
    return np.random.default_rng(seed).standard_normal(shape)


def once_for_equal_rows(function: Callable[[Array], Any]) -> Callable[[Array], Any]:
    """The answer for one row, which broadcasts, when all rows are the same."""
    return lambda x: function(x[:1] if (x == x[0]).all() else x)


@dataclass(frozen=True)
class Outcome:
    name: str
    score: Score
    success: bool
    steps: int
    step_ms: float
    peak_mb: float
    added_mb: float
    seconds: float


def score_equalities(problem: SmoothProblem, x: Array, case: Case) -> Score:
    """The usual score, with nothing n × n."""
    (constraint,) = problem.constraints
    violation, gradient = float(np.abs(constraint.fun(x)).max()), problem.gradient(x)
    error = scipy.sparse.linalg.lsqr(constraint.jac(x).T, -gradient, atol=1e-12, btol=1e-12)[3]
    best = limit(case.variables - case.equalities, sigma=1.0, budget=case.budget, gradients=case.gradients)
    return Score(error if violation <= FEASIBLE else np.inf, best, violation, float(np.linalg.norm(gradient)))


def peak_mb() -> float:
    return (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6 * (1 if sys.platform == "darwin" else 1024)
    )


def run(name_and_seed: tuple[str, int]) -> Outcome:
    name, seed = name_and_seed
    case, minimize = CASES[name], distributed_sa.minimize
    before = peak_mb()
    problem = planted(case.variables, case.equalities, sparse=case.sparse).problem
    quick = replace(problem, f=once_for_equal_rows(problem.f), gradient=once_for_equal_rows(problem.gradient))
    noise = RememberedNoise(quick)
    result = minimize(
        noise.fun,
        problem.x0,
        grad=noise.grad if case.gradients else None,
        constraints=list(problem.constraints),
        budget=case.budget,
        vectorized=True,
        seed=seed,
        workers=0,
        progress=False,
    )
    peak, usage = peak_mb(), result.usage
    truth = score_equalities(problem, result.x, case)
    step_ms = 1e3 * usage.driver_seconds / result.nit
    return Outcome(name, truth, result.success, result.nit, step_ms, peak, peak - before, usage.wall_seconds)


def targets(outcome: Outcome) -> str:
    gradients = CASES[outcome.name].gradients
    most = 5 if gradients else 3
    verdicts = [verdict(f"ratio ≤ {most}", outcome.score.ratio <= most)]
    if gradients:
        verdicts += [verdict("1 GB", outcome.peak_mb < 1e3), verdict("100 ms", outcome.step_ms < 100)]
    false_success = outcome.success and outcome.score.refutes_success
    return "; ".join([*verdicts, verdict("no false success", not false_success)])


def main() -> None:
    harness = Harness(__doc__, seeds=1, problems=list(CASES))
    cases = [(name, seed) for name in harness.problems() for seed in harness.seeds]
    outcomes = harness.map(run, cases, fresh_process=True)
    rows = []
    for each in outcomes:
        case = CASES[each.name]
        size = (f"{count:,}" for count in (case.variables, case.equalities, case.budget))
        cost = (f"{figure:.0f}" for figure in (each.step_ms, each.peak_mb, each.seconds))
        rows.append([each.name, *size, each.score.ratio, each.steps, *cost, targets(each)])
    header = ["Case", "Variables", "Equalities", "Budget", "Ratio", "Steps"]
    print_table([*header, "Driver ms a step", "Peak MB", "Seconds", "Target"], rows)

    last = {each.name: each for each in outcomes}
    for name, full in last.items():
        if tenth := last.get(f"{name}-tenth"):
            time, memory = full.step_ms / tenth.step_ms, full.added_mb / tenth.added_mb
            print(
                f"\nTenfold size, {name}: {time:.1f}× the time a step, {memory:.1f}× the memory that the"
                f" run adds. Target {verdict(f'at most {MOST_GROWTH}×', max(time, memory) <= MOST_GROWTH)}."
            )


if __name__ == "__main__":
    main()
