"""What `submit` does before it needs a cluster. The rest is in tests/cluster."""

import os
import shlex
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from distributed_sa import InputError
from distributed_sa.cli.job.file import read_job
from distributed_sa.cli.job.without_code import check_without_code
from distributed_sa.cli.order import take_order
from distributed_sa.launch import trust
from distributed_sa.runs.settings import run_settings

JOB = """
[problem]
fun = "model.py:cost"
[variables]
x = 1.0
[run]
budget = 300
"""
MODEL = "def cost(x, rng, shift=0):\n    return (x[0] - shift - rng.normal()) ** 2\n"


def run_arguments(script):
    return shlex.split(script[script.index("\nexec ") :].replace("\\\n", ""))[7:]


def test_a_dry_run_prints_the_script_and_makes_nothing(command, write_job):
    job = write_job(JOB, "raise SystemExit('This code is for the nodes alone.')")
    flags = "--nodes 3 --cpus 8 --time 2:00:00 --partition big --account lab --sbatch=--qos=long --workers 2"
    code, script, err = command("submit", job, "--slurm", "--dry-run", "--seed", 4, *flags.split())
    assert code == 0
    for option in ("nodes=3", "cpus-per-task=8", "time=2:00:00", "partition=big", "account=lab", "qos=long"):
        assert f"#SBATCH --{option}\n" in script
    assert run_arguments(script) == [str(job), "--workers=2", "--seed=4"]
    assert "--workers 24 would fit" in err
    assert not (job.parent / "runs").exists()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "--slurm and --address"),
        ("--slurm --address http://127.0.0.1:9", "--slurm and --address"),
        ("--address http://127.0.0.1:9 --nodes 2", "--nodes goes with --slurm"),
        ("--address 127.0.0.1:9", "run --address"),
        ("--address http://127.0.0.1:9 --remote-dir here", "absolute"),
        ("--slurm --resume", "--run-dir"),
        ("--slurm --budget 0", "budget"),
        ("--slurm --set workers.count=0", "idle"),
        ("--slurm --set problem.fun=modle.py:cost", "Did you mean 'model.py'"),
        ("--slurm --set data.table=absent.csv", "absent.csv"),
        ("--slurm --run-dir .", "not empty"),
    ],
)
def test_bad_input_is_refused_before_any_queue(command, write_job, monkeypatch, flags, message):
    monkeypatch.setenv("PATH", "")
    code, _, err = command("submit", write_job(JOB, MODEL), *flags.split())
    assert code == 2
    assert message in err


def test_a_run_is_only_resumed_when_asked_and_keeps_its_own_settings(command, write_job):
    job = write_job(JOB, MODEL)
    first = "--workers 0 --run-dir run --seed 5 --budget 200 --set parameters.shift=2"
    assert command("run", job, *first.split()).code in (0, 3)
    again = ["submit", job, "--slurm", "--dry-run", "--run-dir", "run"]
    assert "Add --resume" in command(*again).err
    script = command(*again, "--resume").out
    assert run_arguments(script) == [str(job), "--seed=5", "--budget=200", "--set=parameters.shift=2"]


def test_an_address_where_nothing_listens_is_named(write_job, tmp_path):
    with socket.socket() as taken:
        taken.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{taken.getsockname()[1]}"
        script = [sys.executable, "-m", "distributed_sa", "submit", write_job(JOB, MODEL), "--address", url]
        environment = os.environ | {"RAY_AUTH_TOKEN": "0" * 64, "no_proxy": "*"}
        done = subprocess.run([*script, "--run-dir=run"], env=environment, capture_output=True, text=True)
    assert done.returncode == 1
    assert f"No Ray job server answers at {url}" in done.stderr
    assert not (tmp_path / "run").exists()


def test_a_stored_address_is_used_again_only_by_whoever_typed_it(command, write_job, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "mine"))
    flags = ["--workers=0", "--budget=30", "--run-dir=run", "--set=run.address=nonsense"]
    assert command("run", write_job(JOB, MODEL), *flags).code in (0, 3)
    monkeypatch.setattr(trust, "_given", set())
    assert "HOST:PORT" in command("resume", "run", "--budget=300").err
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "theirs"))
    assert "add --address" in command("resume", "run", "--budget=300").err
    assert command("resume", "run", "--workers=0").code in (0, 3)


def test_the_file_of_an_of_means_is_checked_and_shipped(write_job, tmp_path):
    job, changes = write_job(JOB, MODEL), ["problem.objective.of_means=../ratios.py:ratio"]
    with pytest.raises(InputError, match=r"The file of of_means is '\.\./ratios\.py'"):
        take_order(job, changes, None, False, {})
    (tmp_path / "ratios.py").write_text("def ratio(x, means):\n    return means['a'] / means['b']\n")
    files, _ = take_order(job, changes, None, False, {}).shipment()
    assert files["job/ratios.py"] == tmp_path / "ratios.py"


def test_a_job_runs_from_its_shipment_alone(command, write_job, tmp_path, monkeypatch):
    (tmp_path / "common").mkdir()
    (tmp_path / "common/outer.py").write_text(
        "def cost(x, rng, near, far):\n    return (x[0] - int(near.read_text() + far.read_text())) ** 2\n"
    )
    for name in ("near", "far", "unrelated"):
        (tmp_path / "common" / name).write_text("1")
    changes = [
        "problem.fun=../common/outer.py:cost",
        "data.near=../common/near",
        f"data.far={tmp_path}/common/far",
    ]
    files, arguments = take_order(write_job(JOB), changes, None, False, {}).shipment()
    assert not any("unrelated" in name for name in files)
    for name, path in files.items():
        (tmp_path / "head" / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.move(path, tmp_path / "head" / name)
    monkeypatch.chdir(tmp_path / "head")
    ending = command("run", *arguments, "--workers=0")
    assert ending.code in (0, 3), ending.err


@pytest.mark.parametrize(
    ("variable", "rest", "message"),
    [
        ("{ log = true, start = 5, lower = 0 }", "", "can't reach 0"),
        ("{ integer = true, start = 2.5, lower = 2.2, upper = 2.8 }", "", "no whole number"),
        ("{ log = true, start = 5, lower = 0 }", 'setup = "model.py:cost"', "can't reach 0"),
        ("1", 'objective = "a"\n[[constraints]]\nprobability = "b"\nabove = 1\nupper = 5', "write 0.05"),
        ("1", "[[constraints]]\ncoefficients = { y = 1 }\nupper = 5", "no variable 'y'"),
        ("1", '[[constraints]]\nfun = "model.py:cost"\nlower = 2\nupper = 1', "No number lies within"),
        ("1", "[options]\nestimater = 1", "estimator"),
        ("{ start = 1, lower = 0 }", '[run]\nmethod = "penalty"', "has bounds"),
    ],
)
def test_what_the_file_alone_shows_is_refused(command, write_job, variable, rest, message):
    job = f'variables.x = {variable}\n[problem]\nfun = "model.py:cost"\n{rest}'
    code, _, err = command("submit", write_job(job, "raise SystemExit"), "--slurm", "--dry-run")
    assert code == 2
    assert message in err


def test_the_stand_ins_refuse_no_sound_job(write_job):
    penalty = JOB + 'method = "penalty"\n[[constraints]]\nfun = "model.py:cost"\nequals = [1, 2]'
    shipped = sorted((Path(__file__).parents[2] / "jobs").glob("*/*.toml"))
    assert shipped
    for job in (write_job(penalty, MODEL), *shipped):
        check_without_code(read_job(job).spec, run_settings(budget=100_000), Path("run"))


def test_a_whole_budget_is_written_whole(command, write_job):
    script = command("submit", write_job(JOB, MODEL), "--slurm", "--dry-run", "--budget", "1e5").out
    assert "--budget=100000" in run_arguments(script)
