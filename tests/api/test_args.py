"""Further arguments of the oracles."""

import numpy as np
import pytest

from distributed_sa import (
    Factory,
    InputError,
    Program,
    RunFolderError,
    minimize,
    minimize_composite,
    minimize_multistart,
)
from tests.runs import toy

COMMON = {"budget": 300, "seed": 1, "workers": 0}


def fun(x, rng, target=toy.TARGET, noise=0.1):
    return 0.5 * np.sum((x - target - noise * rng.standard_normal(2)) ** 2)


def grad(x, rng, target, noise):
    return x - target - noise * rng.standard_normal(2)


def bound(function, *args):
    return lambda x, rng: function(x, rng, *args)


@pytest.mark.parametrize(
    "solve", [minimize, minimize_composite, lambda f, x0, **more: minimize_multistart(f, [x0], **more)]
)
def test_both_oracles_get_them(solve):
    args = ([3, 4], 0.5)
    expected = solve(bound(fun, *args), [0, 0], grad=bound(grad, *args), **COMMON)
    toy.assert_same(solve(fun, [0, 0], grad=grad, args=args, **COMMON), expected, but=("usage", "runs"))


def test_they_reach_a_factorys_simulator_on_a_worker_and_one_needs_no_tuple(shared_ray):
    result = minimize(Factory(lambda: fun), [0, 0], args=[3, 4], **COMMON | {"workers": 1})
    toy.assert_same(result, minimize(bound(fun, [3, 4]), [0, 0], **COMMON))


def test_other_values_make_another_problem(tmp_path):
    arguments = COMMON | {"run_dir": tmp_path, "resume": True}
    minimize(fun, [0, 0], args=([3, 4],), callback=toy.stop_after(2), **arguments)
    with pytest.raises(RunFolderError, match="oracle's code or data changed"):
        minimize(fun, [0, 0], args=([3, 5],), **arguments)
    assert minimize(fun, [0, 0], args=([3, 4],), **arguments).usage.repeated_calls == 0


def test_a_program_is_pointed_to_its_parameters():
    with pytest.raises(InputError, match="as its parameters"):
        minimize(Program(["echo", "{{x}}"]), [0.0], args=(1,))
