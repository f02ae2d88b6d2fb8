"""Noisy constraints and outputs against their limits, and fitted outputs against their targets."""

from dataclasses import dataclass, replace

import numpy as np

from ...problem.statistics import describe_limits
from ...results import summary
from ...results.result import Result
from ...results.summary import NamedEstimate
from ..view import MOST_ROWS
from .axes import linear_axis, variable_axis
from .charts import BOTTOM, LEFT, RIGHT, TOP, Chart, Stroke, band, bars, dots, finite, line, readings
from .gauges import Gauge, gauge

_MOST_DOTS = 60


@dataclass(frozen=True)
class LimitRow:
    """`statistic` is empty where the row's name already says it."""

    estimate: NamedEstimate
    statistic: str
    shown: bool
    violated: bool
    gauge: Gauge | None


@dataclass(frozen=True)
class OutputRow:
    estimate: NamedEstimate
    gauge: Gauge | None


def limit_rows(result: Result) -> list[LimitRow]:
    intervals = result.confidence_intervals().noisy_constraints
    places = [
        (each, row, bool(fails))
        for each, ends in zip(result.noisy_constraints, intervals, strict=True)
        for row, fails in enumerate(summary.violated(each, ends))
    ]
    estimates = summary.noisy_constraints(result, MOST_ROWS)
    return [
        LimitRow(
            estimate,
            "" if estimate.name.startswith(each.statistic) else each.statistic,
            bool(each.shown[row]),
            fails,
            gauge(estimate, (each.lower[row], each.upper[row]), keep_limits=True),
        )
        for estimate, (each, row, fails) in zip(estimates, places, strict=False)
    ]


def output_rows(result: Result) -> list[OutputRow]:
    """Return each entry of each output. A limit on its mean becomes its remark, unless it has a target."""
    limits: dict[str, tuple[float, float]] = {}
    names = {f"Mean({name!r})": name for name in result.outputs}
    for each in result.noisy_constraints:
        if (name := names.get(each.statistic)) is None:
            continue
        for row in range(min(each.estimate.size, MOST_ROWS)):
            label = f"{name}[{row}]" if np.ndim(result.outputs[name].mean) else name
            lower, upper = limits.get(label, (-np.inf, np.inf))
            limits[label] = max(lower, each.lower[row]), min(upper, each.upper[row])
    return [
        OutputRow(estimate, None)
        if (ends := limits.get(estimate.name)) is None
        else OutputRow(
            replace(estimate, remark=estimate.remark or f"limit {describe_limits(*ends)}"),
            gauge(estimate, ends, keep_limits=True),
        )
        for estimate in summary.outputs(result, MOST_ROWS)
    ]


def target_charts(result: Result) -> list[Chart]:
    """Return a chart for each output that a calibration fits, unless the run ended before measuring it."""
    charts = []
    for name, intervals in result.confidence_intervals().outputs.items():
        if name not in result.targets:
            continue
        target, mean = result.targets[name], np.ravel(result.outputs[name].mean)
        lower, upper = intervals.reshape(-1, 2).T
        entries = np.arange(float(mean.size))
        across = variable_axis(entries, LEFT, RIGHT, whole=True)
        up = linear_axis(finite(target, mean, lower, upper), BOTTOM, TOP)
        x, y, aim, low, high = across.place(entries), *map(up.place, (mean, target, lower, upper))
        chart = Chart(name, "by entry", x_ticks=across.ticks(), y_ticks=up.ticks())
        if mean.size > _MOST_DOTS:
            paths = [(1, "line", line(x, aim)), (0, "band", band(x, low, high)), (0, "line", line(x, y))]
        else:
            paths = [
                (1, "dots large", dots(x, aim)),
                (0, "line", bars(x, low, high)),
                (0, "dots", dots(x, y)),
            ]
            heights = np.where(np.isnan(y), aim, y)
            drawn = np.flatnonzero(~np.isnan(heights))
            texts = [f"{mean[at]:.4g}, {summary.describe_target(target[at], digits=4)}" for at in drawn]
            chart.readings = readings(x[drawn], heights[drawn], texts)
        chart.strokes = [Stroke(*path) for path in paths]
        charts.append(chart)
    return charts
