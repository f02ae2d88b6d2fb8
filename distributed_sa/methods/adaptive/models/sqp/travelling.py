"""The first rounds: a test of the oracle, and then steps on one set of common samples if it is smooth.

On common samples the problem is an exact one, which narrow differences or `grad` solve in few calls. A second
set checks the gains, and travel ends once the two disagree.
"""

from dataclasses import replace
from math import ceil
from typing import TYPE_CHECKING

import numpy as np

from .....arrays import Array
from .....problem.statistics import LeastSquares
from .....sampling.batch import Batch
from .....sampling.sampler import Sampler
from ....base import Rounds
from ...allocation import Allowance
from ...constants import (
    ACCEPT,
    BLOCKS,
    CARRYING_ERROR,
    CLEAR_DIFFERENCE,
    COLLAPSED,
    EXPAND,
    JITTER,
    LONGEST_RADIUS,
    NARROW_WIDTH,
    RESIZE_LIMIT,
    ROUGH_TO_NOISE,
    SHRINK,
    TINY,
    TRAVEL_SHARE,
    TRAVEL_STEPS,
    UNCHECKED_STEP,
    WALL,
)
from ..base import Move
from .features import Features, Layout
from .hessians import Bends
from .pool import Levels, Slopes
from .state import Travel
from .stencil import Stencil, expanded, forward, resized, with_gradients

if TYPE_CHECKING:
    from .model import SQP


def begin(model: "SQP", allowance: Allowance, sampler: Sampler) -> Rounds[Move]:
    """Learn the outputs' shapes, and from three close points whether one sample is smooth in x."""
    problem, domain, rng = model.problem, model.setting.domain, sampler.generator()
    cost = 2 if model.uses_grad else domain.movable.size + 1
    most = BLOCKS * model.least_size // 2
    size = int(np.clip(allowance.budget // (TRAVEL_STEPS * cost), model.least_size, most))
    size = min(max(size, ceil(allowance.asked / max(cost, 4))), allowance.left // 4)
    tested = not (model.uses_grad or problem.integers.any() or model.setting.options.estimator == "wide")
    x = (
        model.x
        if problem.integers.any()
        else domain.clip(model.x + domain.line(model.x, JITTER * model.scale, rng))
    )
    points = domain.clip(
        x + np.outer(range(1 + 2 * tested), domain.line(x, 10 * NARROW_WIDTH * model.scale, rng) / 2)
    )
    common, second = sampler.fresh(size), sampler.fresh(size)
    answers = yield [
        Batch("fun", points, common, size, raw=True),
        Batch("fun", x[None], second, size, raw=True),
    ]
    values = {
        name: np.concatenate([each.values[name][:, :1] for each in answers]) for name in answers[0].values
    }
    layout = Layout.of(values, answers[0].shapes)
    features = Features(problem, layout)
    own, other = (features.of_samples(each.values, True).mean(axis=0) for each in answers)
    if not np.isfinite(own[0] + other[0]).all():
        raise sampler.no_shorter_step()
    smooth = model.uses_grad
    if tested:
        slopes, bends = np.abs(own[2] - own[0]), np.abs(own[2] - 2 * own[1] + own[0])
        smooth = all(
            slopes[term.features].any() and (term.composite or slopes[term.features].all())
            for term in features.terms
        ) and bool((bends <= ROUGH_TO_NOISE * slopes + 1e-14 * np.abs(own[0])).all())
    levels = Levels.of(features.of_samples(values, False)[:, 0], rng)
    # The means of a calibration change by much more than their noise until it nearly fits.
    wide = (
        tested
        and not smooth
        and isinstance(problem.objective, LeastSquares)
        and not problem.noisy
        and bool(levels.spreads.any())
    )
    state = replace(
        model.state,
        layout=layout,
        levels=_exactly(levels, own[0]) if smooth or wide else levels,
        bends=Bends.empty(x.size, features.size),
        margins=np.zeros(features.lower.size),
        multipliers=np.zeros(len(problem.constraints) + features.lower.size - 1),
        travel=Travel(common, second, size, (x, own[0], other[0]), wide, noisy=bool(levels.spreads.any()))
        if smooth or wide
        else None,
    )
    return Move(type(model)(model.setting, x, state), samples=size)


def _exactly(levels: Levels, means: Array) -> Levels:
    return replace(levels, means=means, variances=0 * means)


def travel(model: "SQP", trip: Travel, allowance: Allowance, sampler: Sampler) -> Rounds[Move]:
    cost = trip.size * (3 if model.uses_grad else model.setting.domain.movable.size + 1)
    late = model.problem.noisy and trip.noisy and allowance.spent > TRAVEL_SHARE * allowance.budget
    if late or allowance.left < (cost + trip.size if trip.age is None else trip.size):
        return Move(_arrived(model, trip, False))
    return (yield from (_measure if trip.age is None else _try_steps)(model, trip, allowance, sampler))


def _arrived(model: "SQP", trip: Travel, converged: bool) -> "SQP":
    """End the travel. Its means begin the pool, and its slopes yield to the first fresh ones."""
    levels, slopes = model.state.levels, model.state.slopes
    assert levels is not None
    spreads = trip.size * (trip.checked[1] - trip.checked[2]) ** 2 / 2
    counts = np.full(spreads.size, float(trip.size))
    bends = model.state.bends
    assert bends is not None
    # The curvature so far was that of the common samples alone.
    return model.changed(
        bends=replace(bends, variances=trip.noisy * CARRYING_ERROR**2 * bends.values**2),
        travel=None,
        levels=replace(levels, spreads=spreads, variances=spreads / trip.size, samples=counts),
        slopes=slopes and slopes.as_guess(),
        measured=None,
        moving=False,
        radius=max(model.state.radius, model.setting.options.initial_radius),
        quiet=converged and not trip.noisy,
        signal=0.0 if converged and not trip.noisy else np.inf,
    )


def _measure(model: "SQP", trip: Travel, allowance: Allowance, sampler: Sampler) -> Rounds[Move]:
    """Take the slopes on the common samples, and the means on the second ones."""
    state, features, x = model.state, model.features, model.x
    assert state.levels is not None and state.bends is not None  # noqa: PT018
    widths = state.widths if trip.wide else np.maximum(NARROW_WIDTH * model.scale, 1e-11 * np.abs(x))
    stencil = forward(model.setting, x, widths, sampler.generator() if trip.wide else None)
    checking = not np.array_equal(x, trip.checked[0])
    check = [Batch("fun", x[None], trip.second, trip.size, raw=True)] * checking
    if model.uses_grad:
        answers = yield [*with_gradients(x[None], trip.common, trip.size), *check]
        means = features.of_samples(expanded(answers[0], answers[1], 0, stencil), True).mean(axis=0)
    else:
        answers = yield [Batch("fun", stencil.points[1:], trip.common, trip.size, raw=True), *check]
        means = np.vstack([state.levels.means, features.of_samples(answers[0].values, True).mean(axis=0)])
    if not np.isfinite(means).all():
        return Move(_arrived(model, trip, False), failed=True)
    slopes = (stencil.dual @ stencil.first @ means).T
    bends = state.bends
    other = features.of_samples(answers[-1].values, True).mean(axis=0)[0] if checking else trip.checked[2]
    if trip.wide:
        model = model.changed(widths=_clear_widths(model, stencil, means, other))
    elif state.measured is not None:
        directions = stencil.directions.T
        changes = directions @ (slopes - state.measured[1]).T
        bends = bends.extended(
            directions, x - state.measured[0], (x + state.measured[0]) / 2, changes, 0 * changes
        )
    model = model.changed(
        slopes=Slopes(slopes, np.zeros((BLOCKS, *slopes.shape)), np.full(len(slopes), float(trip.size))),
        bends=bends,
        measured=(x, slopes, 0 * slopes),
    )
    trip = replace(trip, age=0)
    if checking:
        ends = zip(trip.checked[1:], (means[0], other), strict=True)
        merit, rows = model.surrogate.merit, features.rows
        gains = [merit(rows(trip.checked[0], before)) - merit(rows(x, after)) for before, after in ends]
        if abs(gains[0] - gains[1]) <= abs(gains[0] + gains[1]) / 2:
            noisy = trip.noisy or not np.allclose(other, means[0], 1e-12, 0.0)
            trip = replace(trip, checked=(x, means[0], other), doubted=False, noisy=noisy)
        elif trip.doubted or not np.isfinite(other).all():
            checked = (x, means[0], other) if np.isfinite(other).all() else trip.checked
            return Move(_arrived(model, replace(trip, checked=checked, noisy=True), False), samples=trip.size)
        else:
            trip = replace(trip, doubted=True, noisy=True)
    return Move(model.changed(travel=trip), samples=trip.size)


def _clear_widths(model: "SQP", stencil: Stencil, means: Array, other: Array) -> Array:
    """Return widths whose differences stand clear of the gap between the two samples' means at the point."""
    weights = model.features.importance(model.in_means, np.ones(1))
    noise, differences = (other - means[0]) ** 2 @ weights / 2, (stencil.first @ means) ** 2 @ weights
    ratios = np.sqrt(np.nan_to_num((noise + TINY) / (differences + 1e-30 * noise + TINY), nan=1.0))
    factors = np.clip(CLEAR_DIFFERENCE * ratios, RESIZE_LIMIT**-2, RESIZE_LIMIT)
    return np.asarray(np.minimum(resized(model.state.widths, stencil, factors), model.scale / 2))


def _try_steps(model: "SQP", trip: Travel, allowance: Allowance, sampler: Sampler) -> Rounds[Move]:
    """Evaluate the step, in a large round at further radii, and take the best if it lowers the merit."""
    state, features = model.state, model.features
    assert state.levels is not None and state.slopes is not None and state.margins is not None  # noqa: PT018
    # A row that is met exactly should lie inside its limit, and not a rounding error outside.
    lengths = np.linalg.norm(model.surrogate.gradients * model.scale, axis=1)
    margins = 1e-7 * lengths * (features.lower < features.upper)
    model = model.changed_slightly(
        margins=margins, multipliers=model.surrogate.step(state.radius).multipliers
    )
    local, count = model.surrogate, min(max(allowance.least // trip.size, 1), allowance.left // trip.size)
    steps = [local.step(state.radius)]
    for factor in (4.0, 0.25, 0.05)[: count - 1]:
        if factor < 1 or steps[0].length > state.radius / 2:
            steps.append(local.step(factor * min(steps[0].length, state.radius) or state.radius))
    merit = local.merit(model.rows)
    promised = [merit - local.merit(local.rows(step.x)) for step in steps]
    scale = abs(merit) if features.terms[0].composite else float(lengths[0]) + 1e-6 * abs(merit)
    if steps[0].length < COLLAPSED or abs(promised[0]) <= COLLAPSED**2 * scale:
        return Move(
            model.changed(travel=replace(trip, age=None)) if trip.age else _arrived(model, trip, True)
        )

    (draws,) = yield [Batch("fun", np.array([step.x for step in steps]), trip.common, trip.size, raw=True)]
    means = features.of_samples(draws.values, True).mean(axis=0)
    answered = np.isfinite(means).all(axis=1)
    falls = [
        merit - local.merit(features.rows(step.x, own)) if fine else -np.inf
        for step, own, fine in zip(steps, means, answered, strict=True)
    ]
    best = int(np.argmax(np.nan_to_num(falls, nan=-np.inf)))
    step, ratio = steps[best], falls[best] / (abs(promised[best]) + TINY)
    if not ratio > ACCEPT / 100:
        reach = WALL * step.length * np.linalg.norm(state.slopes.means * model.scale, axis=1)
        change = np.abs(means[best] - state.levels.means) - 1e-9 * np.abs(state.levels.means)
        if (
            trip.noisy
            and not (trip.wide or trip.age)
            and step.length < UNCHECKED_STEP
            and (change > reach).any()
        ):
            # The common samples jump here, and shorter steps would only creep up to their edge.
            return Move(_arrived(model, trip, False), samples=trip.size)
        if trip.age:
            return Move(model.changed(travel=replace(trip, age=None)), samples=trip.size)
        radius = min(min(each.length for each in steps), state.radius) / 3
        if trip.wide and radius < np.min(state.widths / model.scale) / 3:
            return Move(_arrived(model, trip, False), samples=trip.size)
        return Move(model.changed(radius=radius), samples=trip.size, failed=not answered.all())
    radius = (
        max(state.radius * (best == 0), min(2.5 * step.length, LONGEST_RADIUS))
        if ratio > EXPAND
        else state.radius
    )
    if ratio < SHRINK and not trip.age:
        radius = step.length / 2
    # Broyden's update makes the carried slopes agree with the step, which often saves measuring them.
    move, (change, turns) = step.x - model.x, local.changes(step.x)
    along = move / (state.widths if trip.wide else model.scale) ** 2
    slopes = (
        state.slopes.means
        + turns
        + np.outer(means[best] - state.levels.means - change, along / (along @ move + trip.wide))
    )
    cheap = model.uses_grad or allowance.least > model.x.size * trip.size / 2
    age = None if cheap or ratio < SHRINK else (trip.age or 0) + 1
    moved = replace(
        model.state,
        levels=_exactly(state.levels, means[best]),
        slopes=replace(state.slopes, means=slopes),
        multipliers=step.multipliers,
        radius=radius,
        previous=model.x,
        travel=replace(trip, age=age),
    )
    gain = float(model.rows[0] - features.rows(step.x, means[best])[0])
    return Move(type(model)(model.setting, step.x, moved), gain, trip.size)
