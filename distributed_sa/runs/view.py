"""A run as `report` and `status` show it: from its result or, while it has none, its last checkpoint."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pyarrow as pa

from ..arrays import Array, Mask
from ..errors import RunFolderError
from ..methods.base import Status
from ..problem.variables import variable_name
from ..results import summary
from ..results.result import Result, failure_table
from ..results.summary import NamedEstimate
from ..results.usage import NodeUsage, Usage
from .checkpoint import Checkpoints
from .files import RESULT
from .lock import is_held
from .manifest import Manifest, read_manifest
from .reading import load_result
from .record import Position, Record
from .starts import WHOLE, parts_of, runs_of
from .statement import MOST_VARIABLES
from .told import ToldLog

MOST_ROWS = MOST_VARIABLES
_TONES = {Status.CONVERGED: "good", Status.INFEASIBLE: "bad", Status.DIVERGING: "bad"}


@dataclass(frozen=True, kw_only=True)
class RunView:
    """`last` is the result, or else the last step's `Progress`, or None before the first step.

    `folder` holds the calls that led to the point. For a multistart it is the winner's.
    """

    name: str
    folder: Path
    manifest: Manifest
    state: str
    tone: str
    message: str
    error: str | None = None
    result: Result | None = None
    last: Any
    history: pa.Table
    failures: pa.Table
    usage: Usage

    @property
    def calls(self) -> int:
        return 0 if self.last is None else int(self.last.nfev + self.last.njev)

    @property
    def exact_rows(self) -> int:
        """The number of exact constraints, a row each."""
        return int(sum(self.manifest.problem["constraint rows"]))

    @cached_property
    def objective(self) -> NamedEstimate | None:
        if self.result is not None:
            return summary.objective(self.result)
        for at in np.flatnonzero(np.isfinite(self.column("fun")))[-1:]:
            value, stderr = self.column("fun")[at], self.column("fun_stderr")[at]
            return NamedEstimate("objective", value, None if summary.is_exact(value, stderr) else stderr)
        return None

    @property
    def gain(self) -> tuple[str, str] | None:
        """The gain over the start and its error, as text."""
        if self.last is None or self.last.gain is None:
            return None
        if self.result is None or (measured := summary.gain(self.result)) is None:
            return f"~{self.last.gain + 0.0:.3g}", ""
        _, value, error, *_ = measured.cells()
        return value, error

    @property
    def remaining_gain(self) -> str | None:
        """What is left to gain, as text: a result's bound, or the last step's estimate."""
        if self.last is None or (left := self.last.remaining_gain) is None:
            return None
        return f"~{left:.2g}" if self.result is None else f"≤ {summary.upper_bound(left)}"

    @cached_property
    def variables(self) -> list[NamedEstimate]:
        if self.result is not None:
            return summary.variables(self.result, MOST_ROWS)
        x = () if self.last is None else self.last.x[:MOST_ROWS]
        integers = self.flags("integrality")
        return [
            NamedEstimate(variable_name(self.manifest.names, at), value, whole=bool(integers[at]))
            for at, value in enumerate(x)
        ]

    @cached_property
    def multipliers(self) -> list[NamedEstimate]:
        return [] if self.result is None else summary.multipliers(self.result, MOST_ROWS)

    @property
    def remarks(self) -> list[str]:
        if self.result is None:
            return list(filter(None, [summary.advice(self.usage)]))
        return summary.remarks(self.result)

    @cached_property
    def nodes(self) -> list[tuple[NodeUsage, Counter[str]]]:
        """Each node with its failures by kind, those that failed most first."""
        kinds: dict[str, Counter[str]] = {node.node: Counter() for node in self.usage.nodes}
        for node, kind in zip(*(self.failures[name].to_pylist() for name in ("node", "kind")), strict=True):
            kinds.setdefault(node, Counter())[kind] += 1
        known = {node.node: node for node in self.usage.nodes}
        return [
            (known.get(name) or NodeUsage(name, 0, 0, 0.0, 0.0, kinds[name].total()), kinds[name])
            for name in sorted(kinds, key=lambda name: (-kinds[name].total(), name))
        ]

    @cached_property
    def path(self) -> Array:
        """The points of the history, a row a step, as far as it holds them."""
        points = self.history["x"].combine_chunks()
        rows = np.full((len(points), self.manifest.problem["variables"] if points.drop_null() else 0), np.nan)
        held = points.is_valid().to_numpy(zero_copy_only=False)
        rows[held] = points.flatten().to_numpy().reshape(held.sum(), rows.shape[1])
        return rows

    @cached_property
    def spent(self) -> Array:
        """The calls made by the end of each step."""
        return self.column("nfev") + self.column("njev")

    @property
    def job(self) -> str:
        """The job file with its folder's name, and the `--set` values; empty for a run from Python."""
        origin = self.manifest.origin
        file = [str(Path(*Path(origin["job"]).parts[-2:]))] if "job" in origin else []
        return " --set ".join([*file, *origin.get("overrides", ())])

    def as_text(self) -> str:
        if self.result is not None:
            return str(self.result)
        lines = [f"{self.state}. {self.message}"]
        if self.last is not None:
            lines.append(
                f"{self.calls:,} of {self.manifest.budget:,} calls  {summary.step_findings(self.last)}"
            )
        if len(self.failures):
            lines.append(summary.counted(len(self.failures), "failed call"))
        return "\n".join([*lines, self.error or ""]).rstrip()

    def flags(self, kind: Literal["integrality", "log_scale"]) -> Mask:
        """Return which variables are of this kind."""
        return np.isin(np.arange(self.manifest.problem["variables"]), self.manifest.problem.get(kind, []))

    def column(self, name: str) -> Array:
        return np.asarray(self.history[name].to_numpy(), dtype=float)


@dataclass(frozen=True, kw_only=True)
class MultistartView:
    """`whole` is the overall result, and `winner` its run, once there is one that is up to date.

    `parts` are the runs, and then any choice among them that has not ended.
    """

    name: str
    parts: list[RunView]
    whole: RunView | None = None
    winner: RunView | None = None
    not_begun: int = 0

    @property
    def usage(self) -> Usage:
        return sum((part.usage for part in self.parts), Usage()) if self.whole is None else self.whole.usage

    @property
    def message(self) -> str:
        if self.winner is not None:
            return f"The answer is that of {self.winner.name}."
        states = Counter(part.state.lower() for part in self.parts) + Counter({"not begun": self.not_begun})
        tally = ", ".join(f"{count} {state}" for state, count in states.items())
        return f"No run has been chosen yet: {tally}." + ("" if "running" in states else " Resume it.")

    def as_text(self) -> str:
        lines = [self.message if self.whole is None else f"{self.whole.as_text()}\n\n{self.message}"]
        name, state = (max(len(getattr(part, key)) for part in self.parts) for key in ("name", "state"))
        for part in self.parts:
            value = "" if part.objective is None else "  objective " + " ".join(part.objective.cells()[1:3])
            if part.remaining_gain is not None:
                value += f"  left to gain {part.remaining_gain}"
            calls = f"{part.calls:,} of {part.manifest.budget:,} calls"
            lines.append(f"  {part.name:<{name}}  {part.state:<{state}}  {calls}{value}".rstrip())
        return "\n".join([*lines, *dict.fromkeys(part.error for part in self.parts if part.error)])


def view_multistart(folder: Path) -> MultistartView | None:
    """Return None for a folder that holds no multistart."""
    runs = [view_run(run, run.name) for run in runs_of(folder)]
    if not runs:
        return None
    name, asked = folder.resolve().name, runs[0].manifest.origin.get(WHOLE, {})
    # A job that now has fewer starts leaves the folders of the others behind.
    count, budget = asked.get("runs", len(runs)), asked.get("budget", 0)
    choices, runs = parts_of(folder)[len(runs) :], runs[:count]
    if (folder / RESULT).exists() and len(runs) == count and all(run.result is not None for run in runs):
        result = load_result(folder)
        winner = next((run for run in runs if np.array_equal(run.last.x, result.x)), None)
        # A result from before the runs were taken further is out of date.
        is_current = result.budget >= budget and result.nfev + result.njev >= sum(run.calls for run in runs)
        if winner is not None and is_current:
            manifest = replace(winner.manifest, budget=result.budget, seed=result.seed)
            whole = _view_result(name, winner.folder, manifest, result)
            return MultistartView(name=name, parts=runs, whole=whole, winner=winner)
    unfinished = [view for choice in choices if (view := view_run(choice, choice.name)).result is None]
    return MultistartView(name=name, parts=runs + unfinished, not_begun=count - len(runs))


def _view_result(name: str, folder: Path, manifest: Manifest, result: Result) -> RunView:
    return RunView(
        name=name,
        folder=folder,
        manifest=manifest,
        state=summary.status_word(result.status),
        tone=_TONES.get(result.status, "open"),
        message=summary.explanation(result),
        result=result,
        last=result,
        history=result.history,
        failures=result.failures,
        usage=result.usage,
    )


def view_run(folder: Path, name: str) -> RunView:
    manifest, checkpoints = read_manifest(folder), Checkpoints(folder)
    has_result, live = (folder / RESULT).exists(), is_held(folder)
    record = None
    try:
        record = checkpoints.load().record if checkpoints.exist() else None
    except RunFolderError:
        if not has_result:
            raise
    if has_result and (record is None or not (live or record.error)):
        result = load_result(folder)
        # A result from before the run was resumed is out of date.
        if record is None or (result.nit == record.position.nit and result.budget >= record.position.budget):
            return _view_result(name, folder, manifest, result)
    record = record or Record(Position(state=None, budget=manifest.budget))
    if live:
        state, tone, message = "Running", "live", "Intervals and multipliers come when it ends."
    elif record.error:
        state, tone, message = "Failed", "bad", "Fix the cause, then resume the run."
    elif ToldLog(folder).exists():
        state, tone, message = "Waiting", "open", "An Optimizer with resume=True takes its open calls."
    else:
        state, tone, message = "Cut short", "open", "It was killed, or is a copy of a live run. Resume it."
    return RunView(
        name=name,
        folder=folder,
        manifest=manifest,
        state=state,
        tone=tone,
        message=f"This is the run at its last checkpoint, after step {record.position.nit:,}. {message}",
        error=record.error,
        last=record.position.latest,
        history=record.history.table(),
        failures=failure_table(record.failures),
        usage=record.usage,
    )
