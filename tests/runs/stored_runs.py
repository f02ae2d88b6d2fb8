"""Makes the stored runs of the current format: python -m tests.runs.stored_runs

Once a format has been released its folders are never made again, since they stand for users' folders.
"""

import shutil
import socket
from contextlib import suppress
from pathlib import Path
from unittest import mock

import numpy as np
from scipy.optimize import NonlinearConstraint

from distributed_sa import minimize
from distributed_sa.runs.files import FORMAT_VERSION

HOME = Path(__file__).parent / "stored"
SOLUTION = np.array([0.6, 0.8])
BUDGET = 2000
RUNS = {
    f"{method}-{oracle}-{stage}": (method, oracle, stage)
    for method, oracle, stage in (
        ("adaptive", "values", "finished"),
        ("adaptive", "values", "midway"),
        ("adaptive", "gradients", "midway"),
        ("adaptive", "rounded", "midway"),
        ("penalty", "gradients", "finished"),
        ("penalty", "values", "midway"),
    )
}


class Cut(BaseException):
    """Ends a run in the middle of a round."""


class Distance:
    """The squared distance to a noisy (3, 4), or its gradient. The third call fails, once."""

    fingerprint = "distance"

    def __init__(self, gradient, last_call=None, rounded=False):
        self.gradient, self.last_call, self.rounded, self.calls = gradient, last_call, rounded, 0

    def __call__(self, x, rng):
        self.calls += 1
        if self.calls == self.last_call:
            raise Cut
        gap = x - 5 * SOLUTION - 0.1 * rng.standard_normal(2) + (np.nan if self.calls == 3 else 0)
        return 2 * gap if self.gradient else np.round(gap @ gap, 1) if self.rounded else gap @ gap


def solve(method, oracle, last_call=None, **arguments):
    return minimize(
        Distance(False, last_call, rounded=oracle == "rounded"),
        [1.0, 0.0],
        grad=Distance(True, last_call) if oracle == "gradients" else None,
        constraints=NonlinearConstraint(lambda x: x @ x, 1, 1),
        names=["east", "north"],
        method=method,
        on_error="retry",
        workers=0,
        **{"budget": BUDGET} | arguments,
    )


if __name__ == "__main__":
    for name, (method, oracle, stage) in RUNS.items():
        run = HOME / f"format-{FORMAT_VERSION}" / name
        shutil.rmtree(run, ignore_errors=True)
        with suppress(Cut), mock.patch.object(socket, "gethostname", return_value="node"):
            solve(method, oracle, BUDGET // 8 if stage == "midway" else None, run_dir=run, seed=1)
        (run / ".lock").unlink()
