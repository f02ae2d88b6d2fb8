"""One live run to a folder.

The kernel's lock decides, and dies with its process. Some shared file systems have no locks, or keep them to
one machine, so the holder also writes a heartbeat into the file, and a newcomer from elsewhere listens.
"""

import importlib
import json
import logging
import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

from ..errors import RunFolderError
from .files import FORMAT_VERSION, LOCK, writing

logger = logging.getLogger("distributed_sa")

BEAT_SECONDS = 2.0
_SILENT_BEATS = 4
_BEAT_BYTES = 512
# In a folder from someone else, a link could lead to any of the user's files.
_OPENING = os.O_RDWR | os.O_CREAT | getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_BINARY", 0)
_held: set[int] = set()


def _drop_in_child() -> None:
    """Keep a forked child, which may outlive a killed run, from holding that run's lock."""
    while _held:
        os.close(_held.pop())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_drop_in_child)


@contextmanager
def hold(folder: Path) -> Iterator[None]:
    """Hold the folder's lock, or refuse if a live run has it."""
    with writing(folder / LOCK):
        descriptor = os.open(folder / LOCK, _OPENING, 0o666)
    _held.add(descriptor)
    try:
        _acquire(folder, descriptor)
        with writing(folder / LOCK):
            _beat(descriptor)
        released = threading.Event()
        heart = threading.Thread(target=_keep_beating, args=(descriptor, released), daemon=True)
        heart.start()
        try:
            yield
        finally:
            released.set()
            heart.join()
            with suppress(OSError):
                os.ftruncate(descriptor, 0)
    finally:
        _held.discard(descriptor)
        os.close(descriptor)


def is_held(folder: Path) -> bool:
    """Tell at a glance, without touching the lock, whether a run seems to be going on."""
    holder = _holder(folder)
    recent = time.time() - holder.get("time", 0) < 30 * BEAT_SECONDS
    return bool(recent and (holder["host"] != socket.gethostname() or psutil.pid_exists(holder["pid"])))


def _lock(descriptor: int) -> None:
    try:
        import fcntl
    except ImportError:
        windows: Any = importlib.import_module("msvcrt")
        # Nobody else can read a locked byte there, so it lies past the heartbeat.
        os.lseek(descriptor, _BEAT_BYTES, os.SEEK_SET)
        windows.locking(descriptor, windows.LK_NBLCK, 1)
    else:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _acquire(folder: Path, descriptor: int) -> None:
    try:
        _lock(descriptor)
        locked = True
    except (BlockingIOError, PermissionError):
        raise _refusal(folder) from None
    except (OSError, ImportError):
        locked = False
    holder = _holder(folder)
    if not holder or (locked and holder["host"] == socket.gethostname()):
        return
    logger.info("Making sure that the run on %s that last used %s has ended.", holder["host"], folder)
    deadline = time.monotonic() + _SILENT_BEATS * BEAT_SECONDS
    while time.monotonic() < deadline:
        time.sleep(BEAT_SECONDS / 4)
        if _holder(folder) not in (holder, {}):
            raise _refusal(folder)


def _refusal(folder: Path) -> RunFolderError:
    holder = _holder(folder)
    who = f" (process {holder['pid']} on {holder['host']})" if holder else ""
    return RunFolderError(f"{folder} is in use by a live run{who}. Wait for it to end, or stop it first.")


def _holder(folder: Path) -> dict[str, Any]:
    """Return the last heartbeat. The file is opened anew, which makes NFS fetch it."""
    try:
        holder = json.loads((folder / LOCK).read_bytes())
        return {key: holder[key] for key in ("host", "pid", "time")}
    except (OSError, ValueError, KeyError, TypeError):
        return {}


def _beat(descriptor: int) -> None:
    beat = {"host": socket.gethostname(), "pid": os.getpid(), "time": time.time()}
    text = json.dumps({"format_version": FORMAT_VERSION} | beat).ljust(_BEAT_BYTES - 1)
    os.lseek(descriptor, 0, os.SEEK_SET)
    os.write(descriptor, f"{text}\n".encode())
    os.fsync(descriptor)


def _keep_beating(descriptor: int, released: threading.Event) -> None:
    while not released.wait(BEAT_SECONDS):
        with suppress(OSError):
            _beat(descriptor)
