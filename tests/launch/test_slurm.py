import subprocess
import sys
from pathlib import Path
from signal import SIGTERM, SIGUSR1

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from distributed_sa import ClusterError, InputError
from distributed_sa.launch import slurm
from distributed_sa.launch.allocation import job_code
from distributed_sa.launch.slurm_node import granted_resources
from distributed_sa.launch.submission import EXIT_CODE, JobState, UnreachableError


def options(**values):
    return slurm.Request(name="job", requeues=1, **values).options()


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.text(" '\"\\$`;#*!\né%a", max_size=12), min_size=1, max_size=3))
@example(["$(false)", "a\n#SBATCH --nodes=9"])
def test_the_script_hands_on_any_argument_as_text(words):
    script = slurm.batch_script(slurm.Request(name="job", requeues=3), Path("/a 'b'"), words)
    command = f"exec {sys.executable} -P -m distributed_sa.launch.allocation"
    shown = subprocess.run(["sh", "-c", script.replace(command, r"printf '%s\0'")], capture_output=True)
    assert shown.stdout.decode().split("\0")[:-1] == ["/a 'b'", "3", *words]


@pytest.mark.parametrize(
    ("limit", "warning"),
    [("1", 15), ("10", 60), ("10:30", 63), ("0:20:00", 120), ("0-0:30", 180), ("2-12", 300), (None, 60)],
)
def test_the_warning_comes_a_tenth_of_the_limit_before_it(limit, warning):
    assert f"--signal=B:USR1@{warning}" in options(time=limit)


@pytest.mark.parametrize(
    ("given", "option"),
    [
        ("--qos long", "--qos=long"),
        ("--gres=gpu:2", "--gres=gpu:2"),
        ("--comment=a = b", "--comment=a = b"),
        ("-C fast", "-Cfast"),
        ("--exclusive", "--exclusive"),
    ],
)
def test_an_extra_option_comes_last_as_one_word(given, option):
    assert options(sbatch=[given])[-1] == option


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"time": "4h"}, "--time.*'4h'"),
        ({"memory": "1.5G"}, "--memory.*'1.5G'"),
        ({"sbatch": ["qos=long"]}, "one option"),
        ({"sbatch": ["--qos=long --exclusive"]}, "one option"),
        ({"sbatch": ["-o out.txt"]}, "cluster.log"),
        ({"sbatch": ["--array=1-4"]}, "one job"),
        ({"account": "a\nrm x"}, "one line"),
    ],
)
def test_a_bad_request_is_named(values, message):
    with pytest.raises(InputError, match=message):
        options(**values)


def test_memory_may_be_written_as_in_a_job_file():
    assert "--mem=16G" in options(memory="16 GB")


@pytest.mark.parametrize(
    "memory", [{"SLURM_MEM_PER_NODE": "600"}, {"SLURM_MEM_PER_CPU": "200"}, {"SLURM_MEM_PER_GPU": "300"}]
)
def test_ray_is_given_slurms_grant(memory):
    flags = granted_resources({"SLURM_CPUS_ON_NODE": "3", "SLURM_GPUS_ON_NODE": "2", **memory})
    values = {flag.split("=")[0]: int(flag.split("=")[1]) for flag in flags}
    assert (values["--num-cpus"], values["--num-gpus"]) == (3, 2)
    assert values["--memory"] + values["--object-store-memory"] == 600 * 2**20


@pytest.mark.parametrize(
    ("driver", "signals", "job"),
    [(1, [], 1), (1, [SIGUSR1], 1), (1, [SIGTERM], 130), (0, [SIGTERM], 0), (-SIGTERM, [SIGUSR1], 130)],
)
def test_a_driver_that_fails_as_slurm_ends_its_job_counts_as_stopped(driver, signals, job):
    assert job_code(driver, signals) == job


@pytest.fixture
def squeue(tmp_path, monkeypatch):
    """Make `squeue` run the given shell text."""
    monkeypatch.setenv("PATH", str(tmp_path))

    def answer(text):
        (tmp_path / "squeue").write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / "squeue").chmod(0o755)
        return slurm.SlurmJob(tmp_path, "7").state()

    return answer


def test_the_exit_code_outlives_slurms_memory_of_the_job(squeue, tmp_path):
    (tmp_path / EXIT_CODE).write_text("3\n")
    assert squeue("echo PENDING Priority") == JobState("pending (Priority)")
    state = squeue("echo 'slurm_load_jobs error: Invalid job id specified' >&2; exit 1")
    assert (state.ended, state.exit_code) == (True, 3)


def test_a_silent_controller_is_not_taken_for_the_end_of_the_job(squeue):
    with pytest.raises(UnreachableError):
        squeue("echo 'Unable to contact slurm controller' >&2; exit 1")


def test_a_notice_is_not_taken_for_a_state_nor_an_empty_file_for_a_code(squeue, tmp_path):
    assert squeue("echo 'CLUSTER: a'; echo 'Maintenance on Monday'; echo RUNNING None") == JobState("running")
    (tmp_path / EXIT_CODE).write_text("")
    assert squeue("echo FAILED None") == JobState("failed", ended=True)


@pytest.mark.parametrize(("answer", "later"), [("7", "second"), ("7;second", "first"), ("7", "first")])
def test_a_job_is_asked_after_on_the_cluster_that_took_it(tmp_path, monkeypatch, answer, later):
    scripts = {
        "scontrol": 'echo "ClusterName             = $HERE"',
        "sbatch": f"echo '{answer}'",
        "squeue": "case $1 in --clusters=*) HERE=${1#*=};; esac; [ $HERE != $TAKER ] || echo RUNNING None",
    }
    for name, text in scripts.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / name).chmod(0o755)
    for name, value in {"PATH": str(tmp_path), "HERE": "first", "TAKER": answer[2:] or "first"}.items():
        monkeypatch.setenv(name, value)
    job = slurm.submit(slurm.Request(name="job", requeues=1), tmp_path, "")
    monkeypatch.setenv("HERE", later)
    assert job.state() == JobState("running")


def test_a_machine_without_slurm_says_so(squeue, tmp_path):
    with pytest.raises(ClusterError, match="login node"):
        slurm.submit(slurm.Request(name="job", requeues=1), tmp_path, "")
