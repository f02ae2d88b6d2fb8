import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings

from distributed_sa.methods.paper.steps.euclidean import ConstraintModel
from tests.methods.paper.steps.cases import (
    KINDS,
    assert_is_the_step,
    cases,
    conic_phi,
    large_sparse_case,
    make_case,
)

CASES = {f"{kind} {seed}": make_case(kind, seed) for kind in KINDS for seed in range(3)}
CASES |= {"sparse": large_sparse_case(False), "sparse redundant": large_sparse_case(True)}


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_step_theta_and_phi_agree_with_a_conic_solver(case):
    model = ConstraintModel(case.c, case.J)
    assert_is_the_step(case, lambda z: case.rho * cp.norm(z), model.step(case.g, case.gamma, case.rho).move)
    assert model.theta() == pytest.approx(conic_phi(case, 0 * case.g, 1), rel=1e-6, abs=1e-6)
    assert model.phi(case.g, case.rho) == pytest.approx(conic_phi(case, case.g, case.rho), rel=1e-6, abs=1e-6)


@settings(max_examples=200, derandomize=True, deadline=None)
@given(cases)
def test_step_closes_the_duality_gap_to_rounding_error(case):
    move, p = ConstraintModel(case.c, case.J).step(case.g, case.gamma, case.rho)
    z = case.c + case.J @ move
    assert np.linalg.norm(p) <= case.rho * (1 + 1e-14)
    assert abs(case.rho * np.linalg.norm(z) - p @ z) <= 1e-12 * case.rounding(p)


@settings(max_examples=100, derandomize=True, deadline=None)
@given(cases)
def test_theta_is_exact_where_the_least_squares_step_fits_the_ball(case):
    s = np.linalg.lstsq(case.J, -case.c, rcond=None)[0]
    c = case.c / max(2 * np.linalg.norm(s), 1)
    least = np.linalg.norm(c + case.J @ s / max(2 * np.linalg.norm(s), 1))
    assert ConstraintModel(c, case.J).theta() == pytest.approx(np.linalg.norm(c) - least, abs=1e-12)


@settings(max_examples=50, derandomize=True, deadline=None)
@given(cases)
def test_steering_finds_nearly_the_least_penalty_that_passes(case):
    model = ConstraintModel(case.c, case.J)
    rho, theta = model.steer(case.g, 1.0, 0.9), model.theta()
    assert rho >= 1
    assert model.phi(case.g, rho) >= rho * 0.9 * theta - 1e-12 * rho
    if rho > 1.1:
        assert model.phi(case.g, rho / 1.1) < rho / 1.1 * 0.9 * theta


@pytest.mark.parametrize(("violation", "expected"), [(0.0, 10.0), (1e-300, 10.0), (1e-9, 20.0), (0.5, 20.0)])
def test_steering_near_a_feasible_point_follows_the_multiplier(violation, expected):
    # With c > 0, J = 1 and g = −10, φ = (ρ − 10)c for ρ > 10, so ρ = 20 passes. The paper's bound is 20/c.
    rho = ConstraintModel(np.array([violation]), np.eye(1)).steer(np.array([-10.0]), 10.0, 0.5)
    assert expected * 0.999 <= rho <= expected * 1.1


def test_no_constraints_give_a_gradient_step():
    model, g = ConstraintModel(np.zeros(0), np.zeros((0, 2))), np.array([3.0, 4.0])
    assert model.step(g, 0.5, 2.0).move.tolist() == [-1.5, -2.0]
    assert (model.theta(), model.phi(g, 2.0)) == (0, 5)


@pytest.mark.parametrize("name", ["redundant 0", "tall 0", "zero J 0", "sparse", "sparse redundant"])
def test_multipliers_are_the_shortest_least_squares_solution(name):
    case = CASES[name]
    dense = case.J.toarray() if name.startswith("sparse") else case.J
    expected = np.linalg.lstsq(dense.T, -case.g, rcond=1e-12)[0]
    np.testing.assert_allclose(ConstraintModel(case.c, case.J).gram.multipliers(case.g), expected, atol=1e-5)
