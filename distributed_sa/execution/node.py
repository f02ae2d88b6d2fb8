"""A Ray node that lives for a `with` block, on free ports and in a folder of its own."""

import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

from ..errors import ClusterError
from .processes import Guard, marking, new_mark

START_SECONDS = 600
"""How long a node may take to start. Imports from a busy parallel file system take minutes."""

# Ray puts its Unix sockets deep inside its folder, and their paths are limited to 107 bytes.
_LONGEST_FOLDER = 36
_TRIES = 3
# The defaults are fixed ports, which collide when clusters share a machine. 0 takes a free one.
_FREE_PORTS = ("--min-worker-port=0", "--max-worker-port=0", "--dashboard-agent-listen-port=0")
_SETTINGS = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_GRACEFUL_SHUTDOWN_DRAIN_TIMEOUT_S": "0",
    "RAY_START_HOOK": f"{__name__}.leave_out_servers",
}


def leave_out_api_server() -> None:
    """Keep the nodes that this process starts from running Ray's API server, which no flag turns off.

    Even with statistics and the dashboard off, it asks cloud metadata addresses and reports usage.
    """
    from ray._private.node import Node

    Node.start_api_server = lambda *_, **__: None  # type: ignore[method-assign]


def leave_out_servers(parameters: Any, head: bool) -> None:
    """Within `ray start`, also drop Ray Client's server, which can't take a free port."""
    leave_out_api_server()
    parameters.ray_client_server_port = None


def short_folder(prefix: str) -> str:
    """Make a temporary folder that only its owner can enter, with a path short enough for Ray."""
    parent = os.environ.get("RAY_TMPDIR") or tempfile.gettempdir()
    fits = len(os.fsencode(f"{parent}/{prefix}12345678")) <= _LONGEST_FOLDER
    return tempfile.mkdtemp(prefix=prefix, dir=parent if fits else "/tmp")


@contextmanager
def ray_node(head: str | None, options: Sequence[str], token: str | None = None) -> Iterator[dict[str, str]]:
    """Run a node that joins `head`, or a head. Yield the environment for a driver on it.

    `options` are those of `ray start`. Without `token`, Ray authenticates as the user has set it up.
    """
    with ExitStack() as stack:
        folder = Path(short_folder("ray-"))
        stack.callback(shutil.rmtree, folder, ignore_errors=True)
        environment = {key: value for key, value in os.environ.items() if key != "RAY_ADDRESS"}
        if token is not None:
            # In a file, so that a simulator that prints its environment doesn't print the token.
            (folder / "token").write_text(token)
            environment.pop("RAY_AUTH_TOKEN", None)
            environment |= {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN_PATH": str(folder / "token")}
        command = [sys.executable, "-P", "-m", "ray.scripts.scripts", "start", "--block"]
        command += [f"--temp-dir={folder}", *_FREE_PORTS, *options]
        command += ["--head", "--port=0", "--no-monitor"] if head is None else [f"--address={head}"]
        stack.enter_context(closing(Guard(mark := new_mark())))
        for tries_left in reversed(range(_TRIES)):
            with (folder / "output").open("wb") as output, marking(mark):
                # In a session of its own, it outlasts a Ctrl-C until the driver has saved.
                process = psutil.Popen(
                    command,
                    env=environment | _SETTINGS,
                    stdin=subprocess.DEVNULL,
                    stdout=output,
                    stderr=output,
                    start_new_session=True,
                )
            stack.callback(_stop, process)
            try:
                address = _await_address(process, folder)
                break
            except ClusterError as error:
                # Ray gives its own processes half a minute, which a busy machine can miss.
                if not tries_left or "timed out during startup" not in str(error):
                    raise
        yield environment | {"RAY_ADDRESS": address}


def _await_address(process: psutil.Popen, folder: Path) -> str:
    # `ray start` writes this file last, once the node is registered.
    record = folder / "ray_current_cluster"
    deadline = time.monotonic() + START_SECONDS
    while process.poll() is None and time.monotonic() < deadline:
        if record.exists() and (address := record.read_text().strip()):
            return address
        time.sleep(0.1)
    said = (folder / "output").read_text(errors="replace")[-3000:].strip()
    raise ClusterError(f"Ray did not start on {socket.gethostname()}. It said:\n{said}")


def _stop(process: psutil.Popen) -> None:
    """End this node's own processes. `ray stop` would end those of the user's other jobs too."""
    with suppress(psutil.NoSuchProcess):
        family = [process, *process.children(recursive=True)]
        process.terminate()
        for survivor in psutil.wait_procs(family, timeout=5)[1]:
            with suppress(psutil.NoSuchProcess):
                survivor.kill()
