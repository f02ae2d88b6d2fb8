"""Time limits, on a clock that only the oracle moves."""

import re
from dataclasses import fields
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

from distributed_sa import (
    InputError,
    Optimizer,
    Status,
    load_result,
    minimize,
    minimize_composite,
    minimize_multistart,
)
from distributed_sa.api import optimizer
from distributed_sa.driver import scheduler, time_plan
from distributed_sa.driver.assembly import ended_by_time
from distributed_sa.execution import host, local, meter
from distributed_sa.methods.base import Outcome
from distributed_sa.runs import settings
from distributed_sa.sampling import evaluator
from tests.runs import toy

X0, CIRCLE = [2.0, 1.0], NonlinearConstraint(lambda x: x @ x, 1, 1)
COMMON = {"budget": 1e12, "time_limit": 30, "seed": 1, "workers": 0}


class Clock:
    """Its `fun` takes `seconds(now)` of its own time."""

    fingerprint = "clock"

    def __init__(self):
        self.now, self.calls, self.seconds = 0.0, 0, lambda now: 0.01

    def __call__(self, x, rng):
        self.now, self.calls = self.now + self.seconds(self.now), self.calls + 1
        return toy.fun(x, rng)


@pytest.fixture
def clock(monkeypatch):
    clock = Clock()
    for module in (time_plan, scheduler, optimizer, local, host, meter, evaluator):
        monkeypatch.setattr(module, "monotonic", lambda: clock.now)
    monkeypatch.setattr(settings, "time", SimpleNamespace(monotonic=lambda: clock.now))
    return clock


@pytest.mark.parametrize(
    "seconds",
    [lambda now: 0.01, lambda now: 0.005 + now / 3000, lambda now: 3.0 if now == 0 else 0.01],
    ids=["steady", "slowing", "slow-start"],
)
def test_a_huge_budget_ends_in_time_with_its_intervals(clock, seconds):
    clock.seconds = seconds
    result = minimize(clock, X0, constraints=CIRCLE, **COMMON)
    assert 20 < clock.now < 30
    intervals = result.confidence_intervals(0.9999)
    solution = toy.TARGET / np.linalg.norm(toy.TARGET)
    assert (intervals.x[:, 0] < solution).all()
    assert (solution < intervals.x[:, 1]).all()
    assert intervals.fun is not None
    assert (result.nfev, result.budget) == (clock.calls, 10**12)
    assert "ended for time_limit=30 s" in result.message
    assert result.out_of_time
    assert "budget" not in result.message


@pytest.mark.parametrize(
    "solve",
    [
        lambda fun: minimize(fun, X0, constraints=CIRCLE, method="penalty", **COMMON),
        lambda fun: minimize_composite(fun, X0, **COMMON),
        lambda fun: minimize_composite(fun, X0, options={"step_size": 0.05, "batch_size": 150}, **COMMON),
        lambda fun: minimize_multistart(fun, [X0, [0, 0], [3, 3]], **COMMON),
    ],
    ids=["penalty", "composite", "schedule", "multistart"],
)
def test_every_method_makes_its_closing_estimates_in_time(clock, solve):
    result = solve(clock)
    assert 18 < clock.now < 30
    assert result.fun_stderr > 0
    assert not any("ran out in the middle" in note for note in result.notes)
    assert result.out_of_time
    assert "time_limit=30 s" in result.message
    assert "budget" not in result.message
    calls = [run.nfev for run in getattr(result, "runs", [result])]
    assert max(calls) < 2 * min(calls)


def test_an_optimizer_plans_by_the_rate_at_which_it_is_told(clock):
    run = Optimizer(X0, budget=1e12, time_limit=30, seed=1)
    while calls := run.ask():
        for call in calls:
            run.tell(call, clock(call.x, call.rng))
    assert 20 < clock.now < 30
    assert run.result().x_stderr is not None
    late = Optimizer(X0, time_limit=30)
    clock.now += 30
    assert late.ask() == []
    assert "ran out in the middle" in late.result().notes[-1]


def test_a_round_that_overruns_is_cut_off_and_resuming_loses_none_of_its_calls(clock, tmp_path):
    clock.seconds = lambda now: 0.01 if now < 5 else 0.5
    first = minimize(clock, X0, run_dir=tmp_path, **COMMON)
    assert clock.now < 30
    assert "ran out in the middle of a round" in first.notes[-1]
    assert re.match(r"The run ended for time_limit=30 s\. .*Raise time_limit, or resume", first.message)
    assert load_result(tmp_path).out_of_time
    assert first.nfev < clock.calls
    clock.seconds, resumed = lambda now: 0.01, clock.now
    second = minimize(clock, X0, run_dir=tmp_path, resume=True, **COMMON)
    assert 15 < clock.now - resumed < 30
    assert second.nfev == clock.calls
    assert second.x_stderr is not None


def test_a_run_that_ended_for_time_goes_on_when_resumed(clock, tmp_path):
    arguments = COMMON | {"budget": 5000, "time_limit": 10, "run_dir": tmp_path, "resume": True}
    first = minimize(clock, X0, **arguments)
    second = minimize(clock, X0, **arguments | {"time_limit": None})
    assert first.nfev < 1000 < 4500 < second.nfev == clock.calls
    assert (first.out_of_time, second.out_of_time) == (True, False)
    assert "time_limit" not in str(second)


def test_a_budget_that_fits_is_spent_and_no_more(clock):
    result = minimize(clock, X0, **COMMON | {"budget": 1000})
    assert (900 < result.nfev <= 1000, result.status) == (True, Status.CONVERGED)
    assert not result.out_of_time
    assert "time_limit" not in str(result)


def test_the_message_keeps_what_the_method_found():
    unknown = {field.name: None for field in fields(Outcome)}
    found = {"status": Status.BUDGET_SPENT, "diagnosis": "It was still improving.", "calls_needed": 4000}
    assert ended_by_time(Outcome(**unknown | found), 5).message == (
        "The run ended for time_limit=5 s. It was still improving. Raise time_limit, or resume the run: "
        "about 4,000 calls in all would likely do."
    )


@pytest.mark.parametrize("limit", [0, -1, "1h", np.inf])
def test_a_wrong_limit_is_named(limit):
    with pytest.raises(InputError, match="time_limit must be"):
        minimize(toy.fun, X0, time_limit=limit)
