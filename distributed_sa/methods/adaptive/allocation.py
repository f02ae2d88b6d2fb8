"""How the budget is divided among the rounds, and what is held back for the conclusion."""

from dataclasses import dataclass
from math import ceil

from ...problem import Problem
from ...sampling.sampler import Sampler
from .constants import (
    CONFIRMING_SAMPLES,
    LEAST_VALUES,
    MOST_GROWTH,
    MOST_NUMBERS,
    POOL_GROWTH,
    ROUNDS,
    SMALL_SHARE,
    SPARE_SHARE,
    VALUE_SHARE,
)


@dataclass(frozen=True, kw_only=True)
class Allowance:
    """The calls for one round.

    Attributes:
        least: The fewest that it should make, while they last.
        asked: The user's own least, `min_round_calls`.
        most: The most, for its answers to fit in memory.
        left: All that are left for steps.
        spent: Those made so far.
        budget: The run's budget.
        confirming: The samples still needed before a point that shows no noise is believed.
        growth: The factor by which the samples should grow once noise hides the gradient.
    """

    least: int
    asked: int
    most: int
    left: int
    spent: int
    budget: int
    confirming: int
    growth: float = POOL_GROWTH


def spare_calls(budget: int) -> int:
    return int(SPARE_SHARE * budget)


def value_calls(problem: Problem, budget: int) -> int:
    """Return the calls for the objective at the final point and at the start."""
    if problem.oracle.fun is None:
        return 0
    return max(
        int(VALUE_SHARE * budget), min(int(SMALL_SHARE * budget), 10 * LEAST_VALUES), min(budget // 4, 4)
    )


def confirming_samples(problem: Problem, budget: int) -> int:
    cost = problem.x0.size + 1 if problem.oracle.grad is None else 1
    return max(2, min(CONFIRMING_SAMPLES, int(SMALL_SHARE * budget) // cost))


def most_calls(problem: Problem, sampler: Sampler, raw: bool) -> int:
    """Return the calls whose `raw` answers the driver can hold at once."""
    values, gradients = sampler.ledger.shapes.entries
    numbers = max(values, 1) + (problem.oracle.grad is not None) * max(gradients, 1) * problem.x0.size
    return max(MOST_NUMBERS // numbers, 100, sampler.min_round_calls) if raw else sampler.budget


def steady_calls(sampler: Sampler) -> int:
    """Return the size of a round on the geometric schedule that spends the budget in `ROUNDS` rounds."""
    spent = max(sampler.budget - sampler.remaining, 1)
    rate: float = (sampler.budget / spent) ** (1 / max(ROUNDS - sampler.ledger.rounds, 1)) - 1
    return ceil(spent * min(rate, MOST_GROWTH))
