"""How a round's orders go out, and which answers come back.

With a barrier, all do. Without one, orders are cut into parcels: probes by point, and others by sample. The
reply has the parcels that are complete by the time that workers need more, from this round or earlier ones.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from itertools import pairwise
from math import ceil
from typing import Any

import numpy as np

from ...sampling.batch import LEAST_ROWS, Batch
from ...sampling.draws import Draws, joined
from ...sampling.moments import merged
from ...sampling.sampler import Sampler
from ..base import Parcels, Rounds
from .constants import MOST_POINTS
from .orders import HEATS, Arrival, Order, Parcel, Role


def exchange(
    orders: Sequence[Order], pending: tuple[Parcel, ...], step: int, left: int, sampler: Sampler, wait: bool
) -> Rounds[tuple[list[Arrival], tuple[Parcel, ...]]]:
    """Return what has arrived, with the parts of each order joined, and the parcels that are still pending.

    With `wait` none are. Otherwise, until half of each awaited order is in, workers get more of the same on
    other samples, as far as the calls `left` allow. So no step waits for a slow call.
    """
    orders = [
        replace(order, step=step, place=place, first=order.batch.first) for place, order in enumerate(orders)
    ]
    if not sampler.asynchronous:
        return list(map(Arrival, orders, (yield [order.batch for order in orders]))), ()
    new, arrivals = _cut(orders, sampler), list[Arrival]()
    while True:
        left -= sum(sampler.cost(_batches(parcel)) for parcel in new)
        replies = yield Parcels(list(map(_batches, pending)), list(map(_batches, new)), wait or not new)
        pairs = list(zip((*pending, *new), replies, strict=True))
        arrivals += [
            Arrival(*each) for pair in pairs if pair[1] is not None for each in zip(*pair, strict=True)
        ]
        pending = tuple(parcel for parcel, answers in pairs if answers is None)
        if not (lacking := _lacking(orders, arrivals)):
            return _joined(arrivals), pending
        new = _cut(_more_of(orders, lacking, left, sampler), sampler)


def _batches(parcel: Parcel) -> list[Batch]:
    return [order.batch for order in parcel]


def _by_samples(orders: Sequence[Order]) -> list[list[Order]]:
    """Group the orders that share their samples."""
    groups = defaultdict(list)
    for order in orders:
        groups[order.batch.first].append(order)
    return list(groups.values())


def _cut(orders: Sequence[Order], sampler: Sampler) -> list[Parcel]:
    """Return the parcels. The smaller orders go first, so that they don't wait behind the larger."""
    probes = [order for order in orders if order.role in (Role.PROBES, Role.REPEATS)]
    others = _by_samples([order for order in orders if order.role not in (Role.PROBES, Role.REPEATS)])
    others.sort(key=lambda group: sum(order.batch.calls for order in group))
    parcels = [parcel for group in others for parcel in _by_sample(group, sampler.vectorized)]
    return parcels + (_by_point(*probes) if probes else [])


def _by_point(probes: Order, repeats: Order | None = None) -> list[Parcel]:
    """The trial point goes with the points that it is compared with, and the other probes `together`."""
    points, together = probes.batch.points, probes.together
    lead = np.arange(len(points)) < max(together, 0 if repeats is None else len(repeats.batch.points))
    lead[-1] |= probes.axis is not None
    lead |= (~lead).sum() < together
    first = replace(probes, batch=replace(probes.batch, points=points[lead]))
    parts = np.array_split(points[~lead], (~lead).sum() // together) if not lead.all() else []
    others = (
        replace(probes, batch=replace(probes.batch, points=part), leads=False, axis=None) for part in parts
    )
    return [(first,) if repeats is None else (first, repeats), *((order,) for order in others)]


def _by_sample(group: list[Order], vectorized: bool) -> list[Parcel]:
    """A check of the oracle that nothing waits for stays whole."""
    if not (group[0].awaited or group[0].role in HEATS):
        return [tuple(group)]
    first, size = group[0].batch.first, group[0].batch.size
    count = min(max(size // max(group[0].awaited, LEAST_ROWS * vectorized, 1), 1), MOST_POINTS)
    edges = (first + np.arange(count + 1) * size // count).tolist()
    return [_on_samples(group, start, stop - start) for start, stop in pairwise(edges)]


def _on_samples(group: Sequence[Order], first: int, size: int) -> Parcel:
    return tuple(replace(order, batch=replace(order.batch, first=first, size=size)) for order in group)


def _lacking(orders: Sequence[Order], arrivals: Sequence[Arrival]) -> set[int]:
    """Return the places of the awaited orders that have too few answers. A variance takes two parts."""
    seen = Counter[tuple[int, int]]()
    for order, _ in arrivals:
        seen[order.step, order.place] += order.batch.size
    return {
        order.place
        for order in orders
        if order.awaited
        and seen[order.step, order.place]
        < min(max(order.batch.size / 2, 2 * order.awaited), order.batch.size)
    }


def _more_of(orders: Sequence[Order], lacking: set[int], left: int, sampler: Sampler) -> list[Order]:
    """Return the awaited orders on fresh samples, scaled to the room; none if too few calls are left."""
    groups = _by_samples([order for order in orders if order.awaited])
    costs = [sampler.cost(_batches(tuple(group))) / group[0].batch.size for group in groups]
    share = sampler.room / sum(cost * group[0].batch.size for cost, group in zip(costs, groups, strict=True))
    sizes = [
        max(ceil(share * order.batch.size), order.awaited)
        if order.place in lacking or share * order.batch.size >= order.awaited
        else 0
        for order, *_ in groups
    ]
    if np.dot(costs, sizes) > left:
        return []
    pairs = zip(groups, sizes, strict=True)
    return [order for group, size in pairs if size for order in _on_samples(group, sampler.fresh(size), size)]


def _joined(arrivals: Sequence[Arrival]) -> list[Arrival]:
    """Join the parts of each order, oldest first. The probes that lead stay apart from the others."""
    parts = defaultdict(list)
    for arrival in arrivals:
        parts[arrival.order.step, arrival.order.place, not arrival.order.leads].append(arrival)
    return [_whole(*zip(*parts[key], strict=True)) for key in sorted(parts)]


def _whole(orders: Sequence[Order], answers: Sequence[Any]) -> Arrival:
    order, batches = orders[0], _batches(tuple(orders))
    if order.role is Role.PROBES:
        batch = replace(order.batch, points=np.vstack([batch.points for batch in batches]))
        return Arrival(replace(order, batch=batch), joined(answers, axis=1))
    batch = replace(order.batch, size=sum(batch.size for batch in batches))
    answer = joined(answers, axis=0) if isinstance(answers[0], Draws) else reduce(merged, answers)
    return Arrival(replace(order, batch=batch), answer)
