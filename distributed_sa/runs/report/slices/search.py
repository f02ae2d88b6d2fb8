"""For each variable, the slice that best combines a wide range with a narrow band."""

from collections.abc import Iterator
from itertools import combinations_with_replacement

import numpy as np
import pyarrow as pa

from ....arrays import Array, Mask
from ....problem.statistics import Statistic
from .bands import Slice, cut, grids
from .calls import Calls, Indices, UnsupportedError, read_calls
from .contrasts import contrasts_of
from .regression import fit_polynomial

MOST_FROM_VALUES, MOST_FROM_GRADIENTS = 20, 60
"""Variables. The terms grow as their square from values, and in proportion from gradients."""
_MOST_MIXED_TERMS = 10
"""Of the third degree. With more, the cubic has only each variable's own cube."""
_MOST_WORK, _MOST_POINTS = 10**8, 20_000
"""Of points times squared terms, and of points. They keep a report to seconds."""
_WINDOWS, _SHRINK = 14, 0.6
_LEAST_RADIUS = 1e-3
"""In spreads of the calls. A smaller window holds little but the two ends of narrow differences."""
_BANDS = ((0.15, 1.0), (0.35, 0.6), (0.7, 0.25))
"""Limits on half the band, as a share of the slice's height, each with what a unit of width is then worth."""
_FLAT_BAND = 0.15
"""The same as a share of the tallest slice, which lets a variable be shown to matter little."""


def estimate_slices(
    evaluations: pa.Table, x: Array, integers: Mask, log_scale: Mask, statistic: Statistic | None = None
) -> list[Slice | None]:
    """Return each variable's slice through x, or None for one that the calls don't support.

    Without a `statistic`, the objective is the mean of the calls' answers.

    Raises:
        UnsupportedError: They support none.
    """
    too_many = (
        f"Curves are fitted for up to {MOST_FROM_VALUES} variables from values, and {MOST_FROM_GRADIENTS} "
        f"from gradients. This run has {x.size:,}."
    )
    if x.size > MOST_FROM_GRADIENTS:
        raise UnsupportedError(too_many)
    # A simulator's numbers may overflow when squared. What is then not finite is left out.
    with np.errstate(all="ignore"):
        kinds = read_calls(evaluations, x, log_scale, statistic)
        usable = [calls for calls in kinds if calls.are_gradients or x.size <= MOST_FROM_VALUES]
        if kinds and not usable:
            raise UnsupportedError(too_many)
        series = [list(_windows(calls, integers)) for calls in usable]
        candidates = [
            [each for windows in series for each in _uncontradicted([window[variable] for window in windows])]
            for variable in range(x.size)
        ]
    clear = [found for each in candidates if (found := _best(each, 0.0))]
    if not clear:
        raise UnsupportedError(
            "The run's calls support no curve: near this point they are too few or too noisy, or never move "
            "one variable apart from the others, as when they all keep to a constraint."
        )
    return [_best(each, _FLAT_BAND * max(found.height for found in clear)) for each in candidates]


def _windows(calls: Calls, integers: Mask) -> Iterator[list[list[Slice]]]:
    """Yield every variable's slices from each of a series of ever smaller boxes around the solution."""
    quadratic, cubic = _powers(integers.size, 1 if calls.are_gradients else 2)
    contrasts = contrasts_of(calls, min(_MOST_WORK // len(cubic) ** 2, _MOST_POINTS))
    inside = len(contrasts.points)
    for _ in range(_WINDOWS):
        if inside < 2 or contrasts.radii[inside - 1] < _LEAST_RADIUS:
            return
        try:
            fits = [fit_polynomial(contrasts, inside, powers) for powers in (quadratic, cubic)]
        except np.linalg.LinAlgError:
            pass
        else:
            offsets = grids(contrasts.points[:inside], integers)
            yield [cut(calls, fits[0], fits[1], variable, each) for variable, each in enumerate(offsets)]
        inside = int(np.searchsorted(contrasts.radii, _SHRINK * contrasts.radii[inside - 1]))


def _powers(variables: int, degree: int) -> tuple[Indices, Indices]:
    """Return the exponents of all terms up to `degree`, and of those with terms of the next degree."""

    def of_degree(total: int) -> list[Indices]:
        factors = combinations_with_replacement(range(variables), total)
        return [np.bincount(np.array(each, int), minlength=variables) for each in factors]

    lower, higher = [term for total in range(degree + 1) for term in of_degree(total)], of_degree(degree + 1)
    if len(higher) - variables > _MOST_MIXED_TERMS:
        higher = [term for term in higher if term.max() > degree]
    return np.array(lower), np.array(lower + higher)


def _uncontradicted(windows: list[list[Slice]]) -> list[Slice]:
    """Keep the slices whose bands meet those of all narrower windows, as in Lepski's method."""
    return [
        wide
        for at, window in enumerate(windows)
        for wide in window
        if all(wide.meets(narrow) for later in windows[at + 1 :] for narrow in later)
    ]


def _best(candidates: list[Slice], tolerated: float) -> Slice | None:
    """Weigh width against precision. A slice that shows both sides of the solution counts for more."""
    scored = [
        (worth * (found.width + 2 * min(-found.offsets[0], found.offsets[-1])), found)
        for each in candidates
        for share, worth in _BANDS
        if (found := _trimmed(each, share, tolerated))
    ]
    return max(scored, key=lambda pair: (pair[0], -pair[1].reach.max()))[1] if scored else None


def _trimmed(found: Slice, share: float, tolerated: float) -> Slice | None:
    """Drop the less certain end until half the band is within a share of the height, or `tolerated`."""
    while found.offsets.size > 1:
        if found.reach.max() <= max(share * found.height, tolerated) < np.inf:
            return found
        from_left = found.offsets[-1] == 0 or (found.offsets[0] < 0 and found.reach[0] > found.reach[-1])
        found = found[1:] if from_left else found[:-1]
    return None
