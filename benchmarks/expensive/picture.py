"""Draw docs/gap.png: the gap left on Moré and Wild's problems against the calls, beside free tools."""

from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.expensive.problems import more_wild
from benchmarks.expensive.runs import Run, Setting, geometric_mean, solve
from benchmarks.harness import Harness, print_table

BUDGETS = (10, 25, 50, 100)
PANELS = {
    "Fresh noise in every call": (False, ("lq-CMA-ES", "pycma", "COBYQA")),
    "Noise that a seed can fix": (True, ("lq-CMA-ES", "COBYQA", "L-BFGS-B")),
}
STYLES = {
    "adaptive": {"color": "#0b5cad", "marker": "o", "linewidth": 2.5, "label": "distributed-sa"},
    "lq-CMA-ES": {"color": "#d55e00", "marker": "s"},
    "pycma": {"color": "#cc79a7", "marker": "v"},
    "COBYQA": {"color": "#009e73", "marker": "^"},
    "L-BFGS-B": {"color": "#666666", "marker": "x"},
}


def main() -> None:
    harness = Harness(__doc__, seeds=1, problems=list(more_wild()))
    cases = [(name, seed) for name in harness.problems() for seed in harness.seeds]
    figure, rows = Figure((8, 3.4), layout="constrained"), []
    panels = figure.subplots(1, 2, sharey=True)
    for axes, (title, (shared, peers)) in zip(panels, PANELS.items(), strict=True):
        for solver in ("adaptive", *peers * harness.peers):
            runs = (
                [Run(name, Setting(shared, calls), seed, solver) for name, seed in cases] for calls in BUDGETS
            )
            gaps = [geometric_mean(harness.map(solve, each)) for each in runs]
            axes.loglog(BUDGETS, gaps, **{"label": solver} | STYLES[solver])
            rows.append([title, solver, *gaps])
        axes.set(title=title, xlabel="Calls, in multiples of n + 1 for n variables")
        axes.set_xticks(BUDGETS, map(str, BUDGETS))
        axes.minorticks_off()
        axes.grid(alpha=0.3)
        axes.legend(frameon=False)
    panels[0].set_ylabel("Share of the starting gap left")
    figure.savefig(Path(__file__).parents[2] / "docs" / "gap.png", dpi=120)
    print_table(["Noise", "Solver", *map(str, BUDGETS)], rows)


if __name__ == "__main__":
    main()
