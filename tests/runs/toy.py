"""A small method and problem for the tests of the driver, whose every number can be worked out by hand."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from distributed_sa.arrays import Array
from distributed_sa.driver.run import drive
from distributed_sa.methods.base import Outcome, Report, Status
from distributed_sa.problem import define_problem
from distributed_sa.runs.settings import run_settings
from distributed_sa.sampling.batch import Batch

TARGET = np.array([1.0, -2.0])
PROBLEM_KEYS = ("constraints", "bounds", "maximize", "names", "vectorized", "x_scale", "integrality")


def fun(x, rng):
    return 0.5 * np.sum((x - TARGET - 0.1 * rng.standard_normal(2)) ** 2)


def grad(x, rng):
    return x - TARGET - 0.1 * rng.standard_normal(2)


class Counting:
    """An oracle that counts its calls and runs `act` before call number `at`. It always looks the same."""

    fingerprint = "counting"

    def __init__(self, function, at=None, act=None):
        self.function, self.at, self.act, self.calls = function, at, act, 0

    def __call__(self, x, rng):
        self.calls += 1
        if self.calls == self.at:
            self.act()
        return self.function(x, rng)


def crash():
    raise ZeroDivisionError("the simulator broke")


@dataclass(frozen=True)
class Options:
    batch: int = 4


@dataclass(frozen=True)
class State:
    x: Array
    steps: int = 0


class Descent:
    """Averaged gradient steps. A step is a round of gradients, then one of values; so is the conclusion."""

    name, state_type, spare_calls = "descent", State, 0

    def __init__(self, problem, options):
        self.problem, self.options = problem, options

    def start(self):
        return State(self.problem.x0)

    def _mean(self, oracle, x, sampler):
        size = self.options.batch
        (moments,) = yield [Batch(oracle, x[None], sampler.fresh(size), size)]
        return moments

    def step(self, state, sampler):
        gradient = yield from self._mean("grad", state.x, sampler)
        if np.isnan(gradient.mean).any() and state.steps == 0:
            raise sampler.no_shorter_step()
        move = np.nan_to_num(gradient.mean) / (state.steps + 2)
        value = yield from self._mean("fun", state.x - move, sampler)
        return State(state.x - move, state.steps + 1), Report(
            x=state.x - move,
            fun=value.mean[0],
            fun_stderr=value.stderr[0],
            optimality=np.linalg.norm(gradient.mean),
            noise_floor=np.linalg.norm(gradient.stderr),
            constr_violation=0.0,
            batch_size=self.options.batch,
            penalty=1.0,
            step_norm=np.linalg.norm(move),
            ending=Status.BUDGET_SPENT if sampler.remaining < 3 * self.options.batch else None,
        )

    def conclude(self, state, sampler, ending):
        value = (
            (yield from self._mean("fun", state.x, sampler))
            if sampler.remaining >= self.options.batch
            else None
        )
        rows = len(self.problem.constraints)
        return Outcome(
            x=state.x,
            status=ending,
            message="The toy has ended.",
            fun=None if value is None else value.mean[0],
            fun_stderr=None if value is None else value.stderr[0],
            multipliers=np.arange(1.0, rows + 1),
            active=np.arange(rows) % 2 == 0,
            bound_multipliers=np.where(np.arange(state.x.size) == 0, -3.0, 0.0),
            constr_violation=0.0,
            optimality=0.25,
            noise_floor=np.nan,
            x_stderr=np.full(state.x.size, 0.01),
            multipliers_stderr=np.full(rows, 0.5),
            notes=("A note.",),
        )


def solve(fun=fun, grad=grad, x0=(0.0, 0.0), batch=4, executor=None, **arguments):
    """With the defaults: 12 steps of 8 calls, and 4 calls to conclude."""
    problem = define_problem(
        fun, x0, grad=grad, **{key: arguments.pop(key) for key in PROBLEM_KEYS if key in arguments}
    )
    settings = run_settings(**({"budget": 100, "seed": 1, "workers": 0} | arguments))
    return drive(problem, Descent(problem, Options(batch)), settings, executor)


def stop_after(steps):
    return lambda progress: progress.nit == steps


def assert_same(result, expected, but=("usage", "failures")):
    """Assert that two results have the same bits in every field but those named.

    Leaving out `usage` also leaves out when and where each call was made.
    """
    for name, value in vars(expected).items():
        if name in but:
            continue
        if name == "evaluations" and value is not None and "usage" in but:
            timed = ["seconds", "node"]
            assert result.evaluations.drop_columns(timed).equals(value.drop_columns(timed)), name
        elif hasattr(value, "schema"):
            assert getattr(result, name).equals(value), name
        else:
            np.testing.assert_equal(_plain(getattr(result, name)), _plain(value), err_msg=name)


def _plain(value):
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, tuple):
        return tuple(map(_plain, value))
    return _plain(vars(value)) if dataclasses.is_dataclass(value) else value


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
