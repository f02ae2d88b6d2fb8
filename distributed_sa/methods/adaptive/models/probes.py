"""A round of the regression: its points, its samples, and the search region that they call for."""

from dataclasses import dataclass
from math import ceil, sqrt
from typing import TYPE_CHECKING

import numpy as np
from numpy.random import Generator

from ....arrays import Array
from ..allocation import Allowance
from ..constants import (
    ACROSS_WEIGHT,
    CANDIDATES,
    CLEAR_RISE,
    LEAST_LENGTH,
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
    RISE_BAND,
    RISE_TO_NOISE,
    RISING,
    SATURATION,
    SIGNIFICANT,
    STEP_LENGTHS,
    TRAVEL_REACH,
    WINDOW_SHARE,
)
from .candidates import Candidates
from .region import Region, Shape
from .surface import Expansion

if TYPE_CHECKING:
    from .regression import Regression


@dataclass(frozen=True)
class Probes:
    """`size` common samples at each of the `points`, of which the first is the trial point.

    `step` is the length of the step to it in radii, and `shrinking` tells that the region is closing in.
    `swept` says that the search of a plateau has gone as far as it may. If there is an `axis`, the last
    point lies a short way from the first along that column of the region's basis, to test the fit there.
    """

    points: Array
    size: int
    region: Region
    step: float = np.inf
    shrinking: bool = True
    swept: bool = False
    axis: int | None = None


def design_round(model: "Regression", allowance: Allowance, rng: Generator) -> Probes:
    if model.surface is None:
        return _scattered(model, model.state.region, model.state.region.dimension + 2, allowance, rng)
    return (_on_plateau if model.surface.flat else _around_step)(model, allowance, rng)


def _scattered(
    model: "Regression", region: Region, least: int, allowance: Allowance, rng: Generator
) -> Probes:
    """Return the point, a randomly turned simplex around it, and random points if there is room for more."""
    dimension, holdout = region.dimension, model.state.holdout
    calls = min(allowance.least, allowance.left)
    size = ceil(calls / MOST_POINTS) if holdout is None else holdout.size
    count = min(max(least, min(ceil(calls / size), MOST_POINTS)), allowance.left // size)
    turned = np.diag(rng.choice([-1.0, 1.0], dimension))
    if model.surface is not None:
        turned = np.linalg.qr(rng.standard_normal((dimension, dimension)))[0]
    further = rng.standard_normal((max(count - dimension - 2, 0), dimension)) / sqrt(dimension)
    offsets = np.vstack([np.zeros(dimension), turned, -turned.sum(axis=0) / sqrt(dimension), further])
    return Probes(_confined(model, region, model.here.x, offsets[:count]), size, region)


def _on_plateau(model: "Regression", allowance: Allowance, rng: Generator) -> Probes:
    """Double the region while no probe differs from another. At its limit, begin again."""
    region = model.state.region
    wider = region.resized(2.0, _most_reach(model, *PLATEAU_REACH))
    if swept := not (wider.extents > 1.01 * region.extents).any():
        wider = region.reset(model.setting.options.initial_radius)
    least = min(PLATEAU_POINTS * (region.dimension + 1), max(allowance.budget // 40, 2))
    probes = _scattered(model, wider, least, allowance, rng)
    return Probes(probes.points, probes.size, wider, swept=swept)


def _around_step(model: "Regression", allowance: Allowance, rng: Generator) -> Probes:
    """Return the trial point, other lengths of its step in a large round, and the most telling probes."""
    local, region, trial = model.expansion, model.state.region, model.trial()
    surface, dimension = local.surface, region.dimension
    ahead = Expansion(surface, trial.point)
    refining = (holdout := model.state.holdout) is None
    bend = local.constraint_hessian / ahead.rate
    shape = Shape.of(
        surface.hessian(ahead.u) + bend + refining * ahead.bound_rises,
        *ahead.subspaces(ahead.assessment.frame.face),
        ahead.curvature_errors,
    )

    clear = trial.length and (not refining or local.signal_to_noise >= RISING)
    lengths = np.array(STEP_LENGTHS[: allowance.least // (2 * dimension + 2)] if clear else ())
    fixed = np.outer(np.append(0.0, lengths - 1), ahead.u - local.u)
    wanted = min(max(allowance.least, 2 * dimension + 4), MOST_POINTS)
    radii = np.resize(PROBE_RADII, max(CANDIDATES, 2 * wanted))
    offsets = rng.standard_normal((radii.size, dimension))
    if shape.free:
        offsets[::2, shape.free :] = 0.0
    offsets *= (radii / np.linalg.norm(offsets, axis=1))[:, None] / shape.curvatures**0.25
    points = _confined(model, region, trial.point.x, np.vstack([fixed, offsets @ shape.axes.T]))
    places = region.coordinates(points)
    open_ground = surface.promising(places[len(fixed) :])
    usable = np.append(np.ones(len(fixed), bool), open_ground | (not open_ground.any()))
    weights = np.where(np.arange(dimension) < shape.free, 1.0, ACROSS_WEIGHT) / np.sqrt(shape.curvatures)
    candidates = Candidates(surface.process, places[usable], shape.axes * weights)
    count, size = _sizes(model, allowance, candidates, shape.free, int(usable.sum()))
    picks = np.flatnonzero(usable)[candidates.pick(count, size, len(fixed))]
    chosen, axis = points[picks], None
    if refining and size >= NEAR_SAMPLES and count > 2:
        axis = int(rng.integers(dimension))
        chosen[-1] = _confined(
            model, region, trial.point.x, _near_offset(model, trial.point.x, axis, rng)[None]
        )

    # The region follows the distance of the first picks, and keeps up with the point's own moves.
    telling = radii[picks[len(fixed) :][: 2 * dimension + 2] - len(fixed)]
    stretch = float(np.exp(np.log(telling).mean())) if telling.size else 1.0
    if refining:
        stretch = (
            _stretch_in_noise(ahead, shape, bend, stretch, allowance.spent / allowance.budget) ** NOISY_RESIZE
        )
    if surface.misfits or open_ground.mean() < 0.5:
        stretch = PROBE_RADII[0]
    within_floor, beyond_basin = surface.archive.ties
    if within_floor:
        stretch = PROBE_RADII[-1] if refining else max(stretch, 1.0)
    elif beyond_basin:
        stretch = PROBE_RADII[0]
    came = surface.contrasts(np.array([0 * local.u, local.u]), np.array([[1.0, -1.0]]))
    if moving := not refining or came.mean[0] > RISING * np.sqrt(abs(came.variances[0])):
        stretch = max(stretch, float(np.linalg.norm(local.u)))
    news = NOISY_RESHAPE * count * size / surface.samples if refining else 1.0
    adapted = region.adapted(model.here.x, shape, stretch, count, news)
    # On one common sample, noise that no two points share would pass for roughness.
    lucky = holdout is not None and holdout.may_be_luck(surface.archive.noise)
    if surface.process.length < LEAST_LENGTH and not lucky:
        adapted = adapted.deformed(surface.stretches())
    adapted = adapted.resized(1.0, _most_reach(model, *(TRAVEL_REACH if moving else NOISY_REACH)))
    return Probes(chosen, size, adapted, float(np.linalg.norm(ahead.u - local.u)), stretch < 1, axis=axis)


def _near_offset(model: "Regression", x: Array, axis: int, rng: Generator) -> Array:
    """Return a short move along one column of the region's basis, to a side that has room."""
    region = model.state.region
    length = np.linalg.norm(region.axes[axis]) * np.exp(rng.uniform(*np.log(NEAR_RADII)))
    forward, backward = np.minimum(model.setting.domain.room(x, region.basis[:, [axis]]), length)[:, 0]
    side = 1 if rng.random() * (forward + backward) < forward else -1
    return np.asarray(np.linalg.inv(region.axes)[:, axis] * side * length)


def _stretch_in_noise(local: Expansion, shape: Shape, bend: Array, picked: float, spent: float) -> float:
    """Keep the mean rise over the region within a band around the noise in one sample's differences.

    A smaller region would show no curvature. A larger one rests on the function's being quadratic, which
    noise keeps the fit from checking. The band falls as N^(-1/3), which balances the slopes' bias and noise.
    An objective that levels off, as a yield does, is far from quadratic once it nears that level. Wide probes
    travel faster, so the limit on that tightens with the share of the budget that is `spent`.
    """
    surface, stretch = local.surface, picked
    if shape.free:
        units = shape.axes[:, : shape.free].T
        weights = np.append(-1.0, np.full(2 * shape.free, 0.5 / shape.free))
        found = surface.contrasts(local.u + np.vstack([0 * local.u, units, -units]), weights[None])
        rise, error = (
            abs(found.mean[0] + np.trace(units @ bend @ units.T) / (2 * shape.free)),
            sqrt(abs(found.variances[0])),
        )
        most = (
            RISE_TO_NOISE
            * surface.samples ** (-1 / 3)
            * sqrt(surface.variance * surface.process.difference_noise)
        )
        most = min(most, SATURATION[0] / spent * max(surface.ceiling - local.height, 0.0))
        if rise - error > most:
            return min(stretch, max(sqrt(most / (rise - error)), PROBE_RADII[0]))
        if rise + error > most:
            stretch = min(stretch, 1.0)
        elif rise < max(most / RISE_BAND, CLEAR_RISE * error):
            return PROBE_RADII[-1]
    elif (local.slopes.mean**2).sum() > CLEAR_RISE**2 * local.slopes.variances.sum():
        # At a vertex whose multipliers are clear, only nearer probes could show that it is no minimum.
        return PROBE_RADII[0]
    return PROBE_RADII[0] if surface.process.length < LEAST_LENGTH else stretch


def _sizes(
    model: "Regression", allowance: Allowance, candidates: Candidates, free: int, most: int
) -> tuple[int, int]:
    """Return the number of points in a round, and of samples at each."""
    holdout, dimension, most = model.state.holdout, model.state.region.dimension, min(most, MOST_POINTS)
    if holdout is not None:
        count = max(2, dimension // 2, ceil(allowance.least / holdout.size))
        return min(count, most, allowance.left // holdout.size), holdout.size
    # Fresh samples show nothing but differences, so a round has enough points for a gradient.
    enough, useful = (free + dimension) // 2 + 3, max(candidates.noise_to_misfit(), 1.0)
    least = 1
    if model.expansion.signal_to_noise < SIGNIFICANT:
        # Noise is what holds the run back, so the fit's window must hold a fair share of all calls.
        least = ceil(WINDOW_SHARE * allowance.spent / model.expansion.surface.window)
        useful = max(useful, least)
    calls = max(allowance.least, enough, int(min(useful * enough, MOST_GROWTH * allowance.spent)))
    calls = allowance.left if allowance.left < 1.5 * calls else calls
    size = max(min(int(useful), 2 * calls // (3 * enough)), ceil(calls / most), min(least, calls // enough))
    return min(ceil(calls / size), allowance.left // size), size


def _confined(model: "Regression", region: Region, x: Array, offsets: Array) -> Array:
    """Return the allowed points nearest to x plus the offsets, which are in the region's coordinates."""
    points = model.setting.domain.confine(
        x, offsets @ region.directions.T, model.here.scale, region.variables
    )
    return np.where(model.setting.problem.integers, np.rint(points), points)


def _most_reach(model: "Regression", limit: float, travelled: float) -> Array:
    """Return the most reach along each column of the basis: `limit` scales, or a share of x's way so far."""
    region, x = model.state.region, model.here.x
    room = np.add(*model.setting.domain.room(x, region.basis))
    # Probes are cut back short of any limit, so in a region as wide as the room they would all fall together.
    room = np.maximum(room, 1.0) / (1 if model.expansion.surface.flat else 2)
    far = np.maximum(limit * model.state.typical.max(), travelled * np.abs(x - model.setting.problem.x0))
    return np.asarray(np.minimum(room, abs(region.dual).T @ np.maximum(far, region.extents)))
