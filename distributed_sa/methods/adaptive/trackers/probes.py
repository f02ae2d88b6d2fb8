"""What one round of wide probes measures, from values or from gradients."""

from dataclasses import dataclass, replace
from math import ceil

import numpy as np
from scipy import sparse

from ....arrays import Array
from ....sampling.batch import Batch
from ....sampling.moments import Moments
from ....sampling.sampler import Sampler
from ...base import Rounds
from ..diagnosis import Kind
from ..hessian import Curvatures
from ..pooling import COVARIANCE_VARIABLES, Estimate, variances
from ..state import AdaptiveState
from .base import Visit, part, value_batch
from .gradients import Request, draw, lift
from .stencil import Stencil

_CUBIC_SHARE = 0.12


@dataclass(frozen=True)
class Reading:
    """The gradient's `mean` over `size` samples, the covariance `spread` of one of them, and curvatures.

    `steering_noise` is a standard error for each direction: of the slope from values, or of the curvature
    from gradients. `values` holds F at the trial point and its rise over the step. `cubics` is, for each
    direction of the widened stencil, the coefficient of t³ in F(x + tu).
    """

    mean: Array
    spread: Array
    size: int
    curvatures: Curvatures
    steering_noise: Array
    values: Moments | None
    cubics: Estimate | None = None


def read_values(
    visit: Visit, stencil: Stencil, widened: Stencil | None, state: AdaptiveState, sampler: Sampler
) -> Rounds[Reading | None]:
    """Fit the stencil. A round that can pay for it also probes `widened`, to show the fit's bias."""
    count, n, grain = stencil.second.size, visit.here.x.size, state.rounding
    points = np.vstack([stencil.points, visit.here.x]) if visit.trial.length else stencil.points
    size = max(2, min(max(visit.size, ceil(visit.least / len(points))), visit.most // len(points)))
    extra = []
    if widened is not None:
        outer_points, weights = widened.cubic_fit()
        if (outer_size := int(_CUBIC_SHARE * size * len(points)) // len(outer_points)) >= 3:
            size -= ceil(outer_size * len(outer_points) / len(points))
            extra.append(Batch("fun", outer_points, sampler.fresh(outer_size), outer_size, weights))
    ends = np.zeros((2, len(points)))
    ends[:, 0] = 1.0
    ends[1, -1 if visit.trial.length else 0] -= 1.0
    fit = stencil.fit()
    fit.resize(fit.shape[0], len(points))
    contrasts = sparse.csr_array(sparse.vstack([sparse.csr_array(ends), fit]))
    main = Batch("fun", points, sampler.fresh(size), size, contrasts, n <= COVARIANCE_VARIABLES)
    if (answers := (yield from draw([Request((batch,)) for batch in (main, *extra)]))) is None:
        return None
    moments, slopes, bends = answers[0], slice(2, 2 + count), slice(2 + count, None)
    weights, spread = lift(stencil.directions, visit.here.scale), _steadied(part(moments, slopes), size)
    curvatures, cubics, of_bends = (
        _fitted(stencil, moments, bends, grain),
        None,
        moments.variance[bends][:count],
    )
    if kinked := state.diagnosis.kind is Kind.KINKED:
        # Steps that fell on both sides of x alike cancel in the slope only by luck.
        unseen = np.maximum(of_bends / 24 - variances(spread), 0.0)
        spread = spread + (np.diag(unseen) if spread.ndim == 2 else unseen)
    if extra:
        outer = answers[1]
        # These few samples may have missed the kinks that the others met.
        variance = np.maximum(_steadied(outer.variance, outer.count), kinked * of_bends / 2)
        cubics = Estimate(outer.mean, variance / outer.count + grain**2)
    return Reading(
        weights @ moments.mean[slopes],
        weights @ (weights @ spread).T if spread.ndim == 2 else (weights * weights) @ spread,
        size,
        curvatures,
        np.sqrt(variances(spread) / size),
        Moments(size, moments.mean[:2], moments.variance[:2] * (size - 1)),
        cubics,
    )


def read_gradients(
    visit: Visit, stencil: Stencil, values: int, state: AdaptiveState, sampler: Sampler
) -> Rounds[Reading | None]:
    """Sample the gradient at the centre, its differences across the stencil, and `values` rises of F."""
    count, n = stencil.second.size, visit.here.x.size
    calls = min(max(visit.size, visit.least), visit.most)
    probes = max(2, calls // (12 * count))
    size = max(2, min(calls, visit.most - 2 * values - 2 * count * probes))
    batches = [
        Batch("grad", stencil.points[:1], sampler.fresh(size), size, covariance=True),
        _across(stencil, probes, sampler),
        *([value_batch(visit, values, sampler)] if values else []),
    ]
    if (answers := (yield from draw([Request((batch,)) for batch in batches]))) is None:
        return None
    curvatures = _differenced(stencil, answers[1], visit.here.scale)
    if state.diagnosis.kind is Kind.KINKED:
        # A few samples may all miss the jumps, which are as large as the gradient's spread at least.
        jumps = np.maximum(
            answers[0].variance, 0.0 if state.spread is None else variances(state.spread.covariance)
        )
        curvatures = replace(
            curvatures, noise=np.maximum(curvatures.noise, np.tile(jumps, count) / probes**2)
        )
    along = np.sqrt((curvatures.noise.reshape(count, n) * stencil.directions.T.toarray() ** 2).sum(axis=1))
    return Reading(
        answers[0].mean, answers[0].spread, size, curvatures, along, answers[2] if values else None
    )


def read_curvatures(
    stencil: Stencil, of_values: bool, scale: Array, grain: float, calls: int, sampler: Sampler
) -> Rounds[Curvatures | None]:
    """Spend `calls` on the curvature alone."""
    count, size = stencil.second.size, calls // len(stencil.points)
    if of_values:
        batch = Batch("fun", stencil.points, sampler.fresh(size), size, stencil.fit()[count:])
    else:
        batch = _across(stencil, size, sampler)
    if (answers := (yield from draw([Request((batch,))]))) is None:
        return None
    return (
        _fitted(stencil, answers[0], slice(None), grain)
        if of_values
        else _differenced(stencil, answers[0], scale)
    )


def _fitted(stencil: Stencil, moments: Moments, entries: slice, grain: float) -> Curvatures:
    rows, columns = stencil.pairs
    noise = _steadied(moments.variance[entries], moments.count) / moments.count + 6 * grain**2
    return Curvatures(
        stencil.directions[:, rows], stencil.directions[:, columns], moments.mean[entries], noise
    )


def _across(stencil: Stencil, size: int, sampler: Sampler) -> Batch:
    """Ask for Hu along each direction u, as the difference of the gradients at its two points."""
    spans = sparse.diags_array(1 / (1 - stencil.second))
    contrasts = sparse.csr_array(sparse.hstack([spans, -spans]))
    return Batch("grad", stencil.points[1:], sampler.fresh(size), size, contrasts)


def _differenced(stencil: Stencil, moments: Moments, scale: Array) -> Curvatures:
    count, units = stencil.second.size, np.tile(scale**2, stencil.second.size)
    noise = _steadied(moments.variance * units, moments.count) / units / moments.count
    axes = sparse.hstack([sparse.eye_array(scale.size)] * count)
    return Curvatures(
        axes, stencil.directions[:, np.repeat(np.arange(count), scale.size)], moments.mean, noise
    )


def _steadied(spread: Array, count: int) -> Array:
    """Shrink variances of like size, from `count` samples each, toward their mean."""
    own = variances(spread)
    if not own.size:
        return spread
    # A variance of zero says little. Any other is raised no further than chance could have lowered it.
    target = np.where(own > 1e-8 * own.mean(), np.minimum(own.mean(), own * (1 + 400 / count**2)), own.mean())
    weight = 2 / (count + 1)
    return np.asarray((1 - weight) * spread + weight * (np.diag(target) if spread.ndim == 2 else target))
