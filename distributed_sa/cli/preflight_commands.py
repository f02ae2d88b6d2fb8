"""`check` and `plan`, which make a few calls in this process."""

import os
import shutil
import textwrap
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain

from ..execution import Workers, open_executor
from ..launch.exits import ExitCode
from ..methods.paper import PenaltyOptions, penalty_bill
from ..methods.registry import build_method
from ..preflight import plan as costs
from ..preflight.check_result import Verdict
from ..preflight.checks import check, check_shipping, check_start
from ..preflight.trial_calls import TrialCalls
from ..problem import Problem
from ..runs.settings import RunSettings
from ..sampling.failures import FailurePolicy
from ..validation import positive_number, settings_from, whole_number
from .flags import given
from .job.arguments import constraint_names, define, job_arguments
from .job.file import Job


def check_job(job: Job, workers: int | None, seconds: float) -> ExitCode:
    """Print what a few calls show about a job."""
    arguments = job_arguments(job)
    problem, settings, method, options = define(arguments)
    build_method(method, problem, settings.budget, settings.tol, options)
    counts, verdicts = _worker_counts(settings, [] if workers is None else [workers]), set()
    with _trial(problem, settings, seconds) as trial:
        for finding in chain(
            check_start(problem, arguments["x0"]),
            check(trial, constraint_names(job, arguments["constraints"])),
            () if counts[0] == 0 else check_shipping(problem),
        ):
            verdicts.add(finding.verdict)
            _show([(f"{finding.verdict:<8} {finding.topic}", finding.text)], 38)
        times = costs.describe_time(
            costs.busy_workers(settings.budget), costs.call_seconds(trial), counts[:1]
        )
        print(f"\nTime for the budget of {settings.budget:,} calls, if every worker stays busy:")
        _show(times, 18)
    if Verdict.WRONG in verdicts:
        print("\nFix what is marked wrong before a run.")
        return ExitCode.BAD_INPUT
    print(f"\nReady to run. This check made {trial.ledger.nfev + trial.ledger.njev:,} calls.")
    return ExitCode.SUCCESS


def plan_job(job: Job, workers: list[int], budget: float | None, seconds: float) -> None:
    """Print a job's bill in calls, and then, after timing the oracle, in hours."""
    problem, settings, method, options = define(job_arguments(job) | given(budget=budget))
    counts = _worker_counts(settings, workers)
    epsilon = settings_from("options", options, PenaltyOptions).epsilon if method == "penalty" else None
    with _trial(problem, settings, seconds) as trial:
        if epsilon is None:
            build_method(method, problem, settings.budget, settings.tol, options)
            _show(costs.describe_budget(trial, settings.budget), 18)
            clock = costs.busy_workers(settings.budget)
            caveat = "if every worker stays busy; early rounds are small, and may not fill a large pool"
        else:
            bill = penalty_bill(problem, options)
            _show(costs.describe_bill(bill, epsilon, settings.budget), 18)
            trial.replicate(trial.oracles[-1], seconds)
            clock, caveat = bill.seconds, "with each round shared among the workers"
        print(f"\nThe oracle's time, {caveat}:")
        _show(costs.describe_time(clock, costs.call_seconds(trial), counts), 18)


@contextmanager
def _trial(problem: Problem, settings: RunSettings, seconds: float) -> Iterator[TrialCalls]:
    limit = positive_number("--seconds", seconds)
    policy = FailurePolicy(retries=0, timeout=settings.policy.timeout)
    with open_executor(problem.oracle, Workers(count=0), None, policy) as executor:
        yield TrialCalls(problem, executor, settings.seed, limit)


def _worker_counts(settings: RunSettings, asked: list[int]) -> list[int]:
    if asked:
        return [whole_number("--workers", count, 0) for count in asked]
    own = settings.workers.count
    own = max(1, int((os.cpu_count() or 1) / (settings.workers.cpus or 1))) if own is None else own
    return [own, *(count for count in (16, 128) if count > own)]


def _show(rows: Iterable[tuple[str, str]], indent: int) -> None:
    width = max(shutil.get_terminal_size((120, 0)).columns, indent + 40)
    for topic, text in rows:
        first = f"{topic:<{indent - 2}}  "
        print(textwrap.fill(text, width, initial_indent=first, subsequent_indent=" " * indent), flush=True)
