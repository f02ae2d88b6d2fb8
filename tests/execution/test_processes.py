"""The guard, with an owner in a process of its own."""

import os
import signal
import subprocess
import sys

import psutil
import pytest

from distributed_sa.execution.processes import Guard, kill_marked, new_mark
from tests.execution.support import eventually, running

# A call that only its process group gives away, and a daemon that only the folder's variable does. The owner
# is marked as a worker is, and they are not.
OWNER = """
import os, subprocess, sys, time
from pathlib import Path
from distributed_sa.execution.processes import FOLDER_VARIABLE, Guard, marking

folder, pids, mark = Path(sys.argv[1]), Path(sys.argv[2]), int(sys.argv[3])
call, daemon = (
    subprocess.Popen(["/bin/sleep", "600"], env=env, start_new_session=True)
    for env in ({}, {FOLDER_VARIABLE: str(folder / "call")})
)
with marking(mark), (guard := Guard(folder)).watching(call.pid):
    pids.write_text(f"{call.pid} {daemon.pid}")
    if not os.fork():
        guard.close()
        print(os.getpid(), flush=True)
    time.sleep(600)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="A worker's mark needs Linux.")
@pytest.mark.parametrize("ending", ["alone", "with all that is marked", "after SIGTERM to the guard"])
def test_a_guard_cleans_up_after_an_owner_that_is_killed(tmp_path, ending):
    folder, pids, mark = tmp_path / "a $(folder)", tmp_path / "pids", new_mark()
    folder.mkdir()
    command = [sys.executable, "-c", OWNER, folder, pids, str(mark)]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as owner:
        try:
            fork = int(owner.stdout.readline())
            assert folder.exists()
            assert len(running(pids)) == 2
            if ending == "after SIGTERM to the guard":
                (shell,) = (
                    each
                    for each in psutil.process_iter(["cmdline"])
                    if {"guard", str(folder)} <= set(each.info["cmdline"] or ())
                )
                shell.terminate()
            if ending == "with all that is marked":
                kill_marked({mark})
            else:
                owner.kill()
            assert eventually(lambda: not running(pids) and not folder.exists())
            assert ending == "with all that is marked" or psutil.pid_exists(fork)
        finally:
            kill_marked({mark})


def test_a_closed_guard_leaves_no_shell_and_spares_other_folders(tmp_path):
    def start(folder):
        return subprocess.Popen(["sleep", "600"], env=os.environ | {"DISTRIBUTED_SA_SCRATCH": str(folder)})

    def shells():
        lines = (each.info["cmdline"] or () for each in psutil.process_iter(["cmdline"]))
        return [line for line in lines if str(tmp_path / "a") in line]

    with start(tmp_path / "a") as ours, start(tmp_path / "ab") as other:
        guard = Guard(tmp_path / "a")
        before = shells()
        guard.close()
        spared = other.poll() is None
        other.kill()
        assert ours.wait(10) == -signal.SIGKILL
    assert spared
    assert before
    assert eventually(lambda: not shells())
