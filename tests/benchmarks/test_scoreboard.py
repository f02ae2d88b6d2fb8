"""The scoreboard's judgement and stored runs, and the restatements' common noise."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.expensive.runs import Run, Setting
from benchmarks.expensive.statements import FIXED_AT, RESTATEMENTS, plain
from benchmarks.problem import Problem
from benchmarks.scoreboard.lines import LINES
from benchmarks.scoreboard.runs import Case, Figures, Outcome, judge, run, store, stored
from benchmarks.scoreboard.table import paired_ratio


def bowl(**arguments):
    def fun(x, rng):
        return np.sum((x - rng.normal(1, 0.1, 2)) ** 2)

    arguments = {"fun": fun, "x0": [3.0, 3.0], "budget": 100} | arguments
    return Problem("bowl", arguments, lambda x: np.sum((x - 1) ** 2) + 1, optimum=1.0, solution=np.ones(2))


def test_a_run_that_raises_is_counted_with_its_traceback():
    outcome = run((Case("bowl", 0, lambda: bowl(budget=-1)), None))
    assert (outcome.ours.raised, outcome.ours.feasible) == (1, 0)
    assert "InputError" in outcome.note


@pytest.mark.parametrize(
    ("x", "holds", "false_success", "held", "covered"),
    [([1.1, 1.0], True, 0, 1, 2), ([2.0, 1.0], True, 1, 0, 1), ([1.1, 1.0], False, 1, 1, 2)],
)
def test_claims_are_judged_against_the_truth(x, holds, false_success, held, covered):
    problem = replace(bowl(), holds=lambda x: holds)
    claims = {"success": True, "remaining_gain": 0.1, "x_stderr": np.full(2, 0.1), "dof": 100}
    result = replace(problem.solve(), x=np.array(x), **claims)
    figures = judge(Case("bowl", 0, bowl), problem, result, 0.0)
    assert (figures.false_success, figures.held, figures.covered) == (false_success, held, covered)


def test_storing_a_line_keeps_the_others(tmp_path):
    path, case = tmp_path / "runs.csv", Case("bowl", 3, bowl)
    raised, solved = Figures(np.inf, 0.5, raised=1), Figures(0.25, 1.0, feasible=1, intervals=2, covered=1)
    for line, figures in (("a", solved), ("b", solved), ("a", raised)):
        store(line, [Outcome(case, figures, None, "")], path)
    assert stored(path) == {("a", "bowl", 3): raised, ("b", "bowl", 3): solved}


def test_the_ratio_pairs_feasible_runs_above_the_floor():
    def feasible(error):
        return Figures(error, 0.0, feasible=1)

    pairs = [(feasible(8), feasible(2)), (feasible(0), feasible(1e-9)), (Figures(1e-3, 0.0), feasible(1))]
    assert paired_ratio(pairs, 1e-6) == pytest.approx((2, np.log(2)))


@pytest.mark.parametrize("name", LINES)
def test_the_release_is_stored_for_two_seeds_that_share_no_run(name):
    keys = [(name, case.name, case.seed) for seed in (0, 500) for case in LINES[name].cases(seed)]
    assert len(set(keys)) == len(keys)
    assert set(keys) <= set(stored())


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("name", RESTATEMENTS)
def test_a_restatement_has_the_same_seed_budget_and_noise(name, shared):
    setting = Run("bard_good_start", Setting(shared, 40), 0)
    stated, restated = plain(setting), RESTATEMENTS[name](setting)
    assert restated.entropy(0) == stated.entropy(0)
    assert restated.arguments["budget"] == stated.arguments["budget"]

    x = stated.x0 + 0.1
    extended = np.append(x, FIXED_AT)[: restated.x0.size]
    value = restated.arguments["fun"](extended, np.random.default_rng(0))
    if isinstance(value, dict):
        value = value["y"] if "y" in value else np.sum(value["residuals"] ** 2)
    assert value == pytest.approx(stated.arguments["fun"](x, np.random.default_rng(0)), rel=5e-6)
    assert restated.error(extended) == stated.error(x)
