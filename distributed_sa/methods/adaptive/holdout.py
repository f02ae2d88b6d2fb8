"""Travel's checks on the holdout samples, and what the loop does about their outcome."""

from dataclasses import replace

import numpy as np

from ...sampling.batch import Batch
from ...sampling.sampler import Sampler
from .allocation import Allowance
from .constants import IDLE_CHECKS, PLATEAU_ROUNDS, TRAVEL_CALLS, TRAVEL_SAMPLES
from .estimators.base import Plan, Samples
from .iterate import Iterate, Move
from .steps.lattice import settled
from .store import Calls
from .travel import Check, Travel


def with_check(iterate: Iterate, allowance: Allowance, sampler: Sampler) -> tuple[Travel | None, list[Batch]]:
    """Return the travel for the next round, and the batch that checks its best point if one is due."""
    travel, dimension = iterate.state.travel, iterate.setting.domain.movable.size
    if travel is None or iterate.estimator.trusts_travel is not None:
        return travel, []
    size = travel.common.size
    if iterate.ready and iterate.prediction.flat:
        # Other samples may show what these don't.
        idle = travel.idle + IDLE_CHECKS / PLATEAU_ROUNDS
        travel = replace(Travel.begun(iterate.state.x, size, sampler), gain=travel.gain, idle=idle)
    if not travel.is_due(allowance.spent, dimension) or allowance.left < 2 * size:
        return travel, []
    if not (iterate.ready and iterate.is_noisy):
        # An event may be rare, so each check looks at other samples.
        travel = replace(travel, holdout=Samples(sampler.fresh(size), size))
    return travel, [Batch("fun", travel.best[None], travel.holdout.first, size, raw=True)]


def travelled(
    before: Iterate,
    iterate: Iterate,
    plan: Plan,
    probes: Calls,
    holdout: Calls | None,
    allowance: Allowance,
    sampler: Sampler,
) -> Iterate | Move:
    """Return the iterate with its travel brought up to date or ended, or a move that the check forces."""
    travel = iterate.state.travel
    assert travel is not None
    means = travel.means
    if means is None:
        first = int(np.isnan(probes.objective).argmin())
        means, holdout = probes.means[first], None if first else holdout
        travel = replace(travel, best=probes.points[first], means=means)
    going = travel.after_round(probes.objective, plan.steps[0].length if plan.steps else np.inf)
    if holdout is not None and not np.isnan(holdout.objective[0]):
        check = Check(travel.best, means, holdout.means[0])
        if (agreed := going.after_check(check, iterate.merit, allowance.spent)) is None:
            return _contradicted(iterate, going, check)
        going = agreed
    first_noise = iterate.is_noisy and not (before.ready and before.is_noisy)
    gradients = allowance.budget // (iterate.setting.domain.movable.size + 1)
    size = min(gradients // TRAVEL_CALLS, TRAVEL_SAMPLES)
    if first_noise and not travel.at_rest and size > probes.size:
        # One sample can lead into a valley that the mean doesn't have.
        return Move(iterate.changed(travel=Travel.begun(iterate.state.x, size, sampler)))
    if going.at_rest and (iterate.is_noisy or iterate.problem.integers.any()):
        # A region that has shrunk as for an exact oracle is far too small for a noisy one.
        return iterate.after_travel(restart=first_noise and travel.at_rest)
    return iterate.changed(travel=going)


def _contradicted(iterate: Iterate, travel: Travel, check: Check) -> Iterate | Move:
    """End the travel, and go back to the last agreed point if the samples together prefer that."""
    assert travel.checked is not None
    strayed, gains = travel.has_strayed(check, iterate.merit), travel.gains(check, iterate.merit)
    ended = iterate.after_travel(restart=strayed)
    if not (strayed or sum(gains) < 0):
        return ended
    point = settled(iterate.problem, travel.checked.x, iterate.estimator.here.scale)
    return Move(ended.changed(ended.estimator.moved(point)), -gains[0]) if point.feasible else ended
