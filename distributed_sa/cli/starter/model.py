"""The simulator and the constraint of job.toml. Lengths are in centimetres."""

from math import pi

import numpy as np


def metal(x: np.ndarray, rng: np.random.Generator, *, mean_trim: float) -> float:
    """One replication: the sheet metal cut for one can, with a ragged edge to trim off each piece.

    Take every random number from `rng`. Then a run can be repeated, and two designs are
    compared on the same random numbers.
    """
    radius, height = x
    lid, base, wall = rng.exponential(mean_trim, size=3)
    return float(pi * (radius + lid) ** 2 + pi * (radius + base) ** 2 + 2 * pi * radius * (height + wall))


def volume(x: np.ndarray) -> float:
    """A constraint is exact, so it gets no `rng`."""
    radius, height = x
    return float(pi * radius**2 * height)
