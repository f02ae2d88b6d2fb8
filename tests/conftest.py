"""Keeps every Ray that a test starts off the network, in subprocesses too, and offers a shared one."""

import os
import platform
import shutil
import signal
import tempfile
from importlib.metadata import version
from pathlib import Path

import pytest
from packaging.version import Version

if platform.machine() == "x86_64":
    # A last digit changes a seeded run's whole path, so every such machine gets the same AVX2 arithmetic.
    _WIDER = "X86_V4" if Version(version("numpy")).release >= (2, 4) else "AVX512F AVX512CD AVX512_SKX"
    os.environ.setdefault("NPY_DISABLE_CPU_FEATURES", f"{_WIDER} AVX512_ICL AVX512_SPR")
    os.environ.setdefault("OPENBLAS_CORETYPE", "Haswell")


def pytest_configure(config):
    # A shell's background job ignores Ctrl-C, and so would every process that a test interrupts.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    # A Ray head asks cloud metadata addresses unless its home holds this file. Tools keep their real caches.
    for name, folder in (("XDG_CACHE_HOME", ".cache"), ("XDG_CONFIG_HOME", ".config")):
        os.environ.setdefault(name, str(Path.home() / folder))
    home = Path(tempfile.mkdtemp(prefix="home-"))
    config.add_cleanup(lambda: shutil.rmtree(home, ignore_errors=True))
    (home / "ray_bootstrap_config.yaml").write_text("{}")
    for name in ("COLUMNS", "RAY_ADDRESS", "XDG_STATE_HOME"):
        os.environ.pop(name, None)
    os.environ.update(
        HOME=str(home),
        RAY_USAGE_STATS_ENABLED="0",
        # `ray start --head` posts one report even so. This is no URL, so nothing is contacted.
        RAY_USAGE_STATS_REPORT_URL="nowhere",
        RAY_ENABLE_UV_RUN_RUNTIME_ENV="0",
        # Loopback only. A test that joins hosts with `ray start --address` sets this to 1 for them.
        RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0",
    )


@pytest.fixture
def shared_ray():
    """Return `ray`, connected to a real local instance that stays up for later tests.

    It declares 4 CPUs, 1 GPU and 2 of the resource "licence", whatever the machine has.
    """
    import ray

    if not (ray.is_initialized() and "licence" in ray.cluster_resources()):
        ray.shutdown()
        ray.init(
            address="local",
            num_cpus=4,
            num_gpus=1,
            resources={"licence": 2},
            object_store_memory=200 * 2**20,
            include_dashboard=False,
            log_to_driver=False,
        )
    return ray
