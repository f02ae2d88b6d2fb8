"""From run folders to the page."""

import math
import os
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined

from ...errors import InputError
from ...results import summary
from ...results.summary import NamedEstimate
from ..files import FORMAT_VERSION, REPORT, RUNS, atomic
from ..manifest import release, runs_in
from ..starts import parts_of, runs_of
from ..view import MOST_ROWS, RunView, view_multistart, view_run
from . import charts, gauges, outputs, progress, sensitivity, variables, workers


def write_report(
    run_dirs: Sequence[str | os.PathLike[str]], output: str | os.PathLike[str] | None = None
) -> Path:
    """Write the page, by default as report.html in the first folder, and return its path.

    A folder that is no run itself stands for the runs in it. A multistart by itself gets its answer and all
    its runs. Beside other runs it is one of them or, while it has no answer, its runs are.
    """
    found = ([given] if parts_of(given) else _within(given) or [given] for given in map(Path, run_dirs))
    folders = list(dict.fromkeys(folder.resolve() for group in found for folder in group))
    if not folders:
        raise InputError("A report needs at least one run folder.")
    target = Path(run_dirs[0], REPORT) if output is None else Path(output)
    if target.suffix.lower() not in (".html", ".htm"):
        raise InputError(
            f"The report's file must end in .html, so that it replaces nothing else; got {target}."
        )
    if output is not None and not target.parent.is_dir():
        raise InputError(f"The report can't go to {target}, as there is no folder {target.parent}.")
    multistart = view_multistart(folders[0]) if len(folders) == 1 else None
    if multistart is None:
        runs = [run for pair in zip(folders, _short_names(folders), strict=True) for run in _views(*pair)]
        template = "single.html" if len(runs) == 1 else "comparison.html"
    else:
        runs, template = multistart.parts, "multistart.html"
    templates = Environment(
        loader=PackageLoader("distributed_sa.runs.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {"count": "{:,}".format, "figure": _figure, "duration": summary.duration}
    templates.tests["known"] = lambda value: not math.isnan(value)
    templates.globals |= {"summary": summary, "most_rows": MOST_ROWS, "compared": _compared}
    for module in (charts, gauges, outputs, progress, sensitivity, variables, workers):
        templates.globals[module.__name__.rpartition(".")[2]] = module
    page = templates.get_template(template).render(
        runs=runs,
        multistart=multistart,
        format_version=FORMAT_VERSION,
        release=release(),
        written=datetime.now(UTC).strftime("%Y-%m-%d %H:%M UTC"),
    )
    with atomic(target) as file:
        file.write(page.encode(errors="backslashreplace"))
    return target


def _within(folder: Path) -> list[Path]:
    """Return the runs and then the multistarts in a folder, and in its runs/."""
    nested = [path for parent in (folder, folder / RUNS) for path in sorted(parent.glob("*/"))]
    return [*runs_in(folder), *filter(runs_of, nested)]


def _views(folder: Path, name: str) -> list[RunView]:
    multistart = view_multistart(folder)
    if multistart is None:
        return [view_run(folder, name)]
    if multistart.whole is not None:
        return [replace(multistart.whole, name=name)]
    return [replace(part, name=f"{name}/{part.name}") for part in multistart.parts]


def _short_names(folders: list[Path]) -> list[str]:
    """Return as much of the end of each path as tells them apart."""
    depth = 1
    while len({folder.parts[-depth:] for folder in folders}) < len(folders):
        depth += 1
    return [str(Path(*folder.parts[-depth:])) for folder in folders]


def _compared(runs: Sequence[RunView], part: str) -> dict[str, list[NamedEstimate | None]]:
    """Return the runs' variables or multipliers by name, with None for a run that lacks one."""
    rows: dict[str, list[NamedEstimate | None]] = {}
    for index, run in enumerate(runs):
        for estimate in getattr(run, part):
            rows.setdefault(estimate.name, [None] * len(runs))[index] = estimate
    return rows


def _figure(value: float) -> str:
    return "–" if math.isnan(value) else f"{value:.3g}"
