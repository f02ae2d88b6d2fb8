"""The chart of the workers that were busy, and of those present, over a run's time."""

from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...results.summary import duration
from ...results.usage import Usage, end_to_end
from .axes import linear_axis
from .charts import BOTTOM, LEFT, RIGHT, TOP, Chart, Stroke, band, line, readings

_UNITS = (("days", 86_400), ("hours", 3600), ("minutes", 60))
_READINGS = 64
_HEADROOM = 1.06


def timeline(usage: Usage) -> Chart | None:
    """Return None if no call was timed."""
    if not usage.timelines:
        return None
    whole = end_to_end(usage.timelines)
    edges, busy, present = np.array([0, *whole.seconds]), np.array(whole.busy), np.array(whole.present)
    unit, length = next((each for each in _UNITS if edges[-1] >= 3 * each[1]), ("seconds", 1))
    across = linear_axis(edges / length, LEFT, RIGHT, margin=0.0)
    up = linear_axis(np.array([0, _HEADROOM * max(busy.max(), present.max(), 1)]), BOTTOM, TOP, margin=0.0)
    up = replace(up, marks=tuple(mark for mark in up.marks if mark[0] % 1 == 0))
    x = across.place(edges / length)
    steps, heights = x.repeat(2)[1:-1], up.place(busy).repeat(2)

    chart = Chart("Busy workers", f"over the run's {unit}", across.ticks(), up.ticks())
    chart.strokes.append(Stroke(0, "area", band(steps, np.full_like(steps, BOTTOM), heights)))
    if present.any():
        chart.caption += "; dashed: workers present"
        chart.strokes.append(Stroke(0, "line dashed ink", line(steps, up.place(present).repeat(2))))
    if resumes := x[np.cumsum([len(each.seconds) for each in usage.timelines])[:-1]].tolist():
        chart.caption += "; upright lines: resumes"
        chart.strokes.append(Stroke(1, "line", "".join(f"M{at:.1f} {TOP}V{BOTTOM}" for at in resumes)))
    shown = slice(None, None, -(-busy.size // _READINGS))
    texts = _texts(_middles(edges)[shown], busy[shown], present[shown])
    chart.readings = readings(_middles(x)[shown], up.place(busy[shown]), texts)
    return chart


def _middles(edges: Array) -> Array:
    return (edges[1:] + edges[:-1]) / 2


def _texts(seconds: Array, busy: Array, present: Array) -> list[str]:
    return [
        f"at {duration(when)}: {working:,.1f} busy" + f" of {there:,.0f}" * bool(there)
        for when, working, there in zip(seconds, busy, present, strict=True)
    ]
