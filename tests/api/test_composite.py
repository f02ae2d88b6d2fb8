import cvxpy as cp
import numpy as np
import pytest

from distributed_sa import (
    CompositeOptions,
    InputError,
    OracleError,
    RunFolderError,
    Status,
    minimize_composite,
)

CENTRE, SIGMA = np.array([2.0, -0.3, 0.8]), 0.1
A, B = np.array([[1.0, 1, 0], [0, 1, -1], [1, 0, 2], [1, 1, 0]]), np.array([1.0, 0, -1, 0.5])


def fun(X, rng):
    return np.sum((X - CENTRE) ** 2 / 2 + SIGMA * rng.standard_normal(X.shape) * X, axis=1)


def grad(X, rng):
    return X - CENTRE + SIGMA * rng.standard_normal(X.shape)


def hinge_prox(z, t):
    return z - np.clip(z, 0, t)


def solve(**arguments):
    defaults = {"grad": grad, "vectorized": True, "seed": 0, "workers": 0, "budget": 20_000}
    return minimize_composite(fun, np.zeros(3), **defaults | arguments)


@pytest.mark.parametrize("order", [1, 0])
@pytest.mark.parametrize(
    ("given", "h"),
    [
        ({}, cp.norm),
        ({"outer": "l1"}, cp.norm1),
        ({"outer": "linf"}, cp.norm_inf),
        ({"outer": lambda z: z.clip(0).sum(), "prox": hinge_prox}, lambda z: cp.sum(cp.pos(z))),
    ],
    ids=["l2", "l1", "linf", "hinge"],
)
def test_a_convex_problem_has_the_conic_solvers_answer(given, h, order):
    x = cp.Variable(3)
    objective = cp.sum_squares(x - CENTRE) / 2 + 0.7 * h(A @ x - B)
    cp.Problem(cp.Minimize(objective)).solve(solver="CLARABEL")
    result = solve(grad=grad if order else None, inner=lambda x: A @ x - B, weight=0.7, budget=2e5, **given)
    # The error of one batch, a fortieth of the samples; smoothing adds (n + 1)‖∇f‖² to the variance.
    variance = 3 * SIGMA**2 if order else 5 * (3 * SIGMA**2 + np.sum((x.value - CENTRE) ** 2))
    noise = np.sqrt(variance / (2e5 / (2 - order) / 40))
    assert np.linalg.norm(result.x - x.value) <= 3 * noise
    assert np.linalg.norm(result.x - CENTRE + A.T @ result.multipliers[0]) <= 4 * noise
    assert result.success
    x.value = result.x
    assert result.fun == pytest.approx(objective.value, abs=4.5 * result.fun_stderr)


def test_the_historys_objective_includes_h():
    steps = []
    solve(grad=None, outer="l1", weight=0.5, budget=1_000, callback=steps.append)
    last = [step for step in steps if step.batch_size][-1]
    exact = np.sum((last.x - CENTRE) ** 2 / 2 + 0.5 * abs(last.x))
    assert last.fun == pytest.approx(exact, abs=5 * last.fun_stderr)


def test_without_inner_it_is_a_lasso():
    np.testing.assert_allclose(solve(outer="l1", weight=0.5).x, [1.5, 0, 0.3], atol=0.02)


def test_a_nonconvex_inner_function_is_met_exactly_at_its_kinks():
    result = minimize_composite(
        None, [3, -3, 3], grad=grad, inner=lambda x: x**2 - 1, outer="l1", vectorized=True, seed=0, workers=0
    )
    np.testing.assert_allclose(result.x, [1, -1, 1], atol=1e-9)
    assert result.success


def test_a_prox_alone_leaves_the_objective_unreported():
    result = solve(prox=hinge_prox)
    np.testing.assert_allclose(result.x, [1, -0.3, 0], atol=0.02)
    assert result.fun is None
    assert any("known only by its prox" in note for note in result.notes)


def test_a_schedule_is_followed_to_the_stopping_index():
    steps, batches = [0.5, 0.25, 0.5, 0.125, 0.75], [1, 2, 3, 4, 5]
    options = CompositeOptions(
        step_size=steps, batch_size=batches, gradient_lipschitz=1, jacobian_lipschitz=0
    )
    for seed in range(8):
        result = solve(grad=lambda X, rng: X - CENTRE, outer="l1", weight=0.5, options=options, seed=seed)
        x = np.zeros(3)
        for step in steps[: result.nit - 1]:
            x = x - step * (x - CENTRE)
            x -= np.clip(x, -0.5 * step, 0.5 * step)
        np.testing.assert_allclose(result.x, x, atol=1e-14)
        assert result.history["batch_size"].to_pylist() == batches[: result.nit]
        assert (result.status, result.message[:22]) == (Status.BUDGET_SPENT, "The planned iterations")


def test_smoothing_uses_one_noise_at_both_points():
    def offset(X, rng):
        return np.sum((X - CENTRE) ** 2, axis=1) / 2 + 1e4 * rng.standard_normal(len(X))

    options = {"step_size": 0.5, "batch_size": 500, "iterations": 100, "smoothing": 1e-4}
    run = {"outer": "l1", "weight": 0.5, "budget": 1e5, "vectorized": True, "workers": 0, "options": options}
    errors = [
        abs(minimize_composite(offset, np.zeros(3), seed=s, **run).x - [1.5, 0, 0.3]).max() for s in range(5)
    ]
    assert np.median(errors) < 0.1


def test_inner_is_named_when_it_fails_during_the_run():
    with pytest.raises(OracleError, match=r"^inner raised ZeroDivisionError"):
        solve(inner=lambda x: x / 1 if x[0] < 0.5 else 1 / 0)


def test_too_long_a_step_diverges():
    assert solve(options={"step_size": 100, "batch_size": 1}).status is Status.DIVERGING


def test_a_resume_keeps_the_bits_and_refuses_another_h(tmp_path):
    steps = iter(range(100))
    solve(prox=hinge_prox, run_dir=tmp_path, callback=lambda _: next(steps) == 20)
    for other in ({"outer": "l1"}, {"prox": hinge_prox, "weight": 2}, {"prox": lambda z, t: z / (1 + t)}):
        with pytest.raises((InputError, RunFolderError), match=r"outer|weight"):
            solve(run_dir=tmp_path, resume=True, **other)
    assert (
        solve(prox=hinge_prox, run_dir=tmp_path, resume=True).x.tobytes()
        == solve(prox=hinge_prox).x.tobytes()
    )


CONSTANTS = {"gradient_lipschitz": 1, "jacobian_lipschitz": 1, "gradient_noise": 1, "objective_gap": 1}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"outer": "L1"}, "Did you mean 'l1'"),
        ({"outer": np.sum}, "its prox is needed too"),
        ({"outer": "l1", "prox": hinge_prox}, "a function h\\(z\\) or None"),
        ({"prox": lambda z, t: z[:2]}, "prox must return shape \\(3,\\)"),
        ({"prox": lambda z: z}, "prox raised TypeError"),
        ({"prox": lambda z, t: 2 * z}, "not the prox of a convex function"),
        ({"weight": 0}, "weight must be"),
        ({"inner": np.log}, "inner is not finite"),
        ({"inner_jac": np.diag}, "without inner"),
        ({"worker": 2}, "Did you mean 'workers'"),
        ({"options": {"step_size": [0.1, 0.2]}}, "gradient_lipschitz, jacobian_lipschitz"),
        ({"options": {"step_size": [0.1, -1]}}, "step_size\\[1\\] must be"),
        (
            {"options": {"step_size": 1.5, "gradient_lipschitz": 1, "jacobian_lipschitz": 1}},
            "at most 2/L = 1",
        ),
        ({"options": {"step_size": 0.1, "batch_size": [1, 2], "iterations": 3}}, "got 2 and 3"),
        ({"options": {"step_size": 0.1, "batch_size": 1000, "iterations": 30}}, "up to 30,000 calls"),
        ({"options": CONSTANTS | {"epsilon": 0.01}}, "4.0e\\+06.*budget is 20,000"),
        ({"options": CONSTANTS | {"epsilon": 1, "batch_size": 3}}, "epsilon sets batch_size"),
        ({"options": CONSTANTS | {"epsilon": 1}, "prox": hinge_prox}, "outer_lipschitz"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        solve(**arguments)
