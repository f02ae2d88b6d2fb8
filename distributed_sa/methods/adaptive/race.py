"""The race of a whole point against its neighbours, on common samples.

The neighbours are the moves of one integer by a unit, exchanges where a constraint forbids such a move, and
the model's best few whole points. Those that are clearly worse or infeasible drop out. One that is clearly
better, and shown to be feasible, takes the lead and brings its own neighbours in.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from math import sqrt

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

from ...arrays import Array, Indices, Mask
from .allocation import Allowance
from .constants import MODEL_RIVALS, RACE_POINTS, RACE_ROUNDS, RACE_SAMPLES, RISING, SIGNIFICANT, TINY
from .domain import Domain
from .levels import Levels
from .margins import holding
from .steps.lattice import settled
from .subproblem import Subproblem


@dataclass(frozen=True)
class Race:
    """The `rivals` of the current point, of which its neighbours are `near`.

    `size` is the samples of the last heat of all contenders, and `together` says that it was the last round.
    """

    rivals: Array
    near: Mask
    size: int = 0
    together: bool = False


@dataclass(frozen=True, eq=False)
class Standings:
    """What the heats say of the leader, which is the first point, and of each rival.

    Where continuous variables follow the integers, they keep the binding noisy rows at their limits. Those
    rows then enter the cost by their `prices`, and don't decide feasibility. `noise` is one sample's
    deviation in the cost.
    """

    levels: Levels
    prices: Array
    noise: float

    @cached_property
    def gaps(self) -> tuple[Array, Array, Array]:
        """By how much each point costs more than the leader, the standard error, and the blocks behind it.

        A few samples often lack the rare event for which a cheaper neighbour pays, so one more counts.
        """
        costs = (self.levels.by_block @ self.prices)[..., None]
        gaps, variances, blocks = (each[:, 0] for each in self.levels.averaged(costs - costs[:, :1]))
        common = np.maximum(np.minimum(self.levels.counts, self.levels.counts[0]), 1.0)
        return gaps, np.sqrt(variances + (self.noise / common) ** 2), blocks

    def reach(self, errors: float) -> Array:
        """Return how far so many standard errors of each gap reach, by Student's distribution."""
        _, stderr, blocks = self.gaps
        rounding = 1e-12 * abs(np.nan_to_num(self.levels.estimates[0][0, 0]))
        return np.asarray(stdtrit(np.maximum(blocks - 1, 1), ndtr(errors)) * stderr + rounding)

    @cached_property
    def _slacks(self) -> Array:
        return np.where(self.prices != 0, np.inf, self.levels.statistics.slacks(self.levels.estimates[0]))

    @cached_property
    def shown(self) -> Mask:
        """The points that the samples show to be feasible."""
        statistics, found = self.levels.statistics, (*self.levels.estimates, self.levels.tail_counts)
        holds = [(holding(statistics, *own) | (self.prices != 0)).all() for own in zip(*found, strict=True)]
        return np.array(holds) & (self.levels.counts > 0)

    @cached_property
    def _plainly_feasible(self) -> Mask:
        """The race looks many times at many points, so only these may end it or unseat a feasible leader."""
        statistics, errors = self.levels.statistics, self.levels.estimates[1]
        clear = (self._slacks >= SIGNIFICANT * errors) | (statistics.lower == statistics.upper)
        return np.asarray(self.shown & clear.all(axis=1))

    def violates(self, errors: float) -> Mask:
        """Mark the points that miss a limit by so many standard errors, or at which the oracle has failed."""
        return np.asarray(
            (self._slacks < -errors * self.levels.estimates[1]).any(axis=1) | self.levels.failed
        )

    @cached_property
    def winner(self) -> int:
        """The point that should lead now."""
        gaps, reach, refuted = self.gaps[0], self.reach(RISING), self.violates(SIGNIFICANT)
        eligible = self.shown & ~refuted & np.isfinite(gaps)
        if eligible[0]:
            eligible &= (gaps + reach < 0) & self._plainly_feasible
        if eligible.any():
            return int(np.where(eligible, gaps + reach * self.shown[0], np.inf).argmin())
        if not refuted[0]:
            return 0
        violations = np.maximum(-self._slacks, 0.0)
        units = np.fmax.reduce(violations, axis=0) + TINY
        totals = ((violations + self.levels.estimates[1] * (violations > 0)) / units).sum(axis=1)
        totals = np.where(self.levels.failed | np.isnan(totals), np.inf, totals)
        own = np.inf if self.levels.failed[0] else (violations[0] / units).sum()
        return int(totals.argmin()) if totals.min() < own else 0

    @cached_property
    def last_winner(self) -> int:
        """The best point at the last look, which needs only the run's confidence among the cheaper ones."""
        gaps, statistics = self.gaps[0], self.levels.statistics
        cheaper = (gaps + self.reach(RISING) < 0) & ~self.violates(SIGNIFICANT)
        score = ndtri(1 - (1 - statistics.problem.confidence) / max(int(cheaper.sum()), 1))
        eligible = cheaper & self.shown & (self._slacks >= score * self.levels.estimates[1]).all(axis=1)
        return int(np.where(eligible, gaps, np.inf).argmin()) if eligible.any() else 0

    @cached_property
    def contenders(self) -> Mask:
        """The points that need more samples."""
        beaten, refuted = (self.gaps[0] > self.reach(SIGNIFICANT)) & self.shown[0], self.violates(SIGNIFICANT)
        return np.append(True, ~(beaten | (refuted & (not refuted.all())))[1:])

    @property
    def decided(self) -> bool:
        """Whether the leader is left alone."""
        return bool(self.contenders.sum() == 1 and (self._plainly_feasible | self.violates(SIGNIFICANT))[0])

    def entrants(self, race: Race, allowance: Allowance) -> tuple[Indices, int]:
        """Return the points of the next heat, and their samples."""
        running = np.flatnonzero(self.contenders)
        most = allowance.left // running.size
        size = max(2 * race.size, RACE_SAMPLES, most // RACE_ROUNDS, -(-allowance.least // running.size))
        size = min(
            most if most < 1.5 * size else min(size, max(most // 2, RACE_SAMPLES)),
            allowance.most // running.size,
        )
        if size < 2:
            # Too few calls are left for all, so the leader gets them.
            return running[:1], allowance.left
        if running.size > 2 and race.together and self._level_matters(running):
            # A level costs one call a sample at the anchor, and the differences carry it to the others.
            anchor = running[self.levels.counts[running].argmax()] if self.shown[0] else 0
            return np.array([anchor]), min(size * running.size, allowance.left // 2)
        return running, size

    def _level_matters(self, running: Indices) -> bool:
        """Tell whether some point's feasibility is open, and mostly for want of samples at the anchor."""
        errors, anchor = self.levels.estimates[1], self.levels.anchor
        shared = np.sqrt(self.levels.anchored[1]) < sqrt(2) * errors[anchor]
        return bool(
            ((np.abs(self._slacks) < SIGNIFICANT * errors) & shared)[np.setdiff1d(running, anchor)].any()
        )


def entered(subproblem: Subproblem, domain: Domain, earlier: Array, last_move: Array, size: int) -> Race:
    """Return the race against the point's neighbours, and against the latest of the `earlier` rivals."""
    integers, rivals = domain.integers, dict[bytes, Array]()
    for point in [*_neighbours(subproblem, domain, last_move), None, *earlier[:RACE_POINTS]]:
        if point is None:
            near = len(rivals)
        elif (point[integers] != subproblem.exact.x[integers]).any():
            rivals.setdefault((point[integers] + 0.0).tobytes(), point)
    return Race(np.reshape(list(rivals.values()), (-1, integers.size)), np.arange(len(rivals)) < near, size)


def _neighbours(subproblem: Subproblem, domain: Domain, last_move: Array) -> list[Array]:
    here, integers = subproblem.exact, domain.integers

    def has_room(move: Array) -> bool:
        return bool(move.any() and domain.contains((here.x + move)[None])[0])

    def reached(move: Array) -> list[Array]:
        if not has_room(move):
            return []
        point = settled(here.problem, subproblem.following(here.x + move), here.scale)
        return [point.x] * point.feasible

    favourites = subproblem.whole_points(
        subproblem.relaxed(subproblem.radius), int(integers.sum()) + MODEL_RIVALS
    )
    # Twice the last move, as in a pattern search, so that a long way doesn't take a round for each unit.
    points = [*(point.x for point in favourites), *reached(2 * last_move * integers)]
    directions = domain.whole_directions(here.x, here.scale).toarray()
    directions = directions[:, directions[integers].any(axis=0)]
    moves = np.hstack([directions, -directions]).T
    for move in moves:
        if alone := reached(move):
            points += alone
        elif (np.abs(np.clip(here.x + move, domain.lower, domain.upper) - here.x - move) < 1e-9).all():
            # A constraint forbids the move, so it is paired with others, the model's favourites first.
            pairs = [move + other for other in moves if move @ other == 0]
            pairs.sort(key=lambda pair: subproblem.merit(subproblem.surrogate.rows(here.x + pair)))
            exchanges = (point for pair in pairs for point in reached(pair))
            points += islice(exchanges, max(RACE_POINTS // (2 * len(moves)), 1))
    return points
