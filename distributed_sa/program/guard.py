"""A small process that cleans up after its owner, even one that was killed outright.

It is run as a script, with the owner's scratch folder as its argument, and imports nothing of the package.
Each line of its input names a process group that began (+) or ended (-).
"""

import os
import shutil
import signal
import sys
from contextlib import suppress

MARK = "DISTRIBUTED_SA_SCRATCH"
"""The variable that holds a call's folder. Descendants inherit it, so it finds those that left the group."""
_RLIMIT_LOCKS = 10


def kill_group(group: int) -> None:
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(group, signal.SIGKILL)


def kill_marked(folder: str) -> None:
    """Kill every process that was started for a call in or below `folder`."""
    import psutil

    killed: set[int] = set()
    found = True
    while found:
        found = False
        for pid in set(psutil.pids()) - killed:
            with suppress(psutil.Error, OSError):
                process = psutil.Process(pid)
                if f"{process.environ().get(MARK)}/".startswith(f"{folder}/"):
                    process.kill()
                    killed.add(pid)
                    found = True


def _watch(folder: str) -> None:
    if sys.platform == "linux":
        import resource

        # Drop the mark by which a worker's processes are killed (execution/processes.py): this one has
        # files to remove first, and ends by itself.
        resource.setrlimit(_RLIMIT_LOCKS, (resource.getrlimit(_RLIMIT_LOCKS)[1],) * 2)
    # Ray kills a worker's children with it, so the guard must not be one.
    if os.fork():
        os._exit(0)
    # A batch system signals every process of a job, and the owner still has to save its run.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    groups = set()
    for line in sys.stdin:
        if line.startswith("+"):
            groups.add(int(line[1:]))
        elif line.startswith("-"):
            groups.discard(int(line[1:]))
        else:
            break
    for group in groups:
        kill_group(group)
    try:
        kill_marked(folder)
    finally:
        shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    _watch(sys.argv[1])
