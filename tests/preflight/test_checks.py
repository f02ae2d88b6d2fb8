import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

from distributed_sa import Mean, Workers
from distributed_sa.execution import open_executor
from distributed_sa.preflight.checks import check
from distributed_sa.preflight.trial_calls import TrialCalls
from distributed_sa.problem import define_problem
from distributed_sa.sampling.failures import FailurePolicy


def findings(fun, x0, seed=0, seconds=1e6, **arguments):
    problem = define_problem(fun, x0, **arguments)
    with open_executor(problem.oracle, Workers(count=0), None, FailurePolicy()) as executor:
        trial = TrialCalls(problem, executor, seed, seconds)
        return {finding.topic: finding for finding in check(trial, ["first", "second"])}


def verdicts(*arguments, **keywords):
    found = findings(*arguments, **keywords)
    return {topic: finding.verdict for topic, finding in found.items() if finding.verdict != "ok"}


def cost(x, rng):
    return np.sum((x - 1 + rng.normal(size=x.size)) ** 2)


def slope(x, rng):
    return 2 * (x - 1 + rng.normal(size=x.size))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("x0", [[0.0, 3.0], [1.0, 1.0], np.linspace(-2, 2, 200)])
def test_a_right_problem_passes(x0, seed):
    curve = NonlinearConstraint(np.sin, 0, 1, jac=lambda x: sparse.diags_array(np.cos(x)))
    assert verdicts(cost, x0, seed, grad=slope, constraints=curve, maximize=seed == 1) == {}


@pytest.mark.parametrize("seed", range(3))
def test_a_wrong_gradient_is_named_by_its_variable(seed):
    found = findings(cost, [4.0, 4.0], seed, grad=lambda x, rng: slope(x, rng) * [1, 1.05], names=["a", "b"])
    assert found["grad"].verdict == "wrong"
    assert "along b" in found["grad"].text


@pytest.mark.parametrize("seed", range(3))
def test_a_wrong_gradient_is_found_among_many_variables(seed):
    assert verdicts(cost, np.full(200, 5.0), seed, grad=lambda x, rng: -slope(x, rng)) == {"grad": "wrong"}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("fun", "grad"),
    [
        (cost, lambda x, rng: slope(x, rng.spawn(1)[0])),
        (lambda x, rng: float(f"{cost(x, rng) + 1000:.6g}"), slope),
        (lambda x, rng: np.abs(x - rng.normal(2)).sum(), lambda x, rng: np.sign(x - rng.normal(2))),
        (lambda x, rng: float(x[0] + rng.normal() > 2), lambda x, rng: [0.4, 0.0]),
    ],
    ids=["other random numbers", "six digits", "kinked", "stepped"],
)
def test_a_right_gradient_of_an_awkward_simulator_is_not_called_wrong(fun, grad, seed):
    assert "wrong" not in verdicts(fun, [2.0, 2.0], seed, grad=grad).values()


def test_a_wrong_jacobian_is_found_though_x0_hides_it():
    right = NonlinearConstraint(lambda x: x @ x, 1, 1, jac=lambda x: 2 * x)
    wrong = NonlinearConstraint(lambda x: [x[0], x @ x], 1, 1, jac=lambda x: [[1, 0], x])
    found = findings(cost, [0.0, 0.0], constraints=[right, wrong])
    assert [found[f"Jacobian of {name}"].verdict for name in ("first", "second")] == ["ok", "wrong"]
    assert "row 1" in found["Jacobian of second"].text


@pytest.mark.parametrize("kept", [False, True])
def test_no_call_leaves_the_bounds_or_a_kept_constraint(kept):
    seen = []

    def watched(x, rng):
        seen.append(x)
        return cost(x, rng)

    shares = LinearConstraint(np.ones(4), 1, 1, keep_feasible=kept)
    bounds = [(0, 1), (0, 1), (0, 1), (0.2, 0.2)]
    assert verdicts(watched, [0, 0.5, 0.3, 0.2], grad=slope, bounds=bounds, constraints=shares) == {}
    assert (np.transpose(bounds)[0] <= seen).all()
    assert (seen <= np.transpose(bounds)[1]).all()
    assert (np.abs(np.sum(seen, axis=1) - 1).max() < 1e-12) == kept


def test_faults_of_randomness_are_told_apart():
    own = np.random.default_rng(0)
    assert verdicts(lambda x, rng: own.normal(), [0.0]) == {"seeds of fun": "warning"}
    assert verdicts(lambda x, rng: own.integers(2), [0.0]) == {"seeds of fun": "warning"}
    assert verdicts(lambda x, rng: np.random.default_rng(0).normal(), [0.0]) == {"noise of fun": "warning"}
    assert verdicts(lambda x, rng: x[:, 0] + rng.normal(), [0.0], vectorized=True) == {
        "noise of fun": "wrong"
    }
    assert verdicts(lambda x, rng: rng.normal(x[:, 0]), [0.0], vectorized=True) == {}


def test_without_time_it_makes_three_calls_an_oracle():
    seen = []

    def counted(x, rng):
        seen.append(x)
        return cost(x, rng)

    assert verdicts(counted, [2.0], seconds=1e-9, grad=slope) == {"grad": "skipped"}
    assert len(seen) == 3


def test_noise_in_an_output_that_is_not_in_use_counts():
    def shop(x, rng):
        return {"cost": x[0], "wait": rng.normal(), "unknown": np.nan}

    found = findings(shop, [1.0], objective=Mean("cost"))["noise of fun"]
    assert found.verdict == "ok"
    assert "some in 'wait'" in repr(found)
    assert "unknown" not in repr(found)
    fixed = verdicts(lambda x, rng: shop(x, np.random.default_rng(0)), [1.0], objective=Mean("cost"))
    assert fixed == {"noise of fun": "warning"}
