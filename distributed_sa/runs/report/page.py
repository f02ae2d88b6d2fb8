"""From run folders to the page."""

import math
import os
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined

from ...errors import InputError
from ...results import summary
from ...results.summary import NamedEstimate
from ..files import FORMAT_VERSION, REPORT, atomic
from ..manifest import holds_run, release, runs_in
from ..view import MOST_ROWS, RunView, view_run
from . import charts


def write_report(
    run_dirs: Sequence[str | os.PathLike[str]], output: str | os.PathLike[str] | None = None
) -> Path:
    """Write the page, by default as report.html in the first folder, and return its path.

    A folder that is no run itself stands for the runs in it.
    """
    found = ([given] if holds_run(given) else runs_in(given) or [given] for given in map(Path, run_dirs))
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
    runs = [view_run(folder, name) for folder, name in zip(folders, _short_names(folders), strict=True)]
    templates = Environment(
        loader=PackageLoader("distributed_sa.runs.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {"count": "{:,}".format, "figure": _figure, "duration": summary.duration}
    templates.globals |= {"charts": charts, "summary": summary, "most_rows": MOST_ROWS, "compared": _compared}
    page = templates.get_template("single.html" if len(runs) == 1 else "comparison.html").render(
        runs=runs,
        format_version=FORMAT_VERSION,
        release=release(),
        written=datetime.now(UTC).strftime("%Y-%m-%d %H:%M UTC"),
    )
    with atomic(target) as file:
        file.write(page.encode(errors="backslashreplace"))
    return target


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
