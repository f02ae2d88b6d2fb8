"""The answers that `Optimizer` was told since its last checkpoint. Each is on disk before `tell` returns."""

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..sampling.outputs import Named
from .files import CHECKPOINTS, reading, sync_folder, writing


class Told(NamedTuple):
    """A checked answer, with axes (row, entry). `seconds` is NaN and `node` empty where they are unknown."""

    answer: Array
    seconds: float
    node: str
    named: Named | None = None


class ToldLog:
    """A line of JSON for each answer, so that telling costs the same however large the round."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / CHECKPOINTS / "told.jsonl"
        self._failed = folder / CHECKPOINTS / "told-failed.txt"

    def exists(self) -> bool:
        """Tell whether an `Optimizer` has had the folder."""
        return self._path.exists()

    def read(self) -> dict[str, Told]:
        """Return the answers by their call's id."""
        found = {}
        with reading(self._path):
            for line in self._path.read_bytes().splitlines() if self._path.exists() else ():
                # A line is cut short only if its `tell` never returned, and then the call is still open.
                with suppress(ValueError):
                    name, answer, seconds, node, *parts = json.loads(line)
                    named = _named(*parts) if parts else None
                    found[name] = Told(np.array(answer, float), seconds, node, named)
        return found

    def append(self, name: str, told: Told) -> None:
        named = told.named
        parts = () if named is None else (named.values, named.gradients, *filter(None, [named.labels]))
        line = json.dumps([name, told.answer, told.seconds, told.node, *parts], default=np.ndarray.tolist)
        with writing(self._path), self._path.open("a") as file:
            file.write("\n" + line)
            file.flush()
            os.fsync(file.fileno())

    def failed(self) -> list[str]:
        """Return a call's id for each time that it was told as failed. `clear` leaves these."""
        with reading(self._failed):
            return self._failed.read_text(errors="replace").split() if self._failed.exists() else []

    def note_failure(self, name: str) -> None:
        with writing(self._failed), self._failed.open("a") as file:
            file.write(f"\n{name}")

    def clear(self) -> None:
        """Start afresh, once a checkpoint holds all the answers."""
        with writing(self._path):
            self._path.write_bytes(b"")
        sync_folder(self._path.parent)


def _named(values: Any, gradients: Any, labels: Any = None) -> Named:
    return Named(
        {name: np.array(each, float) for name, each in values.items()},
        {name: np.array(each, float) for name, each in gradients.items()},
        labels and {name: tuple(each) for name, each in labels.items()},
    )
