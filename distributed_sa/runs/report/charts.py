"""The geometry of the page's drawings. The template turns it into SVG, and escapes all text."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ...arrays import Array
from ...results.summary import NamedEstimate
from ..view import RunView
from .axes import Axis, linear_axis, log_axis

WIDTH, HEIGHT = 380, 200
LEFT, RIGHT, TOP, BOTTOM = 52, 366, 20, 176
_MOST_DOTS = 40
_READINGS = 48
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Stroke:
    """An SVG path in the colour of run number `run`. `style` is its CSS class."""

    run: int
    style: str
    path: str


@dataclass(frozen=True)
class Tooltip:
    """The value at (x, y), shown while the pointer is between `left` and `right`."""

    left: float
    right: float
    x: float
    y: float
    text: str


@dataclass
class Chart:
    title: str
    caption: str
    blank: str = ""
    """Stands in for the drawing when there is nothing to draw."""
    x_ticks: list[tuple[float, str]] = field(default_factory=list)
    y_ticks: list[tuple[float, str]] = field(default_factory=list)
    strokes: list[Stroke] = field(default_factory=list)
    readings: list[Tooltip] = field(default_factory=list)


def history_charts(runs: Sequence[RunView]) -> list[Chart]:
    """Return the history's columns against oracle calls."""
    gains = {
        "gain": Chart("Gain over the start", "each step's rough estimate"),
        "remaining_gain": Chart("Left to gain", "each step's rough estimate"),
    }
    charts = {
        name: chart for name, chart in gains.items() if _finite(*(run.column(name) for run in runs)).size
    }
    charts |= {
        "fun": Chart("Objective", "each step's estimate ± 2 standard errors"),
        "optimality": Chart("Stationarity", "optimality; dashed: noise alone"),
        "constr_violation": Chart("Violation", "of the worst constraint"),
        "batch_size": Chart("Batch size", "samples a step"),
        "penalty": Chart("Penalty", "weight of the violation"),
        "step_norm": Chart("Step length", "distance moved"),
    }
    for column, chart in charts.items():
        _draw(chart, column, runs)
    return list(charts.values())


def _draw(chart: Chart, column: str, runs: Sequence[RunView]) -> None:
    series = [(index, "line", run.column(column)) for index, run in enumerate(runs)]
    measured = _finite(*(values for *_, values in series)).size > 0
    if column == "optimality":
        series += [(index, "line dashed", run.column("noise_floor")) for index, run in enumerate(runs)]
    if column in ("batch_size", "step_norm", "remaining_gain"):
        # Steps that drew nothing, or stayed put, would cut the curve to pieces.
        series = [(index, style, np.where(values > 0, values, np.nan)) for index, style, values in series]
    values = _finite(*(values for *_, values in series))
    if not values.any():
        chart.blank = "Zero throughout" if measured else "Not measured in this run's steps"
        return
    if column == "constr_violation" and values.max() < _ROUNDING:
        chart.blank = f"Below {_ROUNDING:g} throughout"
        return
    across = _calls_axis(runs, LEFT, RIGHT)
    up = (linear_axis if column in ("fun", "gain") else log_axis)(values, BOTTOM, TOP)
    if column == "fun":
        bands = [(values, 2 * runs[index].column("fun_stderr")) for index, _, values in series]
        # Wide early bands may stretch the axis a little, but must not flatten the curve.
        ends = _finite(values, *(middle + side * reach for middle, reach in bands for side in (-1, 1)))
        slack = np.ptp(values) / 4 or np.inf
        up = linear_axis(np.clip(ends, values.min() - slack, values.max() + slack), BOTTOM, TOP)
        for index, (middle, reach) in enumerate(bands):
            x = across.place(runs[index].spent)
            upper, lower = (_thinned(x, up.place(middle + side * reach)) for side in (1, -1))
            chart.strokes.append(Stroke(index, "band", _path(np.vstack([upper, lower[::-1]]))))
    for index, style, heights in series:
        points = _thinned(across.place(runs[index].spent), up.place(heights))
        chart.strokes.append(Stroke(index, style, _path(points)))
        if style == "line" and len(points) <= _MOST_DOTS:
            chart.strokes.append(Stroke(index, "dots", "".join(f"M{x:.1f} {y:.1f}h0" for x, y in points)))
    chart.x_ticks, chart.y_ticks = across.ticks(), up.ticks()
    if len(runs) == 1:
        chart.readings = _readings(runs[0].spent, series[0][2], across, up)


def sparklines(run: RunView, width: int, height: int) -> list[str]:
    """Return the path of each variable against oracle calls, if the history holds the points."""
    if len(run.history) < 2 or not run.path.size:
        return []
    x = _calls_axis([run], 2, width - 2).place(run.spent)
    return [
        _path(_thinned(x, linear_axis(_finite(values), height - 1, 1).place(values)))
        if _finite(values).size
        else ""
        for values in run.path.T
    ]


def whiskers(estimates: Sequence[NamedEstimate | None], width: int, row: int) -> list[Stroke]:
    """Return several runs' estimates of one quantity on a common scale, one below the other."""
    spans = {
        index: np.array([*(each.interval or (each.value, each.value)), each.value])
        for index, each in enumerate(estimates)
        if each is not None and math.isfinite(each.value)
    }
    strokes = []
    for index, span in spans.items():
        axis = linear_axis(_finite(*spans.values()), 4, width - 4)
        (low, high, middle), y = axis.place(np.where(np.isfinite(span), span, span[2])), row * (index + 0.5)
        if np.isinf(span).any():
            strokes.append(Stroke(index, "line dashed", f"M0 {y}H{width}"))
        else:
            strokes.append(Stroke(index, "line", f"M{low:.1f} {y}H{high:.1f}"))
        strokes.append(Stroke(index, "dots", f"M{middle:.1f} {y}h0"))
    return strokes


def _calls_axis(runs: Sequence[RunView], start: float, stop: float) -> Axis:
    """Return a log axis where batches grow, which would crowd most steps at the left, else a linear one."""
    calls = _finite(*(run.spent for run in runs))
    if np.median(calls) < calls.max() / 5:
        return log_axis(np.maximum(calls, 1), start, stop, whole_decades=False)
    return linear_axis(np.append(calls, 0.0), start, stop, margin=0.0)


def _readings(calls: Array, values: Array, across: Axis, up: Axis) -> list[Tooltip]:
    steps = np.flatnonzero(np.isfinite(calls) & np.isfinite(values))
    if steps.size == 0:
        return []
    strips = np.round(across.place(calls[steps]) / WIDTH * _READINGS)
    steps = steps[np.append(strips[1:] != strips[:-1], True)]
    x, y = across.place(calls[steps]).round(1), up.place(values[steps]).round(1)
    edges = np.r_[LEFT, (x[1:] + x[:-1]) / 2, WIDTH].round(1)
    return [
        Tooltip(
            edges[at],
            edges[at + 1],
            x[at],
            y[at],
            f"step {step + 1:,}, {calls[step]:,.0f} calls: {values[step]:.5g}",
        )
        for at, step in enumerate(steps)
    ]


def _finite(*arrays: Array) -> Array:
    values = np.concatenate(arrays)
    return np.asarray(values[np.isfinite(values)])


def _thinned(x: Array, y: Array) -> Array:
    """Return the known points, keeping only the highest and lowest of those in one column of pixels."""
    points = np.column_stack([x, y])[~(np.isnan(x) | np.isnan(y))]
    if len(points) <= 2 * WIDTH:
        return np.asarray(points)
    starts = np.flatnonzero(np.diff(np.floor(points[:, 0]), prepend=-1))
    extremes = [pick.reduceat(points[:, 1], starts) for pick in (np.minimum, np.maximum)]
    return np.column_stack([np.repeat(points[starts, 0], 2), np.column_stack(extremes).ravel()])


def _path(points: Array) -> str:
    return "M" + "L".join(f"{x:.1f} {y:.1f}" for x, y in points) if len(points) else ""
