"""The step that ends a round on fresh samples. A long one is checked on further samples, at several radii."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.random import Generator

from .....arrays import Array
from .....sampling.batch import Batch
from .....sampling.sampler import Sampler
from ....base import Rounds
from ...allocation import Allowance
from ...constants import (
    BENEFIT_OF_DOUBT,
    LEVEL_SHARE,
    LONGEST_RADIUS,
    MARGIN_RESERVE,
    MODEL_RIVALS,
    RESIZE_LIMIT,
    RISING,
    SHARE_OF_ROOM,
    STEP_LENGTHS,
    TINY,
    UNCHECKED_STEP,
)
from ...steps.lattice import best_whole, settled
from ...steps.quadratic import Limits
from ...steps.trust_region import propose
from ..base import Move
from .margins import margins_for, slacks
from .pool import Levels
from .surrogate import Step, Surrogate

if TYPE_CHECKING:
    from .model import SQP


def take_step(model: "SQP", allowance: Allowance, calls: int, sampler: Sampler) -> Rounds[Move]:
    """Move as the model calls for. A check of the move may take about `calls`."""
    rng = sampler.generator()
    ahead = LEVEL_SHARE * allowance.budget if calls else allowance.left
    model = _with_margins(model, 0.7 * ahead, bool(calls), rng)
    if calls:
        model = model.changed_slightly(signal=model.signal_to_noise(model.continuous))
    state, radius = model.state, model.state.radius
    size = max(calls // 4, model.least_size)
    if not calls or allowance.left < 2 * size:
        step = _unchecked(model, bool(calls))
        return _move(model, model.moved(step.x, rng).changed(moving=False))
    step, escapes = proposed(model, radius), _escapes(model)[: allowance.left // size - 2]
    if _is_short(model, step.x) and not escapes:
        radius = max(radius, 2 * step.length * (model.signal_to_noise(model.surrogate) > RISING))
        moved = model.moved(step.x, rng).changed(multipliers=step.multipliers, radius=radius, moving=False)
        return _move(model, moved)

    steps = [step, *escapes]
    for factor in () if escapes else (1 / 3, 3.0)[: allowance.left // size - 2]:
        other = proposed(model, factor * min(step.length, radius))
        if (factor < 1 or step.length > radius / 2) and other.length and not np.array_equal(other.x, step.x):
            steps.append(other)
    points = np.array([model.x, *(each.x for each in steps)])
    (draws,) = yield [Batch("fun", points, sampler.fresh(size), size, raw=True)]
    samples = model.features.of_samples(draws.values, False)
    merits, violations, influences = _merits(model, points, samples)
    # A row that saturates, as a probability does, would let the merit trade all of it for the objective.
    longer = np.array([0.0, *(each.length for each in steps)]) > step.length
    merits[longer & (violations > violations[1]) & (not escapes)] = np.inf

    def beats(one: int, other: int, errors: float) -> bool:
        error = np.std(influences[:, one] - influences[:, other]) / np.sqrt(max(size - 1, 1))
        return bool(merits[one] + errors * np.nan_to_num(error) < merits[other])

    # The model rests on more samples than this check, so its step gets the benefit of the doubt.
    best = int(np.argmin(merits[1:])) + 1
    best = best if beats(best, 1, 1.0) else 1
    if not beats(best, 0, -BENEFIT_OF_DOUBT):
        return Move(
            _refused(model, min(steps, key=lambda each: each.length)), failed=not np.isfinite(samples).all()
        )
    chosen, moving = steps[best - 1], beats(best, 0, RISING)
    radius = min(2 * chosen.length, LONGEST_RADIUS) if moving else chosen.length
    radius = max(radius, state.radius * (best == 1), UNCHECKED_STEP)
    moved = model.moved(chosen.x, rng)
    assert moved.state.levels is not None
    levels = moved.state.levels.merged(Levels.of(samples[:, best], rng))
    return _move(
        model, moved.changed(levels=levels, multipliers=chosen.multipliers, radius=radius, moving=moving)
    )


def _refused(model: "SQP", step: Step) -> "SQP":
    """Shrink the region after a failed step, most of all in a variable that made up much of that step."""
    move = (step.x - model.x) / model.scale
    factors = np.clip(RESIZE_LIMIT ** (1 / move.size - move**2 / (move @ move + TINY)), 0.0, 1.0)
    radius = max(float(np.linalg.norm(move / factors)) / 2, UNCHECKED_STEP / 2)
    stretch = np.maximum(model.state.stretch * factors, RESIZE_LIMIT**-3)
    return model.changed(radius=radius, stretch=stretch, moving=False)


def _is_short(model: "SQP", x: Array) -> bool:
    """Tell whether a point lies among the last stencil's, or nearly so."""
    move, problem = x - model.x, model.problem
    room = np.where(move > 0, problem.upper - model.x, model.x - problem.lower)
    short = np.maximum(UNCHECKED_STEP * model.scale, model.state.widths / 2 * ~problem.integers)
    return bool(
        (np.abs(move) <= np.minimum(short, np.maximum(SHARE_OF_ROOM * room, 1e-6 * model.scale))).all()
    )


def _unchecked(model: "SQP", along: bool) -> Step:
    """Return a step that no further samples will check. Without new slopes it only follows the means."""
    along = along or model.features.terms[0].composite
    if model.problem.integers.any() and model.state.race is None:
        return Step(model.x, 0.0, model.surrogate.multipliers)
    return model.surrogate.step(max(min(model.state.radius, 3 * UNCHECKED_STEP), UNCHECKED_STEP), along)


def _move(before: "SQP", after: "SQP") -> Move:
    return Move(after, float(before.rows[0] - after.rows[0]))


def _with_margins(model: "SQP", ahead: float, along: bool, rng: Generator) -> "SQP":
    """Set the margins and the multipliers for the point that the step will reach, by trying it."""
    there, features = model, model.features
    for turn in range(1 + 2 * bool(model.problem.noisy)):
        assert there.state.levels is not None
        margins = margins_for(
            features, there.state.levels, there.in_means, there.rows, model.problem.confidence, ahead
        )
        lengths = np.linalg.norm(model.surrogate.gradients * model.scale, axis=1)
        margins = (MARGIN_RESERVE * margins + 1e-7 * lengths) * (features.lower < features.upper)
        model = model.changed_slightly(margins=np.minimum(margins, (features.upper - features.lower) / 2))
        if along:
            model = model.changed_slightly(multipliers=model.surrogate.step(model.state.radius).multipliers)
        if ahead or model.problem.integers.all():
            break
        there = model.moved(_unchecked(model, along).x, rng) if turn < 2 else there
    return model


def proposed(model: "SQP", radius: float) -> Step:
    """Return the step within a radius, to a whole point."""
    local = model.surrogate
    if model.state.race is not None or not model.problem.integers.any():
        return local.step(radius)
    radius = max(radius, 1 / float(model.scale[model.problem.integers].max()))
    relaxed = local.step(radius)
    for point in whole_points(local, relaxed, radius, MODEL_RIVALS):
        return Step(point, float(np.linalg.norm((point - model.x) / model.scale)), relaxed.multipliers)
    return Step(model.x, 0.0, relaxed.multipliers)


def whole_points(local: Surrogate, relaxed: Step, radius: float, count: int) -> list[Array]:
    """Return the model's best few whole points that meet the exact constraints, the best first.

    The rows are linearized where the relaxed step ends, and each integer may move by a unit at least. A noisy
    row that this step can't meet is asked for as much as it achieves. If no whole point meets the noisy rows,
    the nearest are taken. The linearized rows flatter a point, so the curved ones decide the order.
    """
    there, problem, scale = local.around(relaxed.x), local.problem, local.scale
    here, move = there.here, (relaxed.x - local.x) / scale
    limits = here.limits
    reach = np.maximum(np.maximum(radius, np.abs(move)), problem.integers * 1.001 / scale)
    low, high = np.maximum(limits.low, -reach - move), np.minimum(limits.high, reach - move)
    noisy = np.arange(here.values.size) >= len(problem.constraints)

    def eased(slack: float) -> Limits:
        row_low = np.where(noisy, np.minimum(limits.row_low, -slack), limits.row_low)
        return Limits(
            row_low, np.where(noisy, np.maximum(limits.row_high, slack), limits.row_high), low, high
        )

    # The damping that keeps a step within less than a unit of each would hold the integers still.
    metric = there.metric(max(radius, 1.5 * float(np.linalg.norm(problem.integers / scale))))
    found = best_whole(here, there.gradients[0] * scale, metric, eased(0.0), 2 * count)
    found = found or best_whole(here, 0 * move, np.eye(move.size), eased(np.inf), 2 * count)
    points = [each.x for each in (settled(problem, point, scale) for point in found) if each.feasible]
    return sorted(points, key=lambda point: local.merit(local.rows(point)))[:count]


def _escapes(model: "SQP") -> list[Step]:
    """Return points far up and down the objective's slope, if a violated row shows no slope of its own.

    An event that always happens has none, and a constraint is mostly there because it opposes the objective.
    """
    local, steps = model.surrogate, []
    violated = slacks(model.features, model.rows) < -RISING * model.row_errors
    if not (violated & ~local.gradients.any(axis=1)).any():
        return []
    for radius in np.outer((1, -1), STEP_LENGTHS).ravel() * max(model.state.radius, 1.0):
        slope = np.sign(radius) * local.gradients[0]
        level = (np.linalg.norm(slope * model.scale) + TINY) / abs(radius)
        x = propose(model.here, slope, level * np.eye(slope.size), abs(radius)).point.x
        if (point := settled(model.problem, x, model.scale)).feasible:
            steps.append(
                Step(point.x, float(np.linalg.norm((point.x - model.x) / model.scale)), local.multipliers)
            )
    return steps


def _merits(model: "SQP", points: Array, samples: Array) -> tuple[Array, Array, Array]:
    """Return the merit at each point, its part for the violations, and each sample's influence on it.

    The first point is the current one. There the pool knows the means better than these samples do, so it
    serves as a control variate.
    """
    local, features, size = model.surrogate, model.features, len(samples)
    means = samples.mean(axis=0)
    centred = samples - means
    if size > 3:
        shares = np.clip(
            (centred * centred[:, :1]).sum(axis=0) / ((centred[:, 0] ** 2).sum(axis=0) + TINY), 0.0, 1.0
        )
    else:
        shares = np.ones(means.shape) * (not features.composite)
    means = means + shares * (local.means - means[0])
    centred = centred - shares * centred[:, :1]
    (merits, violations), influences = np.full((2, len(points)), np.inf), np.zeros((size, len(points)))
    for at in np.flatnonzero(np.isfinite(means).all(axis=1)):
        rows = features.rows(points[at], means[at])
        weights = local.penalties * np.sign(local.excess(rows))
        weights = np.where(weights == 0, local.weights, weights)
        merits[at] = np.nan_to_num(local.merit(rows), nan=np.inf)
        violations[at] = local.violation(rows)
        influences[:, at] = centred[:, at] @ (weights @ features.in_means(points[at], means[at]))
    return merits, violations, influences
