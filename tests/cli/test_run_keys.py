"""grad = true, time_limit and min_round_calls = "workers", from a job file."""

import time

import pytest

from distributed_sa import load_result, minimize
from distributed_sa.cli.job.arguments import job_arguments
from distributed_sa.cli.job.file import read_job

JOB = """
[problem]
fun = "model.py:both"
grad = true

[variables]
x = { start = [2, 1] }

[parameters]
pull = 3.0

[run]
budget = 400
seed = 4
progress = false

[workers]
count = 0
"""
MODEL = """
import os, time

def both(x, rng, pull):
    time.sleep(float(os.environ.get("NAP", 0)))
    gap = x - pull + 0.1 * rng.normal(size=2)
    return gap @ gap, float(os.environ.get("FACTOR", 2)) * gap

class Model:
    def __init__(self, pull):
        self.pull = pull

    def __call__(self, x, rng):
        return both(x, rng, self.pull)
"""


@pytest.fixture
def job(write_job):
    return write_job(JOB, MODEL)


@pytest.mark.parametrize("changes", [(), ("--set=problem={factory = 'model.py:Model', grad = true}",)])
def test_one_function_gives_the_value_and_the_gradient(command, job, changes):
    assert command("run", job, "--run-dir=run", *changes).code == 0
    result, expected = load_result("run"), minimize(**job_arguments(read_job(job)))
    assert (result.x.tolist(), result.nfev, result.njev) == (expected.x.tolist(), expected.nfev, 0)
    assert result.x == pytest.approx([3, 3], abs=0.05)


def test_check_and_plan_know_such_a_function(command, job, monkeypatch):
    assert command("check", job).code == 0
    assert "central difference" not in command("plan", job).out
    monkeypatch.setenv("FACTOR", "5")
    assert "wrong    grad" in command("check", job).out


def test_its_failed_call_is_replayed(command, job, monkeypatch):
    monkeypatch.setenv("FACTOR", "nan")
    assert command("run", job, "--run-dir=run").code == 1
    assert "It failed again" in command("replay", "run").err
    monkeypatch.delenv("FACTOR")
    assert "This time it succeeded" in command("replay", "run").out


@pytest.mark.parametrize("changes", [(), ("--set=multistart.repeats=2",)])
def test_a_time_limit_ends_a_run_that_has_calls_left(command, job, monkeypatch, changes):
    monkeypatch.setenv("NAP", "0.005")
    limited = ("--set=run.time_limit=2", "--budget=4000", *changes)
    assert "time limit" in command("plan", job, "--seconds=0.1", *limited).out
    began = time.monotonic()
    assert command("run", job, "--run-dir=run", *limited).code in (0, 3)
    assert time.monotonic() - began < 10  # The budget would take 20 s.
    assert 0 < load_result("run").nfev < 400


def test_rounds_are_sized_from_the_pool(command, job, shared_ray):
    sized = "--set=options.min_round_calls=workers"
    assert command("check", job, sized).code == 0
    assert command("run", job, sized, "--workers=2", "--run-dir=pool").code == 0
    command("run", job, "--set=options.min_round_calls=2", "--run-dir=two")
    assert load_result("pool").history.equals(load_result("two").history)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("problem.fun={command = ['echo', '{{x}}']}", "write its command under [problem.grad]"),
        ("problem.grad=1", "problem.grad must be text in quotes"),
        ("run.time_limit=0", "time_limit"),
        ("run.time_limit=1h", "run.time_limit must be a number"),
        ("options.min_round_calls=worker", "Did you mean 'workers'"),
        ("problem.args=[1]", "Put the values under [parameters]"),
    ],
)
def test_bad_values_are_named(command, job, change, message):
    ending = command("run", job, "--set", change)
    assert ending.code == 2
    assert message in ending.err


def test_an_asynchronous_job_is_resumed_as_one_and_repeated_from_its_folder_or_file(command, job):
    assert command("run", job, "--run-dir=run", "--asynchronous").code == 0
    assert command("resume", "run", "--budget=800").code == 0
    result = load_result("run")
    for at, source in enumerate(("run", "run/result.json")):
        assert command("run", job, f"--run-dir=again{at}", "--schedule", source).code == 0
        again = load_result(f"again{at}")
        assert (again.x.tolist(), again.schedule) == (result.x.tolist(), result.schedule)
    assert "budget=800" in command("run", job, "--run-dir=other", "--schedule=run", "--budget=900").err


def test_asynchronous_is_refused_where_it_cannot_apply(command, job):
    penalty = ("--set=run.method=penalty", "--set=run.asynchronous=true")
    assert "Wang, Ma and Yuan" in command("check", job, *penalty).err
    assert command("run", job, "--run-dir=run").code == 0
    assert "was not asynchronous" in command("run", job, "--run-dir=again", "--schedule=run").err
