"""The estimates of wall time, against closed forms and simulated pools."""

import re

import numpy as np
import pytest
from scipy.stats import norm

from distributed_sa import AdaptiveOptions, Optimizer, Workers
from distributed_sa.execution import open_executor
from distributed_sa.preflight.trial_calls import TrialCalls
from distributed_sa.preflight.waits import CallTimes, Workload, describe_waits
from distributed_sa.problem import define_problem
from distributed_sa.sampling.failures import FailurePolicy
from tests.execution.simulated import lognormal, makespan


def cost(x, rng):
    return np.sum(x**4 + x**2) + rng.normal(size=x.size) @ x + rng.normal() ** 2


PROBLEM = define_problem(cost, [2.0] * 5)


def described(timed, **options):
    return dict(describe_waits(Workload(PROBLEM, AdaptiveOptions(**options), 1280), 1.0, timed, [64]))


@pytest.mark.parametrize("sigma", [0, 0.5, 1, 3])
def test_the_longer_of_two_calls_has_a_closed_form(sigma):
    assert CallTimes(3, sigma).longest_of(1) == pytest.approx(3)
    assert CallTimes(3, sigma).longest_of(2) == pytest.approx(6 * norm.cdf(sigma / np.sqrt(2)))


@pytest.mark.parametrize("sigma", [0, 0.5, 1])
@pytest.mark.parametrize(("calls", "workers"), [(5, 64), (65, 64), (640, 64), (100, 4)])
def test_a_round_takes_as_long_as_on_a_simulated_pool(sigma, calls, workers):
    truth = np.mean([makespan(each, workers) for each in lognormal(sigma, (200, calls))])
    # With uneven times, a last wave of few calls hides behind the longest of the wave before.
    slack = {"rel": 0.25, "abs": 1.2 * (calls == workers + 1)} if sigma else {}
    assert CallTimes(1, sigma).round_seconds(calls, workers) == pytest.approx(truth, **slack)


@pytest.mark.parametrize("least", [1, 64])
def test_both_times_are_near_those_of_a_real_runs_calls_on_a_simulated_pool(least):
    options, sizes = AdaptiveOptions(min_round_calls=least), []
    run = Optimizer(PROBLEM.x0, budget=1280, seed=1, options=options)
    while calls := run.ask():
        sizes.append(len(calls))
        for call in calls:
            run.tell(call, cost(call.x, call.rng))
    draws, workload = lognormal(1, (40, sum(sizes))), Workload(PROBLEM, options, 1280)
    rounds = [sum(makespan(part, 64) for part in np.split(each, np.cumsum(sizes)[:-1])) for each in draws]
    assert workload.in_rounds(CallTimes(1, 1), 64) == pytest.approx(np.mean(rounds), rel=0.35)
    free = np.mean([makespan(each, 64) for each in draws])
    assert workload.without_barrier(CallTimes(1, 1), 64) == pytest.approx(free, rel=0.15)


def test_the_runs_of_a_multistart_fill_the_pool_together():
    workload = Workload(PROBLEM, AdaptiveOptions(min_round_calls="workers"), 320, runs=4, choice=128)
    assert workload.in_rounds(CallTimes(1, 0), 64) == pytest.approx((4 * 320 + 128) / 64)


def test_the_range_from_few_timed_calls_covers_the_truth_95_times_in_100():
    truth = lognormal(0.7, (20_000, 64)).max(axis=1).mean()
    texts = (described(timed)["unevenness"] for timed in lognormal(0.7, (300, 6), seed=1))
    ranges = np.array([re.search(r"allow (\S+) to (\S+),", text).groups() for text in texts], float)
    assert np.mean((ranges[:, 0] <= truth) & (truth <= ranges[:, 1])) == pytest.approx(0.95, abs=0.04)


def test_what_is_not_known_or_not_supported_is_not_estimated():
    assert "not known from 2 timed calls" in described([1.0, 9.0])["unevenness"]
    assert "asynchronous" in described([1.0])["on 64 workers"]
    assert "asynchronous" not in described([1.0], estimator="gaussian")["on 64 workers"]


def test_a_sample_that_is_repeated_is_timed_once():
    with open_executor(PROBLEM.oracle, Workers(count=0), None, FailurePolicy()) as executor:
        trial = TrialCalls(PROBLEM, executor, 0, 1.0)
        for sample in (0, 1, 2, 1, 2):
            trial.answer("fun", PROBLEM.x0, sample)
    assert len(trial.sample_seconds("fun")) == 2
