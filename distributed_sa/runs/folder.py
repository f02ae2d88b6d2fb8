"""The folder of a live run: claiming it, checking a resumed problem, and keeping the record saved."""

import logging
import shutil
import statistics
import threading
import time
from collections import deque
from collections.abc import Generator, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NoReturn

from ..errors import RunFolderError
from ..methods.base import Method
from ..problem import Problem
from ..results.result import Result, failure_table
from ..sampling.pieces import Piece
from ..sampling.round import Round
from . import lock
from .checkpoint import Checkpoint, Checkpoints
from .files import (
    CHECKPOINTS,
    EVALUATIONS,
    FAILURES,
    HISTORY,
    LOCK,
    MANIFEST,
    REPORT,
    RESULT,
    sync_folder,
    writing,
)
from .fingerprint import probe_formulas, same_values
from .journal import Journal, without_failures
from .manifest import Manifest, changes, describe_run, holds_run, read_manifest, write_manifest
from .record import Record
from .reference import reference_in, repeats
from .settings import CHANGED_ORACLE, RunSettings
from .writing import write_result, write_table, write_tables

logger = logging.getLogger("distributed_sa")

SAVE_SECONDS = 1.0
"""The least time between two checkpoints."""
_SAVE_SHARE = 0.1
"""The most of a run's time that checkpoints take."""


class RunFolder:
    """A folder whose lock is held. A stored run is not touched until its oracle has been confirmed."""

    def __init__(
        self, path: Path, problem: Problem, method: Method[Any], settings: RunSettings, start: Record
    ) -> None:
        self.path = path
        self._problem, self._settings = problem, settings
        self._vectorized = problem.oracle.vectorized
        self._checkpoints = Checkpoints(path)
        self._manifest = describe_run(problem, method, settings)
        self._saving = threading.Lock()
        self._unsaved = False
        self._due = 0.0
        self._save_seconds = deque([0.0, 0.0], maxlen=3)
        self._referenced: set[str] = set()
        self.is_new = not (settings.resume and holds_run(path))
        self.confirmed = False
        self.neighbours = 1
        """The runs, this one included, whose checkpoints take the same driver's time."""
        checkpoint, same_oracle = Checkpoint(start), True
        if self.is_new:
            if holds_run(path) and not _may_be_replaced(path):
                raise RunFolderError(
                    f"{path} already holds a run, which is never overwritten. Choose a new folder, or go on "
                    f"with this run: resume=True, or `distributed-sa resume {path}`."
                )
            _remove_run(path)
            if settings.resume:
                logger.info("There is no run in %s yet, so this one starts from x0.", path)
        else:
            same_oracle = self._adopt(method)
            if self._checkpoints.exist() or (path / RESULT).exists():
                checkpoint = self._checkpoints.load(method)
        self.seed = self._manifest.seed
        self.record = checkpoint.record
        self._published = len(self.record.evaluations.table() or ())
        self._journal = Journal(checkpoint.journal, self._vectorized)
        self._references = checkpoint.references
        self._formulas = checkpoint.formulas
        if not all(map(same_values, self._formulas, self._probe_formulas())):
            _refuse(path, ["the function of an OfMeans gives other values"])
        self.needs_confirming = not same_oracle and _has_answers(checkpoint)
        # New final estimates would eat a small increase, and be worse than the stored ones.
        enough = self.record.position.budget * (1 if self.record.position.outcome is None else 1.1)
        if self.record.position.budget < settings.budget < enough:
            logger.warning(
                "The budget has grown too little to improve on the stored result, which is returned as it "
                "is. To continue the run, give a budget of at least %.0f.",
                enough + 1,
            )
        elif self.record.position.budget < settings.budget:
            self.record.position = replace(
                self.record.position, budget=settings.budget, ending=None, outcome=None
            )

    @property
    def checking_calls(self) -> int:
        """The calls that `check_oracle` takes."""
        return sum(each.calls for each in self._references.values()) if self.needs_confirming else 0

    def check_oracle(self) -> Generator[Round, None, None]:
        """Yield the rounds that tell whether an oracle that looks changed still gives the stored answers."""
        same = []
        for reference in self._references.values():
            same.append((yield from repeats(reference, self.seed, self._vectorized)))
        if same and all(same):
            logger.info("The oracle's code or data changed, but it repeats its stored answers.")
        elif self._settings.resume == CHANGED_ORACLE:
            self._journal.clear()
            del self.record.events[self.record.position.events :]
            self._references = {}
        else:
            raise RunFolderError(
                f"The run in {self.path} can't be resumed: its oracle's code or data changed, and it "
                "does not repeat a stored answer. If it is still the same objective (a mended simulator, "
                f"or one that ignores rng), pass resume={CHANGED_ORACLE!r} or --{CHANGED_ORACLE}. "
                "Otherwise start a new run in a new folder."
            )

    def confirm(self) -> None:
        """Take the run over."""
        self.confirmed = True
        write_manifest(self.path, self._manifest)
        with writing(self._checkpoints.folder):
            self._checkpoints.folder.mkdir(exist_ok=True)
        sync_folder(self.path)
        self.record.error = None
        self.save()

    def begin_round(self, work: Round, number: int) -> None:
        self._journal.begin(work, number)

    def add_piece(self, work: Round, index: int, piece: Piece) -> None:
        self._journal.add(work, index, piece)
        self._unsaved = True
        batch = work.batches[index]
        if batch.oracle not in self._referenced and (
            found := reference_in(batch, work.layouts[index], piece)
        ):
            self._referenced.add(batch.oracle)
            self._references = self._references | {batch.oracle: found}

    def end_round(self, work: Round) -> None:
        self._journal.end(work)

    def end_step(self) -> None:
        self._referenced.clear()
        self._journal.clear(self.record.position.ledger.pending)
        self._formulas = self._formulas or self._probe_formulas()
        self._unsaved = True

    @property
    def save_is_due(self) -> bool:
        return time.monotonic() >= self._due

    def save(self) -> None:
        with self._saving:
            if not self.confirmed:
                return
            began, self._unsaved = time.monotonic(), False
            # The journal is read before the record: a step that ends in between leaves it stale, never short.
            entries = self._journal.entries()
            if self.record.error is not None:
                entries = without_failures(entries)
            self._checkpoints.save(Checkpoint(self.record, entries, self._references, self._formulas))
            self._publish_evaluations()
            now = time.monotonic()
            # One slow save says nothing of the next: the first with any calls imports the table libraries.
            self._save_seconds.append(now - began)
            usual = statistics.median(self._save_seconds)
            self._due = now + max(SAVE_SECONDS, self.neighbours * usual / _SAVE_SHARE)

    def save_leftovers(self, closed: threading.Event) -> None:
        """Save work that came in just after a checkpoint, while the driver waits for a long call."""
        while not closed.wait(SAVE_SECONDS / 2):
            if self._unsaved and time.monotonic() >= self._due + SAVE_SECONDS / 2:
                try:
                    self.save()
                except RunFolderError as error:
                    # The driver's own next save is overdue, and raises this.
                    logger.warning("%s", error)

    def finish(self, result: Result) -> None:
        self.save()
        if self.confirmed:
            write_result(self.path, result)

    def note_error(self, error: BaseException) -> None:
        self.record.error = f"{type(error).__name__}: {error}"

    @property
    def has_nothing_to_show(self) -> bool:
        """Whether this is a new run that failed at once, and not for a failed call."""
        return self.is_new and _is_false_start(self.record) and not self.record.failures

    def discard(self) -> None:
        with self._saving:
            self.confirmed = False
            _remove_run(self.path)

    def save_unfinished(self) -> None:
        self.save()
        write_tables(self.path, self.record.history.table(), failure_table(self.record.failures))

    def _probe_formulas(self) -> list[list[float | None]]:
        shapes = self.record.position.ledger.shapes.values
        return [] if shapes is None else probe_formulas(self._problem, shapes)

    def _publish_evaluations(self) -> None:
        """Bring evaluations.parquet up to date, so that a killed run's calls can be read without resuming."""
        table = self.record.evaluations.table()
        if table is not None and len(table) != self._published:
            write_table(self.path / EVALUATIONS, table)
            self._published = len(table)

    def _adopt(self, method: Method[Any]) -> bool:
        """Check the request against the stored run, and tell whether the oracle looks the same."""
        stored, asked = read_manifest(self.path), self._manifest
        if not self._settings.seed_given:
            asked = replace(asked, seed=stored.seed)
        refuse_changes(self.path, stored, asked, method.options)
        self._manifest = replace(
            stored, budget=asked.budget, oracle=asked.oracle, origin=asked.origin or stored.origin
        )
        return stored.oracle == asked.oracle


@contextmanager
def open_folder(
    path: Path, problem: Problem, method: Method[Any], settings: RunSettings, start: Record
) -> Iterator[RunFolder]:
    """Claim the folder for a new run from `start`, or for the stored one."""
    if not holds_run(path):
        refuse_clutter(path)
    with ExitStack() as stack:
        existed = path.exists()
        with writing(path):
            path.mkdir(parents=True, exist_ok=True)
        sync_folder(path.parent)
        stack.enter_context(lock.hold(path))
        stack.callback(_leave_no_trace, path, existed)
        folder = RunFolder(path, problem, method, settings, start)
        closed = threading.Event()
        saver = threading.Thread(target=folder.save_leftovers, args=(closed,), daemon=True)
        saver.start()
        stack.callback(saver.join)
        stack.callback(closed.set)
        yield folder


def refuse_changes(path: Path, stored: Manifest, asked: Manifest, options: Any) -> None:
    """Refuse a request that the run stored in `path` can't be resumed under."""
    if found := list(changes(stored, asked, options)):
        _refuse(path, found)


def _refuse(path: Path, differences: list[str]) -> NoReturn:
    raise RunFolderError(
        f"The run in {path} can't be resumed: {'; '.join(differences)}. Give the problem and settings "
        "that it was started with, or start a new run in a new folder."
    )


def refuse_clutter(path: Path) -> None:
    """Refuse a folder that holds more than hidden files and a scheduler's logs."""
    with writing(path):
        if not path.exists():
            return
        if not path.is_dir():
            raise RunFolderError(f"run_dir must be a folder, but {path} is a file. Choose a new folder.")
        names = sorted(entry.name for entry in path.iterdir())
    for name in names:
        if not (name.startswith(".") or name.endswith((".log", ".out")) or name == "lost+found"):
            raise RunFolderError(
                f"{path} is not empty (it holds {name}) and has no {MANIFEST}, so there is no run to resume "
                "and nothing in it is overwritten. Choose a new or an empty folder."
            )


def _has_answers(checkpoint: Checkpoint) -> bool:
    return checkpoint.record.position.nit > 0 or any(checkpoint.journal.values())


def _is_false_start(record: Record) -> bool:
    """Tell whether a run failed in its first step and first minute, as one with bad input does."""
    seconds = record.usage.wall_seconds - record.usage.startup_seconds
    return record.error is not None and record.position.nit == 0 and seconds < 60


def _may_be_replaced(path: Path) -> bool:
    try:
        return _is_false_start(Checkpoints(path).load().record)
    except RunFolderError:
        return False


def _remove_run(path: Path) -> None:
    with writing(path):
        for name in (RESULT, REPORT, HISTORY, FAILURES, EVALUATIONS):
            (path / name).unlink(missing_ok=True)
        shutil.rmtree(path / CHECKPOINTS, ignore_errors=True)
        (path / MANIFEST).unlink(missing_ok=True)


def _leave_no_trace(path: Path, existed: bool) -> None:
    if not holds_run(path):
        with suppress(OSError):
            (path / LOCK).unlink()
            if not existed:
                path.rmdir()
