"""What a run will cost, in calls and in time."""

from collections.abc import Callable, Iterator

import numpy as np

from ..methods.paper import CostBound
from ..problem.statistics import Probability
from ..results.summary import counted, duration, is_exact
from ..sampling.influence import estimate
from .trial_calls import Outputs, TrialCalls, noise_in

Clock = Callable[[float, int], float]
"""The wall time of a run, from the seconds of one call and the number of workers."""


def busy_workers(budget: int) -> Clock:
    """Return the time of a budget that keeps every worker busy."""
    return lambda seconds_per_call, workers: seconds_per_call * -(-budget // workers)


def call_seconds(trial: TrialCalls) -> float:
    """Return the time of the call that a run spends its budget on: the gradient, if there is one."""
    return trial.seconds_per_call(trial.oracles[-1])


def describe_bill(bill: CostBound, epsilon: float, budget: int) -> Iterator[tuple[str, str]]:
    """Yield what the paper's guarantee costs."""
    first, last = bill.first, bill.last
    yield "guarantee", f"epsilon = {epsilon:g}, by the paper's formulas"
    yield (
        "oracle calls",
        f"at most {_count(bill.calls)}; about half of that on average, as each stop is random",
    )
    yield "subproblems", f"{bill.subproblems:,}, in at most {_count(bill.rounds)} rounds"
    yield "batch size", f"{_count(first.batch_size)} in the first, {_count(last.batch_size)} in the last"
    if bill.calls > budget:
        yield (
            "budget",
            f"{budget:,} doesn't cover this, so the run would be refused. Raise the budget or epsilon, "
            "or remove epsilon and the constants to size the run from the budget",
        )
    else:
        yield "budget", f"{budget:,} covers it"


def describe_budget(trial: TrialCalls, budget: int) -> Iterator[tuple[str, str]]:
    """Yield what a budget can buy, from the noise at the start."""
    n = trial.problem.x0.size
    yield "oracle calls", f"at most {budget:,}, the budget"
    if "grad" not in trial.oracles:
        samples = budget // (2 * n)
        advice = ". That is few: raise the budget, or give grad" if samples < 30 else ""
        yield "gradients", f"{samples:,}, if each is a central difference of {2 * n:,} calls{advice}"
    for oracle in trial.oracles:
        outputs = trial.replicate(oracle, trial.seconds / len(trial.oracles))
        if oracle == "fun" and trial.problem.objective is not None:
            yield from _describe_statistics(trial, outputs, budget)
            continue
        answers = trial.in_use(outputs)
        noise = noise_in(answers)
        subject = "objective" if oracle == "fun" else "gradient"
        yield (
            f"noise of {oracle}",
            f"{noise:.3g} a call at the start ({len(answers)} samples), so the whole budget would fix the "
            f"{subject} there to ±{noise / np.sqrt(budget):.2g}; half that error takes four times the calls"
            if noise
            else f"none in {len(answers)} samples, so the run should stop well within its budget",
        )


def _describe_statistics(trial: TrialCalls, outputs: Outputs, budget: int) -> Iterator[tuple[str, str]]:
    for statistic in trial.problem.statistics:
        rows, influence = estimate(statistic, trial.problem.x0, outputs)
        noise, count = noise_in(influence), len(influence)
        if isinstance(statistic, Probability) and rows[0] in (0, 1):
            seen = f"the event happened in {'all' if rows[0] else 'none'} of {count} samples at the start"
            yield str(statistic), f"{seen}, so its noise is not known"
            continue
        yield (
            str(statistic),
            f"noise of {noise:.3g} a call at the start ({count} samples), so the whole budget would fix it "
            f"there to ±{noise / np.sqrt(budget):.2g}"
            if noise and not is_exact(np.abs(rows).min(), noise)
            else f"{count} samples at the start showed no noise in it",
        )


def describe_time(clock: Clock, seconds_per_call: float, counts: list[int]) -> Iterator[tuple[str, str]]:
    """Yield the oracle's wall time on each number of workers."""
    yield "one call", f"{seconds_per_call:.3g} s on this machine"
    for workers in counts:
        text = in_hours(clock(seconds_per_call, max(workers, 1)))
        yield f"on {counted(workers, 'worker')}" if workers else "in one process", text


def in_hours(seconds: float) -> str:
    """Write a time in hours, the unit of a cluster's bill, unless it is less than one."""
    hours = seconds / 3600
    if hours < 1:
        return duration(seconds)
    return f"{hours:,.0f} hours" if 100 <= hours < 1e9 else f"{hours:.3g} hours"


def _count(number: int) -> str:
    return f"{number:,}" if number < 1e9 else f"{number:.3g}"
