"""pycma with its handling of integer variables."""

from dataclasses import dataclass

import numpy as np

from benchmarks.peers import in_scratch_folder
from benchmarks.problem import Problem
from benchmarks.smooth import FEASIBLE, Array


@dataclass(frozen=True)
class IntegerCma:
    """Each generation is ranked on the means of `samples` fresh calls, common to its points.

    A point that breaks an exact constraint costs nothing and ranks last. The answer is the last feasible
    mean, rounded. The first spread is a fifth of the box, or else three tenths of the start.
    """

    samples: int

    def __str__(self) -> str:
        return f"pycma, {self.samples} a point"

    def __call__(self, problem: Problem, seed: int) -> Array:
        with in_scratch_folder():
            return self._search(problem, problem.entropy(seed))

    def _search(self, problem: Problem, entropy: int) -> Array:
        import cma

        x0, at = problem.x0, problem.integers
        lower, upper = (np.broadcast_to(each, x0.size) for each in (problem.bounds.lb, problem.bounds.ub))
        options = {
            "seed": entropy % 2**31 + 1,
            "verbose": -9,
            "bounds": [lower.tolist(), upper.tolist()],
            "CMA_stds": np.where(
                np.isfinite(upper - lower), (upper - lower) / 5, np.maximum(0.3 * abs(x0), 1)
            ),
            "integer_variables": at.tolist(),
        }
        search = cma.CMAEvolutionStrategy(x0, 1.0, options)

        def whole(x: Array) -> Array:
            x = np.clip(x, lower, upper)
            x[at] = np.round(x[at])
            return x

        answer, left = x0, problem.arguments["budget"]
        # The limit on generations ends a search that no longer finds feasible points.
        while left >= search.popsize * self.samples and search.countiter < problem.arguments["budget"]:
            points, costs = search.ask(), []
            for x in map(whole, points):
                if (violation := problem.violation(x)) > FEASIBLE:
                    costs.append(1e12 * (1 + violation))
                else:
                    costs.append(self._mean(problem, x, np.random.default_rng([entropy, search.countiter])))
                    left -= self.samples
            search.tell(points, costs)
            if problem.violation(mean := whole(search.result.xfavorite)) <= FEASIBLE:
                answer = mean
        return answer

    def _mean(self, problem: Problem, x: Array, rng: np.random.Generator) -> float:
        fun = problem.arguments["fun"]
        if problem.arguments.get("vectorized"):
            return float(fun(np.tile(x, (self.samples, 1)), rng).mean())
        return float(np.mean([fun(x, each) for each in rng.spawn(self.samples)]))
