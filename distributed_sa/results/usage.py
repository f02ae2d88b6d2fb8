"""Where a run's time and work went."""

from dataclasses import dataclass, fields
from typing import Any, TypeVar

_Record = TypeVar("_Record", "NodeUsage", "Usage")
_BUSY_ENOUGH = 0.75


@dataclass(frozen=True)
class NodeUsage:
    """The work of one machine.

    Attributes:
        node: The machine's name.
        workers: The most workers that it ran at once.
        calls: The calls that it made.
        busy_seconds: The time that its workers spent on calls, summed over them.
        worker_seconds: The time that its workers were there, summed over them.
        failures: Its failed calls and lost workers.
    """

    node: str
    workers: int
    calls: int
    busy_seconds: float
    worker_seconds: float
    failures: int


@dataclass(frozen=True)
class Usage:
    """Where a run's time went. `wall_seconds` is the sum of the four other times.

    Attributes:
        workers: The most workers that ran at once; 0 if the calls were made in this process.
        wall_seconds: The run's whole time, including that before any resume.
        startup_seconds: The time to start Ray and the workers.
        oracle_seconds: The time that the average worker spent on calls.
        waiting_seconds: The rest of the rounds' time, in which the average worker was idle.
        driver_seconds: The time between rounds, in which the method computed its steps.
        repeated_calls: The calls that were retries, or duplicates of slow ones.
        nodes: The work of each machine.
        suggested_round_calls: The size of a round that keeps the workers busy; 0 if most were as large.
        ended_in_process: Whether the run had workers at first, and was last resumed without.
    """

    workers: int = 0
    wall_seconds: float = 0.0
    startup_seconds: float = 0.0
    oracle_seconds: float = 0.0
    waiting_seconds: float = 0.0
    driver_seconds: float = 0.0
    repeated_calls: int = 0
    nodes: tuple[NodeUsage, ...] = ()
    suggested_round_calls: int = 0
    ended_in_process: bool = False

    @property
    def utilization(self) -> float:
        """The share of the workers' time, start-up apart, that went to the oracle."""
        held = sum(node.worker_seconds for node in self.nodes)
        return min(1.0, sum(node.busy_seconds for node in self.nodes) / held) if held else 0.0

    def __add__(self, other: "Usage") -> "Usage":
        """Return the total of this usage and a later one, as before and after a resume."""
        nodes = {node.node: node for node in self.nodes}
        for node in other.nodes:
            known = nodes.get(node.node)
            nodes[node.node] = node if known is None else _summed(known, node, node=node.node)
        return _summed(
            self,
            other,
            nodes=tuple(nodes.values()),
            suggested_round_calls=other.suggested_round_calls,
            ended_in_process=other.ended_in_process or (self.workers > 0 and other.workers == 0),
        )


def advice(usage: Usage) -> tuple[str, ...]:
    """Return sentences on how the run could have been faster."""
    work = sum(node.busy_seconds for node in usage.nodes)
    if not usage.workers or usage.ended_in_process or not work:
        return ()
    if work + usage.driver_seconds < usage.wall_seconds:
        return (
            "Ray cost more than it saved: workers=0 is faster, "
            f"at about {work + usage.driver_seconds:,.1f} s in place of {usage.wall_seconds:,.1f} s.",
        )
    if (
        usage.suggested_round_calls
        and usage.utilization < _BUSY_ENOUGH
        and usage.waiting_seconds > usage.driver_seconds
    ):
        return (
            f"Workers sat idle {1 - usage.utilization:.0%} of the time, as rounds were small. Use fewer, or "
            f"set the adaptive method's option min_round_calls={usage.suggested_round_calls}.",
        )
    return ()


def _summed(first: _Record, second: _Record, **given: Any) -> _Record:
    given["workers"] = max(first.workers, second.workers)
    names = (field.name for field in fields(first) if field.name not in given)
    return type(first)(**{name: getattr(first, name) + getattr(second, name) for name in names}, **given)
