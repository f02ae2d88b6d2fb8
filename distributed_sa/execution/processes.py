"""Starts helper processes, and finds and kills those that an oracle started, wherever they went.

They are known by a mark: a random value of the limit on file locks, which Linux no longer enforces. Children
inherit it, and unlike parentage, session or environment it survives daemonizing, `setsid` and `env -i`.
Other systems have no marks, and there only process groups are killed.

Run as a script, this file kills what bears a mark. So it imports nothing from the package.
"""

import os
import secrets
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress

if _LINUX := sys.platform == "linux":
    import resource

_RLIMIT_LOCKS = 10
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


def drop_mark() -> None:
    if _LINUX:
        resource.setrlimit(_RLIMIT_LOCKS, (resource.getrlimit(_RLIMIT_LOCKS)[1],) * 2)


def marked(marks: Collection[int]) -> list[int]:
    """Return the other living processes of this machine that bear one of the marks."""
    found = []
    for name in os.listdir("/proc") if _LINUX else ():  # noqa: PTH208
        if name.isdigit() and int(name) != os.getpid():
            with suppress(OSError):
                if resource.prlimit(int(name), _RLIMIT_LOCKS)[0] in marks:
                    with open(f"/proc/{name}/stat", "rb") as stat:  # noqa: PTH123
                        if stat.read().rpartition(b")")[2].split()[0] != b"Z":
                            found.append(int(name))
    return found


def kill_marked(marks: Collection[int]) -> None:
    kill_all(lambda: marked(marks))


def kill_group(group: int) -> None:
    with suppress(OSError):
        os.killpg(group, signal.SIGKILL)


def kill_all(find: Callable[[], list[int]]) -> None:
    """Kill the processes that `find` returns, until it returns none: they may start others meanwhile."""
    deadline = time.monotonic() + 5
    while (found := find()) and time.monotonic() < deadline:
        for pid in found:
            with suppress(OSError):
                os.kill(pid, signal.SIGKILL)
        time.sleep(0.005)


class Guard:
    """Kills what bears a mark when it is closed, or when this process dies, even by SIGKILL.

    A detached shell waits on a pipe for that. It must be started before this process takes the mark.
    """

    def __init__(self, mark: int) -> None:
        self._mark = mark
        self._pipe: int | None = None
        if _LINUX:
            theirs, self._pipe = os.pipe()
            _guards.add(self)
            script = 'exec 3<&0; (trap "" HUP INT TERM; read -r _ <&3 || exec "$@") &'
            command = ["/bin/sh", "-c", script, "guard", sys.executable, "-IS", __file__, str(mark)]
            quiet = subprocess.DEVNULL
            subprocess.run(command, stdin=theirs, stdout=quiet, stderr=quiet, start_new_session=True)
            os.close(theirs)

    def close(self) -> None:
        kill_marked({self._mark})
        if self._pipe is not None:
            with suppress(OSError):
                os.write(self._pipe, b"\n")
        self._let_go()

    def _let_go(self) -> None:
        _guards.discard(self)
        if self._pipe is not None:
            os.close(self._pipe)
            self._pipe = None


def _after_fork() -> None:
    """A forked child that held the pipes would hide its parent's death."""
    for guard in list(_guards):
        guard._let_go()


if _LINUX:
    os.register_at_fork(after_in_child=_after_fork)

if __name__ == "__main__":
    # A moment for helpers that tidy up by themselves when their parent dies.
    time.sleep(0.2)
    kill_marked({int(sys.argv[1])})
