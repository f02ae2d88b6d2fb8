"""Which point the regression holds after a round: the last one, the trial point or the best probe."""

from dataclasses import replace
from math import sqrt
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from ....arrays import Array, Mask
from ..constants import (
    CAUTION,
    JITTER,
    SIGNIFICANT,
    UPHILL,
)
from ..steps.lattice import settled
from .base import Move
from .probes import Probes
from .surface import Surface

if TYPE_CHECKING:
    from .regression import Regression, RegressionState


def move_after(model: "Regression", state: "RegressionState", probes: Probes, values: Array) -> Move:
    """Refit, and move to the trial point or the best probe if the fit prefers it to the current point."""
    surface, points, x, gain = state.fitted(), probes.points, model.here.x, 0.0
    assert surface is not None
    if not surface.flat and (rivals := _rivals(model, surface, points, np.flatnonzero(np.isfinite(values)))):
        places = state.region.coordinates(np.array([x, *rivals.values()]))
        rises = surface.contrasts(places, np.hstack([-np.ones((len(rivals), 1)), np.eye(len(rivals))]))
        promising = surface.promising(places)
        bounds = np.where(
            promising[1:],
            rises.mean + CAUTION * np.sign(list(rivals)) * np.sqrt(np.abs(rises.variances)),
            np.inf,
        )
        bounds[_plainly_uphill(model, state, probes, values)[list(rivals)] & model.here.feasible] = np.inf
        if bounds.min() < (0 if promising[0] and model.here.feasible else np.inf):
            index = list(rivals)[best := int(bounds.argmin())]
            before, after = surface.link.back(surface.heights(places[[0, best + 1]]))
            x, gain = rivals[index], float(before - after)
            if state.holdout is not None:
                # On the common samples the gain between feasible probes is known, and the fit may be far off.
                ends = np.array([state.holdout.best, points[index]])
                if (np.abs(ends - [model.here.x, x]) <= JITTER * model.here.scale).all():
                    gain = float(np.nan_to_num(state.holdout.value - values[index], nan=gain))
                state = replace(
                    state, holdout=replace(state.holdout, best=points[index], value=float(values[index]))
                )
    return Move(model.changed(x, state, surface), gain, probes.size, not np.isfinite(values).all())


def _plainly_uphill(model: "Regression", state: "RegressionState", probes: Probes, values: Array) -> Mask:
    """Mark the probes that their samples show to be far above the best, whatever the fit smooths over."""
    merits, error = _merits(model, probes.points, values), state.archive.noise / sqrt(probes.size)
    if (holdout := state.holdout) is None:
        best, error = np.fmin.reduce(merits), SIGNIFICANT * error
    else:
        best = _merits(model, holdout.best[None], np.array([holdout.value]))[0]
    return np.asarray(merits - best > UPHILL * error + 1e-9 * abs(best))


def _rivals(
    model: "Regression", surface: Surface, points: Array, answered: NDArray[np.intp]
) -> dict[int, Array]:
    """Return the trial point and the probe with the least Lagrangian, moved onto the constraints."""
    problem, rivals = model.setting.problem, {}
    merits = _merits(
        model,
        points[answered],
        surface.link.back(surface.heights(surface.region.coordinates(points[answered]))),
    )
    for index in dict.fromkeys([*answered[np.argsort(merits)[:1]], *answered[answered == 0]]):
        if (point := settled(problem, points[index], model.here.scale)).defined and point.feasible:
            rivals[int(index)] = point.x
    return rivals


def _merits(model: "Regression", points: Array, values: Array) -> Array:
    """Return the Lagrangian at points where the objective has these values."""
    if model.surface is None or not (multipliers := model.expansion.assessment.split.multipliers).any():
        return values
    return np.asarray(values + [model.setting.problem.constraints.values(x) @ multipliers for x in points])
