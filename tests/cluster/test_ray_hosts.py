"""A Ray cluster started by hand, used from a machine that is no node and whose files no node can see."""

import json
import shutil
import zipfile
from pathlib import Path

import pyarrow.parquet as pq
import pytest

from .jobs import Run, WatchedJob
from .lab import ADDRESSES, wait_for

pytestmark = pytest.mark.cluster

RECIPE = Path(__file__).parents[2] / "clusters/manual/node.sh"
HEAD = ADDRESSES["head"]
URL = f"http://{HEAD}:8265"
TOKEN = "/run/local/home/.ray/auth_token"
SETTINGS = {
    # A silent node is given up after about 20 s, not 65.
    "RAY_health_check_period_ms": "1000",
    "RAY_health_check_timeout_ms": "4000",
    "RAY_health_check_failure_threshold": "4",
    # KubeRay names a group for each node, also where nothing scales it.
    "RAY_NODE_TYPE_NAME": "fixed",
    "PIP_NO_INDEX": "1",
    "PIP_FIND_LINKS": "/run/wheels",
}


class Cluster:
    def __init__(self, lab, desk):
        self._lab, self._desk, self.hosts = lab, desk, {}
        self._start(["head"], "head", "--num-cpus=0", "--dashboard-host=0.0.0.0")
        self._give_token(lab.login)
        self.join("node1", "node2")

    def join(self, *names):
        self._start(names, HEAD, "--num-cpus=1")

    def _start(self, names, *options):
        commands = []
        for name in names:
            host = self.hosts[name] = self._lab.add(name, hidden=self._desk)
            if name != "head":
                self._give_token(host)
            commands.append(host.start(RECIPE, *options, "--object-store-memory=100000000", **SETTINGS))
        for command in commands:
            command.until(lambda command=command: "block forever" in command.output, "Ray to start")

    def _give_token(self, host):
        host.path(TOKEN).parent.mkdir(mode=0o700)
        shutil.copy(self.hosts["head"].path(TOKEN), host.path(TOKEN))


@pytest.fixture(scope="module")
def cluster(lab, desk):
    return Cluster(lab, desk)


@pytest.fixture(scope="module")
def job(lab, desk, cluster):
    job = WatchedJob(lab, desk / "watched")
    assert not any(host.path(job.folder).exists() for host in cluster.hosts.values())
    return job


def test_a_client_without_the_token_is_turned_away(lab, desk, job):
    submit = ["distributed-sa", "submit", job.file, "--address", URL, "--run-dir", desk / "refused"]
    assert "needs its token" in lab.login.run(*submit, codes=[1], HOME="/run/local/tmp")
    # These two reach the server: one with no token at all, one with that of another cluster.
    assert "needs its token" in lab.login.run(*submit, codes=[1], RAY_AUTH_MODE="disabled")
    assert "needs its token" in lab.login.run(*submit, codes=[1], RAY_AUTH_TOKEN="0" * 64)
    assert not (desk / "refused").exists()


def test_the_dashboards_port_is_told_from_the_heads(lab, job):
    assert "is a web server" in lab.login.run(
        "distributed-sa", "run", job.file, f"--address={HEAD}:8265", codes=[1]
    )


def test_a_job_goes_through_the_jobs_api_with_its_requirements(lab, desk, job):
    lab.login.path("/run/wheels").mkdir()
    with zipfile.ZipFile(lab.login.path("/run/wheels/tally-1.0-py3-none-any.whl"), "w") as wheel:
        wheel.writestr("tally.py", "")
        wheel.writestr("tally-1.0.dist-info/METADATA", "Metadata-Version: 2.1\nName: tally\nVersion: 1.0\n")
        wheel.writestr("tally-1.0.dist-info/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\n")
        wheel.writestr("tally-1.0.dist-info/RECORD", "")
    (job.folder / "needy.py").write_text(
        "import tally, model\ndef cost(x, rng, target):\n"
        "    import tally\n    return model.cost(x, rng, target)\n"
    )
    changes = ["--set", "requirements=['tally==1.0']", "--set", "problem.fun=needy.py:cost"]
    submit = ["distributed-sa", "submit", job.file, "--address", URL, "--run-dir", desk / "through", *changes]
    # A leftover RAY_ADDRESS must not redirect the job.
    output = lab.login.run(*submit, codes=[job.local.exit_code], RAY_ADDRESS="http://127.0.0.1:9")
    assert "will install tally==1.0" in output
    assert (desk / "through/cluster.log").read_text() in output
    assert lab.login.path(TOKEN).read_text().strip() not in output
    assert Run(desk / "through").bits == job.local.bits


def test_a_detached_job_is_asked_after_fetched_stopped_and_resumed(lab, desk, job):
    login, folder = lab.login, desk / "detached"
    submit = ["distributed-sa", "submit", job.file, "--address", URL, "--run-dir", folder]
    job.forget_calls()
    job.hold()
    assert str(folder) in login.run(*submit, "--detach").splitlines()
    wait_for(job.is_under_way, "work")
    assert "is running" in login.run("distributed-sa", "status", folder)
    assert "Follow or stop" in login.run(*submit, "--resume", codes=[2])
    login.run("distributed-sa", "fetch", folder)
    assert json.loads((folder / "run.json").read_text())["origin"]["job"] == str(job.file)
    login.run("distributed-sa", "stop", folder)
    assert Run(folder).result["status"] == "interrupted"

    job.release()
    job.forget_calls()
    login.run(*submit, "--resume", "--detach")
    login.run("distributed-sa", "follow", folder, codes=[job.local.exit_code])
    assert Run(folder).bits == job.local.bits
    assert 0 < len(job.calls()) < job.local.result["nfev"]


def test_a_log_that_is_not_utf8_stops_nothing_and_fetching_leaves_no_copy(lab, desk, cluster, job):
    login, folder = lab.login, desk / "latin"
    (job.folder / "latin.py").write_text("import os\nfrom model import cost\nos.write(1, b'25 \\xb0C\\n')\n")
    submit = ["distributed-sa", "submit", job.file, "--address", URL, "--run-dir", folder]
    login.run(*submit, "--set=problem.fun=latin.py:cost", "--detach")
    status = ["distributed-sa", "status", folder]
    wait_for(lambda: "has ended" in login.run(*status), "the job's end")

    # To another account with the same token, the folder's word is not enough.
    other = {"HOME": "/run/local/other", "RAY_AUTH_TOKEN_PATH": TOKEN}
    assert "add --address" in login.run(*status, codes=[2], **other)
    assert "has ended" in login.run(*status, f"--address={URL}", **other)

    output = login.run("distributed-sa", "follow", folder, codes=[job.local.exit_code], **other)
    assert "25 \ufffdC" in output
    assert "25 \ufffdC" in (folder / "cluster.log").read_text()
    assert Run(folder).bits == job.local.bits
    logs = list(cluster.hosts["head"].path("/run/local/tmp/ray").glob("session_2*/logs/job-driver-*errand*"))
    assert logs
    for log in logs:
        assert not log.stat().st_mode & 0o077
        # Ray may add a line of its own to the emptied log.
        assert not log.read_bytes() or log.read_bytes().startswith(b"Job supervisor")
        assert b"answer" not in log.read_bytes()


def test_a_machine_set_up_like_macos_joins_and_a_cluster_of_fixed_size_refuses_too_many(lab, desk, job):
    run = ["distributed-sa", "run", job.file, f"--address={HEAD}:6379", "--run-dir", desk / "joined"]
    macos = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
    assert "more than can ever fit" in lab.login.run(*run, "--workers=3", codes=[1], **macos)
    lab.login.run(*run, codes=[job.local.exit_code], **macos)
    assert Run(desk / "joined").bits == job.local.bits


def test_several_starts_are_fetched_stopped_and_resumed(lab, desk, job):
    login, folder, local = lab.login, desk / "several", desk / "several-local"
    starts = "--set=multistart.starts=[{}, {x = [0, 0, 1]}]"
    login.run("distributed-sa", "run", job.file, starts, "--workers=0", "--run-dir", local, codes=(0, 3))
    submit = ["distributed-sa", "submit", job.file, "--address", URL, "--run-dir", folder]
    job.forget_calls()
    job.hold()
    login.run(*submit, starts, "--detach")
    wait_for(job.is_under_way, "work")
    login.run("distributed-sa", "fetch", folder)
    assert json.loads((folder / "run-1/run.json").read_text())["origin"]["job"] == str(job.file)
    login.run("distributed-sa", "stop", folder)
    assert "Interrupted" in login.run("distributed-sa", "status", folder / "run-1")
    assert not (folder / "result.json").exists()

    job.release()
    job.forget_calls()
    login.run(*submit, "--resume", codes=[Run(local).exit_code])
    assert Run(folder).bits == Run(local).bits
    assert 0 < len(job.calls()) < Run(local).result["nfev"]
    for run in ("run-0", "run-1"):
        here, there = (pq.read_table(each / run / "evaluations.parquet") for each in (folder, local))
        assert here["x"].equals(there["x"])
    login.run("distributed-sa", "resume", folder, "--workers=0", codes=[Run(local).exit_code])


def test_an_asynchronous_job_goes_through_the_jobs_api_and_outlives_a_node(lab, desk, cluster, job):
    folder, again = desk / "overlapping", desk / "overlapping-again"
    cluster.join("spare")
    job.forget_calls()
    job.hold()
    submit = ["distributed-sa", "submit", job.file, "--address", URL, "--run-dir", folder, "--asynchronous"]
    command = lab.login.start(*submit)
    command.until(lambda: job.is_under_way("node1", "node2", "spare"), "work on all nodes")
    cluster.hosts["spare"].power_off()
    job.release()
    command.finish(codes=(0, 3))
    repeat = ["distributed-sa", "run", job.file, "--workers=0", "--run-dir", again, "--schedule", folder]
    lab.login.run(*repeat, codes=(0, 3))
    assert Run(again).bits == Run(folder).bits
    assert {node["node"] for node in Run(folder).result["usage"]["nodes"] if node["failures"]} == {"spare"}


def test_a_run_keeps_its_bits_as_one_node_is_killed_one_is_cut_off_and_one_joins(lab, desk, cluster, job):
    folder = desk / "attached"
    job.forget_calls()
    job.hold()
    command = lab.login.start(
        "distributed-sa", "run", job.file, f"--address={HEAD}:6379", "--run-dir", folder
    )
    command.until(lambda: job.is_under_way("node1", "node2"), "work on both nodes")
    cluster.hosts["node1"].power_off()
    for hook, link in (("input", "iifname"), ("output", "oifname")):
        chain = f"add chain inet cut {hook} {{ type filter hook {hook} priority 0; }}"
        cluster.hosts["node2"].run(
            "nft", f"add table inet cut; {chain}; add rule inet cut {hook} {link} eth0 drop"
        )
    # The lost workers are asked for again, where an autoscaler would see it.
    status = ["ray", "status", f"--address={HEAD}:6379"]
    command.until(lambda: "{'CPU': 1.0}: 2+ pending" in cluster.hosts["head"].run(*status), "the demand")
    cluster.join("node3")
    job.release()
    command.finish(codes=[job.local.exit_code])
    run = Run(folder)
    assert run.bits == job.local.bits
    assert run.busy_nodes == {"node1", "node2", "node3"}
    assert {node["node"] for node in run.result["usage"]["nodes"] if node["failures"]} == {"node1", "node2"}
    assert len(lab.login.processes()) == 2  # init and ps
