"""Where a run's time and work went."""

from dataclasses import dataclass


@dataclass(frozen=True)
class NodeUsage:
    """The work of one machine. `busy_seconds` and `worker_seconds` are summed over its workers."""

    node: str
    workers: int
    calls: int
    busy_seconds: float
    worker_seconds: float
    failures: int


@dataclass(frozen=True)
class Usage:
    """Wall time is start-up + oracle + waiting + driver. `repeated_calls` were retries or duplicates."""

    workers: int
    wall_seconds: float
    startup_seconds: float
    oracle_seconds: float
    waiting_seconds: float
    driver_seconds: float
    repeated_calls: int
    nodes: tuple[NodeUsage, ...]
