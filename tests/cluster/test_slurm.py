"""`submit --slurm` on a real Slurm of two nodes."""

import re
import shutil
from pathlib import Path

import pytest

from .jobs import Run, WatchedJob, run_locally
from .lab import wait_for
from .slurm import NODES, start_slurm

pytestmark = pytest.mark.cluster

ROOT = Path(__file__).parents[2]
HALF_OF_EACH_NODE = ("--slurm", "--nodes=2", "--cpus=1", "--memory=3G", "--time=1:00:00")


@pytest.fixture(scope="module")
def nodes(lab):
    for program in ("slurmctld", "slurmd", "sbatch", "munged"):
        if not shutil.which(program, path=lab.login.environment["PATH"]):
            pytest.skip(f"{program} is missing: install slurmctld, slurmd, slurm-client and munge.")
    return start_slurm(lab)


@pytest.fixture(scope="module")
def job(lab, desk, nodes):
    return WatchedJob(lab, desk / "watched")


@pytest.fixture(autouse=True)
def empty_queue(lab, job):
    """Keep a test that fails from leaving its jobs to the next."""
    yield
    job.release()
    lab.login.run("scancel", "--user=root")
    wait_for(lambda: not lab.login.run("squeue", "--noheader"), "an empty queue")


def submit_and_hold(lab, job, folder):
    """Return the command that follows a new job, and the job's number, once both nodes are at work."""
    job.forget_calls()
    job.hold()
    command = lab.login.start("distributed-sa", "submit", job.file, *HALF_OF_EACH_NODE, "--run-dir", folder)
    command.until(lambda: job.is_under_way(*NODES), "work on both nodes")
    return command, re.search(r"Slurm job (\d+)", command.output)[1]


def resources_of(node):
    [raylet] = [line for line in node.processes() if line.split()[0].endswith("/raylet")]
    resources = re.search(r"--static_resource_list=(\S+)", raylet)[1].split(",")
    return dict(zip(resources[::2], map(float, resources[1::2]), strict=True))


def assert_nothing_is_left(nodes):
    for node in nodes:
        wait_for(lambda node=node: len(node.processes()) == 3, "only init, slurmd and ps to remain", 60)
        assert not [*node.path("/run/local/tmp").iterdir(), *node.path("/dev/shm").iterdir()]


def test_the_quickstart_has_its_local_bits_and_spares_a_job_on_the_same_nodes(lab, desk, nodes, job):
    shutil.copytree(ROOT / "jobs/quickstart", desk / "quickstart", ignore=shutil.ignore_patterns("runs"))
    local = run_locally(lab, desk / "quickstart/job.toml")
    neighbour, _ = submit_and_hold(lab, job, desk / "neighbour")
    [token] = {path.read_text() for node in nodes for path in node.path("/run/local/tmp").glob("*/token")}
    for node in nodes:
        assert token not in "".join(node.processes())
        granted = resources_of(node)
        assert granted["CPU"] == 1
        assert granted["memory"] + granted["object_store_memory"] == pytest.approx(3 * 2**30)

    # The recipe itself, whose values the later options replace.
    folder = desk / "back\\slash"
    recipe = [ROOT / "clusters/slurm/submit.sh", desk / "quickstart/job.toml", *HALF_OF_EACH_NODE]
    output = lab.login.run(
        *recipe, "--sbatch=--comment=it's #1", "--run-dir", folder, codes=[local.exit_code]
    )
    run = Run(folder)
    assert run.bits == local.bits
    assert run.busy_nodes == set(NODES)
    assert (folder / "cluster.log").read_text() in output

    job.forget_calls()
    neighbour.until(lambda: set(job.calls()) == set(NODES), "more work of the other job")
    assert "is running" in lab.login.run("distributed-sa", "status", desk / "neighbour")
    assert "stopped" in lab.login.run("distributed-sa", "stop", desk / "neighbour")
    assert token not in neighbour.finish(codes=[130])
    assert Run(desk / "neighbour").result["status"] == "interrupted"
    assert not [path for path in desk.rglob("*") if path.is_file() and token.encode() in path.read_bytes()]
    assert_nothing_is_left(nodes)

    job.release()
    job.forget_calls()
    lab.login.run("distributed-sa", "resume", desk / "neighbour", "--workers=0", codes=[job.local.exit_code])
    assert Run(desk / "neighbour").bits == job.local.bits
    assert len(job.calls()) < job.local.result["nfev"]


def test_a_job_that_is_preempted_and_then_meets_its_time_limit_resumes_to_the_same_bits(
    lab, desk, nodes, job
):
    login, folder = lab.login, desk / "requeued"
    command, number = submit_and_hold(lab, job, folder)

    def await_the_queue():
        command.until(lambda: login.run("squeue", "-hj", number, "-o", "%T") == "PENDING\n", "the requeue")
        assert Run(folder).result["status"] == "interrupted"
        assert_nothing_is_left(nodes)
        job.forget_calls()

    def start_again():
        # Slurm would wait two minutes.
        login.run("scontrol", "update", f"JobId={number}", "StartTime=now+2", "TimeLimit=60")

    # Slurm signals all processes at once. Here the head's servers get a start, which they must outlast.
    servers = [
        line
        for line in nodes[0].run("ps", "-eo", "pid=,comm=").splitlines()
        if "raylet" in line or "gcs_" in line
    ]
    assert len(servers) == 2
    nodes[0].run("kill", "-TERM", *(line.split()[0] for line in servers))
    job.forget_calls()
    command.until(lambda: job.calls().count(NODES[0]) > 4, "more work on the head")

    login.run("srun", "--partition=urgent", "--nodes=2", "--cpus-per-task=2", "true")
    await_the_queue()
    start_again()
    command.until(lambda: job.is_under_way(*NODES), "work after the preemption")

    # With five minutes left, Slurm sends its warning at its next look, which comes every 30 s.
    login.run("scontrol", "update", f"JobId={number}", "TimeLimit=5")
    await_the_queue()
    job.release()
    start_again()

    output = command.finish(codes=[job.local.exit_code])
    assert output.count("Starting Ray") == 3
    assert output.count("goes back in the queue") == 1
    assert Run(folder).bits == job.local.bits
    assert 0 < len(job.calls()) < job.local.result["nfev"]
    assert_nothing_is_left(nodes)


def test_several_starts_are_stopped_and_resumed_to_their_local_bits(lab, desk, nodes, job):
    login, folder, local = lab.login, desk / "several", desk / "several-local"
    starts = "--set=multistart.starts=[{}, {x = [0, 0, 1]}]"
    login.run("distributed-sa", "run", job.file, starts, "--workers=0", "--run-dir", local, codes=(0, 3))
    submit = ["distributed-sa", "submit", job.file, *HALF_OF_EACH_NODE, "--run-dir", folder]
    job.forget_calls()
    job.hold()
    login.run(*submit, starts, "--detach")
    wait_for(lambda: job.is_under_way(*NODES), "work on both nodes")
    assert "stopped" in login.run("distributed-sa", "stop", folder)
    job.release()
    job.forget_calls()
    login.run(*submit, "--resume", codes=[Run(local).exit_code])
    assert Run(folder).bits == Run(local).bits
    assert 0 < len(job.calls()) < Run(local).result["nfev"]
    assert_nothing_is_left(nodes)


def test_a_printed_script_can_be_submitted_by_hand_and_passes_on_a_failure(lab, desk, nodes, job):
    options = [
        "--set",
        "parameters.unused=1",
        "--sbatch",
        '--comment="a" \\ #b',
        "--run-dir",
        desk / "unmade",
    ]
    script = desk / "job.sbatch"
    script.write_text(lab.login.run("distributed-sa", "submit", job.file, "--slurm", "--dry-run", *options))
    assert not (desk / "unmade").exists()
    number = lab.login.run("sbatch", "--parsable", "--output=/run/by-hand.log", script).strip()
    wait_for(lambda: not lab.login.run("squeue", "-hj", number), "the job's end")
    record = lab.login.run("scontrol", "show", "job", number)
    assert "ExitCode=2:0" in record
    assert 'Comment="a" \\ #b' in record
    assert "parameters.unused" in lab.login.path("/run/by-hand.log").read_text()
    assert_nothing_is_left(nodes)


def test_a_job_keeps_its_own_grant_when_submitted_from_inside_another(lab, desk, nodes, job):
    login, folder = lab.login, desk / "nested"
    job.forget_calls()
    job.hold()
    submit = ["distributed-sa", "submit", job.file, *HALF_OF_EACH_NODE, "--sbatch=--gpus=4", "--detach"]
    habits = ["env", "SRUN_CPUS_PER_TASK=8", "SBATCH_WAIT=1", "SBATCH_ARRAY_INX=1-2"]
    login.run("srun", "--mem-per-cpu=100", "--label", *habits, *submit, "--run-dir", folder)
    wait_for(lambda: job.is_under_way(*NODES) or (folder / ".exit-code").exists(), "work on both nodes")
    assert job.is_under_way(*NODES), (folder / "cluster.log").read_text()
    for node in nodes:
        granted = resources_of(node)
        assert (granted["CPU"], granted["GPU"]) == (1, 2)
        assert granted["memory"] + granted["object_store_memory"] == pytest.approx(3 * 2**30)

    filters = {f"SQUEUE_{name}": "urgent" for name in ("PARTITION", "ACCOUNT", "NAMES")}
    filters |= {"SQUEUE_USERS": "nobody", "SCANCEL_PARTITION": "urgent", "SCANCEL_STATE": "PENDING"}
    assert not login.run("squeue", "--noheader", **filters)
    assert "is running" in login.run("distributed-sa", "status", folder, **filters)
    assert "stopped" in login.run("distributed-sa", "stop", folder, **filters)
    assert Run(folder).result["status"] == "interrupted"
    job.release()
    assert_nothing_is_left(nodes)


def test_a_step_that_slurm_refuses_is_reported_in_its_words(lab, desk, nodes, job):
    (tools := desk / "tools").mkdir()
    (tools / "srun").write_text(f'#!/bin/sh\nexec {shutil.which("srun")} --mem=1T "$@"\n')
    (tools / "srun").chmod(0o755)
    submit = ["distributed-sa", "submit", job.file, *HALF_OF_EACH_NODE, "--run-dir", desk / "no-step"]
    output = lab.login.run(*submit, codes=[1], PATH=f"{tools}:{lab.login.environment['PATH']}")
    assert "srun: error: Unable to create step" in output
    assert "srun ended with code 1" in output
    assert "any port" not in output
    assert_nothing_is_left(nodes)


def test_slurms_refusal_is_shown_and_leaves_no_folder(lab, desk, nodes, job):
    command = [
        "distributed-sa",
        "submit",
        job.file,
        "--slurm",
        "--partition=none",
        "--run-dir",
        desk / "none",
    ]
    assert "invalid partition" in lab.login.run(*command, codes=[1]).lower()
    assert not (desk / "none").exists()
