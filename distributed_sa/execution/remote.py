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
from ..results.usage import Usage
from ..sampling.factory import Factory
from ..sampling.failures import DEATH, FailurePolicy
from ..sampling.round import Round, Span
from .backlog import Backlog
from .base import Workers
from .capacity import Capacity
from .host import Loss, Reply, Setup
from .meter import Meter
from .pace import QUICK_SECONDS, Pace, allowance, seconds_of
from .pool import Future, Member, Pool
from .private import PrivateRay
from .shipping import local_surroundings, pack, portable_surroundings
from .speed import LEAST_SLOWNESS, Speed
from .wire import read_reply, write_batches

logger = logging.getLogger(__name__)

_INLINE_BYTES = 50_000
_LEAST_PATIENCE, _MOST_PATIENCE = 2.5, 20
_HOPELESS_SLOWNESS = 2
_MOST_SURPRISE = 3


@dataclass(eq=False)
class _Task:
    """Spans that `runners` workers are at; the first answer counts. `greeting` shows a worker was alive."""

    spans: list[Span]
    began: float
    first: Member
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
        self._patience = _LEAST_PATIENCE
        self._slow_answers = 0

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
        whole, now = max(self._whole, left), monotonic()
        # A slow worker that is due another try takes its turn, or its recovery or death would go unseen.
        idle.sort(key=lambda member: member.speed.slowness if now < member.speed.retry_at else 1.0)
        while idle and backlog.waiting:
            speed, unit = idle[0].speed, self._units[backlog.waiting[0][0]]
            # Near the end of a round, a slow worker's call would outlast all the others.
            late = speed.slowness * unit * self._pace.margin > left / workers + 2 * unit
            if late and now < speed.retry_at and self._tasks:
                break
            seconds = self._pace.task_seconds(left, whole, workers, speed)
            task = _Task(backlog.take(seconds, self._units), now, idle[0])
            if backlog.is_suspect(task.spans):
                task.greeting = idle[0].actor.greet.remote()
            self._tasks.add(task)
            self._send(task, idle.pop(0))

    def _duplicate_stragglers(self) -> float:
        """Give idle workers the tasks that are overdue. Return the time until it is worth looking again."""
        idle, now, slowest = self._pool.idle, monotonic(), max(self._units, default=0.0)
        if not idle or slowest < QUICK_SECONDS or self.spare_calls <= 0:
            return math.inf
        if now >= self._next_look:
            self._next_look = now + slowest / 4
            self.spare_calls -= self._meter.repeated_calls - self._charged
            idle.sort(key=lambda member: member.speed.slowness)
            for task in sorted(self._tasks, key=lambda task: task.began):
                if not idle:
                    break
                if (
                    self._is_overdue(task, now, idle[0])
                    and (calls := self._backlog.calls(task.spans)) <= self.spare_calls
                ):
                    self.spare_calls -= calls
                    self._meter.repeated_calls += calls
                    task.duplicated = True
                    self._send(task, idle.pop(0))
            self._charged = self._meter.repeated_calls
        return self._next_look - now

    def _is_overdue(self, task: _Task, now: float, helper: Member) -> bool:
        """Whether `helper`, starting afresh, may well finish first. A long call is long on any worker."""
        if task.duplicated or task.greeting is not None:
            return False
        if any(self._units[index] < QUICK_SECONDS for index, _, _ in task.spans):
            return False
        speed, margin = task.first.speed, self._pace.margin
        ratio = (now - task.began) / seconds_of(task.spans, self._units)
        if ratio > self._patience * margin * max(speed.slowness, helper.speed.slowness):
            return True
        slowness = (
            speed.slowness if speed.slow else speed.slowness_after(max(ratio, 1), self._pace.unevenness)
        )
        hopeless = slowness > _HOPELESS_SLOWNESS * helper.speed.slowness
        return hopeless and ratio > helper.speed.slowness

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
        self._learn(member.speed, work, self._units if work is self._backlog.work else units, reply)
        if task not in self._tasks or (reply.loss is not None and task.runners):
            # The other runner has answered, or still may.
            if reply.loss is not None:
                self._backlog.note(work, task.spans, reply.loss, member.node)
            return
        self._tasks.remove(task)
        if task.duplicated:
            # Wait longer next time if the duplicate was in vain.
            self._patience *= 1.5 if member is task.first else 1 / 1.5
            self._patience = min(max(self._patience, _LEAST_PATIENCE), _MOST_PATIENCE)
        if reply.loss is None:
            self._backlog.accept(task.spans, reply, member.node)
        else:
            self._backlog.lose(task.spans, reply.loss, member.node, blame)

    def _learn(self, speed: Speed, work: Round, units: list[float], reply: Reply) -> None:
        """Update a worker's speed, and the pace from workers that are not slow."""
        pace, was_slow, share = self._pace, speed.slow, 1.0
        taken = sum(seconds for _, _, seconds in reply.pieces)
        speed.tasks += 1
        if taken and all(pace.knows(work.batches[index].oracle) for index, _, _ in reply.pieces):
            done = [(index, piece.start, piece.stop) for index, piece, _ in reply.pieces]
            expected = seconds_of(done, units)
            if was_slow or max(taken, expected) > QUICK_SECONDS:
                speed.record(taken, expected, pace.unevenness, monotonic())
            if not was_slow:
                pace.record_surprise(taken / expected)
            self._slow_answers = self._slow_answers + 1 if taken > LEAST_SLOWNESS * expected else 0
            if self._slow_answers > self._pool.size + 3:
                # Every worker seems slow, so it is the calls that have become dearer.
                pace = self._pace = Pace()
                self._slow_answers = 0
                self._pool.forget_speeds()
            elif speed.slow and was_slow:
                return
            elif speed.slow:
                share = min(1.0, _MOST_SURPRISE * expected / taken)
        for index, piece, seconds in reply.pieces:
            calls = work.layouts[index].calls(piece.start, piece.stop)
            pace.record(work.batches[index].oracle, calls, share * seconds)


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
