"""Rounds on fresh samples: a stencil for the slopes and curvatures, or the point alone for the means."""

from dataclasses import replace
from math import ceil
from typing import TYPE_CHECKING

import numpy as np

from .....arrays import Array
from .....sampling.batch import Batch
from .....sampling.draws import Draws
from .....sampling.sampler import Sampler
from ....base import Rounds
from ...allocation import Allowance
from ...constants import (
    BLOCKS,
    CLOSING_SHARE,
    CROSSING_SHARE,
    FIRST_STENCILS,
    GRADIENT_SECANTS,
    LEAST_WIDTH,
    MOST_BEND,
    MOST_NUMBERS,
    NARROW_WIDTH,
    RESOLUTION,
    SIGNIFICANT,
    STENCIL_GROWTH,
    TINY,
    WIDTH_CHANGE,
)
from ..base import Move
from .features import in_blocks
from .margins import least_spreads, near_limits, slacks, two_values
from .pool import Levels, Slopes, error_draws
from .stencil import Stencil, central, expanded, forward, resized, with_gradients
from .stepping import take_step

if TYPE_CHECKING:
    from .model import SQP


def stencil_calls(model: "SQP") -> int:
    """Return the least that one sample's slopes cost, with its share of the round's other calls."""
    return 8 if model.uses_grad else 2 * model.setting.domain.movable.size + 3


def _most_calls(model: "SQP") -> int:
    """Every answer comes back to the driver, so a round's size is limited by memory."""
    assert model.state.layout is not None
    entries = sum(int(np.prod(shape)) for shape in model.state.layout.shapes.values()) + model.features.size
    return max(MOST_NUMBERS // (entries * (model.x.size + 1 if model.uses_grad else 1)), 100)


def measure_levels(model: "SQP", allowance: Allowance, sampler: Sampler) -> Rounds[Move]:
    """Spend half the calls left at the point alone, so that the later steps are short."""
    state, left = model.state, allowance.left
    assert state.levels is not None
    size = left if left < 2 * CLOSING_SHARE * allowance.budget else max(left // 2, min(allowance.asked, left))
    size = min(max(allowance.confirming if state.quiet else size, model.least_size), left, _most_calls(model))
    size = left if left - size < model.least_calls else size
    (draws,) = yield [Batch("fun", model.x[None], sampler.fresh(size), size, raw=True)]
    samples, rng = model.features.of_samples(draws.values, False)[:, 0], sampler.generator()
    if not np.isfinite(samples).all():
        return _retreat(model, sampler)
    fresh = Levels.of(samples, rng)
    if state.quiet and not fresh.spreads.any():
        return Move(model, samples=size)
    model = model.changed(levels=state.levels.merged(fresh), quiet=False)
    if state.slopes is None:
        return Move(model, samples=size)
    return replace(
        (yield from take_step(model, replace(allowance, left=left - size), 0, sampler)), samples=size
    )


def _retreat(model: "SQP", sampler: Sampler) -> Move:
    """Go back from a point at which the oracle has failed."""
    if (previous := model.state.previous) is None:
        raise sampler.no_shorter_step()
    length = float(np.linalg.norm((previous - model.x) / model.scale))
    back = model.moved(previous, sampler.generator())
    move = model.x - previous
    blocked = np.where([move > 0, move < 0], np.abs(move) / 2, np.inf)
    return Move(back.changed(radius=length / 3, blocked=blocked, previous=previous), failed=True)


def refine(model: "SQP", calls: int, allowance: Allowance, sampler: Sampler) -> Rounds[Move]:
    """Spend a round on a stencil, out of the `calls` that are left for such rounds, and take a step."""
    state, rng = model.state, sampler.generator()
    cost, left = stencil_calls(model), min(calls, _most_calls(model))
    first = max(
        allowance.budget // (FIRST_STENCILS * cost), 1 + (allowance.budget >= FIRST_STENCILS * cost / 3)
    )
    size = max(
        state.size,
        first,
        left // (3 * cost) * (state.race is not None),
        model.least_size,
        ceil(allowance.least / cost),
    )
    levelled = not state.moving and model.needs_levels()
    whole = cost * (1.5 if levelled else 1.15)
    size = max(
        min(size, int(left / whole / 2)) if left > 2.5 * size * whole else int(left / whole), model.least_size
    )
    alone = min(max(size * cost // 3 * levelled, 2 * (size == 1)), left - size * (cost - 2))
    alone *= alone >= model.least_size
    extra = [Batch("fun", model.x[None], sampler.fresh(alone), alone, raw=True)] if alone else []
    spare = max(left - alone - size * cost, 0)
    before = sampler.remaining
    measure = _from_gradients if model.uses_grad else _from_values
    measured, answers = yield from measure(model, size, spare, extra, allowance, sampler)
    if isinstance(measured, Move):
        return measured
    parts = [answers[0].values, *(each.values for each in answers[len(answers) - len(extra) :])]
    values = {name: np.concatenate([part[name][:, :1] for part in parts]) for name in parts[0]}
    samples = model.features.of_samples(values, False)[:, 0]
    if not np.isfinite(samples).all():
        return _retreat(model, sampler)
    assert measured.state.levels is not None
    model = measured.changed(levels=measured.state.levels.merged(Levels.of(samples, rng)))
    allowance = replace(allowance, left=allowance.left - (before - sampler.remaining))
    move = yield from take_step(model, allowance, size * cost // 4, sampler)
    moved = move.model
    assert isinstance(moved, type(model))
    grown = size if moved.state.moving else ceil(STENCIL_GROWTH * size)
    return replace(
        move,
        model=moved.changed(
            size=max(grown, state.size), resting=(state.resting + 1) * np.array_equal(moved.x, model.x)
        ),
        samples=size,
    )


def _from_values(
    model: "SQP", size: int, spare: int, extra: list[Batch], allowance: Allowance, sampler: Sampler
) -> Rounds[tuple["SQP | Move", list[Draws]]]:
    state, rng, x = model.state, sampler.generator(), model.x
    assert state.bends is not None and state.levels is not None  # noqa: PT018
    crossings = min(
        max(int(CROSSING_SHARE * allowance.budget) // size, x.size // 2 * (size > 1)), spare // size + 1
    )
    stencil = central(model.setting, x, state.widths, state.blocked, crossings, rng)
    answers = yield [Batch("fun", stencil.points, sampler.fresh(size), size, raw=True), *extra]
    blocks = in_blocks(model.features.of_samples(answers[0].values, True))
    if (failed := np.asarray(~np.isfinite(blocks).all(axis=(0, 2)))).any():
        if failed[0]:
            return _retreat(model, sampler), answers
        moves = stencil.points[failed] - x
        limits = np.where([moves > 0, moves < 0], np.abs(moves) / 2, np.inf).min(axis=1)
        return Move(
            model.changed(blocked=np.minimum(state.blocked, limits)), samples=size, failed=True
        ), answers
    blocks = blocks - blocks[:, :1]
    if size == 1:
        # One sample shows no noise, so that at the point is supposed independent at all the others.
        spreads = np.maximum(state.levels.spreads, 0.0)
        if extra:
            spreads = model.features.of_samples(answers[1].values, False)[:, 0].var(axis=0, ddof=1)
        errors: Array = rng.standard_normal((BLOCKS, *blocks.shape[1:])) * np.sqrt(spreads)
    else:
        errors = error_draws(blocks, rng)
    # An event that few samples met may be far commoner, so each point gets the error of one more.
    levels = state.levels.having_seen(model.features.of_samples(answers[0].values, False))
    counted = (least_spreads(model.features, levels) > 0) | (levels.spreads > 0)
    events = counted * np.nan_to_num(np.ptp(two_values(levels), axis=0))
    errors = errors + rng.standard_normal(errors.shape) * events / (2 * size)
    means = blocks.mean(axis=0)
    (firsts, seconds), noises = ((stencil.first @ each, stencil.second @ each) for each in (means, errors))
    first_noise, second_noise = ((each**2).mean(axis=0) for each in noises)
    left, right = stencil.directions.T[stencil.pairs.T]
    doubts = second_noise
    if state.slopes is not None:
        # Samples that are all straight here, though their slopes differ, may have missed the kinks.
        expected = np.einsum("pi,fij,pj->pf", left, model.surrogate.hessians.matrices, right) ** 2
        straight = seconds**2 + second_noise <= 1e-12 * expected
        doubts = np.where(straight, np.minimum(expected, first_noise.mean(axis=0) / size), second_noise)
    bends = state.bends.no_surer_than(left, right, second_noise).extended(left, right, x, seconds, doubts)
    model = model.changed(levels=levels, bends=bends)
    model = _with_slopes(model, stencil, firsts, noises[0], size)
    return model.changed(
        widths=_widths(model, stencil, firsts, first_noise, seconds, second_noise, size)
    ), answers


def _from_gradients(
    model: "SQP", size: int, spare: int, extra: list[Batch], allowance: Allowance, sampler: Sampler
) -> Rounds[tuple["SQP | Move", list[Draws]]]:
    """Take the gradients at x, and on a few further samples their change along some directions."""
    state, rng, x, domain, features = (
        model.state,
        sampler.generator(),
        model.x,
        model.setting.domain,
        model.features,
    )
    assert state.bends is not None
    stencil = forward(model.setting, x, NARROW_WIDTH * model.scale)
    count = min(x.size, GRADIENT_SECANTS)
    pairs = max(size // (count + 1), 2, model.least_size)
    count = min(count, (2 * size + spare) // (2 * pairs) - 1)
    size *= 2
    batches = with_gradients(x[None], sampler.fresh(size), size)
    if count > 0:
        points = domain.clip(
            x + np.array([0 * x, *(domain.line(x, state.widths, rng) for _ in range(count))])
        )
        batches += with_gradients(points, sampler.fresh(pairs), pairs)
    answers = yield [*batches, *extra]

    def slopes(at: int, point: int) -> Array:
        samples = features.of_samples(expanded(answers[at], answers[at + 1], point, stencil), True)
        return np.asarray(stencil.first @ in_blocks(samples - samples[:, :1]))

    if not np.isfinite(own := slopes(0, 0)).all():
        return _retreat(model, sampler), answers
    bends = state.bends
    for point in range(1, count + 1):
        changes = slopes(2, point) - slopes(2, 0)
        variances = changes.var(axis=0, ddof=1) / len(changes)
        bends = bends.extended(stencil.directions.T, points[point] - x, x, changes.mean(axis=0), variances)
    return _with_slopes(
        model.changed(bends=bends), stencil, own.mean(axis=0), error_draws(own, rng), size
    ), answers


def _with_slopes(model: "SQP", stencil: Stencil, firsts: Array, errors: Array, size: int) -> "SQP":
    """Pool the slopes along a stencil's directions, and note their change since they were last measured."""
    state, x = model.state, model.x
    assert state.bends is not None
    counts = np.full(model.features.size, float(size))
    fresh = Slopes((stencil.dual @ firsts).T, (stencil.dual @ errors).transpose(0, 2, 1), counts)
    variances, bends = (fresh.errors**2).mean(axis=0), state.bends
    if state.measured is not None and (np.abs(x - state.measured[0]) > state.widths).any():
        place, slopes, earlier = state.measured
        directions = stencil.directions.T
        changes, noise = directions @ (fresh.means - slopes).T, directions**2 @ (variances + earlier).T
        bends = bends.extended(directions, x - place, (x + place) / 2, changes, noise)
    pooled = fresh if state.slopes is None else state.slopes.merged(fresh, model.scale)
    return model.changed(slopes=pooled, bends=bends, measured=(x, fresh.means, variances))


def _widths(
    model: "SQP",
    stencil: Stencil,
    firsts: Array,
    first_noise: Array,
    seconds: Array,
    second_noise: Array,
    size: int,
) -> Array:
    """Return widths at which the second differences just stand clear of their noise.

    Narrower ones would add noise, and wider ones bias. Where samples are smooth, a narrow difference is no
    noisier than a wide one, so they shrink to `LEAST_WIDTH`. That still sees the rare jumps of a queue.
    """
    state, weights, along = model.state, model.importance, stencil.diagonal
    slope, slope_noise = firsts[along] ** 2 @ weights, first_noise[along] @ weights
    bend, noise = seconds[: along.size] ** 2 @ weights, second_noise[: along.size] @ weights
    wanted = (RESOLUTION * size**0.18) ** 2
    factors = np.ones(len(firsts))
    clear = (wanted * noise / (bend + 1e-30 * noise + TINY)) ** 0.25
    hidden = (4 * bend < wanted * noise) & ((slope < 4 * wanted * slope_noise) | (noise < slope_noise))
    # A row's slope misplaces its limit once the row bends about as much as it rises.
    on_rows = weights * (np.arange(weights.size) >= model.features.terms[0].features.stop)
    rise, chance = firsts[along] ** 2 @ on_rows, first_noise[along] @ on_rows
    excess = (seconds[: along.size] ** 2 - second_noise[: along.size]) @ on_rows
    curved = (rise > SIGNIFICANT**2 * chance) & (excess > MOST_BEND * rise)
    clear, hidden = np.where(curved, np.minimum(clear, WIDTH_CHANGE**-0.5), clear), hidden & ~curved
    near = near_limits(model.features, model.rows, model.row_errors)
    unseen = (near & ~(model.in_means @ firsts.T).any(axis=1))[1:].any()
    violated = bool((slacks(model.features, model.rows) < 0).any())
    flat = (slope + bend + noise == 0) | unseen
    smooth = noise <= 1e-12 * (slope + slope_noise)
    factors[along] = np.select(
        [flat, clear < 1, smooth, hidden],
        [
            WIDTH_CHANGE,
            np.maximum(clear, np.where(bend > 100 * slope, 0.2, 1 / WIDTH_CHANGE)),
            1 / WIDTH_CHANGE,
            np.where(slope < wanted * slope_noise, WIDTH_CHANGE, WIDTH_CHANGE**0.6),
        ],
        1.0,
    )
    span, scale = model.problem.upper - model.problem.lower, model.scale
    blind = stencil.directions[:, along[flat & (violated or not unseen)]].any(axis=1)
    most = np.minimum(np.where(blind, 100.0, 2.0) * scale, np.where(span > 0, span / 2, np.inf))
    least = np.maximum(model.problem.integers, LEAST_WIDTH * scale)
    return np.asarray(np.maximum(np.minimum(resized(state.widths, stencil, factors), most), least))
