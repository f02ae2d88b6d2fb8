"""The CUTEst test sets, from the S2MPJ translation that OptiProfiler ships."""

from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from benchmarks.smooth import Array, Constraint, SmoothProblem

EQUALITY = (
    *(f"HS{i}" for i in (6, 7, 9, 26, 27, 28, 39, 40, 42, 46, 47, 48, 49, 50, 51, 52, 56, 61, 77, 78, 79)),
    *(f"BT{i}" for i in (1, 2, 3, 4, 5, 6, 9, 11, 12)),
)
INEQUALITY = tuple(
    f"HS{i}" for i in (10, 11, 12, 14, 21, 22, 29, 32, 35, 43, 60, 63, 65, 71, 76, 80, 100, 113)
)


@cache
def load(name: str) -> SmoothProblem:
    """The problem of this name, from its standard start."""
    from optiprofiler.problem_libs.s2mpj import s2mpj_load

    source = s2mpj_load(name)
    constraints: list[Constraint] = []
    if source.m_linear_eq:
        constraints.append(LinearConstraint(source.aeq, source.beq, source.beq))
    if source.m_linear_ub:
        constraints.append(LinearConstraint(source.aub, -np.inf, source.bub))
    if source.m_nonlinear_eq:
        constraints.append(NonlinearConstraint(cached(source.ceq), 0.0, 0.0, jac=cached(source.jceq)))
    if source.m_nonlinear_ub:
        constraints.append(NonlinearConstraint(cached(source.cub), -np.inf, 0.0, jac=cached(source.jcub)))
    bounds = Bounds(source.xl, source.xu) if np.isfinite([source.xl, source.xu]).any() else None
    return SmoothProblem(name, source.x0, cached(source.fun), cached(source.grad), tuple(constraints), bounds)


def cached(function: Callable[[Array], Any]) -> Callable[[Array], Any]:
    """Extend a slow function of a point to the rows of a matrix, evaluating each distinct row once."""

    @lru_cache(maxsize=1024)
    def at(point: bytes) -> Any:
        return function(np.frombuffer(point).copy())

    def evaluate(x: Array) -> Any:
        x = np.asarray(x, dtype=float)
        if x.ndim == 1:
            return np.array(at(x.tobytes()))[()]
        is_new = np.concatenate([[True], (x[1:] != x[:-1]).any(axis=1)])
        return np.array([at(row.tobytes()) for row in x[is_new]])[np.cumsum(is_new) - 1]

    return evaluate
