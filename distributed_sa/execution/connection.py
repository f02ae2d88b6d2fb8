"""Which Ray a run uses: the caller's, one at an address, or a private one. Only the first stays connected."""

import logging
import os
import signal
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any
from unittest import mock
from urllib.parse import urlsplit

from ..errors import ClusterError, InputError
from .node import ray_node
from .private import PrivateRay
from .shipping import set_variables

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
    from ray._private import ray_constants
    from ray._raylet import AuthenticationTokenLoader  # type: ignore[attr-defined]

    tokens = AuthenticationTokenLoader.instance()
    with ExitStack() as stack:
        # The token is read once and cached, so the environment needs it only for a moment.
        stack.callback(tokens.reset_cache)
        with (
            _variables(RAY_AUTH_TOKEN=_Shared.private.token, RAY_JOB_CONFIG_JSON_ENV_VAR=None),
            mock.patch.object(ray_constants, "ENABLE_RAY_CLUSTER", False),
        ):
            tokens.reset_cache()
            stack.enter_context(_driver(_Shared.private.address()))
        yield


@contextmanager
def _attach(address: str) -> Iterator[None]:
    with ExitStack() as stack:
        if address != "auto":
            _probe(address)
            if not (address.startswith("ray://") or _has_node_here(address)):
                # A driver needs a node on its own machine. This one offers nothing to workers.
                stack.enter_context(ray_node(address, ["--num-cpus=0", "--num-gpus=0"]))
        stack.enter_context(_driver(address))
        yield


def _has_node_here(address: str) -> bool:
    from ray._private.services import find_node_ids
    from ray._raylet import GcsClient  # type: ignore[attr-defined]

    here = find_node_ids()  # type: ignore[no-untyped-call]
    try:
        return any(node.hex() in here for node in GcsClient(address).get_all_node_info(_PROBE_SECONDS))
    except Exception:
        return True  # `ray.init` then says what is wrong.


@contextmanager
def _driver(address: str) -> Iterator[None]:
    import ray
    from ray._private import ray_constants

    # Under `uv run` Ray would upload the working folder; and it would try a silent address for minutes.
    brisk: dict[str, Any] = {"RAY_ENABLE_UV_RUN_RUNTIME_ENV": False, "NUM_REDIS_GET_RETRIES": 2}
    try:
        try:
            with _undisturbed(), mock.patch.multiple(ray_constants, **brisk):
                ray.init(address, logging_level=logging.ERROR)
        except Exception as error:
            raise ClusterError(f"Can't connect to the Ray at {address!r}: {error}") from error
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
        with _variables(PYTHONBREAKPOINT=os.environ.get("PYTHONBREAKPOINT")):
            yield
    finally:
        for number, handler in handlers.items():
            if handler is not None:
                signal.signal(number, handler)


@contextmanager
def _variables(**values: str | None) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in values}
    set_variables(values)
    try:
        yield
    finally:
        set_variables(before)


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
