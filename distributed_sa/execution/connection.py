"""Which Ray a run uses: the caller's, one at an address, or a private one. Only the first stays connected."""

import logging
import os
import platform
import signal
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any
from urllib.parse import urlsplit

from ..errors import ClusterError, InputError
from .node import ray_node
from .posix import require_posix
from .private import PrivateRay
from .ray_internals import Head, ask_head, authenticating, connecting, reread_authentication
from .variables import with_variables

TOKEN_ADVICE = (
    "needs its token, and this machine has none or another one. Run `ray get-auth-token` on the head node, "
    "save the output as ~/.ray/auth_token here or in a file that RAY_AUTH_TOKEN_PATH names, and set "
    "RAY_AUTH_MODE=token. If the cluster uses no token, set RAY_AUTH_MODE=disabled."
)
_SUBMIT = "`distributed-sa submit --address http://HEAD:8265` runs the whole job there instead."
_PROBE_SECONDS = 5
_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class _Shared:
    """The one connection that a process can have, shared by the solves that run at the same time."""

    lock = threading.Lock()
    users = 0
    stack = ExitStack()
    address: str | None = None
    private: PrivateRay | None = None
    process: int | None = None


@contextmanager
def connect(address: str | None) -> Iterator[PrivateRay | None]:
    """Connect for the length of a run. Yield the private Ray if that is the one in use."""
    if address is not None and not (isinstance(address, str) and address):
        raise InputError(f"address must be None or text such as 'head:6379' or 'auto'; got {address!r}.")
    require_posix("Running on Ray workers", "pass workers=0 (--workers 0)")
    if _Shared.process not in (None, os.getpid()):
        raise ClusterError(
            "This process is a fork of one that has used Ray, which would hang here. Start it with "
            "multiprocessing's 'spawn' or 'forkserver', use a thread, or pass workers=0."
        )
    _Shared.process = os.getpid()
    with _Shared.lock:
        callers = not _Shared.users and "ray" in sys.modules and sys.modules["ray"].is_initialized()
        if callers or _Shared.users:
            _refuse_another(address)
        else:
            address = address or os.environ.get("RAY_ADDRESS") or None
            _Shared.address = None if address == "local" else address
            _Shared.stack.enter_context(_private() if _Shared.address is None else _attach(_Shared.address))
        _Shared.users += not callers
    try:
        yield _Shared.private if not callers and _Shared.address is None else None
    finally:
        with _Shared.lock:
            _Shared.users -= not callers
            if not _Shared.users:
                _Shared.stack.close()


def _refuse_another(address: str | None) -> None:
    import ray

    if address in (None, "auto", "local") or address.startswith("ray://"):
        return
    current = ray.get_runtime_context().gcs_address
    (host, port), (current_host, current_port) = _host_and_port(address), _host_and_port(current)
    try:
        hosts = {entry[4][0] for entry in socket.getaddrinfo(host, port)}
    except OSError:
        hosts = set()
    if port != current_port or not hosts & {current_host, "127.0.0.1", "::1"}:
        raise ClusterError(
            f"address is {address!r}, but this process is connected to the Ray at {current}. "
            "Leave address out, or call ray.shutdown() first."
        )


@contextmanager
def _private() -> Iterator[None]:
    if _Shared.private is None or not _Shared.private.running:
        _Shared.private = PrivateRay()
    with ExitStack() as stack:
        stack.callback(reread_authentication)
        # The token is read once and cached, so the environment needs it only for a moment.
        with authenticating(_Shared.private.variables):
            stack.enter_context(_driver(_Shared.private.address(), loopback=True))
        yield


@contextmanager
def _attach(address: str) -> Iterator[None]:
    with ExitStack() as stack:
        if address != "auto":
            _probe(address)
            if not address.startswith("ray://") and _must_join(address):
                # A driver needs a node on its own machine. This one offers nothing to workers.
                try:
                    stack.enter_context(ray_node(address, ["--num-cpus=0", "--num-gpus=0"]))
                except ClusterError as error:
                    error.add_note(f"This machine could not join the cluster. {_SUBMIT}")
                    raise
        stack.enter_context(_driver(address))
        yield


def _must_join(address: str) -> bool:
    """Tell whether this machine has no node of the cluster. Refuse a cluster that it can't work with."""
    try:
        head = ask_head(address)
    except Exception as error:
        if _is_about_the_token(error):
            raise _refusal(address, error) from error
        return False  # `ray.init` tries again, and then says what is wrong.
    if head is None:
        return True  # A second node does no harm, and Ray then compares the versions itself.
    _refuse_other_versions(address, head)
    return not head.has_node_here


def _refuse_other_versions(address: str, head: Head) -> None:
    import ray

    python = platform.python_version()
    parts = 2 if os.environ.get("RAY_DEFAULT_PYTHON_VERSION_MATCH_LEVEL") == "minor" else 3
    fixes = []
    if head.python_version.split(".")[:parts] != python.split(".")[:parts]:
        fixes.append(f"use Python {head.python_version}")
    if head.ray_version != ray.__version__:
        fixes.append(f"run `pip install 'ray[default]=={head.ray_version}'`")
    if fixes:
        raise ClusterError(
            f"The cluster at {address!r} runs Ray {head.ray_version} on Python {head.python_version}, and "
            f"this process Ray {ray.__version__} on Python {python}. They must match: {' and '.join(fixes)} "
            f"here. {_SUBMIT}"
        )


def _is_about_the_token(error: BaseException) -> bool:
    """Ray's releases differ in the class of this error."""
    return "authenticat" in f"{error!r} {error} {error.__cause__}".lower()


def _refusal(address: str, error: BaseException) -> ClusterError:
    if _is_about_the_token(error):
        return ClusterError(f"The Ray at {address!r} {TOKEN_ADVICE}")
    cause = f" ({error.__cause__})" if error.__cause__ else ""
    return ClusterError(f"Can't connect to the Ray at {address!r}: {error}{cause}")


@contextmanager
def _driver(address: str, loopback: bool = False) -> Iterator[None]:
    import ray

    try:
        try:
            with _undisturbed(), connecting(loopback):
                ray.init(address, logging_level=logging.ERROR)
        except Exception as error:
            raise _refusal(address, error) from error
        yield
    finally:
        with _undisturbed():
            ray.shutdown()


@contextmanager
def _undisturbed() -> Iterator[None]:
    """Put back the signal handlers and the debugger hook that Ray replaces."""
    main = threading.current_thread() is threading.main_thread()
    handlers: dict[int, Any] = {number: signal.getsignal(number) for number in _SIGNALS if main}
    try:
        with with_variables({"PYTHONBREAKPOINT": os.environ.get("PYTHONBREAKPOINT")}):
            yield
    finally:
        for number, handler in handlers.items():
            if handler is not None:
                signal.signal(number, handler)


def _host_and_port(address: str) -> tuple[str, int]:
    try:
        parts = urlsplit(address if "://" in address else f"//{address}")
        if parts.scheme in ("", "ray") and parts.hostname and parts.port:
            return parts.hostname, parts.port
    except ValueError:
        pass
    hint = " That is the Jobs API, for `distributed-sa submit`." if address.startswith("http") else ""
    raise InputError(f"address must be 'HOST:PORT', 'ray://HOST:PORT' or 'auto'; got {address!r}.{hint}")


def _probe(address: str) -> None:
    try:
        with socket.create_connection(_host_and_port(address), timeout=_PROBE_SECONDS) as link:
            # gRPC answers this greeting in binary. On a web server Ray would try for two minutes.
            link.sendall(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n")
            with suppress(OSError):
                if link.recv(5) == b"HTTP/":
                    raise ClusterError(
                        f"{address!r} is a web server, perhaps Ray's dashboard. Give the head's own port, "
                        f"6379 by default, or use `distributed-sa submit --address http://{address}`."
                    )
    except OSError as error:
        raise ClusterError(
            f"Can't reach a Ray cluster at {address!r}: {error.strerror or error}. "
            "Check address (or RAY_ADDRESS) against what `ray start --head` printed, "
            "or leave it out to run on this machine."
        ) from None
