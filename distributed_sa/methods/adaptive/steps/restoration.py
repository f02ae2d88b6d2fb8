"""Steps on the constraints alone, which cost no oracle calls."""

from contextlib import suppress

import numpy as np
from numpy.random import Generator

from ....errors import OracleError
from ..domain import Domain
from .linearization import Linearization
from .trust_region import normal_step

_STEPS = 200
_NUDGES = (1e-3, 0.1, 1.0, 10.0, 100.0)


def project(start: Linearization) -> Linearization:
    """Return the point that Gauss-Newton steps on the violation lead to. It may still be infeasible."""
    if start.settled:
        return start
    return Linearization(start.problem, _descend(start, reweigh=True).x, start.scale)


def restore(start: Linearization, domain: Domain, rng: Generator) -> Linearization:
    """Return a feasible point near the start, or else a local minimizer of the violation's 2-norm."""
    problem, scale = start.problem, start.scale
    if (best := project(start)).feasible:
        return best
    # Scales that suited the start can make the steps zigzag once they have brought it far nearer to 0.
    scale = np.minimum(scale, np.maximum(np.abs(best.x), np.abs(best.x).mean()) + 1e-8 * scale)
    if (best := project(Linearization(problem, best.x, scale))).feasible:
        return best
    plain = np.full_like(start.weights, start.weights.min())
    best = _descend(Linearization(problem, best.x, scale, plain), reweigh=False)
    # A saddle or a maximum of the violation also stops the descent; a nudge tells it from a minimum.
    for nudge in _NUDGES:
        if best.feasible:
            break
        # A constraint that is undefined so far out has no say in whether this point is a minimum.
        with suppress(OracleError):
            x = best.x + domain.line(best.x, nudge * scale, rng)
            moved = Linearization(problem, x, np.maximum(scale, np.abs(x - best.x)), plain)
            other = _descend(moved, reweigh=False) if moved.defined else best
            if other.violation(other.values) < (1 - 1e-6) * best.violation(best.values):
                best = other
    return Linearization(problem, best.x, scale)


def _descend(here: Linearization, reweigh: bool) -> Linearization:
    radius, origin = 1.0, here.x

    for _ in range(_STEPS):
        violation = here.violation(here.values)
        step = normal_step(here, radius)
        promised = violation - here.violation(here.values + here.matrix @ step / here.weights)
        if promised <= 1e-13 * violation or radius < 1e-13:
            break
        x = here.moved(here.x, step)
        gained = violation - here.violation(here.problem.constraints.values(x))
        if gained >= 0.25 * promised:
            # A variable that travels beyond its scale had too small a one.
            scale = np.maximum(here.scale, np.minimum(np.abs(x - origin), np.abs(x)))
            there = Linearization(here.problem, x, scale, None if reweigh else here.weights)
            if there.defined:
                here, radius = there, radius * (2 if gained >= 0.75 * promised else 1)
                continue
        if here.feasible:
            break
        radius = float(np.abs(step).max()) / 3
    return here
