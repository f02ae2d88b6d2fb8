"""The checked problem that methods and executors work on."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..validation import real_array, vector
from .bounds import read_bounds
from .constraints import Constraints


@dataclass(frozen=True)
class Oracle:
    """The noisy functions as the user gave them: the only part of a problem that goes to workers.

    With `joint`, `fun` returns (value, gradient), and `grad` is the same function.
    """

    fun: Any
    grad: Any
    vectorized: bool
    joint: bool = False


@dataclass(frozen=True)
class Problem:
    """Minimize E[F] (or maximize it) over lower <= x <= upper and the constraints.

    `x0` lies within the bounds. `scale` is the user's typical size of each variable, if given.
    Methods always minimize: the sampler negates the oracle's answers when `maximize` is set.
    """

    oracle: Oracle
    x0: Array
    lower: Array
    upper: Array
    constraints: Constraints
    scale: Array | None
    names: tuple[str, ...] | None
    maximize: bool

    def input_spacing(self, x: Array) -> Array:
        """Return the step to which a `Program`'s formats round each variable near x; 0 where none does."""
        spacing = np.zeros(x.size)
        for function in (self.oracle.fun, self.oracle.grad):
            if hasattr(type(function), "_input_spacing"):
                spacing = np.maximum(spacing, function._input_spacing(x, self.names))
        return spacing


def define_problem(
    fun: Any,
    x0: Any,
    *,
    grad: Any = None,
    constraints: Any = (),
    bounds: Any = None,
    vectorized: bool = False,
    maximize: bool = False,
    x_scale: Any = None,
    names: Sequence[str] | None = None,
    constraint_label: str = "constraints[{}]",
) -> Problem:
    """Check the arguments of `minimize` that describe the problem. No oracle is called."""
    joint = grad is True or grad is np.True_
    if joint and fun is None:
        raise InputError("With grad=True, fun must be a function that returns (value, gradient); got None.")
    grad = fun if joint else None if grad is False or grad is np.False_ else grad
    if fun is None and grad is None:
        raise InputError("fun and grad are both None. Give fun(x, rng), grad(x, rng) or both.")
    for name, function in (("fun", fun), ("grad", grad)):
        if function is not None and not callable(function):
            raise InputError(f"{name} must be a function {name}(x, rng) or None; got {function!r}.")
    for name, flag in (("vectorized", vectorized), ("maximize", maximize)):
        if not isinstance(flag, (bool, np.bool_)):
            raise InputError(f"{name} must be True or False; got {flag!r}.")
    start = _read_start(x0)
    lower, upper = read_bounds(bounds, start.size)
    start = np.clip(start, lower, upper)
    scale = None if x_scale is None else _read_scale(x_scale, start.size)
    sizes = _sizes(start) if scale is None else scale
    return Problem(
        oracle=Oracle(fun, grad, bool(vectorized), joint),
        x0=start,
        lower=lower,
        upper=upper,
        constraints=Constraints(constraints, start, lower, upper, sizes, constraint_label),
        scale=scale,
        names=None if names is None else _read_names(names, start.size),
        maximize=bool(maximize),
    )


def _sizes(start: Array) -> Array:
    """Return the size below which a difference's width stops shrinking with its variable."""
    return np.where(start == 0, 1.0, np.clip(np.abs(start), 1e-3, 1.0))


def _read_start(x0: Any) -> Array:
    start = np.atleast_1d(real_array("x0", x0))
    if start.ndim != 1 or start.size == 0:
        raise InputError(f"x0 must be a vector of at least one number; got shape {start.shape}.")
    if not np.isfinite(start).all():
        at = int(np.argmin(np.isfinite(start)))
        raise InputError(f"x0 must be finite, but x0[{at}] is {start[at]}.")
    return start


def _read_scale(x_scale: Any, size: int) -> Array:
    scale = vector("x_scale", x_scale, size)
    if not (np.isfinite(scale) & (scale > 0)).all():
        raise InputError(f"x_scale must be finite and above 0 for every variable; got {scale}.")
    return scale


def _read_names(names: Any, size: int) -> tuple[str, ...]:
    listed = tuple(names) if np.iterable(names) and not isinstance(names, str) else ()
    if len(listed) != size or not all(isinstance(name, str) for name in listed):
        raise InputError(f"names must be {size} strings, one a variable; got {names!r}.")
    name, count = Counter(listed).most_common(1)[0]
    if count > 1:
        raise InputError(f"names must differ from each other, but {name!r} is used {count} times.")
    return tuple(map(str, listed))
