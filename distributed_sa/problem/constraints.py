"""Exact constraints in one form: lower <= c(x) <= upper, one row each."""

import copy
import reprlib
import traceback
from collections.abc import Callable, Mapping, Sequence, Sized
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

from ..arrays import Array, Mask, Matrix
from ..errors import InputError, OracleError
from ..validation import one_of, real_answer, vector
from .bounds import limit_labels, read_limits
from .caller import warn
from .differences import difference_jacobian
from .labels import agreed_labels, axes_of, labels_of
from .log_scale import LogScale
from .precision import Precision
from .signatures import FOR_NOISY_CONSTRAINTS, refuse_unfit_constraint
from .statistics import NoisyConstraint, Statistic

_MOST_DENSE_ENTRIES = 25_000_000
"""Entries in a dense Jacobian (200 MB); a step holds a few copies."""
_TOLERATED_ERRORS = 6
"""Standard errors of a rough row within which it is at its limit. A last digit makes 3.5 of them."""
_NARROWEST = 1e-8
"""The least finite_diff_rel_step, below which even full precision leaves a difference few digits."""


@dataclass(frozen=True)
class _Block:
    """One of the user's constraint objects."""

    values: Callable[[Array], Array]
    jacobian: Callable[[Array], Matrix]
    lower: Array
    upper: Array
    linear: Mask
    kept: Mask
    differenced: bool = False
    precision: Precision | None = None
    """None if every row has full precision."""


class Constraints:
    """The exact constraint objects, stacked. `places` has the index of each among all that were given.

    `values` and `jacobian` may return NaN away from the start, where a method then takes a shorter step.
    `linear` marks the rows of a `LinearConstraint`, and `kept` those of them marked `keep_feasible`.
    `rough` marks those whose values have fewer digits than a float, and `noisy` those that fail to repeat.
    Errors call an object `label`, formatted with its index.
    """

    def __init__(
        self, given: Sequence[Any], x0: Array, lower: Array, upper: Array, scale: Array, label: str
    ) -> None:
        self._size = x0.size
        self._to_user: Callable[[Array], Array] = np.asarray
        self.places = tuple(at for at, item in enumerate(given) if not isinstance(item, NoisyConstraint))
        self._blocks = [_read(label.format(at), given[at], x0, lower, upper, scale) for at in self.places]
        self.sizes = tuple(block.lower.size for block in self._blocks)
        self.lower: Array = _join([block.lower for block in self._blocks], float)
        self.upper: Array = _join([block.upper for block in self._blocks], float)
        self.linear: Mask = _join([block.linear for block in self._blocks], bool)
        self.kept: Mask = _join([block.kept for block in self._blocks], bool)
        self.differenced: Mask = np.repeat([block.differenced for block in self._blocks], self.sizes) > 0
        self.rough: Mask = self._by_row(lambda precision: precision.rough) > 0
        self.noisy: Mask = self._by_row(lambda precision: precision.noise) > 0

    def __len__(self) -> int:
        return self.lower.size

    def values(self, x: Array) -> Array:
        """Return c(x)."""
        values: Array = _join([block.values(x) for block in self._blocks], float)
        return values

    def jacobian(self, x: Array) -> Matrix:
        """Return J(x): a CSR array if any constraint object gave a sparse matrix, else a dense one."""
        parts = [block.jacobian(x) for block in self._blocks]
        if len(parts) == 1:
            return parts[0]
        if any(sparse.issparse(part) for part in parts):
            return sparse.vstack([sparse.csr_array(part) for part in parts], format="csr")
        return np.vstack(parts) if parts else np.zeros((0, self._size))

    def tolerances(self, x: Array) -> Array:
        """Return how near to a limit each row can be told to be, at about x: zero with full precision."""
        x = self._to_user(x)
        return _TOLERATED_ERRORS * self._by_row(lambda precision: precision.near(x).errors)

    def linear_in(self, variables: Mask, x: Array) -> Mask:
        """Mark the linear rows in which any of these variables has a coefficient."""
        parts = [
            abs(block.jacobian(x)) @ variables.astype(float) > 0 if block.linear.any() else block.linear
            for block in self._blocks
        ]
        rows: Mask = _join(parts, bool)
        return rows

    def through(self, scale: LogScale) -> "Constraints":
        """Return the same rows as functions of the variables that a method searches."""

        def changed(block: _Block) -> _Block:
            def jacobian(u: Array) -> Matrix:
                matrix = block.jacobian(x := scale.to_user(u))
                scaled = matrix * scale.slopes(x)
                return sparse.csr_array(scaled) if sparse.issparse(matrix) else scaled

            return replace(block, values=lambda u: block.values(scale.to_user(u)), jacobian=jacobian)

        searched = copy.copy(self)
        searched._blocks, searched._to_user = list(map(changed, self._blocks)), scale.to_user
        searched.linear = self.linear & ~self.linear_in(scale.mask, scale.x0)
        return searched

    def restricted(self, expanded: Callable[[Array], Array], free: Mask) -> "Constraints":
        """Return the same rows as functions of the `free` variables, to which `expanded` adds the others."""

        def changed(block: _Block) -> _Block:
            return replace(
                block,
                values=lambda x: block.values(expanded(x)),
                jacobian=lambda x: block.jacobian(expanded(x))[:, free],
            )

        fewer = copy.copy(self)
        fewer._blocks, fewer._size = list(map(changed, self._blocks)), int(free.sum())
        fewer._to_user = lambda x: self._to_user(expanded(x))
        return fewer

    def extended(
        self, values: Callable[[Array], Array], jacobian: Callable[[Array], Array], lower: Array, upper: Array
    ) -> "Constraints":
        """Return these rows followed by further ones, which are nonlinear and have full precision."""
        longer, never = copy.copy(self), np.zeros(lower.size, bool)
        longer._blocks = [*self._blocks, _Block(values, jacobian, lower, upper, never, never)]
        longer.lower, longer.upper = np.append(self.lower, lower), np.append(self.upper, upper)
        for marks in ("linear", "kept", "differenced", "rough", "noisy"):
            setattr(longer, marks, np.append(getattr(self, marks), never))
        return longer

    def _by_row(self, read: Callable[[Precision], Any]) -> Array:
        parts = [
            np.zeros(block.lower.size) if block.precision is None else read(block.precision)
            for block in self._blocks
        ]
        rows: Array = _join(parts, float)
        return rows

    def excess(self, values: Array) -> Array:
        """Return how far each row lies above its upper (positive) or below its lower limit (negative)."""
        return values - np.clip(values, self.lower, self.upper)

    def violation(self, x: Array) -> float:
        """Return the largest violation at x."""
        return float(np.abs(self.excess(self.values(x))).max(initial=0.0))

    def split(self, rows: Any) -> tuple[Any, ...]:
        """Cut an array with one entry a row into one array a constraint object."""
        return tuple(np.split(rows, np.cumsum(self.sizes)[:-1])) if self.sizes else ()


def constraint_objects(given: Any) -> Sequence[Any]:
    """Return the argument `constraints` as a sequence."""
    if isinstance(given, (LinearConstraint, NonlinearConstraint, Mapping, NoisyConstraint)):
        return (given,)
    if given is not None and not isinstance(given, Sequence):
        raise InputError(_not_a_constraint("constraints", given))
    return given or ()


def _join(parts: list[Any], kind: type) -> Any:
    return np.concatenate(parts) if parts else np.zeros(0, kind)


def _not_a_constraint(name: str, item: Any) -> str:
    if isinstance(item, Statistic):
        return f"{name} is {item}, with no limit. Give it one, as in {item} <= 1."
    advice = " A statistic is compared with a number, by <=, >= or ==." * isinstance(item, bool)
    return (
        f"{name} must be a NonlinearConstraint, a LinearConstraint or a dict with 'type' and 'fun', or a "
        f"statistic with a limit (or a list of them); got {type(item).__name__}.{advice}"
    )


def _read(name: str, item: Any, x0: Array, lower: Array, upper: Array, scale: Array) -> _Block:
    if isinstance(item, Mapping):
        item = _from_dict(name, item)
    if isinstance(item, LinearConstraint):
        block = _linear(name, item, x0.size)
    elif isinstance(item, NonlinearConstraint):
        block = _nonlinear(name, item, x0, lower, upper, scale)
    else:
        raise InputError(_not_a_constraint(name, item))
    if not np.isfinite(block.values(x0)).all():
        raise InputError(f"{name} is not finite at the start x0 = {x0}. Start where it is defined.")
    jacobian = _at_start(block.jacobian, x0)
    if not np.isfinite(jacobian.data if sparse.issparse(jacobian) else jacobian).all():
        raise InputError(f"The Jacobian of {name} is not finite at x0 = {x0}. Start where it is defined.")
    return block


def _at_start(function: Callable[[Array], Any], x0: Array) -> Any:
    """Call a constraint at x0, where a failure is bad input and no run has begun."""
    try:
        return function(x0)
    except OracleError as error:
        raise InputError(str(error)) from error.__cause__


def _from_dict(name: str, item: Mapping[str, Any]) -> NonlinearConstraint:
    for key in item:
        one_of(f"A key of {name}", key, ("type", "fun", "jac", "args"))
    kind = one_of(f"{name}['type']", str(item.get("type")).lower(), ("eq", "ineq"))
    args = item.get("args", ())
    for label, key in ((name, "fun"), (f"The Jacobian of {name}", "jac")) if isinstance(args, Sized) else ():
        refuse_unfit_constraint(label, item.get(key), len(args))

    def bind(function: Any) -> Any:
        return (lambda x: function(x, *args)) if callable(function) else function

    return NonlinearConstraint(
        bind(item.get("fun")), 0.0, 0.0 if kind == "eq" else np.inf, jac=bind(item.get("jac"))
    )


def _linear(name: str, item: LinearConstraint, size: int) -> _Block:
    rows = item.A.shape[0]
    matrix = _as_jacobian(f"The matrix of {name}", item.A, rows, size)
    kept = np.broadcast_to(item.keep_feasible, rows).astype(bool)
    limits = read_limits(name, item.lb, item.ub, rows)
    return _Block(lambda x: matrix @ x, lambda _: matrix, *limits, np.ones(rows, bool), kept)


def _nonlinear(
    name: str, item: NonlinearConstraint, x0: Array, lower: Array, upper: Array, scale: Array
) -> _Block:
    if not callable(item.fun):
        raise InputError(f"The function of {name} must be callable; got {item.fun!r}.")
    if np.any(item.keep_feasible):
        raise InputError(
            f"{name} is nonlinear and marked keep_feasible, which only bounds and a LinearConstraint can be. "
            "Remove the mark; if the oracle fails outside the constraint, pass on_error='shorten'."
        )
    if not (callable(item.jac) or item.jac is None or isinstance(item.jac, str)):
        raise InputError(
            f"The Jacobian of {name} must be a function of x; got {reprlib.repr(item.jac)}. Leave it out to "
            "use finite differences."
        )

    refuse_unfit_constraint(name, item.fun)
    refuse_unfit_constraint(f"The Jacobian of {name}", item.jac)

    labelled = {f"the limits of {name}": limit_labels(name, item.lb, item.ub)}

    def evaluate(x: Array) -> Array:
        answer = _call(name, item.fun, x)
        if axes_of(answer):
            labelled.setdefault("its value at the start", labels := labels_of(answer))
            agreed_labels({f"the value of {name}": labels} | labelled)
        if x is x0 and _is_true_or_false(answer):
            raise InputError(
                f"{name} returned {answer}, a comparison. Return the quantity itself, such as the volume, "
                "and state its limit as the constraint's lower or upper bound."
            )
        return np.atleast_1d(real_answer(f"The value of {name}", answer))

    rows = _at_start(evaluate, x0).size

    def values(x: Array) -> Array:
        answer = evaluate(x)
        if answer.shape != (rows,):
            raise InputError(f"{name} must return a vector of {rows} values; got shape {answer.shape}.")
        return answer

    limits = read_limits(name, item.lb, item.ub, rows)
    relative_width = None if callable(item.jac) else _read_width(name, item.finite_diff_rel_step, x0.size)
    precision = Precision(values, x0, lower, upper, scale)
    _report_noise(name, precision.noise, limits[0] == limits[1])
    rough = precision if precision.rough.any() else None

    def jacobian(x: Array) -> Matrix:
        label = f"The Jacobian of {name}"
        if callable(item.jac):
            return _as_jacobian(label, _call(label, item.jac, x), rows, x.size)
        _refuse_huge(label, rows, x.size)
        measured = rough.near(x) if rough is not None and relative_width is None else None
        return difference_jacobian(values, x, lower, upper, scale, relative_width, measured)

    never = np.zeros(rows, bool)
    return _Block(values, jacobian, *limits, never, never, not callable(item.jac), rough)


def _read_width(name: str, given: Any, size: int) -> Array | None:
    if given is None:
        return None
    with suppress(InputError):
        width = np.abs(vector("finite_diff_rel_step", given, size))
        if (np.isfinite(width) & (width > 0)).all():
            return np.asarray(np.maximum(width, _NARROWEST))
    warn(f"The finite_diff_rel_step of {name} is ignored: it must be above 0, and one number or {size}.")
    return None


def _report_noise(name: str, noise: Array, equal: Mask) -> None:
    """Refuse a noisy equality. A noisy inequality does no harm as long as it doesn't bind."""
    if not noise.any():
        return
    found = (
        f"{name} is noisy: its answers for the same x scatter by about {noise.max():.2g}. It must be exact, "
        "and is called many times outside the budget."
    )
    if noise[equal].any():
        raise InputError(f"{found} {FOR_NOISY_CONSTRAINTS}")
    warn(f"{found} The run can't succeed if it ends at its limit. {FOR_NOISY_CONSTRAINTS}")


def _call(name: str, function: Callable[[Array], Any], x: Array) -> Any:
    try:
        with np.errstate(all="ignore"):
            return function(x.copy())
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)[1:]
        own = [frame for frame in frames if frame.filename != __file__][:1]
        place = "".join(f" in {frame.filename}, line {frame.lineno}" for frame in own)
        raise OracleError(f"{name} raised {type(error).__name__}: {error}, at x = {x}{place}.") from error


def _is_true_or_false(answer: Any) -> bool:
    entries = answer if isinstance(answer, (list, tuple)) else [answer]
    return any(isinstance(each, bool) or getattr(each, "dtype", None) == np.bool_ for each in entries)


def _as_jacobian(name: str, given: Any, rows: int, size: int) -> Matrix:
    if sparse.issparse(given):
        matrix = sparse.csr_array(given, dtype=float, copy=True)
    else:
        _refuse_huge(name, rows, size)
        matrix = real_answer(name, given)
        if matrix.ndim < 2 and matrix.size == rows * size and 1 in (rows, size):
            matrix = matrix.reshape(rows, size)
    if matrix.shape != (rows, size):
        raise InputError(
            f"{name} must have shape ({rows}, {size}), with a row for each value and a column for each "
            f"variable; got {matrix.shape}."
        )
    return matrix


def _refuse_huge(name: str, rows: int, size: int) -> None:
    if rows * size > _MOST_DENSE_ENTRIES:
        raise InputError(
            f"{name} would be a dense {rows:,} × {size:,} matrix, past the limit of "
            f"{_MOST_DENSE_ENTRIES:,} entries. Give it as a scipy.sparse matrix."
        )
