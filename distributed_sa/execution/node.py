"""A Ray node that lives for a `with` block, on free ports and in a folder of its own."""

import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

import psutil

from ..errors import ClusterError
from .processes import Guard, marking, new_mark
from .ray_internals import ADDRESS_FILE, RAY_COMMAND, START_HOOK, relay_warnings
from .variables import environment_with

START_SECONDS = 600
"""How long a node may take to start. Imports from a busy parallel file system take minutes."""

OWN_CLUSTER: dict[str, str | None] = {
    "RAY_AUTH_MODE": "token",
    **dict.fromkeys(("RAY_AUTH_TOKEN", "RAY_AUTH_TOKEN_PATH", "RAY_AUTH_SKIP_METRICS")),
    **dict.fromkeys(("RAY_ENABLE_K8S_TOKEN_AUTH", "RAY_ADDRESS", "RAY_JOB_CONFIG_JSON_ENV_VAR")),
    **dict.fromkeys(("RAY_REDIS_ADDRESS", "RAY_gcs_storage", "RAY_gcs_storage_path")),
}
"""A cluster that the package starts always has a token, and no setting that was meant for another."""

# Ray puts its Unix sockets deep inside its folder, and their paths are limited to 107 bytes, or 103 on macOS.
_LONGEST_FOLDER = 36 if sys.platform == "linux" else 32
_TRIES = 3
# The defaults are fixed ports, which collide when clusters share a machine. 0 takes a free one.
_FREE_PORTS = ("--min-worker-port=0", "--max-worker-port=0", "--dashboard-agent-listen-port=0")
_HEAD_OPTIONS = ("--head", "--port=0", "--no-monitor", "--include-dashboard=false")
_SETTINGS = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_GRACEFUL_SHUTDOWN_DRAIN_TIMEOUT_S": "0",
    # On macOS, Ray joins no cluster without this.
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "1",
    **START_HOOK,
}


def short_folder(prefix: str) -> str:
    """Make a temporary folder that only its owner can enter, with a path short enough for Ray."""
    parent = os.environ.get("RAY_TMPDIR") or tempfile.gettempdir()
    fits = len(os.fsencode(f"{parent}/{prefix}12345678")) <= _LONGEST_FOLDER
    return tempfile.mkdtemp(prefix=prefix, dir=parent if fits and Path(parent).is_dir() else "/tmp")


@contextmanager
def ray_node(
    head: str | None, options: Sequence[str], token: str | None = None, *, outlasts_term: bool = False
) -> Iterator[dict[str, str]]:
    """Run a node that joins `head`, or a head. Yield the environment for a driver on it.

    `options` are those of `ray start`. Without `token`, Ray authenticates as the user has set it up.
    With `outlasts_term`, Ray's servers live through a SIGTERM to every process of a job. Ray ends a driver
    within a second of losing them, which is too soon to save a run.
    """
    with ExitStack() as stack:
        folder = Path(short_folder("ray-"))
        stack.callback(shutil.rmtree, folder, ignore_errors=True)
        if token is None:
            environment = environment_with({"RAY_ADDRESS": None})
        else:
            # In a file, so that a simulator that prints its environment doesn't print the token.
            (folder / "token").write_text(token)
            environment = environment_with(OWN_CLUSTER | {"RAY_AUTH_TOKEN_PATH": str(folder / "token")})
        command = [*RAY_COMMAND, "start", "--block", f"--temp-dir={folder}", *_FREE_PORTS, *options]
        command += _HEAD_OPTIONS if head is None else [f"--address={head}"]
        stack.enter_context(closing(Guard(mark := new_mark())))
        for tries_left in reversed(range(_TRIES)):
            with (folder / "output").open("wb") as output, marking(mark), _term_blocked(outlasts_term):
                # In a session of its own, it outlasts a Ctrl-C until the driver has saved.
                process = psutil.Popen(
                    command,
                    env=environment | _SETTINGS,
                    stdin=subprocess.DEVNULL,
                    stdout=output,
                    stderr=output,
                    start_new_session=True,
                )
            stack.callback(_stop, process, grace=0 if outlasts_term else 5)
            try:
                address = _await_address(process, folder)
                break
            except ClusterError as error:
                # Ray gives its own processes half a minute, which a busy machine can miss.
                if not tries_left or "timed out during startup" not in str(error):
                    raise
        yield environment | {"RAY_ADDRESS": address}


@contextmanager
def _term_blocked(block: bool) -> Iterator[None]:
    """Processes inherit a blocked signal, whatever handlers they then set. `Worker` unblocks it."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM} if block else set())
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _await_address(process: psutil.Popen, folder: Path) -> str:
    record, output = folder / ADDRESS_FILE, folder / "output"
    deadline = time.monotonic() + START_SECONDS
    while process.poll() is None and time.monotonic() < deadline:
        if record.exists() and (address := record.read_text().strip()):
            relay_warnings(output.read_text(errors="replace"))
            return address
        time.sleep(0.1)
    said = output.read_text(errors="replace")[-3000:].strip()
    raise ClusterError(f"Ray did not start on {socket.gethostname()}. It said:\n{said}")


def _stop(process: psutil.Popen, grace: float) -> None:
    """End this node's own processes. `ray stop` would end those of the user's other jobs too."""
    with suppress(psutil.NoSuchProcess):
        family = [process, *process.children(recursive=True)]
        process.terminate()
        for survivor in psutil.wait_procs(family, timeout=grace)[1]:
            with suppress(psutil.NoSuchProcess):
                survivor.kill()
