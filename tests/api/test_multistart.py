import json
import os

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

from distributed_sa import Factory, InputError, RunFolderError, Status, minimize, minimize_multistart

STARTS = [[1.5], [-1.5], [0.8]]
# Roots of the slope 4x³ - 4x + 0.3.
LOW, _, HIGH = np.sort(np.roots([4, 0, -4, 0.3]).real)


def wells(x):
    return (x[0] ** 2 - 1) ** 2 + 0.3 * x[0]


def fun(x, rng):
    """The noise is far larger than the gap between the wells, but common to all points."""
    return wells(x) + 30 * rng.normal()


def grad(x, rng):
    return 4 * x**3 - 4 * x + 0.3 + 0.1 * rng.normal()


def solve(fun=fun, starts=STARTS, **arguments):
    common = {"grad": grad, "budget": 3000, "seed": 1, "workers": 0, "x_scale": 0.3}
    return minimize_multistart(fun, starts, **common | arguments)


def test_the_deeper_well_wins_within_the_budget():
    calls = []
    result = solve(lambda x, rng: calls.append(1) or fun(x, rng))
    assert [run.x[0] for run in result.runs] == pytest.approx([HIGH, LOW, HIGH], abs=0.02)
    assert (result.winner, result.x) == (1, result.runs[1].x)
    assert len(calls) == result.nfev <= 3000 - result.njev
    assert sum(node.calls for node in result.usage.nodes) == result.nfev + result.njev
    assert "Run 1 was the best of 3 on 75 fresh common samples" in str(result)
    run = result.runs[1]
    again = minimize(fun, STARTS[1], grad=grad, budget=run.budget, seed=run.seed, workers=0, x_scale=0.3)
    assert again.x == run.x


def test_maximizing_keeps_the_signs():
    cap = NonlinearConstraint(lambda x: x[0], -0.9, np.inf)
    result = solve(
        lambda x, rng: -wells(x), grad=lambda x, rng: -grad(x, rng), maximize=True, constraints=cap
    )
    assert result.winner == 1
    assert result.fun == pytest.approx(-wells([-0.9]))
    assert result.multipliers == result.runs[1].multipliers != (0,)


def test_an_infeasible_point_never_wins():
    only_right = NonlinearConstraint(lambda x: (x[0] ** 2 - 1) ** 2 - 0.3 * x[0], -np.inf, 0)
    result = solve(starts=[[-1.2], [1.2]], constraints=only_right)
    assert wells(result.runs[0].x) < wells(result.runs[1].x)
    assert result.runs[0].status is Status.INFEASIBLE
    assert (result.winner, result.constr_violation) == (1, pytest.approx(0, abs=1e-8))


def test_the_winners_value_is_unbiased():
    def unshared(x, rng):
        """All points are worth 0, and each has noise of its own."""
        return rng.normal(size=8)[int(x[0])]

    starts, common = np.arange(8.0)[:, None] + 0.5, {"grad": lambda x, rng: 0 * x, "budget": 900}
    scores = []
    for seed in range(25):
        result = solve(unshared, starts, seed=seed, callback=lambda _: True, **common)
        scores.append(result.fun * np.sqrt(10))
    # The least of eight standard normals, which the comparison's own mean would be, averages -1.42.
    assert abs(np.mean(scores)) < 3.5 / np.sqrt(len(scores))


def test_seeds_share_one_pool_and_keep_their_bits(shared_ray, tmp_path):
    def noting(x, rng):
        (tmp_path / str(os.getpid())).touch()
        return fun(x, rng)

    result, local = (solve(f, STARTS[:1], repeats=3, workers=count) for f, count in ((noting, 2), (fun, 0)))
    assert len({run.seed for run in result.runs}) == len({run.x[0] for run in result.runs}) == 3
    assert (result.x, result.fun, result.winner) == (local.x, local.fun, local.winner)
    assert len(list(tmp_path.iterdir())) <= 2
    assert result.usage.suggested_round_calls == max(run.usage.suggested_round_calls for run in result.runs)


def test_an_interrupted_multistart_resumes_to_the_same_bits(tmp_path):
    def interrupt(progress):
        if progress.x[0] < 0:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        solve(run_dir=tmp_path, callback=interrupt)
    with pytest.raises(RunFolderError, match="already holds runs"):
        solve(run_dir=tmp_path)
    result, expected = solve(run_dir=tmp_path, resume=True, seed=None), solve()
    assert (result.x, result.fun, result.nfev) == (expected.x, expected.fun, expected.nfev)
    assert json.loads((tmp_path / "result.json").read_text())["fun"] == result.fun
    assert solve(run_dir=tmp_path, resume=True, budget=6000).winner == 1


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"fun": None}, "compared by their values"),
        ({"starts": [1.0, 2.0]}, r"one start in each row.*\(2,\)"),
        ({"starts": [[1.0], [np.nan]]}, "finite"),
        ({"repeats": 0}, "repeats"),
        ({"repeats": 10**9}, "past the limit"),
        ({"selection_share": 1}, "below 1"),
        ({"budget": 9}, "too small for 3 runs"),
        ({"budgte": 9}, "Did you mean 'budget'"),
    ],
)
def test_bad_input(arguments, words):
    with pytest.raises(InputError, match=words):
        solve(**arguments)


def test_a_finished_or_refused_resume_builds_no_simulator(tmp_path):
    def build():
        (tmp_path / "built").touch(exist_ok=False)
        return fun

    first = solve(Factory(build), run_dir=tmp_path / "run")
    again = solve(Factory(build), run_dir=tmp_path / "run", resume=True)
    assert (again.winner, again.fun) == (first.winner, first.fun)
    with pytest.raises(RunFolderError, match="seed was 1"):
        solve(Factory(build), run_dir=tmp_path / "run", resume=True, seed=2)


def test_a_refused_resume_takes_no_run_further(tmp_path):
    first = solve(run_dir=tmp_path)
    with pytest.raises(RunFolderError, match=r"(?s)run-1 can't be resumed: x0 changed.*keep repeats"):
        solve(run_dir=tmp_path, resume=True, repeats=2, budget=9000)
    again = solve(run_dir=tmp_path, resume=True)
    assert (again.x, again.fun, again.njev) == (first.x, first.fun, first.njev)


def test_a_resume_with_fewer_starts_names_the_runs_left_out(tmp_path, caplog):
    solve(run_dir=tmp_path)
    with caplog.at_level("INFO", "distributed_sa"):
        assert len(solve(starts=STARTS[:1], run_dir=tmp_path, resume=True).runs) == 1
    assert "leaves out run-1 to run-2" in caplog.text
    assert "starts from x0" not in caplog.text
