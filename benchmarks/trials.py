"""One run of one solver on a noisy CUTEst problem, scored against the truth."""

import time
import warnings
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

import distributed_sa
from benchmarks import cutest
from benchmarks.harness import Harness, verdict
from benchmarks.noise import SharedNoise, UnsharedNoise
from benchmarks.smooth import FEASIBLE, NO_POINT, Array, Score, score
from benchmarks.verdicts import Claim


@dataclass(frozen=True)
class Answer:
    """What a solver returned. Only this package's methods make a claim of success that is checked."""

    x: Array
    calls: int
    rounds: int
    status: str = ""
    success: bool = False
    remaining_gain: float | None = None


@dataclass(frozen=True)
class Method:
    """A method of `minimize` at its defaults, on the problem in units multiplied by these factors.

    The factors of rows and of variables are used in turn, so (1e3, 1e-3) scales neighbours apart.
    """

    name: str = "adaptive"
    objective: float = 1.0
    rows: tuple[float, ...] = (1.0,)
    variables: tuple[float, ...] = (1.0,)

    def __str__(self) -> str:
        return self.name

    def __call__(self, trial: "Trial") -> Answer:
        noise = trial.oracle()
        problem, fun, grad = noise.problem, noise.fun, noise.grad
        units = np.resize(self.variables, problem.x0.size)
        if self != Method(self.name):
            problem = problem.in_units(units, self.rows)
            fun = lambda y, rng: self.objective * noise.fun(y / units, rng)  # noqa: E731
            grad = lambda y, rng: self.objective * noise.grad(y / units, rng) / units  # noqa: E731
        result = distributed_sa.minimize(
            fun if "fun" in trial.given else None,
            problem.x0,
            grad=grad if "grad" in trial.given else None,
            constraints=list(problem.constraints),
            bounds=problem.bounds,
            method=self.name,
            budget=trial.budget,
            vectorized=trial.vectorized,
            seed=trial.entropy,
            workers=0,
            progress=False,
        )
        calls = result.nfev + result.njev
        bound = None if result.remaining_gain is None else result.remaining_gain / self.objective
        return Answer(result.x / units, calls, result.rounds, result.status.name, result.success, bound)


@dataclass(frozen=True)
class Trial:
    """The setting of a run. With `sigma` zero, shared noise is switched off altogether.

    `calls_a_variable` replaces the budget by that many times n + 1.
    """

    problem: str = ""
    seed: int = 0
    given: Literal["fun+grad", "grad", "fun"] = "fun+grad"
    shared: bool = True
    sigma: float = 1.0
    budget: int = 100_000
    calls_a_variable: int = 0
    vectorized: bool = True
    solver: Callable[["Trial"], Answer] = Method()

    def oracle(self) -> SharedNoise | UnsharedNoise:
        problem = cutest.load(self.problem)
        if self.shared:
            return SharedNoise(problem, self.sigma, relative=0.1 if self.sigma else 0.0)
        return UnsharedNoise(problem, np.random.default_rng(self.entropy), self.sigma)

    @property
    def entropy(self) -> int:
        """A seed that differs between problems, so that their runs are independent."""
        return zlib.crc32(f"{self.problem} {self.seed}".encode())


@dataclass(frozen=True)
class Outcome:
    trial: Trial
    answer: Answer
    score: Score
    seconds: float

    @property
    def false_success(self) -> bool:
        return self.answer.success and self.score.refutes_success

    def __str__(self) -> str:
        trial, answer = self.trial, self.answer
        return (
            f"{trial.solver} {trial.given} {trial.problem:5} seed {trial.seed}: ratio {self.score.ratio:7.2f}"
            f"  error {self.score.error:7.1e}  violation {self.score.violation:5.0e}  calls {answer.calls:6}"
            f"  rounds {answer.rounds:3}  {self.seconds:4.1f} s  {answer.status}"
            + ("  FALSE SUCCESS" if self.false_success else "")
        )


def run(trial: Trial) -> Outcome:
    """Run and score a trial. A solver that raises scores infinity, and its exception is printed."""
    problem = cutest.load(trial.problem)
    if trial.calls_a_variable:
        trial = replace(trial, budget=trial.calls_a_variable * (problem.x0.size + 1))
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        try:
            answer = trial.solver(trial)
        except Exception as error:
            print(f"{trial.solver} raised on {trial.problem}, seed {trial.seed}: {error!r}")
            return Outcome(trial, Answer(problem.x0, 0, 0, "RAISED"), NO_POINT, time.process_time() - start)
        seconds = time.process_time() - start
        gradients = "grad" in trial.given
        truth = score(problem, answer.x, sigma=trial.sigma, budget=trial.budget, gradients=gradients)
    if answer.calls > trial.budget:
        raise AssertionError(f"{trial} spent {answer.calls} calls")
    return Outcome(trial, answer, truth, seconds)


def claim_of(outcome: Outcome) -> Claim:
    """Compare the verdict with the local minimum that SLSQP finds from x on the exact problem."""
    problem, x = cutest.load(outcome.trial.problem), outcome.answer.x
    with warnings.catch_warnings(action="ignore"):
        found = problem.local_minimum(x, 1e-14)
        feasible = score(problem, found, sigma=1, budget=1, gradients=True).violation <= FEASIBLE
    least = min(float(problem.f(found)), float(problem.f(x))) if feasible else float(problem.f(x))
    # SLSQP gains about this much by using the constraints' tolerance.
    left = float(problem.f(x)) - least - 1e-9 * max(abs(least), 1.0)
    return Claim.of(outcome.answer, left, float(problem.f(problem.x0)) - least)


@dataclass(frozen=True)
class Summary:
    """Figures of one solver over a set of problems and seeds."""

    solver: str
    runs: int
    ratio: float
    error: float
    within: float
    rounds: float
    calls: float
    successes: int
    false_successes: int

    COLUMNS = ("Runs", "Median error", "Median ratio", "Within 5×", "Median rounds", "Successes (false)")

    def cells(self) -> list[Any]:
        successes = f"{self.successes} ({self.false_successes})"
        return [self.runs, self.error, self.ratio, f"{self.within:.1%}", f"{self.rounds:.0f}", successes]


@dataclass(frozen=True)
class Target:
    """What a summary must reach. No target allows a false claim of success."""

    error: float | None = None
    ratio: float | None = None
    within: float | None = None
    rounds: float | None = None

    def judge(self, summary: Summary) -> str:
        verdicts = []
        for name in ("error", "ratio", "rounds"):
            if (most := getattr(self, name)) is not None:
                verdicts.append(verdict(f"{name} ≤ {most:.3g}", getattr(summary, name) <= most))
        if self.within is not None:
            verdicts.append(verdict(f"≥ {self.within:.0%} within 5×", summary.within >= self.within))
        return "; ".join([*verdicts, verdict("no false success", not summary.false_successes)])


def run_set(
    harness: Harness, problems: Sequence[str], setting: Trial, seeds: range | None = None
) -> list[Outcome]:
    """Run a setting on every chosen problem of a set, with every seed."""
    names = harness.problems(problems)
    for name in names:
        cutest.load(name)  # Once, before the pool forks.
    seeds = seeds or harness.seeds
    return harness.map(run, [replace(setting, problem=name, seed=seed) for name in names for seed in seeds])


def summarize(outcomes: Sequence[Outcome]) -> Summary:
    ratios = np.array([each.score.ratio for each in outcomes])
    return Summary(
        solver=str(outcomes[0].trial.solver),
        runs=len(outcomes),
        ratio=float(np.median(ratios)),
        error=float(np.median([each.score.error for each in outcomes])),
        within=float(np.mean(ratios <= 5)),
        rounds=float(np.median([each.answer.rounds for each in outcomes])),
        calls=float(np.median([each.answer.calls for each in outcomes])),
        successes=sum(each.answer.success for each in outcomes),
        false_successes=sum(each.false_success for each in outcomes),
    )
