"""A round of the regression: its points, its samples, and the region that they call for."""

from dataclasses import dataclass
from math import ceil, sqrt

import numpy as np
from numpy.random import Generator

from .....arrays import Array
from .....problem import Problem
from ...allocation import Allowance
from ...constants import (
    ACROSS_WEIGHT,
    CANDIDATES,
    CLEAR_RISE,
    FAR,
    LEAST_LENGTH,
    LEAST_UNITS,
    MOST_GROWTH,
    MOST_POINTS,
    NEAR_RADII,
    NEAR_SAMPLES,
    NOISY_REACH,
    NOISY_RESHAPE,
    NOISY_RESIZE,
    PLATEAU_POINTS,
    PLATEAU_REACH,
    PROBE_RADII,
    RESIZE_LIMIT,
    RISE_BAND,
    RISE_TO_NOISE,
    RISING,
    SATURATION,
    SHARE_OF_ROOM,
    SIGNIFICANT,
    STEP_LENGTHS,
    TRAVEL_REACH,
    WINDOW_SHARE,
)
from ...setting import Setting
from ...steps.linearization import Linearization
from ..base import Samples
from .candidates import Candidates
from .expansion import Expansion
from .region import Region, Shape


@dataclass(frozen=True)
class Probes:
    """`size` common samples at each of the `points`, of which the first is the trial point.

    If there is an `axis`, the last point lies a short way from the first along that column of the region's
    basis, to test the fit there.
    """

    points: Array
    size: int
    region: Region
    axis: int | None = None


@dataclass(frozen=True)
class Designer:
    """Designs a round in the `region` around `here`. `typical` is each variable's scale at the start.

    The `pending` probes will be answered too, so none of the round's own need tell what they will.
    """

    setting: Setting
    here: Linearization
    region: Region
    typical: Array
    common: Samples | None
    pending: Array
    allowance: Allowance
    rng: Generator

    def first(self) -> Probes:
        signs = np.diag(self.rng.choice([-1.0, 1.0], self.region.dimension))
        if self.pending.size:
            # The simplex is out already.
            return self._simplex(self.region, None, 1)
        return self._simplex(self.region, signs, self.region.dimension + 2)

    def on_plateau(self) -> Probes:
        """Double the region while no probe differs from another. At its limit, begin again."""
        region, dimension = self.region, self.region.dimension
        wider = region.resized(2.0, self._most_reach(*PLATEAU_REACH, share=1.0))
        if not (wider.extents > 1.01 * region.extents).any():
            wider = reset(self.setting, region)
        turned = np.linalg.qr(self.rng.standard_normal((dimension, dimension)))[0]
        least = min(PLATEAU_POINTS * (dimension + 1), max(self.allowance.budget // 40, 2))
        return self._simplex(wider, turned, least)

    def _simplex(self, region: Region, axes: Array | None, least: int) -> Probes:
        """Return the point and a simplex around it on these `axes`, and random points if there is room."""
        dimension, calls = region.dimension, min(self.allowance.least, self.allowance.left)
        size = ceil(calls / MOST_POINTS) if self.common is None else self.common.size
        count = self.allowance.count(calls / size, size, least, max(least, MOST_POINTS))
        simplex = [] if axes is None else [np.zeros(dimension), *axes, -axes.sum(axis=0) / sqrt(dimension)]
        further = self.rng.standard_normal((max(count - len(simplex), 0), dimension)) / sqrt(dimension)
        return Probes(
            self._confined(region, self.here.x, np.vstack([*simplex, further])[:count]), size, region
        )

    def around(self, local: Expansion, ahead: Expansion) -> Probes:
        """Return the trial point, other lengths of its step in a large round, and the most telling probes."""
        region, fit, refining = self.region, local.fit, self.common is None
        dimension, target, lead = region.dimension, ahead.lagrangian.x, fit.surfaces[ahead.lead]
        shape = Shape.of(
            ahead.fitted_hessian(ahead.u) + local.known_hessian + refining * ahead.bound_rises,
            *ahead.subspaces(ahead.assessment.frame.face),
            ahead.curvature_errors,
        )
        clear = (ahead.u != local.u).any() and (not refining or local.signal_to_noise >= RISING)
        lengths = np.array(STEP_LENGTHS[: self.allowance.least // (2 * dimension + 2)] if clear else ())
        fixed = np.outer(np.append(0.0, lengths - 1), ahead.u - local.u)
        radii, offsets = self._random_offsets(shape)
        points = self._confined(region, target, np.vstack([fixed, offsets]))
        places = region.coordinates(points)
        open_ground = fit.is_open(places[len(fixed) :])
        usable = np.append(np.ones(len(fixed), bool), open_ground | (not open_ground.any()))
        usable &= _first_of_each(points)
        weights = np.where(np.arange(dimension) < shape.free, 1.0, ACROSS_WEIGHT) / np.sqrt(shape.curvatures)
        pending = region.coordinates(self.pending[:MOST_POINTS])
        candidates = Candidates(lead.process, places[usable], shape.axes * weights, list(pending))
        count, size = self._sizes(local, candidates, shape.free, int(usable.sum()))
        first = int(usable[: len(fixed)].sum())
        picks = np.flatnonzero(usable)[candidates.pick(count, size, first)]
        chosen, axis = points[picks], None
        if refining and size >= NEAR_SAMPLES and count > 2:
            column = int(self.rng.integers(dimension))
            near = self._confined(region, target, self._near_offset(target, column)[None])[0]
            if (near != target)[~self.setting.problem.integers].any():
                chosen[-1], axis = near, column

        # The region follows the distance of the first picks.
        telling = radii[picks[first:][: 2 * dimension + 2] - len(fixed)]
        stretch = float(np.exp(np.log(telling).mean())) if telling.size else 1.0
        if refining:
            spent = self.allowance.spent / self.allowance.budget
            stretch = _stretch_in_noise(ahead, shape, stretch, spent) ** NOISY_RESIZE
        elif lead.is_drowned:
            stretch = max(stretch, 1.0)
        if lead.misfits or open_ground.mean() < 0.5:
            stretch = PROBE_RADII[0]
        return Probes(chosen, size, self._adapted(local, ahead, shape, stretch, count, size), axis)

    def _random_offsets(self, shape: Shape) -> tuple[Array, Array]:
        """Return the candidates' radii and offsets. Every other one keeps to the active constraints."""
        dimension = self.region.dimension
        wanted = min(max(self.allowance.least, 2 * dimension + 4), MOST_POINTS)
        radii = np.resize(PROBE_RADII, max(CANDIDATES, 2 * wanted))
        offsets = self.rng.standard_normal((radii.size, dimension))
        if shape.free:
            offsets[::2, shape.free :] = 0.0
        offsets *= (radii / np.linalg.norm(offsets, axis=1))[:, None] / shape.curvatures**0.25
        return radii, offsets @ shape.axes.T

    def _adapted(
        self, local: Expansion, ahead: Expansion, shape: Shape, stretch: float, count: int, size: int
    ) -> Region:
        """Return the region for the next round. It keeps up with the point's own moves."""
        refining, lead = self.common is None, local.fit.surfaces[ahead.lead]
        if local.fit.lies_on_floor(lead):
            stretch = PROBE_RADII[-1] if refining else max(stretch, 1.0)
        if refining and any(each.saturates(ahead.u) for each in local.fit.surfaces[1:]):
            # A step on such a fit overshoots, and the way back would pass for progress.
            moving, stretch = False, PROBE_RADII[0]
        elif moving := not refining or _has_gained(local):
            stretch = max(stretch, float(np.linalg.norm(local.u)))
        news = NOISY_RESHAPE * count * size / lead.samples if refining else 1.0
        # What this round's evidence calls for, the pending ones will call for again.
        pace = count * size / (count * size + self.allowance.pending)
        adapted = self.region.adapted(self.here.x, shape, stretch, count, news, pace)
        if lead.process.length < LEAST_LENGTH and not lead.flat:
            adapted = adapted.deformed(lead.stretches(), pace)
        # The shape is kept as far as the limits allow, or the other variables would shrink for ever.
        least = least_chords(self.here.problem, adapted)
        factor = max(float((least / adapted.chords).max()), 1.0)
        most = self._most_reach(*(TRAVEL_REACH if moving else NOISY_REACH), share=0.5)
        if lead.misfits or local.fit.shares_noise(lead):
            most = np.minimum(most, self._own_sizes(ahead.lagrangian.x))
        return adapted.resized(factor, most).reaching(least)

    def _own_sizes(self, x: Array) -> Array:
        """Return the reach that keeps a variable with a positive lower bound within its own size.

        Such a bound often guards a pole, which a wider fit takes for noise. But narrow probes are free only
        where points share their noise.
        """
        problem, region = self.here.problem, self.region
        sizes = np.where(
            (problem.lower > 0) & ~problem.integers, np.maximum(x, region.extents / RESIZE_LIMIT), FAR**10
        )
        return np.asarray(abs(region.dual).T @ sizes)

    def _near_offset(self, x: Array, axis: int) -> Array:
        """Return a short move along one column of the region's basis, to a side that has room."""
        region = self.region
        length = np.linalg.norm(region.axes[axis]) * np.exp(self.rng.uniform(*np.log(NEAR_RADII)))
        forward, backward = np.minimum(self.setting.domain.room(x, region.basis[:, [axis]]), length)[:, 0]
        side = 1 if self.rng.random() * (forward + backward) < forward else -1
        return np.asarray(np.linalg.inv(region.axes)[:, axis] * side * length)

    def _sizes(self, local: Expansion, candidates: Candidates, free: int, most: int) -> tuple[int, int]:
        """Return the number of points in a round, and of samples at each."""
        allowance, dimension, most = self.allowance, self.region.dimension, min(most, MOST_POINTS)
        if self.common is not None:
            size = self.common.size
            return allowance.count(max(2, dimension // 2, allowance.least / size), size, most=most), size
        # Fresh samples show nothing but differences, so a round has enough points for a gradient.
        enough, useful, least = (free + dimension) // 2 + 3, max(candidates.noise_to_misfit(), 1.0), 1
        if local.signal_to_noise < SIGNIFICANT:
            # Noise is what holds the run back, so the fit's window must hold a fair share of all calls.
            least = ceil(WINDOW_SHARE * allowance.spent / local.fit.window)
            useful = max(useful, least)
        calls = max(allowance.least, enough, int(min(useful * enough, MOST_GROWTH * allowance.spent)))
        calls = allowance.count(
            allowance.left if allowance.left < 1.5 * calls else calls, 1, enough, allowance.most
        )
        affordable = min(int(useful), 2 * calls // (3 * enough))
        size = max(affordable, ceil(calls / most), min(least, calls // enough))
        count = allowance.count(calls / size, size, min(enough, calls // size), most)
        return count, max(size, calls // count)

    def _confined(self, region: Region, x: Array, offsets: Array) -> Array:
        """Return the allowed points nearest to x plus the offsets, which are in the region's coordinates.

        Moves of integers are rounded at random, so that short ones still happen now and then.
        """
        domain, moves = self.setting.domain, offsets @ region.directions.T
        if not domain.integers.any():
            return domain.confine(x, moves, self.here.scale, region.variables)
        whole = abs(region.basis).T @ (1.0 * domain.integers) > 0
        forward, backward = domain.room(x, region.basis)
        multiples = offsets @ region.axes.T
        rounded = np.floor(multiples + self.rng.random(multiples.shape))
        rounded = np.clip(rounded, -np.floor(backward + 1e-9), np.floor(forward + 1e-9))
        free = self.here.problem.lower < self.here.problem.upper
        rounded *= abs(region.basis).T @ (1.0 * ~free) == 0
        within = np.clip(multiples, -SHARE_OF_ROOM * backward, SHARE_OF_ROOM * forward)
        points = x + np.where(whole, rounded, within) @ region.basis.T
        return np.where(domain.contains(points)[:, None], points, x)

    def _most_reach(self, limit: float, travelled: float, share: float) -> Array:
        """Return the most reach along each column of the basis: `limit` scales, or a part of x's way so far.

        Probes are cut back short of any limit, so the region takes at most a `share` of the room.
        """
        region, x = self.region, self.here.x
        room = share * np.maximum(np.add(*self.setting.domain.room(x, region.basis)), region.lengths)
        far = np.maximum(limit * self.typical.max(), travelled * np.abs(x - self.setting.problem.x0))
        return np.asarray(np.minimum(room, abs(region.dual).T @ np.maximum(far, region.extents)))


def least_chords(problem: Problem, region: Region) -> Array:
    """Return the reach along each column of the basis that keeps the next whole values within the region."""
    moving = problem.integers & (problem.lower < problem.upper)
    if not moving.any():
        return np.zeros(region.dimension)
    return np.asarray(LEAST_UNITS * (abs(region.basis).T @ (1.0 * moving) > 0))


def reset(setting: Setting, region: Region) -> Region:
    """Return the region with the size and shape of the first round."""
    return region.reset(setting.options.initial_radius).reaching(least_chords(setting.problem, region))


def _first_of_each(points: Array) -> Array:
    """Mark the points that repeat no earlier one. A second call on the same sample would tell nothing."""
    marks = np.zeros(len(points), bool)
    marks[np.unique(points, axis=0, return_index=True)[1]] = True
    return marks


def _has_gained(local: Expansion) -> bool:
    """Tell whether the last move, from the region's center, has clearly lowered the Lagrangian."""
    lagrangian = local.lagrangian
    rows = lagrangian.surrogate.rows(local.region.center) - lagrangian.rows
    error = sqrt(abs(local.contrasts(np.array([0 * local.u, local.u]), np.array([[1.0, -1.0]])).variances[0]))
    noise = local.fit.store.noise[lagrangian.surrogate.statistics.leading[lagrangian.surrogate.chosen]]
    restoring = rows * np.sign(lagrangian.surrogate.excess(lagrangian.rows)) > RISING * noise
    return bool(lagrangian.multipliers @ rows > RISING * error or restoring.any())


def _stretch_in_noise(local: Expansion, shape: Shape, picked: float, spent: float) -> float:
    """Keep the mean rise over the region within a band around the noise in one sample's differences.

    A smaller region would show no curvature. A larger one rests on the function's being quadratic, which
    noise keeps the fit from checking. The band falls as N^(-1/3), which balances the slopes' bias and noise.
    An objective that levels off, as a yield does, is far from quadratic once it nears that level. Wide probes
    travel faster, so the limit on that tightens with the share of the budget that is `spent`.
    """
    lead, stretch = local.fit.surfaces[local.lead], picked
    if shape.free:
        units = shape.axes[:, : shape.free].T
        weights = np.append(-1.0, np.full(2 * shape.free, 0.5 / shape.free))
        found = local.contrasts(local.u + np.vstack([0 * local.u, units, -units]), weights[None])
        rise = abs(found.mean[0] + np.trace(units @ local.known_hessian @ units.T) / (2 * shape.free))
        error = sqrt(abs(found.variances[0]) + np.sum((local.outer_errors(units.T) / (2 * shape.free)) ** 2))
        most = RISE_TO_NOISE * lead.samples ** (-1 / 3) * local.difference_noise
        most = min(most, SATURATION[0] / spent * max(lead.headroom(local.u)[1], 0.0))
        if rise - error > most:
            return min(stretch, max(sqrt(most / (rise - error)), PROBE_RADII[0]))
        if rise + error > most:
            stretch = min(stretch, 1.0)
        elif rise < max(most / RISE_BAND, CLEAR_RISE * error):
            return PROBE_RADII[-1]
    elif (local.slopes**2).sum() > CLEAR_RISE**2 * local.covariance.trace():
        # At a vertex whose multipliers are clear, only nearer probes could show that it is no minimum.
        return PROBE_RADII[0]
    return PROBE_RADII[0] if lead.process.length < LEAST_LENGTH else stretch
