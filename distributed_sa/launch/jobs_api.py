"""Submitting through the Ray Jobs API, to a cluster that shares no files with this machine."""

import io
import logging
import os
import re
import secrets
import shlex
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cache
from importlib.metadata import metadata, requires
from pathlib import Path, PurePosixPath
from typing import Any

from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet

from ..errors import ClusterError, InputError
from ..execution.connection import TOKEN_ADVICE
from ..execution.ray_internals import job_client, log_bytes
from ..execution.variables import with_variables
from ..runs.files import EVALUATIONS, atomic
from ..runs.lock import hold
from ..runs.manifest import read_manifest, write_manifest
from ..runs.starts import parts_of
from . import errands
from .submission import LOG, JobState, LogError, UnreachableError
from .transfer import apply_download, files_to_ship, write_upload
from .trust import require_trust

logger = logging.getLogger("distributed_sa")

_PACKAGE = Path(__file__).parents[1]


def check_address(address: str) -> None:
    if not re.fullmatch(r"https?://\S+", address):
        raise InputError(
            f"--address must be the URL of Ray's job server, as in http://127.0.0.1:8265; got {address!r}. "
            "To attach to a cluster at HOST:6379, use `distributed-sa run --address`."
        )


def _authentication_mode() -> str:
    """Use a token if there is one. Ray's default varies with its version, and the cluster's may differ."""
    named = os.environ.get("RAY_AUTH_TOKEN") or os.environ.get("RAY_AUTH_TOKEN_PATH")
    has_token = named or (Path.home() / ".ray" / "auth_token").exists()
    return os.environ.get("RAY_AUTH_MODE") or ("token" if has_token else "disabled")


@cache
def _client(address: str) -> Any:
    # Ray lets these variables beat the address that it is given.
    hidden = dict.fromkeys(("RAY_ADDRESS", "RAY_API_SERVER_ADDRESS"))
    with with_variables(hidden | {"RAY_AUTH_MODE": _authentication_mode()}):
        return job_client(address)


@contextmanager
def _connected(address: str) -> Iterator[Any]:
    """Yield a client, and turn whatever it raises into an error that says what to do."""
    require_trust(address)
    try:
        yield _client(address)
    except ClusterError:
        raise
    except Exception as error:
        # Only now, since `_client` must be the first to import Ray.
        from ray.exceptions import AuthenticationError
        from requests import RequestException

        if isinstance(error, AuthenticationError):
            raise ClusterError(f"The cluster at {address} {TOKEN_ADVICE}") from None
        if isinstance(error, ConnectionError | RequestException):
            raise UnreachableError(
                f"No Ray job server answers at {address}. It listens on the head's dashboard port, 8265 by "
                "default, which often needs a tunnel."
            ) from None
        if not isinstance(error, RuntimeError):
            raise
        kind = UnreachableError if "status code 5" in str(error) else ClusterError
        raise kind(f"The cluster at {address} answered: {error}") from None


def _refuse_unsupported(address: str, survey: Mapping[str, Any]) -> None:
    """The job runs on the cluster's own Ray and Python, so these need not be this machine's."""
    [ray] = [need.specifier for need in map(Requirement, _own_requirements()) if need.name == "ray"]
    python = SpecifierSet(metadata("distributed-sa")["Requires-Python"])
    if not (ray.contains(survey["ray"], True) and python.contains(survey["python"].rstrip("+"), True)):
        raise ClusterError(
            f"The cluster at {address} runs Ray {survey['ray']} on Python {survey['python']}, and "
            f"distributed-sa needs Ray {ray} on Python {python}. Ask its administrator for such a cluster."
        )


def _own_requirements() -> list[str]:
    return [need for need in requires("distributed-sa") or () if "extra ==" not in need]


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
    check_address(address)
    if remote_parent is not None and not remote_parent.startswith("/"):
        raise InputError(f"--remote-dir must be an absolute path on the head node; got {remote_parent!r}.")
    # This very package travels along, so the cluster needs no copy of it and can't run another version.
    own = {path.relative_to(_PACKAGE.parent).as_posix(): path for path in files_to_ship(_PACKAGE)}
    roots = dict.fromkeys(root for part in parts_of(folder) for root in (folder, part))
    earlier = [path for root in roots for path in files_to_ship(root) if path.name[0] != "."]
    # The checkpoints hold the calls too, and an upload's size is limited.
    earlier = [path for path in earlier if path.name != EVALUATIONS]
    saved = {f"earlier/{path.relative_to(folder).as_posix()}": path for path in earlier}
    # The cluster's Ray can't be replaced from inside a job.
    needs = [need for need in _own_requirements() if Requirement(need).name != "ray"]
    needs += requirements
    name = f"distributed-sa-{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(3)}"
    with tempfile.TemporaryDirectory() as scratch:
        write_upload({**files, **own, **saved}, archive := Path(scratch, "job.zip"))
        with _connected(address) as client:
            _refuse_unsupported(address, survey := errands.survey(client, needs))
            remote = str(PurePosixPath(remote_parent or f"{survey['home']}/distributed-sa-runs", name))
            # Ray would kill a stopped job after 3 s, in the middle of saving.
            environment = {"working_dir": str(archive), "env_vars": {"RAY_JOB_STOP_WAIT_TIME_S": "60"}}
            if survey["missing"]:
                say(f"The cluster will install {', '.join(survey['missing'])}.")
            run = ["python", "-m", "distributed_sa", "run", "--resume", f"--run-dir={remote}", *arguments]
            private = [] if remote_parent else ["-m", "700"]
            steps = [["mkdir", "-p", *private, str(PurePosixPath(remote).parent)]]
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
        with suppress(ClusterError), _connected(self.address) as client:
            with suppress(RuntimeError):
                return str(client.get_job_logs(self.id))
            if (raw := log_bytes(client, self.id)) is not None:
                return io.TextIOWrapper(io.BytesIO(raw), "utf-8", "replace").read()
        self.state()  # This raises if it is the cluster that has gone silent.
        raise LogError(f"The cluster can't send the log of {self.name}.")

    def stop(self) -> None:
        with _connected(self.address) as client:
            client.stop_job(self.id)

    def fetch(self) -> None:
        with _connected(self.address) as client:
            node = client.get_job_info(self.id).driver_node_id
            if node is None:  # The job never started.
                return
            archive = errands.download(client, self.remote, node)
        with hold(self.folder):
            apply_download(archive, self.folder)
            for part in parts_of(self.folder):
                manifest = read_manifest(part)
                write_manifest(part, replace(manifest, origin=manifest.origin | self.origin))
            try:
                log = self.log()
            except ClusterError as error:
                logger.warning("%s is not up to date. %s", LOG, error)
                return
            with atomic(self.folder / LOG) as file:
                file.write(log.encode(errors="replace"))
