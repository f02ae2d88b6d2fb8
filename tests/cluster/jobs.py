"""A job that a test can hold in mid-run and watch, and the comparison of two runs."""

import json

import pyarrow.parquet as pq

JOB = """
[problem]
fun = "model.py:cost"

[variables]
x = { start = [1.0, 1.0, 0.0] }

[[constraints]]
fun = "model.py:radius"
equals = 1

[data]
target = "target.txt"

[run]
budget = 4000
seed = 7
"""
MODEL = """
import numpy as np
from instruments import pace

def cost(x, rng, target):
    pace()
    return float(np.sum((x - np.loadtxt(target) - rng.normal(size=3)) ** 2))

def radius(x):
    return x @ x
"""
INSTRUMENTS = """
import itertools, os, socket, time

FOLDER = {folder!r}
calls = itertools.count()

def pace():
    with open(os.path.join(FOLDER, "calls"), "a") as trace:
        trace.write(socket.gethostname() + "\\n")
    if next(calls) > 100 and os.path.exists(os.path.join(FOLDER, "slow")):
        time.sleep(0.5)
"""


class WatchedJob:
    """Each call is noted with its host, in a folder that all hosts see. While held, a worker soon crawls."""

    def __init__(self, lab, folder):
        self.folder, self.file = folder, folder / "job.toml"
        signals = f"/run/signals-{folder.name}"
        self._signals = lab.login.path(signals)
        self._signals.mkdir()
        folder.mkdir()
        self.file.write_text(JOB)
        (folder / "model.py").write_text(MODEL)
        (folder / "instruments.py").write_text(INSTRUMENTS.format(folder=signals))
        (folder / "target.txt").write_text("1 2 2")
        (folder / ".gitignore").write_text("*.txt")
        self.local = run_locally(lab, self.file)
        self.forget_calls()

    def hold(self):
        (self._signals / "slow").touch()

    def release(self):
        (self._signals / "slow").unlink(missing_ok=True)

    def calls(self):
        return (self._signals / "calls").read_text().split()

    def forget_calls(self):
        (self._signals / "calls").write_text("")

    def is_under_way(self, *hosts):
        calls = self.calls()
        return len(calls) > 100 and set(hosts) <= set(calls)


class Run:
    def __init__(self, folder):
        self.result = json.loads((folder / "result.json").read_text())
        self.history = pq.read_table(folder / "history.parquet")
        self.exit_code = 0 if self.result["success"] else 3

    @property
    def bits(self):
        """Return all of the result and the history, less times, places and lost workers."""
        result = {key: value for key, value in self.result.items() if key not in ("usage", "failed_calls")}
        columns = [name for name in self.history.column_names if "seconds" not in name]
        return json.dumps([result, self.history.select(columns).to_pydict()], indent=1).splitlines()

    @property
    def busy_nodes(self):
        return {node["node"] for node in self.result["usage"]["nodes"] if node["calls"]}


def run_locally(lab, job_file):
    folder = job_file.parent / "runs" / "local"
    lab.login.run("distributed-sa", "run", job_file, "--workers=0", "--run-dir", folder, codes=(0, 3))
    return Run(folder)
