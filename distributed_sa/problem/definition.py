"""The checked problem that methods and executors work on."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array, Mask
from ..errors import InputError
from ..validation import real_array, vector
from .bounds import read_bounds
from .constraints import Constraints, constraint_objects
from .labels import agreed_labels, labels_of
from .log_scale import SMALLEST, LogScale
from .outputs import DEFAULT_CONFIDENCE, read_confidence, read_objective
from .statistics import NoisyConstraint, Statistic
from .variables import listed, positive_bounds, read_mask, whole_bounds, whole_start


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
    """Minimize or maximize E[F], or the `objective` of named outputs, within the bounds and constraints.

    `x0` lies within the bounds. `scale` is the user's typical size of each variable, if given.
    Methods always minimize: the sampler negates the means of moments when `maximize` is set.

    `constraints` are the exact ones. The `noisy` inequalities are to hold together with `confidence`. The
    start and the bounds of the `integers` are whole.

    A method is given the `searched` problem. There no variable is marked in `log_scale` any more, and `units`
    leads back to the user's variables.
    """

    oracle: Oracle
    x0: Array
    lower: Array
    upper: Array
    constraints: Constraints
    scale: Array | None
    names: tuple[str, ...] | None
    maximize: bool
    objective: Statistic | None
    noisy: tuple[NoisyConstraint, ...]
    confidence: float
    integers: Mask
    log_scale: Mask
    units: LogScale | None = None

    @property
    def statistics(self) -> list[Statistic]:
        """The objective, and then the statistic of each noisy constraint. Empty if `fun` returns a number."""
        return [] if self.objective is None else [self.objective, *(each.statistic for each in self.noisy)]

    @property
    def noisy_places(self) -> list[int]:
        """The index of each noisy constraint among all the constraint objects."""
        exact = self.constraints.places
        return sorted(set(range(len(exact) + len(self.noisy))) - set(exact))

    @cached_property
    def searched(self) -> "Problem":
        """The same problem in the logarithms of the variables that are marked `log_scale`."""
        if not self.log_scale.any():
            return self
        units = LogScale(self.log_scale, self.x0, self.lower, self.upper)
        scale = None if self.scale is None else self.scale.copy()
        if scale is not None:
            scale[units.mask] = np.log1p(scale[units.mask] / self.x0[units.mask])
        return replace(
            self,
            x0=units.to_search(self.x0),
            lower=units.bounds[0],
            upper=units.bounds[1],
            constraints=self.constraints.through(units),
            scale=scale,
            objective=None if self.objective is None else units.statistic(self.objective),
            noisy=tuple(map(units.constraint, self.noisy)),
            log_scale=np.zeros_like(self.log_scale),
            units=units,
        )

    def input_spacing(self, x: Array) -> Array:
        """Return the step to which a `Program`'s formats round each variable near x; 0 where none does."""
        spacing, given = np.zeros(x.size), x if self.units is None else self.units.to_user(x)
        for function in (self.oracle.fun, self.oracle.grad):
            if hasattr(type(function), "_input_spacing"):
                spacing = np.maximum(spacing, function._input_spacing(given, self.names))
        return spacing if self.units is None else spacing / self.units.slopes(given)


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
    objective: Any = None,
    confidence: float = DEFAULT_CONFIDENCE,
    integrality: Any = None,
    log_scale: Any = None,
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
    given = _read_start(x0)
    labels = None if names is None else _read_names(names, given.size)
    by_variable = {"x0": x0, "x_scale": x_scale, "integrality": integrality, "log_scale": log_scale}
    agreed_labels({name: labels_of(each) for name, each in by_variable.items()} | {"names": labels})
    integers = read_mask("integrality", integrality, given.size)
    logs = read_mask("log_scale", log_scale, given.size)
    lower, upper = whole_bounds(*read_bounds(bounds, given.size), integers, labels)
    start = whole_start(given, np.clip(given, lower, upper), integers, labels)
    lower = positive_bounds(start, lower, logs, integers, labels)
    scale = None if x_scale is None else _read_scale(x_scale, start.size)
    objects = constraint_objects(constraints)
    noisy = tuple(each for each in objects if isinstance(each, NoisyConstraint))
    objective, confidence = read_objective(objective, noisy, fun is not None), read_confidence(confidence)
    sizes = np.where(logs, SMALLEST, _sizes(start) if scale is None else scale)
    exact = Constraints(objects, start, lower, upper, sizes, constraint_label)
    if logs.any() and (kept := exact.kept & exact.linear_in(logs, start)).any():
        place = np.repeat(exact.places, exact.sizes)[kept][0]
        raise InputError(
            f"{constraint_label.format(place)} is marked keep_feasible, but is not linear in the logarithms "
            f"of the log-scale variables ({listed(labels, logs)}). Remove the mark, or their log scale."
        )
    return Problem(
        oracle=Oracle(fun, grad, bool(vectorized), joint),
        x0=start,
        lower=lower,
        upper=upper,
        constraints=exact,
        scale=scale,
        names=labels,
        maximize=bool(maximize),
        objective=objective,
        noisy=noisy,
        confidence=confidence,
        integers=integers,
        log_scale=logs,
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
    given = tuple(names) if np.iterable(names) and not isinstance(names, str) else ()
    if len(given) != size or not all(isinstance(name, str) for name in given):
        raise InputError(f"names must be {size} strings, one for each variable; got {names!r}.")
    name, count = Counter(given).most_common(1)[0]
    if count > 1:
        raise InputError(f"names must differ from each other, but {name!r} is used {count} times.")
    return tuple(map(str, given))
