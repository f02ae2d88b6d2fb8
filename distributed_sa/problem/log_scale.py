"""The change of variables under which a method sees a log-scale variable."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Array, Mask
from .statistics import NoisyConstraint, OfMeans, Statistic

SMALLEST, _LARGEST = 1e-300, 1e300
"""These stand in for missing bounds, so that the oracle sees neither 0 nor infinity."""


@dataclass(frozen=True)
class LogScale:
    """u = 1 + log(x / x0) for the variables of `mask`, and u = x for the others. The fields are in x.

    The shift starts each such u at 1. A method that takes its scales from the start therefore begins with
    steps of about an e-fold, whatever the variable's units.
    """

    mask: Mask
    x0: Array
    lower: Array
    upper: Array

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """The bounds on u."""
        lower = np.where(self.mask & (self.lower <= SMALLEST), -np.inf, self.to_search(self.lower))
        return lower, self.to_search(self.upper)

    def to_search(self, x: Array) -> Array:
        u = np.array(x, dtype=float)
        u[..., self.mask] = 1 + (np.log(u[..., self.mask]) - np.log(self.x0[self.mask]))
        return u

    def to_user(self, u: Array) -> Array:
        """Return x for a point, or for each row. A u on its bound gives exactly the bound of x."""
        x, mask = np.array(u, dtype=float), self.mask
        logs, low, high = x[..., mask], self.lower[mask], np.minimum(self.upper[mask], _LARGEST)
        with np.errstate(over="ignore", under="ignore"):
            inside = np.clip(self.x0[mask] * np.exp(logs - 1), low, high)
        x[..., mask] = np.where(
            logs <= self.bounds[0][mask], low, np.where(logs >= self.bounds[1][mask], high, inside)
        )
        return x

    def slopes(self, x: Array) -> Array:
        """Return dx/du at x."""
        return np.where(self.mask, x, 1.0)

    def constraint(self, stated: NoisyConstraint) -> NoisyConstraint:
        """Return the constraint as a function of u."""
        searched = self.statistic(stated.statistic)
        return stated if searched is stated.statistic else replace(stated, statistic=searched)

    def statistic(self, stated: Statistic) -> Statistic:
        """Return the statistic as a function of u."""
        return stated._through(self.to_user) if isinstance(stated, OfMeans) else stated
