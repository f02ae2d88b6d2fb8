"""The parts of a problem that a report shows or computes with, and that its fingerprint only hashes."""

import dataclasses
from typing import Any

from ..problem import Problem
from ..problem.statistics import CVaR, LeastSquares, Mean, Probability, Quantile, Statistic

MOST_VARIABLES = 200
_STORABLE = {kind.__name__: kind for kind in (Mean, Probability, Quantile, CVaR, LeastSquares)}


def state_problem(problem: Problem) -> dict[str, Any]:
    """Return the start and bounds of the first variables, and the objective unless it is the user's code."""
    stated: dict[str, Any] = {
        "start": problem.x0[:MOST_VARIABLES],
        "lower": problem.lower[:MOST_VARIABLES],
        "upper": problem.upper[:MOST_VARIABLES],
    }
    objective: Any = problem.objective
    if (kind := type(objective).__name__) in _STORABLE:
        names = [each.name for each in dataclasses.fields(objective) if each.init]
        stated["objective"] = {"kind": kind, "arguments": {name: getattr(objective, name) for name in names}}
    return stated


def stated_objective(statement: dict[str, Any]) -> Statistic | None:
    stored = statement.get("objective")
    return None if stored is None else _STORABLE[stored["kind"]](**stored["arguments"])
