"""A round's answers go into the store, and then to the estimator."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array, Mask
from ...sampling.batch import Batch
from ...sampling.draws import Draws
from ...sampling.moments import Moments
from .estimators.base import Plan
from .failures import failed_calls, filled
from .iterate import Iterate
from .margins import rows_in_play
from .statistics import layout_after
from .store import Calls, Store


class Found(NamedTuple):
    """A batch of values as the store has it, and its `features` with axes (sample, point, feature)."""

    calls: Calls
    features: Array


def with_layout(iterate: Iterate, answers: Sequence[Draws]) -> Iterate:
    """Note what some values show of the outputs. Calls that were dithered as whole numbers then go."""
    if (layout := layout_after(iterate.problem, iterate.state.layout, answers)) is iterate.state.layout:
        return iterate
    iterate = iterate.changed(layout=layout)
    return iterate.changed(store=Store.empty(iterate.statistics.size), heats=())


def taken_in(
    iterate: Iterate, plan: Plan | None, batches: Sequence[Batch], answers: Sequence[Any], retried: bool
) -> tuple[Iterate, list[Found | None]]:
    """Return the iterate after a round, and what each batch of raw values found.

    The round begins with the plan's batches. If a failed point was `retried`, that is the last.
    """
    estimator, here = iterate.estimator, iterate.means if iterate.ready else None
    planned = 0 if plan is None else len(plan.batches)
    values = [at for at, batch in enumerate(batches) if batch.oracle == "fun" and batch.raw]
    iterate = with_layout(iterate, [answers[at] for at in values])
    state, statistics = iterate.state, iterate.knowledge.statistics
    failed = [_failed(answer, statistics.names if statistics else None) for answer in answers]
    counted = [(batch.points, own) for batch, own in zip(batches, failed, strict=True)]
    failures = state.failures.after_round(counted[: len(counted) - retried], failed[-1] if retried else None)
    store, chosen, found = state.store, state.chosen, list[Found | None]([None] * len(batches))
    if statistics is not None:
        for at in values:
            batch, stride = batches[at], plan.stride if plan is not None and at < planned else 1
            draws = (
                filled(answers[at], failed[at]) if failures.at_random and failed[at].any() else answers[at]
            )
            features = statistics.features(draws, batch.first, smoothed=plan is not None)[:, ::stride]
            calls = Calls.of(statistics, batch.points[::stride], batch.first, features)
            store = store.extended(statistics, calls, here, state.travel is not None)
            found[at] = Found(calls, features)
        chosen = rows_in_play(statistics, store, state.binding)
    iterate = iterate.changed(store=store, chosen=chosen, failures=failures)
    return iterate.changed(estimator.updated(iterate.knowledge, plan, answers[:planned])), found


def _failed(answer: Draws | Moments, names: set[str] | None) -> Mask:
    """Mark a batch's failed calls. Moments only tell that some call failed, which then counts as one."""
    if isinstance(answer, Draws):
        return failed_calls(answer, names)
    return np.full((1, 1), not np.isfinite(answer.mean).all())
