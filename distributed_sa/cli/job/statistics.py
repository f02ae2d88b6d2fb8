"""From a job file's keys to the statistics of named outputs."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from ...errors import InputError
from ...problem.statistics import (
    CVaR,
    LeastSquares,
    Mean,
    NoisyConstraint,
    OfMeans,
    Probability,
    Quantile,
    Statistic,
)
from .code import Functions
from .schema import STATISTICS, StatisticTable

_CLASSES: dict[str, Callable[..., Statistic]] = {
    "mean": Mean,
    "probability": Probability,
    "quantile": Quantile,
    "cvar": CVaR,
    "least_squares": LeastSquares,
    "of_means": OfMeans,
}


def statistic(key: str, table: StatisticTable, code: Functions) -> Statistic:
    """Return the statistic that the table at `key` states."""
    kind = table.kind
    assert kind is not None
    subject = getattr(table, kind)
    if kind == "of_means":
        subject = code.function(f"{key}.of_means", subject, "x", "means")
    with _blaming(key):
        return _CLASSES[kind](subject, **{name: getattr(table, name) for name in STATISTICS[kind]})


def noisy_constraint(
    key: str, table: StatisticTable, code: Functions, lower: Any, upper: Any
) -> NoisyConstraint:
    limited = statistic(key, table, code)
    with _blaming(key):
        return NoisyConstraint(limited, lower, upper)


@contextmanager
def _blaming(key: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
