"""What a chart is made of. The templates turn it into SVG, and escape all text."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ...arrays import Array

WIDTH, HEIGHT = 380, 200
LEFT, RIGHT, TOP, BOTTOM = 52, 366, 20, 176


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
    x_ticks: list[tuple[float, str]] = field(default_factory=list)
    y_ticks: list[tuple[float, str]] = field(default_factory=list)
    strokes: list[Stroke] = field(default_factory=list)
    readings: list[Tooltip] = field(default_factory=list)


def readings(x: Array, y: Array, texts: Sequence[str]) -> list[Tooltip]:
    """Return a tooltip for each of some points in ascending x, shown while it is the nearest."""
    edges = np.r_[LEFT, (x[1:] + x[:-1]) / 2, WIDTH].round(1)
    return list(map(Tooltip, edges[:-1], edges[1:], x.round(1), y.round(1), texts))


def finite(*arrays: Array) -> Array:
    values = np.concatenate(arrays)
    return np.asarray(values[np.isfinite(values)])


def line(x: Array, y: Array) -> str:
    return _path(_thinned(x, y))


def band(x: Array, lower: Array, upper: Array) -> str:
    return _path(np.vstack([_thinned(x, upper), _thinned(x, lower)[::-1]]))


def dots(x: Array, y: Array) -> str:
    return "".join(f"M{across:.1f} {up:.1f}h0" for across, up in _thinned(x, y))


def bars(x: Array, lower: Array, upper: Array) -> str:
    rows = np.column_stack([x, lower, upper])
    return "".join(f"M{at:.1f} {low:.1f}V{high:.1f}" for at, low, high in rows[~np.isnan(rows).any(axis=1)])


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
