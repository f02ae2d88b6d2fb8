"""Charts of a run's history against its oracle calls."""

from collections.abc import Sequence

import numpy as np

from ...arrays import Array
from ..view import RunView
from .axes import Axis, linear_axis, log_axis
from .charts import (
    BOTTOM,
    LEFT,
    RIGHT,
    TOP,
    WIDTH,
    Chart,
    Stroke,
    Tooltip,
    band,
    dots,
    finite,
    line,
    readings,
)

_MOST_DOTS = 40
_READINGS = 48
_NO_VIOLATION = 1e-7
"""A method that keeps to the constraints leaves less than this."""
_PROGRESS = {
    "gain": ("Gain over the start", "each step's rough estimate"),
    "remaining_gain": ("Likely left to gain", "each step's rough estimate, not a bound"),
    "fun": ("Objective", "each step's estimate ± 2 standard errors"),
    "constr_violation": ("Violation", "of the worst constraint"),
}
_DIAGNOSTICS = {
    "optimality": ("Stationarity", "optimality; dashed: noise alone"),
    "batch_size": ("Batch size", "samples a step"),
    "step_norm": ("Step length", "distance moved"),
    "penalty": ("Penalty", "weight of the violation"),
}


def progress_charts(runs: Sequence[RunView]) -> list[Chart]:
    return _charts(_PROGRESS, runs)


def diagnostic_charts(runs: Sequence[RunView]) -> list[Chart]:
    return _charts(_DIAGNOSTICS, runs)


def sparklines(run: RunView, width: int, height: int) -> list[str]:
    """Return the path of each variable against oracle calls, if the history holds the points."""
    if len(run.history) < 2 or not run.path.size:
        return []
    x = _calls_axis([run], 2, width - 2).place(run.spent)
    path = np.log(run.path, out=run.path.copy(), where=run.flags("log_scale"))
    return [
        line(x, linear_axis(finite(values), height - 1, 1).place(values)) if finite(values).size else ""
        for values in path.T
    ]


def _charts(titles: dict[str, tuple[str, str]], runs: Sequence[RunView]) -> list[Chart]:
    """Leave out a column with fewer than two values, or that is zero throughout."""
    charts = []
    for column, (title, caption) in titles.items():
        sizes = np.abs(finite(*(run.column(column) for run in runs)))
        if sizes.size > 1 and sizes.max() > (_NO_VIOLATION if column == "constr_violation" else 0.0):
            charts.append(Chart(title, caption))
            _draw(charts[-1], column, runs)
    return charts


def _draw(chart: Chart, column: str, runs: Sequence[RunView]) -> None:
    series = [(index, "line", run.column(column)) for index, run in enumerate(runs)]
    if column == "optimality":
        series += [(index, "line dashed", run.column("noise_floor")) for index, run in enumerate(runs)]
    if column in ("batch_size", "step_norm", "remaining_gain"):
        # Steps that drew nothing, or stayed put, would cut the curve to pieces.
        series = [(index, style, np.where(values > 0, values, np.nan)) for index, style, values in series]
    values = finite(*(values for *_, values in series))
    across = _calls_axis(runs, LEFT, RIGHT)
    up = (linear_axis if column in ("fun", "gain") else log_axis)(values, BOTTOM, TOP)
    if column == "fun":
        bands = [(values, 2 * runs[index].column("fun_stderr")) for index, _, values in series]
        # Wide early bands may stretch the axis a little, but must not flatten the curve.
        ends = finite(values, *(middle + side * reach for middle, reach in bands for side in (-1, 1)))
        slack = np.ptp(values) / 4 or np.inf
        up = linear_axis(np.clip(ends, values.min() - slack, values.max() + slack), BOTTOM, TOP)
        for index, (middle, reach) in enumerate(bands):
            outline = band(
                across.place(runs[index].spent), up.place(middle - reach), up.place(middle + reach)
            )
            chart.strokes.append(Stroke(index, "band", outline))
    for index, style, heights in series:
        x, y = across.place(runs[index].spent), up.place(heights)
        chart.strokes.append(Stroke(index, style, line(x, y)))
        if style == "line" and finite(y).size <= _MOST_DOTS:
            chart.strokes.append(Stroke(index, "dots", dots(x, y)))
    chart.x_ticks, chart.y_ticks = across.ticks(), up.ticks()
    if len(runs) == 1:
        chart.readings = _step_readings(runs[0].spent, series[0][2], across, up)


def _calls_axis(runs: Sequence[RunView], start: float, stop: float) -> Axis:
    """Return a log axis where batches grow, which would crowd most steps at the left, else a linear one."""
    calls = finite(*(run.spent for run in runs))
    if np.median(calls) < calls.max() / 5:
        return log_axis(np.maximum(calls, 1), start, stop, whole_decades=False)
    return linear_axis(np.append(calls, 0.0), start, stop, margin=0.0)


def _step_readings(calls: Array, values: Array, across: Axis, up: Axis) -> list[Tooltip]:
    steps = np.flatnonzero(np.isfinite(calls) & np.isfinite(values))
    strips = np.round(across.place(calls[steps]) / WIDTH * _READINGS)
    steps = steps[np.append(strips[1:] != strips[:-1], True)]
    texts = [f"step {step + 1:,}, {calls[step]:,.0f} calls: {values[step]:.5g}" for step in steps]
    return readings(across.place(calls[steps]), up.place(values[steps]), texts)
