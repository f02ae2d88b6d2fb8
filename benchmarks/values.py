"""Accuracy from noisy values alone on the CUTEst sets, beside COBYQA, pycma and Gaussian smoothing."""

from dataclasses import replace

from benchmarks.cutest import EQUALITY, INEQUALITY
from benchmarks.harness import Harness, print_table
from benchmarks.peers import Cma, Cobyqa, at_best_size
from benchmarks.trials import Method, Summary, Target, Trial, run_set, summarize

PARTS = {
    "equality": (EQUALITY, Trial(given="fun"), Target(ratio=1.5, within=0.93)),
    "inequality": (INEQUALITY, Trial(given="fun"), Target(within=0.90)),
    "unshared": (EQUALITY, Trial(given="fun", shared=False), Target()),
}


def run_peers(harness: Harness, part: str) -> list[Summary]:
    problems, setting, _ = PARTS[part]
    peers = [at_best_size(harness, problems, setting, Cobyqa, (500, 1000, 2000))]
    if part == "equality":
        # Smoothing puts every sample at a new point, which no cache helps: one seed takes minutes.
        smoothing = replace(setting, solver=Method("penalty"))
        peers.append(summarize(run_set(harness, problems, smoothing, seeds=harness.seeds[:1])))
    if part == "unshared":
        peers.append(at_best_size(harness, problems, setting, Cma, (50, 100)))
    return peers


def main() -> None:
    harness = Harness(__doc__, seeds=3, problems=EQUALITY + INEQUALITY, parts=list(PARTS))
    rows = []
    for part in harness.parts:
        problems, setting, target = PARTS[part]
        if not harness.problems(problems):
            continue
        ours = summarize(run_set(harness, problems, setting))
        peers = run_peers(harness, part) if harness.peers else []
        if peers and not setting.shared:
            target = Target(error=min(peer.error for peer in peers) / 3)
        rows.append([part, ours.solver, *ours.cells(), target.judge(ours)])
        rows += [[part, peer.solver, *peer.cells(), ""] for peer in peers]
    print_table(["Case", "Solver", *Summary.COLUMNS, "Target"], rows)


if __name__ == "__main__":
    main()
