import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.linalg import null_space
from scipy.optimize import LinearConstraint, NonlinearConstraint, approx_fprime

from distributed_sa import InputError, OracleError, Status, minimize
from tests.methods.paper.problems import HS, Known

CENTRE = np.array([2.0, -0.3, 0.8])
SPHERE = Known(
    lambda x: sum((x[i] - CENTRE[i]) ** 2 for i in range(3)) / 2,
    lambda x: [x[i] - CENTRE[i] for i in range(3)],
    lambda x: [x @ x - 1],
    lambda x: [2 * x],
    [0, 0, 0],  # The Jacobian is zero here.
    CENTRE / np.linalg.norm(CENTRE),
    [(np.linalg.norm(CENTRE) - 1) / 2],
)


def equal_to_zero(c):
    return NonlinearConstraint(c, 0, 0)


def noise_of_one_sample(problem, order):
    """Return the root mean square error in x, and in λ, of an ideal method that has one sample (σ = 1)."""
    x, lam = np.array(problem.solution, float), np.array(problem.multipliers, float)
    J, g = np.array(problem.jacobian(x), float), np.array(problem.gradient(x), float)
    hessian = approx_fprime(x, lambda y: np.array(problem.gradient(y)) + lam @ np.array(problem.jacobian(y)))
    tangent = null_space(J)
    # A smoothed gradient's covariance is (‖G‖² I + GG') on average, plus that of G.
    variance = 1 if order else g @ g + x.size + 2
    in_x = np.sqrt(variance) * np.linalg.norm(np.linalg.inv(tangent.T @ hessian @ tangent))
    return in_x, np.linalg.norm(np.linalg.pinv(J)) * (
        np.sqrt(2 * variance) + np.linalg.norm(hessian, 2) * in_x
    )


@pytest.mark.parametrize("order", [1, 0])
@pytest.mark.parametrize("name", HS)
def test_noisy_hock_schittkowski_problems_are_solved(name, order):
    problem, budget = HS[name], 200_000
    results = [problem.solve(order, budget=budget, seed=seed) for seed in range(5)]
    # The last iterate holds at least its own batch's worth of samples, about a fortieth of them all.
    x_noise, lam_noise = np.array(noise_of_one_sample(problem, order)) / np.sqrt(budget / (2 - order) / 40)
    errors = [np.linalg.norm(result.x - problem.solution) for result in results]
    assert np.sqrt(np.mean(np.square(errors))) <= 2 * x_noise < 0.3
    assert order == 0 or sum(result.success for result in results) >= 4
    for result in results:
        assert np.abs(problem.c(result.x)).max() <= 1e-8
        assert np.linalg.norm(result.multipliers[0] - problem.multipliers) <= 4 * lam_noise
        assert abs(result.fun - problem.f(result.x)) <= 4.5 * result.fun_stderr
        assert result.nfev + result.njev <= budget
        assert "guarantee does not apply" in result.notes[0]


@pytest.mark.parametrize("order", [1, 0])
@pytest.mark.parametrize(
    ("constraint", "distance"),
    [
        (lambda x: x @ x + 1, np.linalg.norm),
        (lambda x: [x.sum(), x.sum() - 2], lambda x: abs(x.sum() - 1)),
        (lambda x: x @ x + 3 + np.array([4, -4]) * x[0], np.linalg.norm),
    ],
    ids=["no root", "parallel planes", "disjoint spheres"],
)
def test_an_infeasible_problem_ends_at_the_least_violation(constraint, distance, order):
    result = SPHERE.solve(order, constraints=equal_to_zero(constraint), budget=10_000)
    assert (result.status, result.success) == (Status.INFEASIBLE, False)
    assert "infeasible" in result.message
    assert distance(result.x) <= 1e-6


def test_the_papers_iteration_itself_nears_the_least_violation():
    options = {"restore_feasibility": False}
    result = SPHERE.solve(constraints=equal_to_zero(lambda x: x @ x + 1), budget=1e6, options=options)
    assert result.status is Status.INFEASIBLE
    assert np.linalg.norm(result.x) <= 1e-4
    assert result.njev < 500_000


def test_redundant_constraints_share_their_multiplier():
    result = SPHERE.solve(constraints=[equal_to_zero(SPHERE.c)] * 2, sigma=0.01, budget=10_000)
    np.testing.assert_allclose(result.x, SPHERE.solution, atol=2e-3)
    np.testing.assert_allclose(result.multipliers, SPHERE.multipliers[0] / 2, atol=2e-3)


def test_without_noise_the_run_is_exact_and_stops_early():
    result = SPHERE.solve(sigma=0, budget=1e6)
    assert result.success
    assert result.njev < 2_000
    np.testing.assert_allclose(result.x, SPHERE.solution, atol=1e-7)


def test_many_sparse_constraints():
    pairs = sparse.kron(sparse.eye_array(500), np.ones((1, 2)), format="csr")
    result = minimize(
        None,
        np.arange(1000) % 2,
        grad=lambda x, rng: x + 1e-3 * rng.standard_normal(1000),
        constraints=LinearConstraint(pairs, 3, 3),
        method="penalty",
        budget=500,
        seed=0,
        workers=0,
    )
    np.testing.assert_allclose(result.x, 1.5, atol=5e-3)
    np.testing.assert_allclose(result.multipliers[0], -1.5, atol=5e-3)
    assert result.fun is None


def test_maximizing_with_no_constraints():
    fun, grad = SPHERE.oracles(0.01)
    negated = {"fun": lambda X, rng: 5 - fun(X, rng), "grad": lambda X, rng: -grad(X, rng), "maximize": True}
    result = minimize(x0=[0, 0, 0], **negated, method="penalty", vectorized=True, seed=0, workers=0)
    np.testing.assert_allclose([*result.x, result.fun], [*CENTRE, 5], atol=0.01)


@pytest.mark.parametrize("sign", [1, -1])
def test_from_values_the_history_has_the_objective(sign):
    fun, steps = SPHERE.oracles(1.0)[0], []
    run = {"method": "penalty", "vectorized": True, "seed": 0, "workers": 0, "callback": steps.append}
    result = minimize(lambda X, rng: sign * fun(X, rng), [1, 1, 1], maximize=sign < 0, budget=2_000, **run)
    drawn = [step for step in steps if step.batch_size]
    assert result.history["fun"].drop_null().to_pylist() == [step.fun for step in drawn]
    errors = [(sign * step.fun - SPHERE.f(step.x)) / step.fun_stderr for step in drawn]
    # Student's t on at least 6 degrees of freedom has a root mean square of 1 to 1.22.
    assert np.sqrt(np.mean(np.square(errors))) == pytest.approx(1.1, abs=0.11 + 4 / np.sqrt(len(errors)))


def test_tol_stops_early_or_says_what_it_would_take():
    loose, tight = SPHERE.solve(tol=0.3, budget=1e6), SPHERE.solve(tol=1e-3, budget=1e4)
    assert loose.success
    assert loose.njev < 200_000
    assert np.linalg.norm(loose.x - CENTRE + 2 * loose.x * loose.multipliers[0]) <= 0.3
    assert tight.status is Status.BUDGET_SPENT
    assert tight.calls_needed > 1e6


def test_a_point_that_is_not_stationary_is_no_success():
    # ρ >= 1 makes the steps far too short for so small an objective.
    tiny = Known(
        lambda x: 1e-7 * SPHERE.f(x),
        lambda x: 1e-7 * np.array(SPHERE.gradient(x)),
        SPHERE.c,
        None,
        [0, 1, 0],
        [],
        [],
    )
    result = tiny.solve(sigma=1e-8, budget=3_000)
    assert result.status is Status.BUDGET_SPENT
    assert result.optimality > 10 * result.noise_floor


def test_an_unbounded_problem_diverges():
    slope = Known(lambda x: x[0], lambda x: [1, 0], lambda x: [x[1]], None, [0, 0], [], [])
    assert slope.solve(budget=1e5).status is Status.DIVERGING


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(1, 400), st.sampled_from([0, 1]))
def test_every_call_is_counted_and_within_the_budget(budget, order):
    calls = {"fun": 0, "grad": 0}

    def counted(name, oracle):
        def call(x, rng):
            calls[name] += 1
            return oracle(x[None], rng)[0]

        return call

    fun, grad = map(counted, calls, SPHERE.oracles(1.0))
    given = {"grad": grad if order else None, "constraints": equal_to_zero(SPHERE.c), "budget": budget}
    result = minimize(fun, [1, 1, 1], **given, method="penalty", seed=budget, workers=0)
    assert (result.nfev, result.njev) == (calls["fun"], calls["grad"])
    assert result.nfev + result.njev <= budget
    assert result.constr_violation <= 1e-8
    assert budget > 100 or not result.success


@pytest.mark.parametrize("order", [1, 0])
def test_a_stopped_run_resumes_to_the_same_bits(tmp_path, order):
    whole, steps = HS["HS42"].solve(order, budget=5_000), iter(range(100))
    stopped = HS["HS42"].solve(order, budget=5_000, run_dir=tmp_path, callback=lambda _: next(steps) == 20)
    resumed = HS["HS42"].solve(order, budget=5_000, run_dir=tmp_path, resume=True)
    assert (stopped.status, stopped.nit) == (Status.STOPPED, 21)
    assert (resumed.x.tobytes(), resumed.fun, resumed.nit) == (whole.x.tobytes(), whole.fun, whole.nit)


def test_a_larger_budget_goes_on_from_the_end(tmp_path):
    problem = HS["HS42"]
    short = problem.solve(budget=300, run_dir=tmp_path)
    longer = problem.solve(budget=100_000, run_dir=tmp_path, resume=True)
    assert longer.history["penalty"][: short.nit].to_pylist() == short.history["penalty"].to_pylist()
    assert 80_000 < longer.nfev + longer.njev <= 100_000
    assert np.linalg.norm(longer.x - problem.solution) <= 3 * noise_of_one_sample(problem, 1)[0] / np.sqrt(
        2_500
    )


def test_a_few_more_calls_leave_the_answer_standing(tmp_path):
    first = HS["HS42"].solve(budget=2_000, run_dir=tmp_path)
    again = HS["HS42"].solve(budget=2_020, run_dir=tmp_path, resume=True)
    assert (again.status, again.fun, again.njev) == (first.status, first.fun, first.njev)
    assert again.x.tobytes() == first.x.tobytes()


def test_steps_out_of_the_oracles_domain_are_shortened():
    def grad(x, rng):
        return 10 - 1 / x + 0.01 * rng.standard_normal(1) if x[0] > 0 else [np.nan]

    run = {"grad": grad, "method": "penalty", "budget": 2_000, "seed": 0, "workers": 0, "on_error": "shorten"}
    result = minimize(None, [0.9], **run)
    assert result.x == pytest.approx(0.1, abs=1e-3)
    assert any("halved" in note for note in result.notes)
    with pytest.raises(OracleError, match="grad failed"):
        minimize(None, [-1.0], **run)


def test_steps_out_of_the_constraints_domain_are_shortened():
    result = SPHERE.solve(
        constraints=equal_to_zero(lambda x: np.log(0.5 - x[0]) + 5), sigma=0.01, budget=5_000
    )
    assert result.x[0] == pytest.approx(0.5 - np.exp(-5))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"constraints": {"type": "ineq", "fun": np.sum}}, "inequality constraints. Use method='adaptive'"),
        ({"bounds": [(0, None)] * 3}, "bounds. Use method='adaptive'"),
        ({"constraints": LinearConstraint([[1, 1, 1]], 0, 0, keep_feasible=True)}, "keep_feasible. Use"),
        ({"options": {"gradient_noise": 1}}, "Without epsilon, these options have no effect: gradient_noise"),
    ],
)
def test_what_the_paper_does_not_cover_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        SPHERE.solve(**arguments)
