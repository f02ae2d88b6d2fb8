"""A line's figures, each beside the release's."""

from collections.abc import Sequence

import numpy as np

from benchmarks.scoreboard.runs import Figures, Outcome

LARGEST_ERROR = 1e3
WIDTHS = {
    "Line": 19,
    "Runs": 4,
    "Raised": 6,
    "Measure": 8,
    "Error": 19,
    "Over the release's": 22,
    "Feasible": 11,
    "Successes": 9,
    "False (infeas.)": 15,
    "x covered": 23,
    "Bound holds": 21,
    "CPU s": 9,
}


def print_row(cells: Sequence[object]) -> None:
    padded = (f"{cell!s:{width}}" for cell, width in zip(cells, WIDTHS.values(), strict=True))
    print("|", " | ".join(padded), "|", flush=True)


def print_line(name: str, outcomes: Sequence[Outcome], measure: str = "", floor: float | None = None) -> None:
    """Without a `floor`, the errors are of several kinds, and are left out."""
    ours, release = [each.ours for each in outcomes], [each.release for each in outcomes if each.release]
    # Counts over other runs would mislead.
    sides = [ours, release] if len(release) == len(ours) else [ours]
    raised, *counts = (" / ".join(pair) for pair in zip(*map(_counts, sides), strict=True))
    error = ratio = ""
    if floor is not None:
        error = " / ".join(f"{geometric_mean(side, floor):.3g}" for side in sides)
        ratio = _compared([(each.ours, each.release) for each in outcomes if each.release], floor)
    print_row([name, len(ours), raised, measure, error, ratio, *counts])


def geometric_mean(runs: Sequence[Figures], floor: float) -> float:
    """Of the feasible runs' errors."""
    logs = [_log_error(each, floor) for each in runs if each.feasible]
    return float(np.exp(np.mean(logs))) if logs else np.nan


def paired_ratio(pairs: Sequence[tuple[Figures, Figures]], floor: float) -> tuple[float, float]:
    """The geometric mean of the errors' ratios where both are feasible, and its log's standard error."""
    logs = [_log_error(a, floor) - _log_error(b, floor) for a, b in pairs if a.feasible and b.feasible]
    if len(logs) < 2:
        return np.nan, np.nan
    return float(np.exp(np.mean(logs))), float(np.std(logs, ddof=1) / np.sqrt(len(logs)))


def _compared(pairs: Sequence[tuple[Figures, Figures]], floor: float) -> str:
    ratio, stderr = paired_ratio(pairs, floor)
    if np.isnan(ratio):
        return ""
    # The stored errors are rounded, which is no difference.
    beyond_noise = abs(np.log(ratio)) > max(2 * stderr, 1e-3)
    return f"{ratio:.3g} ± {stderr:.0%}" + (" WORSE" if ratio > 1 else " better") * int(beyond_noise)


def _log_error(run: Figures, floor: float) -> float:
    return float(np.log(np.clip(run.error, floor, LARGEST_ERROR)))


def _counts(runs: Sequence[Figures]) -> list[str]:
    def total(field: str) -> int:
        return sum(getattr(each, field) for each in runs)

    def share(part: str, whole: str) -> str:
        return f"{total(part) / total(whole):.0%} of {total(whole)}" if total(whole) else "-"

    infeasible = sum(each.success and not each.feasible for each in runs)
    return [
        str(total("raised")),
        f"{total('feasible') / len(runs):.0%}",
        str(total("success")),
        f"{total('false_success')} ({infeasible})",
        share("covered", "intervals"),
        share("held", "bounded"),
        f"{total('seconds'):.0f}",
    ]
