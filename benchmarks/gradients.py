"""Accuracy from noisy gradients on the CUTEst sets, beside SLSQP on a fixed sample and the penalty method."""

from dataclasses import replace

from benchmarks.cutest import EQUALITY, INEQUALITY
from benchmarks.harness import Harness, print_table
from benchmarks.peers import Slsqp, at_best_size
from benchmarks.trials import Method, Summary, Target, Trial, run_set, summarize

PARTS = {
    "equality": (EQUALITY, Trial(given="fun+grad"), Target(ratio=1.2, within=0.97, rounds=50)),
    "grad-alone": (EQUALITY, Trial(given="grad"), Target(ratio=1.5, within=0.90)),
    "inequality": (INEQUALITY, Trial(given="fun+grad"), Target(within=0.95)),
    "unshared": (EQUALITY, Trial(given="grad", shared=False), Target()),
}


def main() -> None:
    harness = Harness(__doc__, seeds=3, problems=EQUALITY + INEQUALITY, parts=list(PARTS))
    rows = []
    for part in harness.parts:
        problems, setting, target = PARTS[part]
        if not harness.problems(problems):
            continue
        ours = summarize(run_set(harness, problems, setting))
        rows.append([part, ours.solver, *ours.cells(), target.judge(ours)])
        peers = []
        if harness.peers and part in ("equality", "inequality"):
            peers.append(at_best_size(harness, problems, setting, Slsqp, (1000, 2000, 4000)))
        if harness.peers and part == "equality":
            peers.append(summarize(run_set(harness, problems, replace(setting, solver=Method("penalty")))))
        rows += [[part, peer.solver, *peer.cells(), ""] for peer in peers]
    print_table(["Case", "Solver", *Summary.COLUMNS, "Target"], rows)


if __name__ == "__main__":
    main()
