"""A single run, from checked arguments to its result."""

from typing import Any

from ..execution import Executor
from ..methods.base import Method
from ..problem import Problem
from ..results.result import Result
from ..runs.settings import RunSettings
from .scheduler import open_scheduler
from .spec import RunSpec


def drive(
    problem: Problem, method: Method[Any], settings: RunSettings, executor: Executor | None = None
) -> Result:
    """Step the method until it ends, and return its answer. An `executor` that is given is left open.

    After Ctrl-C or SIGTERM the run is saved and the signal goes on to the caller; see `Interrupts`.
    """
    with open_scheduler(problem, settings, executor) as scheduler:
        (result,) = scheduler.solve([RunSpec(problem, method, settings)])
    return result
