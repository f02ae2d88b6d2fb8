"""A run's record on disk: the latest checkpoint, the one before, and full blocks of rows that both share."""

import logging
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from ..errors import RunFolderError
from ..methods.base import Method
from ..results.evaluations import Evaluations
from ..results.history import BLOCK_ROWS, History
from ..results.usage import Usage
from ..sampling.failures import Failure
from .archive import Archive, write_archive
from .conversions import read_state
from .files import CHECKPOINTS, FORMAT_VERSION, DamagedFile
from .journal import Entries
from .manifest import release
from .record import Position, Record
from .reference import ReferenceAnswer

logger = logging.getLogger("distributed_sa")

_BLOCK_FAILURES = 256
_BLOCK_EVALUATION_BYTES = 2**15


@dataclass
class Checkpoint:
    record: Record
    journal: Entries = field(default_factory=dict)
    references: dict[str, ReferenceAnswer] = field(default_factory=dict)
    formulas: list[list[float | None]] = field(default_factory=list)
    """What `probe_formulas` gave, once the outputs' shapes were known."""


class Checkpoints:
    """The checkpoints of one run folder."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder / CHECKPOINTS
        self._latest, self._previous = self.folder / "latest.zip", self.folder / "previous.zip"
        self._latest_is_whole = True
        self._stored_blocks = {"history": 0, "failures": 0, "evaluations": 0}
        self._stored_evaluations = 0

    def exist(self) -> bool:
        return self._latest.exists() or self._previous.exists()

    def save(self, checkpoint: Checkpoint) -> None:
        record = checkpoint.record
        position, failed = record.position, len(record.failures)
        history_blocks, last_rows = divmod(position.nit, BLOCK_ROWS)
        failure_blocks = failed // _BLOCK_FAILURES
        for index in range(self._stored_blocks["history"], history_blocks):
            write_archive(self._block("history", index), {"rows": record.history.block(index)})
        for index in range(self._stored_blocks["failures"], failure_blocks):
            rows = record.failures[index * _BLOCK_FAILURES : (index + 1) * _BLOCK_FAILURES]
            write_archive(self._block("failures", index), {"rows": rows})
        self._stored_blocks |= {"history": history_blocks, "failures": failure_blocks}
        sections = {
            "release": release(),
            "position": replace(position, state=None),
            "state": position.state,
            "history": record.history.block(history_blocks, last_rows),
            "failure_blocks": failure_blocks,
            "failures": record.failures[failure_blocks * _BLOCK_FAILURES : failed] + record.round_failures,
            "evaluations": self._save_evaluations(record.evaluations, position.ledger.rounds),
            "usage": record.usage,
            "error": record.error,
            "journal": checkpoint.journal,
            "witnesses": checkpoint.references,
            "formulas": checkpoint.formulas,
            "events": tuple(record.events),
        }
        write_archive(self._latest, sections, self._previous if self._latest_is_whole else None)
        self._latest_is_whole = True

    def load(self, method: Method[Any] | None = None) -> Checkpoint:
        """Return the newest whole checkpoint. Without the method, it lacks the state and the evaluations."""
        try:
            archive = Archive(self._latest)
        except DamagedFile as latest:
            try:
                archive = Archive(self._previous)
            except DamagedFile as previous:
                raise RunFolderError(
                    f"No checkpoint can be read. {latest} {previous} Restore the folder from a backup, or "
                    "start again in a new folder."
                ) from previous
            self._latest_is_whole = False
            # The latest is absent for a moment in every save.
            if self._latest.exists():
                logger.warning("%s Using the checkpoint before it.", latest)
        position = archive.read("position", Position)
        if method is not None:
            position = replace(position, state=read_state(archive, method))
        history = History()
        for block in self._blocks("history", position.nit // BLOCK_ROWS, None):
            history.restore(block, BLOCK_ROWS)
        history.restore(archive.read("history"), position.nit % BLOCK_ROWS)
        blocks = self._blocks("failures", archive.read("failure_blocks"), Failure)
        failures = [failure for block in [*blocks, archive.read("failures", Failure)] for failure in block]
        evaluations = Evaluations() if method is None else self._load_evaluations(archive)
        record = Record(
            position,
            history,
            evaluations,
            failures,
            usage=archive.read("usage", Usage),
            error=archive.read("error"),
        )
        # Another release may cut and merge a batch differently, so its unfinished step is done again.
        is_ours = (archive.read("release"), archive.version) == (release(), FORMAT_VERSION)
        journal = archive.read("journal", Entries) if is_ours else {}
        with suppress(DamagedFile):
            # The first two releases stored none. After an error, mended calls may turn a step that had begun.
            unchanged = is_ours and not (record.error and failures)
            record.events = list(archive.read("events")[: None if unchanged else position.events + is_ours])
        checkpoint = Checkpoint(record, journal, archive.read("witnesses", ReferenceAnswer))
        if position.ledger.shapes.values is not None:
            checkpoint.formulas = archive.read("formulas")
        return checkpoint

    def _save_evaluations(self, evaluations: Evaluations, rounds: int) -> tuple[int, Any]:
        """Return the number of full blocks, and the later rows up to `rounds`. The journal has the rest."""
        if (table := evaluations.table()) is None:
            return 0, None
        stop = int(np.searchsorted(table["round"].to_numpy(), rounds, side="right"))
        rows = (
            _table_bytes(table[self._stored_evaluations : stop]) if stop > self._stored_evaluations else None
        )
        if rows is not None and rows.size > _BLOCK_EVALUATION_BYTES:
            write_archive(self._block("evaluations", self._stored_blocks["evaluations"]), {"rows": rows})
            self._stored_blocks["evaluations"] += 1
            self._stored_evaluations, rows = stop, None
        return self._stored_blocks["evaluations"], rows

    def _load_evaluations(self, archive: Archive) -> Evaluations:
        count, last = 0, None
        # The first release stored none. Real damage would have shown when the archive was opened.
        with suppress(DamagedFile):
            count, last = archive.read("evaluations")
        blocks = [*self._blocks("evaluations", count, None), last]
        tables = [
            pa.ipc.open_stream(pa.py_buffer(each)).read_all()
            for each in blocks
            if isinstance(each, np.ndarray)
        ]
        self._stored_evaluations = sum(map(len, tables[: self._stored_blocks["evaluations"]]))
        return Evaluations(tables)

    def _blocks(self, name: str, count: int, kind: Any) -> list[Any]:
        """Read full blocks. A damaged one costs its rows, and not the run."""
        blocks, self._stored_blocks[name] = [], count
        for index in range(count):
            try:
                blocks.append(Archive(self._block(name, index)).read("rows", kind))
            except DamagedFile as damage:
                logger.warning(
                    "%s These rows of the %s are lost; the solution is not affected.", damage, name
                )
                blocks.append({})
                self._stored_blocks[name] = min(self._stored_blocks[name], index)
        return blocks

    def _block(self, name: str, index: int) -> Path:
        return self.folder / f"{name}-{index:05}.zip"


def _table_bytes(table: pa.Table) -> Any:
    """Return a table in Arrow's stream format, which names its columns, as an array of bytes."""
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table.combine_chunks())
    return np.frombuffer(sink.getvalue(), np.uint8)
