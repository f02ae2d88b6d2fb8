"""Whole points: the one nearest to a start, and the best few under a quadratic model."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from ....arrays import Array
from ....problem import Problem
from ..constants import LATTICE_NODES
from .linearization import Linearization
from .quadratic import Limits
from .restoration import project


def pinned(problem: Problem, x: Array) -> Problem:
    """Return the problem with its integer variables held at their values in x."""
    lower, upper = (np.where(problem.integers, x, bound) for bound in (problem.lower, problem.upper))
    return replace(problem, lower=lower, upper=upper)


def settled(problem: Problem, x: Array, scale: Array, whole: bool = True) -> Linearization:
    """Round the integer variables, and meet the constraints with the others as far as that is possible."""
    integers = problem.integers & whole
    point = Linearization(problem, x := np.where(integers, np.rint(x), x), scale)
    if integers.all() or not point.defined or point.settled:
        return point
    if not integers.any():
        return project(point)
    return Linearization(problem, project(Linearization(pinned(problem, x), x, scale)).x, scale)


def nearest_whole(relaxed: Linearization) -> Linearization:
    """Return a whole point near `relaxed` that meets the constraints, or else its rounding.

    HiGHS minimizes the distance in the 1-norm under the linearized constraints. A point that misses a curved
    one adds its own linearization, as in outer approximation.
    """
    problem, x, scale, size = relaxed.problem, relaxed.x, relaxed.scale, relaxed.x.size
    rounded = point = settled(problem, x, scale)
    one, cuts, cut = sparse.eye_array(size), list[LinearConstraint](), relaxed
    distances = LinearConstraint(sparse.block_array([[one, one], [-one, one]]), np.append(x, -x))
    while not point.feasible and cut.defined and len(cuts) < 20:
        offset, constraints = cut.jacobian @ cut.x - cut.values, problem.constraints
        rows = sparse.hstack([sparse.csr_array(cut.jacobian), sparse.csr_array((len(constraints), size))])
        cuts.append(LinearConstraint(rows, constraints.lower + offset, constraints.upper + offset))
        found = milp(
            np.append(np.zeros(size), 1 / scale),
            integrality=np.append(problem.integers, np.zeros(size)),
            bounds=Bounds(
                np.append(problem.lower, np.zeros(size)), np.append(problem.upper, np.full(size, np.inf))
            ),
            constraints=[distances, *cuts],
            options={"node_limit": 100 * LATTICE_NODES},
        )
        if found.x is None:
            break
        cut = point = settled(problem, np.clip(found.x[:size], problem.lower, problem.upper), scale)
    return point if point.feasible else rounded


def best_whole(
    here: Linearization, gradient: Array, metric: Array, limits: Limits, count: int
) -> list[Array]:
    """Return up to `count` whole points with the least g't + t'Bt/2 within the limits, the best first.

    This is branch and bound by depth, with each variable's values in order of their distance from the relaxed
    one (Schnorr and Euchner). It stops after `LATTICE_NODES` programs.
    """
    problem, scale = here.problem, here.scale
    found: list[tuple[float, Array]] = []
    nodes = 0

    def search(low: Array, high: Array) -> bool:
        """Tell whether the branch could hold one of the best."""
        nonlocal nodes
        nodes += 1
        solution = here.programs.descend(gradient, metric, replace(limits, low=low, high=high), 1e10)
        if solution is None:
            return False
        value = float(solution.step @ (gradient + metric @ solution.step / 2))
        if len(found) == count and value >= found[-1][0]:
            return False
        x, undecided = here.x + scale * solution.step, np.flatnonzero(problem.integers & (low < high))
        if not undecided.size:
            found[:] = sorted([*found, (value, x)], key=lambda each: each[0])[:count]
            return True
        at = undecided[np.argmax((metric.diagonal() / scale**2)[undecided])]
        nearest = np.rint(x[at])
        sides = {0: nearest, 1: nearest + 1, -1: nearest - 1}
        while sides and nodes < LATTICE_NODES:
            side = min(sides, key=lambda each: abs(sides[each] - x[at]))
            step = (sides[side] - here.x[at]) / scale[at]
            fixed = np.arange(x.size) == at
            within = low[at] - 1e-9 <= step <= high[at] + 1e-9
            if within and search(np.where(fixed, step, low), np.where(fixed, step, high)) and side:
                sides[side] += side
            else:
                del sides[side]
        return True

    search(limits.low, limits.high)
    return [np.clip(x, problem.lower, problem.upper) for _, x in found]
