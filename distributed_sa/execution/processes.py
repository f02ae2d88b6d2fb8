"""Starts helper processes, and finds and kills those that an oracle started, wherever they went.

They are known by a mark that children inherit, which is of one of two kinds:

- A number marks all that a worker starts. It is a random value of the limit on file locks, which Linux no
  longer enforces. Unlike parentage, session or environment it survives daemonizing, `setsid` and `env -i`.
  Other systems have no such marks, and there only process groups are killed.
- A folder marks one call of a program, or all the calls below it, by the variable `FOLDER_VARIABLE`. A
  process has one limit on locks, and setting it for a call would hide that call from its worker.

Run as a script, this file cleans up after a `Guard`'s dead owner. So it imports nothing from the package.
"""

import os
import secrets
import shutil
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

try:
    import resource
except ImportError:
    _LINUX = False
else:
    _LINUX = sys.platform == "linux"

Mark = int | Path
FOLDER_VARIABLE = "DISTRIBUTED_SA_SCRATCH"

_RLIMIT_LOCKS = 10
# Each line of input is the list of live process groups, or "end". If the input closes without that, the shell
# runs its arguments. It ignores signals, as a batch system sends them to every process of a job.
_GUARD_SCRIPT = """
trap "" HUP INT TERM
read -r groups
exec 3<&0
(while read -r line <&3; do [ "$line" = end ] && exit; groups=$line; done; exec "$@" "$groups") &
"""
_guards: set["Guard"] = set()


def python_command(function: Callable[..., None], *arguments: object) -> list[str]:
    """Return a command that calls the function, on text arguments, in a Python with this import path."""
    end, name = 1 + len(arguments), function.__name__
    code = (
        f"import sys; sys.path[:] = sys.argv[{end}:]; "
        f"from {function.__module__} import {name}; {name}(*sys.argv[1:{end}])"
    )
    return [sys.executable, "-c", code, *map(str, arguments), *sys.path]


def new_mark() -> int:
    return 2**61 + secrets.randbits(61)


@contextmanager
def marking(mark: int) -> Iterator[None]:
    """Mark this process, and so all that it starts meanwhile."""
    before = resource.getrlimit(_RLIMIT_LOCKS) if _LINUX else None
    if before is None or before[1] != resource.RLIM_INFINITY:
        yield
        return
    resource.setrlimit(_RLIMIT_LOCKS, (mark, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(_RLIMIT_LOCKS, before)


def marked(marks: Collection[Mark]) -> list[int]:
    """Return the other living processes of this machine that bear one of the marks."""
    limits = {mark for mark in marks if isinstance(mark, int)}
    folders = tuple(f"{mark}/" for mark in marks if isinstance(mark, Path))
    return list({*_with_limit(limits), *_started_in(folders)} - {os.getpid()})


def _with_limit(limits: Collection[int]) -> Iterator[int]:
    for name in os.listdir("/proc") if _LINUX and limits else ():  # noqa: PTH208
        with suppress(OSError):
            if name.isdigit() and resource.prlimit(int(name), _RLIMIT_LOCKS)[0] in limits:
                status = Path("/proc", name, "stat").read_bytes().rpartition(b")")[2].split()[0]
                if status != b"Z":
                    yield int(name)


def _started_in(folders: tuple[str, ...]) -> Iterator[int]:
    if not folders:
        return
    import psutil

    for pid in psutil.pids():
        with suppress(psutil.Error, OSError):
            if f"{psutil.Process(pid).environ().get(FOLDER_VARIABLE)}/".startswith(folders):
                yield pid


def kill_marked(marks: Collection[Mark]) -> None:
    """Kill what bears one of the marks, until nothing does: it may start other processes meanwhile."""
    deadline = time.monotonic() + 5
    while (found := marked(marks)) and time.monotonic() < deadline:
        for pid in found:
            with suppress(OSError):
                os.kill(pid, signal.SIGKILL)
        time.sleep(0.005)


def kill_group(group: int) -> None:
    with suppress(OSError):
        os.killpg(group, signal.SIGKILL)


class Guard:
    """Cleans up when it is closed, or when this process dies, even by SIGKILL.

    It kills what bears the mark and the process groups being watched, and removes a mark that is a folder.
    A detached shell waits on a pipe for this process's death. In a forked child, a guard does nothing.
    """

    def __init__(self, mark: Mark) -> None:
        self._mark = mark
        self._groups: set[int] = set()
        self._lock = threading.RLock()
        theirs, ours = os.pipe()
        self._pipe: int | None = ours
        _guards.add(self)
        cleaner = [sys.executable, "-IS", __file__, *sys.path, str(mark)]
        quiet = subprocess.DEVNULL
        shell = subprocess.Popen(
            ["/bin/sh", "-c", _GUARD_SCRIPT, "guard", *cleaner],
            stdin=theirs,
            stdout=quiet,
            stderr=quiet,
            start_new_session=True,
        )
        os.close(theirs)
        # The shell must outlive a marked owner. It waits for a first line, so it forks without the mark.
        if _LINUX:
            with suppress(OSError):
                resource.prlimit(shell.pid, _RLIMIT_LOCKS, (resource.getrlimit(_RLIMIT_LOCKS)[1],) * 2)
        self._tell("")
        shell.wait()

    @contextmanager
    def watching(self, group: int) -> Iterator[None]:
        """Kill a process group at the end of the block, or with this process if that comes first."""
        try:
            self._note(self._groups.add, group)
            yield
        finally:
            kill_group(group)
            self._note(self._groups.discard, group)

    def close(self) -> None:
        if self._pipe is None:
            return
        try:
            _clean_up(self._mark, list(self._groups))
            self._tell("end")
        finally:
            with self._lock:
                self._let_go()

    def _note(self, change: Callable[[int], None], group: int) -> None:
        with self._lock:
            change(group)
            self._tell(" ".join(map(str, self._groups)))

    def _tell(self, line: str) -> None:
        with self._lock, suppress(OSError):
            if self._pipe is not None:
                os.write(self._pipe, f"{line}\n".encode())

    def _let_go(self) -> None:
        _guards.discard(self)
        if self._pipe is not None:
            os.close(self._pipe)
            self._pipe = None


def _clean_up(mark: Mark, groups: Collection[int]) -> None:
    for group in groups:
        kill_group(group)
    try:
        kill_marked({mark})
    finally:
        if isinstance(mark, Path):
            shutil.rmtree(mark, ignore_errors=True)


def _after_fork() -> None:
    """A forked child that held the pipes would hide its parent's death."""
    for guard in list(_guards):
        guard._lock = threading.RLock()
        guard._let_go()


def _clean_up_after_owner(*arguments: str) -> None:
    *import_path, mark, groups = arguments
    sys.path += import_path
    if mark.isdigit():
        # A moment for helpers that tidy up by themselves when their parent dies.
        time.sleep(0.2)
    _clean_up(int(mark) if mark.isdigit() else Path(mark), [int(group) for group in groups.split()])


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)

if __name__ == "__main__":
    _clean_up_after_owner(*sys.argv[1:])
