"""Each example job, run from its job file, against an answer found another way."""

import json
import os
import shutil
import tomllib
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
from scipy import stats
from sklearn.datasets import load_breast_cancer

from distributed_sa import minimize
from distributed_sa.cli.job.arguments import job_arguments
from distributed_sa.cli.job.file import read_job
from tests.jobs import answers

JOBS = Path(__file__).parents[2] / "jobs"
STANDARD_ERRORS = 4.5
"""A normal error passes this many standard errors 7 times in a million."""
needs_ngspice = pytest.mark.skipif(shutil.which("ngspice") is None, reason="ngspice is not installed")


def parameters(job):
    return tomllib.loads((JOBS / job / "job.toml").read_text())["parameters"]


def arguments(job, *overrides):
    return job_arguments(read_job(JOBS / job / "job.toml", overrides)) | {"workers": 0, "progress": False}


def replications(job, x, count, *outputs):
    calls = [job["fun"](np.array(x, dtype=float), rng) for rng in np.random.default_rng(0).spawn(count)]
    return [np.array([call[name] for call in calls]) for name in outputs]


def assert_mean_is(samples, truth):
    np.testing.assert_array_less(abs(samples.mean(axis=0) - truth), STANDARD_ERRORS * stats.sem(samples))


def assert_within_error_bars(result, truth):
    assert result.success, result.message
    assert result.x_stderr is not None, result.stderr_note
    np.testing.assert_array_less(abs(result.x - truth), STANDARD_ERRORS * result.x_stderr + 1e-6)


def test_the_repair_shop_matches_jacksons_formula():
    shop = parameters("queueing")
    arrivals = np.linalg.solve(np.eye(3) - np.transpose(shop["routing"]), [shop["arrival_rate"], 0, 0])

    def hours(rates):
        return (arrivals / (rates - arrivals)).sum() / shop["arrival_rate"]

    cost = scipy.optimize.NonlinearConstraint(lambda rates: shop["prices"] @ rates**1.5, 0, 24)
    best = scipy.optimize.minimize(hours, [2, 2, 2], bounds=[(1.2, None)] * 3, constraints=cost, tol=1e-12)

    result = minimize(**arguments("queueing"))
    assert result.success, result.message
    assert cost.fun(result.x) == pytest.approx(24, abs=1e-6)
    # The same rate at every station is 10% worse than the best.
    assert hours(result.x) < 1.01 * best.fun
    assert abs(result.fun - hours(result.x)) < STANDARD_ERRORS * result.fun_stderr


def test_plant_capacities_match_the_extensive_form():
    plan, scenarios = parameters("two_stage"), 1024
    quantiles = stats.qmc.Sobol(4, scramble=False).random(scenarios) + 0.5 / scenarios
    demand = plan["median_demand"] * np.exp(plan["volatility"] * stats.norm.ppf(quantiles))
    capacity = cp.Variable(3, nonneg=True)
    sent = [cp.Variable(demand.shape, nonneg=True) for _ in plan["shipping"]]
    short = demand - sum(sent)
    shipping = sum(cp.sum(tonnes @ np.array(row)) for tonnes, row in zip(sent, plan["shipping"], strict=True))
    cost = np.array(plan["building"]) @ capacity + (shipping + plan["shortage"] * cp.sum(short)) / scenarios
    limits = [short >= 0, *(cp.sum(tonnes, axis=1) <= capacity[i] for i, tonnes in enumerate(sent))]
    land = np.array([1.0, 1.5, 1.2]) @ capacity <= 280
    least = cp.Problem(cp.Minimize(cost), [*limits, land]).solve(cp.CLARABEL)

    result = minimize(**arguments("two_stage"))
    assert_within_error_bars(result, capacity.value)
    assert abs(result.multipliers[0][0] - land.dual_value) < STANDARD_ERRORS * result.multipliers_stderr[0][0]
    # The start is 59% worse than the best.
    assert cp.Problem(cp.Minimize(cost), [*limits, capacity == result.x]).solve(cp.CLARABEL) < 1.002 * least


def test_minibatch_training_matches_a_full_batch_solve():
    settings = parameters("learning")
    features, is_benign = load_breast_cancer(return_X_y=True)
    weights = cp.Variable(features.shape[1] + 1)
    scores = stats.zscore(features) @ weights[:-1] + weights[-1]
    loss = cp.mean(cp.logistic(scores[is_benign == 1])) + settings["ridge"] / 2 * cp.sum_squares(weights)
    limit = cp.mean(cp.logistic(-scores[is_benign == 0])) <= settings["malignant_loss"]
    least = cp.Problem(cp.Minimize(loss), [limit]).solve(cp.CLARABEL)

    result = minimize(**arguments("learning"))
    assert_within_error_bars(result, weights.value)
    weights.value = result.x
    assert limit.violation() < 1e-7
    assert loss.value < 1.01 * least


def test_a_persons_likelihood_is_the_textbook_formula():
    model = arguments("mixed_logit", "parameters.draws=20")["fun"].__self__
    (differences, sizes), x = model.people[7], np.linspace(-1, 1, 12)

    def loss(x):
        tastes = x[:6] + x[6:] * model.normals[7]
        situations = np.split(differences, np.cumsum(sizes)[:-1])
        return -np.log(
            np.mean([np.prod([1 / np.exp(each @ b).sum() for each in situations]) for b in tastes])
        )

    value, gradient = model.of_person(x, 7)
    assert value == pytest.approx(loss(x))
    assert gradient == pytest.approx(scipy.optimize.approx_fprime(x, loss), abs=1e-5)


def test_the_restricted_logit_matches_a_full_batch_solve_and_the_simulated_tastes():
    job = arguments("mixed_logit", "parameters.draws=100")
    model = job["fun"].__self__

    def whole_panel(x):
        values, gradients = zip(*(model.of_person(x, i) for i in range(len(model.people))), strict=True)
        return np.mean(values), np.mean(gradients, axis=0)

    truth = np.array([-1, -0.5, 2, 1, -1, -0.5, *[0.6] * 6])
    restriction = {"type": "eq", "fun": lambda x: x[2] + 2 * x[0]}
    best = scipy.optimize.minimize(whole_panel, truth, jac=True, constraints=restriction, tol=1e-9)

    result = minimize(**job)
    assert -result.x[2] / result.x[0] == pytest.approx(2, abs=1e-7)
    assert_within_error_bars(result, best.x)
    # 300 people leave each estimate a sampling error of at most 0.1.
    assert result.x == pytest.approx(truth, abs=STANDARD_ERRORS * 0.1)


def test_the_unrestricted_logit_matches_the_published_estimates_for_electricity_suppliers():
    if not (path := os.environ.get("DISTRIBUTED_SA_ELECTRICITY_CSV")):
        pytest.skip("DISTRIBUTED_SA_ELECTRICITY_CSV does not name Kenneth Train's electricity data")
    # From xlogit's examples/mixed_logit_model.ipynb.
    means = np.array([-1.000, -0.236, 2.231, 1.625, -9.607, -9.789])
    standard_errors = np.array([0.033, 0.022, 0.116, 0.092, 0.311, 0.291])

    data = f"data.choices={json.dumps(path)}"
    result = minimize(**arguments("mixed_logit", data, "parameters.willingness_to_pay={}"))
    assert result.success, result.message
    np.testing.assert_array_less(abs(result.x[:6] - means), 2 * standard_errors)


@needs_ngspice
def test_ngspice_agrees_with_the_square_law():
    x = [15e3, 8e3, 55]
    power, gain, megahertz = replications(arguments("circuit"), x, 100, "microwatts", "gain", "megahertz")
    assert_mean_is(np.column_stack([power, gain, megahertz > 5]), answers.amplifier(x))


@needs_ngspice
def test_the_amplifier_meets_its_limits_at_nearly_the_least_power():
    job = arguments("circuit")
    result = minimize(**job)
    assert result.success, result.message
    power, gain, share = answers.amplifier(result.x)
    assert abs(result.fun - power) < STANDARD_ERRORS * result.fun_stderr
    # The standard errors from a third of the budget. One circuit's gain varies by 5%.
    errors = np.array([0.5, 0.3]) / np.sqrt(job["budget"] / 3)
    # A margin of two of them, less or plus the error of the estimate.
    np.testing.assert_array_less([10, 0.9] - (STANDARD_ERRORS - 2) * errors, [gain, share])
    assert power < answers.amplifier(answers.best_amplifier(*[10, 0.9] + STANDARD_ERRORS * errors))[0]


def test_simulated_outbreaks_follow_the_master_equation():
    (ill,) = replications(arguments("epidemic"), [0.7, 0.25], 2000, "ill")
    assert_mean_is(ill, answers.mean_ill([0.7, 0.25], **parameters("epidemic")))


def test_the_epidemics_rates_match_a_fit_of_the_exact_means():
    job = arguments("epidemic")
    best = answers.best_rates(job["objective"].target, **parameters("epidemic"))
    result = minimize(**job)
    assert_within_error_bars(result, best.x)
    # The delta method's standard errors from a quarter of the budget.
    (ill,) = replications(job, best.x, 1000, "ill")
    errors = np.std(ill @ np.linalg.pinv(best.jac).T, axis=0) / np.sqrt(job["budget"] / 4)
    np.testing.assert_array_less(abs(result.x - best.x), STANDARD_ERRORS * errors)


def test_the_simulated_clinic_agrees_with_the_recursion():
    (on_time,) = replications(arguments("staffing"), [2, 3, 5], 300, "on_time")
    assert_mean_is(on_time, answers.on_time([2, 3, 5], 10_000, **parameters("staffing")).mean())


def test_the_clinics_roster_is_the_cheapest_by_enumeration():
    result = minimize(**arguments("staffing"))
    assert result.success, result.message
    assert tuple(result.x) == answers.cheapest_roster(0.9, **parameters("staffing"))
