"""A round as `Optimizer` hands it out: single calls with ids, whose answers are checked and merged."""

import math
import re
import reprlib
import traceback
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from hashlib import blake2b
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..execution import one_thread
from ..runs.told import Told
from ..sampling.checking import checked_answer, describe_not_finite
from ..sampling.failures import EXCEPTION, NOT_FINITE, Failure, Fault, storable
from ..sampling.pieces import inputs_of, piece_of_unit
from ..sampling.reader import OutputReader
from ..sampling.round import Round
from ..sampling.streams import Streams
from .call import Call

_ID = re.compile(
    r"(?P<name>(?P<round>\d{1,18})-\d+-(?P<run>[0-9a-f]{6})[0-9a-f]{6})(-(?P<attempt>\d{1,18}))?"
)
"""A call's round, its place in it, hashes of its run and of what it asks, and how often it was abandoned."""


class CallId(NamedTuple):
    """The parts of a call's id. The `name` is the same in every attempt."""

    name: str
    round: int
    run: str
    attempt: int

    def __str__(self) -> str:
        return _id_of(self.name, self.attempt)


def read_id(call: Any) -> CallId:
    text = call.id if isinstance(call, Call) else call
    if not isinstance(text, str) or not (parts := _ID.fullmatch(text)):
        raise InputError(f"call must be a Call from ask(), or its id; got {reprlib.repr(call)}.")
    return CallId(parts["name"], int(parts["round"]), parts["run"], int(parts["attempt"] or 0))


def _id_of(name: str, attempt: int) -> str:
    return f"{name}-{attempt}" if attempt else name


def short_hash(data: bytes) -> str:
    return blake2b(data, digest_size=3).hexdigest()


@dataclass(frozen=True)
class _Unit:
    """Unit `unit` of batch `index`."""

    index: int
    unit: int
    sample: int
    x: Array


class AskedRound:
    """Round or parcel `number` of the run whose `short_hash` is `run`. It was opened in round `opened`.

    Attributes:
        open: The calls that still need an answer, in the round's order.
        answered: The others, including those that the journal answered before the round was handed out.
    """

    def __init__(self, work: Round, number: int, opened: int, run: str, vectorized: bool) -> None:
        self.work, self.number, self._opened, self._vectorized = work, number, opened, vectorized
        streams = Streams(work.seed)
        units: dict[tuple[int, int], tuple[str, _Unit]] = {}
        for index, (batch, layout) in enumerate(zip(work.batches, work.layouts, strict=True)):
            for unit in range(layout.units):
                samples, points = inputs_of(batch, layout, streams, unit, 1)
                sample, x = int(samples[0]), np.asarray(points if vectorized else points[0], float)
                digest = short_hash(f"{batch.function} {sample} ".encode() + x.tobytes())
                units[index, unit] = f"{number}-{len(units)}-{run}{digest}", _Unit(index, unit, sample, x)
        self.open = dict(
            units.pop((index, unit)) for index, start, stop in work.missing() for unit in range(start, stop)
        )
        self.answered = {name for name, _ in units.values()}

    def call(self, name: str, attempt: int) -> Call:
        """Return an open call as a new object, which the caller may change."""
        unit, work = self.open[name], self.work
        oracle, x = work.batches[unit.index].function, unit.x.copy()
        return Call(_id_of(name, attempt), oracle, x, self._opened, unit.sample, work.seed, self._vectorized)

    def read(self, name: str, answer: Any, seconds: float | None, node: str) -> tuple[Told, Fault | None]:
        """Check an answer, and change nothing. That of a failed call is NaN, and comes with its fault."""
        asked = self.open[name]
        batch, rows = self.work.batches[asked.index], len(asked.x) if self._vectorized else None
        told = Told(
            np.full((rows or 1, batch.entries), np.nan),
            math.nan if seconds is None else float(seconds),
            storable(node),
        )
        if isinstance(answer, BaseException):
            return told, Fault(EXCEPTION, storable("".join(traceback.format_exception(answer))))
        reader = None if batch.outputs is None else OutputReader(batch, batch.outputs, self.work.shapes)
        check = partial(checked_answer, batch) if reader is None else reader.read
        array = check(rows, answer, lambda: f"for call {name}")
        if not np.isfinite(array).all():
            return told, Fault(NOT_FINITE, reader.flaw if reader else describe_not_finite(batch, array))
        named = None if reader is None else reader.take()
        if reader and named and reader.shapes.labels != self.work.shapes.labels:
            named = replace(named, labels=reader.shapes.labels)
        return told._replace(answer=array.reshape(told.answer.shape), named=named), None

    def record(self, name: str, fault: Fault, node: str) -> Failure:
        """Keep a failure of a call, which stays open."""
        asked = self.open[name]
        failure = self.work.describe(asked.index, asked.unit, fault.kind, fault.detail, node)
        self.work.record(asked.index, asked.unit, failure)
        return failure

    def add(self, name: str, told: Told) -> None:
        """Merge a checked answer, and close its call."""
        asked = self.open.pop(name)
        self.answered.add(name)
        batch = self.work.batches[asked.index]
        # Only the covariance of several rows needs BLAS, and limiting its threads is slow.
        with one_thread() if batch.covariance and len(told.answer) > 1 else nullcontext():
            self.work.add(asked.index, piece_of_unit(batch, asked.unit, *told))
