"""Windows, as far as Linux can play it: see `pretend.py`."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from distributed_sa import load_result
from distributed_sa.cli.job.file import read_job
from distributed_sa.runs.files import atomic

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the stand-ins use Linux's calls")

COMMAND = [sys.executable, "-P", Path(__file__).with_name("pretend.py")]
# Without UTF-8 as the default for files and the console.
LEGACY = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0", "PYTHONIOENCODING": "cp1252"}
JOB = """
[problem]
fun = "model.py:cost"
[variables]
"θ" = 1.0
[data]
target = "target.txt"
[run]
budget = 200
seed = 1
"""
MODEL = """
import itertools, os
calls = itertools.count()

def cost(x, rng, target):
    if next(calls) == 100 and "PAUSE" in os.environ:
        print("paused", flush=True), input()
    return (x[0] - float(target.read_text()) - rng.normal()) ** 2
"""


@pytest.fixture(autouse=True)
def job(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in {"job.toml": JOB, "model.py": MODEL, "target.txt": "3"}.items():
        Path(name).write_text(text, "utf-8")


def on_windows(*arguments, codes=(0,)):
    done = subprocess.run([*COMMAND, *arguments], env=os.environ | LEGACY, capture_output=True)
    output = (done.stdout + done.stderr).decode("cp1252")
    assert done.returncode in codes, output
    assert "Traceback" not in output
    return output


def test_a_run_is_locked_killed_resumed_and_reported():
    run = ["run", "job.toml", "--workers=0", "--run-dir"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([*COMMAND, *run, "run"], env=os.environ | LEGACY | {"PAUSE": ""}, **pipes) as first:
        assert first.stdout.readline() == b"paused\n"
        assert f"live run (process {first.pid}" in on_windows("resume", "run", "--workers=0", codes=[2])
        first.kill()
    on_windows("resume", "run", "--workers=0", codes=(0, 3))
    on_windows("report", "run")
    assert "θ" in Path("run/report.html").read_text("utf-8")
    subprocess.run([sys.executable, "-m", "distributed_sa", *run, "linux"], capture_output=True)
    assert load_result("run").x.tobytes() == load_result("linux").x.tobytes()


def test_a_job_is_checked():
    on_windows("check", "job.toml", "--seconds=1")


@pytest.mark.parametrize(
    ("flags", "advice"),
    [
        ([], "--workers 0"),
        (["--workers=0", "--set=run.timeout=5"], "leave timeout out"),
        (["--workers=0", "--set=problem.fun={command=['echo', '1']}", "--set=data={}"], "external program"),
    ],
)
def test_what_needs_posix_is_refused_with_the_way_out(flags, advice):
    output = on_windows("run", "job.toml", *flags, codes=[2])
    assert "On Windows" in output
    assert advice in output


def test_a_save_waits_for_a_reader_to_let_go(monkeypatch):
    def replace(*paths):
        if next(refusals, False):
            raise PermissionError
        os.rename(*paths)  # noqa: PTH104

    refusals = iter([True] * 3)
    monkeypatch.setattr(os, "replace", replace)
    with atomic(Path("target.txt")) as file:
        file.write(b"4")
    assert Path("target.txt").read_text() == "4"


def test_a_run_may_be_on_another_drive_than_its_job(tmp_path, monkeypatch):
    def relpath(*_):
        raise ValueError("path is on mount 'C:', start on mount 'D:'")

    with monkeypatch.context() as patch:
        patch.setattr(os.path, "relpath", relpath)
        origin = read_job("job.toml").origin(Path("run"))
    assert Path("run", origin["job_from_run"]) == tmp_path / "job.toml"
