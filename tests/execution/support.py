"""Draws a few rounds through a real executor."""

import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import psutil

from distributed_sa import Workers
from distributed_sa.execution import open_executor
from distributed_sa.problem import define_problem
from distributed_sa.sampling.batch import Batch
from distributed_sa.sampling.blocking import BlockingSampler
from distributed_sa.sampling.failures import FailurePolicy
from distributed_sa.sampling.sampler import Ledger

SEED = 11
X = np.array([[0.5, -1.25]])


@contextmanager
def sampling(fun, workers, *, grad=None, vectorized=False, address=None, **policy):
    """Yield a sampler and its executor."""
    problem = define_problem(fun, X[0], grad=grad, vectorized=vectorized)
    workers = workers if isinstance(workers, Workers) else Workers(count=workers)
    with open_executor(problem.oracle, workers, address, FailurePolicy(**policy)) as executor:
        yield BlockingSampler(problem, SEED, 10**9, executor.run, Ledger()), executor


def draw(sampler, size, oracle="fun"):
    return sampler.draw(Batch(oracle, X, sampler.fresh(size), size))[0]


def answered(rounds, sampler):
    """Draw the rounds that a part of a method yields, and return what it returns."""
    moments = None
    while True:
        try:
            batches = rounds.send(moments)
        except StopIteration as stop:
            return stop.value
        moments = sampler.draw(*batches)


def bits(moments):
    return moments.count, moments.mean.tobytes(), moments.scatter.tobytes()


def noise(x, rng):
    return x[0] + rng.normal()


def undisturbed(*sizes):
    """Return the bits of rounds of `noise`."""
    with sampling(noise, 0) as (sampler, _):
        return [bits(draw(sampler, size)) for size in sizes]


def sample_of(rng):
    return rng.bit_generator.seed_seq.sample


def first_time(folder, name):
    """Return True in just one of all the processes that ask."""
    try:
        Path(folder, str(name)).touch(exist_ok=False)
    except FileExistsError:
        return False
    return True


def start_daemon(folder):
    """Leave an orphan in a session of its own, with an empty environment, and note its process id."""
    script = "import os, time\nif pid := os.fork(): print(pid)\nelse: os.close(1); time.sleep(300)"
    started = subprocess.run(
        [sys.executable, "-Sc", script], env={}, start_new_session=True, stdout=subprocess.PIPE
    )
    Path(folder, f"pid-{int(started.stdout)}").touch()


def noted(folder):
    return [int(file.name[4:]) for file in Path(folder).glob("pid-*")]


def is_running(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def running(file):
    """Return those of the processes listed in the file that run now."""
    return list(filter(is_running, map(int, file.read_text().split())))


def survivors(pids, seconds=20):
    """Return those of the processes that still run after a while."""
    deadline = time.monotonic() + seconds
    while (pids := list(filter(is_running, pids))) and time.monotonic() < deadline:
        time.sleep(0.05)
    return pids


def eventually(condition):
    deadline = time.monotonic() + 30
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.02)
    return condition()
