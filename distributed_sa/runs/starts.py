"""Reading the folder of a multistart, which holds a run folder for each run and for the choice among them."""

import re
from pathlib import Path

from .files import MANIFEST
from .manifest import Manifest, holds_run, read_manifest

WHOLE = "multistart"
"""In the `origin` of each part of a job file's multistart: the whole's seed, budget and number of runs. The
rest of that origin is the whole's too, so its relative path starts from the folder above."""


def runs_of(folder: Path) -> list[Path]:
    """Return the folders of a multistart's runs, in order. Any other folder has none."""
    found = [path.parent for path in folder.glob(f"run-*/{MANIFEST}")]
    runs = sorted((run for run in found if re.fullmatch(r"run-[0-9]+", run.name)), key=run_number)
    if not runs or holds_run(folder):
        return []
    origin = read_manifest(runs[0]).origin
    # Separate runs of job files may have been given such names.
    return runs if WHOLE in origin or not origin else []


def run_number(run: Path) -> int:
    return int(run.name.removeprefix("run-"))


def parts_of(folder: Path) -> list[Path]:
    """Return the run folders that make up `folder`: itself, or a multistart's runs and then its choices."""
    if runs := runs_of(folder):
        return [*runs, *sorted(path.parent for path in folder.glob(f"selection-*/{MANIFEST}"))]
    return [folder] if holds_run(folder) else []


def first_manifest(folder: Path) -> Manifest:
    """Return the manifest of a run, or of a multistart's first run."""
    return read_manifest((runs_of(folder) or [folder])[0])
