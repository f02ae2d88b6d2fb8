"""Whether the user's functions take the arguments that they will be called with."""

import inspect
from typing import Any

from ..errors import InputError

FOR_NOISY_CONSTRAINTS = (
    "For a noisy quantity, have fun return it as a named output, and write a constraint such as "
    "Mean('wait') <= 15. Or make it exact with a fixed seed: average many samples from an "
    "np.random.default_rng(0) that each call creates anew."
)


def refuse_unfit_oracle(name: str, function: Any, further: int = 0) -> None:
    """Refuse a `fun` or `grad` that can't be called with x, rng and `further` entries of `args`."""
    if (takes := _mismatch(function, 2 + further)) is not None:
        raise InputError(
            f"{name} is called as {name}(x, rng{_further(further)}), but it takes {takes}. rng is a "
            "numpy.random.Generator: accept it even if it goes unused, and draw all random numbers from it. "
            "Further arguments come after rng, from the tuple args."
        )


def refuse_unfit_constraint(name: str, function: Any, further: int = 0) -> None:
    """Refuse a constraint or Jacobian that can't be called with x and `further` entries of its `args`."""
    if (takes := _mismatch(function, 1 + further)) is not None:
        raise InputError(
            f"{name} is called as c(x{_further(further)}), but it takes {takes}. It must be exact, and so "
            f"gets no rng; bind any data with functools.partial. {FOR_NOISY_CONSTRAINTS}"
        )


def refuse_unfit_combination(function: Any) -> None:
    """Refuse a function for `OfMeans` that can't be called with x and the means."""
    if (takes := _mismatch(function, 2)) is not None:
        raise InputError(f"The function of OfMeans is called as f(x, means), but it takes {takes}.")


def _further(count: int) -> str:
    return "".join(f", args[{index}]" for index in range(count))


def _mismatch(function: Any, count: int) -> str | None:
    """Return the function's parameters if they surely can't take `count` arguments."""
    # A decorator may supply arguments itself, so what it says of the function within is no evidence.
    if not callable(function) or hasattr(function, "__signature__"):
        return None
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):
        return None
    try:
        signature.bind(*[None] * count)
    except TypeError:
        return f"({', '.join(signature.parameters)})"
    return None
