"""`minimize_composite`, for a noisy objective plus a convex function of an exact one."""

import os
from collections.abc import Callable, Sequence
from typing import Any, Literal, TypedDict, Unpack

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

from ..driver.run import drive
from ..errors import InputError
from ..execution import Workers
from ..methods.paper.composite import CompositeMethod
from ..problem import define_problem
from ..results.result import Result
from ..runs.settings import run_settings
from ..validation import real_array
from .keywords import refuse_unknown

_UNCOVERED = {
    name: f"The paper's algorithms don't cover {what}. Use minimize."
    for name, what in {
        "objective": "named outputs",
        "confidence": "noisy constraints",
        "integrality": "integer variables",
        "log_scale": "log-scale variables",
    }.items()
}


class _RunArguments(TypedDict, total=False):
    args: Any
    time_limit: float | None
    seed: int | None
    workers: int | Workers | None
    address: str | None
    timeout: float | None
    on_error: str
    retries: int
    run_dir: str | os.PathLike[str] | None
    resume: bool | str
    callback: Callable[..., Any] | None
    progress: bool | None


def minimize_composite(
    fun: Callable[..., Any] | None,
    x0: ArrayLike,
    *,
    grad: Callable[..., Any] | bool | None = None,
    inner: Callable[..., Any] | None = None,
    inner_jac: Callable[..., Any] | None = None,
    outer: Literal["l1", "l2", "linf"] | Callable[..., Any] | None = None,
    prox: Callable[..., Any] | None = None,
    weight: float = 1.0,
    budget: float = 10_000,
    tol: float | None = None,
    vectorized: bool = False,
    names: Sequence[str] | None = None,
    options: Any = None,
    **run: Unpack[_RunArguments],
) -> Result:
    """Minimize E[F(x)] + weight·h(c(x)), where F is noisy, c is exact and smooth, and h is convex.

    This is Algorithm 2.1 of Wang, Ma and Yuan (arXiv 1312.2690) or, without `grad`, their Algorithm 4.1. It
    takes no bounds and no constraints, and raises the same errors as `minimize`.

    Args:
        fun: `fun(x, rng)` returns one replication of F, as for `minimize`. May be None if `grad` is given.
        x0: The starting point, with one number for each of the n variables.
        grad: `grad(x, rng)` returns one noisy gradient of F. True means that `fun` returns `(value,
            gradient)`. With None, the run uses values alone.
        inner: `inner(x)` returns c(x), a vector of q numbers. With None, c(x) = x.
        inner_jac: `inner_jac(x)` returns the Jacobian of c, dense or sparse, of shape `(q, n)`. With None, it
            is found by finite differences.
        outer: The norm that is h: `"l1"`, `"l2"` (the default) or `"linf"`. With `prox`, it is instead a
            function `outer(z)` that returns h(z), and is needed only to report the objective.
        prox: For any other finite convex h, `prox(z, t)` returns the u that minimizes h(u) + ‖u − z‖²/(2t).
        weight: The positive number that multiplies h.
        budget: The most calls of `fun` and `grad` together.
        tol: Stop early once the samples show that the norm of the generalized gradient is below this.
        vectorized: If True, `fun` and `grad` take an `(m, n)` array, and return an answer for each row.
        names: A name for each variable, for summaries and reports.
        options: `CompositeOptions`, or a dict of its fields.
        **run: Any of `args`, `time_limit`, `seed`, `workers`, `address`, `timeout`, `on_error`, `retries`,
            `run_dir`, `resume`, `callback` and `progress`, as for `minimize`.

    Returns:
        A result whose `fun` includes weight·h(c(x)), whose `optimality` is the norm of the generalized
        gradient, and whose `multipliers[0]` is the subgradient p of weight·h with ∇f + J′p ≈ 0.
    """
    known = [*_RunArguments.__annotations__, *(minimize_composite.__kwdefaults__ or ())]
    refuse_unknown("minimize_composite", {**run, "options": options}, known, _UNCOVERED)
    rows: Any
    if inner is not None:
        rows = NonlinearConstraint(inner, -np.inf, np.inf, jac=inner_jac)
    elif inner_jac is None:
        rows = LinearConstraint(sparse.eye_array(real_array("x0", x0).size or 1, format="csr"))
    else:
        raise InputError("inner_jac is given without inner. Give inner(x) too.")
    problem = define_problem(
        fun, x0, grad=grad, constraints=rows, vectorized=vectorized, names=names, constraint_label="inner"
    )
    settings = run_settings(budget=budget, tol=tol, constraint_names=("inner",), **run)
    method = CompositeMethod(problem, settings.budget, settings.tol, options, outer, prox, weight)
    return drive(problem, method, settings)
