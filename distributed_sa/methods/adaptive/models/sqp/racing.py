"""The race of a whole point against its neighbours, on common samples.

The neighbours are the moves of one integer by a unit, exchanges where a constraint forbids such a move, and
the model's best few whole points. Those that are clearly worse or infeasible drop out. One that is clearly
better, and shown to be feasible, takes the lead and brings its own neighbours in.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from math import sqrt
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, stdtrit

from .....arrays import Array, Mask
from .....sampling.batch import Batch
from .....sampling.sampler import Sampler
from ....base import Rounds
from ...allocation import Allowance
from ...constants import (
    BLOCKS,
    MODEL_RIVALS,
    RACE_POINTS,
    RACE_PRIOR,
    RACE_ROUNDS,
    RACE_SAMPLES,
    RISING,
    SIGNIFICANT,
    TINY,
    VARIANCE_PRIOR,
)
from ...steps.lattice import settled
from ..base import Move
from .features import in_blocks
from .margins import holding, least_spreads, slacks, tail_samples
from .pool import Levels
from .state import Race
from .stencil import directions_at
from .stepping import whole_points

if TYPE_CHECKING:
    from .model import SQP


@dataclass(frozen=True, eq=False)
class Standings:
    """What a race's samples say of each point. A point without any has NaN.

    Where continuous variables follow the integers, they keep the binding noisy rows at their limits. Those
    rows then enter the objective by their multipliers, and don't decide feasibility.
    """

    model: "SQP"
    race: Race

    @cached_property
    def _weights(self) -> Array:
        return np.asarray(self.race.sizes[:, None] * np.isfinite(self.race.blocks).all(axis=2))

    @cached_property
    def counts(self) -> Array:
        return np.asarray(self._weights.sum(axis=0))

    @property
    def _anchor(self) -> int:
        """The most sampled point."""
        return int(self.counts.argmax())

    @cached_property
    def means(self) -> Array:
        sums = np.einsum("bp,bpf->pf", self._weights, np.nan_to_num(self.race.blocks))
        return np.asarray(sums / np.where(self.counts > 0, self.counts, np.nan)[:, None])

    @cached_property
    def _by_block(self) -> Array:
        """The rows, linearized in the means, with axes (block, point, row)."""
        features, race = self.model.features, self.race
        rows = np.full((*race.blocks.shape[:2], features.lower.size), np.nan)
        for at in np.flatnonzero(self.counts):
            point, means = race.points[at], self.means[at]
            rows[:, at] = (
                features.rows(point, means) + (race.blocks[:, at] - means) @ features.in_means(point, means).T
            )
        return rows

    def averaged(self, by_block: Array) -> tuple[Array, Array, Array]:
        """Return the mean over the blocks that have a value, its standard error, and their number."""
        weights = (self.race.sizes * np.isfinite(by_block).T).T
        counts, totals = (weights > 0).sum(axis=0), weights.sum(axis=0)
        weights, values = weights / np.where(totals > 0, totals, np.nan), np.nan_to_num(by_block)
        means = (weights * values).sum(axis=0)
        variances = ((weights * (values - means)) ** 2).sum(axis=0) * counts / np.maximum(counts - 1, 1)
        return means, np.sqrt(variances), counts

    @cached_property
    def _anchored(self) -> tuple[Array, Array]:
        """The rows and errors as those at the anchor, plus common differences."""
        anchor = self._by_block[:, [self._anchor]]
        (level, error, _), (gaps, errors, blocks) = map(self.averaged, (anchor, self._by_block - anchor))
        return level + gaps, np.where(blocks >= RACE_SAMPLES, np.hypot(error, errors), np.nan)

    def level_matters(self, running: NDArray[np.intp]) -> bool:
        """Tell whether some point's feasibility is open, and mostly for want of samples at the anchor."""
        errors = self.rows[1]
        open_ = (np.abs(slacks(self.model.features, self.rows[0])) < SIGNIFICANT * errors) & (
            self._prices == 0
        )
        shared = self._anchored[1] < sqrt(2) * errors[self._anchor]
        return bool((open_ & shared)[np.setdiff1d(running, self._anchor)].any())

    @cached_property
    def rows(self) -> tuple[Array, Array]:
        """The rows at each point, and their standard errors."""
        model, (rows, errors, _) = self.model, self.averaged(self._by_block)
        anchored, own = self._anchored
        rows, errors = np.where(own < errors, anchored, rows), np.fmin(own, errors)
        assert model.state.levels is not None
        # A few samples often agree by chance, so the pool's spread counts as a prior.
        counts, levels = np.maximum(self.counts, 1.0)[:, None], model.state.levels
        spreads = levels.spreads * RACE_PRIOR / (RACE_PRIOR + counts)
        least = np.maximum(least_spreads(model.features, levels), spreads) @ model.in_means.T**2
        return rows, np.maximum(errors, np.sqrt(least / counts))

    @cached_property
    def _prices(self) -> Array:
        weights = self.model.continuous.weights
        return np.append(1.0, weights[1:] * (not self.model.problem.integers.all()))

    def _least_errors(self, other: int) -> Array:
        """Return the error of each point's gap to another, if its samples have missed what the slopes' met.

        A few samples often lack the rare event for which a cheaper neighbour pays.
        """
        model, counts = self.model, np.maximum(np.minimum(self.counts, self.counts[other]), 1.0)
        slopes = model.state.slopes
        assert slopes is not None
        draws = (
            self._prices @ model.in_means @ (slopes.errors * np.sqrt(np.maximum(slopes.worth, 1.0))[:, None])
        )
        spreads = ((draws @ (self.race.points - self.race.points[other]).T) ** 2).mean(axis=0)
        return np.asarray(np.sqrt(spreads * RACE_PRIOR / (RACE_PRIOR + counts) / counts))

    def against(self, other: int, errors: float) -> tuple[Array, Array]:
        """Return by how much each point is worse than another, and how far so many standard errors reach."""
        costs = self._by_block @ self._prices
        gaps, stderr, blocks = self.averaged(costs - costs[:, [other]])
        stderr = np.maximum(stderr, self._least_errors(other))
        return gaps, stdtrit(np.maximum(blocks - 1, 1), ndtr(errors)) * stderr + 1e-12 * abs(
            self.rows[0][other, 0]
        )

    @cached_property
    def shown(self) -> Mask:
        """The points that the samples show to be feasible."""
        features, confidence = self.model.features, self.model.problem.confidence
        marks = [
            count
            and (
                holding(
                    features, rows, errors, tail_samples(features, np.full(features.size, count)), confidence
                )
                | (self._prices != 0)
            ).all()
            for rows, errors, count in zip(*self.rows, self.counts, strict=True)
        ]
        return np.array(marks, bool)

    @cached_property
    def _plainly_feasible(self) -> Mask:
        """The race looks many times at many points, so only these may end it or unseat a feasible leader."""
        rows, errors = self.rows
        features = self.model.features
        waived = (self._prices != 0) | (features.lower == features.upper)
        return np.asarray(
            self.shown & ((slacks(features, rows) >= SIGNIFICANT * errors) | waived).all(axis=1)
        )

    @cached_property
    def violations(self) -> Array:
        """Each point's rows beyond their limits, with axes (point, row)."""
        return np.asarray(np.maximum(-slacks(self.model.features, self.rows[0]), 0.0) * (self._prices == 0))

    @cached_property
    def refuted(self) -> Mask:
        """The points that are clearly infeasible, or at which the oracle has failed."""
        return np.asarray(
            (self.violations > SIGNIFICANT * self.rows[1]).any(axis=1)
            | np.isinf(self.race.blocks).any(axis=(0, 2))
        )

    @cached_property
    def leader(self) -> int:
        """The point that should lead now."""
        leader, errors = self.race.leader, self.rows[1]
        gaps, reach = self.against(leader, RISING)
        eligible = self.shown & ~self.refuted & np.isfinite(gaps)
        if eligible[leader]:
            eligible &= (gaps + reach < 0) & self._plainly_feasible
        if eligible.any():
            return int(np.where(eligible, gaps + reach * self.shown[leader], np.inf).argmin())
        if not self.refuted[leader]:
            return leader
        units = np.fmax.reduce(self.violations, axis=0) + TINY
        totals = ((self.violations + errors * (self.violations > 0)) / units).sum(axis=1)
        totals[np.isinf(self.race.blocks).any(axis=(0, 2))] = np.inf
        best = int(np.nan_to_num(totals, nan=np.inf).argmin())
        return best if totals[best] < (self.violations[leader] / units).sum() else leader

    @cached_property
    def contenders(self) -> Mask:
        """The points that need more samples."""
        gaps, reach = self.against(self.race.leader, SIGNIFICANT)
        beaten = (gaps > reach) & self.shown[self.race.leader]
        hopeless = self.refuted & (not self.refuted.all())
        return np.asarray(~(beaten | hopeless) | (np.arange(gaps.size) == self.race.leader))

    @property
    def decided(self) -> bool:
        """Whether the leader is left alone."""
        return bool(self.contenders.sum() == 1 and (self._plainly_feasible | self.refuted)[self.race.leader])


def race(model: "SQP", allowance: Allowance, sampler: Sampler) -> Rounds[Move]:
    rng, field = sampler.generator(), model.state.race or _entered(model, _opened(model))
    running, size, alone = _entrants(Standings(model, field), allowance)
    (draws,) = yield [Batch("fun", field.points[running], sampler.fresh(size), size, raw=True)]
    samples = model.features.of_samples(draws.values, False)
    failed = np.asarray(~np.isfinite(samples).all(axis=(0, 2)))
    if failed[running == field.leader].any() and failed.all():
        raise sampler.no_shorter_step()
    own = in_blocks(np.nan_to_num(samples))
    own[:, failed] = np.inf
    blocks = np.full((len(own), *field.blocks.shape[1:]), np.nan)
    blocks[:, running] = own
    field = replace(
        field,
        blocks=np.concatenate([field.blocks, blocks]),
        sizes=np.append(field.sizes, np.full(len(own), size / len(own))),
        size=field.size if alone else size,
        together=not alone,
    )

    assert model.state.levels is not None
    levels = model.state.levels.having_seen(samples[:, ~failed])
    standings = Standings(model.changed(levels=levels), field)
    leader, gain = standings.leader, 0.0
    if leader != field.leader:
        gain = -float(np.nan_to_num(standings.against(field.leader, 0.0)[0][leader]))
    moved = model.moved(field.points[leader], rng)
    known = _levels(standings, leader, levels) if standings.counts[leader] else levels
    moved = moved.changed(levels=known, race=None, moving=leader != field.leader, size=0)
    if not model.problem.integers.all() and (np.abs(moved.x - model.x) > model.state.widths).any():
        # The stencils that follow must find the continuous variables' slopes anew.
        moved = moved.changed(slopes=(slopes := moved.state.slopes) and slopes.as_guess())
    if leader != field.leader:
        field = _entered(
            moved,
            replace(field, leader=leader, size=max(field.size // 4, 1), together=False),
            standings.contenders,
        )
    else:
        field = replace(field, decided=standings.decided)
    return Move(moved.changed(race=field), gain, size, bool(failed.any()))


def _opened(model: "SQP") -> Race:
    """Return a race of the current point alone, in which blocks stand for what the pool knows of its rows."""
    levels = model.state.levels
    assert levels is not None
    worth = float(levels.worth.min()) * bool(model.problem.noisy)
    count = 2 * int(min(worth, BLOCKS) // 2) * (worth >= RACE_SAMPLES)
    blocks = levels.means + np.outer(
        np.resize([1.0, -1.0], count), np.sqrt(levels.variances * abs(count - 1))
    )
    return Race(model.x[None], np.zeros(1, bool), 0, blocks[:, None], np.full(count, worth / max(count, 1)))


def _entrants(standings: Standings, allowance: Allowance) -> tuple[NDArray[np.intp], int, bool]:
    """Return the points of the next round and their samples, and whether that is for the anchor's level."""
    field, fewest = standings.race, standings.model.least_size
    running = np.flatnonzero(standings.contenders if field.size else np.ones(len(field.points), bool))
    least, most = max(RACE_SAMPLES, fewest), allowance.left // running.size
    size = max(2 * field.size, least, most // RACE_ROUNDS, -(-allowance.least // running.size))
    if field.decided:
        size = max(allowance.confirming, fewest)
    size = most if most < 1.5 * size else min(size, max(most // 2, least))
    if size < max(fewest, 2):
        # Too few calls are left for all, so the leader gets them.
        return np.array([field.leader]), allowance.left, False
    if running.size > 2 and field.together and standings.level_matters(running):
        # A level costs one call a sample at the anchor, and the differences carry it to the others.
        anchor = (
            running[standings.counts[running].argmax()] if standings.shown[field.leader] else field.leader
        )
        return np.array([anchor]), min(size * running.size, allowance.left // 2), True
    return running, size, False


def _levels(standings: Standings, at: int, levels: Levels) -> Levels:
    """Return the means at one of the points as the race has them, with the pattern of the pool's."""
    means, errors, _ = standings.averaged(standings.race.blocks[:, at])
    variances, counts = (
        np.where(errors > 1e-13 * np.abs(means), errors**2, 0.0),
        np.full(means.size, standings.counts[at]),
    )
    spreads = (counts**2 * variances + VARIANCE_PRIOR * levels.spreads) / (counts + VARIANCE_PRIOR)
    return replace(levels, means=means, variances=spreads / counts, spreads=spreads, samples=counts)


def _entered(model: "SQP", field: Race, wanted: Mask | None = None) -> Race:
    """Bring in the leader's neighbours. Past `RACE_POINTS`, earlier points that are not `wanted` leave."""
    integers = model.problem.integers
    known = {tuple(point[integers]): at for at, point in enumerate(field.points)}
    points, near = list(field.points), set()
    for point in _neighbours(model):
        if (key := tuple(point[integers])) not in known:
            known[key] = len(points)
            points.append(point)
        near.add(known[key])
    marks = np.isin(np.arange(len(points)), list(near - {field.leader}))
    blocks = np.pad(
        field.blocks, ((0, 0), (0, len(points) - len(field.points)), (0, 0)), constant_values=np.nan
    )
    kept = marks | (np.arange(len(points)) >= len(points) - RACE_POINTS)
    kept[field.leader] = True
    if wanted is not None:
        kept[: wanted.size] |= wanted
    leader = int(kept[: field.leader].sum())
    return replace(
        field,
        points=np.array(points)[kept],
        near=marks[kept],
        leader=leader,
        blocks=blocks[:, kept],
        decided=False,
    )


def _neighbours(model: "SQP") -> list[Array]:
    problem, x, scale, local = model.problem, model.x, model.scale, model.surrogate
    radius = max(model.state.radius, float(np.max(2 / scale[problem.integers])))
    # A row's estimate may be too high, so the rivals include points a little beyond its limit.
    lenient = replace(
        local, margins=np.where(problem.integers.all(), -SIGNIFICANT * model.row_errors, local.margins)
    )
    count = int(problem.integers.sum()) + MODEL_RIVALS
    points = [
        point
        for each in ((local, lenient) if problem.noisy and problem.integers.all() else (local,))
        for point in whole_points(each, each.step(radius), radius, count)
    ]
    directions = directions_at(model.setting, x, np.where(problem.integers, 1.0, scale))
    directions = directions[:, directions[problem.integers].any(axis=0)]
    moves = np.hstack([directions, -directions]).T
    if (previous := model.state.previous) is not None:
        # Twice the last move, as in a pattern search, so that a long way doesn't take a round for each unit.
        points += _reached(model, 2 * (x - previous) * problem.integers, radius)
    for move in moves:
        if alone := _reached(model, move, radius):
            points += alone
        elif _has_room(model, move):
            # An exact constraint forbids the move, so it is paired with others, the model's favourites first.
            pairs = [move + other for other in moves if move @ other == 0]
            pairs.sort(key=lambda pair: local.merit(local.rows(x + pair)))
            exchanges = (point for pair in pairs for point in _reached(model, pair, radius))
            points += islice(exchanges, max(RACE_POINTS // (2 * len(moves)), 1))
    return points


def _has_room(model: "SQP", move: Array) -> bool:
    return bool(model.setting.domain.room(model.x, move[:, None])[0][0] >= 1 - 1e-9)


def _reached(model: "SQP", move: Array, radius: float) -> list[Array]:
    """Return the point after a move of the integers, or none if it would be infeasible."""
    if not _has_room(model, move):
        return []
    point = settled(model.problem, _followed(model, model.x + move, radius), model.scale)
    return [point.x] * point.feasible


def _followed(model: "SQP", x: Array, radius: float) -> Array:
    """Return x with the continuous variables where the model would have them for its integers."""
    local, integers = model.surrogate, model.problem.integers
    if integers.all():
        return x
    here, move = local.here, (x - model.x) / model.scale
    low, high = (np.where(integers, move, end) for end in (here.limits.low, here.limits.high))
    solution = here.programs.descend(
        local.gradients[0] * model.scale, local.metric(radius), replace(here.limits, low=low, high=high), 1e10
    )
    return x if solution is None else model.setting.domain.clip(model.x + model.scale * solution.step)
