"""The private Ray, addresses, and modules that workers can't see. Each driver is a fresh process."""

import os
import shutil
import signal
import socket
import subprocess
import sys
import textwrap
from types import SimpleNamespace

import psutil
import pytest

from distributed_sa import ClusterError, InputError
from distributed_sa.execution import pool
from tests.execution.support import draw, noise, noted, sampling, survivors

PRELUDE = """
import os, signal, sys, time
from pathlib import Path
from distributed_sa import ClusterError, minimize

def solve(fun, **arguments):
    return minimize(fun, [1.0], method="penalty", budget=300, seed=0, **arguments)

def bowl(x, rng):
    return (x[0] - rng.normal()) ** 2
"""


def start(folder, script, **variables):
    (folder / "main.py").write_text(PRELUDE + textwrap.dedent(script))
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    return subprocess.Popen(
        [sys.executable, folder / "main.py"], env=os.environ | variables, text=True, **pipes
    )


def run(folder, script, **variables):
    driver = start(folder, script, **variables)
    output = driver.communicate(timeout=300)
    assert driver.returncode == 0, output[1]
    return output


def test_no_ray_is_imported_without_workers(tmp_path):
    script = "solve(bowl, workers=0); solve(bowl, workers=0, timeout=60); print('ray' in sys.modules)"
    assert run(tmp_path, script) == ("False\n", "")


def test_the_private_ray_is_quiet_local_reused_and_removed(tmp_path):
    (tmp_path / "beside.py").write_text("import os\ndef shift(): return float(os.environ['SHIFT'])")
    script = """
        def shifted(x, rng):
            import beside
            assert os.getpid() == driver or sys.stdin.read() == ""
            return bowl(x - beside.shift(), rng)

        import psutil, warnings
        warnings.filterwarnings("ignore", ".*use of fork")
        driver = os.getpid()
        signal.signal(signal.SIGTERM, handler := lambda *_: None)
        os.environ["SHIFT"] = "1"
        before = dict(os.environ)

        def servers():
            return [p.pid for p in psutil.Process().children(recursive=True) if p.name() == "gcs_server"]

        def look(_):
            print(flush=True), input()
            return True

        solve(shifted, workers=3, callback=look)
        first = servers()
        os.environ["SHIFT"] = "2"
        assert solve(shifted).x == solve(shifted, workers=0).x
        assert len(first) == 1 and servers() == first
        if not (fork := os.fork()):
            try:
                signal.alarm(60), solve(bowl)
            except ClusterError as error:
                os._exit(0 if "is a fork" in str(error) else 1)
            os._exit(1)
        assert os.waitpid(fork, 0)[1] == 0
        try:
            solve(bowl, workers=100_000)
        except ClusterError as error:
            print("ever fit" in str(error))
        assert signal.getsignal(signal.SIGTERM) is handler
        assert not {"RAY_AUTH_TOKEN", "PYTHONBREAKPOINT"} & (set(os.environ) - set(before))
        assert os.listdir(Path.home()) == ["ray_bootstrap_config.yaml"]

        import ray
        ray.init(num_cpus=1, include_dashboard=False, logging_level="ERROR")
        assert solve(bowl).usage.workers == 1 and ray.is_initialized()
    """
    (home := tmp_path / "home").mkdir()
    (home / "ray_bootstrap_config.yaml").write_text("{}")
    driver = start(tmp_path, script, HOME=str(home))
    assert driver.stdout.readline() == "\n", driver.communicate()
    family = [psutil.Process(driver.pid), *psutil.Process(driver.pid).children(recursive=True)]
    commands = " ".join(word for process in family for word in process.cmdline())
    folder = next(word for word in family[1].cmdline() if "/dsa-" in word)
    listening = {
        each.laddr.ip for process in family for each in process.net_connections() if each.status == "LISTEN"
    }
    output = driver.communicate("\n", timeout=300)
    assert (driver.returncode, output) == (0, ("True\n", ""))
    assert listening <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}
    # The process that reports usage and asks cloud metadata addresses.
    assert "dashboard/dashboard.py" not in commands
    assert not survivors([process.pid for process in family])
    assert not os.path.exists(folder)  # noqa: PTH110


def test_nothing_is_left_after_sigkill_of_the_driver(tmp_path):
    script = f"""
        sys.path.append({os.getcwd()!r})
        from tests.execution.support import start_daemon

        def stuck(x, rng):
            start_daemon({str(tmp_path)!r})
            print("stuck", flush=True)
            time.sleep(300)

        solve(stuck, workers=1)
    """  # noqa: PTH109
    driver = start(tmp_path, script)
    assert "stuck" in driver.stdout.readline(), driver.communicate()
    family = psutil.Process(driver.pid).children(recursive=True)
    folder = next(word for word in family[0].cmdline() if "/dsa-" in word)
    driver.send_signal(signal.SIGKILL)
    driver.communicate()
    assert len(family) > 3
    assert not survivors([*noted(tmp_path), *(process.pid for process in family)])
    assert not os.path.exists(folder)  # noqa: PTH110


def test_ray_address_is_used_and_an_unreachable_one_is_named(tmp_path):
    script = """
        try:
            solve(bowl)
        except ClusterError as error:
            print(error)
    """
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{closed.getsockname()[1]}"
        assert f"Can't reach a Ray cluster at '{address}'" in run(tmp_path, script, RAY_ADDRESS=address)[0]


def test_an_address_is_attached_to_and_left_running(shared_ray, tmp_path):
    address = shared_ray.get_runtime_context().gcs_address
    script = (
        f"print(solve(bowl, workers=1, address={address!r}).nit > 0, sys.modules['ray'].is_initialized())"
    )
    assert run(tmp_path, script)[0] == "True False\n"
    with sampling(noise, 1, address=address):
        pass


@pytest.mark.parametrize(
    ("address", "error", "words"),
    [
        ("127.0.0.1:1", ClusterError, "this process is connected to the Ray at"),
        ("head", InputError, "HOST:PORT"),
        ("http://127.0.0.1:8265", InputError, "Jobs API"),
        (6379, InputError, "got 6379"),
    ],
)
def test_other_addresses_are_refused(shared_ray, address, error, words):
    with pytest.raises(error, match=words), sampling(noise, 1, address=address):
        pass


def test_modules_reach_workers_that_cannot_see_their_folder(shared_ray, tmp_path, monkeypatch):
    from distributed_sa.execution import remote

    def collect_then_hide():
        surroundings = collect()
        shutil.rmtree(tmp_path / "job")
        return surroundings

    (tmp_path / "job/shipped_parts").mkdir(parents=True)
    (tmp_path / "job/shipped_parts/__init__.py").write_text("")
    (tmp_path / "job/shipped_parts/late.py").write_text("ANSWER = 42")
    source = "def fun(x, rng):\n    from shipped_parts.late import ANSWER\n    return ANSWER"
    (tmp_path / "job/shipped_model.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path / "job")
    collect = remote.portable_surroundings
    monkeypatch.setattr(remote, "portable_surroundings", collect_then_hide)

    with sampling(__import__("shipped_model").fun, 1) as (sampler, _):
        assert draw(sampler, 1).mean == 42


def test_closing_waits_for_the_last_output_only_if_there_is_some(shared_ray, monkeypatch):
    def pause_after(fun):
        with monkeypatch.context() as patch, sampling(fun, 1) as (sampler, _):
            draw(sampler, 1)
            patch.setattr(pool, "_FORWARDING_SECONDS", 1000)
            patch.setattr(pool, "time", SimpleNamespace(sleep=(pauses := []).append))
        return pauses[0]

    assert pause_after(noise) == 0
    assert pause_after(lambda x, rng: print("The mesh is tangled.") or 0.0) > 900
