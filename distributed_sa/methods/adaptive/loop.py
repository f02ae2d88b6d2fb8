"""One step of the adaptive method: a round of calls, and the move that they support.

Most rounds *search*: the estimator designs calls around the trust-region step. The others are *heats*, which
sample the point itself, and its whole neighbours if there are integers. They come where the means themselves
decide the answer, and not their slopes: near a noisy limit, between neighbours, or in a calibration.
"""

from dataclasses import replace

import numpy as np

from ...sampling.sampler import Sampler
from ..base import Rounds
from . import heats
from .allocation import Allowance
from .iterate import Iterate, Move
from .search import search


def advance(iterate: Iterate, allowance: Allowance, sampler: Sampler) -> Rounds[Move]:
    remaining = sampler.remaining
    move = yield from _round(iterate, allowance, sampler)
    if not move.iterate.ready:
        return move
    allowance = replace(allowance, left=allowance.left - (remaining - sampler.remaining))
    return replace(move, iterate=heats.with_margins(move.iterate, allowance))


def _round(iterate: Iterate, allowance: Allowance, sampler: Sampler) -> Rounds[Move]:
    if not iterate.ready:
        return search(iterate, allowance, sampler)
    if racing := heats.calls_to_race(iterate, allowance):
        return heats.race(iterate, replace(allowance, left=racing), sampler)
    held = heats.calls_for_levels(iterate, allowance.budget)
    if held and heats.time_to_settle(iterate, allowance, held):
        if not heats.is_far_from_margins(iterate, allowance):
            return heats.settle(iterate, allowance, sampler)
        held = allowance.left - max(allowance.left // 6, iterate.estimator.least_calls)
    if iterate.state.travel is not None and iterate.state.travel.finished:
        return heats.confirm(iterate, allowance, sampler)
    if heats.time_to_calibrate(iterate, allowance):
        return heats.calibrate(iterate, allowance, sampler)
    return search(iterate.noting(heated=False), replace(allowance, left=allowance.left - held), sampler)


def after_last_step(iterate: Iterate) -> Iterate:
    """Return the iterate after the step that the last round calls for, if that needs no check."""
    if iterate.problem.integers.all() or iterate.prediction.flat or iterate.obstacle is not None:
        return iterate
    if iterate.level_samples and iterate.state.chosen.size > 1:
        return _on_margins(iterate)
    estimator, subproblem = iterate.estimator, iterate.continuous
    step, reach = subproblem.step, estimator.unchecked_reach(subproblem.lagrangian)
    if 0 < step.length <= reach and step.point.feasible and subproblem.modelled_fall(step.x) >= 0:
        return iterate.changed(estimator.moved(step.point))
    return iterate


def _on_margins(iterate: Iterate) -> Iterate:
    """Iterate to a fixed point: a move changes what each heat is worth, and so the margins."""
    reach = iterate.estimator.radii.modelled
    for _ in range(3):
        step = heats.with_margins(iterate, None).continuous.onto_limits(reach)
        binding = np.union1d(iterate.state.binding, iterate.state.chosen[step.binding])
        iterate = iterate.changed(iterate.estimator.moved(step.point), binding=binding)
        reach /= 2
    return heats.with_margins(iterate, None)
