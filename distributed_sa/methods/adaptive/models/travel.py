"""Quasi-Newton steps on one common sample, which cost one gradient each.

Far from the solution any one sample shows the way. Fresh samples now and then tell how much samples differ,
and travel ends once the gradient no longer stands clear of that. A large round also tries other step lengths,
and measures the curvature in further directions.
"""

from dataclasses import dataclass, replace
from math import ceil, nan, sqrt
from typing import TYPE_CHECKING, Any

import numpy as np

from ....arrays import Array
from ....sampling.batch import Batch
from ....sampling.moments import Moments
from ....sampling.sampler import Sampler
from ...base import Rounds
from ..acceptance import Evidence
from ..allocation import Allowance
from ..constants import (
    CHECK_PERIOD,
    CHECKED_BUDGET,
    JITTER,
    LONG_STEP,
    SECANT_MEMORY,
    SECANT_WIDTH,
    SIGNIFICANT,
    STEP_LENGTHS,
    UNSHARED_NOISE,
    WALL,
)
from ..estimates import Estimate, Spread, variances
from ..steps.linearization import Linearization
from ..steps.trust_region import Trial
from .base import Move
from .carrying import carry
from .gradients import Request, draw_each, is_finite, part
from .scaling import raise_idle, shrunk_to, typical_scale
from .secants import remember, remember_all

if TYPE_CHECKING:
    from .quasi_newton import QuasiNewton

_ALONE = np.ones((1, 1))


@dataclass(frozen=True)
class CommonSamples:
    """The `size` samples from `first` on. `unchecked` counts the steps since fresh samples were last drawn.

    `value_noise` is by how much the values of two samples differed then.
    """

    first: int
    size: int
    unchecked: int = 0
    value_noise: float = 0.0


@dataclass(frozen=True)
class _Reading:
    """The mean gradient of some samples at a point, with one sample's covariance, and their mean value."""

    gradient: Array
    covariance: Array
    value: float


def open_pool(model: "QuasiNewton", allowance: Allowance, sampler: Sampler) -> Rounds[Move]:
    """Take the first gradients. At the start of a run they also settle the variables' scales."""
    setting, here, source = model.setting, model.here, model.source
    at_start = model.state.secants is None and not model.state.samples
    if at_start:
        move = setting.domain.line(here.x, JITTER * here.scale, sampler.generator())
        here = Linearization(setting.problem, setting.domain.clip(here.x + move), here.scale)
    cost, most = source.calls + model.with_values, max(allowance.left // 4, model.least_calls)
    size = max(source.least_size // 2, min(allowance.asked, most) // (cost * _most_points(model)))
    fresh = max(model.steady_samples(allowance.budget) - 1, ceil(allowance.asked / cost) - size)
    fresh = max(min(fresh, most // cost - size), source.least_size // 2)
    common = CommonSamples(sampler.fresh(size), size)
    asked = [(here.x, common.first, size), (here.x, sampler.fresh(fresh), fresh)]
    if not source.gives_values and allowance.budget >= CHECKED_BUDGET and (2 * size + fresh) * cost <= most:
        move = setting.domain.line(here.x, JITTER**2 * here.scale, sampler.generator())
        asked.append((setting.domain.clip(here.x + move), common.first, size))
    own, other, *close = yield from _read(model, asked)
    if own is None or other is None:
        raise sampler.no_shorter_step()
    spread = _spread(own, size, other, fresh)
    effects, problem = np.sqrt(own.gradient**2 + variances(spread.covariance)), setting.problem
    if at_start:
        scale = shrunk_to(problem, here.x, typical_scale(problem, effects))
    else:
        scale = raise_idle(problem, here.scale, effects)
    changes: dict[str, Any] = {"typical": scale, "scale": scale}
    if source.gives_values and (scale > 10 * here.scale).any() and not model.state.samples:
        # Differences at so small a scale were all rounding, and so is what is known of the curvature.
        return Move(model.changed(here, secants=None, samples=size, **changes), samples=size + fresh)
    changes["common"] = common
    if close and close[0] is not None:
        apart, noise = (np.linalg.norm((each.gradient - own.gradient) * scale) for each in (close[0], other))
        if apart > UNSHARED_NOISE * noise > 0:
            # Close points share no noise, so a common sample is of no use and a longer secant always better.
            changes |= {"common": None, "least_pair_noise": 0.0}
    opened = model.changed(
        here,
        gradient=Estimate(own.gradient, spread.covariance / size),
        spread=spread,
        samples=size,
        fun=own.value,
        **changes,
    )
    return Move(_after_check(opened, own, other, fresh), samples=size + fresh)


def travel(model: "QuasiNewton", allowance: Allowance, sampler: Sampler) -> Rounds[Move]:
    state, prediction = model.state, model.prediction
    assert state.common is not None and state.spread is not None and prediction is not None  # noqa: PT018
    common, cost = state.common, model.source.calls + model.with_values
    least = min(allowance.least, allowance.left)
    due = common.unchecked + 1 >= CHECK_PERIOD or prediction.signal_to_noise < 2 * SIGNIFICANT
    if prediction.exact:
        return (yield from carry(model.changed(common=None), allowance, sampler))
    points = min(max(least // (cost * common.size) - due, 1), _most_points(model))
    lengths = STEP_LENGTHS[: max((points - 1) // 3, points - 1 - model.setting.domain.movable.size)]
    # The fresh samples are at the full step, so they are lost whenever another length wins.
    trials = [
        model.trial(length) for length in (1.0, *lengths[: len(lengths) * (common.unchecked < CHECK_PERIOD)])
    ]
    target = trials[0].point.x
    width = (
        SECANT_WIDTH
        if model.source.gives_values
        else np.clip(trials[0].length, SECANT_WIDTH**2, SECANT_WIDTH)
    )
    beside = _beside(model, target, points - len(trials), float(width), sampler)
    places = [*(trial.point.x for trial in trials), *beside]
    if len(places) * common.size * cost > allowance.left:
        return Move(model.changed(common=None))
    fresh = min(
        max(due * (model.source.least_size // 2), least // cost - len(places) * common.size),
        allowance.left // cost - len(places) * common.size,
    )
    asked = [(x, common.first, common.size) for x in places]
    readings = yield from _read(model, asked + [(target, sampler.fresh(fresh), fresh)] * (fresh > 0))

    judged = [
        (_evidence(model, trial, own), own)
        for trial, own in zip(trials, readings, strict=False)
        if own is not None
    ]
    if not judged:
        return Move(model.changed(radius=(trials[0].length or state.radius) / 3), failed=True)
    for evidence, own in judged:
        rise = own.value - state.fun
        model = model.noting_jump(evidence.trial, rise, prediction.assessment.gradient.mean, own.gradient)
    evidence, own = max(judged, key=lambda pair: pair[0].fall)
    trial, scale = evidence.trial, model.here.scale
    move, secants, bend = trial.point.x - model.here.x, state.secants, state.bend
    if trial.length:
        turn = (trial.point.jacobian - model.here.jacobian).T @ trial.multipliers
        change = own.gradient - model.assessment.gradient.mean + turn
        if secants is not None and _is_noise(model, move[None], change[None]):
            return Move(model.changed(common=None), samples=fresh)
        bend = float(np.linalg.norm(change * scale)) / trial.length
        if evidence.fall >= 0 or bend <= WALL * max(
            model.curvature_level, prediction.assessment.error / trial.length
        ):
            expected = model.metric @ (move / scale) / scale
            secants = remember(secants, move, change, expected, move.size * model.rounding**2, 0.0, scale)
    radius = evidence.next_radius(in_noise=False) if trial.length else state.radius
    common = replace(common, unchecked=common.unchecked + 1)
    if not evidence.accepted:
        # At a kink of the common sample its gradient stays large, while the steps shrink to nothing.
        stuck = radius < SECANT_WIDTH * state.stride
        return Move(
            model.changed(radius=radius, secants=secants, common=None if stuck else common), samples=fresh
        )

    first, others, shared = readings[0], readings[len(trials) : len(places)], True
    if first is not None and others and all(each is not None for each in others):
        moves = beside - target
        changes = np.array([each.gradient for each in others if each is not None]) - first.gradient
        if _is_noise(model, moves, changes):
            shared = False
        else:
            changes += trials[0].point.hessian_times(trial.multipliers, moves.T).T
            secants = remember_all(secants, moves, changes, scale)
    spread, other = state.spread, readings[-1] if fresh and own is first else None
    if other is not None:
        spread = spread.updated(_spread(own, common.size, other, fresh), trial.length, own.gradient)
    moved = model.changed(
        trial.point,
        gradient=Estimate(own.gradient, spread.covariance / common.size),
        spread=spread,
        common=common if trial.length and shared else None,
        secants=secants,
        radius=radius,
        stride=max(trial.length, state.stride / 2),
        bend=bend,
        fun=own.value,
    )
    return Move(moved if other is None else _after_check(moved, own, other, fresh), -evidence.rise, fresh)


def _is_noise(model: "QuasiNewton", moves: Array, changes: Array) -> bool:
    """Tell whether gradients changed far more than the metric expects, and about as samples differ.

    They then share no noise or they jump, and a common sample is of no use.
    """
    assert model.state.spread is not None and model.state.common is not None  # noqa: PT018
    scale = model.here.scale
    expected = np.sum([(model.metric @ move) ** 2 for move in moves / scale])
    noise = 2 * len(moves) * variances(model.state.spread.covariance) @ scale**2 / model.state.common.size
    return bool(
        max(UNSHARED_NOISE**2 * noise, SIGNIFICANT * expected)
        < np.sum((changes * scale) ** 2)
        < SIGNIFICANT**2 * noise
    )


def _most_points(model: "QuasiNewton") -> int:
    """The step lengths and a whole Hessian are all that a round can use."""
    return 1 + len(STEP_LENGTHS) + min(model.setting.domain.movable.size, SECANT_MEMORY[1])


def _beside(model: "QuasiNewton", x: Array, count: int, width: float, sampler: Sampler) -> Array:
    """Return up to `count` points `width` from x, for secants in further directions."""
    domain, scale = model.setting.domain, model.here.scale
    if (count := min(count, domain.movable.size)) < 1:
        return np.zeros((0, x.size))
    rng = sampler.generator()
    return domain.clip(x + np.array([domain.line(x, width * scale, rng) for _ in range(count)]))


def _read(model: "QuasiNewton", asked: list[tuple[Array, int, int]]) -> Rounds[list[_Reading | None]]:
    """Evaluate each (point, first sample, size) in one round. None stands for a failure."""
    requests = [model.source.request(x[None], _ALONE, model.widths, first, size) for x, first, size in asked]
    if model.with_values:
        requests += [Request((Batch("fun", x[None], first, size),)) for x, first, size in asked]
    answers, n = (yield from draw_each(requests)), model.here.x.size

    def reading(gradient: Moments, values: Moments) -> _Reading | None:
        if not (is_finite(gradient) and is_finite(values)):
            return None
        value = float(values.mean[-1]) if model.with_values or model.source.gives_values else nan
        return _Reading(gradient.mean[:n], part(gradient, slice(0, n)), value)

    return [reading(*pair) for pair in zip(answers, answers[-len(asked) :], strict=False)]


def _spread(own: _Reading, size: int, other: _Reading, fresh: int) -> Spread:
    """Return the spread of fresh samples, among themselves and about the common ones."""
    gap = (other.gradient - own.gradient) * sqrt(size * fresh / (size + fresh))
    between = np.outer(gap, gap) if other.covariance.ndim == 2 else gap * gap
    return Spread(((fresh - 1) * other.covariance + between) / fresh, float(fresh))


def _after_check(model: "QuasiNewton", own: _Reading, other: _Reading, fresh: int) -> "QuasiNewton":
    """Go on travelling, or else begin the pool with the common and the fresh samples."""
    state, prediction = model.state, model.prediction
    assert state.spread is not None and prediction is not None  # noqa: PT018
    noise = abs(other.value - own.value)
    # The spread recalls earlier points, and noise may have fallen as fast as the gradient has.
    seen = prediction.assessment.frame.power(_spread(own, state.samples, other, fresh).covariance)
    clear = (
        prediction.signal_to_noise >= SIGNIFICANT
        or prediction.floor < sqrt(seen) < prediction.assessment.signal / SIGNIFICANT
    )
    if state.common is not None and clear and not prediction.exact:
        return model.changed(common=replace(state.common, unchecked=0, value_noise=noise), fun_stderr=noise)
    samples = state.samples + fresh
    mean = (state.samples * own.gradient + fresh * other.gradient) / samples
    return model.changed(
        gradient=Estimate(mean, state.spread.covariance / samples),
        samples=samples,
        common=None,
        fun_stderr=noise,
    )


def _evidence(model: "QuasiNewton", trial: Trial, there: _Reading) -> Evidence:
    """Measure the rise by the trapezoid rule, or by values that clearly contradict it on a long step."""
    assert model.state.common is not None and model.prediction is not None  # noqa: PT018
    rise = float((model.assessment.gradient.mean + there.gradient) @ (trial.point.x - model.here.x)) / 2
    direct = there.value - model.state.fun
    noise = 0.0 if model.source.gives_values else model.state.common.value_noise
    if trial.length > LONG_STEP and abs(direct - rise) > SIGNIFICANT * noise + 1e-12 * abs(there.value):
        rise = direct
    return Evidence(trial, rise, 0.0, model.prediction.floor * trial.length)
