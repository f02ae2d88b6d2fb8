"""One Ray node inside a Slurm allocation, private to its job.

Run as a module, this is the task of each node but the first. It reads the head's address, the token and the
job's memory from standard input, prints its host name once it has joined, and stops when that input closes.
"""

import json
import os
import signal
import socket
import sys
from collections.abc import Mapping

import psutil

from ..errors import ClusterError
from ..execution.node import ray_node


def granted_resources(environment: Mapping[str, str]) -> list[str]:
    """Return the options of `ray start` that keep it to Slurm's grant, which Ray would ignore."""
    cpus = int(environment["SLURM_CPUS_ON_NODE"])
    gpus = int(environment.get("SLURM_GPUS_ON_NODE", 0))
    memory = 2**20 * (
        int(environment.get("SLURM_MEM_PER_NODE", 0))
        or int(environment.get("SLURM_MEM_PER_CPU", 0)) * cpus
        or int(environment.get("SLURM_MEM_PER_GPU", 0)) * gpus
    )
    if not memory:  # Slurm doesn't count memory here, so take the share that goes with the CPUs.
        memory = int(psutil.virtual_memory().total * min(1, cpus / (os.cpu_count() or cpus)))
    # The store holds the oracle and its data, never samples. Ray refuses one under 75 MiB.
    store = max(80 * 2**20, min(memory // 5, psutil.disk_usage("/dev/shm").free // 2))
    return [
        f"--num-cpus={cpus}",
        f"--num-gpus={gpus}",
        f"--object-store-memory={store}",
        f"--memory={max(0, memory - store)}",
    ]


def main() -> None:
    """Join the head, and stay until told to go."""

    def leave(*_: object) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        sys.exit(0)

    signal.signal(signal.SIGTERM, leave)
    head, token, memory = json.loads(sys.stdin.readline())
    try:
        with ray_node(head, granted_resources(os.environ | memory), token):
            print(socket.gethostname(), flush=True)
            sys.stdin.read()
    except ClusterError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
