"""The objective and the noisy constraints, checked against each other, and what they need of an answer."""

import numbers
import reprlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arrays import Mask
from ..errors import InputError
from .labels import Labels, agreed_labels
from .statistics import LeastSquares, Mean, NoisyConstraint, OutputStatistic, Statistic

DEFAULT_CONFIDENCE = 0.95


def read_objective(objective: Any, noisy: Sequence[NoisyConstraint], has_values: bool) -> Statistic | None:
    if objective is None:
        if noisy:
            raise InputError(
                f"The constraint {noisy[0]} needs a fun that returns a dict of named outputs. Name the "
                "objective among them, as in objective=Mean('cost')."
            )
        return None
    if isinstance(objective, str):
        objective = Mean(objective)
    if not isinstance(objective, Statistic):
        advice = " A statistic with a limit goes in constraints." * isinstance(objective, NoisyConstraint)
        raise InputError(
            f"objective must be a statistic, such as Mean('cost'); got {reprlib.repr(objective)}." + advice
        )
    if not has_values and (noisy or not isinstance(objective, Mean)):
        raise InputError(
            f"{noisy[0] if noisy else objective} can't be estimated from grad alone. Give fun too."
        )
    needed_entries(objective, noisy)
    stated_labels(objective, noisy)
    return objective


def read_confidence(confidence: Any) -> float:
    if not isinstance(confidence, numbers.Real) or not 0.5 <= float(confidence) < 1:
        raise InputError(f"confidence must be at least 0.5 and below 1, such as 0.95; got {confidence!r}.")
    return float(confidence)


def needed_entries(
    objective: Statistic, noisy: Sequence[NoisyConstraint]
) -> dict[str, tuple[int | None, str]]:
    """Return the number of entries of each output that a statistic names (None for any), and who says so."""
    uses: list[tuple[Statistic, int | None, str]] = [(objective, 1, f"the objective {objective}")]
    for each in noisy:
        any_size = isinstance(each.statistic, Mean) and not each.lower.ndim
        uses.append((each.statistic, None if any_size else each.lower.size, f"the constraint {each}"))
    needs: dict[str, tuple[int | None, str]] = {}
    for statistic, entries, user in uses:
        if not isinstance(statistic, OutputStatistic):
            continue
        entries = statistic.target.size if isinstance(statistic, LeastSquares) else entries
        earlier, other = needs.get(statistic.name, (None, ""))
        if earlier is None:
            needs[statistic.name] = entries, user
        elif entries not in (None, earlier):
            raise InputError(
                f"The output {statistic.name!r} can't have {earlier} entries for {other} and {entries} for "
                f"{user}. Return two outputs."
            )
    return needs


def stated_labels(objective: Statistic, noisy: Sequence[NoisyConstraint]) -> dict[str, dict[str, Labels]]:
    """Return the labels that targets and limits give each output's entries, by who gives them."""
    stated: dict[str, dict[str, Labels]] = {}
    uses = [(objective, None), *((each.statistic, each.labels) for each in noisy)]
    for place, (statistic, labels) in enumerate(uses):
        who = f"the limit of {statistic}"
        if isinstance(statistic, LeastSquares):
            who, labels = f"the target or weights of {statistic}", statistic.labels
        if labels is None or len(labels) == 1:
            continue
        assert isinstance(statistic, OutputStatistic)
        known = stated.setdefault(statistic.name, {})
        if labels not in known.values():
            known[f"{who} in noisy constraint {place - 1}" if who in known else who] = labels
            agreed_labels(known)
    return stated


def ignored_entries(statistics: Sequence[Statistic]) -> dict[str, Mask]:
    """Mark the entries of outputs that no statistic reads, as every target for them is missing."""
    ignored: dict[str, Mask] = {}
    for each in statistics:
        if not isinstance(each, OutputStatistic):
            return {}  # An OfMeans may read any entry.
        missing = each.missing if isinstance(each, LeastSquares) else None
        unread = np.zeros(1, bool) if missing is None else missing
        ignored[each.name] = ignored.get(each.name, unread) & unread
    return {name: entries for name, entries in ignored.items() if entries.any()}
