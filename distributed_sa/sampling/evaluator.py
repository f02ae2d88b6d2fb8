"""The worker's side of a round: call the oracle on a run of units and reduce the answers."""

import sys
import traceback
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import partial
from math import inf, isfinite
from time import monotonic
from typing import Any

import numpy as np

from ..arrays import Array
from .batch import Batch, Layout, displaced, lay_out
from .checking import answer_shape, checked_answer, describe_not_finite
from .factory import Functions
from .failures import EXCEPTION, NOT_FINITE, TIMEOUT, Failure, FailurePolicy, Fault, failure_of
from .moments import Tree
from .pieces import Answers, Piece, directions, reduce_leaves
from .reader import OutputReader
from .streams import Streams

_BLOCK_ENTRIES = 2**16
_BLOCK_LEAVES = 2**11
_SHORT_VECTOR = 48


@dataclass
class _Job:
    """One run of units in progress."""

    batch: Batch
    layout: Layout
    deadline: float
    failures: list[Failure] = field(default_factory=list)
    fatal: list[Failure] = field(default_factory=list)
    ends: list[float] | None = None
    """If answers are kept: when the current block began, and when each of its calls ended."""
    reader: OutputReader | None = None
    """None unless the oracle returns named outputs."""


class Evaluator:
    """Owns the oracle and the streams of one worker.

    The oracle's calls run inside `threads()`. If set, `watch` hears of each call's unit as it starts, and
    None when the calls pause. With `self_timed`, a TimeoutError means that the oracle cut its own call short.
    """

    def __init__(
        self,
        oracle: Functions,
        policy: FailurePolicy,
        threads: Callable[[], AbstractContextManager[Any]] = nullcontext,
        self_timed: bool = False,
    ) -> None:
        self.watch: Callable[[int | None], None] | None = None
        self._oracle = oracle
        self._policy = policy
        self._threads = threads
        self._self_timed = self_timed
        self._streams = Streams(0)
        self._tiled: tuple[bytes, Array] = (b"", np.empty((0, 0)))

    def evaluate(self, seed: int, batch: Batch, start: int, stop: int, deadline: float = inf) -> list[Piece]:
        """Work through units `start` to `stop - 1`, pausing after the call in which `deadline` passes.

        Return the piece that was done, if any, and then the fatal one, if any. A failure under 'shorten'
        leaves NaN in the moments.
        """
        if seed != self._streams.seed:
            self._streams = Streams(seed)
        layout = lay_out(batch, self._oracle.vectorized)
        job, tree = _Job(batch, layout, deadline), Tree()
        piece = Piece(start, start, tree.nodes, failures=job.failures)
        if batch.outputs is not None:
            job.reader = OutputReader(batch, batch.outputs, batch.outputs.shapes)
        block, kept = layout.parts * _leaves_in_block(batch, layout), layout.parts * batch.kept_leaves
        while True:
            keeps = piece.stop < kept
            end = min(stop, (piece.stop // block + 1) * block, kept if keeps else stop)
            self._add_block(job, piece, tree, end, keeps)
            if job.fatal or piece.stop == stop or monotonic() > deadline:
                break
        done = [piece] if piece.stop > start else []
        return (
            [*done, Piece(piece.stop, piece.stop + 1, failures=job.fatal, fatal=True)] if job.fatal else done
        )

    def _add_block(self, job: _Job, piece: Piece, tree: Tree, stop: int, keeps: bool) -> None:
        """Extend the piece towards `stop`."""
        batch, layout, start, parts = job.batch, job.layout, piece.stop, job.layout.parts
        origin, along, inputs = start // parts, None, np.asarray(batch.points, dtype=float)
        if batch.smoothing is not None:
            along = directions(batch, layout, self._streams, origin, -(-stop // parts))
            inputs = np.empty((len(along), 2, *along.shape[1:]))
            inputs[:, 0] = batch.points
            inputs[:, 1] = displaced(batch.points, batch.smoothing * along, batch.logarithmic)
            inputs = inputs.reshape(-1, *along.shape[1 if self._oracle.vectorized else 2 :])
        with self._threads():
            calls = self._vectorized_calls if self._oracle.vectorized else self._scalar_calls
            job.ends = [monotonic()] if keeps else None
            answers = calls(job, inputs, start, stop)
        if self.watch is not None:
            self.watch(None)
        piece.stop = stop = start + len(answers)
        named = None
        if job.reader is not None:
            named, piece.shapes = job.reader.take(), job.reader.shapes
        if job.ends is not None and len(answers):
            ends = np.array(job.ends)
            piece.answers.append(Answers(start, answers.copy(), ends[1:] - ends[:-1], "", named))
        if batch.raw:
            return
        head = min(stop, -(-start // parts) * parts)
        tail = max(head, stop // parts * parts)
        for low, high in ((start, head), (tail, stop)):
            if low < high:
                piece.cells[low] = answers[low - start : high - start].copy()
        if head < tail:
            along = None if along is None else along[head // parts - origin : tail // parts - origin]
            for node in reduce_leaves(
                batch, layout, head // parts, answers[head - start : tail - start], along
            ):
                tree.add(*node)

    def _scalar_calls(self, job: _Job, inputs: Array, start: int, stop: int) -> Array:
        """Return the answers from unit `start` on. Each line of the loop counts for a cheap oracle."""
        batch, parts, deadline, watch = job.batch, job.layout.parts, job.deadline, self.watch
        function, rewind, first = getattr(self._oracle, batch.function), self._streams.scalar, batch.first
        shape, ends = answer_shape(batch, None), job.ends
        answers = np.empty((stop - start, *shape))
        plain = _is_finite_vector(batch.entries) if shape else _is_finite_float
        plain = _never if batch.joint or job.reader is not None else plain
        shift = start % parts
        points = [inputs[(shift + at) % len(inputs)] for at in range(min(len(inputs), stop - start))]
        period, done = len(points), 0
        for unit in range(start, stop):
            if watch is not None:
                watch(unit)
            x = points[done % period]
            try:
                answer = function(x.copy(), rewind(first + unit // parts))
            except (Exception, SystemExit) as error:
                answer = self._describe(error)
            if not plain(answer) and (answer := self._settle(job, unit, x, answer, None)) is None:
                break
            answers[done] = answer
            done += 1
            now = monotonic()
            if ends is not None:
                ends.append(now)
            if now > deadline:
                break
        return answers[:done].reshape(done, 1, batch.entries)

    def _vectorized_calls(self, job: _Job, inputs: Array, start: int, stop: int) -> Array:
        """Return the answers from unit `start` on, all within one leaf."""
        batch, rows = job.batch, job.layout.rows_of(start // job.layout.parts)
        answers = np.empty((stop - start, rows, batch.entries))
        done = 0
        for unit in range(start, stop):
            x = inputs[unit % job.layout.parts]
            x = x if x.ndim == 2 else self._tile(x, rows)
            if (answer := self._settle(job, unit, x, self._call(job, unit, x), rows)) is None:
                break
            if job.ends is not None:
                job.ends.append(monotonic())
            if stop - start == 1:
                return answer.reshape(answers.shape)
            answers[done] = answer.reshape(rows, -1)
            done += 1
            if monotonic() > job.deadline:
                break
        return answers[:done]

    def _tile(self, x: Array, rows: int) -> Array:
        """Return x on each row, in a form that is quick to copy: short rows are slow to repeat."""
        if x.size > _SHORT_VECTOR:
            return np.broadcast_to(x, (rows, x.size))
        if self._tiled[0] != x.tobytes() or len(self._tiled[1]) != rows:
            self._tiled = x.tobytes(), x[None].repeat(rows, axis=0)
        return self._tiled[1]

    def _call(self, job: _Job, unit: int, x: Array) -> Any:
        if self.watch is not None:
            self.watch(unit)
        rewind = self._streams.vectorized if self._oracle.vectorized else self._streams.scalar
        sample = job.batch.first + unit // job.layout.parts * job.layout.rows
        try:
            return getattr(self._oracle, job.batch.function)(x.copy(), rewind(sample))
        except (Exception, SystemExit) as error:
            return self._describe(error)

    def _describe(self, error: BaseException) -> Fault:
        if self._self_timed and isinstance(error, TimeoutError):
            return Fault(TIMEOUT, str(error))
        users = error.__traceback__ and error.__traceback__.tb_next
        return Fault(EXCEPTION, sys.intern("".join(traceback.format_exception(type(error), error, users))))

    def _settle(self, job: _Job, unit: int, x: Array, answer: Any, rows: int | None) -> Array | None:
        """Check an answer, and follow the policy if it is a failure. None: the run must end."""
        if (reader := job.reader) is not None and (number := reader.read_quickly(answer)) is not None:
            return np.asarray(number)
        failures: list[Failure] = []
        where = partial(self._where, job, unit)
        while True:
            if not isinstance(answer, Fault):
                array = (
                    reader.read(rows, answer, where)
                    if reader
                    else checked_answer(job.batch, rows, answer, where)
                )
                if np.isfinite(array).all():
                    job.failures += failures
                    return array
                answer = Fault(NOT_FINITE, reader.flaw if reader else describe_not_finite(job.batch, array))
            failures.append(
                failure_of(job.batch, job.layout, self._streams, unit, answer.kind, answer.detail)
            )
            if len(failures) >= self._policy.tries(answer.kind):
                break
            answer = self._call(job, unit, x)
        if self._policy.on_error != "shorten":
            job.fatal = failures
            return None
        job.failures += failures
        if reader is not None:
            reader.skip()
        return np.full(answer_shape(job.batch, rows), np.nan)

    def _where(self, job: _Job, unit: int) -> str:
        return failure_of(job.batch, job.layout, self._streams, unit, "", "").where(self._streams.seed)


def _leaves_in_block(batch: Batch, layout: Layout) -> int:
    """Return how many leaves are reduced at once: a power of two that keeps their numbers in the cache."""
    if layout.rows > 1:
        return 1
    entries = batch.width ** (2 if batch.covariance else 1) + layout.parts * batch.entries
    if batch.outputs is not None:
        entries += layout.parts * sum(batch.outputs.shapes.entries)
    return min(_BLOCK_LEAVES, 1 << max(0, (_BLOCK_ENTRIES // entries).bit_length() - 1))


def _never(answer: Any) -> bool:
    return False


def _is_finite_float(answer: Any) -> bool:
    return isinstance(answer, float) and isfinite(answer)


def _is_finite_vector(size: int) -> Callable[[Any], bool]:
    """Return a quick test that passes most good gradients and no bad one."""
    shape, double = (size,), np.dtype(float)

    def test(answer: Any) -> bool:
        if type(answer) is not np.ndarray or answer.shape != shape or answer.dtype is not double:
            return False
        return isfinite(sum(answer.tolist())) if size <= _SHORT_VECTOR else bool(np.isfinite(answer).all())

    return test
