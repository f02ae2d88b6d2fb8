"""The units of a round that wait for a worker, and what becomes of those that come back undone."""

import logging
from bisect import insort
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from math import ceil

import numpy as np

from ..sampling.failures import DEATH, TIMEOUT, FailurePolicy
from ..sampling.pieces import Answers, Piece, piece_of_unit
from ..sampling.round import Round, Span
from .host import Loss, Reply
from .meter import Meter, NodeMeter

logger = logging.getLogger(__name__)

_SUSPECT_PARTS = 16
_MOST_LOST_NODES = 8


class Backlog:
    """Hands out a round's units in order, so that the first call to fail is the same on any workers.

    Work whose worker died is suspect: it goes out again in parts, each alone, until it is done or one call is
    left to blame. `alive` tells whether a node is still up, for a death along with its node blames no call.
    """

    def __init__(
        self,
        work: Round,
        policy: FailurePolicy,
        meter: Meter,
        alive: Callable[[str], bool] = lambda node: True,
    ) -> None:
        self.work = work
        self.waiting = work.missing()
        self._policy, self._meter, self._alive = policy, meter, alive
        self._suspects: set[Span] = set()
        self._strikes: defaultdict[tuple[int, int, str], list[str]] = defaultdict(list)
        self._fatal: tuple[int, Piece] | None = None

    def calls(self, spans: Sequence[Span]) -> int:
        return sum(self.work.layouts[index].calls(start, stop) for index, start, stop in spans)

    def is_suspect(self, spans: Sequence[Span]) -> bool:
        return spans[0] in self._suspects

    def matters(self, spans: Sequence[Span]) -> bool:
        """Whether the spans start before any fatal call."""
        return self._fatal is None or spans[0][:2] < (self._fatal[0], self._fatal[1].start)

    def take(self, seconds: float, unit_seconds: Sequence[float]) -> list[Span]:
        """Remove and return about `seconds` of work, given the time of a unit of each batch."""
        spans: list[Span] = []
        while self.waiting and (seconds > 0 or not spans):
            index, start, stop = self.waiting[0]
            if self.waiting[0] in self._suspects:
                return spans or [self.waiting.pop(0)]
            wanted = min(seconds / unit_seconds[index], stop - start)
            end = start + max(1, ceil(wanted - 1e-6))
            spans.append((index, start, end))
            seconds -= (end - start + 1e-6) * unit_seconds[index]
            self.waiting[:1] = [(index, end, stop)] if end < stop else []
        return spans

    def accept(self, spans: Sequence[Span], reply: Reply, node: NodeMeter) -> None:
        """Add what a worker did of the spans to the round, and put the rest back."""
        if reply.loss is not None:
            self.lose(spans, reply.loss, node)
            return
        reached = {}
        for index, piece, seconds in reply.pieces:
            layout = self.work.layouts[index]
            self._meter.count_work(node, 0 if piece.fatal else layout.calls(piece.start, piece.stop), seconds)
            if piece.failures:
                self._count_failures(piece, node)
            piece.answers = [
                Answers(each.start, each.values, each.seconds, node.name, each.named)
                for each in piece.answers
            ]
            reached[index, piece.start] = piece.stop
            self._add(index, piece)
        for index, start, stop in spans:
            while start < stop and (index, start) in reached:
                start = reached[index, start]
            self._put_back((index, start, stop))

    def lose(self, spans: Sequence[Span], loss: Loss, node: NodeMeter, blame: bool = True) -> None:
        """Put back spans that came to nothing. Without `blame`, the worker was dead before it got them."""
        if not blame:
            self.note(self.work, spans, loss, node)
            for span in spans:
                self._put_back(span)
            return
        call, (index, start, stop) = loss.call, spans[0]
        if call is None and len(spans) == 1 and stop - start == 1:
            call = index, start
        node.failures += 1
        if call is None:
            self._meter.repeated_calls += self.calls(spans)
            detail = f"{loss.detail}\nThe worker held {self.calls(spans):,} calls, from this one on."
            self.work.record(index, start, self.work.describe(index, start, loss.kind, detail, node.name))
            for index, start, stop in spans:
                step = ceil((stop - start) / _SUSPECT_PARTS)
                for low in range(start, stop, step):
                    self._put_back((index, low, min(stop, low + step)), suspect=True)
            return
        for index, start, stop in spans:
            if index == call[0] and start <= call[1] < stop:
                self._meter.repeated_calls += self.calls([(index, start, call[1] + 1)])
                self._put_back((index, start, call[1]))
                self._put_back((index, call[1] + 1, stop))
            else:
                self._meter.repeated_calls += self.calls([(index, start, stop)]) * ((index, start) < call)
                self._put_back((index, start, stop))
        self._strike(*call, loss, node)

    def note(self, work: Round, spans: Sequence[Span], loss: Loss, node: NodeMeter) -> None:
        """Record a loss that counts against no call. The spans may be of an earlier round."""
        index, unit = loss.call or spans[0][:2]
        node.failures += 1
        self.work.record(0, -1, work.describe(index, unit, loss.kind, loss.detail, node.name))

    def finish(self) -> None:
        """Raise the first fatal failure, once all the work before it is in."""
        if self._fatal is not None:
            self.work.add(*self._fatal)

    def _strike(self, index: int, unit: int, loss: Loss, node: NodeMeter) -> None:
        nodes = self._strikes[index, unit, loss.kind]
        nodes.append(node.name)
        tries = self._policy.tries(loss.kind)
        given_up = len(nodes) >= tries and (
            loss.kind == TIMEOUT
            or sum(map(self._alive, nodes)) >= tries
            or len(nodes) >= tries + _MOST_LOST_NODES
        )
        detail = loss.detail
        if given_up and loss.kind == DEATH:
            detail = f"This sample killed every worker that it met, {len(nodes)} in all. {detail}"
        elif given_up:
            detail += f" That happened on each of {tries} tries." if tries > 1 else ""
        failure = self.work.describe(index, unit, loss.kind, detail, node.name)
        self.work.record(index, unit, failure)
        if not given_up:
            if loss.kind == TIMEOUT:
                logger.warning("%s timed out on sample %d. Trying it again.", failure.oracle, failure.sample)
            self._put_back((index, unit, unit + 1), suspect=True)
            return
        self._meter.repeated_calls -= failure.rows
        batch = self.work.batches[index]
        piece = piece_of_unit(batch, unit, np.full((failure.rows, batch.entries), np.nan), np.nan, node.name)
        piece.fatal = loss.kind == DEATH or self._policy.on_error != "shorten"
        node.calls += 0 if piece.fatal else failure.rows
        self._add(index, piece)

    def _count_failures(self, piece: Piece, node: NodeMeter) -> None:
        piece.failures = [replace(failure, node=node.name) for failure in piece.failures]
        node.failures += len(piece.failures)
        retried = [failure.rows for failure in piece.failures if self._policy.tries(failure.kind) > 1]
        self._meter.repeated_calls += sum(retried[:-1] if piece.fatal else retried)

    def _add(self, index: int, piece: Piece) -> None:
        if not piece.fatal:
            self.work.add(index, piece)
        elif self.matters([(index, piece.start, piece.stop)]):
            self._fatal = index, piece
            self.waiting = [span for span in self.waiting if self.matters([span])]

    def _put_back(self, span: Span, suspect: bool = False) -> None:
        if span[1] < span[2] and self.matters([span]):
            insort(self.waiting, span)
            if suspect:
                self._suspects.add(span)
