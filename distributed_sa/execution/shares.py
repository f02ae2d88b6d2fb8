"""Divides the usage of one pool among the runs that share it."""

from collections import defaultdict
from dataclasses import replace
from math import ceil

from ..results.usage import Usage
from .base import Executor
from .meter import Tally


class UsageShares:
    """A run has its own calls, failures and busy seconds, and a share of the pool's time in proportion.

    Whenever a run asks, it claims its part of the time that none has claimed. So the shares add up.
    The timeline is not divided: a sum of usages counts that of one pool once.
    """

    def __init__(self, executor: Executor) -> None:
        self._executor = executor
        self._claimed: defaultdict[tuple[str, str], float] = defaultdict(float)

    def claim(self, tally: Tally, before: Usage, runs: int) -> Usage:
        """Return the usage of a run that had `before` when it last asked. `runs` go side by side."""
        pool = self._executor.usage()
        own = sum(tally.busy.values()) - sum(node.busy_seconds for node in before.nodes)
        unclaimed = sum(node.busy_seconds for node in pool.nodes) - self._claimed["busy", ""]
        share = min(max(own / unclaimed, 0.0), 1.0) if unclaimed > 1e-9 else 1.0
        self._claimed["busy", ""] += own

        def part(name: str, total: float, node: str = "") -> float:
            seconds = share * max(total - self._claimed[name, node], 0.0)
            self._claimed[name, node] += seconds
            return seconds

        held = {node.node: node.worker_seconds for node in before.nodes}
        nodes = tuple(
            replace(
                node,
                calls=tally.calls[node.node],
                busy_seconds=tally.busy[node.node],
                failures=tally.failures[node.node],
                worker_seconds=held.get(node.node, 0.0) + part("held", node.worker_seconds, node.node),
            )
            for node in pool.nodes
        )
        startup = before.startup_seconds + part("startup", pool.startup_seconds)
        driver = before.driver_seconds + part("driver", pool.driver_seconds)
        rounds = before.oracle_seconds + before.waiting_seconds
        rounds += part("rounds", pool.oracle_seconds + pool.waiting_seconds)
        oracle = min(rounds, sum(tally.busy.values()) / max(pool.workers, 1))
        return Usage(
            workers=pool.workers,
            wall_seconds=startup + rounds + driver,
            startup_seconds=startup,
            oracle_seconds=oracle,
            waiting_seconds=rounds - oracle,
            driver_seconds=driver,
            repeated_calls=tally.repeated_calls,
            nodes=nodes,
            suggested_round_calls=ceil(pool.suggested_round_calls / runs),
            tail_seconds=pool.tail_seconds,
            timelines=pool.timelines,
        )
