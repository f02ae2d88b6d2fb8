"""One run at a small budget, scored against the truth."""

import warnings
import zlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

import distributed_sa
from benchmarks.expensive.peers import PEERS, Calls
from benchmarks.expensive.problems import Problem, more_wild, random_problem
from benchmarks.verdicts import Claim


@dataclass(frozen=True)
class Setting:
    """A budget of `per_variable` times n + 1 calls, or else of 20 rounds of `round_calls`."""

    shared: bool
    per_variable: int = 0
    round_calls: int = 1

    def __str__(self) -> str:
        budget = f"{self.per_variable}(n + 1)" if self.per_variable else f"20 rounds of {self.round_calls}"
        return f"{'Shared' if self.shared else 'Unshared'}, {budget}"

    def budget(self, variables: int) -> int:
        return self.per_variable * (variables + 1) or 20 * self.round_calls


@dataclass(frozen=True)
class Run:
    """`problem` is the name of one of Moré and Wild's, or the arguments of `random_problem`."""

    problem: str | tuple
    setting: Setting
    seed: int
    solver: str = "adaptive"

    def load(self) -> Problem:
        return more_wild()[self.problem] if isinstance(self.problem, str) else random_problem(*self.problem)


@dataclass(frozen=True)
class Outcome:
    run: Run
    gap: float
    rounds: int = 0
    driver_ms_a_call: float = 0.0
    claim: Claim | None = None

    def __str__(self) -> str:
        run = self.run
        return (
            f"{run.solver} {run.load().name} {run.setting} seed {run.seed}: {self.gap:.2g} {self.claim or ''}"
        )


def solve(run: Run) -> Outcome:
    problem, setting = run.load(), run.setting
    budget, seed = setting.budget(problem.x0.size), zlib.crc32(f"{problem.name} {run.seed}".encode())
    with warnings.catch_warnings(action="ignore"):
        if run.solver in PEERS:
            x = PEERS[run.solver](Calls(problem, setting.shared, budget, seed))
            return Outcome(run, problem.gap(x))
        result = distributed_sa.minimize(
            lambda x, rng: problem.replicate(x, rng, setting.shared),
            problem.x0,
            bounds=problem.bounds,
            budget=budget,
            seed=seed,
            workers=0,
            progress=False,
            options={"min_round_calls": setting.round_calls},
        )
        least = problem.nearest_minimum(result.x)
    claim = Claim.of(result, problem.f(result.x) - least, problem.f(problem.x0) - least)
    driver = 1e3 * result.usage.driver_seconds / result.nfev
    return Outcome(run, problem.gap(result.x), result.rounds, driver, claim)


def geometric_mean(outcomes: Sequence[Outcome]) -> float:
    return float(np.exp(np.mean(np.log([each.gap for each in outcomes]))))
