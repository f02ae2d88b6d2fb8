import errno
import fcntl
import os
import signal
import socket
import subprocess
import sys

import pytest

from distributed_sa import RunFolderError
from distributed_sa.runs import lock
from tests.runs import toy

HOLDER = """
import os, pathlib, sys, time
from distributed_sa.runs import lock
with lock.hold(pathlib.Path(sys.argv[1])):
    if os.fork() == 0:
        print(os.getpid(), flush=True)
    time.sleep(120)
"""


def test_a_live_run_is_not_resumed_even_from_its_own_process(tmp_path):
    def intrude(step):
        with pytest.raises(RunFolderError, match=f"in use by a live run \\(process {os.getpid()}"):
            toy.solve(run_dir=tmp_path, resume=True)

    toy.assert_same(toy.solve(run_dir=tmp_path, callback=intrude), toy.solve())
    assert not lock.is_held(tmp_path)


def test_a_link_in_the_folder_is_not_written_through(tmp_path):
    (other := tmp_path / "thesis.tex").write_text("precious")
    (folder := tmp_path / "run").mkdir()
    for name in (".lock", ".run.json.tmp"):
        (folder / name).symlink_to(other)
    with pytest.raises(RunFolderError, match=r"\.lock"):
        toy.solve(run_dir=folder)
    (folder / ".lock").unlink()
    toy.solve(run_dir=folder)
    assert other.read_text() == "precious"


def test_sigkill_frees_the_lock_though_a_forked_child_lives_on(tmp_path):
    with subprocess.Popen([sys.executable, "-c", HOLDER, tmp_path], stdout=subprocess.PIPE) as holder:
        child = int(holder.stdout.readline())
        try:
            assert lock.is_held(tmp_path)
            with pytest.raises(RunFolderError, match=f"process {holder.pid}"):
                toy.solve(run_dir=tmp_path)
            holder.kill()
            holder.wait()
            assert not lock.is_held(tmp_path)
            assert toy.solve(run_dir=tmp_path).nit == 12
        finally:
            holder.kill()
            os.kill(child, signal.SIGKILL)


@pytest.mark.parametrize("locks", ["missing", "local to each machine"])
def test_the_heartbeat_decides_where_locks_do_not_work(tmp_path, monkeypatch, locks):
    def flock(*_):
        if locks == "missing":
            raise OSError(errno.ENOSYS, "not implemented")

    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(lock, "BEAT_SECONDS", 0.05)
    with monkeypatch.context() as patient, lock.hold(tmp_path):
        patient.setattr(lock, "_SILENT_BEATS", 1000)
        last_beat = (tmp_path / ".lock").read_bytes()
        # The holder goes on under its own name, while the newcomer is on another machine.
        name, main = socket.gethostname(), lock.threading.current_thread()
        monkeypatch.setattr(
            socket, "gethostname", lambda: "other" if lock.threading.current_thread() is main else name
        )
        with pytest.raises(RunFolderError, match="in use by a live run"):
            toy.solve(run_dir=tmp_path)
    (tmp_path / ".lock").write_bytes(last_beat)
    assert toy.solve(run_dir=tmp_path).nit == 12
