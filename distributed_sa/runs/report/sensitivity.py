"""Charts of the objective along each variable, or the reason why there are none."""

from dataclasses import dataclass, field

import numpy as np

from ...errors import RunFolderError
from ...results.summary import NamedEstimate
from ..reading import load_evaluations
from ..statement import stated_objective
from ..view import RunView
from .axes import Axis, linear_axis, variable_axis
from .charts import BOTTOM, LEFT, RIGHT, TOP, Chart, Stroke, band, bars, dots, line, readings
from .slices import Slice, UnsupportedError, estimate_slices


@dataclass(frozen=True)
class Sensitivity:
    """`left_out` names the variables without a chart. With no chart at all, `reason` says why."""

    charts: list[Chart] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)
    reason: str = ""


def sensitivity_of(run: RunView) -> Sensitivity:
    try:
        slices = _slices(run)
    except (UnsupportedError, RunFolderError) as error:
        return Sensitivity(reason=str(error))
    # One scale for all, so that a variable that matters little looks flat.
    ends = [each.change + side * each.reach for each in slices if each for side in (-1, 1)]
    up = linear_axis(np.concatenate(ends), BOTTOM, TOP)
    rows = list(zip(run.variables, slices, run.flags("log_scale").tolist(), strict=True))
    return Sensitivity(
        [_chart(variable, found, log, up) for variable, found, log in rows if found],
        [variable.name for variable, found, _ in rows if not found],
    )


def _slices(run: RunView) -> list[Slice | None]:
    if (evaluations := load_evaluations(run.folder)) is None:
        raise UnsupportedError("The curves are fitted to the run's calls, and it kept none.")
    if run.manifest.method == "composite":
        raise UnsupportedError("The calls of a composite problem hold only the noisy part of its objective.")
    statistic = stated_objective(run.manifest.statement)
    if statistic is None and not run.manifest.problem.get("objective", "Mean(").startswith("Mean("):
        raise UnsupportedError(
            "The run's folder doesn't hold the formula that makes the objective of the outputs."
        )
    x = np.asarray(run.last.x, float)
    return estimate_slices(evaluations, x, run.flags("integrality"), run.flags("log_scale"), statistic)


def _chart(variable: NamedEstimate, found: Slice, log: bool, up: Axis) -> Chart:
    values = variable.value * np.exp(found.offsets) if log else variable.value + found.offsets
    across = variable_axis(values, LEFT, RIGHT, log=log, whole=variable.whole)
    x, y = across.place(values), up.place(found.change)
    low, high = (up.place(found.change + side * found.reach) for side in (-1, 1))
    paths = [("line", bars(x, low, high)), ("line dashed", line(x, y)), ("dots", dots(x, y))]
    if not variable.whole:
        paths = [("band", band(x, low, high)), ("line", line(x, y))]
    centre = found.offsets == 0
    paths = [
        ("zero", f"M{LEFT} {y[centre][0]:.1f}H{RIGHT}"),
        *paths,
        ("dots large ink", dots(x[centre], y[centre])),
    ]
    digits = int(np.clip(3 + np.log10(np.abs(values).max() / (np.ptp(values) or 1.0)), 3, 15))
    texts = [
        f"{value:.{digits}g}: {change + 0.0:+.3g} ± {reach:.2g}"
        for value, change, reach in zip(values, found.change, found.reach, strict=True)
    ]
    if (np.abs(found.change) > found.reach).any():
        caption = f"changes the objective by up to {_two_digits(np.abs(found.change).max())}"
    else:
        caption = f"no clear effect: at most {_two_digits((np.abs(found.change) + found.reach).max())}"
    strokes = [Stroke(0, *path) for path in paths]
    return Chart(variable.name, f"{caption} here", across.ticks(), up.ticks(), strokes, readings(x, y, texts))


def _two_digits(value: float) -> str:
    return f"{float(f'{value:.2g}'):g}"
