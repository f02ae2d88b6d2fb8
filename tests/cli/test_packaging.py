"""The package as a user gets it: installed outside the checkout. Only its dependencies are borrowed."""

import ast
import json
import math
import os
import shutil
import subprocess
import sys
import sysconfig
import tomllib
import venv
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[2]
OFFLINE = ("--no-deps", "--no-index", "--no-build-isolation", "--no-cache-dir", "--disable-pip-version-check")


def run(*command, cwd):
    env = {
        name: value for name, value in os.environ.items() if not name.startswith(("PYTHON", "GIT_", "PIP_"))
    }
    done = subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def build_wheel(source):
    run(sys.executable, "-m", "pip", "wheel", *OFFLINE, "--wheel-dir", "dist", ".", cwd=source)
    return next((source / "dist").glob("*.whl"))


def commit(source):
    if shutil.which("git") is None:
        pytest.skip("there is no git")
    run("git", "init", cwd=source)
    run("git", "add", ".", cwd=source)
    run(
        "git",
        "-c",
        "user.name=test",
        "-c",
        "user.email=test@example.invalid",
        "commit",
        "-m",
        "All",
        cwd=source,
    )
    return f"git+{source.as_uri()}"


@pytest.mark.parametrize("publish", [build_wheel, commit])
def test_init_then_run_works_when_installed(tmp_path, publish):
    source, prefix = tmp_path / "source", tmp_path / "venv"
    shutil.copytree(
        ROOT / "distributed_sa", source / "distributed_sa", ignore=shutil.ignore_patterns("*.pyc")
    )
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, source)
    venv.create(prefix, symlinks=True)
    # A plain path brings the packages there, but not the link to an editable install of the checkout.
    (site,) = prefix.glob("lib/*/site-packages")
    (site / "borrowed.pth").write_text("\n".join(map(sysconfig.get_path, ("purelib", "platlib"))))
    python, program = prefix / "bin" / "python", prefix / "bin" / "distributed-sa"
    run(
        python,
        "-m",
        "pip",
        "install",
        *OFFLINE,
        "--ignore-installed",
        "--no-compile",
        publish(source),
        cwd=tmp_path,
    )
    shutil.rmtree(source)

    run(program, "init", "can", cwd=tmp_path)
    run(program, "run", "can/job.toml", "--workers", "0", "--run-dir", "out", cwd=tmp_path)
    run(program, "submit", "can/job.toml", "--slurm", "--dry-run", cwd=tmp_path)
    run(program, "report", "out", cwd=tmp_path)

    # With a mean trim t, the expected area is 2πr² + 6πtr + 660/r and a constant.
    radius, height = json.loads((tmp_path / "out" / "result.json").read_text())["x"]
    assert 4 * math.pi * radius + 6 * math.pi * 0.2 == pytest.approx(660 / radius**2, rel=0.01)
    assert math.pi * radius**2 * height == pytest.approx(330)
    assert str(site) in run(python, "-c", "import distributed_sa as d; print(d.__file__)", cwd=tmp_path)
    assert (site / "distributed_sa" / "py.typed").exists()
    assert list(site.glob("distributed_sa-*.dist-info/licenses/LICENSE"))


def test_every_import_is_a_declared_dependency():
    """Borrowed dependencies would hide a missing one."""
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    declared = {canonicalize_name(Requirement(line).name) for line in listed}
    imported = set()
    for file in (ROOT / "distributed_sa").rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.Import):
                imported |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and node.level == 0:
                imported.add(node.module.partition(".")[0])
    providers = packages_distributions()
    assert not {
        name
        for name in imported - {*sys.stdlib_module_names, "distributed_sa"}
        if not declared & set(map(canonicalize_name, providers.get(name, [name])))
    }
