"""Tails that are too thin for a budget to sample."""

from collections.abc import Iterator

from ..problem import Problem
from ..problem.statistics import CVaR, NoisyConstraint, Probability, Quantile, Statistic
from .check_result import CheckResult, Verdict

_FEW_EVENTS, _AMPLE_EVENTS = 10, 100
"""Samples of a whole run that fall in a tail. Only those near the solution bear on it."""


def check_tails(problem: Problem, budget: int) -> Iterator[CheckResult]:
    """Warn of each statistic whose tail only a few of one run's `budget` calls would reach."""
    shares: list[tuple[object, float]] = [(problem.objective, _share_of_level(problem.objective))]
    shares += [(each, min(_share_of_level(each.statistic), _share_of_limits(each))) for each in problem.noisy]
    for subject, share in shares:
        if share == 0:
            text = f"{subject} allows no exception, which no number of samples can show. Loosen the limit"
        elif share < 1 and round(share * budget, 6) < _FEW_EVENTS:
            text = (
                f"{subject} rests on a tail that about {share * budget:.2g} of a run's {budget:,} calls "
                f"would reach. Choose a wider tail, or raise the budget: {_AMPLE_EVENTS} such samples "
                f"take {_AMPLE_EVENTS / share:,.0f} calls"
            )
        else:
            continue
        yield CheckResult("thin tail", Verdict.WARNING, text)


def _share_of_level(statistic: Statistic | None) -> float:
    if isinstance(statistic, Quantile):
        return min(statistic.level, 1 - statistic.level)
    return 1 - statistic.level if isinstance(statistic, CVaR) else 1.0


def _share_of_limits(constraint: NoisyConstraint) -> float:
    """Return the chance of the rarer outcome at a probability's limits, less those that always hold."""
    if not isinstance(constraint.statistic, Probability):
        return 1.0
    lower, upper = constraint.lower.item(), constraint.upper.item()
    limits = [lower] * (lower > 0) + [upper] * (upper < 1)
    return float(min((min(limit, 1 - limit) for limit in limits), default=1.0))
