"""The problems with named outputs: their optima recomputed, and their oracles against their truths."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
from scipy import stats

from benchmarks.outputs import risk
from benchmarks.outputs.coverage import KNOWN
from benchmarks.outputs.inequalities import noisy_inequalities
from benchmarks.outputs.peers import OnSample
from benchmarks.outputs.residuals import least_squares

# From Hock and Schittkowski's collection.
OPTIMA = {
    "HS10": -1,
    "HS11": -8.498464,
    "HS12": -30,
    "HS14": 1.393465,
    "HS21": -99.96,
    "HS22": 1,
    "HS29": -22.627417,
    "HS32": 1,
    "HS35": 1 / 9,
    "HS43": -44,
    "HS65": 0.9535289,
    "HS71": 17.014017,
    "HS76": -4.681818,
    "HS100": 680.630057,
    "HS113": 24.306209,
}


def draws(problem, x, count=40_000, oracle="fun"):
    return problem.arguments[oracle](np.tile(x, (count, 1)), np.random.default_rng(0))


def assert_mean_is(samples, truth):
    np.testing.assert_array_less(abs(samples.mean(axis=0) - truth), 4.5 * stats.sem(samples) + 1e-9)


def assert_gradients_match(problem):
    x, step = problem.x0 + 0.1, 1e-6 * np.random.default_rng(0).standard_normal(problem.x0.size)
    ahead, behind = draws(problem, x + step, 5), draws(problem, x - step, 5)
    for name, gradient in draws(problem, x, 5, "grad").items():
        np.testing.assert_allclose((ahead[name] - behind[name]) / 2, gradient @ step, atol=1e-11)


@pytest.mark.parametrize("name", OPTIMA)
def test_noisy_inequalities_have_the_published_optima_and_true_gradients(name):
    pytest.importorskip("optiprofiler")
    problem = noisy_inequalities(name, gradients=True)
    assert problem.optimum == pytest.approx(OPTIMA[name], abs=1e-6)
    assert_gradients_match(problem)


def test_rosen_and_suzukis_problem_has_the_stated_noise_and_limit():
    pytest.importorskip("optiprofiler")
    problem, solution = noisy_inequalities("HS43"), np.array([0.0, 1, 2, -1])
    rows = draws(problem, solution)["c"]
    assert_mean_is(rows, [0, -1, 0])
    assert np.cov(rows.T) == pytest.approx(0.07 * np.eye(3), abs=0.003)
    assert problem.feasible(0.999 * solution)
    assert not problem.feasible(1.001 * solution)
    # The multipliers are 1, 0 and 2, and f is 0 at the start.
    assert problem.error(problem.x0) == pytest.approx(
        44 / (0.1645 * np.sqrt(7 / 20_000) * 3 + 20 / 20_000), 1e-4
    )


def test_a_peers_margin_buys_feasibility():
    pytest.importorskip("optiprofiler")
    problem = noisy_inequalities("HS35")
    x = OnSample("SLSQP", 200, margin=0.2)(problem, 0)
    # The one row is x₁ + x₂ + 2x₃ ≤ 3, and the sample's error in it is about 0.013.
    assert x @ [1, 1, 2] == pytest.approx(2.8, abs=0.06)


@pytest.mark.parametrize("name", risk.RISK)
def test_risk_problems_have_true_gradients(name):
    assert_gradients_match(risk.RISK[name](gradients=True))


def test_the_joint_chance_constraint_binds_at_the_published_optimum():
    problem = risk.joint_chance()
    assert problem.optimum == pytest.approx(20.8185, abs=1e-4)
    assert problem.feasible(np.full(10, 2.0818))
    assert not problem.feasible(np.full(10, 2.0819))
    x = np.linspace(0, 4, 10)
    assert_mean_is(1.0 * (draws(problem, x)["load"] <= 100), risk.chi_squares_cdf(x * x, 100) ** 10)


def test_the_value_at_risk_has_the_published_optimum():
    problem, x, w = risk.value_at_risk(), cp.Variable(50, nonneg=True), (50 - np.arange(1, 51)) / 49
    quantile = (1.05 + 0.3 * w) @ x - stats.norm.ppf(0.95) * cp.norm(cp.multiply((0.05 + 0.6 * w) / 3, x))
    assert cp.Problem(cp.Maximize(quantile), [cp.sum(x) == 1]).solve() == pytest.approx(
        problem.optimum, abs=1e-6
    )
    assert problem.error(x.value) < 1e-6
    assert_mean_is(1.0 * (draws(problem, x.value)["return"] <= problem.optimum), 0.05)


def test_the_cvar_has_the_published_optimum():
    problem = risk.cvar()
    limits = {key: problem.arguments[key] for key in ("bounds", "constraints")}
    best = scipy.optimize.minimize(problem.objective, problem.x0, tol=1e-14, **limits)
    assert best.fun == pytest.approx(problem.optimum, abs=1e-6)
    assert best.x == pytest.approx([0.4520, 0.1156, 0.4324], abs=1e-4)
    loss = draws(problem, best.x)["loss"]
    threshold = np.quantile(loss, 0.95)
    assert_mean_is(threshold + np.maximum(loss - threshold, 0) / 0.05, best.fun)


@pytest.mark.parametrize("shared", [True, False])
def test_the_mean_residuals_are_rosenbrocks(shared):
    problem, rng = least_squares("rosenbrock_good_start", shared), np.random.default_rng(0)
    samples = np.array([problem.arguments["fun"](problem.x0, rng)["residuals"] for _ in range(500)])
    assert_mean_is(samples, [-4.4, 2.2])


@pytest.mark.parametrize("name", KNOWN)
def test_coverage_problems_have_the_stated_means(name):
    known, x = KNOWN[name], np.array([2.0, 0.7])
    for output, samples in draws(known.problem, x).items():
        assert_mean_is(samples, known.means(x)[output])


@pytest.mark.parametrize(
    ("name", "excess"),
    [("disc", lambda x: x @ x + 0.5 - 1.5), ("chance", lambda x: stats.norm.sf(4 - x.sum()) - 0.1)],
)
def test_coverage_problems_have_the_stated_solutions_and_multipliers(name, excess):
    problem, x = KNOWN[name].problem, KNOWN[name].problem.solution
    assert excess(x) == pytest.approx(0, abs=1e-12)
    slope = scipy.optimize.approx_fprime(
        x, lambda x: problem.objective(x) + KNOWN[name].multiplier * excess(x)
    )
    assert slope == pytest.approx(0, abs=1e-5)
