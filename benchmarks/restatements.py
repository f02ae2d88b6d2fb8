"""Moré and Wild's problems at 40(n + 1) calls, stated in several ways: each gap over the plain one."""

from functools import partial

from benchmarks.expensive.problems import more_wild
from benchmarks.expensive.runs import Run, Setting
from benchmarks.expensive.statements import RESTATEMENTS, Statement, plain
from benchmarks.harness import Harness, print_table, verdict
from benchmarks.scoreboard.lines import GAP
from benchmarks.scoreboard.runs import Case, Figures, print_tracebacks, run
from benchmarks.scoreboard.table import geometric_mean, paired_ratio

CALLS_A_VARIABLE = 40
LARGEST_RATIO = 1.3


def figures_of(statement: Statement, shared: bool, harness: Harness) -> list[Figures]:
    setting = Setting(shared, CALLS_A_VARIABLE)
    cases = [
        Case(name, seed, partial(statement, Run(name, setting, seed)))
        for name in harness.problems()
        for seed in harness.seeds
    ]
    outcomes = harness.map(run, [(case, None) for case in cases])
    print_tracebacks(outcomes)
    return [each.ours for each in outcomes]


def main() -> None:
    harness = Harness(__doc__, seeds=1, problems=list(more_wild()), parts=list(RESTATEMENTS))
    rows = []
    for noise, shared in (("Unshared", False), ("Shared", True)):
        plainly = figures_of(plain, shared, harness)
        rows.append([noise, "plain", geometric_mean(plainly, GAP.floor), "", _raised(plainly), ""])
        for name in harness.parts:
            restated = figures_of(RESTATEMENTS[name], shared, harness)
            ratio, stderr = paired_ratio(list(zip(restated, plainly, strict=True)), GAP.floor)
            target = verdict(f"within {LARGEST_RATIO}×", ratio <= LARGEST_RATIO and not _raised(restated))
            gap = geometric_mean(restated, GAP.floor)
            rows.append([noise, name, gap, f"{ratio:.3g} ± {stderr:.0%}", _raised(restated), target])
    print_table(["Noise", "Statement", "Gap left", "Over the plain statement's", "Raised", "Target"], rows)


def _raised(runs: list[Figures]) -> int:
    return sum(each.raised for each in runs)


if __name__ == "__main__":
    main()
