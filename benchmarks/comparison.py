"""The default method and its peers on the CUTEst sets, in one table."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

from benchmarks import verdicts
from benchmarks.cutest import EQUALITY, INEQUALITY
from benchmarks.harness import Harness, print_table
from benchmarks.trials import Answer, Summary, Target, Trial, claim_of, run_set, summarize


@dataclass(frozen=True)
class Peer:
    """A solver in several settings, of which the one with the least median error is reported."""

    settings: Sequence[Callable[[Trial], Answer]]
    most_seeds: int | None = None


@dataclass(frozen=True)
class Part:
    """With `lead`, the target is a median error that many times smaller than the best peer's."""

    problems: Sequence[str]
    setting: Trial
    target: Target
    peers: Sequence[Peer] = ()
    lead: float | None = None

    def best_of(self, peer: Peer, harness: Harness) -> Summary:
        seeds = harness.seeds[: peer.most_seeds]
        runs = (
            run_set(harness, self.problems, replace(self.setting, solver=s), seeds) for s in peer.settings
        )
        return min(map(summarize, runs), key=lambda summary: (summary.error, -summary.within))


def compare(description: str | None, parts: Mapping[str, Part]) -> None:
    harness = Harness(description, seeds=3, problems=EQUALITY + INEQUALITY, parts=list(parts))
    rows, claims = [], []
    for name in harness.parts:
        part = parts[name]
        if not harness.problems(part.problems):
            continue
        outcomes = run_set(harness, part.problems, part.setting)
        ours, target = summarize(outcomes), part.target
        claims.append([name, *verdicts.cells(harness.map(claim_of, outcomes))])
        peers = [part.best_of(peer, harness) for peer in part.peers if harness.peers]
        if peers and part.lead:
            target = replace(target, error=min(peer.error for peer in peers) / part.lead)
        rows.append([name, ours.solver, *ours.cells(), target.judge(ours)])
        rows += [[name, peer.solver, *peer.cells(), ""] for peer in peers]
    print_table(["Case", "Solver", *Summary.COLUMNS, "Target"], rows)
    print_table(["Case", *verdicts.COLUMNS], claims)
