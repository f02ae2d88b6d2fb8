"""The actors of a run: starting them, replacing the dead, growing with the cluster, and releasing them."""

import logging
import threading
import time
from collections.abc import Callable
from concurrent import futures
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from queue import Empty, SimpleQueue
from time import monotonic
from typing import Any

import ray

from ..errors import ClusterError, DistributedSAError
from .actor import Worker
from .base import Workers
from .capacity import Capacity
from .drift import warn_of
from .meter import Meter, NodeMeter
from .processes import kill_marked, marked
from .speed import Speed

logger = logging.getLogger(__name__)

_SURVEY_SECONDS = 2
_REMINDER_SECONDS = 30
_GATHERING_SECONDS = 5
_WAIT_SECONDS, _WAIT_WHEN_FULL_SECONDS = 600, 30
_CLOSING_SECONDS, _CLOSING_BUSY_SECONDS = 30, 2
_FORWARDING_SECONDS = 0.8
"""Ray looks for new workers' output twice a second, and then reads it ten times a second."""
_Actor: Any = ray.remote(Worker)
Future = futures.Future[Any]


@dataclass(eq=False)
class Member:
    """An actor. It has a `node` once Ray has placed it, and holds the batches of round number `round`."""

    actor: Any
    node: NodeMeter | None = None
    ready: bool = False
    round: int = 0
    speed: Speed = field(default_factory=Speed)


class Pool:
    """All remote waits happen in `pump`, which runs the handler of each answer in the driver's thread."""

    def __init__(self, workers: Workers, capacity: Capacity, load: tuple[Any, ...], meter: Meter) -> None:
        self.idle: list[Member] = []
        self.size = 0
        self._workers, self._capacity, self._load, self._meter = workers, capacity, load, meter
        self._members: set[Member] = set()
        self._events: SimpleQueue[tuple[Callable[[Future], None], Future]] = SimpleQueue()
        self._node_ids: dict[str, str] = {}
        self._marks: set[int] = set()
        self._drifted: set[str] = set()
        self._target = workers.count or max(capacity.free, workers.minimum or 1)
        self._failed_starts = 0
        self._last_error: DistributedSAError | None = None
        self._gathered = False
        self._surveyed = self._changed = monotonic()

    def gather(self) -> None:
        """Start the workers. Wait for the minimum, and for others that fit as long as they keep arriving."""
        self._fill()
        capacity, least = self._capacity, self._workers.minimum or 1
        hoped = min(self._target, capacity.total if capacity.private else capacity.free)
        full = not capacity.free and self._workers.minimum is None and not capacity.autoscaling
        self.await_workers(least, _WAIT_WHEN_FULL_SECONDS if full else _WAIT_SECONDS)
        while self.size < hoped and monotonic() < self._changed + _GATHERING_SECONDS:
            self.pump(0.1)
        if self.size < self._target:
            logger.info(
                "Starting with %d of %d workers; the others join when they can.", self.size, self._target
            )
        self._gathered = True

    def await_workers(self, least: int, seconds: float = _WAIT_SECONDS) -> None:
        """Wait until `least` are ready. The time it takes to build a simulator doesn't count as waiting."""
        seconds = self._workers.wait or seconds
        began = monotonic()
        reminder = began + (_REMINDER_SECONDS / 2 if self._capacity.total >= least else 0)
        while self.size < least:
            placed = sum(member.node is not None for member in self._members)
            if len(self._members) < least and self._last_error is not None:
                raise self._last_error
            if placed < least and monotonic() > began + seconds:
                raise ClusterError(
                    f"Only {placed} of the {least} workers needed came within {seconds:g} s: "
                    f"{self._capacity.describe()}. Free or add resources, or raise Workers.wait."
                )
            if placed < least and monotonic() >= reminder:
                reminder = monotonic() + _REMINDER_SECONDS
                message = "Waiting up to %.0f s for workers, with %d of %d there: %s."
                logger.warning(
                    message, began + seconds - monotonic(), placed, least, self._capacity.describe()
                )
            self.pump(0.1)

    def expect(self, reference: Any, handler: Callable[[Future], None]) -> None:
        # The reference rides along, since Ray forgets an answer that nothing refers to.
        reference.future().add_done_callback(lambda done, _=reference: self._events.put((handler, done)))

    def pump(self, seconds: float) -> None:
        """Handle the answers that have come, waiting up to `seconds` for the first."""
        with suppress(Empty):
            handler, done = self._events.get(timeout=min(seconds, _SURVEY_SECONDS))
            while True:
                handler(done)
                handler, done = self._events.get_nowait()
        if monotonic() > self._surveyed + _SURVEY_SECONDS:
            self._survey()

    def forget_speeds(self) -> None:
        for member in self._members:
            member.speed = Speed()

    def is_alive(self, node: str) -> bool:
        self._capacity.refresh()
        return self._node_ids[node] in self._capacity.nodes

    def drop(self, member: Member) -> None:
        """Give up on an actor, which may only be out of reach, and ask for another."""
        self._members.remove(member)
        if member.ready:
            assert member.node is not None
            self.size -= 1
            self._meter.count_workers(member.node, -1)
        ray.kill(member.actor)
        self._fill()

    def close(self, patient: bool) -> None:
        """Let the workers close their simulators, then kill them. If `patient`, busy ones get a moment."""
        try:
            closing = {member: member.actor.close.remote() for member in self._members if member.ready}
            answers = {member: reference.future() for member, reference in closing.items()}
            futures.wait(answers.values(), _CLOSING_BUSY_SECONDS if patient else 0)
            futures.wait(
                [answers[member] for member in self.idle],
                _CLOSING_SECONDS if patient else _CLOSING_BUSY_SECONDS,
            )
            # The oracle's last words, often the reason for an error, would be lost with the connection.
            silences = [each.result() for each in answers.values() if each.done() and not each.exception()]
            time.sleep(_FORWARDING_SECONDS - min([_FORWARDING_SECONDS, *silences]))
        finally:
            # Where the cluster has gone down, killing blocks for a minute.
            killer = threading.Thread(target=self._kill_all, daemon=True)
            killer.start()
            killer.join(_CLOSING_BUSY_SECONDS + len(self._members) / 50)
            # On other nodes, each worker's guard does this.
            deadline = monotonic() + 0.2
            while marked(self._marks) and monotonic() < deadline:
                time.sleep(0.01)
            kill_marked(self._marks)

    def _kill_all(self) -> None:
        for member in self._members:
            ray.kill(member.actor)
        self._capacity.note_release()

    def _survey(self) -> None:
        self._surveyed = monotonic()
        if self._capacity.private:
            return
        known = self._capacity.nodes
        self._capacity.refresh()
        if self._capacity.nodes - known:
            self._failed_starts = 0
        if self._workers.count is None:
            placed = sum(member.node is not None for member in self._members)
            self._target = max(self._target, min(self._capacity.total, placed + self._capacity.free))
        self._fill()

    def _fill(self) -> None:
        """Ask for actors up to the target. Those that don't fit stay pending, for an autoscaler to see."""
        while len(self._members) < self._target and self._failed_starts < self._target + 4:
            member = Member(_Actor.options(**self._capacity.actor_options).remote())
            self._members.add(member)
            self.expect(member.actor.greet.remote(), partial(self._placed, member))

    def _placed(self, member: Member, done: Future) -> None:
        if (error := done.exception()) is not None:
            self._failed_start(member, ClusterError(f"Ray could not start a worker: {error}"))
            return
        node_id, host, mark = done.result()
        member.node, self._changed = self._meter.node(node_id, host), monotonic()
        self._node_ids[member.node.name] = node_id
        self._marks.add(mark)
        self.expect(member.actor.load.remote(*self._load), partial(self._loaded, member))

    def _loaded(self, member: Member, done: Future) -> None:
        assert member.node is not None
        if (error := done.exception()) is not None:
            problem = f"A worker on {member.node.name} died while it loaded or built the simulator: {error}"
            self._failed_start(member, ClusterError(problem))
        elif isinstance(refusal := done.result(), DistributedSAError):
            refusal.add_note(f"That was on {member.node.name}.")
            if not self._gathered:
                raise refusal
            self._failed_start(member, refusal)
        else:
            warn_of(done.result() - self._drifted)
            self._drifted |= done.result()
            member.ready, self._changed = True, monotonic()
            self._failed_starts, self._last_error = 0, None
            self.size += 1
            self._meter.count_workers(member.node, 1)
            self.idle.append(member)

    def _failed_start(self, member: Member, error: DistributedSAError) -> None:
        self._failed_starts += 1
        self._last_error = error
        self.drop(member)
        if self._failed_starts == self._target + 4 and self.size:
            logger.warning("Going on with %d of %d workers. %s", self.size, self._target, error)
