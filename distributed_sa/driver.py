"""The one loop that runs every method."""

from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from .execution import open_executor
from .methods.base import Method, Status
from .problem import Problem
from .result import Result
from .sampling.sampler import Ledger, Sampler
from .settings import RunSettings


def drive(problem: Problem, method: Method[Any], settings: RunSettings) -> Result:
    """Step the method until it ends, and return its answer."""
    import pyarrow as pa

    ledger = Ledger()
    rows: list[dict[str, Any]] = []
    with (
        open_executor(problem.oracle, settings.workers, settings.address, settings.policy) as executor,
        threadpool_limits(1),
    ):
        executor.spare_calls = method.spare_calls
        sampler = Sampler(problem, settings.seed, settings.budget, executor.run, ledger)
        state, ending = method.start(), None
        while ending is None:
            state, report = method.step(state, sampler)
            row = {key: value for key, value in vars(report).items() if key not in ("x", "ending")}
            rows.append({"nit": len(rows) + 1, "nfev": ledger.nfev, "njev": ledger.njev, **row})
            ending = report.ending
        outcome = method.conclude(state, sampler, ending)
        usage = executor.usage()
    sign, split = -1.0 if problem.maximize else 1.0, problem.constraints.split
    on_bounds = np.zeros_like(outcome.x) if outcome.bound_multipliers is None else outcome.bound_multipliers
    fields = vars(outcome) | {
        "fun": None if outcome.fun is None else sign * outcome.fun,
        "multipliers": split(sign * outcome.multipliers),
        "bound_multipliers": sign * on_bounds,
        "active": split(outcome.active),
        "multipliers_stderr": None
        if outcome.multipliers_stderr is None
        else split(outcome.multipliers_stderr),
    }
    return Result(
        **fields,
        success=outcome.status is Status.CONVERGED,
        nfev=ledger.nfev,
        njev=ledger.njev,
        nit=len(rows),
        rounds=ledger.rounds,
        seed=settings.seed,
        method=method.name,
        names=problem.names,
        usage=usage,
        history=pa.Table.from_pylist(rows),
    )
