"""The integer problems: their optima recomputed, and their oracles against their truths."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from benchmarks.integers import problems
from benchmarks.integers.__main__ import has_a_better_neighbour
from benchmarks.integers.quadratics import mixed_quadratic


def assert_unbiased(problem, x, truth, read=float):
    rng = np.random.default_rng(0)
    samples = [read(problem.arguments["fun"](np.array(x, dtype=float), rng)) for _ in range(2000)]
    assert abs(np.mean(samples) - truth) < 4.5 * stats.sem(samples)


def test_the_inventory_has_the_published_optimum():
    problem = problems.inventory()
    costs = {x: problem.objective(x) for x in itertools.product(range(10, 30), range(30, 90))}
    assert min(costs, key=costs.get) == (18, 53)
    assert problem.optimum == pytest.approx(106.168, abs=5e-4)
    for x in ((18, 53), (29, 30)):
        assert_unbiased(problem, x, costs[x])


def test_even_departures_are_best():
    problem = problems.buses()
    assert problem.objective(problem.solution[::-1]) == problem.optimum == 5000
    assert_unbiased(problem, problem.x0, 5 * (9 + 91**2))


def test_the_call_centre_needs_14_agents():
    problem = problems.call_centre()
    assert problems.prompt_share(13) == pytest.approx(0.7956, abs=5e-5)
    assert [problem.feasible(np.array([agents])) for agents in (13, 14, 14.5)] == [False, True, False]
    for agents in (11, 14):
        assert_unbiased(problem, [agents], problems.prompt_share(agents), lambda call: call["prompt"])


@pytest.mark.parametrize("number", range(10))
def test_a_small_quadratics_optimum_is_that_of_enumeration(number):
    problem, eye = mixed_quadratic(number), np.eye(6)[3:]
    f, points = problem.objective, np.zeros((29**3, 6))
    points[:, :3] = list(itertools.product(range(-14, 15), repeat=3))
    # Differences are exact on a quadratic, so one Newton step finds the best continuous variables.
    curvature = [[f(a + b) - f(a) - f(b) + f(0 * a) for a in eye] for b in eye]
    points[:, 3:] = -np.linalg.solve(curvature, [(f(points + a) - f(points - a)) / 2 for a in eye]).T
    assert points[f(points).argmin()] == pytest.approx(problem.solution)


@pytest.mark.parametrize("size", [3, 10])
def test_the_quadratics_solutions_lie_within_their_bounds(size):
    assert all(each.feasible(each.solution) for each in (mixed_quadratic(n, size) for n in range(20)))


@pytest.mark.parametrize(
    ("agents", "bound", "refuted"), [(14, 0.0, False), (15, 0.5, True), (15, 1.0, False)]
)
def test_only_a_feasible_neighbour_beyond_the_bound_refutes_a_success(agents, bound, refuted):
    result = SimpleNamespace(x=np.array([agents], dtype=float), remaining_gain=bound)
    assert has_a_better_neighbour(problems.call_centre(), result) == refuted
