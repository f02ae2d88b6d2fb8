import os
import shutil
import site
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

import distributed_sa

from .lab import Lab


@pytest.fixture(scope="session")
def python_environment():
    """Return a thin virtual environment: a copy of the package, and links to all that is installed here.

    The package lies there as a wheel leaves it. Ray clones the environment for requirements: thin is quick.
    """
    with tempfile.TemporaryDirectory() as name:
        root = Path(name, "venv")
        subprocess.run(
            [
                sys.executable,
                "-m",
                "virtualenv",
                "-q",
                "--no-periodic-update",
                "--no-download",
                f"--app-data={name}/cache",
                root,
            ],
            check=True,
        )
        [packages] = root.glob("lib/*/site-packages")
        (packages / "outer.pth").write_text("\n".join(site.getsitepackages()))
        shutil.copytree(Path(distributed_sa.__file__).parent, packages / "distributed_sa")
        for command, module in (("distributed-sa", "distributed_sa.cli"), ("ray", "ray.scripts.scripts")):
            script = root / "bin" / command
            script.write_text(f"#!{root}/bin/python\nfrom {module} import main\nraise SystemExit(main())\n")
            script.chmod(0o755)
        yield root


@pytest.fixture(scope="module")
def lab(request):
    if sys.platform != "linux" or os.geteuid() != 0:
        pytest.skip("Making hosts out of namespaces needs root on Linux.")
    if subprocess.run(["unshare", "--net", "--mount", "true"], capture_output=True).returncode:
        pytest.skip("Root may not make namespaces here, as in an unprivileged container.")
    path = f"{os.environ['PATH']}:/usr/sbin:/sbin"
    if not all(shutil.which(tool, path=path) for tool in ("ip", "nft", "ps")):
        # A machine with Slurm is meant to run these tests, so there they must not be passed over.
        refuse = pytest.fail if shutil.which("slurmd", path=path) else pytest.skip
        refuse("Install Slurm, iproute2, nftables and procps, as in CONTRIBUTING.md.")
    root = request.getfixturevalue("python_environment")
    lab = Lab(
        {
            "PATH": f"{root}/bin:{path}",
            "HOME": "/run/local/home",
            "TMPDIR": "/run/local/tmp",
            "LANG": "C.UTF-8",
            "OMP_NUM_THREADS": "1",
            "SLURM_CONF": "/run/slurm/slurm.conf",
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_USAGE_STATS_REPORT_URL": "nowhere",
            # Where these are set, BLAS needs them to compute correctly.
            **{
                key: value for key, value in os.environ.items() if key.startswith(("OPENBLAS_", "LD_LIBRARY"))
            },
        }
    )
    yield lab
    lab.close()


@pytest.fixture(scope="module")
def desk(lab):
    """Return the user's folder, whose name is hard on scripts."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name, 'it\'s "my" $HOME; 100%j #é')
        folder.mkdir()
        yield folder
