"""Pools on a simulated clock: how busy they are, how close they get, and whether slow calls mislead."""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np

from benchmarks.clock.kinds import KINDS
from benchmarks.clock.peer import cma_without_barrier
from benchmarks.clock.pool import log_normal, on_clock
from benchmarks.coverage import holds
from benchmarks.expensive.problems import more_wild
from benchmarks.expensive.runs import Run, Setting
from benchmarks.expensive.statements import plain
from benchmarks.harness import Harness, print_table, verdict
from benchmarks.limits.problems import limited_problem
from benchmarks.problem import Problem

WORKERS, CALL_TIMES = 64, 20
RANDOM_PROBLEMS, HONESTY_RUNS = 24, 100
SETS = {("more-wild", 1.0): 4e-4, ("more-wild", 0.5): 2.5e-4, ("random", 1.0): None, ("limits", 1.0): None}
"""For each set and σ, the gap to reach. None stands for half of pycma's."""
MARGINS = (0.0, 0.5, 1.0)
PEERS_LEAST_FEASIBLE = 0.9


def load(name: str, which: str | int, seed: int) -> Problem:
    source = which if isinstance(which, str) else (which,)
    problem = (
        limited_problem(seed, False, 1) if name == "limits" else plain(Run(source, Setting(False, 1), seed))
    )
    return replace(problem, arguments=problem.arguments | {"budget": WORKERS * CALL_TIMES})


def ours(sigma: float, case: tuple) -> tuple[float, bool, float, float]:
    problem, seed = load(*case), case[-1]
    with warnings.catch_warnings(action="ignore"):
        timed = on_clock(problem, seed, WORKERS, log_normal(sigma, problem.entropy(seed)), asynchronous=True)
    return problem.error(timed.result.x), problem.feasible(timed.result.x), timed.busy, timed.time


def theirs(sigma: float, margin: float, case: tuple) -> tuple[float, bool]:
    problem, seed = load(*case), case[-1]
    with warnings.catch_warnings(action="ignore"):
        x = cma_without_barrier(problem, seed, WORKERS, log_normal(sigma, problem.entropy(seed)), margin)
    return problem.error(x), problem.feasible(x)


def standing(runs: list[tuple]) -> tuple[float, float]:
    """The share of feasible answers, and the geometric mean of their gaps."""
    gaps = [gap for gap, feasible, *_ in runs if feasible]
    return len(gaps) / len(runs), float(np.exp(np.mean(np.log(gaps or [np.inf]))))


def gaps(harness: Harness) -> None:
    rows = []
    for (name, sigma), target in SETS.items():
        if name not in harness.problems():
            continue
        numbers = [RANDOM_PROBLEMS * seed + at for seed in harness.seeds for at in range(RANDOM_PROBLEMS)]
        cases = [(name, number, number) for number in numbers]
        if name == "more-wild":
            cases = [(name, each, seed) for each in more_wild() for seed in harness.seeds]
        runs = harness.map(partial(ours, sigma), cases)
        margins = MARGINS[: None if name == "limits" else 1] if harness.peers else ()
        peers = [standing(harness.map(partial(theirs, sigma, margin), cases)) for margin in margins]
        peer = min(
            peers, key=lambda each: (-min(each[0], PEERS_LEAST_FEASIBLE), each[1]), default=(np.nan,) * 2
        )
        (feasible, gap), (busy, time) = standing(runs), np.mean([run[2:] for run in runs], axis=0)
        met = gap <= peer[1] / 2 if target is None else gap <= target and busy >= 0.92
        goal = "half of pycma's" if target is None else f"92% and {target:g}"
        rows.append(
            [
                name,
                sigma,
                f"{busy:.1%}",
                time,
                f"{gap:.2g} ({feasible:.0%})",
                f"{peer[1]:.2g} ({peer[0]:.0%})",
                verdict(goal, met),
            ]
        )
    print_table(["Set", "σ", "Busy", "Time", "Gap left (feasible)", "pycma", "Target"], rows)


def fill(workers: int, seed: int, name: str) -> float:
    options = {"min_round_calls": workers}
    problem, equal = KINDS[name].problem, log_normal(0.0, seed)
    return on_clock(
        problem, seed, workers, equal, budget=CALL_TIMES * workers, options=options
    ).busy_throughout


def rounds(harness: Harness) -> None:
    """With a barrier and equal times, only the rounds' sizes leave workers idle."""
    names = harness.problems(list(KINDS))
    busy = [harness.map(partial(fill, workers, harness.seeds[0]), names) for workers in (128, 1000)]
    rows = [
        [name, f"{few:.1%}", f"{many:.1%}", verdict("95%", min(few, many) >= 0.95)]
        for name, few, many in zip(names, *busy, strict=True)
    ]
    print_table(["Problem", "Busy on 128 workers", "On 1,000", "Target"], rows)


def slowed(name: str, seed: int) -> tuple[list[bool], list[bool], float, bool]:
    """Run with times that are log-normal in the noise itself, so that the worst answers come last."""
    kind, workers = KINDS[name], WORKERS // 2

    def duration(call, answer):
        return np.exp(kind.score(call, answer) - 0.5)

    result = on_clock(kind.problem, seed, workers, duration, budget=50 * workers, asynchronous=True).result
    intervals, solution = result.confidence_intervals(), kind.problem.solution
    on_x = (
        []
        if intervals.x is None
        else holds(intervals.x[np.isfinite(result.x_stderr)], solution[np.isfinite(result.x_stderr)])
    )
    truth = kind.problem.objective(result.x) + (name == "calibration") * (result.x - solution).sum() ** 2
    on_fun = [] if intervals.fun is None else holds(intervals.fun, truth)
    return on_x, on_fun, result.x[0] - solution[0], kind.problem.feasible(result.x)


def honesty(harness: Harness) -> None:
    rows = []
    for name in harness.problems([name for name in KINDS if not KINDS[name].problem.integers.size]):
        first = HONESTY_RUNS * harness.seeds[0]
        runs = harness.map(partial(slowed, name), range(first, first + HONESTY_RUNS * len(harness.seeds)))
        on_x, on_fun, errors, feasible = zip(*runs, strict=True)
        covered = [np.mean([each for run in part for each in run]) for part in (on_x, on_fun)]
        met = all(0.92 <= each <= 0.98 for each in covered) and np.mean(feasible) >= 0.95
        shares = [f"{each:.1%}" for each in (*covered, np.mean(feasible))]
        bias = f"{np.mean(errors) / np.std(errors):.2f} ± {len(runs) ** -0.5:.2f}"
        rows.append([name, len(runs), *shares, bias, verdict("92% to 98%, and 95%", met)])
    print_table(
        [
            "Problem",
            "Runs",
            "x covered",
            "fun covered",
            "Feasible",
            "Bias of x₁ over its deviation",
            "Target",
        ],
        rows,
    )


PARTS = {"gaps": gaps, "rounds": rounds, "honesty": honesty}

if __name__ == "__main__":
    problems = [*dict.fromkeys(name for name, _ in SETS), *KINDS]
    command = Harness(__doc__, seeds=1, problems=problems, parts=list(PARTS))
    for part in command.parts:
        PARTS[part](command)
