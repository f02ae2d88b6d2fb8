"""What all accuracy benchmarks share: flags, a process pool and Markdown tables."""

import argparse
import multiprocessing
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import TypeVar

from threadpoolctl import threadpool_limits

Case = TypeVar("Case")
Outcome = TypeVar("Outcome")


class Harness:
    """The command line of one benchmark, and the runs that it selects."""

    def __init__(
        self,
        description: str | None,
        *,
        seeds: int,
        problems: Sequence[str],
        parts: Sequence[str] = (),
        slow_peers: bool = False,
        store: str | None = None,
    ) -> None:
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--seeds", type=int, default=seeds, help=f"runs a problem (default {seeds})")
        parser.add_argument("--first-seed", type=int, default=0, help="for runs that no earlier one has seen")
        parser.add_argument(
            "--problems", nargs="+", choices=problems, metavar="NAME", help=" ".join(problems)
        )
        if parts:
            parser.add_argument("--parts", nargs="+", choices=parts, help="only these rows of the benchmark")
        parser.add_argument("--no-peers", action="store_true", help="run the default method alone")
        if slow_peers:
            parser.add_argument("--slow-peers", action="store_true", help="also run peers that take long")
        if store:
            parser.add_argument("--store", action="store_true", help=store)
        parser.add_argument("--processes", type=int, default=1, help="runs at a time (default 1)")
        parser.add_argument("--verbose", action="store_true", help="print a line for each run")
        flags = parser.parse_args()
        self.seeds = range(flags.first_seed, flags.first_seed + flags.seeds)
        self.parts: Sequence[str] = getattr(flags, "parts", None) or parts
        self.peers: bool = not flags.no_peers
        self.slow_peers: bool = getattr(flags, "slow_peers", False)
        self.store: bool = getattr(flags, "store", False)
        self._named: list[str] | None = flags.problems
        self._problems = problems
        self._processes: int = flags.processes
        self._verbose: bool = flags.verbose

    def problems(self, among: Sequence[str] | None = None) -> list[str]:
        """The problems of a set that the command line asks for."""
        return [name for name in among or self._problems if self._named is None or name in self._named]

    def map(
        self, run: Callable[[Case], Outcome], cases: Iterable[Case], *, fresh_process: bool = False
    ) -> list[Outcome]:
        """Run every case on one thread; with `fresh_process`, each in an interpreter of its own."""
        _use_one_thread()
        if self._processes == 1 and not fresh_process:
            return self._collect(map(run, cases))
        # Forked processes inherit the imports, which cost more than a run.
        context = multiprocessing.get_context("spawn" if fresh_process else "fork")
        with ProcessPoolExecutor(
            self._processes, context, _use_one_thread, max_tasks_per_child=1 if fresh_process else None
        ) as pool:
            return self._collect(pool.map(run, cases))

    def _collect(self, outcomes: Iterable[Outcome]) -> list[Outcome]:
        collected = []
        for outcome in outcomes:
            if self._verbose:
                print(outcome, flush=True)
            collected.append(outcome)
        return collected


def _use_one_thread() -> None:
    import scipy.linalg  # noqa: F401  (a BLAS must be loaded to be limited)

    threadpool_limits(1)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, with floats to three significant digits."""
    print()
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in row), "|")


def verdict(target: str, met: bool) -> str:
    return f"{target}: {'met' if met else 'MISSED'}"
