"""How the wide tracker takes the pool across a step: by the fitted Hessian, with all that it may miss."""

from math import inf, nan, sqrt

import numpy as np

from ....arrays import Array, Mask
from ....sampling.moments import Moments
from ..hessian import Curvatures, Hessian
from ..pooling import Anchor, Estimate, Spread, independent, no_surer_than, quadratic_forms, variances
from ..state import AdaptiveState
from .base import Finding, Visit, checked_rise, steady_spread
from .gradients import lift
from .probes import Reading
from .stencil import Stencil


def carry(
    state: AdaptiveState,
    visit: Visit,
    stencil: Stencil,
    reading: Reading,
    only: Mask | None,
    short: bool,
    of_values: bool,
) -> Finding:
    """Carry the pool over the step, and add the reading. A `short` step is within the widths."""
    assert state.hessian is not None
    scale, frame, length, prior = visit.here.scale, visit.frame, visit.trial.length, state.gradient
    change, missed = _change(state.hessian, visit.move, scale, reading)
    change = Estimate(change.mean, change.covariance + missed)
    if only is None:
        spread = steady_spread(state, reading.mean, reading.spread, reading.size, length)
        seen = Estimate(reading.mean, spread.covariance / reading.size)
    else:
        # The variables outside the block keep their last gradient, and are taken to be as noisy as these.
        noise = float(np.mean((variances(reading.spread) * scale**2)[only]))
        spread = Spread(independent(noise / scale**2), reading.size - 1.0)
        size = noise + float(np.mean((reading.mean * scale)[only] ** 2))
        prior = prior or Estimate(0 * scale, independent(100 * size / scale**2))
        known = prior.mean + change.mean
        rest = known - lift(stencil.directions, scale) @ (stencil.directions.T @ known)
        seen = Estimate(reading.mean + rest, reading.spread / reading.size)
    level = (
        (nan, nan)
        if reading.values is None
        else (float(reading.values.mean[0]), float(reading.values.stderr[0]))
    )
    if prior is None:
        return Finding(seen, seen, 0.0, 0.0, reading.size, spread, *level)

    deviations = visit.deviations(reading.size)
    if only is None:
        carried, anchor = _anchored(state, visit, reading, seen, spread)
    else:
        carried, anchor = frame.doubt(prior + change, seen, deviations), None
    returned = seen - change
    state.leak = 1 - min(1.0, frame.power(prior.covariance) / max(frame.power(carried.covariance), 1e-300))
    # Where the two ends disagree, a long step casts doubt on the fit, and a short one on the pool.
    ends = (
        (frame.doubt(prior, returned, deviations), returned)
        if short
        else (prior, frame.doubt(returned, prior, 2))
    )
    # A short step stays among the points of the fit, and a test of it would only see the noise.
    trusted = not length or (short and visit.signal_to_noise < 4)
    rise = (visit.trial.rise, 0.0) if trusted else _rise(state, visit, prior, seen, reading.values, of_values)
    if length and of_values and state.hessian.full and not stencil.crossed and visit.signal_to_noise > 1.3:
        state.hessian = state.hessian.update(_secant(stencil, seen - prior, visit), scale)
    there, back = frame.blend(carried, seen, only=only), frame.blend(*ends, only=only)
    bend = float(np.linalg.norm((seen.mean - prior.mean) * scale)) / length if length else inf
    return Finding(there, back, *rise, reading.size, spread, *level, bend, anchor)


def _rise(
    state: AdaptiveState,
    visit: Visit,
    prior: Estimate,
    seen: Estimate,
    values: Moments | None,
    of_values: bool,
) -> tuple[float, float]:
    """Combine the trapezoid rule on the two gradients, which suits short steps, with the values."""
    move = visit.move
    rise, variance = float((prior.mean + seen.mean) @ move / 2), (prior + seen).variance_along(move) / 4
    if values is None:
        return rise, sqrt(variance)
    if not of_values:
        return checked_rise(state, visit, rise, values), sqrt(variance)
    direct, noise = float(values.mean[1]), float(values.stderr[1]) ** 2 + 2 * state.rounding**2
    if values.count < 5:
        noise = max(noise, seen.variance_along(move))
    variance = max(variance, (direct - rise) ** 2 - 4 * noise)
    weight = variance / (variance + noise) if noise > 0 else 1.0
    return rise + weight * (direct - rise), sqrt(weight * noise)


def _change(hessian: Hessian, move: Array, scale: Array, reading: Reading) -> tuple[Estimate, Array]:
    """Return the gradient's change over a move by the fit, and the covariance of what a quadratic misses."""
    change, length = hessian.times(move), float(np.abs(move / scale).max())
    # That grows with the move, even where no probe has shown any curvature.
    missed = (length / 2 * change.mean) ** 2 + 0.3 * length**4 * (variances(reading.spread) + reading.mean**2)
    return change, independent(missed)


def _anchored(
    state: AdaptiveState, visit: Visit, reading: Reading, seen: Estimate, spread: Spread
) -> tuple[Estimate, Anchor]:
    """Return the pool at the trial point, and its anchor once it has taken in `seen`.

    The mean of a quadratic's gradients is its gradient at the mean of their points. So the fit carries the
    pool only from there, and its errors don't add up while the steps go back and forth.
    """
    assert state.hessian is not None
    assert state.gradient is not None
    anchor, frame = state.anchor or Anchor(visit.here.x, state.gradient), visit.frame
    lag = visit.trial.point.x - anchor.x
    change, missed = _change(state.hessian, lag, visit.here.scale, reading)
    own = no_surer_than(anchor.gradient + Estimate(change.mean, missed), spread, state.samples)
    carried = Estimate(own.mean, own.covariance + change.covariance)
    doubted = frame.doubt(carried, seen, visit.deviations(reading.size))
    own = Estimate(own.mean, own.covariance + (doubted.covariance - carried.covariance))
    weight = frame.weight(doubted.covariance, seen.covariance)
    pooled = frame.blend(own, seen, weighed_as=doubted.covariance)
    at_anchor = Estimate(pooled.mean - (1 - weight) * change.mean, pooled.covariance)
    return doubted, Anchor(anchor.x + weight * lag, at_anchor)


def _secant(stencil: Stencil, change: Estimate, visit: Visit) -> Curvatures:
    """Return what the change of the gradient over the step tells of the couplings that the stencil skips."""
    directions = stencil.directions.toarray()
    values = directions.T @ change.mean
    noise = quadratic_forms(directions.T, change.covariance) + visit.trial.length**2 * np.mean(values**2)
    return Curvatures(directions, np.repeat(visit.move[:, None], values.size, axis=1), values, noise)
