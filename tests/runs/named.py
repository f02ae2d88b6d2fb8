"""A simulator with named outputs, and a small method that works on its raw draws."""

import numpy as np

from distributed_sa import Mean, Probability
from distributed_sa.driver.run import drive
from distributed_sa.methods.base import ConstraintEstimate, Outcome, Report, Status
from distributed_sa.problem import define_problem
from distributed_sa.runs.settings import run_settings
from distributed_sa.sampling.batch import Batch
from distributed_sa.sampling.influence import estimate, standard_error
from tests.runs import toy

PROBLEM_KEYS = (*toy.PROBLEM_KEYS, "objective", "confidence", "log_scale")
LIMITS = [Mean("wait") <= 15, Probability("wait", above=3) <= 0.05]


def fun(x, rng):
    """Takes one point or rows of them."""
    noise = rng.standard_normal(x.shape)
    cost = 0.5 * np.sum((x - toy.TARGET - 0.1 * noise) ** 2, axis=-1)
    return {"wait": x[..., 0] + noise[..., 1], "cost": cost, "census": x + noise, "late": noise[..., 0] > 0}


def grad(x, rng):
    noise = rng.standard_normal(x.shape)
    return {
        "cost": x - toy.TARGET - 0.1 * noise,
        "wait": np.broadcast_to([1.0, 0.0], x.shape),
        "census": np.broadcast_to(np.eye(2), (*x.shape, 2)),
    }


def both(x, rng):
    state = rng.bit_generator.state
    values = fun(x, rng)
    rng.bit_generator.state = state
    return values, grad(x, rng)


class RawDescent:
    """Averaged steps down the gradient of "cost", if that is in use. Integers stay where they are.

    The conclusion estimates every statistic on 8 samples, and gives noisy constraint k the multiplier 10 + k.
    """

    name, state_type, spare_calls, options = "raw", toy.State, 0, toy.Options()

    def __init__(self, problem):
        self.problem = problem

    def start(self):
        return toy.State(self.problem.x0)

    def step(self, state, sampler):
        first = sampler.fresh(4)
        _, draws = yield [Batch(oracle, state.x[None], first, 4, raw=True) for oracle in ("fun", "grad")]
        slopes = draws.gradients.get("cost", np.zeros((1, 1, 1, 1)))
        move = np.nan_to_num(slopes[:, 0, 0].mean(axis=0)) / (state.steps + 2)
        x = state.x - move * ~self.problem.integers
        ending = Status.BUDGET_SPENT if sampler.remaining < 16 else None
        known = dict.fromkeys(("optimality", "noise_floor", "constr_violation", "penalty", "step_norm"), 0.0)
        return toy.State(x, state.steps + 1), Report(x=x, batch_size=4, ending=ending, **known)

    def conclude(self, state, sampler, ending):
        value, error, noisy, rows = [None], [None], [], len(self.problem.constraints)
        if sampler.remaining >= 8:
            [draws] = yield [Batch("fun", state.x[None], sampler.fresh(8), 8, raw=True)]
            value, influence = estimate(self.problem.objective, state.x, draws.at(0))
            value, error = -value if self.problem.maximize else value, standard_error(influence)
            for at, constraint in enumerate(self.problem.noisy):
                found, influence = estimate(constraint.statistic, state.x, draws.at(0))
                margin = 2 * standard_error(influence)
                shown = (constraint.lower <= found - margin) & (found + margin <= constraint.upper)
                pulls = np.full(found.size, 10.0 + at)
                noisy.append(
                    ConstraintEstimate(
                        estimate=found, stderr=margin / 2, multipliers=pulls, active=~shown, shown=shown
                    )
                )
        integers = self.problem.integers
        return Outcome(
            x=state.x,
            status=ending,
            message="The toy has ended.",
            fun=value[0],
            fun_stderr=error[0],
            multipliers=np.arange(1.0, rows + 1),
            multipliers_stderr=np.full(rows, 0.5),
            active=np.ones(rows, bool),
            constr_violation=0.0,
            optimality=0.25,
            noise_floor=0.1,
            x_stderr=np.full(state.x.size, 0.01),
            noisy=tuple(noisy),
            ties=state.x + np.eye(state.x.size)[integers] if integers.any() else None,
        )


def build_method(name, problem, budget, tol, options):
    """Stands in for the registry's."""
    return RawDescent(problem.searched)


def solve(fun=fun, grad=grad, x0=(0.0, 0.0), **arguments):
    arguments = {"objective": Mean("cost"), "constraints": LIMITS} | arguments
    problem = define_problem(
        fun, x0, grad=grad, **{key: arguments.pop(key) for key in PROBLEM_KEYS if key in arguments}
    )
    settings = run_settings(**({"budget": 100, "seed": 1, "workers": 0} | arguments))
    return drive(problem, RawDescent(problem.searched), settings)


def assert_same(result, expected):
    toy.assert_same(result, expected, but=("usage", "failures", "outputs", "noisy_constraints"))
    np.testing.assert_equal(*({k: vars(v) for k, v in each.outputs.items()} for each in (result, expected)))
    np.testing.assert_equal(*(list(map(vars, each.noisy_constraints)) for each in (result, expected)))
