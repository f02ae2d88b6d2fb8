"""Where a round measures slopes and curvatures, and what its answers say of them.

All points of a stencil get the same samples. Each estimate is a fixed combination of the points, so its error
follows from how that combination differs between samples, whatever the noise is like.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy import sparse

from .....arrays import Array
from .....errors import InputError
from .....sampling.batch import Batch
from .....sampling.draws import Draws
from ...constants import SHARE_OF_ROOM, TINY
from ...domain import dual_basis
from ..base import Setting


@dataclass(frozen=True)
class Stencil:
    """The first of the `points` is the center, and the columns of `directions` are each one width long.

    The rows of `first` combine the points into the slopes along the directions, and those of `second` into
    a'Hb for the Hessian H and each pair (a, b) of `pairs`. The first few pairs have a = b.
    """

    points: Array
    directions: Array
    dual: Array
    first: Array
    second: Array
    pairs: Array

    @property
    def diagonal(self) -> Array:
        """The direction of each pair that has a = b."""
        return np.asarray(self.pairs[self.pairs[:, 0] == self.pairs[:, 1], 0])


def directions_at(setting: Setting, x: Array, widths: Array) -> Array:
    """Return moves of about one width that keep to the domain, and are whole in the integer variables.

    An integer moves alone, unless an equality marked `keep_feasible` makes it trade with another.
    """
    domain, integers, constraints = setting.domain, setting.problem.integers, setting.problem.constraints
    if not integers.any():
        return np.asarray(domain.directions(x, widths).toarray())
    widths = np.where(integers, np.maximum(np.rint(widths), 1.0), widths)
    equalities = constraints.kept & (constraints.lower == constraints.upper)
    tied = np.zeros(x.size, bool)
    if (equalities := equalities & constraints.linear_in(integers, x)).any():
        tied = abs(constraints.jacobian(x)[equalities]).sum(axis=0) > 0
    movable = np.isin(np.arange(x.size), domain.movable)
    parts = [np.diag(widths)[:, movable & integers & ~tied]]
    parts.append(domain.directions(x, widths, np.flatnonzero(movable & ~integers & ~tied)).toarray())
    if (movable & tied).any():
        trades = domain.directions(x, np.ones(x.size), np.flatnonzero(movable & tied)).toarray()
        if (tied & ~integers).any() or np.abs(trades - np.rint(trades)).max(initial=0.0) > 1e-9:
            raise InputError(
                "An equality marked keep_feasible ties integer variables to continuous ones, or by unequal "
                "coefficients, so a move by one unit can't keep to it. Remove the mark: the answer will "
                "still satisfy the equality."
            )
        parts.append(np.rint(trades) * widths[tied].min())
    return np.hstack(parts)


def forward(setting: Setting, x: Array, widths: Array, rng: Generator | None = None) -> Stencil:
    """Return one point along each direction: with `rng`, to a side that it picks."""
    directions = directions_at(setting, x, widths)
    directions = directions * (1.0 if rng is None else rng.choice([-1.0, 1.0], directions.shape[1]))
    ahead, behind = np.minimum(SHARE_OF_ROOM * np.array(setting.domain.room(x, directions)), 1.0)
    points = setting.domain.clip(x + (directions * np.where(ahead >= behind, ahead, -behind)).T)
    directions, count = (points - x).T, len(points)
    first = np.hstack([-np.ones((count, 1)), np.eye(count)])
    return _stencil(np.vstack([x, points]), directions, widths, first, np.zeros((0, count + 1)), [])


def central(
    setting: Setting, x: Array, widths: Array, blocked: Array, crossings: int, rng: Generator
) -> Stencil:
    """Return two points along each direction, on both sides where there is room, and some diagonal ones.

    `blocked` limits the move of each variable up and down, where the oracle has failed.
    """
    domain, directions = setting.domain, directions_at(setting, x, widths)
    units = np.abs(directions[setting.problem.integers]).max(axis=0, initial=0.0)
    rooms = np.array(domain.room(x, directions))
    with np.errstate(divide="ignore", invalid="ignore"):
        for room, sign in zip(rooms, (1, -1), strict=True):
            allowed = np.where(sign * directions > 0, blocked[0][:, None], blocked[1][:, None])
            np.fmin(room, np.fmin.reduce(allowed / np.abs(directions)), out=room)
    points, firsts, seconds, leads, kept, pairs = [x], [], [], [], list[int](), []
    for column, (ahead, behind) in enumerate(rooms.T):
        if not (offsets := _offsets(ahead, behind, units[column])):
            continue
        places = [0, *range(len(points), len(points) + len(offsets))]
        points += [x + offset * directions[:, column] for offset in offsets]
        weights = np.linalg.inv(np.vander([0.0, *offsets], increasing=True))
        firsts.append((places, weights[1]))
        if len(offsets) > 1:
            seconds.append((places, 2 * weights[2]))
            pairs.append((len(kept), len(kept)))
        leads.append(list(zip(places[1:], offsets, strict=True)))
        kept.append(column)
    directions = directions[:, kept]
    for one, other in rng.permutation(np.transpose(np.triu_indices(len(kept), 1)))[:crossings]:
        (at_one, along), (at_other, across) = (leads[at][rng.integers(len(leads[at]))] for at in (one, other))
        move = along * directions[:, one] + across * directions[:, other]
        if domain.room(x, move[:, None])[0][0] >= 1 - 1e-12:
            weights = np.array([1.0, -1.0, -1.0, 1.0]) / (along * across)
            seconds.append(([0, at_one, at_other, len(points)], weights))
            pairs.append((one, other))
            points.append(x + move)
    first, second = np.zeros((len(firsts), len(points))), np.zeros((len(seconds), len(points)))
    for matrix, entries in ((first, firsts), (second, seconds)):
        for row, (places, weights) in zip(matrix, entries, strict=True):
            row[places] = weights
    whole = np.where(setting.problem.integers, np.rint(points), domain.clip(np.array(points)))
    return _stencil(whole, directions, widths, first, second, pairs)


def resized(widths: Array, stencil: Stencil, factors: Array) -> Array:
    """Return the widths after each of the stencil's directions has been multiplied by its factor."""
    shares = np.abs(stencil.directions / widths[:, None])
    return np.asarray(widths * np.exp(shares @ np.log(factors) / (shares.sum(axis=1) + TINY)))


def _offsets(ahead: float, behind: float, unit: float) -> list[float]:
    """Return multiples of a direction that has this room. They are whole in `unit` integer steps, if any."""
    if unit:
        ahead, behind = (np.floor(min(room, 2.0) * unit + 1e-9) / unit for room in (ahead, behind))
    else:
        ahead, behind = SHARE_OF_ROOM * ahead, SHARE_OF_ROOM * behind
    if (both := min(ahead, behind, 1.0)) >= min(max(ahead, behind), 1.0) / 8 and both > 0:
        return [both, -both]
    far = min(max(ahead, behind), 2.0)
    near = np.floor(far / 2 * unit + 1e-9) / unit if unit else far / 2
    return [length if ahead >= behind else -length for length in (near, far) if length > 0]


def _stencil(
    points: Array, directions: Array, widths: Array, first: Array, second: Array, pairs: list[tuple[int, int]]
) -> Stencil:
    dual = dual_basis(sparse.csc_array(directions), widths).toarray() if directions.size else directions
    return Stencil(points, directions, dual, first, second, np.array(pairs, int).reshape(-1, 2))


def with_gradients(points: Array, first: int, size: int) -> list[Batch]:
    """Ask for values and gradients on the same samples. A joint oracle gives both from one call."""
    return [Batch("fun", points, first, size, raw=True), Batch("grad", points, first, size, raw=True)]


def expanded(values: Draws, gradients: Draws, point: int, stencil: Stencil) -> Mapping[str, Array]:
    """Return the outputs on a forward stencil around one point, as their gradients there foretell.

    An output without a gradient is taken for constant.
    """
    moves = (stencil.points - stencil.points[0]).T
    outputs = {}
    for name, own in values.values.items():
        slopes = gradients.gradients[name][:, point] if name in gradients.gradients else None
        changes = np.zeros((1, 1, moves.shape[1])) if slopes is None else slopes @ moves
        outputs[name] = own[:, point, None] + changes.transpose(0, 2, 1)
    return outputs
