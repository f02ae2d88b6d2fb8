"""The rows of the table of variables."""

import math
from dataclasses import dataclass

from ...problem.log_scale import SMALLEST
from ...results.summary import NamedEstimate
from ..view import RunView
from .gauges import Gauge, gauge


@dataclass(frozen=True)
class VariableRow:
    """`start` and `bounds` are empty where the folder doesn't hold them, or the variable has no bounds."""

    estimate: NamedEstimate
    kind: str
    start: str
    bounds: str
    ties: list[int]
    gauge: Gauge | None


def variable_rows(run: RunView) -> list[VariableRow]:
    statement, logs = run.manifest.statement, run.flags("log_scale")
    ties = None if run.result is None else run.result.ties
    rows = []
    for at, estimate in enumerate(run.variables):
        start, lower, upper = (
            float(statement[key][at]) if statement else unknown
            for key, unknown in (("start", math.nan), ("lower", -math.inf), ("upper", math.inf))
        )
        if logs[at] and lower <= SMALLEST:
            lower = -math.inf
        tied = sorted(set(ties[:, at]) - {estimate.value}) if estimate.whole and ties is not None else []
        others = [("tie", value) for value in tied] + [("start", start)] * bool(statement)
        rows.append(
            VariableRow(
                estimate,
                "integer" if estimate.whole else "log scale" if logs[at] else "",
                _written(start, estimate.whole) if statement else "",
                _bounds(lower, upper, estimate.whole),
                [int(value) for value in tied],
                gauge(estimate, (lower, upper), others, log=bool(logs[at])) if statement else None,
            )
        )
    return rows


def _bounds(lower: float, upper: float, whole: bool) -> str:
    low, high = _written(lower, whole), _written(upper, whole)
    if lower == upper:
        return f"fixed at {low}"
    if math.isinf(upper):
        return "" if math.isinf(lower) else f"≥ {low}"
    return f"≤ {high}" if math.isinf(lower) else f"{low} to {high}"


def _written(value: float, whole: bool) -> str:
    return format(value + 0.0, ".0f" if whole else ".5g")
