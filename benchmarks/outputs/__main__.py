"""Noisy constraints, risk limits and calibration, beside SLSQP, COBYQA, DFO-LS and SimOpt's solvers."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from benchmarks.contest import SUCCESSES, Run, Standing, contest, with_targets
from benchmarks.expensive.problems import more_wild
from benchmarks.harness import Harness, print_table, verdict
from benchmarks.outputs.coverage import KNOWN
from benchmarks.outputs.inequalities import NAMES, noisy_inequalities
from benchmarks.outputs.peers import Dfols, OnSample
from benchmarks.outputs.residuals import least_squares
from benchmarks.outputs.risk import RISK
from benchmarks.problem import Problem
from benchmarks.simopt_cases import simopt_problem
from benchmarks.simopt_peers import SimOptSolver
from benchmarks.smooth import CLEARLY_NOT_STATIONARY
from benchmarks.verdicts import Claim
from distributed_sa import Result

SIMOPT = {"SAN-2": ("RNDSRCH", "FCSA"), "CONTAM-2": ("RNDSRCH",), "CHESS-1": ("RNDSRCH",)}
QUANTITIES = ("x", "outputs", "multipliers")
COVERAGE_RUNS_A_SEED = 20
Rows = list[list[object]]


def far_past_the_limit(problem: Problem, result: Result) -> bool:
    return problem.error(result.x) > CLEARLY_NOT_STATIONARY


def far_from_the_optimum(problem: Problem, result: Result) -> bool:
    return Claim.of(result, problem.shortfall(result.x), problem.shortfall(problem.x0)).false_success


def far_from_a_minimum(problem: Problem, result: Result) -> bool:
    least = more_wild()[problem.name].nearest_minimum(result.x)
    left, gap = (problem.objective(x) - least for x in (result.x, problem.x0))
    return Claim.of(result, left, gap).false_success


def rows_of(case: str, standings: Sequence[Standing], *targets: str) -> Rows:
    rows = [
        [
            case,
            s.solver,
            len(s.outcomes),
            f"{s.share('feasible'):.0%}",
            f"{s.error:.4g}",
            f"{s.regret:.4g}",
            s.successes(),
        ]
        for s in standings
    ]
    return with_targets(rows, *targets)


def cutest_runs(harness: Harness, **settings: int) -> list[Run]:
    loads = [partial(noisy_inequalities, name, **settings) for name in harness.problems(NAMES)]
    return [Run(load, seed, far_past_the_limit) for load in loads for seed in harness.seeds]


def cutest(harness: Harness, gradients: bool) -> Rows:
    sizes = (250, 500, 1000, 2000) if gradients else (100, 200, 400, 800)
    peer = [OnSample("SLSQP", samples) for samples in sizes]
    standings = contest(harness, cutest_runs(harness, gradients=gradients), [peer], lambda s: s.error)
    ours = standings[0]
    claimed = [each.feasible for each in ours.outcomes if each.success]
    return rows_of(
        f"CUTEst, 20,000 {'with gradients' if gradients else 'values'}",
        standings,
        ours.feasible_in(0.92),
        verdict("ratio ≤ 2.5", ours.error <= 2.5),
        verdict("≤ 5% of successes infeasible", claimed.count(False) <= 0.05 * len(claimed)),
    )


def cutest_small(harness: Harness) -> Rows:
    """COBYQA's best setting is the one with the least regret among those that are feasible often enough."""
    peer = [OnSample("COBYQA", samples, margin) for samples in (4, 8, 20) for margin in (0.05, 0.15, 0.4)]
    runs = cutest_runs(harness, per_variable=100)
    ours, *peers = standings = contest(
        harness, runs, [peer], lambda s: (-min(s.share("feasible"), 0.9), s.regret)
    )
    ahead = [verdict("less regret", ours.regret < each.regret) for each in peers]
    return rows_of("CUTEst, 100(n + 1) values", standings, ours.feasible_in(0.9), *ahead)


def near_optimum(harness: Harness, case: str, load: Callable[[], Problem], *peers: SimOptSolver) -> Rows:
    runs = [Run(load, seed, far_from_the_optimum) for seed in harness.seeds]
    standings = contest(harness, runs, [[peer] for peer in peers])
    return rows_of(
        case, standings, standings[0].feasible_in(0.9), verdict("within 2%", standings[0].error <= 0.02)
    )


def risk(harness: Harness, gradients: bool) -> Rows:
    rows = []
    for name in harness.problems(list(RISK)):
        rows += near_optimum(harness, name + ", with gradients" * gradients, partial(RISK[name], gradients))
    return rows


def simopt(harness: Harness) -> Rows:
    """A peer ends feasible if it does in most runs. Where the optimum is not known, the error is the cost."""
    rows = []
    for name in harness.problems(["FACSIZE-1"]):
        rows += near_optimum(harness, name, partial(simopt_problem, name), SimOptSolver("RNDSRCH"))
    for name in harness.problems(list(SIMOPT)):
        runs = [Run(partial(simopt_problem, name), seed) for seed in harness.seeds]
        ours, *peers = standings = contest(harness, runs, [[SimOptSolver(each)] for each in SIMOPT[name]])
        ahead = [verdict(f"ahead of {each.solver}", ours.regret < each.regret) for each in peers]
        rows += rows_of(name, standings, ours.feasible_in(0.9), *ahead)
    return rows


def residuals(harness: Harness) -> Rows:
    rows = []
    for shared in (True, False):
        loads = [partial(least_squares, name, shared) for name in harness.problems(list(more_wild()))]
        runs = [Run(load, seed, far_from_a_minimum) for load in loads for seed in harness.seeds]
        peer = [Dfols(shared, noisy) for noisy in (False, True)]
        ours, *peers = standings = contest(harness, runs, [peer], lambda s: s.geometric_mean)
        target, factor = ("within 1.3×", 1.3) if shared else ("ahead", 1)
        rows += with_targets(
            [
                [
                    "Shared" if shared else "Unshared",
                    s.solver,
                    len(s.outcomes),
                    s.geometric_mean,
                    s.successes(),
                ]
                for s in standings
            ],
            *(verdict(target, ours.geometric_mean < factor * each.geometric_mean) for each in peers),
        )
    return rows


def coverage_run(case: tuple[str, int, int]) -> tuple[dict[str, list[bool]], bool, bool]:
    """Return which intervals cover, the true feasibility, and whether a success is false."""
    name, budget, seed = case
    problem = KNOWN[name].problem
    result = problem.solve(seed, budget=budget)
    feasible = problem.feasible(result.x)
    return (
        KNOWN[name].covered(result),
        feasible,
        far_from_the_optimum(problem, result) or (result.success and not feasible),
    )


def coverage(harness: Harness) -> Rows:
    seeds = range(COVERAGE_RUNS_A_SEED * harness.seeds.start, COVERAGE_RUNS_A_SEED * harness.seeds.stop)
    rows = []
    for name in harness.problems(list(KNOWN)):
        for budget in (2000, 20_000):
            covered, feasible, false = zip(
                *harness.map(coverage_run, [(name, budget, s) for s in seeds]), strict=True
            )
            cells, met = ["", "", ""], True
            for at, quantity in enumerate(QUANTITIES if KNOWN[name].multiplier else QUANTITIES[:2]):
                given = [each[quantity] for each in covered if quantity in each]
                share = np.mean(given) if given else 0.0
                cells[at], met = f"{share:.1%} of {len(given)}", met and 0.9 <= share <= 0.99
            rows.append(
                [
                    name,
                    budget,
                    len(seeds),
                    *cells,
                    f"{np.mean(feasible):.0%}",
                    sum(false),
                    verdict("90% to 99%", met),
                ]
            )
    return rows


CONSTRAINED = ("Case", "Solver", "Runs", "Truly feasible", "Median error", "Median regret", SUCCESSES)
PARTS = {
    "cutest": (partial(cutest, gradients=False), NAMES, CONSTRAINED),
    "cutest-gradients": (partial(cutest, gradients=True), NAMES, CONSTRAINED),
    "cutest-small": (cutest_small, NAMES, CONSTRAINED),
    "risk": (partial(risk, gradients=False), RISK, CONSTRAINED),
    "risk-gradients": (partial(risk, gradients=True), RISK, CONSTRAINED),
    "simopt": (simopt, ("FACSIZE-1", *SIMOPT), CONSTRAINED),
    "least-squares": (residuals, more_wild(), ("Noise", "Solver", "Runs", "Gap left", SUCCESSES)),
    "coverage": (
        coverage,
        KNOWN,
        ("Problem", "Calls", "Runs", *QUANTITIES, "Truly feasible", "False successes"),
    ),
}


def main() -> None:
    problems = list(dict.fromkeys(name for _, names, _ in PARTS.values() for name in names))
    harness = Harness(__doc__, seeds=5, problems=problems, parts=list(PARTS))
    for part in harness.parts:
        run, names, header = PARTS[part]
        if harness.problems(list(names)):
            print_table([*header, "Target"], run(harness))


if __name__ == "__main__":
    main()
