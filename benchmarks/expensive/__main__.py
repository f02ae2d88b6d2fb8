"""The share of the start's gap that is left after a few hundred calls, beside free tools."""

from dataclasses import replace

from benchmarks import verdicts
from benchmarks.expensive.peers import PEERS, SLOW
from benchmarks.expensive.problems import more_wild
from benchmarks.expensive.runs import Run, Setting, geometric_mean, solve
from benchmarks.harness import Harness, print_table

RANDOM_PROBLEMS = 24
SETTINGS = {
    Setting(False, 25): ("lq-CMA-ES", "pycma", "PyBADS"),
    Setting(False, 100): ("lq-CMA-ES", "pycma"),
    Setting(True, 25): ("COBYQA", "L-BFGS-B", "lq-CMA-ES"),
    Setting(True, 100): ("COBYQA", "L-BFGS-B", "lq-CMA-ES"),
    Setting(False, round_calls=128): ("pycma, population 128",),
    Setting(True, round_calls=128): ("pycma, population 128",),
}
MANY = {Setting(False, 60): ("pycma", *(name for name in PEERS if name.startswith("SPSA")))}


def runs_of(part: str, harness: Harness) -> list[Run]:
    """Each seed draws random problems of its own."""
    blank = Setting(False)
    if part == "more-wild":
        return [Run(name, blank, seed) for name in harness.problems() for seed in harness.seeds]
    count, rest = (RANDOM_PROBLEMS, ()) if part == "random" else (8, (int(part), 100))
    return [Run((count * seed + at, *rest), blank, seed) for seed in harness.seeds for at in range(count)]


def main() -> None:
    parts = ["more-wild", "random", "16", "50"]
    harness = Harness(__doc__, seeds=3, problems=list(more_wild()), parts=parts, slow_peers=True)
    gaps, claims = [], []
    for part in harness.parts:
        for setting, peers in (MANY if part.isdigit() else SETTINGS).items():
            runs = [replace(run, setting=setting) for run in runs_of(part, harness)]
            ours = harness.map(solve, runs)
            scores = {
                peer: geometric_mean(harness.map(solve, [replace(run, solver=peer) for run in runs]))
                for peer in peers
                if harness.peers and (harness.slow_peers or peer not in SLOW)
            }
            cost = max(each.rounds for each in ours), max(each.driver_ms_a_call for each in ours)
            listed = "; ".join(
                f"{peer} {scores[peer]:.2g}" for peer in sorted(scores, key=scores.__getitem__)
            )
            gaps.append(
                [part, setting, geometric_mean(ours), listed, sum(each.gap > 1 for each in ours), *cost]
            )
            claims.append([part, setting, *verdicts.cells([each.claim for each in ours if each.claim])])
    print_table(
        [
            "Set",
            "Noise, calls",
            "adaptive",
            "Peers",
            "Above the start",
            "Most rounds",
            "Most driver ms a call",
        ],
        gaps,
    )
    print_table(["Set", "Noise, calls", *verdicts.COLUMNS], claims)


if __name__ == "__main__":
    main()
