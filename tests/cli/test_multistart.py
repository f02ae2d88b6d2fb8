"""Job files with [multistart], through every command that needs no cluster."""

import json
import shutil
import signal

import numpy as np
import pytest
from scipy.optimize import Bounds

from distributed_sa import Optimizer, load_result, minimize_multistart
from distributed_sa.cli.job.arguments import job_arguments
from distributed_sa.cli.job.file import read_job
from distributed_sa.cli.job.schema import MultistartTable
from distributed_sa.cli.job.starts import starting_points
from distributed_sa.cli.order import take_order
from distributed_sa.problem import define_problem
from tests.cli.test_commands import PAPER
from tests.cli.test_submit import run_arguments
from tests.runs import toy

JOB = """
[problem]
fun = "model.py:wells"

[variables]
a = { start = 1.2, lower = -2, upper = 2 }
"<b>" = { start = 0.5, lower = -1, upper = 1 }

[run]
budget = 900
progress = false

[workers]
count = 0

[multistart]
starts = 3
"""
MODEL = """
import os

calls = 0

def wells(x, rng):
    global calls
    calls += 1
    if calls == int(os.environ.get("STOP_AT", 0)):
        os.kill(os.getpid(), int(os.environ["STOP_WITH"]))
    if x[0] < float(os.environ.get("FAIL_BELOW", "-inf")):
        raise ValueError(f"drew {rng.random()}")
    return (x[0] ** 2 - 1) ** 2 + rng.normal(0.3, 0.1) * x[0] + x[1] ** 2
"""
LISTED = ("--set", "multistart.starts=[{}, {a = -1.2}, [0.9, 0]]")
LOWER, UPPER = np.array([-2.0, 5.0, 7.0]), np.array([2.0, 6.0, 7.0])


@pytest.fixture
def job(write_job):
    return write_job(JOB, MODEL)


def points(starts, seed=0):
    table = MultistartTable(starts=starts)
    bounds, names = Bounds(LOWER, UPPER), ["a", "w[0]", "w[1]"]
    return starting_points(table, define_problem(print, [1.0, 5.5, 7.0], bounds=bounds, names=names), seed)


def assert_same(first, second):
    toy.assert_same(load_result(first), load_result(second), but=("usage", "evaluations"))


def test_spread_starts_follow_the_jobs_own_and_fill_the_bounds_evenly():
    starts = points(17)
    assert starts[0].tolist() == [1, 5.5, 7]
    assert (starts[:, 2] == 7).all()
    shares = (starts[1:, :2] - LOWER[:2]) / (UPPER - LOWER)[:2]
    assert (np.arange(16) == np.sort(np.floor(16 * shares), axis=0).T).all()
    assert len(np.unique(np.floor(4 * shares), axis=0)) == 16


def test_spread_starts_depend_on_the_seed_alone_and_more_leave_the_first_in_place():
    np.testing.assert_array_equal(points(12)[:2], points(2))
    assert (points(12, seed=1)[1:, :2] != points(12)[1:, :2]).all()
    # Stored runs resume only from these very numbers.
    assert points(3)[1:, 0].tolist() == [-1.7022645641118288, 0.2977354358881712]


def test_a_listed_start_changes_what_it_names():
    listed = [{}, {"w": 6}, {"w": [1, 2], "a": 0}, {"w[1]": 3}, [4, 5, 6]]
    assert points(listed).tolist() == [[1, 5.5, 7], [1, 6, 6], [0, 1, 2], [1, 5.5, 3], [4, 5, 6]]


def test_a_job_gives_the_result_of_minimize_multistart(command, job):
    more = ("--set", "multistart.repeats=2", "--set", "multistart.selection_share=0.2")
    ending = command("run", job, "--run-dir=run", "--seed=3", *LISTED, *more)
    arguments = job_arguments(read_job(job))
    del arguments["x0"]
    starts = [[1.2, 0.5], [-1.2, 0.5], [0.9, 0]]
    expected = minimize_multistart(starts=starts, repeats=2, selection_share=0.2, seed=3, **arguments)
    stored = load_result("run")
    assert (stored.x.tolist(), stored.fun, stored.nfev) == (expected.x.tolist(), expected.fun, expected.nfev)
    assert stored.x[0] < -1
    assert ending.code == (0 if expected.success else 3)
    assert f"Run {expected.winner} was the best of 6" in ending.out
    assert f"The answer is that of run-{expected.winner}." in command("status", "run").out


@pytest.mark.parametrize("going_on", [("resume", "run"), ("run", "a job", "--run-dir=run", "--resume")])
def test_an_interrupted_job_goes_on_with_the_seed_that_it_drew(command, job, monkeypatch, going_on):
    with monkeypatch.context() as patch:
        patch.setenv("STOP_AT", "400")
        patch.setenv("STOP_WITH", str(signal.SIGINT.value))
        ending = command("run", job, "--run-dir=run")
    assert ending.code == 130
    assert "Go on with: distributed-sa resume run" in ending.err
    assert "1 interrupted, 1 not begun. Resume it." in command("status", "run").out
    assert command("report", "run").code == 0
    assert command(*going_on).code in (0, 3)
    command("run", job, "--run-dir=whole", f"--seed={load_result('run').seed}")
    assert_same("run", "whole")


def test_resuming_keeps_the_whole_budget_and_takes_more_calls_and_starts(command, job):
    command("run", job, "--run-dir=run", "--seed=1", "--budget=600")
    shutil.copytree("run", "before")
    assert "keeps its budget of 600" in command("resume", "run").err
    assert_same("run", "before")
    assert "For 4 runs, add --budget 800 or" in command("resume", "run", "--set=multistart.starts=4").err
    assert command("resume", "run", "--set=multistart.starts=4", "--budget=1600").code in (0, 3)
    assert load_result("run/run-0").nfev > load_result("before/run-0").nfev
    assert command("resume", "run").code in (0, 3)
    assert load_result("run").budget == 1600
    assert "best of 4" in load_result("run").notes[0]


def test_a_result_that_the_runs_have_left_behind_is_not_shown(command, job, tmp_path):
    command("run", job, "--run-dir=run", "--seed=1")
    earlier = (tmp_path / "run/result.json").read_bytes()
    command("resume", "run", "--budget=2000")
    (tmp_path / "run/result.json").write_bytes(earlier)
    assert "No run has been chosen yet" in command("status", "run").out


def test_a_folder_of_the_other_kind_is_refused(command, job, write_job):
    command("run", job, "--run-dir=several")
    assert "already holds" in command("run", job, "--run-dir=several").err
    assert "one part of a multistart" in (error := command("resume", "several/run-1").err)
    assert "--budget" not in error
    assert "is a run folder, not a job" in command("run", "several").err
    write_job(JOB.partition("[multistart]")[0], MODEL)
    assert "holds a multistart, but the job has no [multistart]" in command("resume", "several").err
    command("run", job, "--run-dir=single")
    write_job(JOB, MODEL)
    assert "holds a single run, but the job has [multistart]" in command("resume", "single").err
    submit = ("submit", job, "--slurm", "--dry-run", "--workers=2", "--resume")
    assert "holds a single run" in command(*submit, "--run-dir=single").err


def test_a_folder_from_python_names_what_resumes_it(command, tmp_path):
    minimize_multistart(toy.fun, [[2.0, 1.0]], budget=100, workers=0, run_dir=tmp_path / "several")
    assert "Call minimize_multistart again" in command("resume", tmp_path / "several").err
    Optimizer([2.0, 1.0], run_dir=tmp_path / "told").close()
    assert "Call Optimizer again" in command("resume", tmp_path / "told").err
    assert command("status", tmp_path / "told").out.startswith("Waiting.")


def test_a_job_that_ran_out_of_time_is_not_told_to_raise_its_budget(command, job):
    out = command("run", job, "--run-dir=run", "--set=run.time_limit=1e-6").out
    assert out.rstrip().endswith("To go on: distributed-sa resume run")


def test_a_failure_is_replayed_with_the_seed_of_its_own_run(command, job, monkeypatch):
    monkeypatch.setenv("FAIL_BELOW", "-1.1")
    ending = command("run", job, "--run-dir=run", "--seed=1", *LISTED)
    assert ending.code == 1
    assert "distributed-sa replay run --pdb" in ending.err
    (drawn,) = {line for line in ending.err.splitlines() if line.startswith("ValueError: drew")}
    assert drawn in command("status", "run").out
    assert command("replay", "run", "--list").out.startswith("Failure 1 in run-1: fun")
    for folder in ("run", "run/run-1"):
        again = command("replay", folder)
        assert again.code == 1
        assert drawn in again.err
    monkeypatch.delenv("FAIL_BELOW")
    assert command("resume", "run").code in (0, 3)


def test_the_report_gives_the_answer_and_then_the_runs(command, job):
    folder = job.parent / "runs" / "<i>"
    command("run", job, "--run-dir", folder, "--seed=1", *LISTED)
    command("report", folder)
    page = (folder / "report.html").read_text()
    assert page.index("The answer is that of run-1.") < page.index("Solution") < page.index("run-0")
    assert page.count(">chosen<") == 1
    assert '<b>run-1</b> <span class="badge good">chosen' in page
    assert "selection-" not in page
    assert "<h1>&lt;i&gt;</h1>" in page
    assert "<td>&lt;b&gt;" in page
    command("run", job, "--seed=2")
    command("report", job.parent)
    assert "2 runs compared" in (job.parent / "report.html").read_text()


def test_check_and_plan_count_the_runs(command, job):
    checked = command("check", job, "--set=multistart.repeats=2", "--set=multistart.starts=[[0, 0], [0, 3]]")
    text = " ".join(checked.out.split())
    assert checked.code == 0
    assert "4 runs of 202 calls each, and 92 calls to choose" in text
    assert "start 1 <b> is 3, outside its bounds" in text
    planned = " ".join(command("plan", job).out.split())
    assert "3 runs of 270 calls each, and 90 calls to choose" in planned
    assert "gradients 67," in planned


def test_the_papers_bill_is_paid_by_each_run(command, job, monkeypatch):
    monkeypatch.setattr("distributed_sa.preflight.plan.call_seconds", lambda trial: 3600.0)
    job.write_text(
        JOB.replace(", lower = -2, upper = 2", "").replace(", lower = -1, upper = 1", "")
        + "[[constraints]]\ncoefficients = { a = 1 }\nequals = 1\n"
    )

    def hours(repeats, workers):
        changes = ("run.method=penalty", f"options={{{PAPER}}}", f"multistart={{repeats = {repeats}}}")
        ending = command("plan", job, f"--workers={workers}", *(f"--set={each}" for each in changes))
        assert ending.code == 0, ending.err
        return float(ending.out.split()[-2].replace(",", ""))

    assert hours(4, 1) == pytest.approx(4 * hours(1, 1), rel=0.02)
    assert hours(4, 8) == pytest.approx(hours(1, 2), rel=0.02)


def test_check_calls_the_oracle_at_every_start(command, job, monkeypatch):
    monkeypatch.setenv("FAIL_BELOW", "-1.1")
    ending = command("check", job, *LISTED)
    assert ending.code == 1
    assert "fun failed at x = [-1.2" in ending.err


def test_submit_goes_on_with_the_whole_and_ships_none_of_it(command, job):
    folder = job.parent / "run"
    command("run", job, "--run-dir", folder, "--seed=5", "--budget=600", "--set=multistart.starts=2")
    again = ("submit", job, "--slurm", "--dry-run", "--workers=2", "--run-dir", folder)
    assert "Add --resume" in command(*again).err
    assert set(run_arguments(command(*again, "--resume").out)[1:]) == {
        "--seed=5",
        "--budget=600",
        "--workers=2",
        "--set=multistart.starts=2",
    }
    files, _ = take_order(job, (), None, False, {"workers": 2}).shipment()
    assert sorted(files) == ["job/job.toml", "job/model.py"]
    assert json.loads((folder / "run-1/run.json").read_text())["origin"]["job_from_run"] == "../job.toml"


@pytest.mark.parametrize(
    "words", [("run", "--address=nowhere"), ("submit", "--slurm"), ("check",), ("plan",)]
)
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("variables.a.upper=inf", "but a has no upper bound"),
        ("variables.a.lower=-inf", "but a has no lower bound"),
        ("multistart.starts=0", "multistart.starts must be a whole number from 1 up"),
        ("multistart.starts=2.5", "multistart.starts must be a whole number from 1 up"),
        ("multistart.starts=true", "multistart.starts must be a whole number from 1 up"),
        ("multistart.starts=[]", "or a list of starts"),
        ("multistart.starts=[1, 2]", "as [[1, 2]]; got 1"),
        ("multistart.starts=[{a = 'one'}]", "as a table of numbers"),
        ("multistart.starts=[[1, 2], [1]]", "starts[1] must have a number for each variable (2); got 1"),
        ("multistart.starts=[{aa = 1}]", "names no variable 'aa'. Did you mean 'a'"),
        ("multistart.starts=[{a = [1, 2]}]", "starts[0].a must be one number"),
        ("multistart.starts=[{a = nan}]", "must be finite, but its a is nan"),
        ("multistart.starts=1e12", "past the limit of 1,000"),
        ("multistart.repeats=0", "repeats"),
        ("multistart.selection_share=1", "selection_share must be below 1"),
        ("run.budget=9", "too small for 3 runs"),
        ("run.starts=2", "It belongs under [multistart]"),
        ("multistart=2", "write starts = N under [multistart]"),
        ("problem={grad = 'model.py:wells'}", "compared by their values"),
    ],
)
def test_bad_input_is_named_before_any_worker_or_queue(command, job, monkeypatch, words, change, message):
    monkeypatch.setenv("PATH", "")
    code, _, err = command(words[0], job, *words[1:], "--set=workers.count=1", "--set", change)
    assert code == 2
    assert message in err
    assert not (job.parent / "runs").exists()
