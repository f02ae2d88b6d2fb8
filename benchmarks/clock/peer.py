"""pycma without a barrier: a free worker gets a point, and the search is told as soon as enough are in."""

import numpy as np

from benchmarks.clock.pool import Duration, Pool
from benchmarks.expensive.peers import first_steps
from benchmarks.limits.problems import random_limits
from benchmarks.peers import in_scratch_folder
from benchmarks.problem import Problem
from benchmarks.smooth import Array

POPULATION = 32


def cma_without_barrier(
    problem: Problem, seed: int, workers: int, duration: Duration, margin: float = 0
) -> Array:
    """Return its mean once the budget is spent.

    Noisy limits go to its augmented Lagrangian, tightened by `margin` true deviations. As in
    `benchmarks.limits`, it is told how far each output's quantile lies above its mean.
    """
    import cma

    fun, x0, bounds = problem.arguments["fun"], problem.x0, problem.arguments.get("bounds")
    limits = random_limits(seed)[0].limits if "constraints" in problem.arguments else ()
    options = {
        "popsize": POPULATION,
        "seed": problem.entropy(seed) % 2**31 + 1,
        "verbose": -9,
        "CMA_active": False,
        "CMA_mirrors": 0,
        "CMA_stds": first_steps(x0, None if bounds is None else bounds.ub - bounds.lb),
        "bounds": None if bounds is None else [bounds.lb.tolist(), bounds.ub.tolist()],
    }
    rng, pool, left = np.random.default_rng(problem.entropy(seed)), Pool(workers), problem.arguments["budget"]

    def evaluate(x: Array) -> tuple[float, list[float]]:
        if not limits:
            return float(np.nan_to_num(fun(x, rng), nan=np.inf)), []
        cost, *loads = fun(x, rng).values()
        pairs = zip(limits, loads, strict=True)
        return cost, [
            each.excess(x) + load - each.mean(x) + margin * each.deviation(x) for each, load in pairs
        ]

    with in_scratch_folder():
        search = cma.CMAEvolutionStrategy(x0, 1.0, options)
        lagrangian, answers = cma.constraints_handler.AugmentedLagrangian(x0.size), []
        while left or pool.free < workers:
            for x in search.ask(min(pool.free, left)) if left and pool.free else ():
                pool.start(duration(None, None), (x, *evaluate(x)))
                left -= 1
            answers += pool.finished()
            while len(answers) >= POPULATION:
                (points, costs, excesses), answers = (
                    zip(*answers[:POPULATION], strict=True),
                    answers[POPULATION:],
                )
                if limits:
                    lagrangian.set_coefficients(costs, excesses)
                    lagrangian.update(np.mean(costs), np.mean(excesses, axis=0))
                    costs = [cost + sum(lagrangian(own)) for cost, own in zip(costs, excesses, strict=True)]
                search.ask(1)  # It refuses to be told twice in a row.
                search.tell(list(points), list(costs), check_points=True)
    return np.array(search.result.xfavorite)
