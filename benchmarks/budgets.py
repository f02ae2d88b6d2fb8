"""How the error from noisy gradients follows σ/√N on the equality set, and what happens with no noise."""

import numpy as np

from benchmarks.cutest import EQUALITY
from benchmarks.harness import Harness, print_table, verdict
from benchmarks.peers import Slsqp
from benchmarks.trials import Summary, Target, Trial, run_set, summarize

SWEEPS = {
    "budget": ([10**power for power in range(3, 8)], -0.5),
    "sigma": ([1e-3, 1e-2, 0.1, 1.0, 10.0], 1.0),
}
SLOPE_TOLERANCE = 0.1


def sweep(harness: Harness, setting: str) -> None:
    """Vary one setting, and fit the power of it that the median error follows."""
    values, expected = SWEEPS[setting]
    summaries = [summarize(run_set(harness, EQUALITY, Trial(**{setting: value}))) for value in values]
    rows = [[f"{v:g}", *s.cells(), Target().judge(s)] for v, s in zip(values, summaries, strict=True)]
    print_table([setting.capitalize(), *Summary.COLUMNS, "Target"], rows)
    slope = np.polyfit(np.log(values), np.log([summary.error for summary in summaries]), 1)[0]
    target = verdict(f"{expected} ± {SLOPE_TOLERANCE}", abs(slope - expected) <= SLOPE_TOLERANCE)
    print(f"\nThe median error goes as {setting} to the power {slope:.2f}. Target {target}.")


def without_noise(harness: Harness) -> None:
    settings = [Trial(sigma=0.0), *([Trial(sigma=0.0, solver=Slsqp(1))] if harness.peers else [])]
    rows = []
    for setting in settings:
        outcomes = run_set(harness, EQUALITY, setting)
        summary = summarize(outcomes)
        solved = np.mean([not outcome.score.refutes_success for outcome in outcomes])
        early = np.mean([outcome.answer.calls <= setting.budget / 10 for outcome in outcomes])
        figures = [summary.error, f"{solved:.1%}", f"{summary.rounds:.0f}", f"{summary.calls:.0f}"]
        rows.append([summary.solver, *figures, f"{early:.1%}", summary.false_successes])
    header = ["Median error", "Solved", "Median rounds", "Median calls", "Within a tenth of the budget"]
    print_table(["No noise", *header, "False successes"], rows)


def main() -> None:
    harness = Harness(__doc__, seeds=1, problems=EQUALITY, parts=[*SWEEPS, "no-noise"])
    for part in harness.parts:
        if part in SWEEPS:
            sweep(harness, part)
        else:
            without_noise(harness)


if __name__ == "__main__":
    main()
