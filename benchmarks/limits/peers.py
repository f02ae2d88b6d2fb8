"""COBYQA and pycma on the means of a few calls a point, with each limit tightened by a margin.

Both are told for free each output's true deviation, and how far its quantile lies above its mean. So a limit
on a probability is no harder for them than one on a mean.
"""

import contextlib
from dataclasses import dataclass

import numpy as np
import scipy.optimize
from scipy.optimize import NonlinearConstraint

from benchmarks.limits.problems import random_limits
from benchmarks.peers import OutOfBudgetError, in_scratch_folder
from benchmarks.problem import Problem
from benchmarks.smooth import Array

FIRST_STEP = 2.0
"""A fifth of the box."""


@dataclass(frozen=True)
class Peer:
    """`margin` is in standard errors of a mean of `samples` calls. With `fixed`, all points share one sample.

    The seed of a run is the number of its problem.
    """

    samples: int
    margin: float
    fixed: bool

    def __str__(self) -> str:
        return f"{self.samples} a point, margin {self.margin:g}"


class Means:
    """The cost and the tightened limits' excesses. A point is paid for once for all outputs."""

    def __init__(self, peer: Peer, problem: Problem, seed: int) -> None:
        self._peer, self._fun, self._entropy = peer, problem.arguments["fun"], problem.entropy(seed)
        self._limits = random_limits(seed)[0].limits
        self._rng = np.random.default_rng(self._entropy)
        self._paid: dict[tuple[float, ...], tuple[float, Array]] = {}
        self.affordable = problem.arguments["budget"] // peer.samples

    def cost(self, x: Array) -> float:
        return self._at(x)[0]

    def excesses(self, x: Array) -> Array:
        return self._at(x)[1]

    def best(self) -> Array:
        """The cheapest point that seemed feasible, or else the one that came nearest."""
        merits = {x: (max(excesses.max(), 0.0), cost) for x, (cost, excesses) in self._paid.items()}
        return np.array(min(merits, key=merits.__getitem__))

    def _at(self, x: Array) -> tuple[float, Array]:
        if (key := tuple(x)) not in self._paid:
            if len(self._paid) == self.affordable:
                raise OutOfBudgetError
            self._paid[key] = self._measure(np.array(x))
        return self._paid[key]

    def _measure(self, x: Array) -> tuple[float, Array]:
        peer = self._peer
        rng = np.random.default_rng(self._entropy) if peer.fixed else self._rng
        cost, *loads = np.mean([list(self._fun(x, rng).values()) for _ in range(peer.samples)], axis=0)
        excesses = [
            limit.excess(x) + (load - limit.mean(x)) + peer.margin * limit.deviation(x) / peer.samples**0.5
            for limit, load in zip(self._limits, loads, strict=True)
        ]
        return float(cost), np.array(excesses)


class Cobyqa(Peer):
    def __str__(self) -> str:
        return f"COBYQA, {super().__str__()}"

    def __call__(self, problem: Problem, seed: int) -> Array:
        means = Means(self, problem, seed)
        with contextlib.suppress(OutOfBudgetError):
            return scipy.optimize.minimize(
                means.cost,
                problem.x0,
                method="COBYQA",
                bounds=problem.bounds,
                constraints=NonlinearConstraint(means.excesses, -np.inf, 0.0),
                options={
                    "maxfev": means.affordable,
                    "initial_tr_radius": FIRST_STEP,
                    "final_tr_radius": 1e-3,
                },
            ).x
        return means.best()


@dataclass(frozen=True)
class Cma(Peer):
    """pycma's augmented Lagrangian. It answers with its best call that seemed feasible, or with its mean."""

    best_call: bool = True

    def __str__(self) -> str:
        return f"pycma, {super().__str__()}, its {'best call' if self.best_call else 'mean'}"

    def __call__(self, problem: Problem, seed: int) -> Array:
        import cma

        means, box = Means(self, problem, seed), [problem.bounds.lb.tolist(), problem.bounds.ub.tolist()]
        options = {"seed": problem.entropy(seed) % 2**31 + 1, "verbose": -9, "bounds": box}
        with in_scratch_folder(), contextlib.suppress(OutOfBudgetError):
            search = cma.CMAEvolutionStrategy(problem.x0, FIRST_STEP / 2, options)
            lagrangian = cma.ConstrainedFitnessAL(means.cost, means.excesses, logging=0, archives=())
            while not search.stop():
                points = search.ask()
                search.tell(points, [lagrangian(x) for x in points])
                lagrangian.update(search)
        return means.best() if self.best_call else np.array(search.result.xfavorite)
