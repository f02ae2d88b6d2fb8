"""A small process that cleans up after a workspace's owner, even one that was killed outright.

A worker's mark (see `processes`) can't tell one call's processes from another's, and a `Program` also runs
outside any worker. So these are known by their process group, and by a variable that holds the call's folder.
"""

import os
import shutil
import signal
import sys
from contextlib import suppress

from ..execution.processes import drop_mark, kill_all, kill_group

FOLDER_VARIABLE = "DISTRIBUTED_SA_SCRATCH"


def kill_started_in(folder: str) -> None:
    """Kill every process that descends from a call in or below `folder`."""
    import psutil

    def find() -> list[int]:
        found = []
        for pid in psutil.pids():
            with suppress(psutil.Error, OSError):
                if f"{psutil.Process(pid).environ().get(FOLDER_VARIABLE)}/".startswith(f"{folder}/"):
                    found.append(pid)
        return found

    kill_all(find)


def keep_watch(folder: str) -> None:
    """Be the guard. Each line of input names a process group that began (+) or ended (-)."""
    # It must outlive its owner, so it is neither one of a worker's marked processes nor its child.
    drop_mark()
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
        kill_started_in(folder)
    finally:
        shutil.rmtree(folder, ignore_errors=True)
