"""A round around the trust-region step, with the checks of the oracle that ride along."""

import warnings
from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...sampling.batch import Batch
from ...sampling.draws import Draws
from ...sampling.sampler import Sampler
from ..base import Rounds
from .acceptance import moved
from .allocation import Allowance
from .constants import CHECKED_BUDGET, FAILED_ROUNDS
from .estimators.base import Request
from .holdout import travelled, with_check
from .intake import taken_in
from .iterate import Iterate, Move
from .travel import Travel

UNREPEATABLE = (
    "{oracle} gave two answers for the same x and the same rng, so it draws random numbers from elsewhere. "
    "The run goes on, but it can't be repeated, and it needs more calls. Take all randomness from rng."
)


def search(before: Iterate, allowance: Allowance, sampler: Sampler) -> Rounds[Move]:
    """Call the oracle around the step, and move to the best point if that seems a gain."""
    travel, check = with_check(before, allowance, sampler)
    retry = _retry(before, allowance, sampler)
    twice = [] if retry else _twice(before, allowance, sampler)
    left = allowance.left - sum(batch.calls for batch in (*check, *retry, *twice))
    subproblem, prediction = (before.subproblem, before.prediction) if before.ready else (None, None)
    common = None if travel is None else travel.common
    request = Request(replace(allowance, left=left), common, subproblem, prediction)
    plan = before.estimator.design(request, sampler)
    batches = [*plan.batches, *check, *retry]

    answers = yield [*batches, *twice]

    iterate = before.changed(travel=travel)
    iterate, found = taken_in(iterate, plan, batches, answers[: len(batches)], bool(retry))
    if twice and not _agree(*answers[-2:]):
        warnings.warn(UNREPEATABLE.format(oracle=twice[0].oracle), RuntimeWarning, stacklevel=1)
        iterate = iterate.changed(repeatable=False)
    if not iterate.ready:
        return Move(_tried_again(iterate, sampler), samples=plan.size)
    if plan.steps:
        iterate = iterate.changed(binding=before.state.chosen[plan.steps[0].binding])
    probes = found[0].calls if plan.has_probes and found[0] else None
    if travel is not None and probes is not None:
        holdout = found[len(plan.batches)] if check else None
        onward = travelled(before, iterate, plan, probes, holdout and holdout.calls, allowance, sampler)
        if isinstance(onward, Move):
            return replace(onward, samples=plan.size)
        iterate = onward
    return moved(before, iterate, plan, probes)


def _retry(iterate: Iterate, allowance: Allowance, sampler: Sampler) -> list[Batch]:
    """Return a second try at a point that has failed, to tell a lost call from the edge of the domain."""
    point = iterate.state.failures.untried
    if point is None or allowance.left <= iterate.estimator.least_calls + 4:
        return []
    return [_one_call(point, iterate.problem.oracle.fun is None, sampler)]


def _twice(iterate: Iterate, allowance: Allowance, sampler: Sampler) -> list[Batch]:
    """Return, in the first round, one call to be made twice."""
    state = iterate.state
    if state.failures.rounds or state.gains or allowance.left < CHECKED_BUDGET:
        return []
    return [_one_call(state.x, iterate.setting.uses_grad, sampler)] * 2


def _one_call(x: Array, of_grad: bool, sampler: Sampler) -> Batch:
    return Batch("grad" if of_grad else "fun", x[None], sampler.fresh(1), 1, raw=True)


def _agree(one: Draws, other: Draws) -> bool:
    """Threads may add in any order, so the last digits need not repeat."""
    first, second = (each.values or each.gradients for each in (one, other))
    return not any(
        (np.abs(first[name] - second[name]) > 1e-6 * np.abs(first[name]).max()).any() for name in first
    )


def _tried_again(iterate: Iterate, sampler: Sampler) -> Iterate:
    """Go on from a round that gave no model. Its samples may be to blame if calls failed."""
    latest, travel = iterate.state.failures.rounds[-FAILED_ROUNDS:], iterate.state.travel
    if len(latest) == FAILED_ROUNDS and all(failed for _, failed in latest):
        raise sampler.no_shorter_step()
    return iterate.changed(travel=travel and Travel.begun(iterate.state.x, travel.common.size, sampler))
