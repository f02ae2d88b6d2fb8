"""The adaptive method against known solutions and the statistical limit."""

import numpy as np
import pytest
from scipy import sparse, stats
from scipy.optimize import LinearConstraint, NonlinearConstraint

from tests.methods.adaptive.problems import CASES, SPHERE, UNIT_SPHERE, Case, nearest_to, solve


def assert_at_limit(errors, variance, dimension, efficiency):
    """Squared errors of N(0, variance / efficiency) in `dimension` directions pass with probability 0.999."""
    dof = dimension * len(errors)
    assert np.sum(np.square(errors)) <= variance / efficiency * stats.chi2.ppf(0.999, dof)


@pytest.mark.parametrize("given", ["fun+grad", "grad", "fun"])
@pytest.mark.parametrize("name", CASES)
def test_without_noise_it_finds_the_published_solution_and_stops_early(name, given):
    case = CASES[name]
    result = case.solve(given, sigma=0, budget=10**6)
    assert result.success
    assert result.nfev + result.njev < 3000
    assert result.constr_violation <= 1e-8
    assert result.x == pytest.approx(case.solution, abs=1e-6 if "grad" in given else 2e-4)
    assert [m for each in result.multipliers for m in each] == pytest.approx(case.multipliers, abs=1e-4)


@pytest.mark.parametrize(("given", "calls_a_sample"), [("fun+grad", 1), ("grad", 1), ("fun", 3)])
@pytest.mark.parametrize(("sigma", "budget"), [(1.0, 30_000), (1e-3, 3_000)])
def test_the_error_is_what_averaging_the_whole_budget_leaves(given, calls_a_sample, sigma, budget):
    errors = [SPHERE.solve(given, sigma, budget, seed).x - SPHERE.solution for seed in range(6)]
    assert_at_limit(errors, (sigma / 3) ** 2 * calls_a_sample / budget, 2, efficiency=0.7)


@pytest.mark.filterwarnings("ignore:grad gave two answers")
def test_gradients_that_share_no_noise_are_pooled_too():
    errors = []
    for seed in range(6):
        source = np.random.default_rng(seed)
        result = SPHERE.solve("grad", seed=seed, wrap=lambda f, source=source: lambda x, _: f(x, source))
        errors.append(result.x - SPHERE.solution)
    assert_at_limit(errors, 1 / 9 / 20_000, 2, efficiency=0.5)


@pytest.mark.parametrize("given", ["grad", "fun"])
@pytest.mark.parametrize(
    ("objective", "row", "units"), [(1e6, 1e-3, [1, 1, 1]), (1e-6, 1e3, [1, 1, 1]), (1, 1, [1e2, 1e-2, 1])]
)
def test_units_do_not_matter(given, objective, row, units):
    units = np.array(units, float)
    constraint = NonlinearConstraint(lambda y: row * np.sum((y / units) ** 2), row, row)

    def wrap(oracle):
        return lambda y, rng: objective * oracle(y / units, rng) / (units if given == "grad" else 1)

    results = [
        SPHERE.solve(given, seed=seed, wrap=wrap, x0=SPHERE.x0 * units, constraints=constraint)
        for seed in range(3)
    ]
    errors = [result.x / units - SPHERE.solution for result in results]
    assert_at_limit(errors, (1 if given == "grad" else 3) / 9 / 20_000, 2, efficiency=0.5)


def test_a_given_scale_serves_a_variable_far_from_zero():
    case = Case(
        lambda x: -np.cos(x - 1e4).sum(axis=-1), lambda x: np.sin(x - 1e4), [1e4 + 1, 1e4 - 1], [1e4] * 2
    )
    result = case.solve("fun", sigma=0, x_scale=1.0)
    assert result.x == pytest.approx(case.solution, abs=1e-4)


@pytest.mark.parametrize("given", ["grad", "fun"])
@pytest.mark.parametrize(
    "changes",
    [
        pytest.param({"x0": [0, 0, 0]}, id="zero Jacobian at the start"),
        pytest.param({"constraints": [UNIT_SPHERE] * 4}, id="more rows than variables"),
        pytest.param(
            {"constraints": NonlinearConstraint(lambda x: [x @ x, 3 * x @ x], [1, 3], [1, 3])}, id="redundant"
        ),
        pytest.param({"constraints": NonlinearConstraint(lambda x: x @ x, 0.5, 1)}, id="range"),
        pytest.param(
            {"constraints": {"type": "ineq", "fun": lambda x, r: r - x @ x, "args": (1,)}}, id="dict"
        ),
        pytest.param(
            {
                "constraints": NonlinearConstraint(
                    lambda x: x @ x, 1, 1, jac=lambda x: sparse.csr_matrix(2 * x)
                )
            },
            id="sparse",
        ),
        pytest.param({"bounds": [(None, None), (1 / 3, 1 / 3), (0, None)]}, id="a fixed variable"),
        pytest.param({"x0": [1e4, -3e3, 500]}, id="a far start"),
    ],
)
def test_awkward_statements_of_one_problem_give_its_solution(given, changes):
    result = SPHERE.solve(given, sigma=0.01, budget=5000, **changes)
    assert result.success
    assert result.constr_violation <= 1e-8
    assert result.x == pytest.approx(SPHERE.solution, abs=5 * 0.01 / 3 * (3 / 5000) ** 0.5)


def test_maximizing_keeps_the_users_signs():
    result = SPHERE.solve(sigma=0, wrap=lambda f: lambda x, rng: -f(x, rng), maximize=True)
    assert result.x == pytest.approx(SPHERE.solution, abs=1e-7)
    assert result.fun == pytest.approx(-2)
    assert result.multipliers[0] == pytest.approx([-1])


def test_a_finite_sum_with_rank_one_hessians_reaches_least_squares():
    rng = np.random.default_rng(0)
    inputs = rng.standard_normal((500, 12)) * np.geomspace(0.3, 3, 12)
    outputs = inputs.sum(axis=1) + rng.standard_normal(500)
    best = np.linalg.lstsq(inputs, outputs)[0]

    def grad(x, rng):
        rows = rng.integers(500, size=len(x))
        return inputs[rows] * ((inputs[rows] * x).sum(axis=1) - outputs[rows])[:, None]

    results = [
        solve(None, np.zeros(12), grad=grad, vectorized=True, budget=50_000, seed=seed) for seed in range(3)
    ]
    # With unit residuals, the whitened error of a mean of N gradients has variance 1/N in each direction.
    whiten = np.linalg.cholesky(inputs.T @ inputs / 500).T
    assert_at_limit([whiten @ (result.x - best) for result in results], 1 / 50_000, 12, efficiency=0.4)
    assert all(result.x_stderr is not None for result in results)


def test_many_variables_with_bounds_and_sparse_rows():
    target = np.random.default_rng(0).normal(0.5, 1, (400, 2))
    # Each pair is projected on the segment a + b = 1, a, b ≥ 0.
    first = np.clip((1 + target[:, 0] - target[:, 1]) / 2, 0, 1)
    pairs = LinearConstraint(sparse.kron(sparse.eye(400), np.ones((1, 2))), 1, 1)
    case = nearest_to(target.ravel(), np.zeros(800), np.c_[first, 1 - first].ravel(), constraints=[pairs])
    result = case.solve("grad", sigma=0.1, budget=3000, bounds=[(0, None)] * 800)
    assert result.success
    assert_at_limit([result.x - case.solution], 0.1**2 / 3000, 400, efficiency=0.7)
    assert "at most 100 variables" in result.stderr_note


def test_many_variables_with_inequalities():
    target = np.random.default_rng(1).standard_normal(600)
    ball = NonlinearConstraint(lambda x: x @ x, -np.inf, 100, jac=lambda x: 2 * x)
    slack = LinearConstraint(np.ones(600), -1e3, 1e3)
    case = nearest_to(target, np.zeros(600), 10 * target / np.linalg.norm(target), constraints=[ball, slack])
    result = case.solve("grad", sigma=0)
    assert result.x == pytest.approx(case.solution, abs=1e-6)
    assert [each.tolist() for each in result.active] == [[True], [False]]
