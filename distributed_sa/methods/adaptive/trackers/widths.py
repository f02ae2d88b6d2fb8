"""How far apart wide probes lie: enough to rise above the noise, but not so far that bias takes over."""

from math import sqrt

import numpy as np
from scipy import sparse

from ....arrays import Array, Matrix
from ..diagnosis import Kind
from ..pooling import Estimate, quadratic_forms
from ..state import AdaptiveState
from .base import Visit
from .probes import Reading
from .stencil import Stencil

FIRST_WIDTH = 0.2


_BIAS_TO_NOISE = 0.5
_CUBIC_TO_CURVATURE = 0.25


def learn_cubics(
    known: Estimate | None, widened: Stencil, reading: Reading, length: float
) -> Estimate | None:
    """Pool the cubic coefficient along each axis. An infinite variance stands for not measured."""
    if known is not None:
        known = Estimate(known.mean, known.covariance * (1 + 4 * length**2) + (2 * length * known.mean) ** 2)
    if reading.cubics is None:
        return known
    axes = sparse.coo_array(widened.directions)
    if known is None:
        known = Estimate(np.zeros(axes.shape[0]), np.full(axes.shape[0], np.inf))
    seen = reading.cubics.mean[axes.col] / axes.data**3
    noise = np.maximum(reading.cubics.covariance[axes.col] / axes.data**6, 1e-300)
    mean, variance = known.mean.copy(), known.covariance.copy()
    weight = 1 - noise / (variance[axes.row] + noise)
    mean[axes.row] += weight * (seen - mean[axes.row])
    variance[axes.row] = weight * noise
    return Estimate(mean, variance)


def slope_bias(state: AdaptiveState, directions: Matrix, scale: Array) -> Array:
    """Return the likely size of the bias in a central slope along each direction.

    Until probes show better, the curvature is supposed to change by about its own size over one scale.
    """
    assert state.hessian is not None
    used = _scaled(directions, scale).max(axis=0).toarray()
    curvature = _clear_curvature(state, directions)
    # A variable's own curvature may vanish just where its cubic term is large.
    curvature = np.maximum(curvature, 0.1 * np.median(curvature / used**2) * used**2)
    used = np.maximum(used, 0.01)
    if state.diagnosis.kind is Kind.KINKED and state.spread is not None:
        # Curvature that comes of random kinks changes over the distance that they scatter: the slope's
        # spread over the curvature.
        spread = np.sqrt(quadratic_forms(directions.T, state.spread.covariance) + 1e-300)
        used = np.clip(1.5 * curvature / spread, used, 10 * used)
    supposed = (_CUBIC_TO_CURVATURE * curvature * used) ** 2
    if state.cubics is None:
        return np.asarray(np.sqrt(supposed))
    cubes = sparse.csr_array(directions.T) ** 3
    seen, noise = cubes @ state.cubics.mean, (cubes * cubes) @ np.minimum(state.cubics.covariance, 1e150)
    # A large cubic would now be seen, so less has to be supposed where there are no kinks.
    prior = np.maximum(supposed / (1 if state.diagnosis.kind is Kind.KINKED else 8), seen**2 - 6 * noise)
    weight = prior / np.maximum(prior + noise, 1e-300)
    return np.asarray(np.sqrt((weight * seen) ** 2 + weight * noise))


def steer(
    state: AdaptiveState,
    visit: Visit,
    stencil: Stencil,
    reading: Reading,
    widths: Array,
    grain: float | None,
    budget: int,
) -> Array:
    """Return the next widths. `grain` is the rounding error of a value, or None if gradients were probed."""
    scale = visit.here.scale
    scaled = _scaled(stencil.directions, scale)
    used = scaled.max(axis=0).toarray()
    if grain is None:
        # Only the curvature is biased, so it is enough that it stands clear of the noise.
        allowed, found = 3 * reading.steering_noise, _clear_curvature(state, stencil.directions)
        if visit.metric is not None and (basis := visit.frame.face.basis).size:
            # The constraints' curvature may cancel most of the objective's, and it is the rest that counts.
            found = np.minimum(found, max(u @ (visit.metric @ u) for u in basis.T) * used**2)
    else:
        # Near the solution these samples stay in the pool, so their bias must suit the noise to come.
        coming = budget / (4 * len(stencil.points)) if visit.signal_to_noise < 3 else 0.0
        noise = reading.steering_noise * sqrt(reading.size / (reading.size + max(visit.pooled, coming)))
        allowed, found = _BIAS_TO_NOISE * (noise + grain), slope_bias(state, stencil.directions, scale)
    room = np.divide(allowed, found, out=np.full(used.size, np.inf), where=found > 0)
    if not (reading.mean.any() or reading.steering_noise.any()) and grain is not None:
        # No probe differed from another, and narrower ones would see still less.
        room[:] = np.inf
    advice = np.log(used * np.clip(room**0.4, 0.5, 2.0 if visit.pooled < 30 else 1.3))
    weights = (scaled @ sparse.diags_array(1 / used)) ** 2
    votes = weights.sum(axis=1)
    steered = np.where(votes > 0, scale * np.exp(weights @ advice / np.maximum(votes, 1e-300)), widths)
    # Detail much finer than the steps is of no use yet.
    steered = np.maximum(steered, np.clip(0.3 * visit.trial.length * scale, widths / 2, widths))
    least = np.maximum(1e-7 * scale, 1e-12 * np.abs(state.x))
    return np.asarray(np.clip(steered, least, np.maximum(np.maximum(scale, state.typical) / 2, least)))


def _scaled(directions: Matrix, scale: Array) -> Matrix:
    return abs(sparse.csc_array(sparse.diags_array(1 / scale) @ directions))


def _clear_curvature(state: AdaptiveState, directions: Matrix) -> Array:
    """Return the size of the curvature along each direction, less what noise accounts for."""
    assert state.hessian is not None
    curvature, doubt = state.hessian.along(directions)
    return np.asarray(np.sqrt(np.maximum(curvature**2 - doubt**2, 0.0)))
