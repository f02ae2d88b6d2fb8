"""Answers go into the store, and then to the estimator."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array, Mask
from ...sampling.draws import Draws
from ...sampling.moments import Moments
from .choice import with_smoothness
from .constants import RACE_SAMPLES
from .estimators.base import Found, Plan
from .failures import failed_calls, filled
from .iterate import Iterate, with_layout
from .levels import with_heat
from .margins import rows_in_play
from .orders import HEATS, Arrival, Parcel, Role, with_role
from .state import AdaptiveState
from .store import Calls

UNREPEATABLE = (
    "{oracle} gave two answers for the same x and the same rng, so it draws random numbers from elsewhere. "
    "The run goes on, but it can't be repeated, and it needs more calls. Take all randomness from rng."
)


@dataclass(frozen=True)
class Probed:
    """The probes that have come in, a row each.

    Attributes:
        trials: Marks the trial points. If that of this step is among them, it is the first and `is_own`.
        turnover: Their share of the calls of all probes that were out. With a barrier it is 1.
    """

    points: Array
    means: Array
    objective: Array
    trials: Mask
    is_own: bool
    turnover: float


def probes_in(found: Sequence[Found], state: AdaptiveState) -> Probed | None:
    """Return the probes, the newest first. Travel compares only those on its common samples."""
    found = [each for each in found if each.order.role is Role.PROBES]
    found.sort(key=lambda each: -each.order.step)
    if state.travel is not None:
        found = [each for each in found if each.calls.first == state.travel.common.first]
    if not found:
        return None
    arrived = sum(each.order.batch.calls for each in found)
    pending = sum(order.batch.calls for order in with_role(state.pending, Role.PROBES))
    return Probed(
        np.concatenate([each.calls.points for each in found]),
        np.concatenate([each.calls.means for each in found]),
        np.concatenate([each.calls.objective for each in found]),
        np.concatenate([np.arange(len(each.calls.points)) < each.order.leads for each in found]),
        found[0].order.leads and found[0].order.step == state.step,
        arrived / (arrived + pending),
    )


def taken_in(
    before: Iterate, plan: Plan | None, arrivals: Sequence[Arrival], pending: tuple[Parcel, ...]
) -> tuple[Iterate, list[Found]]:
    """Return the iterate that knows these answers, and the values among them as the store has them."""
    iterate = with_layout(before, [answer for order, answer in arrivals if order.batch.raw])
    iterate = _after_checks(iterate, arrivals)
    arrivals = [each for each in arrivals if each.order.role not in (Role.TWICE, Role.LINE)]
    state, statistics = iterate.state, iterate.knowledge.statistics
    failed = [_failed(answer, statistics.names if statistics else None) for _, answer in arrivals]
    roles = [(order.role is Role.RETRY, order.batch.points) for order, _ in arrivals]
    counted = [(points, own) for (retried, points), own in zip(roles, failed, strict=True) if not retried]
    retries = [own for (retried, _), own in zip(roles, failed, strict=True) if retried]
    iterate = iterate.changed(failures=state.failures.after_round(counted, retries), pending=pending)
    found: list[Found] = []
    if statistics is not None:
        iterate, found = _stored(iterate, before.means if before.ready else None, arrivals, failed)
    own = [answer for order, answer in arrivals if order.step == state.step]
    answers = own[: 0 if plan is None else len(plan.orders)]
    return iterate.changed(before.estimator.updated(iterate.knowledge, plan, answers, found)), found


def _stored(
    iterate: Iterate, here: Array | None, arrivals: Sequence[Arrival], failed: Sequence[Mask]
) -> tuple[Iterate, list[Found]]:
    state, statistics, found = iterate.state, iterate.statistics, []
    store, heats, at_random = state.store, state.heats, state.failures.at_random
    for (order, draws), lost in zip(arrivals, failed, strict=True):
        batch, is_heat = order.batch, order.role in HEATS
        if batch.oracle != "fun" or not batch.raw:
            continue
        draws = filled(draws, lost) if at_random and lost.any() else draws
        features = statistics.features(draws, batch.first, smoothed=not is_heat)[:, :: order.stride]
        if is_heat and at_random and len(lost) < RACE_SAMPLES and np.isnan(features[..., 0]).any():
            # So few samples can't stand in for one another, and say nothing against the point.
            continue
        calls = Calls.of(
            statistics, batch.points[:: order.stride], order.first if is_heat else batch.first, features
        )
        # A probe's error means something only beside those of all the others on its sample.
        stored = calls if order.role is Role.PROBES else store.paired(statistics, calls)
        store = store.extended(stored, here, state.travel is not None, order.leads)
        store = store.joined() if is_heat else store
        found.append(Found(order, calls))
        if is_heat and order.role is not Role.CALIBRATE and (statistics.lower.size > 1 or state.race):
            heats = with_heat(heats, calls.points, features, order.step)
    chosen = rows_in_play(statistics, store, state.binding)
    return iterate.changed(store=store, heats=heats, chosen=chosen), found


def _after_checks(iterate: Iterate, arrivals: Sequence[Arrival]) -> Iterate:
    for order, draws in (each for each in arrivals if each.order.role is Role.TWICE):
        if not _repeats(draws):
            warnings.warn(UNREPEATABLE.format(oracle=order.batch.oracle), RuntimeWarning, stacklevel=1)
            iterate = iterate.changed(repeatable=False)
        elif len(order.batch.points) > 2 and iterate.state.layout is not None:
            _, there, close_by = iterate.statistics.features(draws, order.batch.first, smoothed=False)[0]
            iterate = iterate.changed(
                store=replace(iterate.state.store, close=np.nan_to_num(abs(close_by - there)))
            )
    for line in (each for each in arrivals if each.order.role is Role.LINE and not each.order.awaited):
        iterate = with_smoothness(iterate, line, iterate.estimator.here.scale).changed(just_tested=True)
    return iterate


def _repeats(draws: Draws) -> bool:
    """Compare the first two points. Threads may add in any order, so the last digits need not repeat."""
    pairs = (each[0, :2] for each in (draws.values or draws.gradients).values())
    return not any((np.abs(first - second) > 1e-6 * np.abs(first).max()).any() for first, second in pairs)


def _failed(answer: Draws | Moments, names: set[str] | None) -> Mask:
    """Mark a batch's failed calls. Moments only tell that some call failed, which then counts as one."""
    if isinstance(answer, Draws):
        return failed_calls(answer, names)
    return np.full((1, 1), not np.isfinite(answer.mean).all())


def without_pending(state: AdaptiveState) -> AdaptiveState:
    """Give up the pending orders. The quick answers of a heat are a biased sample, so they go too."""
    unfinished = min((order.step for order in with_role(state.pending, *HEATS)), default=state.step)
    return replace(state, pending=(), heats=tuple(heat for heat in state.heats if heat.step < unfinished))
