"""Values only on six of SimOpt's simulators, at their own budgets, beside SimOpt's own solvers."""

import logging
import time
import warnings
from dataclasses import dataclass

import numpy as np

import distributed_sa
from benchmarks.harness import Harness, print_table, verdict
from benchmarks.simopt_problems import NAMES, Simulator, load
from benchmarks.smooth import Array

PEERS = {"ASTRO-DF": "ASTRODF", "Nelder-Mead": "NELDMD", "STRONG": "STRONG"}


@dataclass(frozen=True)
class Outcome:
    problem: str
    solver: str
    seed: int
    cost: float
    seconds: float
    note: str

    def __str__(self) -> str:
        run = f"{self.solver} {self.problem} seed {self.seed}"
        return f"{run}: {self.cost:.5g}  {self.seconds:.1f} s  {self.note}"


def run_adaptive(simulator: Simulator, seed: int) -> Array:
    return distributed_sa.minimize(
        simulator.fun,
        simulator.x0,
        bounds=simulator.bounds,
        constraints=simulator.constraints,
        budget=simulator.budget,
        seed=seed,
        workers=0,
        progress=False,
    ).x


def run(case: tuple[str, str, int]) -> Outcome:
    name, solver, seed = case
    simulator, start = Simulator(name), time.process_time()
    with warnings.catch_warnings(action="ignore"):
        try:
            x = simulator.solve(PEERS[solver], seed) if solver in PEERS else run_adaptive(simulator, seed)
        except Exception as error:
            if solver not in PEERS:
                raise
            return Outcome(*case, np.inf, time.process_time() - start, repr(error))
    note = np.array2string(x, precision=3, max_line_width=200, suppress_small=True)
    return Outcome(*case, simulator.cost(x), time.process_time() - start, note)


def main() -> None:
    harness = Harness(__doc__, seeds=10, problems=NAMES)
    logging.disable(logging.WARNING)  # STRONG logs a warning at every flat step.
    solvers = ["adaptive", *(PEERS if harness.peers else ())]
    rows, closed = [], []
    for name in harness.problems():
        simulator = load(name)
        start = simulator.cost(simulator.x0) + 0.0
        runs = [harness.map(run, [(name, solver, seed) for seed in harness.seeds]) for solver in solvers]
        ours, *peers = medians = [float(np.median([each.cost for each in outcomes])) for outcomes in runs]
        row = [
            name,
            f"{simulator.budget:,}",
            *(f"{c:.5g}" if c < np.inf else "error" for c in [start, *medians]),
        ]
        if peers:
            gap = start - min(peers)
            closed.append((start - ours) / gap if gap > 0 else np.nan)
            row.append(f"{closed[-1]:.1%}")
        rows.append(row)
    print_table(["Median cost", "Budget", "Start", *solvers, *(["Gap closed"] if closed else [])], rows)
    if closed:
        near, ahead = sum(share >= 0.98 for share in closed), sum(share > 1 for share in closed)
        print(f"\nCloses 98% of the gap to the best peer on {near}. Target {verdict('5 of 6', near >= 5)}.")
        print(f"Beats the best peer on {ahead}. Target {verdict('3 of 6', ahead >= 3)}.")


if __name__ == "__main__":
    main()
