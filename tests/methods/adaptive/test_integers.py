"""Integer and mixed problems, against enumeration."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from distributed_sa import InputError, Mean, Optimizer, Status
from distributed_sa.methods.adaptive.steps.lattice import best_whole
from distributed_sa.methods.adaptive.steps.linearization import Linearization
from distributed_sa.problem import define_problem
from tests.methods.adaptive.problems import solve
from tests.runs import toy

SEEDS = range(4)


def quadratic(center, hessian=None, sigma=0.3):
    """Return the mean, and an oracle whose noise is linear in x."""
    center = np.array(center, float)
    hessian = np.eye(center.size) if hessian is None else np.array(hessian)

    def mean(x):
        return (x - center) @ hessian @ (x - center)

    return mean, lambda x, rng: mean(x) + sigma * rng.standard_normal(center.size) @ x


def enumerated(mean, ranges, allowed=lambda x: True):
    return min((np.array(x, float) for x in product(*ranges) if allowed(np.array(x))), key=mean).tolist()


def test_the_answer_is_not_the_rounded_relaxation():
    mean, fun = quadratic([3.4, 5.4], [[10, 19], [19, 38]])
    best = enumerated(mean, [range(12)] * 2)
    assert best != [3, 5]
    for seed in SEEDS:
        result = solve(fun, [0, 0], integrality=True, budget=1500, seed=seed)
        assert result.x.tolist() == best
        assert result.success


def test_a_range_of_ten_thousand_takes_few_calls():
    _, fun = quadratic([7312, 45])
    for seed in SEEDS:
        result = solve(fun, [1, 1], bounds=[(0, 10_000)] * 2, integrality=True, budget=500, seed=seed)
        assert result.x.tolist() == [7312, 45]


@pytest.mark.parametrize("kept", [False, True])
def test_an_equality_among_integers_is_met_by_exchanges(kept):
    mean, fun = quadratic([6.2, 1.4, 7.9, 3.3], np.diag([1, 3, 2, 5]))
    total = LinearConstraint(np.ones(4), 12, 12, keep_feasible=kept)
    best = enumerated(mean, [range(13)] * 4, lambda x: x.sum() == 12)
    result = solve(fun, [0] * 4, bounds=Bounds(0, 12), constraints=total, integrality=True, budget=1500)
    assert result.x.tolist() == best
    assert not kept or all(sum(x) == 12 for x in result.evaluations["x"].to_pylist())


def test_no_exchange_along_an_equality_beats_a_success():
    demands = np.array([1.0, 4, 16, 9])

    def mean(x):
        return demands @ (10 / (1 + x))

    def fun(x, rng):
        return rng.gamma(20, demands / 20) @ (10 / (1 + x))

    exchanges = [one - other for one, other in product(np.eye(4), repeat=2)]
    beds = {"bounds": [(0, 20)] * 4, "constraints": LinearConstraint(np.ones(4), 20, 20), "integrality": True}
    results = [solve(fun, [17, 1, 1, 1], budget=600, seed=seed, **beds) for seed in SEEDS]
    assert any(result.success for result in results)
    for result in results:
        best = min(mean(result.x + move) for move in exchanges if (result.x + move >= 0).all())
        assert not result.success or mean(result.x) - best <= result.remaining_gain


def test_a_knapsack_of_binaries_and_a_curved_constraint():
    values, weights = np.array([9, 11, 13, 15, 6, 4]), np.array([6, 5, 9, 7, 3, 4])
    more = {"bounds": Bounds(0, 1), "integrality": True, "maximize": True, "budget": 1500}
    result = solve(
        lambda x, rng: rng.normal(values) @ x, [0] * 6, constraints=LinearConstraint(weights, ub=16), **more
    )
    assert result.x.tolist() == enumerated(lambda x: -values @ x, [range(2)] * 6, lambda x: weights @ x <= 16)

    mean, fun = quadratic([7, 4])
    disc = NonlinearConstraint(lambda x: x @ x, 0, 30)
    result = solve(fun, [9, 9], constraints=disc, integrality=True, budget=1000)
    assert result.x.tolist() == enumerated(mean, [range(7)] * 2, lambda x: x @ x <= 30)


def test_a_continuous_variable_follows_the_integer_and_gets_an_interval():
    _, fun = quadratic([4.3, 2], [[2, 1], [1, 1]])
    for seed in SEEDS:
        result = solve(fun, [0, 0], integrality=[True, False], budget=2000, seed=seed)
        assert result.success
        assert result.x[0] == 4
        assert abs(result.x[1] - 2.3) < 4 * result.x_stderr[1] < 0.1


def test_a_neighbour_that_is_as_good_is_listed():
    _, fun = quadratic([4.5, 2])
    result = solve(fun, [0, 0], integrality=True, budget=1000)
    assert sorted([result.x.tolist(), *result.ties.tolist()]) == [[4, 2], [5, 2]]
    assert 0 < result.remaining_gain < 0.2


def test_a_stock_that_just_misses_its_service_level_is_not_taken():
    def fun(x, rng):
        return {"stock": x[:, 0], "served": rng.poisson(10, len(x)) <= x[:, 0]}

    assert stats.poisson.cdf(12, 10) < 0.8 < stats.poisson.cdf(13, 10)
    more = {"objective": Mean("stock"), "constraints": Mean("served") >= 0.8, "vectorized": True}
    for x0 in (2, 40):
        runs = [
            solve(fun, [x0], bounds=[(0, 60)], integrality=True, budget=3000, seed=s, **more) for s in SEEDS
        ]
        # 12 reaches 79.2%, and may pass for feasible in 5% of runs. Plain means would take it in a quarter.
        assert sum(result.x[0] == 13 for result in runs) >= len(SEEDS) - 1


def test_constraints_that_no_whole_point_meets_are_infeasible():
    _, fun = quadratic([1, 1])
    result = solve(
        fun, [0, 0], constraints=LinearConstraint([2, 4], 5, 5), bounds=Bounds(0, 9), integrality=True
    )
    assert result.status is Status.INFEASIBLE
    assert "whole values" in result.message


def test_what_can_not_be_done_in_whole_steps_is_refused():
    _, fun = quadratic([1, 1])
    with pytest.raises(InputError, match="integer variables need fun"):
        solve(None, [0, 0], grad=fun, integrality=True)
    with pytest.raises(InputError, match="keep_feasible ties integer variables"):
        solve(fun, [1, 1], constraints=LinearConstraint([2, 3], 5, 5, True), integrality=True)


@pytest.mark.parametrize("integrality", [False, [True, False], True])
def test_a_resumed_run_and_ask_and_tell_give_the_same_bits(tmp_path, integrality):
    def fun(x, rng):
        return {"cost": np.sum((x - rng.normal([3, 4])) ** 2), "load": x.sum() + rng.normal()}

    more = {
        "objective": Mean("cost"),
        "constraints": Mean("load") <= 5,
        "integrality": integrality,
        "budget": 400,
    }
    whole = solve(fun, [0, 0], **more)
    for _ in range(whole.nit - 1):
        solve(fun, [0, 0], run_dir=tmp_path, resume=True, callback=lambda _: True, **more)
    toy.assert_same(solve(fun, [0, 0], run_dir=tmp_path, resume=True, **more), whole)
    run = Optimizer([0, 0], seed=0, **more)
    while calls := run.ask():
        for call in calls[::-1]:
            run.tell(call, fun(call.x, call.rng))
    toy.assert_same(run.result(), whole)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 10**6))
def test_branch_and_bound_finds_the_best_whole_points(seed):
    rng = np.random.default_rng(seed)
    root, gradient, row = rng.normal(size=(3, 3)), rng.normal(0, 3, 3), rng.normal(size=3)
    metric = root @ root.T + 0.1 * np.eye(3)
    limits = {"bounds": Bounds(-2, 2), "constraints": LinearConstraint(row, ub=1), "integrality": True}
    here = Linearization(define_problem(np.sum, np.zeros(3), **limits), np.zeros(3), np.ones(3))

    def model(x):
        return x @ (gradient + metric @ x / 2)

    allowed = [x for x in map(np.array, product(range(-2, 3), repeat=3)) if row @ x <= 1]
    found = best_whole(here, gradient, metric, here.limits, 3)
    assert list(map(model, found)) == pytest.approx(sorted(map(model, allowed))[:3], abs=1e-6)


def test_a_saturating_service_level_is_not_traded_for_wages():
    """The level is flat at both ends, so its slopes misprice it wherever a long step lands."""
    needs, wages = np.array([1.2, 3.1, 4.2]), np.array([25, 45, 110])

    def level(x):
        return np.prod(stats.norm.cdf((x - needs) / 0.45))

    def fun(x, rng):
        return {"wages": wages @ x, "level": rng.binomial(20, level(x)) / 20}

    best = enumerated(lambda x: wages @ x, [range(1, 7)] * 3, lambda x: level(x) >= 0.85)
    goal = {"objective": Mean("wages"), "constraints": Mean("level") >= 0.85, "bounds": Bounds(1, 10)}
    results = [solve(fun, [1, 8, 8], **goal, integrality=True, budget=800, seed=seed) for seed in SEEDS]
    assert all(result.x.tolist() == best for result in results)


@pytest.mark.parametrize("maximize", [False, True])
def test_a_rough_objective_of_many_units_is_called_at_whole_points_and_nears_its_fractile(maximize):
    sign, demand = -1 if maximize else 1, np.array([400, 9000])

    def cost(x, rng):
        assert x[1] == round(x[1])
        spare = x / demand - rng.normal(1, 0.2, 2)
        return sign * np.maximum(spare, -3 * spare).sum()

    for seed in SEEDS:
        settings = {"integrality": [False, True], "bounds": Bounds(0, np.inf), "maximize": maximize}
        result = solve(cost, [200, 15_000], **settings, budget=1500, seed=seed)
        # Four standard errors of a sample quantile, at 15 calls a sample.
        reach = 4 * 0.2 * (0.75 * 0.25 / 100) ** 0.5 / stats.norm.pdf(stats.norm.ppf(0.75))
        assert result.x / demand == pytest.approx(1 + 0.2 * stats.norm.ppf(0.75), abs=reach)


def test_a_run_that_is_stopped_while_the_regression_leads_returns_a_whole_point():
    mean, fun = quadratic([7312, 4500])
    result = solve(fun, [1000, 1000], integrality=True, budget=500, callback=lambda step: step.nit == 4)
    assert result.status is Status.STOPPED
    assert result.x.tolist() == np.rint(result.x).tolist()
    assert mean(result.x) < mean(np.array([1000, 1000]))
