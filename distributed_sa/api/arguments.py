"""The arguments of `minimize` as a dict, which is how a multistart and a job file have them."""

import inspect
from collections.abc import Mapping
from typing import Any

from ..problem import Problem, define_problem
from ..runs.settings import RunSettings, run_settings
from .solve import minimize

DEFAULTS: Mapping[str, Any] = minimize.__kwdefaults__ or {}
PROBLEM_ARGUMENTS = tuple(
    name
    for name in inspect.signature(minimize).parameters
    if name in inspect.signature(define_problem).parameters
)


def problem_of(arguments: Mapping[str, Any]) -> Problem:
    """Check the arguments that describe the problem."""
    return define_problem(**{name: arguments[name] for name in PROBLEM_ARGUMENTS if name in arguments})


def settings_of(arguments: Mapping[str, Any]) -> tuple[RunSettings, str, Any]:
    """Check the other arguments. The last two items are the method's name and options, still unchecked."""
    rest = {name: value for name, value in {**DEFAULTS, **arguments}.items() if name not in PROBLEM_ARGUMENTS}
    method, options = rest.pop("method"), rest.pop("options")
    return run_settings(**rest), method, options
