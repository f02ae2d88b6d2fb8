"""Integer and mixed problems, beside pycma and SimOpt's solvers."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from benchmarks.contest import SUCCESSES, Run, Standing, contest, with_targets
from benchmarks.harness import Harness, print_table, verdict
from benchmarks.integers.peers import IntegerCma
from benchmarks.integers.problems import CLASSIC
from benchmarks.integers.quadratics import mixed_quadratic
from benchmarks.problem import Problem
from benchmarks.simopt_cases import simopt_problem
from benchmarks.simopt_peers import SimOptSolver
from distributed_sa import Result

PYCMA = [IntegerCma(samples) for samples in (1, 3, 10)]
RANDOM_SEARCH = [SimOptSolver("RNDSRCH")]
SIMOPT = {
    # DASSO gets a box up to twice the start. The other problems are mixed or constrained.
    "DUALSOURCING-1": [PYCMA, RANDOM_SEARCH, [SimOptSolver("DASSO", box=((0, 0), (100, 160)))]],
    "RMITD-1": [[IntegerCma(samples) for samples in (3, 10, 30)], RANDOM_SEARCH],
    "TABLEALLOCATION-1": [PYCMA, RANDOM_SEARCH],
    "IRONORE-1": [PYCMA, RANDOM_SEARCH],
}
SIZES = {"quadratics-3": 3, "quadratics-10": 10}
HEADER = (
    "Problem",
    "Solver",
    "Runs",
    "Median error",
    "Optimal integers",
    "Truly feasible",
    SUCCESSES,
    "Target",
)
Rows = list[list[object]]


def has_a_better_neighbour(problem: Problem, result: Result) -> bool:
    """Whether a feasible step of one unit in one integer gains more than `remaining_gain`."""
    steps = np.eye(result.x.size)[problem.integers]
    least = problem.shortfall(result.x) - (result.remaining_gain or 0.0) - 1e-9
    return any(
        problem.feasible(x) and problem.shortfall(x) < least for x in result.x + np.vstack([steps, -steps])
    )


def rows_of(name: str, standings: Sequence[Standing], *targets: str) -> Rows:
    rows = [
        [
            name,
            s.solver,
            len(s.outcomes),
            s.error,
            f"{s.share('optimal'):.0%}",
            f"{s.share('feasible'):.0%}",
            s.successes(),
        ]
        for s in standings
    ]
    return with_targets(rows, *targets)


def optimal_in_most(ours: Standing) -> str:
    return verdict("≥ 80% optimal", ours.share("optimal") >= 0.8)


def classic(harness: Harness) -> None:
    rows = []
    for name in harness.problems(["inventory", "buses"]):
        runs = [Run(CLASSIC[name], seed, has_a_better_neighbour) for seed in harness.seeds]
        standings = contest(harness, runs, [PYCMA])
        rows += rows_of(name, standings, verdict("within 0.2%", standings[0].regret <= 0.002))
    print_table(HEADER, rows)


def constrained(harness: Harness) -> None:
    rows = []
    for name in harness.problems(["call-centre", "CONTAM-1"]):
        load, peers = (
            (CLASSIC[name], []) if name in CLASSIC else (partial(simopt_problem, name), [RANDOM_SEARCH])
        )
        standings = contest(
            harness, [Run(load, seed, has_a_better_neighbour) for seed in harness.seeds], peers
        )
        rows += rows_of(name, standings, optimal_in_most(standings[0]), standings[0].feasible_in(0.9))
    print_table(HEADER, rows)


def simopt(harness: Harness) -> None:
    rows, shares = [], []
    for name in harness.problems(list(SIMOPT)):
        load = partial(simopt_problem, name)
        ours, *peers = contest(harness, [Run(load, seed) for seed in harness.seeds], SIMOPT[name])
        start, share = load().error(load().x0), ""
        if peers:
            gain = start - min(each.regret for each in peers)
            shares.append((start - ours.regret) / gain if gain > 0 else np.nan)
            share = f"{shares[-1]:.1%}"
        listed = "; ".join(f"{each.solver} {each.regret:.6g}" for each in peers)
        rows.append([name, f"{start:.6g}", f"{ours.regret:.6g}", listed, share, ours.successes()])
    print_table(["Median cost", "Start", "adaptive", "Peers", "Of the best peer's gain", SUCCESSES], rows)
    if shares:
        print(f"\n{verdict('98% on all', all(share >= 0.98 for share in shares))}; ", end="")
        print(verdict("ahead on two", sum(share > 1 for share in shares) >= 2))


def quadratics(harness: Harness) -> None:
    """Each seed draws a problem of its own."""
    rows = []
    for name in harness.problems(list(SIZES)):
        runs = [
            Run(partial(mixed_quadratic, s, SIZES[name]), s, has_a_better_neighbour) for s in harness.seeds
        ]
        ours, *peers = standings = contest(harness, runs, [PYCMA])
        targets = [verdict("ahead", ours.regret < each.regret) for each in peers]
        rows += rows_of(name, standings, *targets, *([optimal_in_most(ours)] if SIZES[name] == 3 else []))
    print_table(HEADER, rows)


def main() -> None:
    parts = {part.__name__: part for part in (classic, constrained, simopt, quadratics)}
    harness = Harness(__doc__, seeds=20, problems=[*CLASSIC, "CONTAM-1", *SIMOPT, *SIZES], parts=list(parts))
    for name in harness.parts:
        parts[name](harness)


if __name__ == "__main__":
    main()
