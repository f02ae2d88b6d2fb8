"""The simulator and the constraint of job.toml. Lengths are in centimetres."""

from math import pi

import numpy as np


def metal(x: np.ndarray, rng: np.random.Generator, *, mean_trim: float) -> float:
    """One replication: the sheet metal cut for one can, with a ragged edge to trim off each piece.

    Take every random number from `rng`. Then a run can be repeated, and two designs are
    compared on the same random numbers.
    """
    radius, height = x[:2]
    lid, base, wall = rng.exponential(mean_trim, size=3)
    return float(pi * (radius + lid) ** 2 + pi * (radius + base) ** 2 + 2 * pi * radius * (height + wall))


def can(x: np.ndarray, rng: np.random.Generator, *, mean_trim: float) -> dict[str, float]:
    """The same replication with named outputs, which the objective and noisy constraints can refer to."""
    radius, height = x[:2]
    cut = metal(x, rng, mean_trim=mean_trim)
    return {"metal": cut, "waste": cut - 2 * pi * radius * (radius + height)}


def volume(x: np.ndarray) -> float:
    """An exact constraint gets no `rng`. A noisy one is stated in job.toml, on an output of `can`."""
    radius, height = x[:2]
    return float(pi * radius**2 * height)
