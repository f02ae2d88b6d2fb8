"""A line for each kind of problem, beside the release's figures, which are stored for seeds 0 and 500."""

from benchmarks.harness import Harness
from benchmarks.scoreboard.lines import LINES
from benchmarks.scoreboard.runs import print_tracebacks, run, store, stored
from benchmarks.scoreboard.table import WIDTHS, print_line, print_row

LEGEND = """
Each cell is this code's figure / the release's. The error is a geometric mean over the feasible runs.
Its ratio pairs the runs that both left feasible, and is marked when two standard errors from 1.
False successes include the infeasible ones. Intervals and bounds are judged at the nearest local solution."""


def main() -> None:
    problems = list(dict.fromkeys(case.name for line in LINES.values() for case in line.cases(0)))
    harness = Harness(
        __doc__, seeds=1, problems=problems, parts=list(LINES), store="keep these runs as the release's"
    )
    release, chosen, everything = stored(), harness.problems(), []
    print_row(list(WIDTHS))
    print_row(["---"] * len(WIDTHS))
    for name in harness.parts:
        line = LINES[name]
        cases = [case for seed in harness.seeds for case in line.cases(seed) if case.name in chosen]
        if not cases:
            continue
        cases[0].load()  # The pool then inherits the test set's imports.
        outcomes = harness.map(run, [(case, release.get((name, case.name, case.seed))) for case in cases])
        print_line(name, outcomes, line.measure.name, line.measure.floor)
        print_tracebacks(outcomes)
        if harness.store:
            store(name, outcomes)
        everything += outcomes
    if everything and len(harness.parts) > 1:
        print_line("all", everything)
    print(LEGEND)
    for measure in dict.fromkeys(LINES[name].measure for name in harness.parts):
        print(f"{measure.name}: {measure.meaning}, at least {measure.floor:g}")


if __name__ == "__main__":
    main()
