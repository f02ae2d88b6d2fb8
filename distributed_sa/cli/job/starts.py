"""The starting points of `[multistart]`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError, did_you_mean
from ...problem import Problem
from ...problem.variables import variable_name
from ...program.template import positions
from .schema import MultistartTable

_BITS = 30
_SHIFT_STREAM = (2**32 - 1,)
"""Apart from the streams of the same seed that give the runs their seeds."""


def starting_points(table: MultistartTable, problem: Problem, seed: int) -> Array:
    """Return a start a row: those listed, or else x0 and then points spread over the bounds.

    The spread is even over an integer's values, and in the logarithm of a log-scale variable.
    """
    x0, names, searched = problem.x0, problem.names, problem.searched
    lower, upper = searched.lower, searched.upper
    if isinstance(table.starts, list):
        labels = names or [variable_name(None, at) for at in range(x0.size)]
        return np.array([_listed(at, start, x0, labels) for at, start in enumerate(table.starts)])
    if table.starts == 1:
        return x0[None]
    for at in np.flatnonzero(~(np.isfinite(lower) & np.isfinite(upper)))[:1]:
        side = "upper" if np.isfinite(lower[at]) else "lower"
        raise InputError(
            f"multistart.starts = {table.starts} spreads the starts over the bounds, but "
            f"{variable_name(names, int(at))} has no {side} bound. Give every variable both, or list the "
            "starts."
        )
    shares = _spread(table.starts - 1, x0.size, seed)
    whole = np.floor(lower + shares * (upper - lower + 1)) if problem.integers.any() else 0.0
    points = np.clip(np.where(problem.integers, whole, (1 - shares) * lower + shares * upper), lower, upper)
    return np.vstack([x0, points if searched.units is None else searched.units.to_user(points)])


def _listed(index: int, start: Any, x0: Array, names: Sequence[str]) -> Array:
    """Return a start given as all of x, or as the variables in which it differs from x0."""
    key, point = f"multistart.starts[{index}]", x0.copy()
    if isinstance(start, Mapping):
        known = positions(names)
        for name, value in start.items():
            if name not in known:
                raise InputError(f"{key} names no variable {name!r}. {did_you_mean(name, known)}")
            if np.size(value) not in (1, len(known[name])):
                raise InputError(
                    f"{key}.{name} must be one number, or one for each of its entries ({len(known[name])}); "
                    f"got {value}."
                )
            point[known[name]] = value
    elif len(start) == x0.size:
        point[:] = start
    else:
        raise InputError(f"{key} must have a number for each variable ({x0.size}); got {len(start)}.")
    for at in np.flatnonzero(~np.isfinite(point))[:1]:
        raise InputError(f"{key} must be finite, but its {names[at]} is {point[at]}.")
    return point


def _spread(count: int, size: int, seed: int) -> Array:
    """Return the first points of Sobol's sequence in the unit cube, under a random digital shift.

    A stored run resumes only from the same starts. So asking for more leaves the earlier ones in place, and
    SciPy's own scrambling, which may change between its versions, is not used.
    """
    from scipy.stats import qmc

    if size > qmc.Sobol.MAXDIM:
        raise InputError(
            f"multistart.starts can be spread over at most {qmc.Sobol.MAXDIM:,} variables, and the job has "
            f"{size:,}. List the starts."
        )
    points = qmc.Sobol(size, scramble=False, bits=_BITS).random_base2((count - 1).bit_length())[:count]
    shift = np.random.SeedSequence(seed, spawn_key=_SHIFT_STREAM).generate_state(size) >> (32 - _BITS)
    return np.asarray((((points * 2**_BITS).astype(np.uint32) ^ shift) + 0.5) / 2**_BITS)
