"""A private Ray on this machine, kept for the life of the process that first needs it.

Its head runs under a keeper process in a session of its own. So Ctrl-C doesn't reach it, the driver can
disconnect between solves and leave `ray.init()` to the caller, and the keeper outlives a killed driver.
"""

import atexit
import json
import logging
import os
import secrets
import select
import shutil
import signal
import subprocess
import sys
import tempfile
from contextlib import suppress

from ..errors import ClusterError
from .node import OWN_CLUSTER, START_SECONDS, short_folder
from .processes import python_command
from .ray_internals import relay_warnings, start_head
from .variables import environment_with

_SETTINGS = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # Loopback only.
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
    "RAY_worker_maximum_startup_concurrency": "64",
    "RAY_enable_metrics_collection": "0",
    "RAY_task_events_report_interval_ms": "0",
}


class PrivateRay:
    """The driver's handle on the keeper. Starting it doesn't wait, so Ray can be imported meanwhile."""

    def __init__(self) -> None:
        # A token of its own, so that Ray writes none into the user's home.
        self.variables = OWN_CLUSTER | {"RAY_AUTH_TOKEN": secrets.token_hex(32)}
        self._environment = dict(os.environ)
        self._owner = os.getpid()
        self._address: str | None = None
        self._folder = short_folder("dsa-")
        with tempfile.TemporaryFile() as log:
            self._log = os.dup(log.fileno())
            self._keeper = subprocess.Popen(
                python_command(keep, self._folder, self._owner),
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                env=environment_with(self.variables | _SETTINGS),
                start_new_session=True,
            )
        atexit.register(self.stop)

    @property
    def running(self) -> bool:
        return self._owner == os.getpid() and self._keeper.poll() is None

    def address(self) -> str:
        """Wait until the head is up."""
        if self._address is None:
            assert self._keeper.stdout is not None
            answered = select.select([self._keeper.stdout], [], [], START_SECONDS)[0]
            line = self._keeper.stdout.readline() if answered else b""
            log = os.pread(self._log, 2**20, 0).decode(errors="replace")
            if not line:
                self.stop()
                raise ClusterError(
                    f"A local Ray could not be started; workers=0 needs none. It said:\n{log[-2000:]}"
                )
            relay_warnings(log)
            self._address = json.loads(line)
        return self._address

    def changed_variables(self) -> dict[str, str | None]:
        """Return how the environment has changed since workers inherited it, Ray's own variables apart."""
        names = (name for name in {*os.environ, *self._environment} if not name.startswith("RAY_"))
        return {
            name: os.environ.get(name)
            for name in names
            if os.environ.get(name) != self._environment.get(name)
        }

    def stop(self) -> None:
        atexit.unregister(self.stop)
        if self._owner == os.getpid():
            with suppress(subprocess.TimeoutExpired):
                self._keeper.communicate(b"\n", timeout=20)
            os.close(self._log)
            shutil.rmtree(self._folder, ignore_errors=True)


def keep(folder: str, driver: str) -> None:
    """Be the keeper: start a head, print its address, and remove all trace of it when the driver is gone."""
    import psutil

    answer = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    try:
        import ray

        start_head(folder)
        print(json.dumps(ray.get_runtime_context().gcs_address), file=answer, flush=True)
        servers = psutil.Process().children()
        # The driver's forks may hold the pipe open, so its end isn't the only sign.
        while os.getppid() == int(driver) and not select.select([sys.stdin], [], [], 0.5)[0]:
            if any(server.status() == psutil.STATUS_ZOMBIE for server in servers):
                break
    except Exception:
        logging.exception("Ray failed.")
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        while family := psutil.Process().children(recursive=True):
            for process in family:
                with suppress(psutil.Error):
                    process.kill()
            psutil.wait_procs(family, timeout=0.05)
        shutil.rmtree(folder, ignore_errors=True)
        os._exit(0)
