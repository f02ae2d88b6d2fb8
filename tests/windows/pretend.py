"""Runs the command line with the POSIX calls hidden, and with Windows's rules for locks and open files."""

import errno
import fcntl
import importlib
import os
import signal
import struct
import sys
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

HIDDEN = {
    os: """
        fork forkpty register_at_fork pread pwrite setsid getsid killpg getpgid setpgid getuid geteuid getgid
        chown fchmod mkfifo nice sched_getaffinity sysconf uname wait wait4 fdatasync lockf getloadavg
        O_NONBLOCK O_NOFOLLOW O_DIRECTORY O_CLOEXEC WNOHANG
    """,
    signal: "SIGKILL SIGHUP SIGUSR1 SIGUSR2 SIGALRM SIGCHLD SIGPIPE SIGQUIT alarm setitimer pthread_sigmask",
}


def locking(descriptor, mode, size):
    """Stand in for msvcrt's. Windows would keep every reader from the locked bytes."""
    start = os.lseek(descriptor, 0, os.SEEK_CUR)
    assert start >= os.fstat(descriptor).st_size
    try:
        fcntl.fcntl(descriptor, fcntl.F_OFD_SETLK, struct.pack("hhqqi4x", fcntl.F_WRLCK, 0, start, size, 0))
    except OSError:
        raise PermissionError(errno.EACCES, "Permission denied") from None


def refuse_as_windows_does(event, arguments):
    """An open file can neither be renamed nor removed."""
    paths = {"os.rename": arguments[:2], "os.remove": arguments[:1]}.get(event, ())
    for descriptor in Path("/proc/self/fd").iterdir() if paths else ():
        with suppress(FileNotFoundError):
            if descriptor.readlink() in [Path(path).absolute() for path in paths]:
                raise PermissionError(errno.EACCES, "The file is being used by another process")


def main():
    # These choose their platform's calls on import, and on Windows would have chosen others.
    for name in (
        "asyncio",
        "concurrent.futures.process",
        "psutil",
        "pyarrow.parquet",
        "scipy.stats",
        "typer",
    ):
        importlib.import_module(name)
    for module, names in HIDDEN.items():
        for name in names.split():
            delattr(module, name)
    sys.modules.update(dict.fromkeys(("fcntl", "resource", "pwd", "grp", "termios", "tty", "pty")))
    sys.modules["msvcrt"] = SimpleNamespace(locking=locking, LK_NBLCK=2)
    sys.addaudithook(refuse_as_windows_does)
    from distributed_sa.cli import main

    main()


if __name__ == "__main__":
    main()
