"""A round around the trust-region step, with the checks of the oracle that ride along."""

from collections.abc import Sequence

import numpy as np

from ...arrays import Array
from ...sampling.batch import Batch
from ...sampling.sampler import Sampler
from .acceptance import moved
from .allocation import Allowance
from .constants import CHECKED_BUDGET, FAILED_ROUNDS, JITTER
from .estimators.base import Found, Plan, Request
from .holdout import travelled, with_check
from .intake import probes_in
from .iterate import Iterate, Move, Proposal
from .orders import Order, Role
from .travel import Travel


def propose(iterate: Iterate, allowance: Allowance, sampler: Sampler, test: Sequence[Order] = ()) -> Proposal:
    travel, checks = with_check(iterate, allowance, sampler)
    checks += _retry(iterate, allowance, sampler) or _twice(iterate, allowance, sampler)
    checks += test
    allowance = allowance.beside(sum(order.batch.calls for order in checks))
    subproblem, prediction = (iterate.subproblem, iterate.prediction) if iterate.ready else (None, None)
    common = None if travel is None else travel.common
    plan = iterate.estimator.design(Request(allowance, common, subproblem, prediction), sampler)
    return Proposal(iterate.noting(travel=travel), [*plan.orders, *checks], plan.size, plan)


def followed_up(
    before: Iterate,
    iterate: Iterate,
    plan: Plan | None,
    found: Sequence[Found],
    allowance: Allowance,
    sampler: Sampler,
) -> Move:
    """Move to the best point that has been tried, if that seems a gain. Only `iterate` has its answers."""
    steps = () if plan is None else plan.steps
    probes = None if iterate.estimator.checks_itself else probes_in(found, iterate.state)
    if steps:
        iterate = iterate.changed(binding=before.state.chosen[steps[0].binding])
    holdouts = [each.calls for each in found if each.order.role is Role.HOLDOUT]
    if iterate.state.travel is not None and not iterate.estimator.checks_itself:
        length = steps[0].length if steps else np.inf
        onward = travelled(before, iterate, length, probes, holdouts, allowance, sampler)
        if isinstance(onward, Move):
            return onward
        iterate = onward
    return moved(before, iterate, steps, probes)


def tried_again(iterate: Iterate, sampler: Sampler) -> Iterate:
    """Go on from a round that gave no model. Its samples may be to blame if calls failed."""
    latest, travel = iterate.state.failures.rounds[-FAILED_ROUNDS:], iterate.state.travel
    if iterate.state.pending:
        return iterate
    has_answered = bool(iterate.state.store.calls) and not iterate.state.store.failed.all()
    if (
        len(latest) == FAILED_ROUNDS
        and all(failed for _, failed in latest)
        and (iterate.setting.uses_grad or not has_answered)
    ):
        raise sampler.no_shorter_step()
    return iterate.changed(travel=travel and Travel.begun(iterate.state.x, travel.common.size, sampler))


def _retry(iterate: Iterate, allowance: Allowance, sampler: Sampler) -> list[Order]:
    """Return a second try at a point that has failed, to tell a lost call from the edge of the domain."""
    point = iterate.state.failures.untried
    if point is None or allowance.left <= iterate.estimator.least_calls + 4:
        return []
    return [_one_sample(Role.RETRY, [point], iterate.problem.oracle.fun is None, sampler)]


def _twice(iterate: Iterate, allowance: Allowance, sampler: Sampler) -> list[Order]:
    """Return, in the first round, one call to be made twice, and for the regression once more close by."""
    if iterate.state.step or allowance.left < CHECKED_BUDGET:
        return []
    x, domain = iterate.state.x, iterate.setting.domain
    points = [x, x]
    if not (iterate.estimator.checks_itself or domain.integers.any()):
        points.append(
            domain.clip(x + domain.line(x, JITTER * iterate.estimator.here.scale, sampler.generator()))
        )
    return [_one_sample(Role.TWICE, points, iterate.setting.uses_grad, sampler)]


def _one_sample(role: Role, points: list[Array], of_grad: bool, sampler: Sampler) -> Order:
    return Order(role, Batch("grad" if of_grad else "fun", np.array(points), sampler.fresh(1), 1, raw=True))
