"""What `distributed-sa check` says of an external program."""

from collections.abc import Iterator

from ..problem import Problem
from ..problem.variables import variable_name
from ..program.oracle import last_readings, unwritable_at
from .check_result import CheckResult, Verdict
from .trial_calls import OracleName


def check_readings(problem: Problem, oracle: OracleName) -> Iterator[CheckResult]:
    """Show each value that was read in a program's last call, beside the line that it came from."""
    for name, account in last_readings(getattr(problem.oracle, oracle)).items():
        yield CheckResult(f"{name or 'answer'} of {oracle}", Verdict.OK, account)


def check_formats(problem: Problem) -> Iterator[CheckResult]:
    """Say how coarsely the placeholders' formats round x, and whether the bounds fit in them."""
    spacing = problem.input_spacing(problem.x0)
    if spacing.any():
        at = int(spacing.argmax())
        text = f"the coarsest rounds {variable_name(problem.names, at)} to steps of {spacing[at]:g}"
        yield CheckResult("formats", Verdict.OK, text)
    overflows = [
        text
        for function in (problem.oracle.fun, problem.oracle.grad)
        for bounds in (problem.lower, problem.upper)
        for text in unwritable_at(function, bounds, problem.names)
    ]
    if overflows:
        yield CheckResult("formats", Verdict.WARNING, f"a call at the bounds would fail: {overflows[0]}")
