import json
import os
import re
import signal
import subprocess
import sys

import pyarrow.parquet as pq
import pytest

from distributed_sa import load_result, minimize
from distributed_sa.cli.job.arguments import job_arguments
from distributed_sa.cli.job.file import read_job
from distributed_sa.preflight.trial_calls import TrialCalls

JOB = """
[problem]
fun = "model.py:cost"
grad = "model.py:slope"

[variables]
a = 2
b = 1

[[constraints]]
name = "on the circle"
fun = "model.py:length"
equals = 1

[parameters]
pull = 3.0

[run]
budget = 2000
seed = 4

[workers]
count = 0
"""
MODEL = """
import os

calls = 0

def cost(x, rng, pull):
    return (x - [pull, 4.0] + rng.normal(size=2)) ** 2 @ [1, 1]

def slope(x, rng, pull):
    global calls
    calls += 1
    if calls == int(os.environ.get("STOP_AT", 0)):
        os.kill(os.getpid(), int(os.environ["STOP_WITH"]))
    noise = rng.normal(size=2)
    if noise[0] > float(os.environ.get("FAIL_ABOVE", "inf")):
        raise ValueError(f"noise of {noise[0]}")
    return 2 * (x - [pull, 4.0] + noise)

def length(x):
    return x @ x
"""
PAPER = "epsilon = 0.1, penalty_increase = 1, " + ", ".join(
    f"{name} = 1"
    for name in (
        "gradient_lipschitz",
        "jacobian_lipschitz",
        "gradient_noise",
        "gradient_bound",
        "jacobian_bound",
        "objective_gap",
    )
)


@pytest.fixture
def job(write_job):
    return write_job(JOB, MODEL)


def undisturbed(job, *overrides):
    return minimize(**job_arguments(read_job(job, overrides)))


def test_run_stores_and_prints_what_minimize_returns(command, job):
    code, out, err = command("run", job, "--seed", 9, "--budget", "3e3")
    (folder,) = (job.parent / "runs").iterdir()
    stored = json.loads((folder / "result.json").read_text())
    assert code == 0
    assert stored["x"] == undisturbed(job, "run.seed=9", "run.budget=3000").x.tolist()
    assert stored["x"] == pytest.approx([0.6, 0.8], abs=0.05)
    assert pq.read_table(folder / "history.parquet").num_rows == stored["nit"]
    assert "on the circle" in out
    assert "of 3,000 calls" in err
    assert "\x1b" not in out + err


def test_a_tilde_that_the_shell_left_alone_is_the_home_folder(command, job, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    assert "Saved in home/out." in command("run", job, "--run-dir=~/out", "--budget", 100).out
    assert load_result("~/out").budget == 100


def test_a_run_folder_is_never_overwritten(command, job, tmp_path):
    command("run", job, "--run-dir", "out")
    before = (tmp_path / "out" / "result.json").read_bytes()
    assert command("run", job, "--run-dir", "out", "--seed", 1).code == 2
    assert (tmp_path / "out" / "result.json").read_bytes() == before


@pytest.mark.parametrize(
    ("flags", "code", "message"),
    [
        (["--set", "run.tol=1e-9"], 3, "distributed-sa resume out --budget"),
        (["--set", "constraints.0.equals=-1"], 3, "nfeasible"),
        (["--set", "run.method=adaptiv"], 2, "Did you mean 'adaptive'"),
        (["--set", "run.on_error=stpo"], 2, "Did you mean 'stop'"),
        (["--workers", "-1"], 2, "at least 0"),
        (["--budget", "0"], 2, "budget must be"),
        (["--budget", "10k"], 2, "as 5000 or 1e5; got '10k'"),
        (["--workers", "0", "--set", "run.tol=1e-9"], 3, "resume out --workers 0 --budget"),
        (["--budgte", "5"], 2, "--budget"),
        (["--set", "parameters.pull=nan"], 1, "nan"),
    ],
)
def test_exit_codes_tell_the_endings_apart(command, job, flags, code, message):
    ending = command("run", job, "--run-dir", "out", *flags)
    assert ending.code == code
    assert message in ending.out + ending.err


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_run_resumes_to_the_same_bits_after_a_move(command, job, tmp_path, number):
    expected = undisturbed(job, "parameters.pull=5")
    done = subprocess.run(
        [sys.executable, "-m", "distributed_sa", "run", job, "--set", "parameters.pull=5"],
        env=os.environ | {"STOP_AT": "300", "STOP_WITH": str(number.value)},
        capture_output=True,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    assert done.returncode == 130, done.stderr
    assert "distributed-sa resume 'a job/runs/" in done.stderr
    assert "Traceback" not in done.stderr
    (folder,) = (job.parent.rename(tmp_path / "moved") / "runs").iterdir()
    assert command("resume", folder).code == 0
    assert load_result(folder).x.tolist() == expected.x.tolist()


def test_resume_takes_a_larger_budget_but_no_other_problem(command, job):
    command("run", job, "--run-dir", "out", "--resume")
    assert command("resume", "out", "--budget", 5000).code == 0
    result = load_result("out")
    assert 2000 < result.nfev + result.njev <= 5000
    assert command("resume", "out").code == 0
    assert command("resume", "out", "--budget", 9000, "--set", "parameters.pull=1").code == 2
    moved = job.rename(job.with_name("other.toml"))
    assert "--job" in command("resume", "out").err
    assert command("resume", "out", "--job", moved).code == 0


def test_resume_takes_a_budget_from_set_and_points_out_a_larger_one_in_the_file(command, job):
    command("run", job, "--run-dir", "out", "--budget", 500)
    assert "keeps its budget of 500. For the job file's, add --budget 2000" in command("resume", "out").err
    command("resume", "out", "--set", "run.budget=1000")
    assert load_result("out").budget == 1000
    assert "seed was 4 and is now 5" in command("resume", "out", "--set", "run.seed=5").err


def test_a_wrong_path_gets_the_right_one(command, job):
    command("run", job, "--budget", 100)
    (folder,) = (job.parent / "runs").iterdir()
    for wrong in (job, job.parent, folder.parent, folder / "result.json"):
        assert f"such as {folder}" in command("resume", wrong).err
    assert "use `distributed-sa resume`" in command("run", folder).err
    assert "is Python code" in command("run", job.with_name("model.py")).err


def test_status_shows_a_local_run(command, job, monkeypatch):
    monkeypatch.setenv("FAIL_ABOVE", "2.5")
    command("run", job, "--run-dir", "out")
    code, out, _ = command("status", "out")
    assert code == 0
    assert out.startswith("Failed.")
    assert all(part in out for part in ("of 2,000 calls  step ", "1 failed call", "ValueError: noise of"))
    monkeypatch.delenv("FAIL_ABOVE")
    command("resume", "out")
    assert command("status", "out").out == f"{load_result('out')}\n"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "cost(x, rng, pull)",
            "cost(x, pull)",
            "must take the arguments (x, rng) first, but takes (x, pull)",
        ),
        ("cost(x, rng, pull)", "cost(rng, x, pull)", "must take the arguments (x, rng) first"),
        ("cost(x, rng, pull)", "cost(a, b, rng, pull)", "All the variables come in the one array x"),
        ("length(x)", "length(x, rng)", "a constraint is exact, so it gets no rng"),
        ("import os", "open('job.toml')", "List job.toml under [data]"),
        ("import os", "raise SystemExit", 'under `if __name__ == "__main__":`'),
    ],
)
def test_a_function_written_for_another_caller_is_explained(command, write_job, old, new, message):
    code, _, err = command("check", write_job(JOB, MODEL.replace(old, new)))
    assert code == 2
    assert message in err


def test_each_constraint_gets_a_name_of_its_own(command, write_job):
    setup = """
def positive(x):
    return x[0]

def build():
    return {"constraints": [{"type": "ineq", "fun": each} for each in (positive, lambda x: x[1])]}
"""
    twice = "".join(
        f'[[constraints]]\nfun = "model.py:length"\n{limit} \n' for limit in ("upper = 9", "lower = 0")
    )
    job = write_job(JOB + twice, MODEL + setup)
    command("run", job, "--run-dir", "out", "--budget", 50, "--set", "problem.setup=model.py:build")
    assert load_result("out").constraint_names == (
        "on the circle",
        "length (constraints[1])",
        "length (constraints[2])",
        "positive",
        "constraints[4]",
    )


def test_a_failed_call_is_replayed_and_the_run_goes_on_once_it_is_fixed(command, job, monkeypatch):
    expected = undisturbed(job)
    monkeypatch.setenv("FAIL_ABOVE", "2.5")
    code, _, err = command("run", job, "--run-dir", "out")
    (cause,) = (line for line in err.splitlines() if line.startswith("ValueError: noise of"))
    assert code == 1
    assert "distributed-sa replay out" in err

    stops = []
    monkeypatch.setattr("pdb.post_mortem", stops.append)
    code, _, err = command("replay", "out", "--pdb")
    assert code == 1
    assert cause in err
    assert len(stops) == 1
    assert command("replay", "out", "--list").out.startswith("Failure 1: grad, exception, at x = [")
    assert command("replay", "out", "--failure", 2).code == 2

    monkeypatch.delenv("FAIL_ABOVE")
    assert command("replay", "out").code == 0
    assert command("resume", "out").code == 0
    assert load_result("out").x.tolist() == expected.x.tolist()


def test_a_program_that_hangs_is_killed_retried_and_kept(command, write_job, tmp_path):
    job = write_job(
        """
        problem.fun.command = ["sh", "-c", "echo meshing; sleep 600", "{{a}}"]
        variables.a = 1
        run = { timeout = 0.5, retries = 1 }
        """
    )
    code, _, err = command("run", job, "--workers", 0, "--run-dir", "out")
    assert code == 1
    assert "timeout of 0.5 s" in err
    assert len(list((tmp_path / "out" / "failed-calls").glob("*/call.stdout"))) == 2


def test_report_compares_runs(command, job, tmp_path):
    for name in ("first", "second"):
        command("run", job, "--run-dir", name)
    assert command("report", "first", "second").code == 0
    assert "second" in (tmp_path / "first" / "report.html").read_text()
    assert command("report", "third").code == 2
    assert command("report", "first", "--output", "absent/page.html").code == 2


def test_report_of_a_jobs_folder_compares_its_runs_and_their_settings(command, job):
    for pull in (1, 2):
        command("run", job, "--budget", 100, "--set", f"parameters.pull={pull}")
    assert command("report", job.parent).code == 0
    page = (job.parent / "report.html").read_text()
    assert all(f"a job/job.toml --set parameters.pull={pull}" in page for pull in (1, 2))


def test_init_writes_a_job_that_passes_check_and_overwrites_nothing(command, tmp_path):
    folder = tmp_path / "new" / "job"
    assert command("init", tmp_path / "job.toml").code == 2
    assert command("init", folder).code == 0
    code, out, _ = command("check", folder, "--workers", 7)
    assert code == 0
    assert "on 7 workers" in out
    assert "warning" not in out
    (folder / "job.toml").unlink()
    (folder / "model.py").write_text("mine")
    assert command("init", folder).code == 2
    assert (folder / "model.py").read_text() == "mine"


@pytest.mark.parametrize("name", ["check", "plan"])
def test_both_times_are_estimated_for_the_adaptive_method_on_a_pool(command, job, monkeypatch, name):
    monkeypatch.setattr("distributed_sa.preflight.plan.call_seconds", lambda trial: 3600.0)
    monkeypatch.setattr(TrialCalls, "sample_seconds", lambda trial, oracle: [3600.0] * 9)
    text = " ".join(command(name, job, "--workers=100", "--set=options.min_round_calls=200").out.split())
    # 2,000 calls in full waves; or at 95% busy, and then 1.5 calls long, as there are gradients.
    assert "on 100 workers about 20 hours in rounds, or 22.6 hours with asynchronous = true" in text
    assert "The 9 timed calls" in text
    assert "asynchronous" not in command(name, job, "--workers=0").out
    assert "asynchronous" not in command(name, job, "--workers=100", "--set=run.method=penalty").out


def test_check_fails_on_a_wrong_gradient(command, write_job):
    code, out, _ = command("check", write_job(JOB, MODEL.replace("return 2 *", "return")))
    assert code == 2
    assert "wrong    grad" in out


def test_check_warns_of_a_start_outside_the_bounds(command, job):
    code, out, _ = command("check", job, "--set", "variables.b.upper=0.5")
    assert code == 0
    assert "b is 1, outside its bounds, so a run starts at 0.5" in out


def test_check_finds_an_oracle_that_workers_could_not_get(command, write_job):
    job = write_job(
        'problem.setup = "model.py:build"',
        """
import threading

def build():
    lock = threading.Lock()
    return {"x0": [1.0], "fun": lambda x, rng: lock and rng.normal()}
""",
    )
    code, out, _ = command("check", job)
    assert code == 2
    assert "must be picklable" in out
    assert command("check", job, "--set", "workers.count=0").code == 0


def test_plan_prints_the_bill_that_run_refuses(command, job):
    paper = ("--set", "run.method=penalty", "--set", f"options={{ {PAPER} }}")
    code, out, _ = command("plan", job, "--workers", 1000, *paper)
    assert code == 0
    assert "2,382" in out
    assert "on 1,000 workers" in out
    assert "would be refused" in out
    assert command("run", job, "--run-dir", "out", *paper).code == 2


def test_plan_tells_what_a_budget_buys(command, job):
    code, out, _ = command("plan", job, "--budget", "1e6")
    assert code == 0
    assert "at most 1,000,000" in out
    assert "noise of grad" in out


def test_help_imports_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "distributed_sa", "--help"], capture_output=True, text=True
    )
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "Exit codes" in done.stdout
    assert "typer" in imported
    assert not imported & {"numpy", "pyarrow", "pydantic", "ray", "rich", "scipy"}


def test_the_starter_works_with_its_examples_switched_on(command, tmp_path):
    command("init", tmp_path)
    text = (tmp_path / "job.toml").read_text().replace('fun = "model.py:metal"', "")
    examples = r"fun =|objective|ribs|gauge|\[\[constraints|coefficients|probability|above|upper"
    (tmp_path / "job.toml").write_text(re.sub(rf"(?m)^# (?={examples})", "", text))
    checked, planned = (
        " ".join(in_a_process(name, tmp_path, "--set=constraints.2.upper=1e-4").stdout.split())
        for name in ("check", "plan")
    )
    assert "4 variables, 2 exact constraints and 1 noisy constraint" in checked
    assert "Ready to run" in checked
    for out in (checked, planned):
        assert "about 0.5 of a run's 5,000 calls" in out


def in_a_process(*arguments):
    program = [sys.executable, "-m", "distributed_sa", *map(str, arguments)]
    return subprocess.run(program, capture_output=True, text=True)


def test_a_warning_is_printed_once_and_plainly(write_job):
    job = write_job(
        'problem.fun = "model.py:cost"\nvariables.n = { start = 4.5, integer = true }',
        "import warnings\ndef cost(x, rng):\n    warnings.warn('Mine.')\n    return x[0] ** 2 + rng.normal()",
    )
    mine = f"Warning: Mine. ({job.parent / 'model.py'}, line 3)"
    checked = in_a_process("check", job)
    assert checked.stdout.count("not whole") == 1
    assert checked.stderr.splitlines() == [mine]
    run = in_a_process("run", job, "--workers=0", "--budget=60")
    assert [line for line in run.stderr.splitlines() if "Warning" in line] == [
        "Warning: The start of an integer variable is not whole, so the run starts with n = 4.",
        mine,
    ]
