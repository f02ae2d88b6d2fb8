import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from distributed_sa import InputError, PenaltyOptions, minimize
from distributed_sa.methods.paper import penalty_bill
from distributed_sa.methods.paper.budgets import outer_iterations, subproblem_plan
from distributed_sa.problem import define_problem

WORKED = {
    "epsilon": 0.1,
    "gradient_lipschitz": 1,
    "jacobian_lipschitz": 1,
    "gradient_noise": 1,
    "gradient_bound": 1,
    "jacobian_bound": 1,
    "objective_gap": 1,
    "penalty_increase": 1,
}


def never(x, rng):
    raise AssertionError("No oracle call is due.")


def bill(order, **changes):
    return penalty_bill(define_problem(never, [0, 0], grad=never if order else None), WORKED | changes)


@pytest.mark.parametrize(
    ("order", "samples", "batch_size", "total"),
    [(1, 1_085_440, 348, "2.6e+14"), (0, 1_241_950_720, 11_748, "6.0e+17")],
)
def test_the_worked_values(order, samples, batch_size, total):
    cost = bill(order)
    assert outer_iterations(PenaltyOptions(**WORKED)) == cost.subproblems + 1 == 2383
    assert (cost.first.samples, cost.first.batch_size, cost.first.step_size) == (samples, batch_size, 1 / 3)
    assert cost.first.smoothing == (None if order else pytest.approx(samples**-0.5))
    assert f"{cost.samples:.1e}" == total
    assert cost.calls == pytest.approx(cost.samples * (1 if order else 2), rel=1e-5)


def test_a_long_bill_matches_the_sum_term_by_term():
    options = PenaltyOptions(**WORKED | {"penalty_increase": 0.19})
    cost = bill(1, penalty_increase=0.19)
    exact = sum(subproblem_plan(options, 1 + 0.19 * k, None).samples for k in range(1, cost.subproblems + 1))
    assert cost.subproblems > 10_000
    assert cost.samples == pytest.approx(exact, rel=1e-7)


def test_the_time_falls_with_the_workers_until_a_batch_is_shared_out():
    cost = bill(1, subproblems=1)
    assert cost.seconds(2.0, 1) == 2 * cost.calls
    assert cost.seconds(2.0, 4) == cost.calls / 2
    assert cost.seconds(2.0, 10_000) == 2 * cost.rounds


@settings(max_examples=25, derandomize=True, deadline=None)
@given(
    st.floats(1e-12, 0.99), st.floats(0, 1e3), st.floats(0, 1e3), st.floats(1, 1e9), st.sampled_from([0, 1])
)
def test_a_bill_is_finite_and_covers_its_samples(epsilon, noise, gap, penalty, order):
    constants = {
        "epsilon": epsilon,
        "gradient_noise": noise,
        "objective_gap": gap,
        "initial_penalty": penalty,
    }
    cost = bill(order, **constants, subproblems=3)
    assert 3 <= cost.samples <= cost.calls * (1 + 1e-12) < math.inf
    assert 1 <= cost.last.batch_size <= cost.last.samples


def test_a_large_initial_penalty_still_gets_a_subproblem():
    assert bill(1, initial_penalty=1e6).subproblems == 1


def test_a_bill_above_the_budget_is_refused_with_the_figure():
    with pytest.raises(InputError, match=r"2\.6e\+14.*budget is 1,000,000"):
        minimize(never, [0, 0], grad=never, method="penalty", budget=1e6, options=WORKED)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"jacobian_lipschitz": 0}, "Any positive upper bound"),
        ({"epsilon": 1e-200}, "more oracle calls than a float"),
        ({"epsilon": 1}, "epsilon must lie between 0 and 1"),
        ({"gradient_noise": None, "jacobian_bound": None}, "jacobian_bound, gradient_noise"),
        ({"gradient_noise": math.nan}, "gradient_noise must be a finite number"),
        ({"initial_penalty": 0.5}, "at least 1"),
        ({"steering": None}, "steering must be"),
        ({"epsilom": 0.1}, "Did you mean 'epsilon'"),
    ],
)
def test_bad_constants_are_named(changes, message):
    with pytest.raises(InputError, match=message):
        bill(1, **changes)
