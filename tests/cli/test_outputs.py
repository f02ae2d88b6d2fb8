"""Jobs with named outputs, integers and log scales."""

import numpy as np
import pytest

from distributed_sa import InputError, load_result
from distributed_sa.cli.job.arguments import define, job_arguments
from distributed_sa.cli.job.file import read_job
from distributed_sa.cli.job.multistart import define_multistart
from tests.runs import named

MODEL = """
import numpy as np

def clinic(x, rng, edge=1e9):
    assert x[0] == round(x[0])
    wait = 8 / x[0] + rng.normal()
    return {"cost": x[0] + x[1] ** 2, "wait": wait if wait < edge else np.nan, "census": x, "<i>": np.nan}

def slope(x, rng, tilt=0.0):
    return {"cost": [1, 2 * x[1]], "wait": [-8 / x[0] ** 2, 0], "census": [[1, 0], [0, 1 + tilt]]}

def ratio(x, means, scale):
    return scale * means["wait"] / means["cost"]
"""
JOB = """
[problem]
fun = "model.py:clinic"
grad = "model.py:slope"
objective = { least_squares = "census", target = [3, 1], weights = [[2, 1], [1, 2]] }
confidence = 0.9

[variables]
beds = { start = 2, lower = 0.5, upper = 4, integer = true }
rate = { start = 1, lower = 1e-6, upper = 100, log = true }

[[constraints]]
probability = "wait"
above = 60
upper = 0.05

[[constraints]]
coefficients = { beds = 1 }
upper = 9

[[constraints]]
name = "service"
mean = "wait"
lower = 0
upper = 15

[run]
budget = 100
seed = 1

[workers]
count = 0
"""


@pytest.fixture(autouse=True)
def raw_method(monkeypatch):
    for module in ("solving", "preflight_commands"):
        monkeypatch.setattr(f"distributed_sa.cli.{module}.build_method", named.build_method)


def test_a_job_states_every_statistic(write_job):
    more = """
        [[constraints]]
        cvar = "wait"
        level = 0.9
        upper = 20
        [[constraints]]
        quantile = "wait"
        level = 0.5
        equals = 4
        [[constraints]]
        of_means = "model.py:ratio"
        lower = 1
        [parameters]
        scale = 3
    """
    problem = define(job_arguments(read_job(write_job(JOB + more, MODEL), [])))[0]
    assert list(map(str, problem.noisy)) == [
        "Probability('wait', above=60) <= 0.05",
        "Mean('wait') >= 0 and <= 15",
        "CVaR('wait', 0.9) <= 20",
        "Quantile('wait', 0.5) == 4",
        "OfMeans(ratio) >= 1",
    ]
    assert problem.noisy[-1].statistic.f(None, {"wait": 4, "cost": 2}) == 6
    assert problem.objective.weights.tolist() == [[2, 1], [1, 2]]
    assert (problem.integers.tolist(), problem.log_scale.tolist()) == ([True, False], [False, True])
    assert problem.confidence == 0.9


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("above = 60", "level = 0.5", "level, which goes with quantile or cvar"),
        ("above = 60", 'mean = "wait"', "both mean and probability"),
        ("above = 60", "", r"constraints\[0\]: Probability\('wait'\) needs exactly one"),
        ("target = [3, 1], ", "", "needs target"),
        ('mean = "wait"', 'mean = "wait"\nkeep_feasible = true', "can't be kept feasible"),
        ('mean = "wait"', 'mean = "wait"\nfun = "model.py:slope"', "needs either fun"),
        ("lower = 1e-6", "lower = 0", "can't reach 0"),
    ],
)
def test_a_wrong_key_is_named(write_job, old, new, words):
    with pytest.raises(InputError, match=words):
        define(job_arguments(read_job(write_job(JOB.replace(old, new), MODEL), [])))


def test_status_and_report_show_the_outputs(write_job, command, tmp_path):
    command("run", write_job(JOB, MODEL), "--run-dir", "out")
    assert load_result("out").constraint_names == (
        "Probability('wait', above=60)",
        "constraints[1]",
        "service",
    )
    assert command("report", "out", "--output", "page.html").code == 0
    page = (tmp_path / "page.html").read_text("utf-8")
    for text in (command("status", "out").out, page):
        for words in ("census[0]", "target 3", "service", "15, shown to hold", "beds = 3"):
            assert words in text
    assert "<td>&lt;i&gt;" in page


def test_check_keeps_to_whole_values_and_tests_each_gradient(write_job, command):
    job = write_job(JOB + "[multistart]\nstarts = 3", MODEL)
    good = command("check", job)
    assert good.code == 0
    assert "'census' is an array of 2" in good.out
    assert "happened in none of 32 samples" in good.out
    wrong = command("check", job, "--set", "parameters.tilt=0.1")
    assert wrong.code == 2
    assert "grad of 'census'" in wrong.out
    assert "in entry 1, along rate it gives 1.1" in wrong.out
    assert "Mean('wait')" in command("plan", job).out


def test_spread_starts_are_whole_and_even_in_the_logarithm(write_job):
    job = read_job(write_job(JOB + "[multistart]\nstarts = 9", MODEL), [])
    starts = define_multistart(job.spec.multistart, job_arguments(job)).starts[1:]
    assert sorted(starts[:, 0]) == [1, 1, 2, 2, 3, 3, 4, 4]
    assert sorted(np.floor(np.log10(starts[:, 1]))) == list(range(-6, 2))


def test_replay_judges_only_the_outputs_in_use(write_job, command):
    job = write_job(JOB + "[parameters]\nedge = 4", MODEL)
    assert "nan as the output 'wait'" in command("run", job, "--run-dir", "out").err
    assert "failed again" in command("replay", "out").err
    job.write_text(JOB, "utf-8")
    assert "This time it succeeded" in command("replay", "out").out
