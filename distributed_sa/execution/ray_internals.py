"""All that the package needs of Ray beyond its public interface. It was checked against 2.55 and 2.61.

Any of it may be gone from a later Ray. Each function then falls back, and warns if the user loses by it.
Nothing here imports Ray before it is called.
"""

import json
import logging
import os
import pkgutil
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from typing import Any

from .variables import Variables, with_variables

logger = logging.getLogger(__name__)

RAY_COMMAND = [
    *(sys.executable, "-P", "-c"),
    "from importlib.metadata import entry_points; entry_points(group='console_scripts')['ray'].load()()",
]
"""`ray`, in this very Python, whose scripts need not be on the PATH."""
START_HOOK = {"RAY_START_HOOK": f"{__name__}.leave_out_servers"}
"""Makes `ray start` call `leave_out_servers`."""
ADDRESS_FILE = "ray_current_cluster"
"""`ray start` writes the head's address to this file of its folder, once the node is registered."""

_LACKS = "distributed-sa can't fully control Ray"
_NODE = "ray._private.node:Node"
_CONSTANTS = "ray._private.ray_constants"
_HEAD = "node:__internal_head__"
_ASKING_SECONDS = 5
_PROBING_SECONDS = 30


def _find(name: str) -> Any:
    """Return the object of that name, or None."""
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        return None


@cache
def _warn(consequence: str) -> None:
    import ray

    logger.warning("%s %s: %s", _LACKS, ray.__version__, consequence)


def relay_warnings(output: str) -> None:
    """Repeat what this module has warned of in a process whose output nobody sees."""
    for line in output.splitlines():
        if _LACKS in line:
            logger.warning("%s", line[line.index(_LACKS) :])


def leave_out_servers(parameters: Any = None, head: bool = True) -> None:
    """Keep a head that this process starts from running the servers that no flag turns off.

    The API server asks cloud metadata addresses and reports usage, even with statistics and the dashboard
    off. Ray Client's can't take a free port. The autoscaler has nothing to do.
    """
    node = _find(_NODE)
    for name in ("start_api_server", "start_ray_client_server", "start_monitor"):
        if hasattr(node, name):
            setattr(node, name, lambda *_, **__: None)
    if head and not hasattr(node, "start_api_server"):
        _warn(
            "its API server can't be left out, and asks cloud metadata addresses unless "
            "~/ray_bootstrap_config.yaml exists."
        )


def start_head(folder: str) -> None:
    """Start a head that keeps its files in `folder`, and connect to it."""
    import ray

    leave_out_servers()
    ray.init("local", include_dashboard=False, logging_level=logging.ERROR, _temp_dir=folder)


@contextmanager
def _setting(constant: str, variable: str, value: int) -> Iterator[None]:
    """Override a setting that Ray takes from `variable` once, on import. Failing that, set the variable."""
    constants = _find(_CONSTANTS)
    with ExitStack() as stack:
        if hasattr(constants, constant):
            stack.callback(setattr, constants, constant, getattr(constants, constant))
            setattr(constants, constant, value)
        else:
            stack.enter_context(with_variables({variable: str(value)}))
        yield


@contextmanager
def connecting(loopback: bool) -> Iterator[None]:
    """Surround `ray.init`. With `loopback`, Ray doesn't swap 127.0.0.1 for the machine's outer address."""
    with ExitStack() as stack:
        # Under `uv run` Ray would upload the working folder; and it would try a silent address for minutes.
        stack.enter_context(_setting("RAY_ENABLE_UV_RUN_RUNTIME_ENV", "RAY_ENABLE_UV_RUN_RUNTIME_ENV", 0))
        stack.enter_context(_setting("NUM_REDIS_GET_RETRIES", "RAY_NUM_REDIS_GET_RETRIES", 2))
        # Without this, the older releases print a tip on GPUs. Only the driver sees it.
        tip = "RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO"
        stack.enter_context(with_variables({tip: os.environ.get(tip, "0")}))
        if loopback:
            if not hasattr(_find(_CONSTANTS), "ENABLE_RAY_CLUSTER"):
                _warn("if it can't connect, set RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER=0 before Python starts.")
            stack.enter_context(_setting("ENABLE_RAY_CLUSTER", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", 0))
        yield


@contextmanager
def authenticating(variables: Variables) -> Iterator[None]:
    """Have Ray read its mode of authentication and its token from `variables`, within the block."""
    import ray  # noqa: F401 (what it reads on import must be the user's own)

    with with_variables(variables):
        reread_authentication()
        yield


def reread_authentication() -> None:
    """Ray reads these from the environment once, and keeps them for the life of the process."""
    try:
        _find("ray._raylet:Config").initialize("")
        _find("ray._raylet:AuthenticationTokenLoader").instance().reset_cache()
    except (AttributeError, TypeError):
        _warn(
            "it keeps the first token that it reads, so this process may be able to use one Ray only. If it "
            "is refused, set RAY_AUTH_MODE=token before Python starts."
        )


@dataclass(frozen=True)
class Head:
    """What a cluster tells a process that has not joined it."""

    ray_version: str
    python_version: str
    has_node_here: bool


def ask_head(address: str) -> Head | None:
    """Return None if this Ray gives no way to ask. Raise whatever Ray does if the head won't answer."""
    try:
        client = _find("ray._raylet:GcsClient")(address)
        metadata = json.loads(client.internal_kv_get(b"CLUSTER_METADATA", b"cluster", _ASKING_SECONDS))
        here = _find("ray._private.services:find_node_ids")()
        has_node = any(node.hex() in here for node in client.get_all_node_info(_ASKING_SECONDS))
        return Head(metadata["ray_version"], metadata["python_version"], has_node)
    except (AttributeError, TypeError, KeyError, ValueError):
        return None


def autoscales() -> bool:
    """Tell whether the connected cluster can add nodes, which Ray has no call for.

    A head runs a monitor, which only reports unless it has an autoscaling configuration. KubeRay's autoscaler
    replaces it, from a container of its own. Where none is seen, node groups are taken as the sign.
    """
    import ray

    def monitors() -> list[bool]:
        import psutil

        port = ray.get_runtime_context().gcs_address.rpartition(":")[2]
        commands = (process.info["cmdline"] or () for process in psutil.process_iter(["cmdline"]))
        return [
            any(word.startswith("--autoscaling-config") for word in words)
            for words in commands
            if any("autoscaler" in word and word.endswith(f"{os.sep}monitor.py") for word in words)
            and any(word.startswith("--gcs-address") and word.endswith(f":{port}") for word in words)
        ]

    nodes = [node for node in ray.nodes() if node["Alive"]]  # type: ignore[no-untyped-call]
    if any(_HEAD in node["Resources"] for node in nodes):
        probe = ray.remote(monitors).options(num_cpus=0, resources={_HEAD: 0.001}, max_retries=0)
        with suppress(ray.exceptions.RayError):
            if found := ray.get(probe.remote(), timeout=_PROBING_SECONDS):
                return any(found)
    return any("ray.io/node-group" in node.get("Labels", ()) for node in nodes)


def job_client(address: str) -> Any:
    """Return a `JobSubmissionClient` whose requests time out. Ray's waits for ever on a silent tunnel."""
    from ray.job_submission import JobSubmissionClient

    class Client(JobSubmissionClient):
        def _do_request(self, *arguments: Any, **keywords: Any) -> Any:
            return super()._do_request(*arguments, **{"timeout": (20, 120), **keywords})

    if not hasattr(JobSubmissionClient, "_do_request"):
        _warn("requests to its job server have no time limit. If one hangs, press Ctrl-C and try again.")
    logging.getLogger("ray.dashboard.modules.dashboard_sdk").setLevel(logging.WARNING)
    return Client(address)


def log_bytes(client: Any, job: str) -> bytes | None:
    """Return a job's log as it is on disk, or None. The Jobs API gives up on one that is not UTF-8."""
    try:
        query = {"submission_id": job, "node_id": client.get_job_info(job).driver_node_id, "lines": -1}
        answer = client._do_request("GET", "/api/v0/logs/file", params=query)
    except (AttributeError, TypeError):
        return None
    return bytes(answer.content) if answer.ok else None
