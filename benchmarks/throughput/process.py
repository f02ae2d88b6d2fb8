"""What one process spends: on each sample, in memory, and on starting."""

import multiprocessing
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.throughput.common import N, Row, X, drawing, free, in_turns, seconds


def scalar() -> Iterator[Row]:
    size, answer = 100_000, np.zeros(N)
    cases = [
        ("values", "fun", free, {}),
        ("gradients", "grad", lambda x, rng: answer, {}),
        ("gradients with their covariance", "grad", lambda x, rng: answer, {"covariance": True}),
    ]
    for name, oracle, function, extras in cases:

        def loop(function: Any = function) -> None:
            x, rng = X[0], np.random.default_rng(0)
            for _ in range(size):
                function(x, rng)

        with drawing(function, 0, oracle) as (draw, _):
            ours, bare = (1e6 * each / size for each in in_turns([partial(draw, size, **extras), loop], 7))
        case = f"Free scalar oracle, {name}"
        yield Row(
            case, f"{ours - bare:.2f} µs a sample", f"a bare call {bare:.2f} µs", "≤ 5 µs", ours - bare <= 5
        )


def noisy_gradient(x: Any, rng: np.random.Generator) -> Any:
    return x + rng.standard_normal(x.shape)


def noisy_value(x: Any, rng: np.random.Generator) -> Any:
    return ((x - rng.standard_normal(x.shape)) ** 2).sum(axis=1)


def bare_loop(function: Any, size: int, rows: int) -> Any:
    """Return the mean alone, with no checks, from one generator and one array of points."""
    rng, x = np.random.default_rng(0), np.tile(X, (rows, 1))
    return sum(function(x, rng).sum(axis=0) for _ in range(size // rows)) / size


def vectorized() -> Iterator[Row]:
    size = 2**21
    for oracle, function in (("grad", noisy_gradient), ("fun", noisy_value)):
        rows = min(
            (2**10, 2**12, 2**14, 2**16), key=lambda r: in_turns([partial(bare_loop, function, size, r)], 3)
        )
        loop = partial(bare_loop, function, size, rows)
        with drawing(function, 0, oracle, True) as (draw, _):
            alone, bare = in_turns([partial(draw, size), loop], 9)
        with (
            drawing(function, 2, oracle, True) as (draw, _),
            multiprocessing.get_context("spawn").Pool(2) as pool,
        ):
            both = partial(pool.starmap, bare_loop, [(function, 2 * size, rows)] * 2, 1)
            pair, bare_pair = in_turns([partial(draw, 4 * size), both], 7)
        yield Row(
            f"Vectorized {oracle}, n = {N}",
            f"{bare / alone:.0%} in process; {bare_pair / pair:.0%} on each of 2 workers",
            f"bare NumPy loop {size / bare / 1e6:.1f} M samples/s; "
            f"two at once {2 * size / bare_pair / 1e6:.1f} M each",
            "≥ 85%",
            min(bare / alone, bare_pair / pair) >= 0.85,
        )


def _peak_mebibytes() -> float:
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024


def _peaks(size: int) -> tuple[float, float]:
    """Return the peak memory of a fresh driver and of its workers, on average, after one batch."""

    def simulator(x: Any, rng: np.random.Generator) -> Any:
        return rng.random(len(x)) if len(x) > 1 else [_peak_mebibytes()]

    with drawing(simulator, 2, vectorized=True) as (draw, _):
        assert draw(size)[0].count == size
        return _peak_mebibytes(), float(np.mean([draw(1)[0].mean for _ in range(2)]))


def memory() -> Iterator[Row]:
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        small, large = pool.map(_peaks, (10**6, 10**9), 1)
    yield Row(
        "One batch of 1e9 samples, 2 workers",
        "driver {:.0f} MiB, a worker {:.0f} MiB".format(*large),
        "1e6 samples: {:.0f} and {:.0f} MiB".format(*small),
        "the same, within 5%",
        all(after <= 1.05 * before for before, after in zip(small, large, strict=True)),
    )


def start() -> Iterator[Row]:
    commands = [
        ["-c", "import scipy.optimize"],
        ["-c", "import distributed_sa"],
        ["-c", "from distributed_sa import minimize"],
        ["-m", "distributed_sa", "--help"],
    ]
    runs = [
        partial(subprocess.run, [sys.executable, *each], check=True, capture_output=True) for each in commands
    ]
    scipy, package, solver, help_text = in_turns(runs, 7)
    yield Row(
        "`import distributed_sa`",
        f"{package:.2f} s; with `minimize` {solver:.2f} s",
        f"`scipy.optimize` {scipy:.2f} s",
        "within 0.2 s",
        solver <= scipy + 0.2,
    )
    yield Row("`--help`", f"{help_text:.2f} s", "", "< 0.5 s", help_text < 0.5)
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        first, second = pool.apply(_two_starts)
    yield Row(
        "Starting and ending 2 workers, again in a process",
        f"{second:.2f} s",
        f"the first time {first:.2f} s",
    )


def _two_starts() -> list[float]:
    def once() -> None:
        with drawing(free, 2) as (draw, _):
            draw(2)

    return [seconds(once) for _ in range(2)]
