"""The driver's time and peak memory with long or many outputs, at two sizes: 3 variables and 600 calls."""

import resource
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

import distributed_sa
from benchmarks.harness import Harness, print_table, verdict
from benchmarks.noise import Generator
from benchmarks.smooth import Array
from distributed_sa import Mean, OfMeans

VARIABLES, BUDGET = 3, 600
CENTRE = np.array([1.0, 2.0, 3.0])
SHRINKAGE = {"tenth": 10, "full": 1}
LARGEST_GROWTH = 15
"""Ten times the size may cost this many times as much, which allows for the noise of timing."""


def cost(x: Array, rng: Generator) -> float:
    return np.sum((x - rng.normal(CENTRE, 0.3)) ** 2)


def loads(count: int) -> Callable[[Array, Generator], Array]:
    """Noisy projections of x on random directions. A limit of 3 cuts off the minimum of the cost."""
    directions = np.random.default_rng(0).standard_normal((count, VARIABLES))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return lambda x, rng: directions @ x + rng.normal(0, 0.1, count)


def long_output(size: int) -> dict[str, Any]:
    """`OfMeans` beside an array output that it doesn't use."""
    trace = loads(size)
    return {
        "fun": lambda x, rng: {"cost": cost(x, rng), "trace": trace(x, rng)},
        "objective": OfMeans(lambda x, means: means["cost"]),
    }


def named_limits(size: int) -> dict[str, Any]:
    names, values = [f"load{at}" for at in range(size)], loads(size)
    return {
        "fun": lambda x, rng: {"cost": cost(x, rng), **dict(zip(names, values(x, rng), strict=True))},
        "objective": Mean("cost"),
        "constraints": [Mean(name) <= 3 for name in names],
    }


def long_limit(size: int) -> dict[str, Any]:
    values = loads(size)
    return {
        "fun": lambda x, rng: {"cost": cost(x, rng), "loads": values(x, rng)},
        "objective": Mean("cost"),
        "constraints": [Mean("loads") <= 3],
    }


CASES = {
    "long-output": (long_output, 1000),
    "named-limits": (named_limits, 300),
    "long-limit": (long_limit, 10_000),
}


@dataclass(frozen=True)
class Cost:
    """`megabytes` is the rise of the process's peak memory, and `seconds` its CPU time less the oracle's."""

    seconds: float
    megabytes: float
    status: str


def run(case: tuple[str, int, int]) -> Cost:
    name, size, seed = case
    settings = {"x0": np.zeros(VARIABLES), "seed": seed, "workers": 0, "progress": False}
    arguments, in_oracle = CASES[name][0](size), 0.0

    def timed(x: Array, rng: Generator) -> dict[str, Any]:
        nonlocal in_oracle
        called = time.process_time()
        outputs = arguments["fun"](x, rng)
        in_oracle += time.process_time() - called
        return outputs

    with warnings.catch_warnings(action="ignore"):
        # A small run first pays for the imports.
        distributed_sa.minimize(**CASES[name][0](2), **settings, budget=100)
        memory, start = _peak_megabytes(), time.process_time()
        try:
            status = distributed_sa.minimize(
                **arguments | {"fun": timed}, **settings, budget=BUDGET
            ).status.name
        except MemoryError:
            status = "MemoryError"
    return Cost(time.process_time() - start - in_oracle, _peak_megabytes() - memory, status)


def _peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def main() -> None:
    harness = Harness(__doc__, seeds=1, problems=list(CASES), parts=list(SHRINKAGE))
    rows = []
    for name in harness.problems():
        medians = {}
        for part in sorted(harness.parts, key=list(SHRINKAGE).index):
            size = CASES[name][1] // SHRINKAGE[part]
            costs = harness.map(run, [(name, size, seed) for seed in harness.seeds], fresh_process=True)
            medians[part] = np.median([(each.seconds, each.megabytes) for each in costs], axis=0)
            statuses = ", ".join(sorted({each.status for each in costs}))
            rows.append([name, f"{size:,}", medians[part][0], round(medians[part][1]), statuses, "", ""])
        if len(medians) == len(SHRINKAGE):
            # The allocator hides a rise of less than about 10 MB.
            seconds, memory = medians["full"] / np.maximum(medians["tenth"], [0, 10])
            met = max(seconds, memory) <= LARGEST_GROWTH and "MemoryError" not in statuses
            rows[-1][-2:] = f"{seconds:.1f}×, {memory:.1f}×", verdict("in proportion", met)
    print_table(["Case", "Size", "Driver s", "Peak MB", "Status", "Growth in time, memory", "Target"], rows)


if __name__ == "__main__":
    main()
