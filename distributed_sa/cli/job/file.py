"""Reading and checking a job file. None of the user's code runs here."""

import os
import re
import reprlib
import secrets
import time
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from ...errors import InputError
from ...program.inputs import existing
from ...program.text import UNREADABLE, decode
from ...runs.files import MANIFEST, RUNS
from .overrides import apply_override
from .schema import FORMAT, JobSpec

MAX_JOB_BYTES = 2**20
_MOST_ERRORS = 10
_KINDS = {
    "bool_type": "true or false",
    "dict_type": "a table",
    "float_type": "a number",
    "int_type": "a whole number",
    "list_type": "a list",
    "model_type": "a table",
    "string_type": "text in quotes",
}
_SLIPS = (
    (UNREADABLE, "The line holds bytes that are not UTF-8. Save the file as UTF-8."),
    (r"\{[^}]*$", "Keep all that is between { and } on one line."),
    (r"[“”‘’]", 'Use plain quotes (").'),
    (r"\N{NO-BREAK SPACE}", "The line holds a no-break space; use a plain one."),
    (r'"[^"]*\\', "In a path, write / in place of \\."),
    (r"=\s*-?\d+,\d", "Write a number with a decimal point and without grouping, as 1500.5."),
    (r"[=,\[]\s*-?(\.\d|\d+\.(?!\d))", "A decimal point needs a digit on each side, as 0.5 or 2.0."),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
    (r"=\s*(None|null)\b", "To leave a key unset, remove it."),
    (r"=\s*[^\W\d]", "Text needs quotes."),
)


@dataclass(frozen=True)
class Job:
    """A checked job file, with the `--set` values that were applied to it."""

    path: Path
    spec: JobSpec
    overrides: tuple[str, ...]

    @property
    def folder(self) -> Path:
        return self.path.parent

    def origin(self, run_dir: Path) -> dict[str, Any]:
        """Return what a run folder stores to find its job again."""
        try:
            relative = Path(os.path.relpath(self.path, run_dir.resolve())).as_posix()
        except ValueError:  # Windows has no relative path from one drive to another.
            relative = str(self.path)
        return {"job": str(self.path), "job_from_run": relative, "overrides": list(self.overrides)}

    def run_dir(self, given: Path | None, resume: bool) -> Path:
        """Return the run folder that the flags --run-dir and --resume mean."""
        if resume and given is None and self.spec.run.run_dir is None:
            raise InputError("--resume needs --run-dir, the folder of the run to continue.")
        return self.default_run_dir() if given is None else given.expanduser()

    def default_run_dir(self) -> Path:
        """Return run.run_dir, else an unused folder under runs/ that is named for the time."""
        if self.spec.run.run_dir is not None:
            return self.folder / Path(self.spec.run.run_dir).expanduser()
        stem = self.folder / RUNS / time.strftime("%Y%m%d-%H%M%S")
        # Jobs of one sweep start within the same second, before any has made its folder.
        return stem.with_name(f"{stem.name}-{secrets.token_hex(2)}")


def read_job(path: str | os.PathLike[str], overrides: Sequence[str] = ()) -> Job:
    """Read a job file, or the job.toml of a folder. Each override is KEY=VALUE, with a dotted key."""
    given = _job_file(Path(path))
    file = existing(Path.cwd(), str(given), "The job file")
    document = _parse(given, _read_text(file))
    version = document.get("format", FORMAT)
    if isinstance(version, int | float) and version != FORMAT:
        raise InputError(
            f"{given} has format = {version!r}, but this version of distributed-sa reads format {FORMAT}. "
            "Upgrade it, or correct the line."
        )
    for override in overrides:
        apply_override(override, document)
    try:
        spec = JobSpec.model_validate(document)
    except ValidationError as error:
        problems = [_explain(each) for each in error.errors()[:_MOST_ERRORS]]
        raise InputError(f"In {given}:" + ("\n  " if problems[1:] else " ") + "\n  ".join(problems)) from None
    return Job(file.parent.resolve() / file.name, spec, tuple(overrides))


def _job_file(path: Path) -> Path:
    if path.suffix == ".py":
        raise InputError(
            f"{path} is Python code. Give the job file that names its functions; `distributed-sa init DIR` "
            "writes one to edit."
        )
    if not path.is_dir():
        return path
    manifests = (path / MANIFEST, path / "run-0" / MANIFEST)
    if any(map(Path.is_file, manifests)) and not (path / "job.toml").exists():
        raise InputError(f"{path} is a run folder, not a job. To go on with it, use `distributed-sa resume`.")
    return path / "job.toml"


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_JOB_BYTES + 1)
    except OSError as error:
        raise InputError(f"Can't read the job file {path}: {error.strerror}.") from None
    if len(data) > MAX_JOB_BYTES:
        raise InputError(
            f"{path} is larger than the {MAX_JOB_BYTES // 2**20} MiB that a job file may be. "
            "Move bulky values to a file under [data], and read it in a setup function."
        )
    return decode(data)


def _parse(path: Path, text: str) -> dict[str, Any]:
    lines = text.split("\n")
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        place = re.search(r"at line (\d+)", str(error))
        line = lines[int(place[1]) - 1 if place else -1].strip()[:200]
        advice = next((advice for slip, advice in _SLIPS if re.search(slip, line)), "")
        if re.match("Cannot (overwrite|declare)|Duplicate", str(error)):
            advice = "This key or table is given twice. Keep one."
        raise InputError(f"{path} is not valid TOML: {error}\n    {line}\n{advice}".rstrip()) from None
    # A legacy code page does no harm in a comment; in a value it can't be guessed.
    if UNREADABLE in repr(document):
        code = [line.partition("#")[0] for line in lines]
        where = next((f" in line {at}" for at, line in enumerate(code, 1) if UNREADABLE in line), "")
        raise InputError(f"{path} holds bytes that are not UTF-8{where}. Save it as UTF-8.")
    return document


def _explain(error: Mapping[str, Any]) -> str:
    steps = [
        f"[{step}]" if isinstance(step, int) else f".{step}" for step in error["loc"] if str(step).strip()
    ]
    place = "".join(steps).removeprefix(".") or "the top level"
    if error["type"] == "value_error":
        return f"{place} {error['ctx']['error']}"
    if error["type"] == "missing":
        return f"{place} is missing."
    if place == "constraints":
        return "write each constraint under its own [[constraints]], with double brackets."
    if place == "workers":
        return "write count = N under [workers]."
    if place == "multistart":
        return "write starts = N under [multistart]."
    kind = _KINDS.get(error["type"]) or error["msg"].removeprefix("Input should be ")
    return f"{place} must be {kind}; got {reprlib.repr(error['input'])}."
