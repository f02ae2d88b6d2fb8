"""Makes the stored runs that the current format lacks: python -m tests.runs.stored_runs

A folder that exists is never made again, since it stands for users' folders. To add one to a released format,
run this file with that release first on the import path; it uses public names only, apart from the version.
"""

import json
import pickle
import shutil
import socket
import sys
from collections.abc import Callable
from contextlib import chdir, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
from scipy.optimize import NonlinearConstraint

from distributed_sa import load_result, minimize, minimize_composite, minimize_multistart
from distributed_sa.cli import main
from distributed_sa.runs.files import FORMAT_VERSION

HOME = Path(__file__).parent / "stored"
SOLUTION = np.array([0.6, 0.8])
BUDGET = 2000
CIRCLE = NonlinearConstraint(lambda x: x @ x, 1, 1)
SHARED = {"names": ["east", "north"], "on_error": "retry", "workers": 0}


class Cut(BaseException):
    """Ends a run in the middle of a round."""


class Oracle:
    """Its third call fails, once, and `last_call` cuts the run."""

    fingerprint = "distance"

    def __init__(self, answer, last_call):
        self.answer, self.last_call, self.calls = answer, last_call, 0

    def __call__(self, x, rng):
        self.calls += 1
        if self.calls == self.last_call:
            raise Cut
        return self.answer(x, rng) + (np.nan if self.calls == 3 else 0)


def slope(x, rng):
    return 2 * (x - 5 * SOLUTION - 0.1 * rng.standard_normal(2))


def distance(x, rng):
    """The squared distance to a noisy (3, 4)."""
    gap = slope(x, rng) / 2
    return gap @ gap


def rounded(x, rng):
    return np.round(distance(x, rng), 1)


def unshared(x, rng):
    """Noise that is the same for a seed and a point, and independent between points."""
    return np.random.default_rng([rng.integers(2**62), *x.view(np.uint64)]).standard_normal()


def skewed(x, rng):
    """Least at SOLUTION, with a third derivative that biases a wide difference."""
    gap = 2 * (x - SOLUTION)
    return np.sum(np.exp(gap) - gap) + 0.05 * unshared(x, rng)


def bowl(x, rng):
    return np.sum((x - 2) ** 2) + 0.05 * unshared(x, rng)


def on_circle(method, fun, grad, last_call, **arguments):
    oracles = {"fun": Oracle(fun, last_call), "grad": grad and Oracle(grad, last_call)}
    return minimize(x0=[1.0, 0.0], constraints=CIRCLE, method=method, **oracles, **SHARED, **arguments)


def with_cubics(last_call, **arguments):
    return minimize(Oracle(skewed, last_call), [1.5, -0.5], **SHARED, **arguments)


def in_blocks(last_call, **arguments):
    names = {"names": [*SHARED["names"], *(f"other {index}" for index in range(38))]}
    return minimize(Oracle(bowl, last_call), np.ones(40), **SHARED | names, **arguments)


def with_a_noisy_limit(last_call, **arguments):
    """The limit on the radius draws the least of the distance from (3, 4) in to SOLUTION."""
    from distributed_sa import Mean  # The release of format 1 lacks it.

    cost = Oracle(rounded, last_call)

    def fun(x, rng):
        return {"cost": cost(x, rng), "radius": x @ x + 0.1 * rng.standard_normal()}

    fun.fingerprint = cost.fingerprint
    goal = {"objective": Mean("cost"), "constraints": Mean("radius") <= 1}
    return minimize(fun, [1.0, -1.0], **goal, **SHARED, **arguments)


def with_integers(last_call, **arguments):
    kinds = {"integrality": [True, False], "log_scale": [False, True]}
    return minimize(Oracle(distance, last_call), [9.0, 1.0], **kinds, **SHARED, **arguments)


def without_barrier(last_call, **arguments):
    return with_a_noisy_limit(last_call, asynchronous=True, **arguments)


def composite(last_call, **arguments):
    """The norm's weight of 8 draws the least of the distance from (3, 4) in to SOLUTION."""
    fun, grad = Oracle(distance, last_call), Oracle(slope, last_call)
    return minimize_composite(fun, [3.0, -3.0], grad=grad, weight=8.0, **SHARED, **arguments)


def multistart(last_call, **arguments):
    starts = [[1.0, 0.0], [0.0, 1.0]]
    return minimize_multistart(Oracle(distance, last_call), starts, constraints=CIRCLE, **SHARED, **arguments)


JOB = {
    "job.toml": """\
[problem]
fun = "model.py:distance"

[variables]
east = 1.0
north = 0.0

[[constraints]]
fun = "model.py:circle"
equals = 1

[parameters]
noise = 1.0

[run]
on_error = "retry"
""",
    "model.py": """\
import itertools
import math

calls = itertools.count(1)


def distance(x, rng, noise):
    gap = x - [3, 4] - noise * rng.standard_normal(2)
    return math.nan if next(calls) == 3 else gap @ gap


def circle(x):
    return x @ x
""",
}


def from_job_file(last_call, *, run_dir, budget, seed=None, resume=False):
    """`run_dir` is the job's folder, which holds the run as run/."""
    words = ["resume", "run"]
    if not resume:
        run_dir.mkdir()
        for name, text in JOB.items():
            (run_dir / name).write_text(text)
        words = ["run", ".", "--run-dir=run", f"--seed={seed}", "--set=parameters.noise=0.1"]
    with (
        chdir(run_dir),
        mock.patch.object(sys, "argv", ["distributed-sa", *words, f"--budget={budget}", "--workers=0"]),
        mock.patch.object(sys, "dont_write_bytecode", True),
    ):
        try:
            main()
        except SystemExit as stop:
            if stop.code not in (0, 3):
                raise
    return load_result(run_dir / "run")


@dataclass(frozen=True)
class Stored:
    """`last_call` cut the run, or is None if it finished. `part` is the run folder within what is stored.

    `since` is the first format that could hold it.
    """

    solve: Callable
    last_call: int | None = None
    budget: int = BUDGET
    part: str = "."
    solution: np.ndarray = field(default_factory=SOLUTION.copy)
    since: int = 1


RUNS = {
    "adaptive-values-finished": Stored(partial(on_circle, "adaptive", distance, None)),
    "adaptive-values-midway": Stored(partial(on_circle, "adaptive", distance, None), 250),
    "adaptive-values-late": Stored(partial(on_circle, "adaptive", distance, None), 17_500, 20_000),
    "adaptive-gradients-midway": Stored(partial(on_circle, "adaptive", distance, slope), 250),
    "adaptive-gradients-late": Stored(partial(on_circle, "adaptive", distance, slope), 17_500, 20_000),
    "adaptive-rounded-midway": Stored(partial(on_circle, "adaptive", rounded, None), 250),
    "adaptive-cubics-late": Stored(with_cubics, 17_500, 20_000),
    "adaptive-blocks-midway": Stored(in_blocks, 1000, solution=np.full(40, 2.0)),
    "adaptive-outputs-midway": Stored(with_a_noisy_limit, 1000, since=2),
    "adaptive-integers-late": Stored(with_integers, 1800, solution=5 * SOLUTION, since=2),
    "adaptive-asynchronous-midway": Stored(without_barrier, 1000, since=3),
    "penalty-gradients-finished": Stored(partial(on_circle, "penalty", distance, slope)),
    "penalty-values-midway": Stored(partial(on_circle, "penalty", distance, None), 250),
    "composite-midway": Stored(composite, 1000),
    "multistart-finished": Stored(multistart, part="run-0"),
    "multistart-midway": Stored(multistart, 1400, part="run-1"),
    "job-finished": Stored(from_job_file, part="run"),
}
PICKLED = {"result.pickle": "adaptive-values-finished", "multistart-result.pickle": "multistart-finished"}
"""Each holds the result of a stored run."""


def store(run, folder):
    with suppress(Cut), mock.patch.object(socket, "gethostname", return_value="node"):
        run.solve(run.last_call, run_dir=folder, budget=run.budget, seed=1)
    for lock in list(folder.rglob(".lock")):
        lock.unlink()
    for manifest in folder.rglob("run.json"):
        manifest.write_text(manifest.read_text().replace(json.dumps(str(folder))[:-1], '"/moved/away'))


if __name__ == "__main__":
    home = HOME.resolve() / f"format-{FORMAT_VERSION}"
    home.mkdir(exist_ok=True)
    for name, run in RUNS.items():
        if run.since <= FORMAT_VERSION and not (home / name).exists():
            store(run, home / name)
    for file, name in PICKLED.items():
        if not (home / file).exists():
            copy = shutil.copytree(home / name, home / "copy")
            result = RUNS[name].solve(None, run_dir=copy, budget=RUNS[name].budget, resume=True)
            (home / file).write_bytes(pickle.dumps(result))
            shutil.rmtree(copy)
