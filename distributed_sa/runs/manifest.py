"""run.json: what a run was asked to do, and the check that a resumed run asks the same."""

import dataclasses
import json
import os
import re
import reprlib
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from ..errors import RunFolderError
from ..methods.base import Method
from ..problem import Problem
from .files import MANIFEST, RUNS, read_json, reading, write_json
from .fingerprint import UNSTATED, describe_oracle, describe_problem, probe_constraints, same_values
from .settings import RunSettings
from .statement import state_problem

_HASHED = ("x0", "bounds", "x_scale", "constraint limits", "noisy constraints", "integrality", "log_scale")


@dataclass(frozen=True, kw_only=True)
class Manifest:
    """`origin` is the caller's own record, such as the path of the job file.

    `statement` is for the report. It is empty in a folder of the first release.
    """

    release: str
    started: str
    method: str
    options: dict[str, Any]
    budget: int
    tol: float | None
    seed: int
    names: list[str] | None
    origin: dict[str, Any]
    problem: dict[str, Any]
    constraint_values: list[list[float | None]]
    oracle: str
    statement: dict[str, Any] = dataclasses.field(default_factory=dict)
    asynchronous: bool = False


@cache
def release() -> str:
    """Return the version of this package."""
    try:
        return metadata.version("distributed-sa")
    except metadata.PackageNotFoundError:
        return "unknown"


def describe_run(
    problem: Problem, method: Method[Any], settings: RunSettings, oracle: str | None = None
) -> Manifest:
    """`oracle` stands in for the oracle's hash, which can be slow to compute."""
    return Manifest(
        release=release(),
        started=datetime.now(UTC).isoformat(timespec="seconds"),
        method=method.name,
        options=describe_options(method),
        budget=settings.budget,
        tol=settings.tol,
        seed=settings.seed,
        names=None if problem.names is None else list(problem.names),
        origin=_plain(dict(settings.origin or {})),
        problem=describe_problem(problem),
        constraint_values=probe_constraints(problem),
        oracle=oracle or describe_oracle(problem.oracle, settings.args),
        statement=_plain(state_problem(problem)),
        asynchronous=settings.asynchronous,
    )


def describe_options(method: Method[Any]) -> dict[str, Any]:
    names = (field.name for field in dataclasses.fields(method.options))
    return dict(_plain({name: getattr(method.options, name) for name in names}))


def _plain(value: Any) -> Any:
    """Return `value` as it comes back from strict JSON."""

    def convert(item: Any) -> Any:
        if dataclasses.is_dataclass(item) and not isinstance(item, type):
            return dataclasses.asdict(item)
        if callable(item):
            return getattr(item, "__name__", type(item).__name__)
        return item.tolist() if hasattr(item, "tolist") else str(item)

    return json.loads(json.dumps(value, default=convert), parse_constant=str)


def write_manifest(folder: Path, manifest: Manifest) -> None:
    write_json(folder / MANIFEST, vars(manifest))


def holds_run(folder: str | os.PathLike[str]) -> bool:
    return Path(folder, MANIFEST).is_file()


def runs_in(folder: Path) -> list[Path]:
    """Return the runs in a folder, and in its runs/ as a job's folder has them, with numbers in order."""
    found = [path.parent for parent in (folder, folder / RUNS) for path in parent.glob(f"*/{MANIFEST}")]
    return sorted(found, key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(path)))


def read_manifest(folder: str | os.PathLike[str]) -> Manifest:
    path = Path(folder, MANIFEST)
    if not holds_run(folder):
        raise RunFolderError(_no_run(path.parent))
    stored: dict[str, Any] = {"statement": {}, "asynchronous": False} | read_json(path)
    with reading(path):
        return Manifest(**{field.name: stored[field.name] for field in dataclasses.fields(Manifest)})


def _no_run(folder: Path) -> str:
    if folder.is_file():
        reason, near = "it is a file", [folder.parent] if holds_run(folder.parent) else runs_in(folder.parent)
    elif folder.is_dir():
        reason, near = f"it has no {MANIFEST}", runs_in(folder)
    else:
        reason, near = "there is no such folder", []
    example = f", such as {near[-1]}" if near else "."
    return f"{folder} holds no run: {reason}. Give the folder that a run wrote{example}"


def changes(stored: Manifest, asked: Manifest, options: Any) -> Iterator[str]:
    """Name each difference that rules out resuming. `options` is the method's own object."""
    for name in ("method", "seed", "tol", "asynchronous"):
        if getattr(stored, name) != getattr(asked, name):
            yield f"{name} was {getattr(stored, name)!r} and is now {getattr(asked, name)!r}"
    if asked.budget < stored.budget:
        yield f"budget was {stored.budget} and is now {asked.budget}, but it can only grow"
    if stored.names != asked.names:
        yield f"names was {reprlib.repr(stored.names)} and is now {reprlib.repr(asked.names)}"
    for field in dataclasses.fields(options) if stored.method == asked.method else ():
        # An option newer than the run was, in effect, at its default.
        before = stored.options.get(field.name, _plain(field.default))
        if before != asked.options[field.name]:
            yield f"the option {field.name} was {before!r} and is now {asked.options[field.name]!r}"
    was, wanted = UNSTATED | stored.problem, UNSTATED | asked.problem
    for name, before in was.items():
        if (now := wanted.get(name, before)) != before:
            yield f"{name} changed" + ("" if name in _HASHED else f" from {before} to {now}")
    # The constraints are probed near x0 and within the bounds, so their values compare only if those held.
    if was.items() <= wanted.items():
        for index, records in enumerate(zip(stored.constraint_values, asked.constraint_values, strict=True)):
            if not same_values(*records):
                yield f"constraints[{index}] gives other values"
