"""Rounds on Ray: work goes to workers as they free up, and a straggler's work to a second worker."""

import logging
import math
import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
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
from .base import Executor, Workers
from .capacity import Capacity
from .host import Loss, Reply, Setup
from .meter import Meter, NodeMeter, Tally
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
class _OpenRound:
    """A round with its tasks under way. `units` is the time of a unit of each batch, as of turn `timed`."""

    backlog: Backlog
    tally: Tally
    number: int
    calls: int
    batches: tuple[bytes | None, tuple[Any, ...]]
    units: list[float]
    timed: int
    whole: float
    tasks: set["_Task"] = field(default_factory=set)

    @property
    def is_over(self) -> bool:
        return not self.backlog.waiting and not any(self.backlog.matters(task.spans) for task in self.tasks)


@dataclass(eq=False)
class _Task:
    """Spans that `runners` workers are at; the first answer counts. `greeting` shows a worker was alive."""

    round: _OpenRound
    spans: list[Span]
    began: float
    first: Member
    runners: int = 0
    duplicated: bool = False
    greeting: Any = None


class RayExecutor(Executor):
    def __init__(self, pool: Pool, policy: FailurePolicy, meter: Meter) -> None:
        self.spare_calls = 0
        self._pool, self._policy, self._meter = pool, policy, meter
        self._pace = Pace()
        self._open: dict[Round, _OpenRound] = {}
        self._waiting: dict[_OpenRound, None] = {}
        self._over: dict[_OpenRound, None] = {}
        self._submitted = self._turn = 0
        self._next_look = 0.0
        self._charged = 0
        self._patience = _LEAST_PATIENCE
        self._slow_answers = 0

    def submit(self, work: Round, tally: Tally) -> None:
        backlog = Backlog(work, self._policy, self._meter, self._pool.is_alive)
        calls, units = backlog.calls(backlog.waiting), self._pace.unit_seconds(work)
        whole = seconds_of(backlog.waiting, units)
        self._submitted += 1
        self._open[work] = _OpenRound(
            backlog, tally, self._submitted, calls, _for_the_wire(work), units, self._turn, whole
        )
        self._file(self._open[work])
        self._meter.open_round(calls)
        self._next_look = 0.0

    @property
    def room(self) -> tuple[int, int]:
        return len(self._pool.idle), self._pool.size

    def wait(self, deadline: float = math.inf, for_room: bool = False) -> Round | None:
        if len(self._open) > 1:
            # Workers have finished while the driver took a step. They get new work before it takes the next.
            self._pump(0.0)
        while True:
            if monotonic() < deadline:
                self._hand_out(for_room)
            for each in self._over:
                self.cancel(each.backlog.work)
                each.backlog.finish()
                return each.backlog.work
            if (left := deadline - monotonic()) <= 0 or (for_room and self._pool.idle):
                return None
            if self._pool.size:
                self._pump(min(self._duplicate_stragglers(), left))
            else:
                self._pool.await_workers(1)

    def cancel(self, work: Round) -> None:
        if (closed := self._open.pop(work, None)) is not None:
            closed.tasks.clear()
            self._waiting.pop(closed, None)
            self._over.pop(closed, None)
            self._meter.close_round(closed.calls)

    def _file(self, each: _OpenRound) -> None:
        """Note whether a round has units waiting or is over, so that no wait looks through all of them."""
        if each.backlog.waiting:
            self._waiting[each] = None
        else:
            self._waiting.pop(each, None)
        if each.is_over:
            self._over[each] = None

    def usage(self) -> Usage:
        return self._meter.usage()

    def reset_usage(self) -> None:
        self.spare_calls -= self._meter.repeated_calls - self._charged
        self._charged = 0
        self._meter.reset()

    def _pump(self, seconds: float) -> None:
        self._pool.pump(seconds)
        self._turn += 1

    def _units(self, each: _OpenRound) -> list[float]:
        if each.timed != self._turn and each.backlog.work in self._open:
            each.units, each.timed = self._pace.unit_seconds(each.backlog.work), self._turn
        return each.units

    def _seconds_waiting(self, each: _OpenRound) -> float:
        return seconds_of(each.backlog.waiting, self._units(each))

    def _hand_out(self, more_to_come: bool) -> None:
        """Serve the oldest round first: the sooner one ends, the sooner its run has more work."""
        idle, workers, now = self._pool.idle, self._pool.size, monotonic()
        if not (idle and self._waiting):
            return
        waiting = sorted(self._waiting, key=lambda each: each.number)
        # A slow worker that is due another try takes its turn, or its recovery or death would go unseen.
        idle.sort(key=lambda member: member.speed.slowness if now < member.speed.retry_at else 1.0)
        resting = not more_to_come and any(now < member.speed.retry_at for member in idle)
        all_left = sum(map(self._seconds_waiting, waiting)) if resting else 0.0
        for each in waiting:
            backlog, units, left = each.backlog, self._units(each), self._seconds_waiting(each)
            while backlog.waiting:
                speed, unit = idle[0].speed, units[backlog.waiting[0][0]]
                # Near the end of the work, a slow worker's call would outlast all the others.
                late = resting and speed.slowness * unit * self._pace.margin > all_left / workers + 2 * unit
                if late and now < speed.retry_at and any(other.tasks for other in self._open.values()):
                    return
                seconds = self._pace.task_seconds(left, max(each.whole, left), workers, speed)
                task = _Task(each, backlog.take(seconds, units), now, idle[0])
                if backlog.is_suspect(task.spans):
                    task.greeting = idle[0].actor.greet.remote()
                each.tasks.add(task)
                self._file(each)
                self._send(task, idle.pop(0))
                if not idle:
                    return

    def _duplicate_stragglers(self) -> float:
        """Give idle workers the tasks that are overdue. Return the time until it is worth looking again."""
        idle, now = self._pool.idle, monotonic()
        if not idle or self.spare_calls <= 0:
            return math.inf
        if now >= self._next_look:
            slowest = max(max(self._units(each), default=0.0) for each in self._open.values())
            if slowest < QUICK_SECONDS:
                return math.inf
            self._next_look = now + slowest / 4
            self.spare_calls -= self._meter.repeated_calls - self._charged
            idle.sort(key=lambda member: member.speed.slowness)
            tasks = (task for each in self._open.values() for task in each.tasks)
            for task in sorted(tasks, key=lambda task: task.began):
                if not idle:
                    break
                if (
                    self._is_overdue(task, now, idle[0])
                    and (calls := task.round.backlog.calls(task.spans)) <= self.spare_calls
                ):
                    self.spare_calls -= calls
                    self._meter.repeated_calls += calls
                    task.round.tally.repeated_calls += calls
                    task.duplicated = True
                    self._send(task, idle.pop(0))
            self._charged = self._meter.repeated_calls
        return self._next_look - now

    def _is_overdue(self, task: _Task, now: float, helper: Member) -> bool:
        """Whether `helper`, starting afresh, may well finish first. A long call is long on any worker."""
        if task.duplicated or task.greeting is not None:
            return False
        units = self._units(task.round)
        if any(units[index] < QUICK_SECONDS for index, _, _ in task.spans):
            return False
        speed, margin = task.first.speed, self._pace.margin
        ratio = (now - task.began) / seconds_of(task.spans, units)
        if ratio > self._patience * margin * max(speed.slowness, helper.speed.slowness):
            return True
        slowness = (
            speed.slowness if speed.slow else speed.slowness_after(max(ratio, 1), self._pace.unevenness)
        )
        hopeless = slowness > _HOPELESS_SLOWNESS * helper.speed.slowness
        return hopeless and ratio > helper.speed.slowness

    def _send(self, task: _Task, member: Member) -> None:
        each = task.round
        inline, stored = each.batches if member.round != each.number else (None, ())
        member.round = each.number
        limit = allowance(seconds_of(task.spans, self._units(each)), self._pool.size)
        request = pickle.dumps((each.backlog.work.seed, task.spans, limit, inline))
        task.runners += 1
        self._pool.expect(member.actor.work.remote(request, *stored), partial(self._answered, task, member))

    def _answered(self, task: _Task, member: Member, done: Future) -> None:
        assert member.node is not None
        task.runners -= 1
        each, blame = task.round, True
        if (error := done.exception()) is None:
            self._pool.idle.append(member)
            reply = read_reply(done.result())
        else:
            logger.warning("A worker on %s was lost. Its work goes to another.", member.node.name)
            self._pool.drop(member)
            reply = Reply(loss=Loss(DEATH, f"Ray says: {error}"))
            blame = task.greeting is None or task.greeting.future().exception() is None
        if isinstance(reply, DistributedSAError):
            if task in each.tasks:
                raise reply
            return
        self._learn(member.speed, each.backlog.work, self._units(each), reply)
        if task not in each.tasks or (reply.loss is not None and task.runners):
            # The other runner has answered, or still may.
            if reply.loss is not None:
                self._note(task, reply.loss, member.node)
            return
        each.tasks.remove(task)
        if task.duplicated:
            # Wait longer next time if the duplicate was in vain.
            self._patience *= 1.5 if member is task.first else 1 / 1.5
            self._patience = min(max(self._patience, _LEAST_PATIENCE), _MOST_PATIENCE)
        with self._meter.charging(each.tally, member.node):
            if reply.loss is None:
                each.backlog.accept(task.spans, reply, member.node)
            else:
                each.backlog.lose(task.spans, reply.loss, member.node, blame)
        self._file(each)

    def _note(self, task: _Task, loss: Loss, node: NodeMeter) -> None:
        """Record a needless task's loss with the open round of its run or, if that has ended, with any."""
        if not self._open:
            return
        current = min(self._open.values(), key=lambda each: each.tally is not task.round.tally)
        with self._meter.charging(current.tally, node):
            current.backlog.note(task.round.backlog.work, task.spans, loss, node)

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
