"""Minimizes ‖c‖ from a given point by least-norm steps, which cost no oracle calls."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from ....arrays import Array
from .euclidean import ConstraintModel, length, reach
from .gram import EPS

Linearize = Callable[[Array], ConstraintModel | None]
"""Returns the constraints' model at a point, or None where they are not finite."""


class Restored(NamedTuple):
    """`verdict` is "infeasible" at a local minimizer of ‖c‖ that is no root, and "unsettled" short of one."""

    x: Array
    verdict: Literal["feasible", "infeasible", "unsettled"]


def is_feasible(x: Array, model: ConstraintModel) -> bool:
    """Tell whether every row holds to 1e-8, or to its own rounding error if that is larger."""
    return bool(
        (np.abs(model.values) <= np.maximum(16 * EPS * (abs(model.jacobian) @ np.abs(x)), 1e-8)).all()
    )


def restore(x: Array, model: ConstraintModel, linearize: Linearize) -> Restored:
    """Move x, where the constraints have `model`, to a root of c nearby or else to a minimizer of ‖c‖."""
    x, model = _descend(x, model, linearize)
    # θ is also zero at a saddle or a maximum of ‖c‖, such as the centre of a sphere. A nudge leaves those.
    for attempt in range(4):
        if is_feasible(x, model):
            break
        nudged = x + (-1) ** attempt * 1e-3 * np.maximum(np.abs(x), 1) * np.sin(
            (1 + attempt // 2) * np.arange(1, x.size + 1)
        )
        if (there := linearize(nudged)) is not None:
            nudged, there = _descend(nudged, there, linearize)
            if length(there.values) < (1 - 1e-9) * length(model.values):
                x, model = nudged, there
    if is_feasible(x, model):
        return Restored(x, "feasible")
    # θ looks one unit ahead, which is too little to judge by when x is large.
    stationary = model.theta() * reach(x) <= 1e-4 * length(model.values)
    return Restored(x, "infeasible" if stationary else "unsettled")


def _descend(x: Array, model: ConstraintModel, linearize: Linearize) -> tuple[Array, ConstraintModel]:
    """Levenberg and Marquardt's method, undamped while that works, until no step lowers ‖c‖."""
    damping = 0.0
    for _ in range(200):
        violation = length(model.values)
        move = -(model.jacobian.T @ model.gram.solve(model.values, damping))
        size = length(move)
        # Without damping, the part of c that J can't reach may drown the rest; so that alone ends nothing.
        negligible = size <= EPS * length(x) or size * model.gram.norm <= EPS * violation
        if negligible and (damping > 0 or not (model.jacobian.T @ model.values).any()):
            break
        promised = violation - length(model.values + model.jacobian @ move)
        # A nearly singular J would otherwise send x to a root far away.
        there = linearize(x + move) if size <= reach(x) else None
        gained = -1.0 if there is None else violation - length(there.values)
        if there is not None and gained > max(promised / 4, 0.0):
            x, model, damping = x + move, there, damping / 3
        elif is_feasible(x, model):
            break
        else:
            damping = 4 * damping or 1e-3 * length(model.jacobian.T @ model.values) / reach(x)
    return x, model
