"""Rounds on Ray: work goes to workers as they free up, and a straggler's work to a second worker."""

import logging
import math
import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from time import monotonic
from typing import Any

import cloudpickle
import ray

from ..errors import DistributedSAError
from ..sampling.factory import Factory
from ..sampling.failures import DEATH, FailurePolicy
from ..sampling.round import Round, Span
from ..usage import Usage
from .backlog import Backlog
from .base import Workers
from .capacity import Capacity
from .host import Loss, Reply, Setup
from .meter import Meter
from .pace import Pace, allowance, seconds_of
from .pool import Future, Member, Pool
from .private import PrivateRay
from .shipping import local_surroundings, pack, portable_surroundings
from .wire import read_reply, write_batches

logger = logging.getLogger(__name__)

_INLINE_BYTES = 50_000
# Calls quicker than this are never duplicated, and say nothing of a worker's speed.
_QUICK_SECONDS = 0.02
_STRAGGLING = 2.5
_SLOW_LAG = math.log(2.5)


@dataclass(eq=False)
class _Task:
    """Spans that `runners` workers are at; the first answer counts. `greeting` shows a worker was alive."""

    spans: list[Span]
    began: float
    on_slow_worker: bool
    runners: int = 0
    duplicated: bool = False
    greeting: Any = None


class RayExecutor:
    def __init__(self, pool: Pool, policy: FailurePolicy, meter: Meter) -> None:
        self.spare_calls = 0
        self._pool, self._policy, self._meter = pool, policy, meter
        self._pace = Pace()
        self._tasks: set[_Task] = set()
        self._round = 0
        self._charged = 0

    def run(self, work: Round) -> None:
        backlog = self._backlog = Backlog(work, self._policy, self._meter, self._pool.is_alive)
        with self._meter.round(backlog.calls(backlog.waiting)):
            self._round += 1
            self._tasks.clear()
            self._batches = _for_the_wire(work)
            self._units = self._pace.unit_seconds(work)
            self._whole = seconds_of(backlog.waiting, self._units)
            self._next_look = 0.0
            while backlog.waiting or any(backlog.matters(task.spans) for task in self._tasks):
                if not self._pool.size:
                    self._pool.await_workers(1)
                self._units = self._pace.unit_seconds(work)
                self._hand_out()
                self._pool.pump(self._duplicate_stragglers())
            backlog.finish()

    def usage(self) -> Usage:
        return self._meter.usage()

    def reset_usage(self) -> None:
        self.spare_calls -= self._meter.repeated_calls - self._charged
        self._charged = 0
        self._meter.reset()

    def _hand_out(self) -> None:
        backlog, idle, workers = self._backlog, self._pool.idle, self._pool.size
        if not (idle and backlog.waiting):
            return
        left = seconds_of(backlog.waiting, self._units)
        seconds = self._pace.task_seconds(left, max(self._whole, left), workers)
        margin = self._pace.margin
        idle.sort(key=lambda member: max(member.lag, _SLOW_LAG))
        while idle and backlog.waiting:
            lag, unit = idle[0].lag, self._units[backlog.waiting[0][0]]
            # Near the end of a round, a slow worker's call would outlast all the others.
            if lag > _SLOW_LAG and self._tasks and math.exp(lag) * unit * margin > left / workers + 2 * unit:
                break
            task = _Task(backlog.take(seconds, self._units), monotonic(), lag > _SLOW_LAG)
            if backlog.is_suspect(task.spans):
                task.greeting = idle[0].actor.greet.remote()
            self._tasks.add(task)
            self._send(task, idle.pop(0))

    def _duplicate_stragglers(self) -> float:
        """Give idle workers the tasks that are overdue. Return the time until it is worth looking again."""
        idle, now, slowest = self._pool.idle, monotonic(), max(self._units, default=0.0)
        if not idle or slowest < _QUICK_SECONDS or self.spare_calls <= 0:
            return math.inf
        if now >= self._next_look:
            self._next_look = now + slowest / 4
            self.spare_calls -= self._meter.repeated_calls - self._charged
            idle.sort(key=lambda member: member.lag)
            for task in sorted(self._tasks, key=lambda task: task.began):
                if not idle or idle[0].lag > _SLOW_LAG:
                    break
                if (
                    self._is_overdue(task, now)
                    and (calls := self._backlog.calls(task.spans)) <= self.spare_calls
                ):
                    self.spare_calls -= calls
                    self._meter.repeated_calls += calls
                    task.duplicated = True
                    self._send(task, idle.pop(0))
            self._charged = self._meter.repeated_calls
        return self._next_look - now

    def _is_overdue(self, task: _Task, now: float) -> bool:
        patience = 1 if task.on_slow_worker else _STRAGGLING * self._pace.margin
        return (
            not task.duplicated
            and task.greeting is None
            and all(self._units[index] >= _QUICK_SECONDS for index, _, _ in task.spans)
            and now > task.began + patience * seconds_of(task.spans, self._units)
        )

    def _send(self, task: _Task, member: Member) -> None:
        expected = seconds_of(task.spans, self._units)
        inline, stored = self._batches if member.round != self._round else (None, ())
        member.round = self._round
        limit = allowance(expected, self._pool.size)
        request = pickle.dumps((self._backlog.work.seed, task.spans, limit, inline))
        task.runners += 1
        handler = partial(self._answered, task, member, self._backlog.work, self._units)
        self._pool.expect(member.actor.work.remote(request, *stored), handler)

    def _answered(self, task: _Task, member: Member, work: Round, units: list[float], done: Future) -> None:
        assert member.node is not None
        task.runners -= 1
        blame = True
        if (error := done.exception()) is None:
            self._pool.idle.append(member)
            reply = read_reply(done.result())
        else:
            logger.warning("A worker on %s was lost. Its work goes to another.", member.node.name)
            self._pool.drop(member)
            reply = Reply(loss=Loss(DEATH, f"Ray says: {error}"))
            blame = task.greeting is None or task.greeting.future().exception() is None
        if isinstance(reply, DistributedSAError):
            if task in self._tasks:
                raise reply
            return
        self._learn(member, work, units, reply)
        if task not in self._tasks or (reply.loss is not None and task.runners):
            # The other runner has answered, or still may.
            if reply.loss is not None:
                self._backlog.note(work, task.spans, reply.loss, member.node)
            return
        self._tasks.remove(task)
        if reply.loss is None:
            self._backlog.accept(task.spans, reply, member.node)
        else:
            self._backlog.lose(task.spans, reply.loss, member.node, blame)

    def _learn(self, member: Member, work: Round, units: list[float], reply: Reply) -> None:
        taken = sum(seconds for _, _, seconds in reply.pieces)
        expected = seconds_of([(index, piece.start, piece.stop) for index, piece, _ in reply.pieces], units)
        if taken and all(self._pace.knows(work.batches[index].oracle) for index, _, _ in reply.pieces):
            self._pace.record_surprise(taken / expected)
            if max(taken, expected) > _QUICK_SECONDS:
                member.lag += 0.4 * (max(-1, math.log(taken / expected)) - member.lag)
        if member.lag <= _SLOW_LAG:
            for index, piece, seconds in reply.pieces:
                calls = work.layouts[index].calls(piece.start, piece.stop)
                self._pace.record(work.batches[index].oracle, calls, seconds)


def _for_the_wire(work: Round) -> tuple[bytes | None, tuple[Any, ...]]:
    """Large batches go through the object store, once to each node, where workers read them in place."""
    weights = sum(batch.contrasts.size for batch in work.batches if batch.contrasts is not None)
    if 8 * sum(batch.points.size for batch in work.batches) + 16 * weights > _INLINE_BYTES:
        return None, (ray.put(work.batches),)
    return write_batches(work.batches), ()


@contextmanager
def open_remote(
    setup: Setup, workers: Workers, private: PrivateRay | None, meter: Meter
) -> Iterator[RayExecutor]:
    capacity = Capacity(workers, private is not None)
    capacity.refuse_too_many()
    surroundings = (
        portable_surroundings() if private is None else local_surroundings(private.changed_variables())
    )
    # Ray's pickler knows Ray's own objects, but would make the supervised subprocess import Ray.
    packed = pack(setup, cloudpickle if setup.supervised else ray.cloudpickle)
    timeout = setup.policy.timeout if setup.supervised else None
    pool = Pool(workers, capacity, (ray.put(packed), ray.put(surroundings), setup.threads, timeout), meter)
    del packed
    try:
        pool.gather()
        meter.start()
        yield RayExecutor(pool, setup.policy, meter)
    finally:
        pool.close(patient=any(isinstance(each, Factory) for each in (setup.oracle.fun, setup.oracle.grad)))
