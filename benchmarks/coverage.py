"""How often 95% confidence intervals hold the true solution, optimal value and multipliers."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import NonlinearConstraint

import distributed_sa
from benchmarks.harness import Harness, print_table, verdict
from benchmarks.known import KnownProblem, planted
from benchmarks.noise import SharedNoise
from benchmarks.smooth import Array, SmoothProblem, score

BUDGET = 100_000
QUANTITIES = ("x", "fun", "multipliers")


def sphere() -> KnownProblem:
    """A linear objective on the unit sphere, so that all curvature comes from the constraint."""
    slope = np.array([2.0, -3.0, 6.0])
    on_sphere = NonlinearConstraint(lambda x: [x @ x], 1.0, 1.0, jac=lambda x: 2 * x[None])
    problem = SmoothProblem(
        "sphere", np.ones(3), lambda x: x @ slope, lambda x: np.broadcast_to(slope, x.shape), (on_sphere,)
    )
    return KnownProblem(problem, solution=-slope / 7, multipliers=np.array([3.5]))


def rosen_suzuki() -> KnownProblem:
    """Hock and Schittkowski's problem 43: two active inequalities and an inactive one."""
    weights, slope = np.array([1.0, 1, 2, 1]), np.array([-5.0, -5, -21, 7])
    squares = np.array([[1.0, 1, 1, 1], [1, 2, 1, 2], [2, 1, 1, 0]])
    linear = np.array([[1.0, -1, 1, -1], [-1, 0, 0, -1], [2, -1, 0, -1]])
    limits = NonlinearConstraint(
        lambda x: squares @ x**2 + linear @ x, -np.inf, [8, 10, 5], jac=lambda x: 2 * squares * x + linear
    )
    problem = SmoothProblem(
        "rosen-suzuki",
        np.zeros(4),
        lambda x: x**2 @ weights + x @ slope,
        lambda x: 2 * weights * x + slope,
        (limits,),
    )
    return KnownProblem(problem, solution=np.array([0.0, 1, 2, -1]), multipliers=np.array([1.0, 0, 2]))


PROBLEMS = {"sphere": sphere(), "quartic": planted(variables=6, equalities=2), "rosen-suzuki": rosen_suzuki()}


@dataclass(frozen=True)
class Outcome:
    case: tuple[str, str, int]
    covered: dict[str, list[bool]]
    """For each quantity whose intervals were not withheld, whether each holds the truth."""
    false_success: bool


def holds(intervals: Array, truth: Array) -> list[bool]:
    low, high = np.atleast_2d(intervals).T
    return list(((low <= truth) & (truth <= high)).tolist())


def run(case: tuple[str, str, int]) -> Outcome:
    name, oracle, seed = case
    known, gradients = PROBLEMS[name], oracle == "gradients"
    noise = SharedNoise(known.problem)
    result = distributed_sa.minimize(
        noise.fun,
        known.problem.x0,
        grad=noise.grad if gradients else None,
        constraints=list(known.problem.constraints),
        budget=BUDGET,
        vectorized=True,
        seed=seed,
        workers=0,
        progress=False,
    )
    intervals, covered = result.confidence_intervals(0.95), {}
    if intervals.x is not None:
        covered["x"] = holds(intervals.x, known.solution)
    if intervals.fun is not None:
        covered["fun"] = holds(intervals.fun, known.problem.f(known.solution))
    if intervals.multipliers is not None:
        # The multiplier of an inactive constraint is exactly zero, which any interval would cover.
        active = known.multipliers != 0
        covered["multipliers"] = holds(intervals.multipliers[0][active], known.multipliers[active])
    truth = score(known.problem, result.x, sigma=noise.sigma, budget=BUDGET, gradients=gradients)
    return Outcome(case, covered, result.success and truth.refutes_success)


def coverage(outcomes: list[Outcome], quantity: str) -> tuple[str, bool]:
    """The table cell for a quantity, and whether it meets the target."""
    given = np.array([each.covered[quantity] for each in outcomes if quantity in each.covered])
    if not given.size:
        return "all withheld", False
    cell, by_entry = f"{given.mean():.1%}", given.mean(axis=0)
    if by_entry.size > 1:
        cell += f" (entries {by_entry.min():.1%} to {by_entry.max():.1%})"
    if withheld := len(outcomes) - len(given):
        cell += f", {withheld} withheld"
    return cell, bool(0.92 <= given.mean() <= 0.98)


def main() -> None:
    harness = Harness(__doc__, seeds=400, problems=list(PROBLEMS), parts=["gradients", "values"])
    rows = []
    for oracle in harness.parts:
        for name in harness.problems():
            outcomes = harness.map(run, [(name, oracle, seed) for seed in harness.seeds])
            cells, met = zip(*(coverage(outcomes, quantity) for quantity in QUANTITIES), strict=True)
            false_successes = sum(each.false_success for each in outcomes)
            rows.append(
                [oracle, name, len(outcomes), *cells, false_successes, verdict("92% to 98%", all(met))]
            )
    print_table(["Oracle", "Problem", "Runs", *QUANTITIES, "False successes", "Target"], rows)


if __name__ == "__main__":
    main()
