"""The problems with binding noisy limits: their oracles against their truths, and their peers' budgets."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from benchmarks.limits.__main__ import Standing, best_settings
from benchmarks.limits.peers import Cma, Cobyqa
from benchmarks.limits.problems import Limit, limited_problem, random_limits
from benchmarks.scoreboard.runs import Figures


@pytest.mark.parametrize("skewed", [False, True])
@pytest.mark.parametrize("risk", [None, 0.1])
def test_a_limit_without_excess_is_met_exactly(skewed, risk):
    x, rng = np.array([1.0, -3.0]), np.random.default_rng(0)
    limit = Limit(2.0, np.array([0.6, -0.9]), 0.3, 0.05, skewed, 0.0, risk)
    draws, level = np.array([limit.replicate(x, rng) for _ in range(20_000)]), limit.excess(x)
    excesses = draws - level if risk is None else (draws > level) - risk
    assert abs(excesses.mean()) < 4.5 * stats.sem(excesses)
    assert draws.std() == pytest.approx(limit.deviation(x), rel=0.05)


@pytest.mark.parametrize("number", range(8))
def test_the_limits_bind_and_no_feasible_point_nearby_is_better(number):
    limited, solution = random_limits(number)
    problem, rng = limited_problem(number, True, 25), np.random.default_rng(0)
    assert limited.excesses(solution) == pytest.approx(0, abs=1e-6)
    assert problem.feasible(problem.x0) == (number % 3 != 0)
    assert not problem.feasible(limited.source.solution)

    points = solution + np.geomspace(1e-3, 1, 2000)[:, None] * rng.standard_normal((2000, solution.size))
    least = min(problem.shortfall(x) for x in points if problem.feasible(x))
    assert least > -1e-6 * problem.shortfall(problem.x0)


@pytest.mark.parametrize("peer", [Cobyqa(4, 2.0, True), Cma(2, 2.0, False), Cma(1, 2.0, False, False)])
def test_a_peer_gains_within_its_budget(peer):
    problem, calls = limited_problem(11, peer.fixed, 25), []

    def counted(x, rng):
        calls.append(x)
        return problem.arguments["fun"](x, rng)

    x = peer(replace(problem, arguments=problem.arguments | {"fun": counted}), 11)
    assert len(calls) <= problem.arguments["budget"]
    assert problem.error(x) < 1


def test_an_infeasible_answer_is_not_rewarded():
    runs = [Figures(0.1, 0.0, feasible=1), Figures(0.4, 0.0, feasible=1), Figures(1e-6, 0.0)]
    standing = Standing.of("peer, bold", runs)
    assert (standing.regret, standing.gap) == (0.4, 0.2)
    careful = Standing("peer, careful", 0.95, 0.5, 0.5)
    assert best_settings([standing, careful, Standing("peer, timid", 1.0, 0.9, 0.9)]) == [careful]
