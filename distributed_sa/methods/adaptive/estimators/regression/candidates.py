"""Where the regression calls the oracle next: a greedy A-optimal design for the minimizer's position.

The expected loss from an error in the gradient is tr(W⁻¹V)/2, with W the Hessian and V the gradient's
covariance. Among random candidates at several distances, each pick is the one that lowers that most. Near
points win while differences stand clear of the noise, and far ones once they don't, as far as the
process's misfit allows. So the picks also tell what size the search region should have.
"""

from collections.abc import Sequence

import numpy as np

from .....arrays import Array
from ...constants import TINY
from .gaussian_process import GaussianProcess


class Candidates:
    """Points to choose from, of which the first is the trial point. `loss` is a square root of W⁻¹.

    The `pending` points count as picked already.
    """

    def __init__(
        self, process: GaussianProcess, points: Array, loss: Array, pending: Sequence[Array] = ()
    ) -> None:
        self._count, points = len(points), np.vstack([points, *pending])
        self._covariance = process.covariance(points)
        self._shared, self._unshared = process.shared_noise(points), process.unshared
        # The covariance is a difference of terms of the prior's size, and no more exact than they are.
        self._rounding = 1e-10 * float(process.prior(points[:1], points[:1])[0, 0])
        self._slopes = process.slope_covariance(points[0], points) @ loss

    def noise_to_misfit(self) -> float:
        """Return how many samples make a difference's noise as small as what the fit doesn't know of it.

        Up to that many, repeating a point teaches about as much as a new point would.
        """

        def of_differences(covariance: Array) -> float:
            variances = covariance.diagonal() + covariance[0, 0] - 2 * covariance[0]
            return float(np.median(variances[1 : self._count]))

        noise = 2 * self._unshared + of_differences(self._shared)
        return float(noise / max(of_differences(self._covariance), TINY, 1e-12 * noise))

    def pick(self, count: int, samples: int, first: int = 1) -> list[int]:
        """Return `count` candidates for `samples` common samples, beginning with the `first` few."""
        covariance, slopes = self._covariance + self._shared / samples, self._slopes.copy()
        variances = covariance.diagonal().copy()
        noise = self._unshared / samples + self._rounding + 4 * max(-variances.min(), 0.0)
        pending = variances.size - self._count
        given = [*range(self._count, variances.size), *range(first)]
        factors, picks = np.zeros((pending + count, variances.size)), list[int]()
        for turn in range(pending + count):
            totals = np.maximum(variances, 0.0) + noise
            gains = (slopes * slopes).sum(axis=1) / totals
            gains[picks] = -1.0
            best = given[turn] if turn < len(given) else int(gains.argmax())
            picks.append(best)
            root = np.sqrt(totals[best])
            factors[turn] = (covariance[best] - factors[:turn, best] @ factors[:turn]) / root
            limits = np.sqrt(np.maximum(variances, 0.0))
            factors[turn] = np.clip(factors[turn], -limits, limits)
            slopes -= np.outer(factors[turn], slopes[best] / root)
            variances -= factors[turn] ** 2
        return picks[pending:]
