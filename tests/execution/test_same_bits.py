"""The same seed gives the same bits on any number of workers."""

import os
import random
import signal
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint
from scipy.sparse import csr_array
from threadpoolctl import threadpool_info

from distributed_sa import Workers, minimize
from distributed_sa.sampling.batch import Batch
from tests.execution.support import (
    bits,
    draw,
    first_time,
    noted,
    sample_of,
    sampling,
    start_daemon,
    survivors,
)

CIRCLE = NonlinearConstraint(lambda x: x @ x, 1, 1, jac=lambda x: 2 * x[None])


def fun(x, rng):
    return ((x - 1 - 0.1 * rng.standard_normal(x.shape)) ** 2).sum(axis=-1)


def grad(x, rng):
    return 2 * (x - 1 - 0.1 * rng.standard_normal(x.shape))


def solve(fun, **arguments):
    result = minimize(fun, [2.0, 0.5], constraints=CIRCLE, seed=3, **{"budget": 1500} | arguments)
    return result, (result.x.tobytes(), result.fun, result.fun_stderr, result.nfev, result.njev, result.nit)


@pytest.mark.parametrize("vectorized", [False, True], ids=["scalar", "vectorized"])
@pytest.mark.parametrize(("order", "method"), [(1, "penalty"), (0, "adaptive")])
def test_solves_on_0_1_2_and_3_workers(shared_ray, order, method, vectorized):
    common = {"grad": grad if order else None, "vectorized": vectorized, "method": method}
    expected = solve(fun, workers=0, **common)[1]
    for workers in (1, 2, 3):
        result, found = solve(fun, workers=workers, **common)
        assert found == expected
        assert sum(node.calls for node in result.usage.nodes) == result.nfev + result.njev
    assert shared_ray.is_initialized()


@pytest.mark.parametrize("vectorized", [False, True], ids=["scalar", "vectorized"])
def test_every_kind_of_batch_and_an_oracle_that_writes_into_x(shared_ray, vectorized):
    def vandal(x, rng):
        answer = fun(x, rng)
        x[...] = np.nan
        return answer

    many = np.random.default_rng(0).normal(size=(5000, 2))
    differences = csr_array(np.array([[1.0, -1, 0], [0, 1, -1]]))
    batches = [
        Batch("grad", many[:1], 0, 5001, covariance=True),
        Batch("grad", many[:3], 5001, 77, contrasts=differences),
        Batch("fun", many, 6000, 2),
        Batch("fun", many[:1], 7000, 333, smoothing=0.01),
    ]
    found = []
    for function, workers in ((fun, 0), (vandal, 3)):
        with sampling(function, workers, grad=grad, vectorized=vectorized) as (sampler, _):
            found.append([bits(each) for _ in range(2) for each in sampler.draw(*batches)])
    assert found[0] == found[1]


def test_actors_killed_at_random(shared_ray, tmp_path):
    def slow(x, rng):
        if first_time(tmp_path, f"worker-{os.getpid()}"):
            start_daemon(tmp_path)
            Path(tmp_path, f"victim-{os.getpid()}").touch()
        # A death is seen only through a call, so the run must not end right after the last.
        if len(workers_so_far := list(tmp_path.glob("worker-*"))) < 2 + 4:
            time.sleep(0.1 / (1 + len(workers_so_far)))
        return fun(x, rng)

    def kill_some(chance):
        while not over.wait(chance.uniform(0.05, 0.4)) and len(list(tmp_path.glob("killed-*"))) < 4:
            if victims := sorted(tmp_path.glob("victim-*")):
                victim = chance.choice(victims)
                os.kill(int(victim.name[7:]), signal.SIGKILL)
                victim.rename(tmp_path / victim.name.replace("victim", "killed"))

    over = threading.Event()
    killer = threading.Thread(target=kill_some, args=(random.Random(0),))
    killer.start()
    try:
        result, found = solve(slow, workers=2, method="penalty", retries=4)
    finally:
        over.set()
        killer.join()
    assert found == solve(fun, workers=0, method="penalty")[1]
    assert len(list(tmp_path.glob("killed-*"))) == 4
    assert sum(node.failures for node in result.usage.nodes) == len(result.failures) == 4
    assert set(result.failures["kind"].to_pylist()) == {"worker died"}
    assert result.usage.repeated_calls >= 1
    assert len(noted(tmp_path)) >= 4
    assert not survivors(noted(tmp_path))


@pytest.mark.parametrize("workers", [0, 2])
def test_a_simulator_that_hangs_holding_the_gil(shared_ray, tmp_path, workers):
    def hanging(x, rng):
        if sample_of(rng) >= 20 and first_time(tmp_path, "hung"):
            start_daemon(tmp_path)
            Path(tmp_path, f"pid-{os.getpid()}").touch()
            sum(range(10**18))
        return fun(x, rng)

    left = []
    common = {
        "method": "penalty",
        "timeout": 2,
        "callback": lambda _: left.append(survivors(noted(tmp_path), 0)),
    }
    result, found = solve(hanging, workers=workers, **common)
    assert found == solve(fun, workers=0, method="penalty")[1]
    assert sum(node.failures for node in result.usage.nodes) == 1
    assert len(noted(tmp_path)) == 2
    assert not any(left)


@pytest.mark.parametrize("cpus", [1, 2])
def test_blas_threads_match_the_cpus_with_and_without_ray(shared_ray, cpus):
    def threads(x, rng):
        return max(pool["num_threads"] for pool in threadpool_info() if "numpy" in pool["filepath"])

    for count in (0, 1):
        with sampling(threads, Workers(count=count, cpus=cpus)) as (sampler, _):
            assert draw(sampler, 2).mean == cpus
