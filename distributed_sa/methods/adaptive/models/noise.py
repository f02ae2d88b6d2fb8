"""The noise as repeated calls show it, apart from any fit.

A fit alone can take noise for the function's roughness, or roughness for noise. Either mistake resizes the
region in the way that confirms it. So the fit is held to what different samples at the same points say.
"""

from dataclasses import dataclass, replace
from math import sqrt

import numpy as np

from ....arrays import Array
from ..constants import NOISE_FALL, NOISE_MEMORY, NOISE_RANGE, NOISE_SLACK, SIGNIFICANT, TINY


@dataclass(frozen=True)
class Noise:
    """Of one sample, at the height of the best point.

    Attributes:
        deviation: The standard deviation of a value.
        difference: Half the variance of the difference between two probes, and `dof` its degrees of freedom.
        square: The squared distance between those probes, in radii.
    """

    deviation: float = 0.0
    difference: float = 0.0
    dof: float = 0.0
    square: float = 1.0

    def after_check(self, gap: float, value: float, last_value: float) -> "Noise":
        """Take in the `gap` between two samples at the best point. Noise may have fallen with the value."""
        fall = np.fmin(1 / NOISE_FALL[0], abs(value) / (abs(last_value) + TINY))
        return replace(self, deviation=float(np.fmax(abs(gap) / sqrt(2), self.deviation * fall)))

    def after_round(
        self, covariance: Array, samples: int, rises: Array, growths: Array, places: Array
    ) -> "Noise":
        """Take in the covariance among a round's points, which lie `rises` above the best.

        `growths` are the factors by which the noise at each is supposed to exceed that at the best point.
        """
        variances = covariance.diagonal()
        middle = int(np.argsort(variances)[(variances.size - 1) // 2])
        # The trial point may have met a wall, where the noise is far more than at the best point.
        at = middle if variances[0] > NOISE_RANGE**2 * variances[middle] > 0 else 0
        deviation, seen = self.deviation, sqrt(variances[at])
        if rises[at] <= SIGNIFICANT * max(deviation, seen / sqrt(samples)):
            fall = NOISE_FALL[1] ** sqrt(samples - 1) if seen else NOISE_FALL[2]
            deviation = float(np.fmax(seen, deviation / fall))
        growths = np.maximum(growths, np.sqrt(variances) / (NOISE_RANGE * max(deviation, seen) or np.inf))
        halves = (variances + variances[at] - 2 * covariance[at]) / 2
        halves = np.delete(halves / np.maximum(growths, growths[at]) ** 2, at)
        if not (halves := halves[np.isfinite(halves)]).size:
            return replace(self, deviation=deviation)
        old, new = NOISE_MEMORY * self.dof, (samples - 1) * sqrt(halves.size)
        difference = (old * self.difference + new * max(float(halves.mean()), 0.0)) / (old + new)
        square = float(((places - places[at]) ** 2).sum()) / (len(places) - 1)
        return Noise(deviation, difference, old + new, (old * self.square + new * square) / (old + new))

    def mismatch(self, fitted: float) -> float:
        """Return the factor that brings a fit's variance of differences within chance of the measured one."""
        if not (self.dof and self.difference and fitted):
            return 1.0
        slack = NOISE_SLACK[0] + NOISE_SLACK[1] / self.dof
        return float(np.clip(fitted, self.difference / slack, self.difference * slack**2) / fitted)
