"""One step of the adaptive method: orders go out, answers come in, and the point moves as they support.

Most rounds *search*: the estimator designs calls around the trust-region step. The others are *heats*, which
sample the point itself, and its whole neighbours if there are integers. They come where the means themselves
decide the answer, and not their slopes: near a noisy limit, between neighbours, or in a calibration.

An answer is used by its order's role, whichever round asked for it. With a barrier that is always this one.
"""

from dataclasses import replace

from ...sampling.sampler import Sampler
from ..base import Rounds
from . import heats, search
from .allocation import Allowance, value_calls
from .choice import smoothness_test
from .intake import taken_in
from .iterate import Iterate, Move, Proposal
from .orders import HEATS, Role, values_at, with_role
from .parcels import exchange


def advance(iterate: Iterate, allowance: Allowance, sampler: Sampler) -> Rounds[Move]:
    proposal = _proposal(iterate, allowance, sampler)
    cost = sampler.cost([order.batch for order in proposal.orders])
    if (idle := allowance.unfilled(cost)) and iterate.problem.oracle.fun is not None:
        repeats = values_at(Role.REPEATS, iterate.state.x[None], idle, sampler)
        proposal = replace(proposal, orders=[*proposal.orders, repeats])
    # Failures often come back first. Only all the answers can tell whether there will be any others.
    wait = not iterate.ready and iterate.state.failures.count > 0
    return (yield from _round(proposal, allowance, sampler, wait))


def drain(iterate: Iterate, sampler: Sampler) -> Rounds[Move]:
    """Wait for all pending answers, and move as they support."""
    return (yield from _round(Proposal(iterate, []), Allowance.nothing(sampler), sampler, wait=True))


def awaits_levels(iterate: Iterate) -> bool:
    """Tell whether pending answers may still have to move the point.

    Slow calls may be the bad ones, and the answers so far too good. That biases a level or a pooled gradient,
    but hardly the slopes of a regression, whose pending probes lie on all sides.
    """
    if with_role(iterate.state.pending, Role.GRADIENTS, *HEATS):
        return True
    on_levels = iterate.state.chosen.size > 1 or iterate.continuous.lagrangian.sensitivity is not None
    return bool(iterate.state.pending) and on_levels


def second_closing_calls(iterate: Iterate, budget: int) -> int:
    """Return the calls to hold back for measuring the objective again, should the last answers move x."""
    return value_calls(iterate.problem, budget) // 2 if iterate.ready and awaits_levels(iterate) else 0


def _proposal(iterate: Iterate, allowance: Allowance, sampler: Sampler) -> Proposal:
    if (test := smoothness_test(iterate, allowance, sampler)) or not iterate.ready:
        return search.propose(iterate.noting(heated=False), allowance, sampler, test)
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
    return search.propose(
        iterate.noting(heated=False), replace(allowance, left=allowance.left - held), sampler
    )


def _round(proposal: Proposal, allowance: Allowance, sampler: Sampler, wait: bool) -> Rounds[Move]:
    before, remaining, plan = proposal.iterate, sampler.remaining, proposal.plan
    state = before.state
    arrivals, pending = yield from exchange(
        proposal.orders, state.pending, state.step, allowance.left, sampler, wait
    )
    allowance = replace(allowance, left=allowance.left - (remaining - sampler.remaining))
    iterate, found = taken_in(before, plan, arrivals, pending)
    if not iterate.ready:
        return Move(search.tried_again(iterate, sampler), samples=proposal.samples)
    move = Move(iterate)
    if plan is not None or not (state.heated or state.heats):
        move = search.followed_up(before, iterate, plan, found, allowance, sampler)
    after = heats.followed_up(move.iterate, found, plan is not None, sampler)
    iterate = after.iterate
    if late := [
        each for each in arrivals if each.order.role is Role.GRADIENTS and each.order.step < state.step
    ]:
        iterate = iterate.changed(iterate.estimator.with_late(iterate.continuous.lagrangian, late))
    return Move(heats.with_margins(iterate, allowance), move.gain + after.gain, proposal.samples)
