"""The small drawing in a table's row: an estimate on its own scale, beside what it is to be compared with."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...results.summary import NamedEstimate
from .axes import linear_axis, variable_axis
from .charts import Stroke, finite

_FARTHEST_LIMIT = 50
"""In spans of all else on the gauge. A limit farther off would squeeze the rest into one spot."""


@dataclass(frozen=True)
class Gauge:
    """Places in per cent of the width. `marks` pairs a CSS class with a place.

    An `unbounded` interval is that of a variable which is not determined.
    """

    allowed: tuple[float, float] | None
    interval: tuple[float, float] | None
    unbounded: bool
    marks: list[tuple[str, float]]
    ticks: list[tuple[float, str]]


def gauge(
    estimate: NamedEstimate,
    limits: tuple[float, float],
    others: Sequence[tuple[str, float]] = (),
    *,
    log: bool = False,
    keep_limits: bool = False,
) -> Gauge | None:
    """Return None for an estimate that is unknown. Limits far from all else are left off, unless kept."""
    if not math.isfinite(estimate.value):
        return None
    ends = np.array(estimate.interval or () if not estimate.whole else (), float)
    marks = [*others, ("estimate", estimate.value)]
    shown, walls = finite(ends, np.array([value for _, value in marks])), finite(np.array(limits))
    if log:
        shown, walls = shown[shown > 0], walls[walls > 0]
    if not keep_limits:
        inner, outer = (np.log(each) if log else each for each in (shown, walls))
        centre = inner[-1]
        span = max(np.ptp(inner), 1.0 if log or estimate.whole else abs(centre) / 10) or np.inf
        walls = walls[np.abs(outer - centre) <= _FARTHEST_LIMIT * span]
    axis = variable_axis(np.append(shown, walls), 0, 100, log=log, whole=estimate.whole)

    def place(value: float) -> float:
        return round(float(axis.place(np.asarray(max(value, 0.0) if log else value))), 2)

    return Gauge(
        (place(limits[0]), place(limits[1])) if np.isfinite(limits).any() else None,
        (place(ends[0]), place(ends[1])) if ends.size and not np.isnan(ends).any() else None,
        bool(np.isinf(ends).any()),
        [(style, place(value)) for style, value in [*(("limit", wall) for wall in walls), *marks]],
        axis.ticks(),
    )


def whiskers(estimates: Sequence[NamedEstimate | None], width: int, row: int) -> list[Stroke]:
    """Return several runs' estimates of one quantity on a common scale, one below the other."""
    spans = {
        index: np.array([*(each.interval or (each.value, each.value)), each.value])
        for index, each in enumerate(estimates)
        if each is not None and math.isfinite(each.value)
    }
    strokes = []
    for index, span in spans.items():
        axis = linear_axis(finite(*spans.values()), 4, width - 4)
        (low, high, middle), y = axis.place(np.where(np.isfinite(span), span, span[2])), row * (index + 0.5)
        if np.isinf(span).any():
            strokes.append(Stroke(index, "line dashed", f"M0 {y}H{width}"))
        else:
            strokes.append(Stroke(index, "line", f"M{low:.1f} {y}H{high:.1f}"))
        strokes.append(Stroke(index, "dots", f"M{middle:.1f} {y}h0"))
    return strokes
