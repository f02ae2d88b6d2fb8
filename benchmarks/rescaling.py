"""Accuracy, in the original units, when the objective, the constraints or the variables change units."""

from benchmarks.cutest import EQUALITY
from benchmarks.harness import Harness, print_table
from benchmarks.trials import Method, Summary, Target, Trial, run_set, summarize

PARTS = {
    "objective": {"× 1e6": Method(objective=1e6), "× 1e-6": Method(objective=1e-6)},
    "rows": {
        "× 1e3": Method(rows=(1e3,)),
        "× 1e-3": Method(rows=(1e-3,)),
        "× 1e3 and 1e-3 in turn": Method(rows=(1e3, 1e-3)),
    },
    "variables": {
        "× 1e2": Method(variables=(1e2,)),
        "× 1e-2": Method(variables=(1e-2,)),
        "× 1e2 and 1e-2 in turn": Method(variables=(1e2, 1e-2)),
    },
}


def main() -> None:
    harness = Harness(__doc__, seeds=3, problems=EQUALITY, parts=list(PARTS))
    original = summarize(run_set(harness, EQUALITY, Trial()))
    target = Target(ratio=2 * original.ratio)
    rows = [["original", *original.cells(), Target().judge(original)]]
    for part in harness.parts:
        for factors, method in PARTS[part].items():
            scaled = summarize(run_set(harness, EQUALITY, Trial(solver=method)))
            rows.append([f"{part} {factors}", *scaled.cells(), target.judge(scaled)])
    print_table(["Units", *Summary.COLUMNS, "Target"], rows)


if __name__ == "__main__":
    main()
