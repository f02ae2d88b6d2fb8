"""The commands for a submitted job, against a stand-in for Ray's job server."""

import base64
import json
import os
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from distributed_sa.launch.jobs_api import RayJob
from distributed_sa.launch.record import save_record
from tests.cli.test_submit import JOB, MODEL

TOKEN = "0" * 64


class Handler(BaseHTTPRequestHandler):
    """Its one job has failed with code 3 before it reached a node, and no log can be read but an errand's."""

    def answer(self):
        self.server.tokens.append(self.headers["Authorization"])
        self.rfile.read(int(self.headers["Content-Length"] or 0))
        self.server.stopped |= self.path.endswith("/stop")
        job = {"type": "SUBMISSION", "entrypoint": "", "status": "FAILED", "driver_exit_code": 3}
        if "errand" in self.path:
            survey = base64.b64encode(json.dumps(self.server.survey).encode()).decode()
            job |= {"status": "STOPPED" if self.server.stopped else "RUNNING"}
            body = {"logs": f"answer: {survey} end\n"} if self.path.endswith("/logs") else job
            body = {"stop": {"stopped": True}}.get(self.path.rpartition("/")[2], body)
            body = {"deleted": True} if self.command == "DELETE" else body
        else:
            body = {
                "/api/version": {"ray_version": "2.55.0"},
                "/api/jobs/": {"job_id": "errand", "submission_id": "errand"},
                "/api/jobs/mine": job,
            }.get(self.path)
        self.send_response(200 if body else 500)
        self.end_headers()
        self.wfile.write(json.dumps(body).encode())

    do_GET = do_POST = do_DELETE = answer

    def log_message(self, *_):
        pass


@pytest.fixture
def server(tmp_path):
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.tokens, server.stopped = [], False
        server.url = f"http://127.0.0.1:{server.server_port}"
        (tmp_path / "run").mkdir()
        save_record(tmp_path / "run", RayJob(tmp_path / "run", "mine", server.url, "/remote", {}))
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def apart(folder, *arguments):
    """Run a command in a process of its own, as Ray reads its token once."""
    variables = {"RAY_AUTH_TOKEN": TOKEN, "no_proxy": "*", "XDG_STATE_HOME": str(folder / "state")}
    command = [sys.executable, "-m", "distributed_sa", *arguments]
    return subprocess.run(command, env=os.environ | variables, cwd=folder, capture_output=True, text=True)


@pytest.mark.parametrize("name", ["status", "follow", "fetch", "stop", "submit"])
def test_an_address_that_only_the_folder_names_is_not_contacted(command, write_job, server, name):
    again = [write_job(JOB, MODEL), "--slurm", "--resume", "--run-dir"] if name == "submit" else []
    code, _, err = command(name, *again, "run")
    assert (code, server.tokens) == (2, [])
    assert server.url in err
    assert "add --address" in err


def test_an_address_is_given_once_and_a_log_that_cannot_be_read_stops_nothing(server, tmp_path):
    status = apart(tmp_path, "status", "run", "--address", server.url)
    assert status.returncode == 0, status.stderr
    assert "not converged" in status.stdout
    assert "can't send the log" in status.stderr
    assert apart(tmp_path, "follow", "run").returncode == 3
    assert set(server.tokens) == {f"Bearer {TOKEN}"}


@pytest.mark.parametrize(("ray", "python"), [("2.49.2", "3.11.7"), ("2.61.0", "3.10.12")])
def test_a_cluster_that_is_too_old_is_refused_with_what_it_has_and_needs(write_job, server, ray, python):
    server.survey = {"home": "/home/ray", "missing": [], "ray": ray, "python": python}
    job = write_job(JOB, MODEL)
    done = apart(job.parent, "submit", job, "--address", server.url)
    assert done.returncode == 1
    assert f"runs Ray {ray} on Python {python}, and distributed-sa needs Ray " in done.stderr
    assert ">=3.11" in done.stderr
    assert server.stopped
