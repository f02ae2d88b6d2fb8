"""The quickstart, the gradient example and the C simulator, against their closed forms."""

import shutil
from pathlib import Path

import numpy as np
import psutil
import pytest

from distributed_sa import load_result, minimize
from distributed_sa.cli.job.arguments import job_arguments
from distributed_sa.cli.job.file import read_job

JOBS = Path(__file__).parents[2] / "jobs"
needs_compiler = pytest.mark.skipif(shutil.which("cc") is None, reason="there is no C compiler")
BAKERY = np.array([60, 100, 35.6]) * np.log(np.array([6, 4, 9]) / (np.array([2, 1, 2]) + 1))


def copied(name, tmp_path):
    return shutil.copytree(JOBS / name, tmp_path / name, ignore=shutil.ignore_patterns("runs"))


@pytest.mark.parametrize(
    ("name", "answer", "value"),
    [
        ("quickstart", [30, 20, 10], 700),
        ("gradient", [0.1, 0.3, 0.5, 0.7, 0.4], 104),
        pytest.param("compiled", BAKERY, None, marks=needs_compiler),
    ],
)
def test_it_reaches_its_known_answer_on_two_actors(command, shared_ray, tmp_path, name, answer, value):
    ending = command("run", copied(name, tmp_path) / "job.toml", "--run-dir", tmp_path / "out")
    assert ending.code == 0, ending
    result = load_result(tmp_path / "out")
    assert result.usage.workers == 2
    assert result.x == pytest.approx(answer, rel=0.03)
    assert (np.abs(result.x - answer) < 5 * result.x_stderr).all()
    assert value is None or abs(result.fun - value) < 5 * result.fun_stderr


@needs_compiler
def test_the_c_simulator_needs_no_shared_files_and_keeps_its_bits(shared_ray, tmp_path):
    folder = copied("compiled", tmp_path)
    arguments = job_arguments(read_job(folder, ["run.budget=200"]))
    shutil.rmtree(folder)
    on_ray, local = minimize(**arguments), minimize(**arguments | {"workers": 0})
    assert on_ray.x.tolist() == local.x.tolist() != arguments["x0"].tolist()
    assert on_ray.fun == local.fun
    assert not [child for child in psutil.Process().children(recursive=True) if child.name() == "bakery"]
