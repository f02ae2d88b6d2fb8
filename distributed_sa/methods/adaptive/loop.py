"""One step of the adaptive method: a round of calls, and the move that they support.

Most rounds *search*: the estimator designs calls around the trust-region step. The others are *heats*, which
sample the point itself, and its whole neighbours if there are integers. They come where the means themselves
decide the answer, and not their slopes: near a noisy limit, between neighbours, or in a calibration.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import ceil, sqrt
from typing import Any

import numpy as np
from scipy.special import ndtri

from ...arrays import Array
from ...sampling.batch import Batch
from ...sampling.draws import Draws
from ...sampling.sampler import Sampler
from ..base import Rounds
from .acceptance import next_radius, rivals_after, winner
from .allocation import Allowance, value_calls
from .constants import (
    CHECKED_BUDGET,
    FAILED_ROUNDS,
    IDLE_CHECKS,
    LEVEL_SHARE,
    LONG_STEP,
    MARGIN_RESERVE,
    PLATEAU_ROUNDS,
    RACE_SAMPLES,
    RACE_SHARES,
    RESTING_ROUNDS,
    SIGNIFICANT,
    TRAVEL_CALLS,
    TRAVEL_SAMPLES,
    X,
)
from .estimators.base import Plan, Request, Samples, level_covariance
from .intake import taken_in
from .iterate import Iterate
from .levels import Heat
from .margins import factors, level_samples, limited
from .race import entered
from .steps.lattice import settled
from .store import Calls
from .travel import Check, Travel

UNREPEATABLE = (
    "{oracle} gave two answers for the same x and the same rng, so it draws random numbers from elsewhere. "
    "The run goes on, but it can't be repeated, and it needs more calls. Take all randomness from rng."
)


@dataclass(frozen=True)
class Move:
    """The iterate after a round, the estimated fall of the objective in it, and the samples drawn."""

    iterate: Iterate
    gain: float = 0.0
    samples: int = 0


def advance(iterate: Iterate, allowance: Allowance, sampler: Sampler) -> Rounds[Move]:
    remaining = sampler.remaining
    move = yield from _round(iterate, allowance, sampler)
    left = allowance.left - (remaining - sampler.remaining)
    return (
        replace(move, iterate=with_margins(move.iterate, replace(allowance, left=left)))
        if move.iterate.ready
        else move
    )


def _round(iterate: Iterate, allowance: Allowance, sampler: Sampler) -> Rounds[Move]:
    if not iterate.ready:
        return (yield from _search(iterate, allowance, sampler))
    held = levels_wanted(iterate, allowance.budget)
    travel, prediction = iterate.state.travel, iterate.prediction
    if racing := _calls_to_race(iterate, allowance):
        return (yield from _race(iterate, replace(allowance, left=racing), sampler))
    confirmed = prediction.exact and allowance.confirming <= 0
    last = allowance.left - held < max(iterate.estimator.least_calls, allowance.least / 2)
    if held and (confirmed or last or _margins_cost_more(iterate, allowance)):
        return (yield from _settle(iterate, allowance, sampler))
    if travel is not None and travel.finished:
        return (yield from _confirm(iterate, allowance, sampler))
    if size := _samples_to_calibrate(iterate, allowance):
        iterate = yield from _heat(iterate, iterate.state.x[None], size, sampler, kept=False)
        return Move(iterate.noting(calibrated=True), samples=size)
    iterate = iterate.noting(calibrated=False)
    return (yield from _search(iterate, replace(allowance, left=allowance.left - held), sampler))


def _margins_cost_more(iterate: Iterate, allowance: Allowance) -> bool:
    """Tell whether a further call is worth more in a heat than in the search.

    The margins' price falls as the root of the heats' calls, and the gain left as the first power of the
    search's.
    """
    state, lagrangian = iterate.state, iterate.continuous.lagrangian
    if state.margins is None or state.travel is not None or not X("EARLY", 1):
        return False
    if state.heats or allowance.spent < X("LEAST_SEARCH", 0.25) * allowance.budget:
        return bool(state.heats) and state.race is None
    price = np.abs(lagrangian.multipliers[1:]) @ iterate.deviations[state.chosen[1:]]
    price *= ndtri(iterate.problem.confidence) / sqrt(allowance.left)
    gain = iterate.estimator.likely_gain(lagrangian)
    return bool(price / (2 * allowance.left) > gain / allowance.spent) and not iterate.problem.integers.any()


def levels_wanted(iterate: Iterate, budget: int) -> int:
    """Return the calls that heats still need, to show that the noisy rows hold. The closing ones may do."""
    if iterate.state.chosen.size == 1:
        return 0
    wanted = level_samples(
        iterate.statistics,
        iterate.state.chosen,
        iterate.state.binding,
        iterate.rows,
        iterate.deviations,
        budget,
    )
    if not iterate.state.heats and wanted <= value_calls(iterate.problem, budget) // 2:
        return 0
    if iterate.state.heats and wanted >= int(LEVEL_SHARE * budget) and not iterate.problem.integers.any():
        return budget
    return max(wanted - int(iterate.level_samples), 0)


def with_margins(iterate: Iterate, allowance: Allowance | None) -> Iterate:
    """Set the margins that the rows will need once the heats to come are in. Without an allowance, none are."""
    state, statistics = iterate.state, iterate.statistics
    if state.chosen.size == 1:
        return iterate
    coming = 0 if allowance is None else min(levels_wanted(iterate, allowance.budget), allowance.left)
    if iterate.level_samples:
        levels = iterate.levels
        count, errors = (
            levels.counts[0] + coming,
            levels.estimates[1][0] * sqrt(levels.worth / (levels.worth + coming + 1e-100)),
        )
    else:
        count = max(
            coming, 0 if allowance is None else value_calls(iterate.problem, allowance.budget) // 2, 2
        )
        errors = iterate.deviations / sqrt(count)
    margins = (
        MARGIN_RESERVE * errors * factors(statistics, iterate.rows, errors, count * statistics.tail_shares)
    )
    # A row without noise should lie inside its limit, and not a rounding error outside.
    return iterate.changed(margins=limited(statistics, state.store, margins + 1e-7 * iterate.slopes))


def _search(before: Iterate, allowance: Allowance, sampler: Sampler) -> Rounds[Move]:
    """Call the oracle around the step, and move to the best point if that seems a gain."""
    travel, estimator, checks = before.state.travel, before.estimator, list[Batch]()
    subproblem, prediction = (before.subproblem, before.prediction) if before.ready else (None, None)
    if travel is not None and estimator.trusts_travel is None:
        travel, checks = _with_check(before, travel, allowance, sampler)
    others = _other_checks(before, allowance, sampler)
    left = allowance.left - sum(batch.calls for batch in (*checks, *others))
    request = Request(replace(allowance, left=left), travel and travel.common, subproblem, prediction)
    plan = estimator.design(request, sampler)
    retried = before.state.failures.untried is not None and len(others) == 1
    batches = [*plan.batches, *checks, *others[:retried]]
    answers = yield [*batches, *others[retried:]]
    iterate, found = taken_in(before.changed(travel=travel), plan, batches, answers[: len(batches)], retried)
    if len(others) == 2 and not _agree(*answers[-2:]):
        warnings.warn(UNREPEATABLE.format(oracle=others[0].oracle), RuntimeWarning, stacklevel=1)
        iterate = iterate.changed(repeatable=False)
    if not iterate.ready:
        return Move(_tried_again(iterate, sampler), samples=plan.size)
    if plan.steps:
        iterate = iterate.changed(binding=before.state.chosen[plan.steps[0].binding])
    probes = found[0][0] if plan.has_probes and found[0] is not None else None
    if travel is not None:
        holdout = found[len(plan.batches)] if checks else None
        iterate, back = _travelled(before, iterate, plan, probes, holdout and holdout[0], allowance, sampler)
        if back is not None:
            return replace(back, samples=plan.size)
    return _moved(before, iterate, plan, probes)


def _moved(before: Iterate, iterate: Iterate, plan: Plan, probes: Calls | None) -> Move:
    rivals, estimator, travel = rivals_after(iterate, plan, probes), iterate.estimator, iterate.state.travel
    radius, best = next_radius(before, rivals, plan), winner(iterate, rivals)
    moved, gain = (
        estimator.moved(estimator.here if best is None else best.point),
        0.0 if best is None else best.gain,
    )
    if best is not None and (length := estimator.distance(best.point.x)):
        # The scale may have followed the point. The reach along the move stays as it was.
        radius *= min(moved.distance(estimator.here.x) / length, 1.0)
    if (
        best is not None
        and travel is not None
        and probes is not None
        and travel.means is not None
        and not np.isnan(probes.objective[best.probe])
    ):
        x, means = probes.points[best.probe], probes.means[best.probe]
        fall = iterate.merit(travel.best, travel.means) - iterate.merit(x, means)
        travel = replace(travel, best=x, means=means, gain=travel.gain + fall)
        if iterate.state.chosen.size == 1:
            # On the common samples the gain is known, and a fit may be far off.
            gain = fall
    if travel is not None and moved.trusts_travel is False:
        travel, radius = None, max(radius, LONG_STEP)
    resting = (iterate.state.resting + 1) * np.array_equal(
        *(x[iterate.problem.integers] for x in (moved.here.x, before.state.x))
    )
    radius = float(np.clip(radius, moved.radii[0], moved.radii[2]))
    return Move(iterate.changed(moved, radius=radius, travel=travel, resting=resting), gain, plan.size)


def _other_checks(iterate: Iterate, allowance: Allowance, sampler: Sampler) -> list[Batch]:
    """Return a second try at a point that has failed, or in the first round one call to be made twice."""
    state, oracle = iterate.state, "grad" if iterate.problem.oracle.fun is None else "fun"
    if state.failures.untried is not None and allowance.left > iterate.estimator.least_calls + 4:
        return [Batch(oracle, state.failures.untried[None], sampler.fresh(1), 1, raw=True)]
    if state.failures.rounds or state.gains or allowance.left < CHECKED_BUDGET:
        return []
    return [
        Batch("grad" if iterate.setting.uses_grad else "fun", state.x[None], sampler.fresh(1), 1, raw=True)
    ] * 2


def _agree(one: Draws, other: Draws) -> bool:
    """Threads may add in any order, so the last digits need not repeat."""
    pairs = zip(
        (one.values or one.gradients).values(), (other.values or other.gradients).values(), strict=True
    )
    return not any((np.abs(first - second) > 1e-6 * np.abs(first).max()).any() for first, second in pairs)


def _tried_again(iterate: Iterate, sampler: Sampler) -> Iterate:
    """Go on from a round that gave no model. Its samples may be to blame if calls failed."""
    latest, travel = iterate.state.failures.rounds[-FAILED_ROUNDS:], iterate.state.travel
    if len(latest) == FAILED_ROUNDS and all(failed for _, failed in latest):
        raise sampler.no_shorter_step()
    return iterate.changed(travel=travel and Travel.begun(iterate.state.x, travel.common.size, sampler))


def _with_check(
    iterate: Iterate, travel: Travel, allowance: Allowance, sampler: Sampler
) -> tuple[Travel, list[Batch]]:
    """Return the travel for the next round, and the batch that checks its best point if one is due."""
    size = travel.common.size
    if iterate.ready and iterate.prediction.flat:
        # Other samples may show what these don't.
        idle = travel.idle + IDLE_CHECKS / PLATEAU_ROUNDS
        travel = replace(Travel.begun(iterate.state.x, size, sampler), gain=travel.gain, idle=idle)
    if not travel.is_due(allowance.spent, iterate.setting.domain.movable.size) or allowance.left < 2 * size:
        return travel, []
    if not (iterate.ready and iterate.is_noisy):
        # An event may be rare, so each check looks at other samples.
        travel = replace(travel, holdout=Samples(sampler.fresh(size), size))
    return travel, [Batch("fun", travel.best[None], travel.holdout.first, size, raw=True)]


def _travelled(
    before: Iterate,
    iterate: Iterate,
    plan: Plan,
    probes: Calls | None,
    holdout: Calls | None,
    allowance: Allowance,
    sampler: Sampler,
) -> tuple[Iterate, Move | None]:
    """Return the iterate with its travel brought up to date or ended, and any move back that this calls for."""
    travel, estimator = iterate.state.travel, iterate.estimator
    assert travel is not None
    if probes is None:
        return iterate, None
    if travel.means is None:
        at = int(np.isnan(probes.objective).argmin())
        travel, holdout = (
            replace(travel, best=probes.points[at], means=probes.means[at]),
            None if at else holdout,
        )
    assert travel.means is not None
    step = plan.steps[0].length if plan.steps else np.inf
    going = onward = travel.after_round(probes.objective, step)
    check = (
        None
        if holdout is None or np.isnan(holdout.objective[0])
        else Check(travel.best, travel.means, holdout.means[0])
    )
    if check is not None:
        idle, onward = (
            going.idle,
            going.after_check(check, iterate.merit, allowance.spent, iterate.noise / sqrt(probes.size)),
        )
        onward = onward and (replace(onward, idle=idle) if going.checked is None else onward)
    surprised = iterate.is_noisy and not (before.ready and before.is_noisy)
    more = min(allowance.budget // (TRAVEL_CALLS * (iterate.setting.domain.movable.size + 1)), TRAVEL_SAMPLES)
    if surprised and onward is not None and not travel.at_rest and more > probes.size:
        # One sample can lead into a valley that the mean doesn't have.
        return iterate, Move(iterate.changed(travel=Travel.begun(iterate.state.x, more, sampler)))
    if onward is not None and not (onward.at_rest and (iterate.is_noisy or iterate.problem.integers.any())):
        return iterate.changed(travel=onward), None
    strayed = check is not None and going.has_strayed(check, iterate.merit)
    lost = check is not None and onward is None and sum(going.gains(check, iterate.merit)) < 0
    by_luck = onward is None and not going.doubted
    ended = iterate.changed(
        estimator.on_fresh_samples(
            strayed or (by_luck and bool(X("LUCKRESET", 1))) or (surprised and travel.at_rest)
        ),
        travel=None,
    )
    if (lost or strayed) and going.checked is not None and check is not None:
        point = settled(iterate.problem, going.checked.x, estimator.here.scale)
        if point.feasible:
            return ended, Move(
                ended.changed(ended.estimator.moved(point)), -going.gains(check, iterate.merit)[0]
            )
    return ended, None


def _heat(iterate: Iterate, points: Array, size: int, sampler: Sampler, kept: bool = True) -> Rounds[Iterate]:
    """Sample some points for their own sake. If the heat is `kept`, it counts for their `Levels`."""
    batches: Sequence[Batch] = [Batch("fun", points, sampler.fresh(size), size, raw=True)]
    answers: list[Any] = yield batches
    iterate, (found,) = taken_in(iterate, None, batches, answers, retried=False)
    if found is None or not kept or (iterate.statistics.lower.size == 1 and iterate.state.race is None):
        return iterate
    return iterate.changed(heats=(*iterate.state.heats, Heat.of(points, found[1])))


def _confirm(iterate: Iterate, allowance: Allowance, sampler: Sampler) -> Rounds[Move]:
    """Draw many samples where travel has ended, to see whether they differ."""
    size = min(max(allowance.confirming, 2), allowance.left, allowance.most)
    iterate = yield from _heat(iterate, iterate.state.x[None], size, sampler)
    if iterate.ready and iterate.is_noisy:
        iterate = iterate.changed(iterate.estimator.on_fresh_samples(restart=True), travel=None)
    return Move(iterate, samples=size)


def _samples_to_calibrate(iterate: Iterate, allowance: Allowance) -> int:
    """Return the samples of a heat, if one would lower the gradient's error more than a search would."""
    lagrangian, prediction, worth = iterate.continuous.lagrangian, iterate.prediction, iterate.estimator.worth
    if (
        iterate.state.travel is not None
        or lagrangian.sensitivity is None
        or iterate.statistics.is_mean[0]
        or prediction.signal_to_noise > SIGNIFICANT
        or iterate.state.calibrated
    ):
        return 0
    covariance, frame = level_covariance(lagrangian, iterate.state.store, worth), prediction.assessment.frame
    assert covariance is not None
    # The means' error falls with the samples at the point, and all of the error with all of the calls.
    of_means = frame.power(covariance)
    of_slopes = prediction.assessment.noise**2 - of_means
    if of_means * (allowance.spent - worth) <= of_slopes * worth:
        return 0
    return min(max(ceil(worth / 2), int(X("HEATX", 3)) * allowance.least), allowance.left, allowance.most)


def _settle(before: Iterate, allowance: Allowance, sampler: Sampler) -> Rounds[Move]:
    """Bring the binding rows to their margins, and sample there. The heats grow as the moves shrink."""
    if before.state.travel is not None:
        before = with_margins(
            before.changed(before.estimator.on_fresh_samples(False), travel=None), allowance
        )
    left, step = allowance.left, before.continuous.onto_limits(before.estimator.radii[1])
    size = max(left // 4, int(before.level_samples), allowance.asked, RACE_SAMPLES)
    size = min(left if 3 * size > 2 * left else size, allowance.most)
    iterate = yield from _heat(before, step.x[None], size, sampler)
    if not iterate.ready or np.isnan(iterate.state.store.objective[-1]):
        return Move(iterate.changed(radius=max(step.length / 4, iterate.estimator.radii[0])), samples=size)
    moved = iterate.changed(iterate.estimator.moved(step.point))
    return Move(moved, float(iterate.rows[0] - moved.rows[0]), size)


def _calls_to_race(iterate: Iterate, allowance: Allowance) -> int:
    """Return the calls that the race may still take, or 0 if it is not its turn."""
    state, integers = iterate.state, iterate.problem.integers
    if not integers.any():
        return 0
    start, end = (share * allowance.budget for share in RACE_SHARES)
    if integers.all():
        arrived = state.travel is None and state.resting >= RESTING_ROUNDS and iterate.estimator.at_resolution
        due = (
            arrived
            or allowance.spent + allowance.least >= start
            or allowance.left < 4 * RACE_SAMPLES * integers.sum()
        )
        return allowance.left * bool(due or state.race is not None)
    left = min(allowance.left, int(end) - allowance.spent)
    if state.race is None:
        return max(left, 0) * (allowance.spent + allowance.least >= start)
    return left * (left > 2 * integers.size and not iterate.standings.decided)


def _race(before: Iterate, allowance: Allowance, sampler: Sampler) -> Rounds[Move]:
    """Sample the contenders, and let the best of them lead."""
    domain, x = before.setting.domain, before.state.x
    if before.state.travel is not None:
        before = before.changed(before.estimator.on_fresh_samples(False), travel=None)
    if before.state.race is None:
        before = before.changed(race=entered(before.free, domain, np.zeros((0, x.size)), 0 * x, 0))
    race = before.state.race
    assert race is not None
    running, size = before.standings.entrants(race, allowance)
    if before.state.heats and before.standings.decided:
        size = min(max(allowance.confirming, 2), allowance.left)
    iterate = yield from _heat(before, before.levels.points[running], size, sampler)
    together = running.size == before.standings.contenders.sum()
    iterate = iterate.changed(race=replace(race, size=size if together else race.size, together=together))
    standings = iterate.standings
    if not (best := standings.winner):
        if standings.levels.failed.all():
            raise sampler.no_shorter_step()
        return Move(iterate, samples=size)
    points = standings.levels.points
    moved = iterate.changed(
        iterate.estimator.moved(settled(iterate.problem, points[best], iterate.estimator.here.scale)),
        race=None,
    )
    earlier = points[np.argsort(~standings.contenders, kind="stable")]
    race = entered(moved.free, domain, earlier, points[best] - x, max(size // 4, 1))
    return Move(moved.changed(race=race), -float(np.nan_to_num(standings.gaps[0][best])), size)


def after_last_step(iterate: Iterate) -> Iterate:
    """Return the iterate after the step that the last round calls for, if that needs no check."""
    estimator = iterate.estimator
    if iterate.problem.integers.all() or iterate.prediction.flat or iterate.obstacle is not None:
        return iterate
    if iterate.level_samples and iterate.state.chosen.size > 1:
        # A move changes what each heat is worth, and adds an error that the margins must cover.
        for _ in range(3):
            step = with_margins(iterate, None).continuous.onto_limits(estimator.radii[1])
            binding = np.union1d(iterate.state.binding, iterate.state.chosen[step.binding])
            iterate = iterate.changed(iterate.estimator.moved(step.point), binding=binding)
        return with_margins(iterate, None)
    subproblem = iterate.continuous
    step, lagrangian = subproblem.step, subproblem.lagrangian
    if not 0 < step.length <= estimator.unchecked_reach(lagrangian) or not step.point.feasible:
        return iterate
    changes = estimator.means(step.x[None])[0] - lagrangian.means
    if subproblem.fall(lagrangian.rises(step.x, changes)) < 0:
        return iterate
    return iterate.changed(estimator.moved(step.point))
