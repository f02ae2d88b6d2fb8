"""Travel's checks on the holdout samples, and what the loop does about their outcome."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...sampling.batch import Batch
from ...sampling.sampler import Sampler
from .allocation import Allowance
from .constants import HOLDOUT_PERIOD, IDLE_CHECKS, PLATEAU_ROUNDS, TRAVEL_CALLS, TRAVEL_SAMPLES
from .estimators.base import Samples
from .intake import Probed
from .iterate import Iterate, Move
from .orders import Order, Role
from .steps.lattice import settled
from .store import Calls, Store
from .travel import Check, Travel


def with_check(iterate: Iterate, allowance: Allowance, sampler: Sampler) -> tuple[Travel | None, list[Order]]:
    """Return the travel for the next round, and the order that checks its best point if one is due."""
    travel, dimension = iterate.state.travel, iterate.setting.domain.movable.size
    if travel is None or iterate.estimator.checks_itself:
        return travel, []
    size = travel.common.size
    if iterate.ready and iterate.prediction.flat:
        # Other samples may show what these don't.
        idle = travel.idle + IDLE_CHECKS / PLATEAU_ROUNDS
        travel = replace(Travel.begun(iterate.state.x, size, sampler), gain=travel.gain, idle=idle)
    period = max(HOLDOUT_PERIOD * (dimension + 1) * size, allowance.pending)
    if (travel.checked and allowance.spent < travel.checked_at + period) or allowance.left < 2 * size:
        return travel, []
    if not (iterate.ready and iterate.is_noisy):
        # An event may be rare, so each check looks at other samples.
        travel = replace(travel, holdout=Samples(sampler.fresh(size), size))
    batch = Batch("fun", travel.best[None], travel.holdout.first, size, raw=True)
    return replace(travel, checked_at=allowance.spent), [Order(Role.HOLDOUT, batch)]


def travelled(
    before: Iterate,
    iterate: Iterate,
    length: float,
    probes: Probed | None,
    holdouts: Sequence[Calls],
    allowance: Allowance,
    sampler: Sampler,
) -> Iterate | Move:
    """Return the iterate with its travel brought up to date or ended, or a move that a check forces.

    `length` is that of the step which the round has tried.
    """
    travel = iterate.state.travel
    assert travel is not None
    if probes is not None and travel.means is None:
        first = int(np.isnan(probes.objective).argmin())
        travel = replace(travel, best=probes.points[first], means=probes.means[first])
    going = travel if probes is None else travel.after_round(probes.objective, length, probes.turnover)
    for check in filter(None, (_check(iterate.state.store, travel, holdout) for holdout in holdouts)):
        if (agreed := going.after_check(check, iterate.merit)) is None:
            return _contradicted(iterate, going, check)
        going = agreed
    first_noise = iterate.is_noisy and not (before.ready and before.is_noisy)
    gradients = allowance.budget // (iterate.setting.domain.movable.size + 1)
    size = min(gradients // TRAVEL_CALLS, TRAVEL_SAMPLES)
    if first_noise and not travel.at_rest and size > travel.common.size:
        # One sample can lead into a valley that the mean doesn't have.
        return Move(iterate.changed(travel=Travel.begun(iterate.state.x, size, sampler)))
    if going.at_rest and (iterate.is_noisy or iterate.problem.integers.any()):
        # A region that has shrunk as for an exact oracle is far too small for a noisy one.
        return iterate.after_travel(restart=first_noise and travel.at_rest)
    return iterate.changed(travel=going)


def _check(store: Store, travel: Travel, holdout: Calls) -> Check | None:
    """Return both sets of samples at a point, if both have answered there."""
    (x,), usable = holdout.points, (store.groups == travel.common.first) & ~store.failed
    rows = np.flatnonzero(usable & (store.points == x).all(axis=1))
    means = store.means[rows[-1]] if rows.size else travel.means if (travel.best == x).all() else None
    if means is None or np.isnan(holdout.objective[0]) or holdout.first < travel.common.first:
        return None
    return Check(x, means, holdout.means[0])


def _contradicted(iterate: Iterate, travel: Travel, check: Check) -> Iterate | Move:
    """End the travel, and go back to the last agreed point if the samples together prefer that."""
    assert travel.checked is not None
    strayed, gains = travel.has_strayed(check, iterate.merit), travel.gains(check, iterate.merit)
    ended = iterate.after_travel(restart=strayed)
    if not (strayed or sum(gains) < 0):
        return ended
    point = settled(iterate.problem, travel.checked.x, iterate.estimator.here.scale)
    return Move(ended.changed(ended.estimator.moved(point)), -gains[0]) if point.feasible else ended
