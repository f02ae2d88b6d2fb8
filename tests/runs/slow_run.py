"""A run for another process to kill: python -m tests.runs.slow_run METHOD FOLDER WORKERS [ADDRESS]."""

import os
import sys
import time
from pathlib import Path

import numpy as np
from scipy.optimize import NonlinearConstraint

from distributed_sa import minimize
from distributed_sa.runs import folder

BUDGET = 1500


def solve(method, log=None, **arguments):
    def fun(x, rng):
        if log is not None:
            with Path(log).open("a") as file:
                file.write(f"{os.getpid()}\n")
            time.sleep(0.002)
        return np.sum((x - [1, -2] - 0.3 * rng.standard_normal(2)) ** 2)

    circle = NonlinearConstraint(lambda x: x @ x, 1, 1)
    if method == "asynchronous":
        method, arguments = "adaptive", {"asynchronous": True} | arguments
    return minimize(fun, [2, 1], constraints=circle, method=method, budget=BUDGET, seed=5, **arguments)


if __name__ == "__main__":
    method, run, workers, *address = sys.argv[1:]
    # Save all the time, so that kills also land in the middle of a save.
    folder.SAVE_SECONDS, folder._SAVE_SHARE = 0.01, 1.0
    solve(
        method, f"{run}.calls", run_dir=run, resume=True, workers=int(workers), address=(address or [None])[0]
    )
