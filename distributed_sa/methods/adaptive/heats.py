"""Rounds that sample a few points for their own sake, and the margins that they leave the noisy rows."""

from collections.abc import Sequence
from dataclasses import replace
from math import sqrt

import numpy as np
from scipy.special import ndtri

from ...arrays import Array
from ...sampling.sampler import Sampler
from .allocation import Allowance, value_calls
from .constants import (
    HEAT_TO_SEARCH,
    LEVEL_SHARE,
    MARGIN_RESERVE,
    RACE_SAMPLES,
    RACE_SHARES,
    RESTING_ROUNDS,
    SIGNIFICANT,
)
from .estimators.base import Found, level_covariance
from .iterate import Iterate, Move, Proposal
from .margins import factors, level_samples, limited
from .orders import Role, values_at
from .race import entered
from .steps.lattice import settled
from .steps.linearization import Linearization
from .store import Calls


def _heat(
    iterate: Iterate, role: Role, points: Array, size: float, allowance: Allowance, sampler: Sampler
) -> Proposal:
    """Propose about `size` fresh samples at the points."""
    size = allowance.count(size, len(points), most=allowance.most // len(points))
    return Proposal(iterate.noting(heated=True), [values_at(role, points, size, sampler)], size)


def followed_up(iterate: Iterate, found: Sequence[Found], searching: bool, sampler: Sampler) -> Move:
    """Return the move that the newest of the heats' answers call for."""
    newest = {each.order.role: each.calls for each in found}
    if Role.CONFIRM in newest and iterate.state.travel is not None and iterate.is_noisy:
        return Move(iterate.after_travel(restart=True))
    if Role.RACE in newest:
        return _to_winner(iterate, newest[Role.RACE].size, sampler)
    return (
        _to_heat(iterate, newest[Role.SETTLE]) if Role.SETTLE in newest and not searching else Move(iterate)
    )


def confirm(iterate: Iterate, allowance: Allowance, sampler: Sampler) -> Proposal:
    """Draw many samples where travel has ended, to see whether they differ."""
    size = max(allowance.confirming, allowance.asked, 2)
    return _heat(iterate, Role.CONFIRM, iterate.state.x[None], size, allowance, sampler)


def time_to_calibrate(iterate: Iterate, allowance: Allowance) -> bool:
    """Tell whether a call is worth more to the gradient through the means than through their slopes."""
    state, prediction, worth = iterate.state, iterate.prediction, iterate.estimator.worth
    lagrangian = iterate.continuous.lagrangian
    if state.travel is not None or state.heated or prediction.signal_to_noise > SIGNIFICANT:
        return False
    if iterate.statistics.is_mean[0] or lagrangian.sensitivity is None:
        return False
    of_means = prediction.assessment.frame.power(level_covariance(lagrangian, state.store, worth))
    of_slopes = prediction.assessment.noise**2 - of_means
    return of_means * (allowance.spent - worth) > of_slopes * worth


def calibrate(iterate: Iterate, allowance: Allowance, sampler: Sampler) -> Proposal:
    size = max(iterate.estimator.worth / 2, HEAT_TO_SEARCH * allowance.least)
    return _heat(iterate, Role.CALIBRATE, iterate.state.x[None], size, allowance, sampler)


def calls_for_levels(iterate: Iterate, budget: int) -> int:
    """Return the calls that heats still need, to show that the noisy rows hold. The closing ones may do."""
    state, share = iterate.state, int(LEVEL_SHARE * budget)
    if state.chosen.size == 1:
        return 0
    needs = level_samples(iterate.statistics, state.binding, iterate.rows, iterate.deviations)
    wanted = int(min(needs[state.chosen[1:]].max(), share))
    if not state.heats and wanted <= value_calls(iterate.problem, budget) // 2:
        return 0
    if state.heats and wanted == share and not iterate.problem.integers.any():
        return budget
    return max(wanted - int(iterate.level_samples), 0)


def time_to_settle(iterate: Iterate, allowance: Allowance, held: int) -> bool:
    """Tell whether the search should give way to heats, for which so many calls are `held`.

    It does so sooner if a call is worth more in a heat. The margins' price falls as the root of the heats'
    calls, and the gain left as the first power of the search's.
    """
    state, lagrangian = iterate.state, iterate.continuous.lagrangian
    if allowance.left - held < max(iterate.estimator.least_calls, allowance.least / 2):
        return True
    if iterate.prediction.exact and allowance.confirming <= 0:
        return _is_near_margins(iterate)
    if state.travel is not None or iterate.problem.integers.any():
        return False
    if allowance.spent < LEVEL_SHARE * allowance.budget or not _is_near_margins(iterate):
        return False
    errors = iterate.deviations[state.chosen[1:]] / sqrt(allowance.left)
    price = ndtri(iterate.problem.confidence) * np.abs(lagrangian.multipliers[1:]) @ errors
    return bool(price / (2 * allowance.left) > iterate.estimator.likely_gain(lagrangian) / allowance.spent)


def is_far_from_margins(iterate: Iterate, allowance: Allowance) -> bool:
    """Tell whether the last heat calls for a move so long that a search must check it."""
    affordable = allowance.left > 4 * iterate.estimator.least_calls
    return iterate.state.heated and affordable and not _is_near_margins(iterate)


def _is_near_margins(iterate: Iterate) -> bool:
    reach = iterate.estimator.radii.modelled
    return iterate.continuous.onto_limits(2 * reach).length <= reach


def settle(iterate: Iterate, allowance: Allowance, sampler: Sampler) -> Proposal:
    """Bring the binding rows to their margins, and sample there. The heats grow as the moves shrink."""
    if iterate.state.travel is not None:
        iterate = with_margins(iterate.after_travel(), allowance)
    left, step = allowance.left, iterate.continuous.onto_limits(iterate.estimator.radii.modelled)
    size = max(left // 4, int(iterate.level_samples), allowance.asked, RACE_SAMPLES)
    return _heat(
        iterate, Role.SETTLE, step.x[None], left if 3 * size > 2 * left else size, allowance, sampler
    )


def _to_heat(iterate: Iterate, heat: Calls) -> Move:
    (x,), estimator = heat.points, iterate.estimator
    if np.isnan(heat.objective[0]):
        return Move(iterate.changed(radius=max(estimator.distance(x) / 4, estimator.radii.least)))
    moved = iterate.changed(estimator.moved(Linearization(iterate.problem, x, estimator.here.scale)))
    return Move(moved, float(iterate.rows[0] - moved.rows[0]))


def with_margins(iterate: Iterate, allowance: Allowance | None) -> Iterate:
    """Set the margins that the rows will need after the heats that the allowance, if any, still pays for."""
    statistics, coming, closing = iterate.statistics, 0, 0
    if iterate.state.chosen.size == 1:
        return iterate
    if allowance is not None:
        coming = min(calls_for_levels(iterate, allowance.budget), allowance.left)
        closing = value_calls(iterate.problem, allowance.budget) // 2
    if worth := iterate.level_samples:
        count = iterate.levels.counts[0] + coming
        errors = iterate.levels.estimates[1][0] * sqrt(worth / (worth + coming))
    else:
        count = max(coming, closing, 2)
        errors = iterate.deviations / sqrt(count)
    scores = MARGIN_RESERVE * factors(statistics, iterate.rows, errors, count * statistics.tail_shares)
    # A row without noise should lie inside its limit, and not a rounding error outside.
    margins = scores * errors + 1e-7 * iterate.slopes
    return iterate.changed(margins=limited(statistics, iterate.state.store, margins))


def calls_to_race(iterate: Iterate, allowance: Allowance) -> int:
    """Return the calls that the race may still take, or 0 if it is not its turn."""
    state, integers = iterate.state, iterate.problem.integers
    if not integers.any():
        return 0
    start, end = (share * allowance.budget for share in RACE_SHARES)
    late = allowance.spent + allowance.least >= start
    if integers.all():
        arrived = state.travel is None and state.resting >= RESTING_ROUNDS and iterate.estimator.at_resolution
        # A noisy limit is placed far sooner by the regression than by a race of neighbours.
        arrived = arrived and not (state.chosen.size > 1 and iterate.is_noisy)
        short = allowance.left < 4 * RACE_SAMPLES * integers.size
        return allowance.left if arrived or late or short or state.race is not None else 0
    left = max(min(allowance.left, int(end) - allowance.spent), 0)
    going = late if state.race is None else left > 2 * integers.size and not iterate.standings.decided
    return left if going else 0


def race(iterate: Iterate, allowance: Allowance, sampler: Sampler) -> Proposal:
    """Sample the contenders."""
    if iterate.state.travel is not None:
        iterate = iterate.after_travel()
    if (field := iterate.state.race) is None:
        x = iterate.state.x
        field = entered(iterate.free, iterate.setting.domain, np.zeros((0, x.size)), 0 * x, 0)
        iterate = iterate.changed(race=field)
    standings = iterate.standings
    running, size = standings.entrants(field, allowance)
    if iterate.state.heats and standings.decided:
        size = max(allowance.confirming, allowance.asked, 2)
    together = bool(running.size == standings.contenders.sum())
    field = replace(field, size=size if together else field.size, together=together)
    return _heat(
        iterate.noting(race=field), Role.RACE, iterate.levels.points[running], size, allowance, sampler
    )


def _to_winner(iterate: Iterate, size: int, sampler: Sampler) -> Move:
    if not iterate.standings.winner and iterate.levels.failed.all():
        raise sampler.no_shorter_step()
    return led_by(iterate, iterate.standings.winner, size)


def led_by(iterate: Iterate, best: int, size: int = 0) -> Move:
    """Let one of the race's points lead, after a heat of this size."""
    if not best:
        return Move(iterate)
    standings, points = iterate.standings, iterate.levels.points
    leader = settled(iterate.problem, points[best], iterate.estimator.here.scale)
    moved = iterate.changed(iterate.estimator.moved(leader), race=None)
    earlier = points[np.argsort(~standings.contenders, kind="stable")]
    field = entered(moved.free, iterate.setting.domain, earlier, points[best] - points[0], max(size // 4, 1))
    return Move(moved.changed(race=field), -float(np.nan_to_num(standings.gaps[0][best])))
