"""The runs of each line. Each of the command's seeds stands for runs that no other seed has."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

from benchmarks import intervals
from benchmarks.cutest import EQUALITY, INEQUALITY
from benchmarks.expensive import statements
from benchmarks.expensive.problems import more_wild
from benchmarks.expensive.runs import Run, Setting
from benchmarks.integers.__main__ import has_a_better_neighbour
from benchmarks.integers.problems import CLASSIC
from benchmarks.integers.quadratics import mixed_quadratic
from benchmarks.limits.problems import limited_problem
from benchmarks.outputs.__main__ import far_past_the_limit
from benchmarks.outputs.inequalities import NAMES, noisy_inequalities
from benchmarks.outputs.risk import RISK
from benchmarks.problem import Problem
from benchmarks.scoreboard import problems
from benchmarks.scoreboard.runs import Case
from benchmarks.trials import Trial
from distributed_sa import Result

MORE_WILD = tuple(more_wild())
CUTEST = EQUALITY + INEQUALITY
LIMITED_PROBLEMS = 40
LIMITED = {
    "limits-25-unshared": (False, 25),
    "limits-25-shared": (True, 25),
    "limits-100-unshared": (False, 100),
    "limits-100-shared": (True, 100),
}
SHARED, UNSHARED, IN_TURN = (True,), (False,), (False, True)


@dataclass(frozen=True)
class Measure:
    """What a line's errors are. An error below `floor` counts as that much."""

    name: str
    floor: float
    meaning: str


GAP = Measure("gap", 1e-6, "the share of the start's gap that is left")
RATIO = Measure("ratio", 1e-2, "the error over what the whole budget, spent at the solution, would leave")
RELATIVE = Measure("relative", 1e-4, "|f − f*| / |f*|")
DISTANCE = Measure("distance", 1e-6, "the share of the start's squared distance from the solution")
GOAL = Measure("goal", 1e-3, "the share of the way from the start to the best known cost that is left")


@dataclass(frozen=True)
class Line:
    measure: Measure
    cases: Callable[[int], list[Case]]


def repeats(seed: int, count: int) -> range:
    return range(count * seed, count * (seed + 1))


def small_budget(
    noises: Sequence[bool],
    named: Sequence[str] = MORE_WILD,
    *,
    random: int = 0,
    shape: tuple[float, ...] = (),
    statement: statements.Statement = statements.plain,
    per_variable: int = 25,
    round_calls: int = 1,
) -> Line:
    """Moré and Wild's problems, and `random` ones whose further arguments are `shape`."""

    def cases(seed: int) -> list[Case]:
        sources = [(name, name, seed) for name in named]
        sources += [("random", (number, *shape), number) for number in repeats(seed, random)]
        listed = []
        for at, (name, source, run_seed) in enumerate(sources):
            # The random problems' kinds repeat after four, so the turns skip one at every fourth.
            setting = Setting(noises[(at + at // 4) % len(noises)], per_variable, round_calls)
            listed.append(Case(name, run_seed, partial(statement, Run(source, setting, run_seed))))
        return listed

    return Line(GAP, cases)


def limits(shared: bool, per_variable: int) -> Line:
    def cases(seed: int) -> list[Case]:
        numbers = repeats(seed, LIMITED_PROBLEMS)
        return [Case("random", at, partial(limited_problem, at, shared, per_variable)) for at in numbers]

    return Line(GAP, cases)


def exact(names: Sequence[str], setting: Trial) -> Line:
    def cases(seed: int) -> list[Case]:
        trials = [replace(setting, problem=name, seed=seed) for name in names]
        return [Case(each.problem, seed, partial(problems.exact_constraints, each)) for each in trials]

    return Line(RATIO, cases)


def repeated(
    measure: Measure,
    load: Callable[[str], Problem],
    names: Iterable[str],
    count: int,
    refutes: Callable[[Problem, Result], bool] | None = None,
) -> Line:
    def cases(seed: int) -> list[Case]:
        return [Case(name, at, partial(load, name), refutes) for name in names for at in repeats(seed, count)]

    return Line(measure, cases)


def noisy(**settings: int) -> Line:
    return repeated(RATIO, partial(noisy_inequalities, **settings), NAMES, 3, far_past_the_limit)


def coverage(budget: int, count: int) -> Line:
    load = partial(problems.known_solution, budget=budget)
    return repeated(DISTANCE, load, intervals.CASES, count, _far_from_the_solution)


def quadratics(seed: int) -> list[Case]:
    return [
        Case(f"quadratics-{size}", at, partial(mixed_quadratic, at, size), has_a_better_neighbour)
        for size, count in ((3, 16), (10, 8))
        for at in repeats(seed, count)
    ]


def _far_from_the_solution(problem: Problem, result: Result) -> bool:
    return problem.error(result.x) > 0.1


def _risk(name: str, gradients: bool = False) -> Problem:
    return RISK[name](gradients)


def _classic(name: str) -> Problem:
    return CLASSIC[name]()


LINES = {
    "plain-unshared": small_budget(UNSHARED, random=12),
    "plain-shared": small_budget(SHARED, random=12),
    "plain-100": small_budget(IN_TURN, MORE_WILD[::3], random=8, per_variable=100),
    "rounds-128": small_budget(IN_TURN, MORE_WILD[1::4], random=4, per_variable=0, round_calls=128),
    "slack-limit": small_budget(IN_TURN, statement=statements.slack_limit),
    "of-means": small_budget(IN_TURN, statement=statements.of_means),
    "fixed-integer": small_budget(IN_TURN, statement=statements.fixed_integer),
    "squares-unshared": small_budget(UNSHARED, statement=statements.residuals),
    "squares-shared": small_budget(SHARED, statement=statements.residuals),
    **{name: limits(*setting) for name, setting in LIMITED.items()},
    "gradients": exact(CUTEST, Trial()),
    "grad-alone": exact(CUTEST, Trial(given="grad")),
    "grad-unshared": exact(EQUALITY, Trial(given="grad", shared=False)),
    "values": exact(CUTEST, Trial(given="fun")),
    "values-unshared": exact(EQUALITY[::2], Trial(given="fun", shared=False)),
    "few-values-25": exact(CUTEST, Trial(given="fun", calls_a_variable=25)),
    "few-values-100": exact(CUTEST[::2], Trial(given="fun", calls_a_variable=100)),
    "noisy-20000": noisy(),
    "noisy-100": noisy(per_variable=100),
    "noisy-gradients": noisy(gradients=True),
    "risk": repeated(RELATIVE, _risk, RISK, 8),
    "risk-gradients": repeated(RELATIVE, partial(_risk, gradients=True), RISK, 5),
    "calibration": repeated(GAP, problems.known_outputs, ["decay", "decay-misfit"], 30),
    "limit-coverage": repeated(GAP, problems.known_outputs, ["disc", "chance"], 30),
    "intervals-500": coverage(500, 5),
    "intervals-2000": coverage(2000, 3),
    "integers": repeated(RELATIVE, _classic, CLASSIC, 8, has_a_better_neighbour),
    "quadratics": Line(GAP, quadratics),
    "n-16": small_budget(UNSHARED, (), random=8, shape=(16, 100), per_variable=60),
    "n-50": small_budget(UNSHARED, (), random=4, shape=(50, 100), per_variable=60),
    "simopt": repeated(GOAL, problems.simulator, problems.SIMOPT_GOALS, 3),
}
