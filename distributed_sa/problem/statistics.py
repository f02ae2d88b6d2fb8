"""Statistics of a simulator's named outputs. Each is an objective, and a constraint once it has a limit."""

import math
import numbers
import reprlib
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array, Mask
from ..errors import InputError
from ..validation import is_number, real_array
from .bounds import limit_labels, read_limits
from .labels import Labels, agreed_labels, labels_of
from .signatures import refuse_unfit_combination
from .targets import leaving_out, read_target, read_weights

_USE_OF_MEANS = 'For a formula in means, write OfMeans(lambda x, means: means["a"] - 2 * means["b"]).'


class Statistic:
    """A number that follows from the outputs' distribution at x. `<=`, `>=` and `==` make it a constraint."""

    # An array on the left of a comparison then leaves it to the statistic.
    __array_ufunc__ = None
    __pandas_priority__ = 5000

    def __le__(self, limit: ArrayLike) -> "NoisyConstraint":
        return NoisyConstraint(self, upper=limit)

    def __ge__(self, limit: ArrayLike) -> "NoisyConstraint":
        return NoisyConstraint(self, lower=limit)

    def __eq__(self, other: Any) -> Any:
        if isinstance(other, Statistic):
            return self._key() == other._key()
        return NoisyConstraint(self, other, other) if _is_numeric(other) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._key())

    def _key(self) -> tuple[Any, ...]:
        parts = vars(self).values()
        return type(self), *(each.tobytes() if isinstance(each, np.ndarray) else each for each in parts)

    def _refuse_strict(self, other: Any) -> NoReturn:
        raise InputError(f"{self} can't be limited by < or >, as samples can't show that. Write <= or >=.")

    def _refuse_arithmetic(self, *other: Any) -> NoReturn:
        raise InputError(
            f"{self} can't be used in arithmetic. Have fun return the quantity as an output of its own. "
            f"In place of negating an objective, pass maximize=True. {_USE_OF_MEANS}"
        )

    __lt__ = __gt__ = _refuse_strict
    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = _refuse_arithmetic
    __truediv__ = __rtruediv__ = __pow__ = __rpow__ = __neg__ = __abs__ = _refuse_arithmetic
    __matmul__ = __rmatmul__ = _refuse_arithmetic


@dataclass(frozen=True, eq=False)
class OutputStatistic(Statistic):
    """A statistic of the one output called `name`."""

    name: str

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise InputError(
                f"{type(self).__name__} needs the name of an output, a key of the dict that fun returns; "
                f"got {reprlib.repr(self.name)}."
            )


@dataclass(frozen=True, eq=False)
class Mean(OutputStatistic):
    """The mean E[Y] of a named output Y.

    Like every statistic, it serves as the `objective`, and becomes a constraint when it is compared with a
    number by `<=`, `>=` or `==`. In a constraint, Y may be an array, and each entry is then limited.

    Attributes:
        name: The output's key in the dict that `fun` returns.
    """

    def __str__(self) -> str:
        return f"Mean({self.name!r})"


@dataclass(frozen=True, eq=False)
class Probability(OutputStatistic):
    """The probability that a named output Y lies beyond a threshold. Give either `above` or `below`.

    Prefer `Probability("wait", above=60) <= 0.05` to the mean of an output that is 0 or 1: the method then
    sees how far each sample is from the threshold.

    Attributes:
        name: The output's key in the dict that `fun` returns. The output must be one number.
        above: The threshold t of P(Y > t).
        below: The threshold t of P(Y ≤ t).
    """

    _: KW_ONLY
    above: float | None = None
    below: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.above is None) == (self.below is None):
            raise InputError(
                f"Probability({self.name!r}) needs exactly one of above= and below=. For an output that is "
                f"true or false, Mean({self.name!r}) is its probability."
            )
        side = "below" if self.above is None else "above"
        if not is_number(threshold := getattr(self, side)) or not math.isfinite(threshold):
            raise InputError(f"Probability's {side} must be a finite number; got {reprlib.repr(threshold)}.")
        object.__setattr__(self, side, float(threshold))

    def __str__(self) -> str:
        side = "below" if self.above is None else "above"
        return f"Probability({self.name!r}, {side}={getattr(self, side):.12g})"


@dataclass(frozen=True, eq=False)
class _AtLevel(OutputStatistic):
    level: float

    def __post_init__(self) -> None:
        super().__post_init__()
        if not is_number(self.level) or not 0 < self.level < 1:
            raise InputError(
                f"{type(self).__name__}'s level must lie between 0 and 1, such as 0.95; got {self.level!r}."
            )
        object.__setattr__(self, "level", float(self.level))

    def __str__(self) -> str:
        return f"{type(self).__name__}({self.name!r}, {self.level:.12g})"


@dataclass(frozen=True, eq=False)
class Quantile(_AtLevel):
    """A quantile of a named output Y: the least t with P(Y ≤ t) ≥ `level`.

    Attributes:
        name: The output's key in the dict that `fun` returns. The output must be one number.
        level: A probability between 0 and 1, such as 0.95.
    """


@dataclass(frozen=True, eq=False)
class CVaR(_AtLevel):
    """The conditional value at risk of a named output: the mean of its tail above the quantile at `level`.

    Attributes:
        name: The output's key in the dict that `fun` returns. The output must be one number.
        level: A probability between 0 and 1. With 0.95, this is the mean of the largest 5% of outcomes.
    """


@dataclass(frozen=True, eq=False)
class LeastSquares(OutputStatistic):
    """The squared distance of an output's mean from a target, (E[Y] − target)′ W (E[Y] − target).

    Use it to calibrate a simulator to data. Unlike the mean of each replication's squared error, it doesn't
    reward a small variance. Its estimate is unbiased, and so may be a little below zero at a good fit.

    Attributes:
        name: The output's key in the dict that `fun` returns.
        target: The wanted mean of each of the output's entries. One that is masked, NaN, None or pandas' NA
            is missing, and is left out of the fit: it is stored as a finite number of no weight.
        weights: W, as a vector for its diagonal or as a positive semidefinite matrix. None is the identity.
            A matrix counts as an inverse covariance, from which a missing entry's row and column are dropped
            before it is inverted.
        missing: Which entries of the target are missing, or None if none is.
        full_weights: The weights before the missing entries were left out, or None if there was no need.
        labels: The index of a pandas target or weights, as text. An output's must be in the same order.
    """

    target: Array
    weights: Array | None = None
    # An older pickle lacks these, and so reads the defaults from the class.
    missing: Mask | None = field(default=None, init=False, repr=False)
    full_weights: Array | None = field(default=None, init=False, repr=False)
    labels: Labels | None = field(default=None, init=False, repr=False)

    if TYPE_CHECKING:

        def __init__(self, name: str, target: ArrayLike, weights: ArrayLike | None = None) -> None: ...

    def __post_init__(self) -> None:
        super().__post_init__()
        target, missing = read_target(self.target)
        labels = agreed_labels(
            {
                "LeastSquares' target": labels_of(self.target),
                "LeastSquares' weights": labels_of(self.weights),
                "the weights' columns": labels_of(self.weights, axis=1),
            }
        )
        weights = None if self.weights is None else read_weights(self.weights, missing)
        found: dict[str, Any] = {"labels": labels}
        if missing.any():
            weights = np.ones(target.size) if weights is None else weights
            # Entries that were masked and also given no weight state the problem that they always have.
            if weights[missing].any() or not np.isfinite(target).all():
                found["full_weights"], weights = weights, leaving_out(weights, missing)
                target[missing] = 0.0
            found["missing"] = missing
        for name, value in ({"target": target, "weights": weights} | found).items():
            if value is not None:
                object.__setattr__(self, name, _locked(value) if isinstance(value, np.ndarray) else value)

    def __str__(self) -> str:
        return f"LeastSquares({self.name!r})"


@dataclass(frozen=True, eq=False)
class OfMeans(Statistic):
    """A function of the outputs' means, such as a ratio, a variance, or a mean plus an exact cost.

    Attributes:
        f: `f(x, means)` returns one number, where `means` is a dict with the mean of every output. It runs in
            the calling process, outside the budget, and should be quick and smooth.
    """

    f: Callable[..., Any]

    def __post_init__(self) -> None:
        if not callable(self.f):
            raise InputError(f"OfMeans needs a function f(x, means); got {reprlib.repr(self.f)}.")
        refuse_unfit_combination(self.f)

    @property
    def label(self) -> str:
        """The function's name, if it has one."""
        function = self.f
        while isinstance(function, partial):
            function = function.func
        name = getattr(function, "__name__", "")
        return name if name.isidentifier() else "f"

    def _through(self, change: Callable[[Array], Array]) -> "OfMeans":
        """Return the same statistic of other variables, from which `change` gives x."""

        def formula(u: Array, means: Any) -> Any:
            return self.f(change(u), means)

        formula.__name__ = self.label
        return OfMeans(formula)

    def __str__(self) -> str:
        return f"OfMeans({self.label})"


@dataclass(frozen=True, eq=False)
class NoisyConstraint:
    """The constraint `lower <= statistic <= upper`, to list in `constraints`.

    A comparison such as `Mean("wait") <= 15` makes one. Write it out to give both limits, as Python can't
    chain the two comparisons. The limits are stored as arrays of one shape.

    Attributes:
        statistic: What is limited, such as `Mean("wait")`.
        lower: The lower limit: one number or, for the `Mean` of an array, one for each entry.
        upper: The upper limit, in the same form. Equal limits make an equality.
        labels: The index of a pandas limit, as text. An output's must be in the same order.
    """

    statistic: Statistic
    lower: Any = -math.inf
    upper: Any = math.inf
    labels: Labels | None = field(default=None, init=False, repr=False)

    __array_ufunc__ = None

    def __post_init__(self) -> None:
        statistic, name = self.statistic, f"the constraint on {self.statistic}"
        if not isinstance(statistic, Statistic):
            raise InputError(f"NoisyConstraint needs a statistic, such as Mean('wait'); got {statistic!r}.")
        if isinstance(self.lower, Statistic) or isinstance(self.upper, Statistic):
            raise InputError(f"The limit of {name} must be a number, and not a statistic. {_USE_OF_MEANS}")
        given = [real_array(f"The limit of {name}", limit) for limit in (self.lower, self.upper)]
        shape = max((each.shape for each in given), key=lambda shape: (len(shape), shape))
        if len(shape) > 1 or 0 in shape or (math.prod(shape) > 1 and not isinstance(statistic, Mean)):
            rule = "one number or a vector" if isinstance(statistic, Mean) else "one number"
            raise InputError(f"The limit of {name} must be {rule}; got shape {shape}.")
        lower, upper = read_limits(name, given[0], given[1], math.prod(shape))
        if not np.isfinite([lower, upper]).any():
            raise InputError(f"There is no finite limit in {name}. Give one, or leave the constraint out.")
        if isinstance(statistic, Probability) and any(
            math.isfinite(limit) and not 0 <= limit <= 1 for limit in (*lower, *upper)
        ):
            raise InputError(
                f"The limit of {name} must lie from 0 to 1; got {describe_limits(*given)}. "
                "For 5%, write 0.05."
            )
        object.__setattr__(self, "labels", limit_labels(name, self.lower, self.upper))
        object.__setattr__(self, "lower", _locked(lower.reshape(shape)))
        object.__setattr__(self, "upper", _locked(upper.reshape(shape)))

    def __bool__(self) -> NoReturn:
        raise InputError(
            f"{self} is a constraint, and neither true nor false. Python would drop one side of "
            f"a <= {self.statistic} <= b, so write NoisyConstraint({self.statistic}, a, b), or list two "
            "constraints."
        )

    def __str__(self) -> str:
        return f"{self.statistic} {describe_limits(self.lower, self.upper)}"


def describe_limits(lower: Any, upper: Any) -> str:
    """Return limits as they follow a statistic, such as "<= 15"."""

    def written(limit: Any) -> str:
        formatter: Any = {"float_kind": "{:.12g}".format}
        return np.array2string(
            np.asarray(limit, float), 1000, separator=", ", formatter=formatter, threshold=8
        )

    if np.array_equal(lower, upper):
        return f"== {written(upper)}"
    sides = ((">=", lower), ("<=", upper))
    return " and ".join(f"{sign} {written(limit)}" for sign, limit in sides if np.isfinite(limit).any())


def _is_numeric(value: Any) -> bool:
    return isinstance(value, (numbers.Number, list, tuple)) or hasattr(value, "__array__")


def _locked(array: Array) -> Array:
    array.flags.writeable = False
    return array
