"""How many workers a cluster has room for. Ray would wait for ever for one that doesn't fit."""

import math
import os
import time
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import psutil
import ray

from ..errors import ClusterError
from .base import Workers
from .ray_internals import autoscales

# The private Ray lets workers share CPUs, which suits simulators that mostly wait.
_WORKERS_PER_CPU = 16
_SETTLING_SECONDS = 2
_WORKER_BYTES = 150 * 2**20


class Capacity:
    """The room for workers of one kind, as of the last `refresh`: `total` on all nodes, and `free` of it."""

    _settled = 0.0

    def __init__(self, workers: Workers, private: bool) -> None:
        self._workers, self.private = workers, private
        needs = {"CPU": workers.cpus, "GPU": workers.gpus, "memory": workers.memory, **workers.resources}
        self._needs = {name: amount for name, amount in needs.items() if amount}
        self.refresh()
        # Ray takes a moment to report what the solve before this one has given back.
        while self.free < min(self.total, workers.count or self.total) and time.monotonic() < self._settled:
            time.sleep(0.05)
            self.refresh()

    def note_release(self) -> None:
        Capacity._settled = time.monotonic() + (0 if self.private else _SETTLING_SECONDS)

    def refresh(self) -> None:
        nodes = [node for node in ray.nodes() if node["Alive"]]  # type: ignore[no-untyped-call]
        self.nodes = {node["NodeID"] for node in nodes}
        self._resources = [node["Resources"] for node in nodes]
        if not self.private:
            self.total = sum(map(self._fit, self._resources))
            self.free = min(self.total, self._fit(ray.available_resources()))
            return
        [resources] = self._resources
        cpus = resources["CPU"]
        if hasattr(os, "sched_getaffinity"):
            cpus = min(cpus, len(os.sched_getaffinity(0)))
        self.total = self._fit(resources | {"CPU": cpus * _WORKERS_PER_CPU})
        self.total = min(self.total, psutil.virtual_memory().total // _WORKER_BYTES)
        self.free = min(self.total, max(1, self._fit(resources | {"CPU": cpus})))

    @cached_property
    def autoscaling(self) -> bool:
        """Asking takes a second, so this is for when workers don't fit."""
        return not self.private and autoscales()

    @property
    def actor_options(self) -> dict[str, Any]:
        workers = self._workers
        return {
            "num_cpus": 0 if self.private else workers.cpus,
            "num_gpus": workers.gpus,
            "memory": workers.memory,
            "resources": dict(workers.resources),
            "scheduling_strategy": "SPREAD",
            "enable_task_events": False,
        }

    def refuse_too_many(self) -> None:
        """Raise if the workers that were asked for can't fit, and no node is expected to join."""
        workers = self._workers
        wanted = workers.count or workers.minimum or 1
        awaited = workers.minimum is not None or workers.wait is not None
        if wanted <= self.total or (awaited and not self.private) or self.autoscaling:
            return
        fix = (
            "Ask for fewer or smaller workers, or declare more with ray.init(resources=...) first."
            if self.private
            else "Ask for fewer or smaller workers or, if nodes will join, give Workers a minimum or a wait."
        )
        raise ClusterError(f"workers asks for {wanted}, more than can ever fit: {self.describe()}. {fix}")

    def describe(self) -> str:
        held = {name: sum(node.get(name, 0) for node in self._resources) for name in self._needs}
        nodes = len(self._resources)
        place = "this machine" if self.private else f"the cluster ({nodes} node{'s' * (nodes != 1)})"
        return f"each needs {_amounts(self._needs)}, and {place} has {_amounts(held)}, room for {self.total}"

    def _fit(self, resources: Mapping[str, float]) -> int:
        return min(_shares(resources.get(name, 0), need, name == "GPU") for name, need in self._needs.items())


def _shares(amount: float, need: float, whole_devices: bool) -> int:
    if whole_devices and need < 1 <= amount:
        return int(amount) * math.floor(1 / need + 1e-9)
    return math.floor(amount / need + 1e-9)


def _amounts(resources: Mapping[str, float]) -> str:
    return " and ".join(
        f"{amount / 2**30:.3g} GiB of memory" if name == "memory" else f"{amount:g} {name}"
        for name, amount in resources.items()
    )
