"""Whole solves, on the package's workers and on other ways of fanning out."""

import multiprocessing
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np
from scipy.optimize import NonlinearConstraint

from benchmarks.throughput.common import Row, seconds
from distributed_sa import Result, Workers
from distributed_sa.driver.run import drive
from distributed_sa.execution import Executor, open_executor
from distributed_sa.execution.connection import connect
from distributed_sa.methods.registry import build_method
from distributed_sa.problem import define_problem
from distributed_sa.results.usage import Usage
from distributed_sa.runs.settings import run_settings
from distributed_sa.sampling.evaluator import Evaluator
from distributed_sa.sampling.factory import Callables
from distributed_sa.sampling.failures import FailurePolicy
from distributed_sa.sampling.round import Round


def bowl(x: Any, rng: np.random.Generator) -> float:
    return float(((x - 1 - 0.3 * rng.standard_normal(x.size)) ** 2) @ np.linspace(1, 3, x.size))


def solve(fun: Any, n: int, budget: int, executor: Executor, options: Any = None) -> tuple[Result, float]:
    """Minimize on the unit sphere from values. Return the result, and the seconds that it took."""
    sphere = NonlinearConstraint(lambda x: x @ x, 1, 1, jac=lambda x: 2 * x[None])
    problem = define_problem(fun, np.linspace(-1, 2, n), constraints=sphere)
    method = build_method("adaptive", problem, budget, None, options)
    results = []
    settings = run_settings(budget=budget, seed=0, progress=False)
    taken = seconds(lambda: results.append(drive(problem, method, settings, executor)))
    return results[0], taken


def solve_on(workers: int, fun: Any, n: int, budget: int, options: Any = None) -> tuple[Result, float]:
    pool = Workers(count=workers, minimum=workers or None)
    with open_executor(Callables(fun, None, False), pool, None, FailurePolicy()) as executor:
        return solve(fun, n, budget, executor, options)


def burn(loops: int, x: Any, rng: np.random.Generator) -> float:
    sum(range(loops))
    return bowl(x, rng)


@cache
def _evaluator(loops: int) -> Evaluator:
    return Evaluator(Callables(partial(burn, loops), None, False), FailurePolicy())


def _evaluate(loops: int, *task: Any) -> Any:
    return _evaluator(loops).evaluate(*task)


class Mapped(Executor):
    """An executor that cuts each batch into at most `cuts` equal parts for a `starmap`."""

    spare_calls, room = 0, (0, 1)

    def __init__(self, starmap: Callable[[list[Any]], list[Any]], cuts: int) -> None:
        self._starmap, self._cuts = starmap, cuts

    def submit(self, work: Round, tally: Any) -> None:
        self._work = work

    def cancel(self, work: Round) -> None:
        pass

    def wait(self, deadline: float = np.inf, for_room: bool = False) -> Round:
        work = self._work
        spans = [
            (index, int(part[0]), int(part[-1]) + 1)
            for index, start, stop in work.missing()
            for part in np.array_split(np.arange(start, stop), min(self._cuts, stop - start))
        ]
        answers = self._starmap([(work.seed, work.batches[index], *run) for index, *run in spans])
        for (index, _, _), [piece] in zip(spans, answers, strict=True):
            work.add(index, piece)
        return work

    def usage(self) -> Usage:
        return Usage()

    def reset_usage(self) -> None:
        pass


def cpu_bound() -> Iterator[Row]:
    n, budget = 3, 4000
    loops = round(10**6 * 0.01 / min(seconds(lambda: sum(range(10**6))) for _ in range(20)))
    fun, evaluate = partial(burn, loops), partial(_evaluate, loops)
    solve_on(0, bowl, n, budget)
    expected, alone = solve_on(0, fun, n, budget)
    result, ours = solve_on(2, fun, n, budget)
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        mapped = Mapped(partial(pool.starmap, evaluate, chunksize=1), 2)
        solve(fun, n, 200, mapped)
        pooled = solve(fun, n, budget, mapped)[1]
    with connect(None):
        import ray

        task = ray.remote(lambda *task: evaluate(*task))
        mapped = Mapped(lambda tasks: ray.get([task.remote(*each) for each in tasks]), budget)
        solve(fun, n, 200, mapped)
        tasks = solve(fun, n, budget, mapped)[1]
    assert result.x.tobytes() == expected.x.tobytes()
    yield Row(
        f"Whole solve, CPU-bound 10 ms simulator, 2 workers, {result.nfev:,} calls in {result.rounds} rounds",
        f"{ours:.2f} s, {alone / ours:.2f}× one process",
        f"one process {alone:.2f} s; process pool {pooled:.2f} s; a Ray task a call {tasks:.2f} s",
        "≥ 1.8×, within 5% of the pool",
        alone / ours >= 1.8 and ours <= 1.05 * pooled,
    )
