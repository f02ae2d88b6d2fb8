"""Throughput and scale, each figure beside its baseline. It needs a quiet machine with two cores or more.

Every Ray here is the package's private one, which stays on loopback and reports to nobody.
"""

import argparse

from benchmarks.harness import print_table, verdict
from benchmarks.throughput import charged, process, rounds, scale, solves

PARTS = {
    "empty": rounds.empty,
    "cpu": solves.cpu_bound,
    "scale": scale.many_workers,
    "asynchronous": scale.without_barrier,
    "charged": charged.large_pools,
    "starts": scale.side_by_side,
    "limit": scale.time_limit,
    "uneven": rounds.uneven,
    "scalar": process.scalar,
    "vectorized": process.vectorized,
    "memory": process.memory,
    "start": process.start,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS), help="only these rows")
    rows = [row for part in parser.parse_args().parts for row in PARTS[part]()]
    print_table(
        ["Case", "Measured", "Baseline", "Target"],
        [(row.case, row.measured, row.baseline, row.target and verdict(row.target, row.met)) for row in rows],
    )
