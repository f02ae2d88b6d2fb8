"""A result in words and small tables, for the terminal, a notebook and the report."""

import math
import textwrap
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import ROUND_CEILING, Context
from html import escape

import numpy as np

from ..arrays import Array, Mask
from ..problem.statistics import describe_limits
from ..problem.variables import variable_name
from .data import NoisyConstraintResult, ResultData, kind_of
from .history import Progress
from .usage import Usage, seconds_without_barrier

_MOST_ROWS = 20
_WIDTH = 100
_HEADINGS = ("outputs", "noisy constraints", "multipliers")
_MOST_TIES = 5
_BUSY_ENOUGH = 0.75
_WORTH_SAVING = 0.25
"""The share of a run's time for which it is worth giving up a result that the seed alone repeats."""
_ROUNDING = 1e-13
"""Averaging equal numbers leaves a standard error below this share of them."""
_BELOW_ZERO = (
    "The sum of squares reads below 0 because the noise's share is subtracted from it. The fit is as close "
    "as these samples can tell."
)


@dataclass(frozen=True)
class NamedEstimate:
    """A named number, with its standard error and 95% interval where it has them.

    A `whole` number is written in full, and has no error. An `exact` one has none beyond rounding.
    """

    name: str
    value: float
    stderr: float | None = None
    interval: tuple[float, float] | None = None
    remark: str = ""
    whole: bool = False
    exact: bool = False

    def cells(self) -> list[str]:
        """Return the name, value, error, interval and remark, to the digits that the error supports."""
        if math.isnan(self.value):
            return [self.name, "unknown", "", "", self.remark]
        if self.whole:
            return [self.name, f"{self.value + 0.0:.0f}", "", "", self.remark]
        if self.exact:
            return [self.name, f"{self.value + 0.0:.10g}", "no noise seen", "", self.remark]
        if self.stderr is None or math.isnan(self.stderr):
            return [self.name, f"{self.value + 0.0:.6g}", "", "", self.remark]
        if math.isinf(self.stderr):
            return [self.name, f"{self.value + 0.0:.6g}", "not determined", "", self.remark]
        value, *ends = (_rounded(number, self.stderr) for number in (self.value, *(self.interval or ())))
        error = _rounded(self.stderr, self.stderr) if self.stderr > 1e-6 else f"{self.stderr:.2g}"
        return [self.name, value, f"± {error}", f"[{', '.join(ends)}]" if ends else "", self.remark]


def _rounded(value: float, stderr: float) -> str:
    """Write a value down to the second digit of its error, and to ten digits at most."""
    if not (0 < stderr < math.inf and math.isfinite(value)):
        return f"{value + 0.0:.6g}"
    size = math.floor(math.log10(max(abs(value), stderr)))
    decimals = min(1 - math.floor(math.log10(stderr)), 9 - size)
    if -6 <= size <= 9:
        return f"{round(value, decimals) + 0.0:.{max(decimals, 0)}f}"
    return f"{value + 0.0:.{size + decimals}e}"


def is_exact(value: float, stderr: float | None, size: float = 0.0) -> bool:
    """Tell whether an error is only the rounding of the value, or of the numbers of `size` that gave it.

    Samples that are all 0 or all 1 may be those of an event that has yet to go the other way.
    """
    if stderr is None or not math.isfinite(value) or (stderr == 0 and value in (0, 1)):
        return False
    return bool(stderr <= _ROUNDING * max(abs(value), abs(size)))


def _may_be_exact(result: ResultData, statistic: str | None) -> bool:
    """A statistic of a tail can show no error though its output is noisy, as when that takes few values."""
    if statistic is None or (kind := kind_of(statistic)) not in ("Probability", "Quantile", "CVaR"):
        return True
    return any(
        statistic.startswith(f"{kind}({name!r},") and is_exact(*np.ravel([each.mean, each.stderr]))
        for name, each in result.outputs.items()
    )


def objective(result: ResultData) -> NamedEstimate | None:
    if result.fun is None:
        return None
    interval = result.confidence_intervals().fun
    name = (result.objective or "objective") + " (maximized)" * result.maximize
    exact = is_exact(result.fun, result.fun_stderr) and _may_be_exact(result, result.objective)
    ends = None if interval is None else tuple(interval)
    return NamedEstimate(name, result.fun, result.fun_stderr, ends, exact=exact)


def gain(result: ResultData) -> NamedEstimate | None:
    if result.gain is None:
        return None
    exact = is_exact(result.gain, result.gain_stderr, result.fun or 0.0)
    return NamedEstimate(
        "gain", result.gain, result.gain_stderr, exact=exact and _may_be_exact(result, result.objective)
    )


def nearby(result: ResultData) -> str:
    """Say where the bound on what is left to gain holds."""
    return "near this point" + " and at the integer neighbours compared" * (result.ties is not None)


def upper_bound(value: float) -> str:
    """Write a bound to two digits, rounded up so that it stays one."""
    if not 0 < value < math.inf:
        return f"{value + 0.0:g}"
    return f"{float(Context(2, ROUND_CEILING).create_decimal(f'{value:.12g}')):g}"


def variables(result: ResultData, most: int) -> list[NamedEstimate]:
    """Return the first `most` variables."""
    intervals = result.confidence_intervals().x
    rows = []
    for at in range(min(result.x.size, most)):
        rows.append(
            NamedEstimate(
                variable_name(result.names, at),
                result.x[at],
                None if result.x_stderr is None else result.x_stderr[at],
                None if intervals is None else tuple(intervals[at]),
                _bound_remark(result, at),
                result.integrality is not None and bool(result.integrality[at]),
            )
        )
    return rows


def _bound_remark(result: ResultData, at: int) -> str:
    if abs(pull := result.bound_multipliers[at]) > 0:
        return f"at its {'upper' if (pull > 0) != result.maximize else 'lower'} bound, multiplier {pull:.3g}"
    if result.at_bound is None or not result.at_bound[at]:
        return ""
    return f"at its {'upper' if result.at_bound[at] > 0 else 'lower'} bound"


def describe_target(target: float, digits: int = 6) -> str:
    return "target missing" if math.isnan(target) else f"target {target:.{digits}g}"


def output_entries(result: ResultData) -> int:
    return sum(np.size(each.mean) for each in result.outputs.values())


def noisy_rows(result: ResultData) -> int:
    return sum(each.estimate.size for each in result.noisy_constraints)


def outputs(result: ResultData, most: int) -> list[NamedEstimate]:
    """Return `most` entries of the outputs, the single numbers first, each beside any target that it has."""
    intervals = result.confidence_intervals().outputs
    rows: list[NamedEstimate] = []
    for name, output in sorted(result.outputs.items(), key=lambda item: np.size(item[1].mean)):
        means, errors, ends = np.ravel(output.mean), np.ravel(output.stderr), intervals[name].reshape(-1, 2)
        for at, mean in enumerate(means[: most - len(rows)]):
            target = describe_target(result.targets[name][at]) if name in result.targets else ""
            label = f"{name}[{at}]" if np.ndim(output.mean) else name
            exact = is_exact(mean, errors[at])
            rows.append(NamedEstimate(label, mean, errors[at], tuple(ends[at]), target, exact=exact))
    return rows


def violated(constraint: NoisyConstraintResult, intervals: Array) -> Mask:
    """Mark the rows whose interval lies wholly beyond a limit."""
    beyond = np.maximum(intervals[:, 0] - constraint.upper, constraint.lower - intervals[:, 1])
    return np.asarray(~constraint.shown & (beyond > _ROUNDING * np.abs(constraint.estimate)))


def noisy_constraints(result: ResultData, most: int) -> list[NamedEstimate]:
    """Return the first `most` noisy rows, each with its limit and whether it is shown to hold."""
    rows: list[NamedEstimate] = []
    for each, ends in zip(
        result.noisy_constraints, result.confidence_intervals().noisy_constraints, strict=True
    ):
        if len(rows) == most:
            break
        fails, may_be_exact = violated(each, ends), _may_be_exact(result, each.statistic)
        for row, value in enumerate(each.estimate[: most - len(rows)]):
            remark = describe_limits(each.lower[row], each.upper[row])
            if fails[row]:
                remark += ", violated"
            elif each.shown[row] or each.lower[row] < each.upper[row]:
                remark += ", shown to hold" if each.shown[row] else ", not shown to hold"
            name = _row_name(result, each.index, row)
            exact = may_be_exact and is_exact(value, each.stderr[row])
            rows.append(NamedEstimate(name, value, each.stderr[row], tuple(ends[row]), remark, exact=exact))
    return rows


def ties(result: ResultData) -> str:
    """Return the first few neighbours that could not be told from x, by the integers in which they differ."""
    if result.ties is None or result.integrality is None:
        return ""
    moves = [
        ", ".join(
            f"{variable_name(result.names, at)} = {tie[at] + 0.0:.0f}"
            for at in np.flatnonzero(result.integrality & (tie != result.x)).tolist()
        )
        for tie in result.ties[:_MOST_TIES]
    ]
    more = len(result.ties) - len(moves)
    return "; ".join(moves) + (f"; and {more:,} more" if more else "")


def _row_name(result: ResultData, group: int, row: int) -> str:
    name = next((each.statistic for each in result.noisy_constraints if each.index == group), None)
    name = (
        (name or f"constraints[{group}]")
        if result.constraint_names is None
        else result.constraint_names[group]
    )
    return name if result.active[group].size == 1 else f"{name}[{row}]"


def multipliers(result: ResultData, most: int) -> list[NamedEstimate]:
    """Return the multipliers of `most` constraint rows, leaving out inactive rows first."""
    places = [(group, row) for group, rows in enumerate(result.active) for row in range(rows.size)]
    places = sorted(sorted(places, key=lambda place: not result.active[place[0]][place[1]])[:most])
    intervals, errors = result.confidence_intervals().multipliers, result.multipliers_stderr
    rows = []
    for group, row in places:
        active = result.active[group][row]
        rows.append(
            NamedEstimate(
                _row_name(result, group, row),
                result.multipliers[group][row],
                errors[group][row] if active and errors is not None else None,
                tuple(intervals[group][row]) if active and intervals is not None else None,
                "active" if active else "inactive",
            )
        )
    return rows


def step_findings(step: Progress) -> str:
    """Return a step's estimates on one line."""
    findings = [f"step {step.nit:,}"]
    if step.gain is not None:
        findings.append(f"gained ~{step.gain + 0.0:.3g}")
    if step.remaining_gain is not None:
        findings.append(f"likely left ~{step.remaining_gain:.2g}")
    if step.fun is not None:
        stderr = None if is_exact(step.fun, step.fun_stderr) else step.fun_stderr
        findings.append(" ".join(filter(None, NamedEstimate("fun", step.fun, stderr).cells())))
    if not math.isnan(step.optimality):
        findings.append(f"optimality {step.optimality:.2g} (noise {step.noise_floor:.2g})")
    return "  ".join([*findings, f"violation {step.constr_violation:.2g}", f"batch {step.batch_size:,}"])


def duration(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.1f} {unit}"
    return f"{seconds:.0f} s" if seconds >= 10 else f"{max(seconds, 0):.2f} s"


def time_parts(usage: Usage) -> dict[str, float]:
    """Return the seconds that add up to the wall time."""
    return {
        "oracle": usage.oracle_seconds,
        "waiting": usage.waiting_seconds,
        "driver": usage.driver_seconds,
        "start-up": usage.startup_seconds,
    }


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def workforce(usage: Usage) -> str:
    if usage.workers == 0:
        return "in one process"
    nodes = f" on {len(usage.nodes):,} nodes" if len(usage.nodes) > 1 else ""
    return f"with {counted(usage.workers, 'worker')}{nodes}, {usage.utilization:.0%} busy"


def advice(usage: Usage, result: ResultData | None = None) -> str | None:
    """Return the most useful way to a faster run. Without its `result`, only one that suits any run."""
    work = sum(node.busy_seconds for node in usage.nodes)
    if not usage.workers or usage.ended_in_process or not work:
        return None
    alone, wall = work + usage.driver_seconds, usage.wall_seconds
    idle = f"Workers sat idle {1 - usage.utilization:.0%} of the time"
    if result is not None and (sooner := _seconds_if_asynchronous(result)) < alone:
        return (
            f"{idle}, mostly waiting for rounds to end. With asynchronous=True, as many calls would take "
            f"about {duration(sooner)} in place of {duration(wall)}, but the result would depend on timing."
        )
    if alone < wall:
        return (
            "Ray cost more than it saved: workers=0 is faster, "
            f"at about {alone:,.1f} s in place of {wall:,.1f} s."
        )
    in_rounds = result is not None and result.schedule is None
    wasteful = usage.utilization < _BUSY_ENOUGH and usage.waiting_seconds > usage.driver_seconds
    if in_rounds and wasteful and usage.suggested_round_calls:
        return (
            f"{idle}, as rounds were small. Use fewer, or set the adaptive method's option "
            f"min_round_calls={usage.suggested_round_calls}."
        )
    return None


def _seconds_if_asynchronous(result: ResultData) -> float:
    """Return infinity unless the run could have been asynchronous, and its waits would have shrunk much."""
    usage = result.usage
    if result.method != "adaptive" or result.schedule is not None or not usage.tail_seconds:
        return math.inf
    seconds = seconds_without_barrier(usage, staged=bool(result.njev or result.noisy_constraints))
    saving = min(usage.wall_seconds - seconds, usage.waiting_seconds)
    is_real = saving > _WORTH_SAVING * usage.wall_seconds and usage.waiting_seconds > usage.driver_seconds
    return seconds if is_real else math.inf


def remarks(result: ResultData) -> list[str]:
    """Return all that the method and the executor have to say, each thing once."""
    withheld = result.stderr_note
    if withheld and "standard error" not in withheld.lower():
        withheld = f"Standard errors are withheld. {withheld}"
    stated = [(result.objective, result.fun or 0.0)]
    stated += [(each.statistic, each.estimate[0]) for each in result.noisy_constraints]
    negative = any(kind_of(statistic) == "LeastSquares" and value < 0 for statistic, value in stated)
    said = [
        withheld,
        _BELOW_ZERO if negative else None,
        *result.notes,
        result.evaluations_note,
        advice(result.usage, result),
    ]
    return [remark for remark in dict.fromkeys(said) if remark]


def _gains(result: ResultData) -> dict[str, str]:
    """Return what the summary leads with. The paper's methods measure neither number."""
    made, left = gain(result), result.remaining_gain
    if made is None and left is None:
        return {}
    gains = {}
    if made is not None:
        _, value, error, *_ = made.cells()
        amount = value if made.exact else f"{value} {error}".rstrip()
        gains["gained"] = f"{amount} over the start" + f", with {error}" * made.exact
    bound = (
        "not known" if left is None else f"at most {upper_bound(left)} {nearby(result)}, with 95% confidence"
    )
    return gains | {"left to gain": bound}


def _facts(result: ResultData) -> dict[str, str]:
    usage = result.usage
    calls = f"{result.nfev + result.njev:,} of {result.budget:,}"
    if result.nfev and result.njev:
        calls += f" ({result.nfev:,} fun, {result.njev:,} grad)"
    calls += f" in {counted(result.nit, 'step')} and {counted(result.rounds, 'round')}"
    if usage.repeated_calls:
        calls += f"; {usage.repeated_calls:,} repeated"
    parts = ", ".join(f"{name} {duration(part)}" for name, part in time_parts(usage).items() if part >= 0.005)
    kinds = Counter(result.failures["kind"].to_pylist())
    optimality = f"{result.optimality:.3g} (noise alone gives {result.noise_floor:.3g})"
    facts = {
        "ties": ties(result),
        "optimality": "" if math.isnan(result.optimality) else optimality,
        "violation": f"{result.constr_violation:.3g}"
        if len(result.active) > len(result.noisy_constraints)
        else "",
        "calls": calls,
        "failures": ", ".join(f"{count:,} {kind}" for kind, count in kinds.most_common()),
        "time": f"{duration(usage.wall_seconds)} {workforce(usage)}: {parts}".removesuffix(": "),
        "method": f"{result.method}, seed {result.seed}",
    }
    return {name: fact for name, fact in facts.items() if fact}


def _rows(result: ResultData) -> list[list[str]]:
    """Return the table of estimates: a heading, then a row of five cells each, or an empty one for a gap."""

    def part(estimates: list[NamedEstimate], total: int) -> list[list[str]]:
        more = [[f"and {total - len(estimates):,} more", *[""] * 4]] if total > len(estimates) else []
        return [estimate.cells() for estimate in estimates] + more

    value = objective(result)
    rows = ([] if value is None else [value.cells()]) + part(variables(result, _MOST_ROWS), result.x.size)
    sections = [
        part(outputs(result, _MOST_ROWS), output_entries(result)),
        part(noisy_constraints(result, _MOST_ROWS), noisy_rows(result)),
        part(multipliers(result, _MOST_ROWS), sum(np.size(group) for group in result.active)),
    ]
    for heading, section in zip(_HEADINGS, sections, strict=True):
        rows += [[""] * 5, [heading, *[""] * 4], *section] if section else []
    errors = ["std. error", "95% interval"] if any(row[2] for row in rows) else ["", ""]
    return [["", "estimate", *errors, ""], *rows]


def status_word(status: str) -> str:
    return status.replace("_", " ").capitalize()


def explanation(result: ResultData) -> str:
    """Return the message, less an opening that only repeats the status."""
    rest = result.message.removeprefix(f"{status_word(result.status)}: ")
    return rest[:1].upper() + rest[1:]


def _printable(text: str) -> str:
    """A name can't move the cursor or start a line of its own."""
    return text if text.isprintable() else repr(text)


def as_text(result: ResultData) -> str:
    rows = [list(map(_printable, row)) for row in _rows(result)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    table = [
        "  ".join(
            f"{cell:{side}{width}}" for cell, side, width in zip(row, "<>>><", widths, strict=True) if width
        )
        for row in rows
    ]
    gains, facts = (
        [f"{name:<12}  {_printable(fact)}" for name, fact in part.items()]
        for part in (_gains(result), _facts(result))
    )
    notes = [textwrap.fill(f"- {note}", _WIDTH, subsequent_indent="  ") for note in remarks(result)]
    lines = [
        textwrap.fill(f"{status_word(result.status)}. {explanation(result)}", _WIDTH),
        *(f"  {line}".rstrip() for line in ["", *([*gains, ""] if gains else []), *table, "", *facts, ""]),
        *notes,
    ]
    return "\n".join(lines).rstrip()


def as_html(result: ResultData) -> str:
    def table(rows: Sequence[Sequence[str]], sides: Sequence[str]) -> str:
        lines = []
        for row in filter(any, rows):
            tag = "th" if not row[0] or (row[0] in _HEADINGS and not any(row[1:])) else "td"
            cells = (
                f'<{tag} style="text-align:{side};padding-right:1em">{escape(cell)}</{tag}>'
                for cell, side in zip(row, sides, strict=True)
            )
            lines.append(f"<tr>{''.join(cells)}</tr>")
        return f"<table>{''.join(lines)}</table>"

    notes = "".join(f"<li>{escape(note)}</li>" for note in remarks(result))
    return (
        '<div class="tex2jax_ignore mathjax_ignore">'
        f"<p><b>{status_word(result.status)}.</b> {escape(explanation(result))}</p>"
        + (table(list(gains.items()), ["left", "left"]) if (gains := _gains(result)) else "")
        + table(_rows(result), ["left", "right", "right", "right", "left"])
        + table(list(_facts(result).items()), ["left", "left"])
        + f"<ul>{notes}</ul></div>"
    )
