"""Submitting through the Ray Jobs API, to a cluster that shares no files with this machine.

The API has no download, so the run folder comes back as the log of a second, short job on the same node.
"""

import base64
import json
import logging
import os
import re
import secrets
import shlex
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from importlib.metadata import requires
from pathlib import Path, PurePosixPath
from typing import Any

from ..errors import ClusterError, InputError
from ..runs.files import EVALUATIONS
from ..runs.lock import hold
from ..runs.manifest import read_manifest, write_manifest
from ..runs.starts import parts_of
from .bundle import files_under, pack, unpack
from .submission import LOG, JobState, UnreachableError

_PACKAGE = Path(__file__).parents[1]
_ERRAND_SECONDS = 600

# Runs on the head with what Ray itself needs: prints its home, and the requirements that it doesn't meet.
_SURVEY = """
import json, os, sys
from importlib.metadata import PackageNotFoundError, version
from packaging.requirements import Requirement

def met(need):
    try:
        return not (need.url or need.extras) and need.specifier.contains(version(need.name), True)
    except PackageNotFoundError:
        return False

needs = [need for need in map(Requirement, sys.argv[1:]) if not need.marker or need.marker.evaluate()]
missing = [str(need) for need in needs if not met(need)]
print(json.dumps({"home": os.path.expanduser("~"), "missing": missing}))
"""


@cache
def _client(address: str) -> Any:
    from ray.job_submission import JobSubmissionClient

    class Client(JobSubmissionClient):
        def _do_request(self, *arguments: Any, **keywords: Any) -> Any:
            # Ray sets no limit, and would wait for ever on a tunnel that has gone silent.
            return super()._do_request(*arguments, **{"timeout": (20, 120), **keywords})

    logging.getLogger("ray.dashboard.modules.dashboard_sdk").setLevel(logging.WARNING)
    # Ray lets these variables beat the address that it is given.
    hidden = {key: os.environ.pop(key) for key in {"RAY_ADDRESS", "RAY_API_SERVER_ADDRESS"} & set(os.environ)}
    try:
        return Client(address)
    finally:
        os.environ.update(hidden)


@contextmanager
def _connected(address: str) -> Iterator[Any]:
    """Yield a client, and turn whatever it raises into an error that says what to do."""
    from ray.exceptions import AuthenticationError
    from requests import RequestException

    try:
        yield _client(address)
    except AuthenticationError:
        raise ClusterError(
            f"The cluster at {address} needs its token, and this machine has none or another one. Run `ray "
            "get-auth-token` on the head node and save the output as ~/.ray/auth_token here, or in a file "
            "that RAY_AUTH_TOKEN_PATH names. If the cluster uses no token, set RAY_AUTH_MODE=disabled."
        ) from None
    except (ConnectionError, RequestException):
        raise UnreachableError(
            f"No Ray job server answers at {address}. It listens on the head's dashboard port, 8265 by "
            "default, which often needs a tunnel."
        ) from None
    except ClusterError:
        raise
    except RuntimeError as error:
        kind = UnreachableError if "status code 5" in str(error) else ClusterError
        raise kind(f"The cluster at {address} answered: {error}") from None


def _errand(client: Any, what: str, command: str, node: str | None = None) -> str:
    """Run a shell command on `node` or the head, and return the one line that it prints."""
    name = client.submit_job(
        # The mark sets the answer apart from Ray's own lines in the log.
        entrypoint=f"answer=$({command}) && printf '\\nanswer: %s\\n' \"$answer\"",
        submission_id=f"distributed-sa-errand-{secrets.token_hex(6)}",
        entrypoint_label_selector=node and {"ray.io/node-id": node},
    )
    deadline = time.monotonic() + _ERRAND_SECONDS
    while not (details := client.get_job_info(name)).status.is_terminal():
        if time.monotonic() > deadline:
            client.stop_job(name)
            raise ClusterError(f"The cluster could not {what} within {_ERRAND_SECONDS} s: {details.message}")
        time.sleep(0.3)
    log = client.get_job_logs(name)
    client.delete_job(name)
    answer = re.search(r"^answer: (.*)$", log, re.MULTILINE)
    if not answer:
        raise ClusterError(f"The cluster could not {what}:\n{(details.message or log)[-600:]}")
    return answer[1]


def submit(
    address: str,
    folder: Path,
    *,
    files: Mapping[str, Path],
    arguments: Sequence[str],
    requirements: Sequence[str],
    origin: Mapping[str, Any],
    remote_parent: str | None,
    say: Callable[[str], object],
) -> "RayJob":
    """Ship `files`, and start `distributed-sa run` with `arguments` in the folder that holds them.

    A run in `folder` goes along, to be resumed. `origin` replaces the cluster's in what is fetched.
    """
    if not re.fullmatch(r"https?://\S+", address):
        raise InputError(
            f"--address must be the URL of Ray's job server, as in http://127.0.0.1:8265; got {address!r}. "
            "To attach to a cluster at HOST:6379, use `distributed-sa run --address`."
        )
    if remote_parent is not None and not remote_parent.startswith("/"):
        raise InputError(f"--remote-dir must be an absolute path on the head node; got {remote_parent!r}.")
    # This very package travels along, so the cluster needs no copy of it and can't run another version.
    own = {path.relative_to(_PACKAGE.parent).as_posix(): path for path in files_under(_PACKAGE)}
    roots = dict.fromkeys(root for part in parts_of(folder) for root in (folder, part))
    earlier = [path for root in roots for path in files_under(root) if path.name[0] != "."]
    # The checkpoints hold the calls too, and an upload's size is limited.
    earlier = [path for path in earlier if path.name != EVALUATIONS]
    saved = {f"earlier/{path.relative_to(folder).as_posix()}": path for path in earlier}
    # The cluster's Ray can't be replaced from inside a job.
    needs = [need for need in requires("distributed-sa") or () if not re.match(r"ray\b|.*extra ==", need)]
    needs += requirements
    name = f"distributed-sa-{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(3)}"
    with tempfile.TemporaryDirectory() as scratch:
        pack({**files, **own, **saved}, archive := Path(scratch, "job.zip"))
        with _connected(address) as client:
            command = shlex.join(["python", "-c", _SURVEY, *needs])
            survey = json.loads(_errand(client, "run `python` on its head node", command))
            remote = str(PurePosixPath(remote_parent or f"{survey['home']}/distributed-sa-runs", name))
            # Ray would kill a stopped job after 3 s, in the middle of saving.
            environment = {"working_dir": str(archive), "env_vars": {"RAY_JOB_STOP_WAIT_TIME_S": "60"}}
            if survey["missing"]:
                say(f"The cluster will install {', '.join(survey['missing'])}.")
            run = ["python", "-m", "distributed_sa", "run", "--resume", f"--run-dir={remote}", *arguments]
            steps = [["mkdir", "-p", str(PurePosixPath(remote).parent)]]
            if saved:  # In two steps, so that half a copy is never fetched over the whole one.
                steps += [["cp", "-R", "earlier", f"{remote}.part"], ["mv", f"{remote}.part", remote]]
            client.submit_job(
                entrypoint=" && ".join(map(shlex.join, [*steps, ["exec", *run]]))
                + ' --address="$RAY_ADDRESS"',
                submission_id=name,
                runtime_env=environment | ({"pip": needs} if survey["missing"] else {}),
            )
    return RayJob(folder, name, address, remote, dict(origin))


@dataclass(frozen=True)
class RayJob:
    folder: Path
    id: str
    address: str
    remote: str
    origin: dict[str, Any]

    @property
    def name(self) -> str:
        return f"Ray job {self.id}"

    def state(self) -> JobState:
        with _connected(self.address) as client:
            details = client.get_job_info(self.id)
        text = details.status.value.lower()
        if text == "failed" and details.driver_exit_code is None:  # The log is empty then, or says nothing.
            lines = [line.strip() for line in (details.message or "").strip().splitlines()]
            text += f" ({' '.join(lines if len(lines) < 5 else [lines[0], '...', *lines[-3:]])})"
        code = details.driver_exit_code
        return JobState(
            text, details.status.is_terminal(), text == "stopped", None if (code or 0) < 0 else code
        )

    def log(self) -> str:
        with _connected(self.address) as client:
            return str(client.get_job_logs(self.id))

    def stop(self) -> None:
        with _connected(self.address) as client:
            client.stop_job(self.id)

    def fetch(self) -> None:
        remote = shlex.quote(self.remote)
        command = f"[ ! -d {remote} ] || tar -C {remote} -czf - . | base64 | tr -d '\\n'"
        with _connected(self.address) as client:
            node = client.get_job_info(self.id).driver_node_id
            if node is None:  # The job never started.
                return
            answer = _errand(client, f"send {self.remote}", command, node)
        if answer:
            with hold(self.folder):
                unpack(base64.b64decode(answer), self.folder)
                for part in parts_of(self.folder):
                    manifest = read_manifest(part)
                    write_manifest(part, replace(manifest, origin=manifest.origin | self.origin))
        (self.folder / LOG).write_text(self.log(), encoding="utf-8")
