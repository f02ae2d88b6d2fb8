"""Real signals to a real driver on real Ray."""

import os
import signal
import subprocess
import sys
import time
import uuid
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import pytest

from distributed_sa import Status, load_result
from distributed_sa.runs.checkpoint import Checkpoints
from tests.runs import slow_run, toy

PATIENCE = 180


def callers(run):
    """Return the process that made each oracle call so far."""
    log = Path(f"{run}.calls")
    return [int(line) for line in log.read_text().split()] if log.exists() else []


def alive(processes):
    living = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            if process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                living.append(process)
    return living


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.002)


def signal_a_driver(method, run, workers, address, number, after_calls):
    """Resume the run, signal it after some calls, see all its processes end, and return its exit code."""
    earlier, mark = len(callers(run)), uuid.uuid4().hex
    command = [sys.executable, "-m", "tests.runs.slow_run", method, str(run), str(workers), *address]
    with subprocess.Popen(
        command, cwd=Path(__file__).parents[2], env=os.environ | {"DRIVER_MARK": mark}
    ) as driver:
        try:
            wait_until(lambda: driver.poll() is not None or len(callers(run)) >= earlier + after_calls)
            driver.send_signal(signal.SIGSTOP)
            family = psutil.Process(driver.pid).children(recursive=True)
            family += [psutil.Process(pid) for pid in set(callers(run)[earlier:])]
            driver.send_signal(number)
            driver.send_signal(signal.SIGCONT)
            driver.wait(PATIENCE)
        finally:
            driver.kill()
    family += [
        process
        for process in psutil.process_iter(["environ"])
        if (process.info["environ"] or {}).get("DRIVER_MARK") == mark
    ]
    wait_until(lambda: not alive(family))
    return driver.returncode


@pytest.mark.parametrize(("method", "kills"), [("adaptive", 10), ("penalty", 2), ("asynchronous", 4)])
def test_a_driver_killed_at_random_moments_ends_with_the_same_bits(tmp_path, shared_ray, method, kills):
    run, rng, saved = tmp_path / "run", np.random.default_rng(0), []
    cluster = [shared_ray.get_runtime_context().gcs_address]
    for kill in range(kills):
        # One driver takes a private Ray down with it; the others leave their actors on a cluster.
        address = [] if kill == 5 else cluster
        calls = rng.integers(1, slow_run.BUDGET // (kills + 3))
        assert signal_a_driver(method, run, 1 + kill % 2, address, signal.SIGKILL, calls) == -signal.SIGKILL
        saved.append(Checkpoints(run).load())
    assert saved[-1].record.position.nit > 0
    assert saved[-1].record.position.outcome is None
    result = slow_run.solve(method, f"{run}.calls", run_dir=run, resume=True, workers=3)
    toy.assert_same(result, slow_run.solve(method, workers=0, schedule=result.schedule))


def test_sigterm_saves_reports_and_leaves_no_process(tmp_path):
    run = tmp_path / "run"
    assert signal_a_driver("adaptive", run, 2, [], signal.SIGTERM, 300) == 143
    whole, result = slow_run.solve("adaptive", workers=0), load_result(run)
    assert (result.status, result.nit > 0) == (Status.INTERRUPTED, True)
    assert result.history.equals(whole.history[: result.nit])
    toy.assert_same(slow_run.solve("adaptive", f"{run}.calls", run_dir=run, resume=True, workers=0), whole)
