"""The names of a run folder's files, and how each is written and read safely."""

import json
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from ..errors import RunFolderError

FORMAT_VERSION = 3

RUNS = "runs"
"""The folder, beside a job file, of its runs."""
MANIFEST = "run.json"
RESULT = "result.json"
HISTORY = "history.parquet"
FAILURES = "failures.parquet"
EVALUATIONS = "evaluations.parquet"
REPORT = "report.html"
CHECKPOINTS = "checkpoints"
FAILED_CALLS = "failed-calls"
LOCK = ".lock"

_BUSY_SECONDS = 5


class DamagedFile(RunFolderError):
    """A file is missing, cut short or garbled, as opposed to whole but of a newer format."""


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Explain a failure to write `path`."""
    try:
        yield
    except OSError as error:
        raise RunFolderError(
            f"Can't write {path}: {error.strerror or error}. What was saved before is intact. "
            "Free some space or fix the folder's permissions, then run the command again or resume."
        ) from error


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Report whatever goes wrong with the contents of `path` as damage to it."""
    try:
        yield
    except RunFolderError:
        raise
    except (PermissionError, MemoryError) as error:
        raise RunFolderError(f"Can't read {path}: {error!r}.") from error
    except FileNotFoundError as error:
        raise DamagedFile(f"{path} is missing.") from error
    except Exception as error:
        raise DamagedFile(f"{path} is damaged ({type(error).__name__}: {error}).") from error


@contextmanager
def atomic(path: Path, keep_as: Path | None = None) -> Iterator[BinaryIO]:
    """Yield a file that takes the place of `path` once it is whole and on disk. The old one is `keep_as`."""
    draft = path.with_name(f".{path.name}.tmp")
    with writing(path):
        try:
            draft.unlink(missing_ok=True)  # A link in its place would be followed.
            with draft.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if keep_as is not None and path.exists():
                _replace(path, keep_as)
            _replace(draft, path)
        finally:
            draft.unlink(missing_ok=True)
    sync_folder(path.parent)


def _replace(source: Path, target: Path) -> None:
    """Windows refuses while anyone has either file open, as `status` or a virus scanner does for a moment."""
    deadline = time.monotonic() + _BUSY_SECONDS
    while True:
        try:
            source.replace(target)
            return
        except PermissionError:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.02)


def sync_folder(folder: Path) -> None:
    """Put a folder's entries on disk, where its file system can."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def check_version(path: Path, version: Any) -> None:
    if int(version) > FORMAT_VERSION:
        raise RunFolderError(
            f"{path} has format version {int(version)}, and this release of distributed-sa reads up to "
            f"{FORMAT_VERSION}. Upgrade distributed-sa to read it."
        )


def write_json(path: Path, document: dict[str, Any]) -> None:
    """Write strict JSON, under the format version."""
    text = json.dumps({"format_version": FORMAT_VERSION} | document, indent=2, allow_nan=False)
    with atomic(path) as file:
        file.write(f"{text}\n".encode())


def read_json(path: Path) -> dict[str, Any]:
    with reading(path):
        document: dict[str, Any] = json.loads(path.read_bytes())
        check_version(path, document.pop("format_version"))
    return document
