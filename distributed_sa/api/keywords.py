"""Arguments that an entry point doesn't have, SciPy's above all, and what to write in their place."""

import inspect
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from ..errors import InputError, did_you_mean

_Arguments = ParamSpec("_Arguments")
_Answer = TypeVar("_Answer")

LIMITS = ("maxiter", "max_iter", "maxfev", "maxfun", "max_nfev", "maxeval")
TOLERANCES = ("ftol", "gtol", "xtol", "fatol", "xatol", "atol")
DISPLAYS = ("disp", "verbose", "iprint")
HESSIANS = ("hess", "hessp")
NO_HESSIAN = "Leave it out: the curvature is estimated from the calls."
_INSTEAD = {
    "jac": "Write grad=, a function grad(x, rng), or grad=True if fun returns (value, gradient). Without "
    "grad, the run works from values alone.",
    **dict.fromkeys(HESSIANS, NO_HESSIAN),
    **dict.fromkeys(
        LIMITS, "Write budget=, the most oracle calls. A callback can stop at a number of steps."
    ),
    **dict.fromkeys(TOLERANCES, "Write tol=, a bound on the gradient's norm, or let the budget end the run."),
    **dict.fromkeys(DISPLAYS, "Write progress=True."),
    **dict.fromkeys(("eps", "finite_diff_rel_step"), "Leave it out. x_scale= gives each variable's scale."),
    **dict.fromkeys(("rng", "random_state"), "Write seed=, a whole number."),
}


class UnknownArgumentError(InputError, TypeError):
    """Also a TypeError, which is what Python raises for an unknown keyword."""


def refuse_unknown(
    entry_point: str,
    given: Mapping[str, Any],
    known: Collection[str],
    instead: Mapping[str, str] | None = None,
) -> None:
    """Refuse what `entry_point` doesn't take. Advice in `instead` replaces the general one."""
    advice = {**_INSTEAD, **(instead or {})}
    for name in given:
        if name not in known:
            fix = advice.get(name) or did_you_mean(name, known)
            raise UnknownArgumentError(f"{entry_point} has no argument {name!r}. {fix}")
    refuse_scipy_options(given.get("options"))


def refuse_scipy_options(options: Any) -> None:
    names: Iterable[Any] = options if isinstance(options, Mapping) else ()
    for name in names:
        if name in _INSTEAD:
            raise InputError(f"options has no setting {name!r}, which is SciPy's. {_INSTEAD[name]}")


def checks_keywords(
    entry_point: str, **instead: str
) -> Callable[[Callable[_Arguments, _Answer]], Callable[_Arguments, _Answer]]:
    """Make a function call `refuse_unknown` first. Its signature stays as it is."""

    def decorate(function: Callable[_Arguments, _Answer]) -> Callable[_Arguments, _Answer]:
        known = inspect.signature(function).parameters.keys() - {"self"}

        @wraps(function)
        def checked(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Answer:
            refuse_unknown(entry_point, kwargs, known, instead)
            return function(*args, **kwargs)

        checked.__kwdefaults__ = function.__kwdefaults__  # type: ignore[attr-defined]
        return checked

    return decorate
