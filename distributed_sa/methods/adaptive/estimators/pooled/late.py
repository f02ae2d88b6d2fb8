"""Samples that come after the point has moved on.

Slow samples may differ from quick ones, so a pool without them would be biased. The steps' secants
carry them to the current point, where they count as if they had come in time.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .....arrays import Array
from ...constants import TRAIL_POINTS
from ...lagrangian import Lagrangian
from ...orders import Arrival, Role, with_role
from ..base import Knowledge
from .model import PoolModel, PoolState
from .pool import Pool
from .readings import Query, Reader

Trail = tuple[tuple[Array, Pool], ...]


def trails(trail: Trail, here: Array, there: Array, turn: Pool, knowledge: Knowledge) -> tuple[Trail, Trail]:
    """Return the trails that lead to both ends of a step, over which the Jacobian has made this `turn`."""
    if not (trail or with_role(knowledge.pending, Role.GRADIENTS)):
        return (), ()
    none = Pool(0 * turn.jacobian, 0 * turn.covariance)
    earlier = [each for each in trail[-TRAIL_POINTS:] if (each[0] != here).any()]
    to_here = (*earlier, (there, none - turn), (here, none))
    return to_here, (*((x, change + turn) for x, change in earlier), (here, turn), (there, none))


def with_values(state: PoolState, offset: Array, means: Array, count: int) -> PoolState:
    """Average in the means of `count` samples at this offset from the current point, unless they failed."""
    assert state.means is not None and state.pool is not None  # noqa: PT018
    if np.isnan(means[0]):
        return state
    worth, gap = state.worth + count, np.nan_to_num(means - state.means - state.pool.jacobian @ offset)
    return replace(state, means=state.means + count / worth * gap, worth=worth)


def with_late(model: PoolModel, lagrangian: Lagrangian, late: Sequence[Arrival]) -> PoolState:
    """Pool the gradient at each order's first point. One that has left the trail is too far back to tell."""
    state, n, frame = model.state, model.here.x.size, model.predict(lagrangian).assessment.frame
    for at, (order, _) in enumerate(late):
        x = order.batch.points[0]
        change = next((change for point, change in state.trail if (point == x).all()), None)
        if order.query is None or change is None:
            continue
        # The values that rank a tail's gradients follow them.
        reader = Reader(order.batch.raw, at + 1 < len(late) and late[at + 1].order.query is None)
        answers = [answer for _, answer in late[at : at + 2]]
        (reading,) = reader.read([Query((order.query,))], answers, model.knowledge, lagrangian.weights)
        if reading is None:
            continue
        if order.batch.oracle == "fun":
            means = reading.means[:, 0 if model.with_values else n * (reading.means.shape[1] // (n + 1))]
            state = with_values(state, x - model.here.x, means, reading.count)
        if order.batch.oracle == "grad" or model.source.gives_values:
            assert state.pool is not None and state.spread is not None  # noqa: PT018
            seen = Pool(reading.means[:, :n], state.spread.covariance / reading.count) + change
            on_face = len(order.batch.points) < model.source.calls and model.source.gives_values
            pool = state.pool.blended(seen, frame, face_only=on_face)
            state = replace(state, pool=pool, samples=state.samples + reading.count)
    return state
