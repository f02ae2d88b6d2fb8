"""The rounds of the regression.

A run first travels with one call a point, all on one common sample. Once that sample's own error shows, it
refines: each round takes fresh samples, and more of them as noise comes to dominate.
"""

from dataclasses import replace
from math import sqrt
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtr, stdtrit

from ....arrays import Array
from ....sampling.batch import Batch
from ....sampling.moments import Moments
from ....sampling.sampler import Sampler
from ...base import Rounds
from ..allocation import Allowance
from ..constants import (
    IDLE_SHARE,
    KERNEL_PRIOR,
    RISING,
    SIGNIFICANT,
    TINY,
    TRAVEL_CALLS,
    TRAVEL_SAMPLES,
)
from ..steps.lattice import settled
from .archive import Archive
from .base import Move, Setting
from .holdout import Holdout, agree
from .incumbent import move_after
from .noise import after_check, after_round, error_draws
from .probes import Probes, design_round
from .scaling import scale_at

if TYPE_CHECKING:
    from .regression import Regression, RegressionState

Rows = tuple[Array, int, int, Array | None]
"""The values at a round's first few points, their first sample and count, and their error draws."""


def travel(model: "Regression", holdout: Holdout, allowance: Allowance, sampler: Sampler) -> Rounds[Move]:
    """Spend a round on the common samples, and now and then check the best point on the second ones."""
    size, dimension, noise = holdout.size, model.state.region.dimension, model.state.archive.noise
    checking = holdout.is_due(allowance.spent, dimension)
    renewing = checking and holdout.accelerating and allowance.left >= 4 * size
    left = allowance.left - size * (checking + renewing)
    probes = design_round(model, replace(allowance, left=left), sampler.generator())
    if flat := model.surface is not None and model.surface.flat:
        holdout = holdout.on_plateau(sampler.fresh(size), probes.swept)
    if renewing or (checking and not holdout.noisy):
        holdout = replace(holdout, second=sampler.fresh(size))
    check = Batch("fun", np.array([holdout.best, holdout.vouched][: 1 + renewing]), holdout.second, size)
    answers = yield [Batch("fun", probes.points, holdout.common, size), *[check] * checking]
    if renewing:
        holdout = replace(holdout, checked=(holdout.checked[0], float(answers[1].mean[1])))
    values, first = _checked(model, answers[0].mean, sampler), holdout.common
    going = holdout.after_round(values, probes.step, restart=flat or model.surface is None)
    onward: Holdout | None = going
    if checking:
        again = float(answers[1].mean[0])
        if going.vouched is not None and going.has_strayed(again):
            return Move(model.afresh(allowance, sampler, _last_vouched(model, going)), samples=size)
        noise = after_check(noise, (again - going.value) * sqrt(size), going.value, going.checked[0])
        onward = going.after_check(again, allowance.spent, probes.shrinking)
    if holdout.at_rest and not holdout.noisy and (onward is None or onward.noisy):
        return Move(_after_rare_event(model, noise, allowance, sampler), samples=size)
    more = min(allowance.budget // (TRAVEL_CALLS * (dimension + 1)), TRAVEL_SAMPLES)
    if not holdout.noisy and onward is not None and onward.noisy and more > size:
        onward = Holdout(sampler.fresh(more), sampler.fresh(more), more, model.here.x)
        state = replace(model.state, holdout=onward, archive=Archive.empty(dimension, 1))
        return Move(model.changed(model.here.x, state), samples=size)
    if onward is not None and onward.finished and _is_wedged(model, onward):
        return Move(_restarted(model, onward.gain, allowance, sampler), samples=size)
    state = _absorbed(model, probes, [(values, first, size, None)], noise)
    if model.surface is None:
        state = _with_fair_scales(state, model.setting, probes.points, values)
    lost = _is_lost_in_noise(model, going, noise) or (checking and going.is_between_jumps(again, noise))
    if not (lost or onward is None or (onward.noisy and onward.at_rest)):
        return move_after(model, replace(state, holdout=onward), probes, values)
    too_narrow = lost or _is_at_a_samples_kink(state, values, noise / sqrt(size))
    state = _for_fresh_samples(state, model.setting, too_narrow)
    if onward is None and going.has_lost(again) and (back := _last_vouched(model, going)) is not None:
        return Move(model.changed(back, state), going.value - going.checked[0], size)
    return move_after(model, state, probes, values)


def _last_vouched(model: "Regression", holdout: Holdout) -> Array | None:
    """Return the last point that the second samples bore out, moved onto the constraints."""
    if holdout.vouched is None:
        return None
    point = settled(model.setting.problem, holdout.vouched, model.here.scale)
    return point.x if point.feasible else None


def _for_fresh_samples(state: "RegressionState", setting: Setting, too_narrow: bool) -> "RegressionState":
    """End the travel. What the fit has taken for the function's roughness may be the common sample's."""
    region = state.region.reset(setting.options.initial_radius) if too_narrow else state.region
    kernel = np.append(max(state.kernel[0], KERNEL_PRIOR[0]), state.kernel[1:])
    return replace(state, region=region, holdout=None, kernel=kernel)


def refine(model: "Regression", allowance: Allowance, sampler: Sampler) -> Rounds[Move]:
    """Spend a round on fresh samples. If it has only one, two points get another, to show the noise."""
    repeated, rng = 2 * (allowance.left > 4), sampler.generator()
    probes = design_round(model, replace(allowance, left=allowance.left - repeated), rng)
    points, size, noise = probes.points, probes.size, model.state.archive.noise
    batches = [Batch("fun", points, sampler.fresh(size), size, covariance=size > 1)]
    if size == 1 and repeated:
        batches.append(Batch("fun", points[:repeated], sampler.fresh(1), 1))
    answers = yield batches
    values = _checked(model, answers[0].mean, sampler)
    rows: list[Rows] = [(values, batches[0].first, size, None)]
    covariance, dof = answers[0].spread, size - 1
    if size > 1:
        rows = [(values, batches[0].first, size, error_draws(covariance / size, dof, rng))]
    elif repeated:
        gaps = answers[1].mean - values[: answers[1].mean.size]
        covariance, dof = np.outer(gaps, gaps) / 2, 1
        rows.insert(0, (answers[1].mean, batches[1].first, 1, error_draws(covariance, dof, rng)))
    state = _absorbed(model, probes, rows, noise)
    if probes.axis is not None and _fails_nearby(model, points, answers[0]):
        state = replace(state, region=state.region.narrowed(probes.axis))
    if dof:
        barred = state.archive.barred[-values.size :][: len(covariance)]
        if size == 1:
            barred |= state.archive.barred[-values.size - len(covariance) : -values.size]
        if (kept := np.flatnonzero(~barred)).size:
            rises = values - (np.inf if model.prediction is None else model.prediction.fun)
            noise = after_round(noise, covariance.diagonal()[kept], dof + 1, rises[kept])
    return move_after(model, replace(state, archive=replace(state.archive, noise=noise)), probes, values)


def _fails_nearby(model: "Regression", points: Array, moments: Moments) -> bool:
    """Tell whether the difference between the first point and the last, close to it, contradicts the fit.

    Probes a radius away can't show a hook or a kink that is much narrower. Close points share most of their
    noise, so they can.
    """
    surface, weights, ends = model.expansion.surface, np.array([-1.0, 1.0]), [0, -1]
    places = surface.region.coordinates(points[ends])
    heights = surface.heights(places)
    fitted = surface.link.slope(heights[0]) ** 2 * surface.contrasts(places, weights[None]).variances[0]
    noise = weights @ moments.spread[np.ix_(ends, ends)] @ weights / moments.count
    # Samples that agree, though they are known to jump, may have missed one jump.
    unseen = (deviation := model.state.archive.noise) * (
        moments.variance[ends].max() <= (1e-9 * deviation) ** 2
    )
    noise += (unseen / moments.count) ** 2
    chance = stdtrit(moments.count - 1, ndtr(RISING)) ** 2 * noise + RISING**2 * fitted
    return bool((weights @ (moments.mean[ends] - surface.link.back(heights))) ** 2 > chance)


def _checked(model: "Regression", values: Array, sampler: Sampler) -> Array:
    if model.surface is None and not np.isfinite(values).any():
        raise sampler.no_shorter_step()
    return values


def _absorbed(
    model: "Regression",
    probes: Probes,
    rows: list[Rows],
    noise: float,
) -> "RegressionState":
    """Return the state with each of `rows` at the first few probes."""
    state, region = model.state, probes.region
    archive = replace(state.archive.shifted((region.center - state.region.center) @ region.dual), noise=noise)
    offsets = (probes.points - region.center) @ region.dual
    for values, first, count, errors in rows:
        archive = archive.extended(offsets[: values.size], values[:, None], first, count, errors)
    if model.surface is not None:
        state = replace(state, kernel=model.surface.process.parameters, notch=model.surface.link.notch)
    return replace(state, region=region, archive=archive)


def _is_rough(model: "Regression") -> bool:
    return model.surface is not None and not model.surface.flat and model.surface.process.rough


def _is_lost_in_noise(model: "Regression", holdout: Holdout, noise: float) -> bool:
    """Tell whether travel has stopped at a value that is only lucky."""
    return holdout.stalled > 0 and _is_rough(model) and holdout.may_be_luck(noise)


def _is_at_a_samples_kink(state: "RegressionState", values: Array, noise: float) -> bool:
    """Tell whether the fit needs scatter to explain values that differ far less than two samples do.

    That scatter is no noise. The region has closed in on a kink or a jump of the common samples alone.
    """
    spread = np.fmax.reduce(values) - np.fmin.reduce(values)
    return bool(state.kernel[2] > KERNEL_PRIOR[2] and SIGNIFICANT * spread < noise)


def _is_wedged(model: "Regression", holdout: Holdout) -> bool:
    """Tell whether an exact oracle's first travel has ended at a kink, or with its region collapsed."""
    if holdout.noisy or model.state.restarted or model.state.archive.barred.any():
        return False
    return (
        model.surface is not None
        and not model.surface.flat
        and (_is_rough(model) or not model.surrounds_minimum())
    )


def _restarted(model: "Regression", gain: float, allowance: Allowance, sampler: Sampler) -> "Regression":
    """Travel again from a new region, which keeps its distance from the bounds."""
    problem, x = model.setting.problem, model.here.x
    scale, gaps = (
        scale_at(problem, model.state.typical, x),
        np.minimum(x - problem.lower, problem.upper - x),
    )
    typical = np.where(gaps > 1e-9 * scale, np.minimum(scale, gaps), scale)
    fresh = model.afresh(allowance, sampler, typical=typical)
    assert fresh.state.holdout is not None
    holdout = replace(fresh.state.holdout, earlier_gain=gain)
    return model.changed(x, replace(fresh.state, holdout=holdout, restarted=True))


def look_for_noise(
    model: "Regression", holdout: Holdout, allowance: Allowance, sampler: Sampler
) -> Rounds[Move]:
    """Draw many samples where travel has ended, to see if they differ."""
    size = min(max(allowance.confirming, 2), allowance.left)
    (moments,) = yield [Batch("fun", holdout.best[None], sampler.fresh(size), size)]
    if agree(moments.mean[0] + moments.stderr[0], holdout.value):
        return Move(model, samples=size)
    noise = float(np.nan_to_num(np.sqrt(moments.variance[0])))
    return Move(_after_rare_event(model, noise, allowance, sampler), samples=size)


def _after_rare_event(
    model: "Regression", noise: float, allowance: Allowance, sampler: Sampler
) -> "Regression":
    """Begin again: the region has shrunk as for an exact oracle, which is far too much."""
    fresh = model.afresh(allowance, sampler).state
    return model.changed(model.here.x, replace(fresh, archive=replace(fresh.archive, noise=noise)))


def _with_fair_scales(
    state: "RegressionState", setting: Setting, points: Array, values: Array
) -> "RegressionState":
    """Widen the first region along any axis whose probe had far less effect than the others."""
    region = state.region
    effects = np.abs(values[1 : 1 + region.dimension] - values[0])
    if setting.problem.scale is not None or effects.size < region.dimension or not np.isfinite(effects).all():
        return state
    idle = (effects > 0) & (effects < IDLE_SHARE * np.quantile(effects, 0.75))
    factors = np.where(idle, 10 * IDLE_SHARE * np.quantile(effects, 0.75) / (effects + TINY), 1.0)
    widest = np.minimum(state.typical.max(), setting.problem.upper - setting.problem.lower)
    factors = np.clip(
        factors,
        1.0,
        np.maximum(1 / (abs(region.basis).T / np.maximum(widest, TINY)).max(axis=1).toarray(), 1.0),
    )
    region = replace(region, axes=factors[:, None] * region.axes)
    return replace(
        state,
        region=region,
        typical=np.maximum(state.typical, (abs(region.basis) * factors).max(axis=1).toarray()),
    )
