"""The subproblem solvers and the curvature models, against a conic solver and closed forms."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from distributed_sa.methods.adaptive.estimators.pooled.secants import Secants
from distributed_sa.methods.adaptive.steps import quadratic
from distributed_sa.methods.adaptive.steps.quadratic import Limits, Programs

seeds = st.integers(0, 2**32 - 1)


def random_program(rng, n, rows):
    """Equalities, one of them repeated, ranges and bounds, all met at t = 0."""
    matrix = rng.standard_normal((rows, n)) * (rng.random((rows, n)) < 0.6)
    matrix[:, 0] += 1
    matrix[1] = matrix[0]
    matrix /= np.linalg.norm(matrix, axis=1, keepdims=True)
    ranged = np.arange(rows) >= 3
    limits = Limits(-rng.random(rows) * ranged, rng.random(rows) * ranged, -rng.random(n), np.full(n, np.inf))
    return matrix, limits, 3 * rng.standard_normal(n)


@pytest.mark.parametrize("solver", ["daqp", "sweeps", "sparse sweeps", "clarabel"])
@pytest.mark.parametrize("seed", range(4))
def test_each_solver_agrees_with_a_conic_solver(solver, seed, monkeypatch):
    matrix, limits, gradient = random_program(
        np.random.default_rng(seed), 250 if "sweeps" in solver else 8, 7
    )
    if solver == "clarabel":
        monkeypatch.setattr(quadratic, "_by_daqp", lambda *_: None)
    else:
        monkeypatch.setattr(quadratic, "_by_clarabel", lambda *_: None)
    t = cp.Variable(gradient.size)
    kept = [matrix @ t >= limits.row_low, matrix @ t <= limits.row_high, t >= limits.low]
    cp.Problem(cp.Minimize(gradient @ t + cp.sum_squares(t) / 2), kept).solve(
        cp.OSQP, eps_abs=1e-10, eps_rel=1e-10
    )
    programs = Programs(sparse.csr_array(matrix) if "sparse" in solver else matrix)
    found = programs.descend(gradient, None, limits, np.inf)
    assert found.step == pytest.approx(t.value, abs=1e-4)
    assert gradient + found.step + matrix.T @ found.rows + found.bounds == pytest.approx(0, abs=1e-4)


def ill_conditioned_program(rng):
    """Rows in nearly parallel pairs and a metric of any condition, with all limits met at t = 0."""
    n, pairs = rng.integers(3, 9), rng.integers(1, 5)
    first = rng.standard_normal((pairs, n))
    matrix = np.vstack(
        [first, first + 10 ** rng.uniform(-9, -3, (pairs, 1)) * rng.standard_normal((pairs, n))]
    )
    matrix /= np.linalg.norm(matrix, axis=1, keepdims=True)
    sides = [rng.choice([0.0, 0.0, 0.3, np.inf], size) for size in (2 * pairs, 2 * pairs, n, n)]
    axes = np.linalg.qr(rng.standard_normal((n, n)))[0]
    metric = (axes * 10 ** (rng.uniform(-10, 0, n) + rng.uniform(-8, 0))) @ axes.T
    return (
        matrix,
        Limits(-sides[0], sides[1], -sides[2], sides[3]),
        rng.standard_normal(n),
        (metric + metric.T) / 2,
    )


def test_answers_to_ill_conditioned_programs_meet_their_limits():
    rng, unsolved = np.random.default_rng(0), 0
    for _ in range(600):
        matrix, limits, gradient, metric = ill_conditioned_program(rng)
        if (found := Programs(matrix).descend(gradient, metric, limits, 1.0)) is None:
            unsolved += 1
            continue
        values = matrix @ found.step
        assert np.abs(values - np.clip(values, limits.row_low, limits.row_high)).max() < 3e-6
        assert gradient @ found.step + found.step @ metric @ found.step / 2 < 1e-5
    assert unsolved <= 3


@pytest.mark.parametrize("flag", [1, 4])
def test_an_answer_that_breaks_a_limit_is_not_believed(flag, monkeypatch):
    matrix, limits, gradient = random_program(np.random.default_rng(0), 8, 7)
    right, solve = Programs(matrix).descend(gradient, None, limits, np.inf), quadratic.daqp.solve

    def wrong(*program, **settings):
        step, value, _, info = solve(*program, **settings)
        return step + 1e-2 * matrix[0], value, flag, info

    monkeypatch.setattr(quadratic.daqp, "solve", wrong)
    assert Programs(matrix).descend(gradient, None, limits, np.inf).step == pytest.approx(
        right.step, abs=1e-5
    )


@settings(max_examples=25, deadline=None, derandomize=True)
@given(seeds)
def test_both_forms_of_the_metric_agree_and_meet_the_last_secant(seed):
    rng = np.random.default_rng(seed)
    root, moves, scale = rng.standard_normal((6, 6)), rng.standard_normal((4, 6)), rng.uniform(0.1, 10, 6)
    secants = Secants(moves, moves @ (root @ root.T + np.eye(6)))
    dense, compact = secants.metric(scale, dense=True), secants.metric(scale, dense=False)
    assert dense @ (moves[-1] / scale) == pytest.approx(secants.changes[-1] * scale, rel=1e-6)
    assert compact @ root[0] == pytest.approx(dense @ root[0], rel=1e-6)
