"""What differs between Ray's releases. `.ci/run` runs this on the oldest one too."""

import os
import platform
import re
import subprocess
import sys
from pathlib import Path

import distributed_sa
from distributed_sa.execution.ray_internals import autoscales
from tests.execution.test_connection import run


def test_rays_internals_are_used_in_one_file_and_mocked_nowhere():
    sources = [(file.name, file.read_text("utf-8")) for file in Path(*distributed_sa.__path__).rglob("*.py")]
    internal = r"\bray(\.\w+)*\.(_[a-z]|scripts|dashboard)|from ray[\w.]* import _|_do_request|_temp_dir"
    assert [name for name, text in sources if re.search(internal, text)] == ["ray_internals.py"]
    assert not [name for name, text in sources if "unittest" in text]


def test_the_private_ray_has_a_token_whatever_the_shell_says(tmp_path):
    script = """
        from subprocess import PIPE, run
        from ray._raylet import AuthenticationMode, get_authentication_mode
        assert get_authentication_mode() == AuthenticationMode.DISABLED

        def knock(_):
            address = sys.modules["ray"].get_runtime_context().gcs_address
            code = f"from distributed_sa import *; minimize(lambda x, rng: 0, [0], address={address!r})"
            print(b"needs its token" in run([sys.executable, "-c", code], stderr=PIPE).stderr)
            return True

        solve(bowl, workers=1, callback=knock)
        assert solve(bowl, workers=1).x == solve(bowl, workers=0).x
        assert get_authentication_mode() == AuthenticationMode.DISABLED
    """
    shell = {"RAY_AUTH_MODE": "disabled", "RAY_REDIS_ADDRESS": "127.0.0.1:9"}
    assert run(tmp_path, script, **shell) == ("True\n", "")


def test_a_ray_without_the_internals_still_runs_and_says_what_is_lost(tmp_path):
    # Every process of this run sees a Ray in which nothing internal can be found.
    (tmp_path / "sitecustomize.py").write_text(
        "import pkgutil\nresolve = pkgutil.resolve_name\n"
        "pkgutil.resolve_name = lambda name: resolve(name.replace('ray._', 'ray._gone_'))\n"
    )
    script = "print(solve(bowl, workers=1).x == solve(bowl, workers=0).x)"
    path = os.pathsep.join([str(tmp_path), *sys.path])
    out, err = run(tmp_path, script, PYTHONPATH=path, RAY_AUTH_MODE="token")
    assert out == "[ True]\n"
    assert "asks cloud metadata addresses" in err
    assert "keeps the first token" in err


def test_a_mismatch_names_both_versions(shared_ray, tmp_path):
    script = f"""
        import platform, ray
        ray.__version__, platform.python_version = "2.99.1", lambda: "3.99.2"
        try:
            solve(bowl, address={shared_ray.get_runtime_context().gcs_address!r})
        except ClusterError as error:
            print(error)
    """
    theirs = f"Ray {shared_ray.__version__} on Python {platform.python_version()}"
    assert f"runs {theirs}, and this process Ray 2.99.1 on Python 3.99.2" in run(tmp_path, script)[0]


def test_a_head_whose_monitor_has_a_configuration_is_taken_to_autoscale(shared_ray, tmp_path):
    assert not autoscales()
    (monitor := tmp_path / "autoscaler/monitor.py").parent.mkdir()
    monitor.write_text("input()")
    flags = [f"--gcs-address={shared_ray.get_runtime_context().gcs_address}", "--autoscaling-config=a.yaml"]
    with subprocess.Popen([sys.executable, monitor, *flags], stdin=subprocess.PIPE) as process:
        assert autoscales()
        process.communicate(b"\n")
