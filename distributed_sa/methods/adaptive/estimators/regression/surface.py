"""The response surface of one feature, or of several that share a kernel."""

from dataclasses import dataclass, replace
from decimal import Decimal
from math import sqrt

import numpy as np

from .....arrays import Array, Indices
from ...constants import (
    HEIGHT_TO_MISFIT,
    KERNEL_OUTPUTS,
    LEAST_SAMPLES,
    LINK_QUANTILE,
    MISFIT_TO_NOISE,
    NEAR,
    RATE_RISE,
    SIGNIFICANT,
    STRETCH_ROWS,
    TINY,
)
from ...estimates import Estimate
from ...store import Store
from .gaussian_process import Design, GaussianProcess, Posterior
from .link import choose_link, fit_mean, straight_link
from .sandwich import sandwich


@dataclass(frozen=True)
class Channel:
    """Features that are fitted together, with the `order` of their `Design`.

    One alone gets a link for walls on its `side`, 1 or -1. `kernel` and `shape` are where the next fit
    begins its search for the parameters of the process and of the link.
    """

    features: Indices
    order: int
    side: float
    kernel: Array
    shape: float = 0.0


class Surface:
    """A channel's process, fitted to some `rows` of the store in the region's coordinates u.

    Attributes:
        flat: No two points of one sample differ.
        misfits: The scatter about the fit is more than the noise at the best point can explain.
    """

    def __init__(self, channel: Channel, store: Store, rows: Indices, design: Design) -> None:
        self.channel, self._store, self._rows = channel, store, rows
        values, groups = store.means[np.ix_(rows, channel.features)], store.groups[rows]
        _, leaders, members = np.unique(groups, return_index=True, return_inverse=True)
        self.flat = not (values != values[leaders[members]]).any() and channel.order > 0
        self.samples = float(design.counts.sum())
        self.misfits = False
        (self._fit_one if channel.features.size == 1 else self._fit_several)(design, values)

    def _fit_one(self, design: Design, values: Array) -> None:
        channel, store, column = self.channel, self._store, values[:, 0]
        singles = store.means[store.counts == 1, channel.features[0]]
        noise = store.noise_in_fit(design.groups is not None)[channel.features[0]]
        noise = max(float(noise), _rounding(channel.side * singles))
        row_noise = noise * (design.groups is not None) / sqrt(design.counts[-1])
        process = GaussianProcess(design, channel.kernel)
        link = choose_link(process, column, channel.side, channel.shape, row_noise)
        z = link.forward(values)
        scatter = float(Posterior(process, z).variances[0]) * process.difference_noise
        explained = float(MISFIT_TO_NOISE * noise / link.offset[0]) ** 2
        self.misfits = scatter > explained and channel.order > 0
        if self.misfits and channel.order > 1:
            trust = scatter / (explained + design.counts * z[:, 0] ** 2 / HEIGHT_TO_MISFIT**2 + TINY)
            process = GaussianProcess(replace(design, trust=np.clip(trust, 1.0, 1e4)), channel.kernel)
        self.process = process if self.flat or not z.any() else process.improved(z)
        self.link = choose_link(self.process, column, channel.side, link.shape, row_noise)
        self.z = self.link.forward(values)
        self.posterior = fit_mean(self.process, self.z)

    def _fit_several(self, design: Design, values: Array) -> None:
        """In place of a link, a row is trusted less the farther its values lie from those at the center."""
        center = values[np.argmin((design.points**2).sum(axis=1))]
        distances = np.linalg.norm(values - center, axis=1)
        noise = self._store.noise_in_fit(design.groups is not None)[self.channel.features]
        by_chance = SIGNIFICANT * np.linalg.norm(noise) * (design.groups is not None) / np.sqrt(design.counts)
        usual = np.maximum(np.quantile(distances, LINK_QUANTILE), by_chance) + TINY
        trust = (1 + np.minimum(distances / usual, 1e30) ** 2) ** -2
        self.link = straight_link(values, center)
        self.z = self.link.forward(values)
        self.process = GaussianProcess(replace(design, trust=trust), self.channel.kernel)
        if not self.flat:
            self.process = self.process.improved(self._leading())
        self.posterior = Posterior(self.process, self.z)
        scatter = self.posterior.variances @ self.link.offset**2 * self.process.difference_noise
        self.misfits = bool(scatter > MISFIT_TO_NOISE**2 * noise @ noise)

    def _leading(self) -> Array:
        """Return the few outputs that vary most, from which the kernel is learnt."""
        spreads = np.ptp(self.z, axis=0) * np.abs(self.link.offset)
        order = np.argsort(-spreads, kind="stable")[: np.count_nonzero(spreads)]
        return self.z[:, order[:: -(-order.size // KERNEL_OUTPUTS) or 1]]

    def means(self, places: Array) -> Array:
        return self.link.back(self.posterior.means(places))

    def rates(self, u: Array) -> Array:
        """Return dy/dz for each feature."""
        return self.link.slope(self.posterior.means(u[None])[0])

    def variances(self, u: Array) -> Array:
        """Return the factor on the process's covariances for each feature, in its own units."""
        return np.asarray(self.rates(u) ** 2 * self.posterior.variances)

    def slopes(self, u: Array) -> Array:
        """Return the features' slopes, a column each."""
        return np.asarray(self.posterior.slopes(u) * self.rates(u) * (not self.flat))

    def headroom(self, u: Array) -> tuple[float, float]:
        """Return how far above the fit at u its samples lie on average, and a level that they never pass.

        That level is the highest value, if rows of several rounds have just that, and otherwise infinite.
        """
        z, groups = self.z[:, 0], self._store.groups[self._rows]
        tied = self.channel.order > 1 and np.unique(groups[z == z.max()]).size > 1
        heights = np.array([self.process.design.counts @ z / self.samples, z.max() if tied else np.inf])
        mean, ceiling = (heights - self.posterior.means(u[None])[0, 0]) * abs(self.rates(u)[0])
        return float(mean), float(ceiling)

    @property
    def is_drowned(self) -> bool:
        """Whether noise accounts for most of the differences among the rows in the region."""
        design = self.process.design
        near = (design.points**2).sum(axis=1) <= NEAR**2
        if self.misfits or near.sum() < 2 * design.points.shape[1] + 2:
            return False
        units = self.link.offset**2
        noise = self.posterior.variances @ units * np.mean(self.process.noise.diagonal()[near])
        return bool(2 * noise > self.z[near].var(axis=0) @ units)

    def saturates(self, u: Array) -> bool:
        """Tell whether this is the rate of an event, and too steep to be near linear over one radius."""
        levels = np.unique(self._store.means[self._store.counts == 1, self.channel.features[0]])
        levels, rise = levels[np.isfinite(levels)], np.linalg.norm(self.slopes(u), axis=0).max()
        return bool(levels.size == 2 and rise > RATE_RISE * np.ptp(levels))

    def stretches(self) -> Array:
        """Return the change of the region's shape that the likelihood asks for and the rows support."""
        dimension = self.process.design.points.shape[1]
        support = min(1.0, len(self.z) / (STRETCH_ROWS * dimension**2)) ** 2
        return np.asarray(support * self.process.stretches(self._leading()))

    def row_errors(self, weights: Array, u: Array) -> Array:
        """Return the rows' error draws in a weighted sum of the features, in the link's units as at u."""
        falls = self.posterior.means(u[None])[0, 0] - self.posterior.fitted[:, :1]
        errors = self._store.errors(self.channel.features, weights)[self._rows]
        return np.asarray(errors * np.exp(np.clip(falls, -50.0, 50.0)))


class Combination:
    """A weighted sum of a surface's features, with the link taken as straight from u on."""

    def __init__(self, surface: Surface, weights: Array, u: Array) -> None:
        self.surface, self.process, self._weights, self._u = surface, surface.process, weights, u
        self._on_z = weights * surface.rates(u)
        self._dual = surface.posterior.weights @ self._on_z
        self.variance = max(float(surface.posterior.values @ self._on_z @ self._dual) / self._dual.size, 0.0)
        """The factor on the process's covariances."""

    def contrasts(self, places: Array, weights: Array) -> Estimate:
        """Return combinations of its values at the places, one for each row of weights."""
        covariance = self.variance * weights @ self.process.covariance(places) @ weights.T
        return Estimate(weights @ self.surface.posterior.means(places) @ self._on_z, covariance)

    def hessian(self, u: Array) -> Array:
        return self.process.hessian(u, self._dual * (not self.surface.flat))

    def whole_hessian(self, u: Array) -> Array:
        """Return the Hessian with the link's own curvature."""
        on_z = self._weights * self.surface.rates(u) * (not self.surface.flat)
        slopes = self.surface.posterior.slopes(u)
        return self.process.hessian(u, self.surface.posterior.weights @ on_z) + (slopes * on_z) @ slopes.T

    def slope_covariance(self, measured: bool) -> tuple[Array, float]:
        """Return that at u with its degrees of freedom: the kernel's, or else the `sandwich`."""
        process = self.process
        covariance = self.variance * process.slope_covariance(self._u)
        if not (measured and self.variance):
            return covariance, np.inf
        weights = process.solve(process.prior_slope(self._u, process.design.points))
        errors = self.surface.row_errors(self._weights, self._u)
        return sandwich(weights, covariance, process.design, self.variance * process.noise, errors)


def _rounding(values: Array) -> float:
    """Return the deviation that rounding adds to the least of many values, if they have few digits."""
    lowest = np.unique(values[np.isfinite(values)])[:LEAST_SAMPLES]
    if lowest.size < LEAST_SAMPLES:
        return 0.0
    last_places = [Decimal(repr(value)).normalize().as_tuple().exponent for value in lowest.tolist()]
    return float(10.0 ** min(map(int, last_places)) / sqrt(12))
