"""Calls as differences within a sample, in which the noise that its calls share cancels.

Each call is compared with the closest of its sample's calls that lie nearer the solution, so the two ends
of a narrow difference stay together. The sample's innermost call has no partner, and enters as a level.
"""

from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np

from ....arrays import Array, Mask
from .calls import Calls, Indices, distinct_rows

GROUPS = 32
"""Samples are dealt into this many groups, which are independent of each other."""
_LEAST_REPEATS = 8
"""The repeats that must agree before a kind of response counts as free of noise."""
_ROUNDING = 1e-12
NO_PARTNER = -1


@dataclass(frozen=True)
class Contrasts:
    """The responses at point `head` less those at point `tail`, with a row for each distinct pair.

    Attributes:
        points: The distinct offsets, from the solution outwards.
        radii: Their distances from the solution, with each variable measured by its spread.
        head: An index into `points`.
        tail: The same, or `NO_PARTNER` for a level.
        lengths: The distance between the two, measured as the radii are.
        counts: The samples of each group, of shape (groups, rows).
        sums: Their total, of shape (groups, rows, responses).
        scatter: The sum of squares about the row's mean, of shape (rows, responses).
        exact: Whether repeats show the row's kind, level or difference, to have no noise.
    """

    points: Array
    radii: Array
    head: Indices
    tail: Indices
    lengths: Array
    counts: Array
    sums: Array
    scatter: Array
    exact: Mask


def contrasts_of(calls: Calls, most_points: int) -> Contrasts:
    """Return the contrasts among the `most_points` points that the run reached last."""
    first, point = distinct_rows(calls.offsets)
    kept = np.argsort(first)[-most_points:]
    points = calls.offsets[first[kept]]
    spread = np.abs(points).mean(axis=0)
    scaled = points / np.where(spread > 0, spread, 1.0)
    radii = np.abs(scaled).max(axis=1)
    outwards = np.argsort(radii, kind="stable")
    points, scaled, radii = points[outwards], scaled[outwards], radii[outwards]
    rank = np.full(first.size, -1)
    rank[kept[outwards]] = np.arange(kept.size)

    # One row for each sample and point, ordered by both. A call that was made twice counts once.
    rows = np.flatnonzero(rank[point] >= 0)
    sample = np.unique(calls.samples[rows], return_inverse=True)[1]
    keys, once = np.unique(sample * kept.size + rank[point[rows]], return_index=True)
    (sample, head), responses = np.divmod(keys, kept.size), calls.responses[rows[once]]
    partner = _partners(sample, head, scaled)
    paired = partner != NO_PARTNER
    observed = responses - responses[partner] * paired[:, None]

    tail = np.where(paired, head[partner], NO_PARTNER)
    _, example, row = np.unique(head * (kept.size + 1) + tail + 1, return_index=True, return_inverse=True)
    head, tail = head[example], tail[example]
    counts, sums = np.zeros((GROUPS, head.size)), np.zeros((GROUPS, head.size, observed.shape[1]))
    np.add.at(counts, (sample % GROUPS, row), 1.0)
    np.add.at(sums, (sample % GROUPS, row), observed)
    sizes, scatter = counts.sum(axis=0), np.zeros(sums.shape[1:])
    np.add.at(scatter, row, (observed - (sums.sum(axis=0) / sizes[:, None])[row]) ** 2)

    exact, rounding = np.zeros(head.size, bool), (_ROUNDING * np.abs(responses).mean(axis=0)) ** 2
    for kind in (tail == NO_PARTNER, tail != NO_PARTNER):
        repeats = (sizes[kind] - 1).sum()
        exact[kind] = repeats >= _LEAST_REPEATS and (scatter[kind].sum(axis=0) <= repeats * rounding).all()
    lengths = np.linalg.norm(scaled[head] - scaled[tail], axis=1)
    return Contrasts(points, radii, head, tail, lengths, counts, sums, scatter, exact)


def _partners(sample: Indices, point: Indices, scaled: Array) -> Indices:
    """Return for each row the earlier row of its sample whose point is closest, or `NO_PARTNER`."""

    @cache
    def closest(members: tuple[int, ...]) -> list[int]:
        own = scaled[list(members)]
        return [int(((own[:at] - own[at]) ** 2).sum(axis=1).argmin()) for at in range(1, len(own))]

    edges = np.append(np.flatnonzero(np.diff(sample, prepend=-1)), sample.size).tolist()
    points, partners = point.tolist(), []
    for low, high in pairwise(edges):
        partners += [NO_PARTNER, *(low + at for at in closest(tuple(points[low:high])))]
    return np.array(partners)
