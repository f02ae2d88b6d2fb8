"""Rounds on fresh samples, with a Jacobian that is pooled over the whole run.

Under common random numbers the change of the gradient over a step has far less noise than the gradient. So a
few samples seen at both ends, the pairs, carry the whole pool across the step (as in SARAH), and no earlier
sample is lost by moving. The same change is the step's secant, and gives its rise in the objective. The
carried pool is then averaged with fresh samples by precision.

Where gradients jump or share no noise, a short secant is all noise. It is then measured over a longer span of
the same line, and scaled back.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import ceil, log2, sqrt
from typing import Any

import numpy as np
from scipy import sparse

from .....arrays import Array
from .....sampling.batch import Batch
from .....sampling.sampler import Sampler
from ...allocation import Allowance
from ...assessment import Assessment
from ...constants import (
    CARRYING_ERROR,
    CLOSING_SHARE,
    CONTROL_DOF,
    COVARIANCE_VARIABLES,
    FEW_VARIABLES,
    GROW_BELOW,
    HEAT_TO_SEARCH,
    LONG_STEP,
    LONGEST_SPAN,
    PAIR_SHARE,
    SHARE_OF_ROOM,
    SIGNIFICANT,
    SPAN_BIAS,
    SPAN_EXCESS,
    SPAN_TO_NOISE,
    TINY,
    VARIANCE_RANGE,
    WALL,
)
from ...estimates import Frame, quadratic_forms
from ...lagrangian import Lagrangian
from ...subproblem import Subproblem
from ..base import Comparison, Knowledge, Plan, Prediction
from .controls import controlled_pairs
from .gradients import ForwardDifferences
from .late import trails
from .model import PoolModel, PoolState, Visit
from .pool import Pool, Spread
from .readings import Query, Reading
from .secants import remember


@dataclass(frozen=True, kw_only=True)
class FreshPlan(Plan):
    """A round at a trial point: `pairs` samples at both ends, and `fresh` more at the trial point alone.

    The pairs' far end lies `stretch` steps back. The fresh samples may be differenced `on_face` alone. Where
    gradients come from `grad`, the last query is for values. A `closing` round leaves few calls.
    """

    queries: Sequence[Query]
    subproblem: Subproblem
    ahead: Lagrangian
    frame: Frame
    stretch: float
    pairs: int
    fresh: int
    on_face: bool
    closing: bool


def fresh_round(
    model: PoolModel, subproblem: Subproblem, allowance: Allowance, sampler: Sampler
) -> FreshPlan:
    state, source, step, x = model.state, model.source, subproblem.step, model.here.x
    assert state.pool is not None and state.spread is not None  # noqa: PT018
    prediction, ahead = model.predict(subproblem.lagrangian), subproblem.lagrangian
    frame = prediction.assessment.frame
    if step.length:
        ahead = Lagrangian(subproblem.surrogate, step.point, step.binding)
        frame = Assessment(ahead, state.pool.covariance).frame
    size = _wanted(model, subproblem.lagrangian, allowance)
    most = max(min(_most_calls(model, prediction, allowance), allowance.most), model.least_calls)
    stretch = 1.0
    if state.span > step.length > 0:
        room = model.setting.domain.room(step.x, (x - step.x)[:, None])[0][0]
        stretch = max(1.0, min(state.span / step.length, SHARE_OF_ROOM * float(room)))
    # A noisy row's own slope, across the face, gives its multiplier and the moves onto its margin.
    along = _tangents(model, step.x, frame) if size >= 16 and not ahead.multipliers[1:].any() else None
    # Values only check the step, unless the means themselves bear on it.
    means_matter = ahead.sensitivity is not None or ahead.rows.size > 1
    share = 4 if means_matter else 400
    values = model.with_values * max(
        model.least_size, min(most, max(size, allowance.least * means_matter)) // share
    )
    calls, ends = most - 2 * values, 1 + bool(step.length)
    pair_cost, fresh_cost = ends * source.calls, source.calls if along is None else along.shape[1] + 1
    wanted = PAIR_SHARE * size * (1 if along is None else 3)
    if step.length:
        wanted = max(wanted, _pairs_to_carry(model, prediction, frame, step.length, fresh_cost / pair_cost))
    pairs = max(model.least_size, min(ceil(wanted), calls // (2 * pair_cost)))
    least = allowance.asked if prediction.exact and not means_matter else allowance.least
    fresh = max(size - pairs, ceil((least - pairs * pair_cost) / fresh_cost))
    fresh, checked = min(fresh, (calls - pairs * pair_cost) // fresh_cost), 1 + (step.length > LONG_STEP)
    rest, fewest = allowance.beside(pairs * pair_cost + values * checked), 2 if along is None else 8
    fresh = rest.count(fresh, fresh_cost, least=fewest * (rest.riders % rest.wave > 0))
    fresh *= fresh >= fewest

    back = x if stretch == 1 else model.setting.domain.clip(step.x + stretch * (x - step.x))
    points = np.array([step.x, back][:ends])
    combinations = np.array([[1.0, 0.0], [1 / stretch, -1 / stretch]])[:ends, :ends]
    queries = [source.query(points, combinations, model.widths, sampler.fresh(pairs), pairs)]
    if fresh and along is not None:
        assert isinstance(source, ForwardDifferences)
        queries.append(source.along(step.x, along, model.widths, sampler.fresh(fresh), fresh))
    elif fresh:
        queries.append(source.query(points[:1], np.ones((1, 1)), model.widths, sampler.fresh(fresh), fresh))
    if values:
        rise = sparse.csr_array(np.array([[1.0, 0.0], [1.0, -1.0]])[:checked, :checked])
        batch = Batch("fun", np.array([step.x, x][:checked]), sampler.fresh(values), values, rise)
        queries.append(Query((batch,)))
    return FreshPlan(
        orders=model.orders(queries),
        steps=[step],
        size=pairs + fresh,
        queries=queries,
        subproblem=subproblem,
        ahead=ahead,
        frame=frame,
        stretch=stretch,
        pairs=pairs,
        fresh=fresh,
        on_face=bool(fresh) and along is not None,
        closing=allowance.left - most < CLOSING_SHARE * allowance.budget,
    )


def _wanted(model: PoolModel, lagrangian: Lagrangian, allowance: Allowance) -> int:
    """Return the samples to add: what the last move lost, and more once the gradient is lost in noise."""
    state, prediction = model.state, model.predict(lagrangian)
    assessment, violation = prediction.assessment, _violation(model, lagrangian)
    ratio = max(prediction.signal_to_noise, violation)
    assert state.pool is not None
    # The rest of the noise is that of the means, which heats lower more cheaply.
    pooled = prediction.samples * assessment.frame.power(state.pool.covariance) / (assessment.noise**2 + TINY)
    size = pooled * state.loss * (2 / max(ratio, 2.0)) ** 2
    if prediction.exact and not violation:
        return allowance.confirming
    if prediction.assessment.noise > prediction.floor:
        if ratio < GROW_BELOW:
            size += pooled * (allowance.growth - 1)
        size = max(size, model.steady_samples(allowance.budget))
    if lagrangian.sensitivity is not None:
        # The Jacobian sets the standard errors, even where its noise no longer moves the point.
        size = max(size, model.worth / (2 * HEAT_TO_SEARCH**2 * model.source.calls))
    return ceil(min(size, allowance.budget))


def _violation(model: PoolModel, lagrangian: Lagrangian) -> float:
    """Return the most by which a noisy row misses its limits, in standard errors."""
    surrogate = lagrangian.surrogate
    if not lagrangian.violated.any():
        return 0.0
    deviations = surrogate.statistics.deviations(lagrangian.x, lagrangian.means, model.knowledge.store.noise)
    excess = np.abs(surrogate.excess(lagrangian.rows))
    return float((excess / (deviations[surrogate.chosen] + 1e-100)).max()) * sqrt(model.worth)


def _most_calls(model: PoolModel, prediction: Prediction, allowance: Allowance) -> int:
    """Always leave calls for another step, and spend the last ones on a few short steps."""
    left = allowance.left
    if left >= CLOSING_SHARE * allowance.budget:
        return 3 * left // 4
    last = model.state.loss > 0.1 or prediction.signal_to_noise < 0.2
    return max(min(allowance.asked, left), left if last else left // 2)


def _pairs_to_carry(
    model: PoolModel, prediction: Prediction, frame: Frame, length: float, cost: float
) -> float:
    """Return Neyman's allocation, at which one more call is worth the same among the pairs and the others."""
    state = model.state
    assert state.spread is not None
    noise_ratio = state.pair_noise * length**2 / max(frame.power(state.spread.covariance), TINY)
    needed = prediction.samples * (10 / max(prediction.signal_to_noise, 10)) ** 2
    pairs = min(max(needed * sqrt(noise_ratio * cost), state.pair_need), max(prediction.samples, 8) / 2)
    for_controls = frame.scale.size + 1 + CONTROL_DOF
    if state.unexplained < 1 and model.noisy_hessian and for_controls <= min(state.samples, FEW_VARIABLES):
        return max(pairs, for_controls)
    return pairs


def _tangents(model: PoolModel, x: Array, frame: Frame) -> Array | None:
    """Return directions along the face, if differences along them alone save calls."""
    source, face = model.source, frame.face
    if not isinstance(source, ForwardDifferences) or face.free.size > COVARIANCE_VARIABLES:
        return None
    if not 0 < face.dimension < 0.9 * (source.calls - 1):
        return None
    directions = face.basis * frame.scale[:, None] * float(np.max(model.widths / frame.scale))
    return directions if source.fits(x, directions) else None


def after_round(
    model: PoolModel, plan: FreshPlan, answers: Sequence[Any], knowledge: Knowledge
) -> tuple[PoolState, list[Visit]]:
    """Return the state at the current point, and at the trial point unless that is out of the question."""
    state, (step,), frame = replace(model.state, unchecked=None), plan.steps, plan.frame
    weights, prior, n = plan.ahead.weights, state.pool, step.x.size
    assert prior is not None and state.spread is not None  # noqa: PT018
    readings = [each for each in model.reader.read(plan.queries, answers, knowledge, weights) if each]
    if len(readings) < len(plan.queries):
        return replace(state, span=0.0), []
    # An asynchronous round may have had fewer samples than planned, or more.
    pairs_seen, fresh_seen = readings[0].count, readings[1].count if plan.fresh else 0
    plan = replace(plan, pairs=pairs_seen, fresh=fresh_seen, size=pairs_seen + fresh_seen)
    before = model.predict(plan.subproblem.lagrangian)
    seen, spread = _fresh_estimate(state.spread, plan, readings)
    counted = replace(state, samples=state.samples + plan.size)

    def pooled(carried: Pool) -> Pool:
        deviations = 1 + SIGNIFICANT + log2(max(before.samples / plan.size, 1.0))
        return (
            carried.within(spread, state.samples)
            .widened(seen, frame, weights, deviations)
            .blended(seen, frame)
        )

    if not step.length:
        trail = trails(
            state.trail, step.x, step.x, Pool(0 * prior.jacobian, 0 * prior.covariance), knowledge
        )[0]
        here = replace(counted, pool=pooled(prior), spread=spread, loss=0.0, trail=trail)
        return _with_means(model, plan, here, readings, ends=1), []

    pairs, control = readings[0], None
    jumped = model.has_jumped(before, step.length, pairs.mean[-1], pairs.mean[:n], pairs.mean[n : 2 * n])
    if plan.stretch == 1 and model.source.whole_covariance:
        pairs, control = controlled_pairs(pairs, weights @ prior.jacobian, model.here.scale)
    if control is not None or plan.pairs > n + CONTROL_DOF:
        counted = replace(counted, unexplained=1.0 if control is None else control.unexplained)
    turn = _turn(model, plan, pairs, spread, control is not None)
    change, stderr = _change(model, plan, pairs, readings[-1], turn)
    learnt = _learnt(model, plan, replace(counted, jumped=jumped), turn, spread)
    uphill = weights @ change > step.price and step.length > LONG_STEP
    if uphill and model.is_wall(before, learnt.curvature, step.length):
        return replace(state, jumped=jumped), []
    carried = prior + turn
    if control is not None:
        passed = np.eye(n) + control.response[:n]
        carried = replace(carried, covariance=passed @ prior.covariance @ passed.T + turn.covariance)
    learnt = replace(learnt, loss=frame.power(turn.covariance) / max(frame.power(carried.covariance), TINY))
    to_here, to_there = trails(state.trail, model.here.x, step.x, turn, knowledge)
    back = replace(learnt, pool=prior.blended(seen - turn, frame), curvature=state.curvature, trail=to_here)
    # A move that adds far more noise than it removes gradient is of use only while calls can make up for it.
    settled = (
        plan.closing
        and before.signal_to_noise < SIGNIFICANT
        and not _violation(model, plan.subproblem.lagrangian)
    )
    removed = frame.square(plan.subproblem.lagrangian.gradients[0])
    if settled and frame.power(turn.covariance) > SIGNIFICANT * removed:
        return back, []
    stride = max(step.length, state.stride / 2)
    there = replace(learnt, pool=pooled(carried), spread=spread, stride=stride, trail=to_there)
    worth = 1 / (1 / max(state.worth, TINY) + _carrying_variance(model, plan, change, stderr))
    there = _with_means(
        model,
        plan,
        replace(there, means=model.means(model.here.x[None])[0] + change, worth=worth),
        readings,
        ends=2,
    )
    return back, [Visit(step.x, there, Comparison(change, stderr, stderr, before.floor * step.length))]


def _carrying_variance(model: PoolModel, plan: FreshPlan, change: Array, stderr: float) -> float:
    """Return the variance that the step adds to the means, over that of one sample."""
    state, noise = model.state, model.knowledge.store.noise
    assert state.pool is not None
    if plan.ahead.sensitivity is not None:
        # The Lagrangian's weights vanish at a perfect fit, so each mean's own change is judged.
        return CARRYING_ERROR**2 * float(change @ change) / (float(noise @ noise) + 1e-200)
    variance = stderr**2 + quadratic_forms((plan.steps[0].x - model.here.x)[None], state.pool.covariance)[0]
    in_samples = float(variance / state.deviation**2) if state.deviation > 1e-100 else np.inf
    if plan.ahead.rows.size == 1:
        return in_samples
    # The objective's noise may hide what curvature does to a row.
    slopes = np.linalg.norm(state.pool.jacobian * model.here.scale, axis=1)[noise > 0]
    bias = np.max(slopes / noise[noise > 0], initial=0.0) * plan.steps[0].length ** 2 / 2
    return max(in_samples, float(bias) ** 2)


def _fresh_estimate(known: Spread, plan: FreshPlan, readings: list[Reading]) -> tuple[Pool, Spread]:
    """Return the Jacobian at the trial point from this round alone, and the gradient's spread."""
    entries = slice(plan.frame.scale.size)
    whole = readings[: 1 + (plan.fresh > 0 and not plan.on_face)]
    count = sum(each.count for each in whole)
    covariance = np.sum([(each.count - 1) * each.spread(entries) for each in whole], 0) / (count - len(whole))
    jacobian = np.sum([each.count * each.means[:, entries] for each in whole], 0) / count
    gradient = plan.ahead.weights @ jacobian
    spread = known.updated(Spread(covariance, count - 1.0), plan.steps[0].length, gradient)
    seen = Pool(jacobian, spread.covariance / count)
    if plan.on_face:
        seen = seen.blended(_pool_of(readings[1], entries), plan.frame, face_only=True)
    return seen, spread


def _pool_of(reading: Reading, entries: slice) -> Pool:
    return Pool(reading.means[:, entries], reading.spread(entries) / reading.count)


def _with_means(
    model: PoolModel, plan: FreshPlan, state: PoolState, readings: list[Reading], ends: int
) -> PoolState:
    """Average the round's values into the means. The pairs had so many `ends`."""
    if not (model.with_values or model.source.gives_values):
        return state
    means, worth, n = state.means, state.worth, model.here.x.size
    assert means is not None
    places = [(readings[-1], 0)] if model.with_values else list(zip(readings, (n * ends, n), strict=False))
    for reading, at in places:
        worth += reading.count
        means = means + reading.count / worth * (reading.means[:, at] - means)
    return replace(state, means=means, worth=worth, deviation=float(reading.stderr[at]) * sqrt(reading.count))


def _turn(model: PoolModel, plan: FreshPlan, pairs: Reading, spread: Spread, controlled: bool) -> Pool:
    """Return the change of the Jacobian over the step."""
    entries = slice(plan.frame.scale.size, 2 * plan.frame.scale.size)
    turn, bias = _pool_of(pairs, entries), SPAN_BIAS * (1 - 1 / plan.stretch) * pairs.mean[entries]
    square = np.outer(bias, bias) if turn.covariance.ndim == 2 else bias * bias
    # A few pairs often show none of a gradient's jumps, such as a tail's where two samples change ranks.
    length, frame = plan.steps[0].length, plan.frame
    unseen = 0.0 if model.is_linear else min(length, 1.0) * (2 / plan.pairs) ** 2
    usual = model.state.pair_noise * length**2 / plan.pairs
    if not controlled and frame.power(turn.covariance) < 1e-10 * usual:
        unseen += usual / (frame.power(spread.covariance) or np.inf)
    return replace(turn, covariance=turn.covariance + square + unseen * spread.covariance)


def _change(
    model: PoolModel, plan: FreshPlan, pairs: Reading, values: Reading, turn: Pool
) -> tuple[Array, float]:
    """Return the means' change over the step: the pool's slope, plus what the pairs show beyond their own.

    The standard error is that of the latter part, in the Lagrangian.
    """
    (step,), prior, spread, weights = plan.steps, model.state.pool, model.state.spread, pairs.weights
    assert prior is not None and spread is not None  # noqa: PT018
    move, frame = step.x - model.here.x, plan.frame
    beyond, variance = turn.jacobian @ move / 2, quadratic_forms(move[None], turn.covariance)[0] / 4
    # Over a short step, values overrule the trapezoid rule only where they jump.
    slope = np.linalg.norm(weights @ prior.jacobian * frame.scale) + sqrt(frame.total(spread.covariance))
    jumps = pairs.mean[-1] > WALL * step.length * slope + 1e-9 * abs(pairs.mean[-2])
    if model.source.gives_values and plan.stretch == 1 and (step.length > LONG_STEP or jumps):
        contrast = np.concatenate([-move, move, [0.0, 1.0]])
        beyond = pairs.means @ contrast
        if pairs.scatter.ndim == 2:
            variance = quadratic_forms(contrast[None], pairs.spread(slice(None)))[0] / pairs.count
    change: Array = prior.jacobian @ move + beyond
    if model.with_values and step.length > LONG_STEP:
        # Values overrule the trapezoid rule only if they show clearly that the step went uphill.
        expected = quadratic_forms(move[None], prior.covariance + spread.covariance / values.count)[0]
        noise = max(float(values.stderr[1]), sqrt(expected))
        if values.mean[1] > weights @ change + (1 + SIGNIFICANT) * noise + 1e-12 * abs(values.mean[0]):
            change = values.means[:, 1]
    return change, sqrt(variance)


def _learnt(model: PoolModel, plan: FreshPlan, state: PoolState, turn: Pool, spread: Spread) -> PoolState:
    """Return the state with what the step's secant tells of the curvature, and of the noise in secants."""
    here, (step,), frame, pairs = model.here, plan.steps, plan.frame, plan.pairs
    lagrangian, move, length = plan.subproblem.lagrangian, step.x - here.x, step.length
    of_constraints = (step.point.jacobian - here.jacobian).T @ plan.ahead.exact_multipliers
    secant = plan.ahead.weights @ turn.jacobian + of_constraints
    noise, square = frame.total(turn.covariance), float(np.sum((secant * here.scale) ** 2))
    seen = frame.power(turn.covariance) * pairs / length**2
    # Rare large differences go unseen in a small batch, so what was seen before fades slowly.
    pair_noise = max(seen, state.pair_noise / 3)
    # A change that is tiny beside the gradient itself need not be resolved.
    negligible = 1e-4 * frame.square(lagrangian.gradients[0])
    if lagrangian.outer_hessian is not None:
        negligible += float(np.sum((lagrangian.outer_hessian @ move * here.scale) ** 2))
    need = 4 * noise * pairs / max(square - noise, max(square, noise) / 4, negligible, TINY)
    pair_need = max(need, (need + state.pair_need) / 2)
    expected = model.secant_metric(lagrangian, plan.subproblem.radius) @ (move / here.scale) / here.scale
    secants = state.secants
    if length > 1e-12:
        noise = max(noise + move.size * model.rounding_error(lagrangian) ** 2, pair_noise * length**2 / pairs)
        unresolved = pair_need / (pair_need + 4 * pairs)
        secants = remember(secants, move, secant, expected, noise, unresolved, here.scale)
    curvature = sqrt(square) / length
    state = replace(state, secants=secants, pair_noise=pair_noise, pair_need=pair_need, curvature=curvature)
    if model.source.gives_values:
        return state
    return _with_span(plan, state, spread, seen, float(np.linalg.norm(expected * here.scale)) / length)


def _with_span(plan: FreshPlan, state: PoolState, spread: Spread, seen: float, modelled: float) -> PoolState:
    """Set the least length of a secant, from the pair noise that was `seen` and the `modelled` curvature.

    A smooth gradient's change has the same noise per unit of length over any span. Where shorter spans have
    had more, they are stretched by as much as brings it back. Noise that both ends share differs from place
    to place, so the least that has been seen fades with distance.
    """
    frame, length = plan.frame, plan.steps[0].length
    shared = seen * (plan.stretch * length) ** 2 < frame.power(spread.covariance) / 2
    fading = (1 if state.span else 2) * float(np.exp(min(shared * length / VARIANCE_RANGE, 50.0)))
    least = min(seen, state.least_pair_noise * fading)
    stretch = 4.0
    if state.curvature:
        stretch = min(sqrt(state.pair_need / 4), sqrt(seen / (SPAN_EXCESS * least + TINY)))
    longest = min(
        LONGEST_SPAN * max(1.0, float(np.median(state.typical / state.scale))),
        SPAN_TO_NOISE * sqrt(frame.total(spread.covariance)) / max(modelled, TINY),
    )
    span = min(plan.stretch * length * max(stretch, 0.7 if plan.stretch > 1 else 0.0), longest)
    return replace(state, least_pair_noise=least, span=span if span > length else 0.0)
