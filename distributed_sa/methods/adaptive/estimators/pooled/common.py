"""Rounds on the common samples, which cost one gradient a step.

The gradient is then the common samples' own, and steps solve their problem as an exact one. Fresh samples
now and then tell how much samples differ. A large round also tries other lengths of the step, and measures
the curvature in further directions.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import ceil, nan, sqrt
from typing import Any

import numpy as np
from numpy.random import Generator

from .....arrays import Array
from .....sampling.batch import Batch
from .....sampling.sampler import Sampler
from ...allocation import Allowance
from ...assessment import Assessment
from ...constants import (
    CHECK_PERIOD,
    CHECKED_BUDGET,
    JITTER,
    LONG_STEP,
    SECANT_MEMORY,
    SECANT_WIDTH,
    SIGNIFICANT,
    STEP_LENGTHS,
    UNSHARED_NOISE,
)
from ...estimates import Frame, variances
from ...lagrangian import Lagrangian
from ...scaling import raise_idle, shrunk_to, typical_scale
from ...subproblem import Step, Subproblem
from ..base import Comparison, Knowledge, Plan, Samples, level_covariance
from .model import PoolModel, PoolState, Visit
from .pool import Pool, Spread
from .readings import Query, Reading
from .secants import remember, remember_all


@dataclass(frozen=True, kw_only=True)
class CommonPlan(Plan):
    """The common samples at the trial points and then at those `beside` the first, and `fresh` ones there."""

    queries: Sequence[Query]
    beside: Array
    fresh: int
    subproblem: Subproblem | None


@dataclass(frozen=True)
class _Slopes:
    """Some samples' Jacobian and means at a point, and their Lagrangian's gradient with its spread."""

    count: int
    jacobian: Array
    means: Array | None
    gradient: Array
    covariance: Array


def most_points(model: PoolModel) -> int:
    """The step lengths and a whole Hessian are all that a round can use."""
    return 1 + len(STEP_LENGTHS) + min(model.setting.domain.movable.size, SECANT_MEMORY[1])


def first_round(model: PoolModel, common: Samples, allowance: Allowance, sampler: Sampler) -> CommonPlan:
    """Ask for the first gradients, and for one close by, which shows whether points share their noise."""
    cost, most = model.sample_calls, max(allowance.left // 4, model.least_calls)
    fresh = max(model.steady_samples(allowance.budget) - 1, ceil(allowance.asked / cost) - common.size)
    fresh = max(min(fresh, most // cost - common.size), model.least_size // 2)
    tested = not model.source.gives_values and allowance.budget >= CHECKED_BUDGET
    count = int(tested and (2 * common.size + fresh) * cost <= most)
    fresh = allowance.beside((1 + count) * common.size * cost).count(fresh, cost, model.least_size // 2)
    beside = _beside(model, model.here.x, count, JITTER**2, sampler.generator())
    return _plan(model, None, [], beside, common, fresh, sampler)


def next_round(
    model: PoolModel, subproblem: Subproblem, common: Samples, allowance: Allowance, sampler: Sampler
) -> CommonPlan | None:
    """Return a round on the common samples, or None if they have nothing more to give."""
    state, prediction = model.state, model.predict(subproblem.lagrangian)
    # At a kink of the common samples their gradient stays large, while the steps shrink to nothing.
    if state.unchecked is None or prediction.exact or subproblem.radius < SECANT_WIDTH * state.stride:
        return None
    cost, least = model.sample_calls, allowance.count(allowance.least, 1)
    due = state.unchecked + 1 >= CHECK_PERIOD or prediction.signal_to_noise < 2 * SIGNIFICANT
    points = min(max(least // (cost * common.size) - due, 1), most_points(model))
    others = max((points - 1) // 3, points - 1 - model.setting.domain.movable.size)
    # The fresh samples are at the full step, so they are lost whenever another length wins.
    lengths = STEP_LENGTHS[: others * (state.unchecked < CHECK_PERIOD)]
    steps = [subproblem.step, *(subproblem.relaxed(subproblem.radius, length) for length in lengths)]
    width = SECANT_WIDTH
    if not model.source.gives_values:
        width = float(np.clip(steps[0].length, width**2, width))
    beside = _beside(model, steps[0].x, points - len(steps), width, sampler.generator())
    if (samples := (len(steps) + len(beside)) * common.size) * cost > allowance.left:
        return None
    checking = due * (model.least_size // 2)
    fresh = allowance.beside(samples * cost).count(least // cost - samples, cost, checking)
    return _plan(model, subproblem, steps, beside, common, fresh, sampler)


def _beside(model: PoolModel, x: Array, count: int, width: float, rng: Generator) -> Array:
    """Return up to `count` points `width` from x, for secants in further directions."""
    domain = model.setting.domain
    moves = [domain.line(x, width * model.here.scale, rng) for _ in range(min(count, domain.movable.size))]
    return domain.clip(x + np.reshape(moves, (-1, x.size)))


def _plan(
    model: PoolModel,
    subproblem: Subproblem | None,
    steps: list[Step],
    beside: Array,
    common: Samples,
    fresh: int,
    sampler: Sampler,
) -> CommonPlan:
    points = [step.x for step in steps] or [model.here.x]
    fresh *= fresh >= 1 + (not model.is_linear)
    asked = [(x, common) for x in [*points, *beside]]
    asked += [(points[0], Samples(sampler.fresh(fresh), fresh))] * bool(fresh)
    alone = np.ones((1, 1))
    queries = [model.source.query(x[None], alone, model.widths, at.first, at.size) for x, at in asked]
    if model.with_values:
        queries += [Query((Batch("fun", x[None], at.first, at.size),)) for x, at in asked]
    return CommonPlan(
        orders=model.orders(queries),
        steps=steps,
        size=fresh + common.size * (not steps),
        queries=queries,
        beside=beside,
        fresh=fresh,
        subproblem=subproblem,
    )


def _read(
    model: PoolModel, plan: CommonPlan, answers: Sequence[Any], knowledge: Knowledge, weights: Array
) -> list[_Slopes | None]:
    readings, n = model.reader.read(plan.queries, answers, knowledge, weights), model.here.x.size
    count = len(readings) // (1 + model.with_values)
    has_values = model.with_values or model.source.gives_values

    def slopes(own: Reading | None, values: Reading | None) -> _Slopes | None:
        if own is None or values is None:
            return None
        means = values.means[:, -1] if has_values else None
        return _Slopes(own.count, own.means[:, :n], means, own.mean[:n], own.spread(slice(n)))

    return list(map(slopes, readings[:count], readings[-count:]))


def opened(model: PoolModel, plan: CommonPlan, answers: Sequence[Any], knowledge: Knowledge) -> PoolState:
    """Return the state after the first gradients. At the start of a run they also settle the scales."""
    state, here, problem, statistics = model.state, model.here, model.setting.problem, knowledge.statistics
    assert statistics is not None
    means = np.nan_to_num(knowledge.store.means[-1]) if knowledge.store.calls else np.zeros(statistics.size)
    in_means, in_x = statistics.derivatives(here.x, means, knowledge.chosen[:1], here.scale)
    own, *close, other = _read(model, plan, answers, knowledge, weights := in_means[0])
    if own is None or other is None:
        return state
    spread = _spread(own, other)
    effects = np.sqrt((own.gradient + in_x[0]) ** 2 + variances(spread.covariance))
    rows = own.jacobian[statistics.leading[knowledge.chosen[1:]]]
    if state.secants is None and not state.samples:
        scale = shrunk_to(problem, here.x, typical_scale(problem, effects, rows))
    else:
        scale = raise_idle(problem, here.scale, effects, rows)
    state = replace(state, typical=scale, scale=scale)
    if model.source.gives_values and (scale > 10 * here.scale).any() and not state.samples:
        # Differences at so small a scale were all rounding, and so is what is known of the curvature.
        return replace(state, secants=None, samples=own.count)
    if close and close[0] is not None:
        apart, noise = (np.linalg.norm((each.gradient - own.gradient) * scale) for each in (close[0], other))
        if UNSHARED_NOISE * noise < apart < SIGNIFICANT**2 * noise:
            # Close points share no noise, so common samples are of no use, and a longer secant always better.
            state = replace(state, unchecked=None, least_pair_noise=0.0)
    means = 0 * means if own.means is None else own.means
    pool = Pool(own.jacobian, spread.covariance / own.count)
    state = replace(state, means=means, worth=own.count, pool=pool, spread=spread, samples=own.count)
    residual = here.split(own.gradient + in_x[0])
    return _after_check(state, Frame(scale, residual.face), own.gradient + in_x[0], own, other, weights)


def after_round(
    model: PoolModel, plan: CommonPlan, answers: Sequence[Any], knowledge: Knowledge
) -> tuple[PoolState, list[Visit]]:
    """Return the state at the current point, and at each trial point that answered."""
    assert plan.subproblem is not None and model.state.unchecked is not None  # noqa: PT018
    lagrangian = plan.subproblem.lagrangian
    found = _read(model, plan, answers, knowledge, lagrangian.weights)
    metric = model.secant_metric(lagrangian, plan.subproblem.radius)
    counted = staying = replace(model.state, unchecked=model.state.unchecked + 1)
    visits = list[Visit]()
    for step, own in zip(plan.steps, found, strict=False):
        if own is None:
            continue
        change = _change(model, lagrangian, step, own)
        other = found[-1] if plan.fresh and own is found[0] else None
        there = _with_secant(model, counted, lagrangian, metric, step, own, change, other)
        if there.unchecked is None:
            return there, []
        if step.length and not visits:
            staying = replace(there, curvature=counted.curvature, stride=counted.stride)
        there = _with_further_secants(model, there, plan, metric, found)
        means = lagrangian.means + change if own.means is None else own.means
        there = _arrived(replace(there, means=means), plan.subproblem, step, own, other, knowledge)
        if not step.length:
            return there, []
        rounding = model.predict(lagrangian).floor * step.length
        visits.append(Visit(step.x, there, Comparison(change, rounding=rounding)))
    return staying, visits


def _with_secant(
    model: PoolModel,
    state: PoolState,
    lagrangian: Lagrangian,
    metric: Any,
    step: Step,
    own: _Slopes,
    change: Array,
    other: _Slopes | None,
) -> PoolState:
    """Learn from the change of the gradient over a step. Travel ends if that is mere noise."""
    prediction, weights, scale = model.predict(lagrangian), lagrangian.weights, model.here.scale
    move, gradient = step.x - model.here.x, weights @ lagrangian.jacobian
    rise = 0.0 if own.means is None else float(weights @ (own.means - lagrangian.means))
    state = replace(state, jumped=model.has_jumped(prediction, step.length, rise, gradient, own.gradient))
    if not step.length:
        return state
    turn = (
        own.gradient - gradient + (step.point.jacobian - model.here.jacobian).T @ lagrangian.exact_multipliers
    )
    # The spread recalls earlier points, so other samples at this one may overrule it.
    apart = np.inf if other is None else np.linalg.norm((other.gradient - own.gradient) * scale) or np.inf
    plausible = np.linalg.norm(turn * scale) < SIGNIFICANT * apart
    if state.secants is not None and plausible and _is_noise(model, metric, move[None], turn[None]):
        return replace(state, unchecked=None)
    curvature, secants = float(np.linalg.norm(turn * scale)) / step.length, state.secants
    if weights @ change <= 0 or not model.is_wall(prediction, curvature, step.length):
        noise = move.size * model.rounding_error(lagrangian) ** 2
        secants = remember(secants, move, turn, metric @ (move / scale) / scale, noise, 0.0, scale)
    return replace(state, secants=secants, curvature=curvature, stride=max(step.length, state.stride / 2))


def _with_further_secants(
    model: PoolModel, state: PoolState, plan: CommonPlan, metric: Any, found: list[_Slopes | None]
) -> PoolState:
    """Learn from the points beside the first trial point."""
    assert plan.subproblem is not None
    beside = [each.gradient for each in found[len(plan.steps) :][: len(plan.beside)] if each]
    if found[0] is None or not beside or len(beside) < len(plan.beside):
        return state
    moves, turns = plan.beside - plan.steps[0].x, np.array(beside) - found[0].gradient
    if _is_noise(model, metric, moves, turns):
        return replace(state, unchecked=None)
    turns += plan.steps[0].point.hessian_times(plan.subproblem.lagrangian.exact_multipliers, moves.T).T
    return replace(state, secants=remember_all(state.secants, moves, turns, model.here.scale))


def _arrived(
    state: PoolState,
    subproblem: Subproblem,
    step: Step,
    own: _Slopes,
    other: _Slopes | None,
    knowledge: Knowledge,
) -> PoolState:
    """Return the state with the common samples' Jacobian at a trial point, checked by any `other` ones."""
    assert state.spread is not None
    spread = state.spread
    if other is not None:
        spread = spread.updated(_spread(own, other), step.length, own.gradient)
    pool, unchecked = (
        Pool(own.jacobian, spread.covariance / own.count),
        state.unchecked if step.length else None,
    )
    state = replace(state, pool=pool, spread=spread, unchecked=unchecked)
    if other is None:
        return state
    surrogate = replace(subproblem.surrogate, model=PoolModel(knowledge, step.point, state))
    ahead = Lagrangian(surrogate, step.point, step.binding)
    frame, gradient = Assessment(ahead, pool.covariance).frame, ahead.gradients[0]
    if ahead.multipliers[1:].any() and np.any(own.means != other.means):
        # The common samples misplace a noisy limit.
        state = replace(state, unchecked=None)
    elif ahead.sensitivity is not None:
        of_means = frame.power(level_covariance(ahead, knowledge.store, own.count))
        state = replace(state, unchecked=None) if frame.square(gradient) < of_means else state
    return _after_check(state, frame, gradient, own, other, subproblem.lagrangian.weights)


def _change(model: PoolModel, lagrangian: Lagrangian, step: Step, there: _Slopes) -> Array:
    """Return the means' change by the trapezoid rule, unless a long step's values contradict that."""
    change = (lagrangian.jacobian + there.jacobian) @ (step.x - model.here.x) / 2
    if there.means is None or step.length <= LONG_STEP:
        return np.asarray(change)
    direct = there.means - lagrangian.means
    noise = model.knowledge.store.noise if model.reader.raw else np.nan_to_num([model.state.deviation])
    noise = 0 * noise if model.source.gives_values else noise
    by_chance = 2 * SIGNIFICANT * noise / sqrt(2 * there.count) + 1e-12 * np.abs(there.means)
    return np.where(np.abs(direct - change) > by_chance, direct, change)


def _is_noise(model: PoolModel, metric: Any, moves: Array, turns: Array) -> bool:
    """Tell whether gradients changed far more than the metric expects, and about as samples differ.

    They then share no noise or they jump, and common samples are of no use.
    """
    assert model.state.pool is not None
    scale = model.here.scale
    expected = np.sum([(metric @ move) ** 2 for move in moves / scale])
    noise = 2 * len(moves) * variances(model.state.pool.covariance) @ scale**2
    seen = np.sum((turns * scale) ** 2)
    return bool(max(UNSHARED_NOISE**2 * noise, SIGNIFICANT * expected) < seen < SIGNIFICANT**2 * noise)


def _spread(own: _Slopes, other: _Slopes) -> Spread:
    """Return the spread of fresh samples, among themselves and about the common ones."""
    gap = (other.gradient - own.gradient) * sqrt(own.count * other.count / (own.count + other.count))
    between = np.outer(gap, gap) if other.covariance.ndim == 2 else gap * gap
    return Spread(((other.count - 1) * other.covariance + between) / other.count, float(other.count))


def _after_check(
    state: PoolState, frame: Frame, gradient: Array, own: _Slopes, other: _Slopes, weights: Array
) -> PoolState:
    """Travel on while the gradient stands clear of the spread. Otherwise pool all the samples."""
    assert state.spread is not None and state.means is not None  # noqa: PT018
    samples, share = own.count + other.count, other.count / (own.count + other.count)
    gap = 0 * state.means if own.means is None or other.means is None else other.means - own.means
    deviation = nan if own.means is None else abs(float(weights @ gap)) * sqrt(own.count * share)
    # The spread recalls earlier points, and noise may have fallen as fast as the gradient has.
    noise = min(
        frame.power(state.spread.covariance) / own.count,
        frame.power(_spread(own, other).covariance) or np.inf,
    )
    if state.unchecked is not None and frame.square(gradient) > SIGNIFICANT**2 * noise:
        return replace(state, unchecked=0, deviation=deviation)
    pool = Pool(own.jacobian + share * (other.jacobian - own.jacobian), state.spread.covariance / samples)
    means = state.means + share * gap
    state = replace(state, means=means, worth=samples, deviation=deviation)
    return replace(state, pool=pool, samples=samples, unchecked=None)
