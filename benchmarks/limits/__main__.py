"""One or two binding noisy limits at 25 and 100 times n + 1 calls, beside the release, COBYQA and pycma.

The regret is the median share of the start's gap that is left, where an infeasible answer's is infinite.
The release's runs are the scoreboard's. The peers are slow: they run only with `--slow-peers`, and their
figures are stored for the first seed 500.
"""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks import contest
from benchmarks.harness import Harness, print_table, verdict
from benchmarks.limits.peers import Cma, Cobyqa, Peer
from benchmarks.scoreboard.lines import LIMITED, limits
from benchmarks.scoreboard.runs import Case, Figures, print_tracebacks, run, stored

PEERS = Path(__file__).with_name("peers.json")
LEAST_FEASIBLE, PEERS_LEAST_FEASIBLE, LEAD = 0.95, 0.9, 3


@dataclass(frozen=True)
class Standing:
    """`gap` is the geometric mean of the feasible runs' errors."""

    solver: str
    feasible: float
    regret: float
    gap: float

    @classmethod
    def of(cls, solver: str, runs: Sequence[Figures | contest.Outcome]) -> "Standing":
        errors = np.array([each.error if each.feasible else np.inf for each in runs])
        feasible = np.isfinite(errors)
        gap = np.exp(np.log(errors[feasible]).mean()) if feasible.any() else np.inf
        return cls(solver, *(float(f"{each:.4g}") for each in (feasible.mean(), np.median(errors), gap)))

    def cells(self) -> list[object]:
        return [self.solver, f"{self.feasible:.1%}", self.regret, self.gap]


def settings(shared: bool, per_variable: int) -> list[Peer]:
    samples = (1, 2, 4) if per_variable == 25 else (2, 6, 16)
    margins = (1.0, 2.0, 3.0)
    cobyqa = [Cobyqa(count, margin, shared) for count, margin in product(samples, margins)]
    return cobyqa + [
        Cma(count, margin, shared, best_call)
        for count, margin, best_call in product((1, 3), margins, (True, False))
    ]


def best_settings(standings: Sequence[Standing]) -> list[Standing]:
    """Each peer's setting with the least regret, among those that are feasible often enough if any is."""
    best = {}
    for each in sorted(standings, key=lambda s: (-min(s.feasible, PEERS_LEAST_FEASIBLE), s.regret)):
        best.setdefault(each.solver.partition(",")[0], each)
    return list(best.values())


def peers_on(part: str, cases: Sequence[Case], harness: Harness) -> list[Standing]:
    """The standing of every setting: from new runs with `--slow-peers`, and else as stored, if it is."""
    kept = json.loads(PEERS.read_text()) if PEERS.exists() else {}
    key = f"{part}, problems {cases[0].seed} to {cases[-1].seed}"
    if not harness.slow_peers:
        return [Standing(**each) for each in kept.get(key, [])]
    for case in cases:
        case.load()  # Once, before the pools fork.
    standings = []
    for peer in settings(*LIMITED[part]):
        runs = [contest.Run(case.load, case.seed, peer=peer) for case in cases]
        standings.append(Standing.of(str(peer), harness.map(contest.score, runs)))
    if harness.store:
        PEERS.write_text(json.dumps(kept | {key: list(map(asdict, standings))}, indent=1) + "\n")
    return standings


def main() -> None:
    harness = Harness(
        __doc__,
        seeds=1,
        problems=["random"],
        parts=list(LIMITED),
        slow_peers=True,
        store="keep the peers' figures",
    )
    release, rows = stored(), []
    for part in harness.parts:
        cases = [case for seed in harness.seeds for case in limits(*LIMITED[part]).cases(seed)]
        before = [release.get((part, case.name, case.seed)) for case in cases]
        outcomes = harness.map(run, zip(cases, before, strict=True))
        print_tracebacks(outcomes)
        ours = Standing.of("adaptive", [each.ours for each in outcomes])
        others = [Standing.of("the release", before)] if all(before) else []
        others += best_settings(peers_on(part, cases, harness)) if harness.peers else []
        feasible = verdict(f"≥ {LEAST_FEASIBLE:.0%} feasible", ours.feasible >= LEAST_FEASIBLE)
        rows.append([part, len(cases), *ours.cells(), feasible])
        for other in others:
            ahead = verdict(
                "a third of this regret", LEAD * ours.regret <= other.regret and ours.regret < np.inf
            )
            rows.append([part, len(cases), *other.cells(), ahead])
    print_table(["Case", "Runs", "Solver", "Truly feasible", "Regret", "Gap of the feasible", "Target"], rows)


if __name__ == "__main__":
    main()
