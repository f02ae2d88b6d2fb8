"""The errors that a job file shows by itself, found with stand-ins for the job's functions."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint

from ...api.arguments import DEFAULTS, problem_of
from ...driver.spec import refuse_barrier
from ...errors import InputError
from ...methods.registry import build_method
from ...problem.bounds import read_limits
from ...runs.settings import RunSettings
from .arguments import constraint, refuse_incomplete, refuse_scipy_keys, stated_arguments, variable_arguments
from .multistart import NEEDS_FUN, share_budget
from .schema import ConstraintTable, JobSpec, ProblemTable
from .starts import starting_points
from .statistics import noisy_constraint


def _stand_in(*arguments: Any) -> float:
    return 0.0


class _StandIns:
    def function(self, key: str, reference: str, *leading: str) -> Callable[..., Any]:
        return _stand_in


def check_without_code(spec: JobSpec, settings: RunSettings, folder: Path) -> None:
    """Refuse a job that its file alone shows to be wrong. `folder` may hold a multistart's earlier runs."""
    refuse_scipy_keys(spec)
    budget = settings.budget
    if spec.multistart is not None:
        budget = share_budget(spec.multistart, budget, folder).each
    arguments = stated_arguments(spec, _StandIns())
    if spec.problem.setup is not None:
        _check_beside_setup(spec)
        return
    arguments |= _oracles(spec.problem)
    if spec.multistart is not None and arguments["fun"] is None:
        raise InputError(NEEDS_FUN)
    refuse_incomplete(arguments)
    arguments["constraints"] = [
        _constraint(f"constraints[{index}]", table, arguments["names"])
        for index, table in enumerate(spec.constraints)
    ]
    problem = problem_of(arguments)
    if spec.multistart is not None:
        starting_points(spec.multistart, problem, 0)
    method = spec.run.method or DEFAULTS["method"]
    refuse_barrier(build_method(method, problem, budget, settings.tol, spec.options or None), settings)


def _check_beside_setup(spec: JobSpec) -> None:
    """Check what no setup function can put right. Bounds from one could still move a start."""
    if "bounds" in (variables := variable_arguments(spec.variables)):
        problem_of({"fun": _stand_in, **variables})
    for index, table in enumerate(spec.constraints):
        if table.kind is not None:
            noisy_constraint(f"constraints[{index}]", table, _StandIns(), *table.limits)


def _oracles(table: ProblemTable) -> dict[str, Any]:
    has_grad = table.grad is not None and not isinstance(table.grad, bool)
    has_fun = table.fun is not None or (table.factory is not None and not has_grad)
    return {"fun": _stand_in if has_fun else None, "grad": _stand_in if has_grad else table.grad or None}


def _constraint(key: str, table: ConstraintTable, names: list[str]) -> Any:
    """Return the constraint or, for an exact function, rows of zeros with its limits."""
    if table.fun is None:
        return constraint(key, table, _StandIns(), names, len(names))
    lower, upper = read_limits(key, *table.limits, max(map(np.size, table.limits)))
    return LinearConstraint(sparse.csr_array((lower.size, len(names))), lower, upper)
