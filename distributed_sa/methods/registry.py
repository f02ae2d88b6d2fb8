"""The methods of `minimize`, by name."""

from typing import Any

from ..problem import Problem
from ..validation import one_of
from .base import Method


def build_method(name: str, problem: Problem, budget: int, tol: float | None, options: Any) -> Method[Any]:
    """Return the named method, which has checked its options and that it can take the problem."""
    if one_of("method", name, ("adaptive", "penalty")) == "adaptive":
        from .adaptive import AdaptiveMethod

        return AdaptiveMethod(problem.searched, budget, tol, options)
    from .paper import PenaltyMethod

    return PenaltyMethod(problem.searched, budget, tol, options)
