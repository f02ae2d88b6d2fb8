"""How the budget is divided among the rounds, and what is held back for the conclusion."""

from dataclasses import dataclass, replace
from math import ceil, floor, inf

from ...problem import Problem
from ...sampling.sampler import Sampler
from .constants import (
    CONFIRMING_SAMPLES,
    FULL_WAVE,
    LEAST_VALUES,
    LEAST_WAVES,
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
        asked: The user's own least, `min_round_calls`, or the room that asynchronous workers have.
        most: The most, for its answers to fit in memory.
        left: All that are left for steps.
        spent: Those asked for so far.
        budget: The run's budget.
        confirming: The samples still needed before a point that shows no noise is believed.
        growth: The factor by which the samples should grow once noise hides the gradient.
        pending: Those of the calls `spent` that have no answer yet.
        workers: About the calls that an asynchronous run has out at once; 0 in any other.
        wave: The calls that the workers make at once. A round should fill a whole number of waves.
        riders: The calls that the round has already, and that `left` leaves out.
    """

    least: int
    asked: int
    most: int
    left: int
    spent: int
    budget: int
    confirming: int
    growth: float = POOL_GROWTH
    pending: int = 0
    workers: int = 0
    wave: int = 1
    riders: int = 0

    @classmethod
    def nothing(cls, sampler: Sampler) -> "Allowance":
        """Return the allowance of a round that only waits."""
        spent = sampler.budget - sampler.remaining
        return cls(least=0, asked=0, most=0, left=0, spent=spent, budget=sampler.budget, confirming=0)

    def beside(self, calls: int) -> "Allowance":
        """Return the allowance for the rest of a round that has so many further calls."""
        return replace(self, left=self.left - calls, riders=self.riders + calls)

    def count(self, wanted: float, cost: int, least: int = 1, most: float = inf) -> int:
        """Return about `wanted` things of `cost` calls each, and if possible as many as fill whole waves."""
        most = min(most, self.left // cost)
        count = int(min(max(ceil(wanted), least), most))
        waves = (count * cost + self.riders) / self.wave
        fits = [(whole(waves) * self.wave - self.riders) // cost for whole in (ceil, floor)]
        return min(
            (each for each in fits if least <= each <= most),
            key=lambda each: abs(each - count),
            default=count,
        )

    def unfilled(self, calls: int) -> int:
        """Return the calls that would fill the last wave of a round, if they are left."""
        return min(-calls % self.wave, self.left - calls)


def wave_calls(sampler: Sampler) -> int:
    """Return `min_round_calls`, or slightly fewer if the calls left then come out even."""
    asked, left = sampler.min_round_calls, sampler.remaining - spare_calls(sampler.budget)
    if sampler.asynchronous or sampler.budget < LEAST_WAVES * asked:
        return 1
    even = left // max(ceil(left / asked), 1)
    return even if even >= FULL_WAVE * asked else asked


def in_waves(calls: int, wave: int) -> int:
    """Round up to whole waves."""
    return calls + -calls % wave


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
