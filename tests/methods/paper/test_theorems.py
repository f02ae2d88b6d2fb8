"""The paper's bounds on a nonconvex problem whose constants are known.

f = Σ(1 − cos x_i) >= 0 has L_g = 1 and κ_g = √2; c = ‖x‖²/2 − 1 has L_J = 1. The noise is additive.
"""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.stats import chisquare

from distributed_sa import minimize, minimize_composite
from distributed_sa.methods.paper import penalty_bill
from distributed_sa.problem import define_problem

X0, SIGMA = np.array([2.5, 1.0]), 0.5
LIPSCHITZ = {"gradient_lipschitz": 1, "jacobian_lipschitz": 1}
RUN = {"vectorized": True, "workers": 0}


def fun(X, rng):
    return np.sum(1 - np.cos(X) + SIGMA / np.sqrt(2) * rng.standard_normal(X.shape) * X, axis=1)


def grad(X, rng):
    return np.sin(X) + SIGMA / np.sqrt(2) * rng.standard_normal(X.shape)


def c(x):
    return x @ x / 2 - 1


def gap(weight):
    return np.sum(1 - np.cos(X0)) + weight * abs(c(X0))


def generalized_gradient(x, gamma):
    """P_γ(x, ∇f) for h = |·|, in closed form."""
    return np.sin(x) + x * np.clip((c(x) / gamma - x @ np.sin(x)) / (x @ x), -1, 1)


def composite(order, seed, options):
    given = {"grad": grad if order else None, "inner": c, "inner_jac": lambda x: x, "options": options}
    return minimize_composite(fun, X0, budget=1e8 if "epsilon" in options else 1e5, seed=seed, **given, **RUN)


@pytest.mark.parametrize("order", [1, 0])
def test_the_bounds_of_theorems_2_1_and_4_1(order):
    n, L, mu = 2, 2, 0.01
    steps, batches = np.linspace(0.7, 0.3, 30), np.arange(20, 50) * (1 if order else 10)
    options = LIPSCHITZ | {"step_size": steps, "batch_size": batches, "smoothing": mu}
    variance = SIGMA**2 if order else 2 * (n + 4) * (2 + SIGMA**2 + mu**2 * (n + 4) ** 2)
    weights = steps - L * steps**2 / 2
    bound = (gap(1) + (0 if order else mu**2 * n) + variance * np.sum(steps / batches)) / weights.sum()

    # The last row of the history has the generalized gradient of the batch at x_R.
    squares = [composite(order, seed, options).history["optimality"][-1].as_py() ** 2 for seed in range(150)]
    assert np.mean(squares) + 3 * np.std(squares) / np.sqrt(150) <= bound
    assert 4 * bound < np.sum(generalized_gradient(X0, 0.5) ** 2), "staying at x0 must break the bound"


def test_the_stopping_index_has_the_papers_distribution():
    steps = np.array([0.5, 0.1, 1.0, 0.9])
    stops = [composite(1, seed, LIPSCHITZ | {"step_size": steps, "batch_size": 2}).nit for seed in range(300)]
    counts, weights = np.bincount(stops, minlength=5)[1:], steps - steps**2
    assert counts[2] == 0  # γ = 2/L has no weight.
    assert chisquare(counts[[0, 1, 3]], 300 * weights[[0, 1, 3]] / weights.sum()).pvalue > 1e-3


@pytest.mark.parametrize(("order", "epsilon"), [(1, 0.3), (0, 2.0)])
def test_theorems_2_2_and_4_2_meet_their_epsilon(order, epsilon):
    constants = {
        "epsilon": epsilon,
        "gradient_noise": SIGMA,
        "gradient_bound": 2**0.5,
        "objective_gap": gap(1),
    }
    options = LIPSCHITZ | constants | {"batch_constant": 1 if order else 0.1}
    results = [composite(order, seed, options) for seed in range(15)]
    assert np.mean([np.sum(generalized_gradient(result.x, 0.5) ** 2) for result in results]) <= epsilon
    assert f"≤ {epsilon:g}" in results[0].notes[0]


def test_one_subproblem_at_the_size_of_lemma_3_2_meets_its_epsilon():
    epsilon, rho = 0.4, 2.0
    options = LIPSCHITZ | {
        "epsilon": epsilon,
        "gradient_noise": SIGMA,
        "gradient_bound": 2**0.5,
        "jacobian_bound": 3,
        "objective_gap": gap(0),
        "violation_bound": c(X0),
        "batch_constant": 0.25,
        "penalty_increase": rho - 1,
        "subproblems": 1,
        "restore_feasibility": False,
    }
    L, D = 1 + rho, gap(rho)
    samples = (4 * D * 8 * SIGMA / 0.5 + 4 * L * 6 * SIGMA * 0.5) ** 2 / epsilon**2 + 128 * L * D / epsilon
    circle, squares = NonlinearConstraint(c, 0, 0, jac=lambda x: x), []
    for seed in range(10):
        result = minimize(
            None,
            X0,
            grad=grad,
            constraints=circle,
            method="penalty",
            budget=2e6,
            seed=seed,
            options=options,
            **RUN,
        )
        assert set(result.history["penalty"].to_pylist()) == {rho}
        assert set(result.history["batch_size"].to_pylist()) == {np.ceil(SIGMA / L * np.sqrt(samples / 0.25))}
        squares.append(np.sum((np.sin(result.x) + result.x * result.multipliers[0]) ** 2))
    assert np.mean(squares) <= epsilon
    assert "E[θ]" not in result.notes[0]


@pytest.mark.parametrize("order", [1, 0])
def test_a_whole_prescription_runs_within_its_bill_and_states_its_guarantee(order):
    # Loose enough to afford: f = ‖x‖²/2 with little noise, from near the solution of one weak constraint.
    options = LIPSCHITZ | {
        "epsilon": 0.9,
        "gradient_noise": 0.02,
        "gradient_bound": 0.1,
        "jacobian_bound": 0.1,
        "objective_gap": 0.02,
        "smoothing_constant": 1e-3,
        "batch_constant": 1 if order else 0.01,
        "steering": 0.8,
        "penalty_increase": 20,
    }
    problem = {
        "fun": lambda X, rng: np.sum(X**2 / 2 + 0.01 * rng.standard_normal(X.shape) * X, axis=1),
        "x0": [0.05, 0.0],
        "grad": (lambda X, rng: X + 0.01 * rng.standard_normal(X.shape)) if order else None,
        "constraints": LinearConstraint([[0.05, 0.05]], 0.003, 0.003),
    }
    cost = penalty_bill(define_problem(**problem), options)
    result = minimize(**problem, method="penalty", budget=cost.calls, seed=0, options=options, **RUN)
    assert len(set(result.history["penalty"].to_pylist())) == cost.subproblems > 1
    assert "guarantees E‖∇f + J'λ‖² ≤ 0.9 and E[θ] ≤ 0.949" in result.notes[0]
    assert np.sum((result.x + 0.05 * result.multipliers[0]) ** 2) <= 0.9
    assert result.fun == pytest.approx(result.x @ result.x / 2, abs=5 * result.fun_stderr)
