"""A round's answers go into the store, and then to the estimator."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...arrays import Array
from ...sampling.batch import Batch
from ...sampling.draws import Draws
from .estimators.base import Plan
from .failures import failed_calls, filled
from .iterate import Iterate
from .margins import rows_in_play
from .statistics import layout_after
from .store import Calls, Store


def with_layout(iterate: Iterate, answers: Sequence[Draws]) -> Iterate:
    """Note what some values show of the outputs. Calls that were dithered as whole numbers then go."""
    if (layout := layout_after(iterate.problem, iterate.state.layout, answers)) is iterate.state.layout:
        return iterate
    iterate = iterate.changed(layout=layout)
    return iterate.changed(store=Store.empty(iterate.statistics.size), heats=())


def taken_in(
    iterate: Iterate, plan: Plan | None, batches: Sequence[Batch], answers: Sequence[Any], retried: bool
) -> tuple[Iterate, list[tuple[Calls, Array] | None]]:
    """Return the iterate after a round, and for each batch of raw values its calls and their features.

    The round begins with the plan's batches. If a failed point was `retried`, that is the last.
    """
    estimator, here = iterate.estimator, iterate.means if iterate.ready else None
    values = [
        isinstance(answer, Draws) and batch.oracle == "fun"
        for batch, answer in zip(batches, answers, strict=True)
    ]
    iterate = with_layout(iterate, [answer for answer, wanted in zip(answers, values, strict=True) if wanted])
    state = iterate.state
    names = None if state.layout is None else iterate.statistics.names
    failed = [_failed(answer, names) for answer in answers]
    counted = [(batch.points, own) for batch, own in zip(batches, failed, strict=True)]
    failures = state.failures.after_round(counted[: len(counted) - retried], failed[-1] if retried else None)
    store, found = state.store, list[tuple[Calls, Array] | None]()
    for at, (batch, answer) in enumerate(zip(batches, answers, strict=True)):
        if not values[at] or state.layout is None:
            found.append(None)
            continue
        if failures.at_random and failed[at].any():
            answer = filled(answer, failed[at])
        kept = slice(None, None, plan.stride if plan is not None and at < len(plan.batches) else 1)
        features = iterate.statistics.features(answer, batch.first, smoothed=plan is not None)[:, kept]
        calls = Calls.of(iterate.statistics, batch.points[kept], batch.first, features)
        store = store.extended(iterate.statistics, calls, here, state.travel is not None)
        found.append((calls, features))
    chosen = state.chosen if state.layout is None else rows_in_play(iterate.statistics, store, state.binding)
    iterate = iterate.changed(store=store, chosen=chosen, failures=failures)
    own = answers[: 0 if plan is None else len(plan.batches)]
    return iterate.changed(estimator.updated(iterate.knowledge, plan, own)), found


def _failed(answer: Any, names: set[str] | None) -> Any:
    """Mark a batch's failed calls. Moments only tell that some call failed, which then counts as one."""
    if isinstance(answer, Draws):
        return failed_calls(answer, names)
    return np.full((1, 1), not np.isfinite(answer.mean).all())
