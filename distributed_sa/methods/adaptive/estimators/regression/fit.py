"""The surfaces of the features in play, fitted to the stored calls that say most about the region."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from .....arrays import Array, Indices, Mask
from ...constants import (
    MOST_CHANNELS,
    NEAR,
    WALL_GAP,
    WINDOW,
    WINDOW_PER_VARIABLE,
)
from ...statistics import Statistics
from ...store import Store
from .gaussian_process import Design, kernel_prior
from .region import Region
from .surface import Channel, Surface


def channels_for(
    statistics: Statistics, chosen: Indices, x: Array, means: Array, scale: Array
) -> list[Channel]:
    """Give the first few features of the chosen rows a channel each, and let the others share one.

    The objective has a minimum in the region, so its mean curvature is left free. A row has slopes there. A
    tail's excess rests on the few calls that were repeated, and is constant unless they show otherwise.
    """
    in_means = statistics.derivatives(x, means, chosen, scale)[0]
    own = statistics.features_of(chosen[:1], x, means)
    own[statistics.leading[0]] |= not own.any()
    others = statistics.features_of(chosen, x, means) & ~own
    # A wall is where a row grows worse.
    worse = np.where(np.isinf(statistics.lower[chosen]), 1.0, -1.0)
    sides = np.where(np.where(own, in_means[0], worse @ in_means) < 0, -1.0, 1.0)
    channels = []
    for marks, kind in ((own, 2), (others, 1), (own | others, 0)):
        features = np.flatnonzero(marks & (statistics.excess == (kind == 0)))
        if not features.size:
            continue
        residuals = kind == 2 and statistics.is_calibration
        order, kernel = 1 if residuals else kind, kernel_prior(kind)
        if features.size > (1 if residuals else MOST_CHANNELS):
            channels.append(Channel(features, min(order, 1), 1.0, kernel))
        else:
            channels += [Channel(np.array([each]), order, float(sides[each]), kernel) for each in features]
    return channels


class Fit:
    """`usable` marks the store's rows that may be fitted, and `newest` is the group of the last round.

    With `grouped` false, all of those rows have the same samples, and the fit is of their own mean. A
    tail's excess then comes from the holdout samples too.
    """

    def __init__(
        self,
        region: Region,
        store: Store,
        channels: Sequence[Channel],
        usable: Mask,
        newest: int,
        grouped: bool,
    ) -> None:
        self.region, self.store, self.grouped = region, store, grouped
        self._rows = np.flatnonzero(usable)
        self.places = region.coordinates(store.points[self._rows])
        self._values = store.objective[self._rows]
        self._last = store.groups[self._rows] == newest
        self.window = max(WINDOW, WINDOW_PER_VARIABLE * region.dimension, 3 * grouped * int(self._last.sum()))
        self._noise = float(store.noise[channels[0].features[0]]) * (channels[0].features.size == 1)
        counts = store.counts[self._rows]
        distances = np.maximum((self.places**2).sum(axis=1), NEAR**2) / counts
        ranked = np.lexsort((-np.arange(distances.size), distances))
        ranked = ranked[~self.barred[ranked]]
        self.surfaces: list[Surface] = []
        self._means: dict[bytes, Array] = {}
        self._jacobians: dict[bytes, Array] = {}
        for channel in channels:
            rows = self._rows[ranked] if grouped or channel.order else np.flatnonzero(~store.failed)[::-1]
            rows = np.sort(rows[np.isfinite(store.means[rows, channel.features[0]])][: self.window])
            if rows.size:
                groups = store.groups[rows] if grouped or not channel.order else None
                places = region.coordinates(store.points[rows])
                design = Design(places, store.counts[rows], groups, channel.order)
                self.surfaces.append(Surface(channel, store, rows, design))
        self._constants = np.nan_to_num(store.means[self._rows[ranked[0]]])

    def means(self, points: Array) -> Array:
        """Return the means at the points. A feature that is not in play keeps its value nearby."""
        if (key := points.tobytes()) not in self._means:
            means, places = np.tile(self._constants, (len(points), 1)), self.region.coordinates(points)
            for surface in self.surfaces:
                means[:, surface.channel.features] = surface.means(places)
            self._means[key] = means
        return self._means[key]

    def jacobian(self, x: Array) -> Array:
        if (key := x.tobytes()) not in self._jacobians:
            jacobian, u = np.zeros((self._constants.size, x.size)), self.region.coordinates(x)
            for surface in self.surfaces:
                jacobian[surface.channel.features] = (self.region.lift @ surface.slopes(u)).T
            self._jacobians[key] = jacobian
        return self._jacobians[key]

    def continued(self, channel: Channel) -> Channel:
        """Return a channel of the next fit with the parameters that this one has learnt for it, if any."""
        for surface in self.surfaces:
            if surface.channel.features[0] == channel.features[0]:
                return replace(channel, kernel=surface.process.parameters, shape=surface.link.shape)
        return channel

    def shares_noise(self, surface: Surface) -> bool:
        """Tell whether a surface's values at close points are known to share most of their noise."""
        return bool((self.store.noise_in_fit(False) < self.store.noise)[surface.channel.features].all())

    def worth(self, u: Array) -> float:
        """Return the number of samples at u that would give the objective's means as precisely."""
        process = self.surfaces[0].process
        return 1 / max(float(process.covariance(u[None])[0, 0]) / process.sample_noise, 1e-12)

    @cached_property
    def cliffs(self) -> Mask:
        """The rows that lie above a wide gap in the objective's values, as a sentinel for failure does."""
        levels = np.unique(self._values[~np.isnan(self._values)])
        heights = levels - levels[:1]
        # A fair share of the values must lie below the gap, and differ by more than rounding.
        lower, upper = heights[2:-1], heights[3:]
        many = 3 * np.arange(3, 3 + lower.size) >= levels.size
        wide = upper > WALL_GAP * np.maximum(lower, self._noise / 100)
        gaps = np.flatnonzero(many & wide & (lower > 1e-9 * np.abs(levels[2:-1])))
        return self._values >= levels[3 + gaps[-1]] if gaps.size else np.zeros(self._values.size, bool)

    @cached_property
    def barred(self) -> Mask:
        """The rows that no fit takes, and that steps and probes keep away from."""
        return np.isnan(self._values) | self.cliffs

    def is_open(self, places: Array) -> Mask:
        """Tell for each place whether the nearest row is not barred."""
        if not self.barred.any():
            return np.ones(len(places), bool)
        return np.asarray(~self.barred[cdist(places, self.places).argmin(axis=1)])

    def lies_on_floor(self, surface: Surface) -> bool:
        """Tell whether most probes of the last round tie at the objective's lowest value."""
        values = self._values[self._last][-2 * self.region.dimension - 4 :]
        if surface.channel.order < 2 or not values.size:
            return False
        lowest = np.fmin.reduce(values)
        # Probes that all fail tie at their lowest value too, but that is no floor.
        return bool(
            2 * (values == lowest).sum() > max(values.size, 2) and lowest < np.fmax.reduce(self._values)
        )
