"""`check` and `plan`, which make a few calls in this process."""

import math
import os
import shutil
import textwrap
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain

from ..driver.spec import refuse_barrier
from ..execution import Workers, open_executor
from ..launch.exits import ExitCode
from ..methods.adaptive.options import AdaptiveOptions
from ..methods.paper import PenaltyOptions, penalty_bill
from ..methods.registry import build_method
from ..preflight import plan as costs
from ..preflight.check_result import CheckResult, Verdict
from ..preflight.checks import check, check_shipping, check_start
from ..preflight.tails import check_tails
from ..preflight.trial_calls import TrialCalls
from ..preflight.waits import Workload, describe_waits
from ..problem import Problem
from ..problem.signatures import refuse_unfit_oracle
from ..problem.variables import NOT_WHOLE
from ..program.oracle import fit_to_run
from ..results.summary import duration
from ..runs.settings import RunSettings
from ..sampling.failures import FailurePolicy
from ..validation import positive_number, settings_from, whole_number
from .flags import given
from .job.arguments import constraint_names, define, job_arguments
from .job.file import Job
from .job.multistart import Multistart, define_multistart


def check_job(job: Job, workers: int | None, seconds: float) -> ExitCode:
    """Print what a few calls show about a job."""
    arguments = job_arguments(job)
    table = job.spec.multistart
    with warnings.catch_warnings():
        # A rounded start is among the findings below.
        warnings.filterwarnings("ignore", NOT_WHOLE)
        multistart = None if table is None else define_multistart(table, arguments)
        problem, settings, method, options = define(arguments)
    if multistart is not None:
        problem = multistart.problems[0]
    each = multistart.shares.each if multistart else settings.budget
    built = build_method(method, problem, each, settings.tol, options)
    refuse_barrier(built, settings)
    counts, verdicts = _worker_counts(settings, [] if workers is None else [workers]), set()
    with _trial(problem, settings, seconds) as trial:
        for finding in chain(
            () if multistart else check_start(problem, arguments["x0"]),
            check(trial, constraint_names(job, arguments["constraints"])),
            check_tails(problem, each),
            _check_starts(trial, multistart) if multistart else (),
            () if counts[0] == 0 else check_shipping(problem),
        ):
            verdicts.add(finding.verdict)
            _show([(f"{finding.verdict:<8} {finding.topic}", finding.text)], 38)
        mean = costs.call_seconds(trial)
        times = costs.describe_time(costs.busy_workers(settings.budget), mean, counts[:1])
        print(f"\nTime for the budget of {settings.budget:,} calls, if every worker stays busy:")
        _show(chain(times, _describe_limit(settings)), 18)
        if isinstance(built.options, AdaptiveOptions):
            runs, choice = (multistart.shares.runs, multistart.shares.choice) if multistart else (1, 0)
            _show_waits(Workload(problem, built.options, each, runs, choice), trial, mean, counts[:1])
    if Verdict.WRONG in verdicts:
        print("\nFix what is marked wrong before a run.")
        return ExitCode.BAD_INPUT
    print(f"\nReady to run. This check made {trial.ledger.calls:,} calls.")
    return ExitCode.SUCCESS


def plan_job(job: Job, workers: list[int], budget: float | None, seconds: float) -> None:
    """Print a job's bill in calls, and then, after timing the oracle, in hours."""
    arguments = job_arguments(job) | given(budget=budget)
    problem, settings, method, options = define(arguments)
    counts, runs, each, choice = _worker_counts(settings, workers), 1, settings.budget, 0
    if job.spec.multistart is not None:
        multistart = define_multistart(job.spec.multistart, arguments)
        problem, shares = multistart.problems[0], multistart.shares
        runs, each, choice = shares.runs, shares.each, shares.choice
        _show([("runs", str(shares))], 18)
        print("\nFor one run, from the first start:")
    epsilon = settings_from("options", options, PenaltyOptions).epsilon if method == "penalty" else None
    built = build_method(method, problem, each, settings.tol, options) if epsilon is None else None
    with _trial(problem, settings, seconds) as trial:
        if epsilon is None:
            _show(costs.describe_budget(trial, each), 18)
            _show(((tail.verdict, tail.text) for tail in check_tails(problem, each)), 18)
            clock = costs.busy_workers(settings.budget)
            caveat = "if every worker stays busy; early rounds are small, and may not fill a large pool"
        else:
            bill = penalty_bill(problem, options)
            _show(costs.describe_bill(bill, epsilon, each), 18)
            trial.replicate(trial.oracles[-1], seconds)
            clock, caveat = (
                _side_by_side(bill.seconds, runs, choice),
                "with each round shared among the workers",
            )
        print(f"\nThe oracle's time, {caveat}:")
        mean = costs.call_seconds(trial)
        _show(chain(costs.describe_time(clock, mean, counts), _describe_limit(settings)), 18)
        if built is not None and isinstance(built.options, AdaptiveOptions):
            _show_waits(Workload(problem, built.options, each, runs, choice), trial, mean, counts)


def _show_waits(workload: Workload, trial: TrialCalls, mean: float, counts: list[int]) -> None:
    if pools := [count for count in counts if count > 1]:
        print("\nWith the waits for small rounds and long calls:")
        _show(describe_waits(workload, mean, trial.sample_seconds(trial.oracles[-1]), pools), 18)


def _check_starts(trial: TrialCalls, multistart: Multistart) -> Iterator[CheckResult]:
    """Call fun once at each further start while there is time, as simulators often fail far from home."""
    yield CheckResult("runs", Verdict.OK, str(multistart.shares))
    problems, tried = multistart.problems, 1
    for index, (problem, start) in enumerate(zip(problems, multistart.starts, strict=True)):
        yield from (replace(finding, topic=f"start {index}") for finding in check_start(problem, start))
    while tried < len(problems) and trial.time_left > 0:
        trial.answer("fun", problems[tried].x0, 0)
        tried += 1
    if tried == len(problems):
        yield CheckResult("starts", Verdict.OK, "fun gives a finite number at each")
    else:
        text = f"fun was tried at {tried} of the {len(problems)}. Raise --seconds for the others"
        yield CheckResult("starts", Verdict.SKIPPED, text)


def _side_by_side(one_run: costs.Clock, runs: int, choice: int) -> costs.Clock:
    """Return the time of runs that share the workers equally, followed by `choice` calls."""

    def clock(seconds_per_call: float, workers: int) -> float:
        turns = math.ceil(runs / workers)
        closing = costs.busy_workers(choice)(seconds_per_call, workers)
        return turns * one_run(seconds_per_call, max(workers // runs, 1)) + closing

    return clock


def _describe_limit(settings: RunSettings) -> Iterator[tuple[str, str]]:
    if settings.time_limit is not None:
        yield (
            "time limit",
            f"{duration(settings.time_limit)}, within which the run ends, even with calls left",
        )


@contextmanager
def _trial(problem: Problem, settings: RunSettings, seconds: float) -> Iterator[TrialCalls]:
    limit = positive_number("--seconds", seconds)
    refuse_unfit_oracle("fun", problem.oracle.fun)
    refuse_unfit_oracle("grad", problem.oracle.grad)
    policy = FailurePolicy(retries=0, timeout=settings.policy.timeout)
    oracle = fit_to_run(problem.oracle, problem.x0.size, problem.names, None, problem.integers)
    with open_executor(oracle, Workers(count=0), None, policy) as executor:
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
