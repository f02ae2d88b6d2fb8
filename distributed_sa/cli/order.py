"""What `submit` was asked to run, checked before it waits in a queue, and the files that it needs."""

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..api.arguments import DEFAULTS
from ..errors import InputError, RunFolderError
from ..execution import Workers
from ..launch.record import settle
from ..launch.transfer import files_to_ship
from ..program.inputs import existing
from ..runs.folder import refuse_clutter
from ..runs.settings import run_settings
from ..runs.starts import parts_of
from .flags import given
from .job.file import Job, read_job
from .job.schema import Table
from .job.stored import refuse_other_kind, stored_job
from .job.without_code import check_without_code

_CODE = ("fun", "grad", "jac", "factory", "setup", "callback", "of_means")
"""The keys whose values name a function, as "model.py:cost"."""


@dataclass(frozen=True)
class Order:
    """A job, its run folder on this machine, and the flags to pass on to `run`."""

    job: Job
    folder: Path
    flags: Mapping[str, Any]

    @property
    def workers(self) -> int | None:
        count: int | None = self.flags.get("workers", self.job.spec.workers.count)
        return count

    def arguments(self, job_file: str, overrides: Sequence[str] = ()) -> list[str]:
        """Return the arguments of `run`, less the run folder and the address."""
        flags = [f"--{name.replace('_', '-')}={value}" for name, value in self.flags.items()]
        return [job_file, *flags, *(f"--set={each}" for each in (*self.job.overrides, *overrides))]

    def shipment(self) -> tuple[dict[str, Path], list[str]]:
        """Return the files to ship by their names on the cluster, and the arguments of `run` among them.

        They are the job's folder, its data, and what else it names by a relative path. An absolute path that
        is not data on this machine is taken to be the cluster's.
        """
        here, spec = self.job.folder, self.job.spec
        names, overrides = [], []
        for key, text in _mentions(self.job):
            names += [] if key == "run_dir" else [text.rpartition(":")[0] if key in _CODE else text]
        names = [name for name in names if name.startswith("../")]
        for key, name in spec.data.items():
            path = Path(name).expanduser()
            if path.is_absolute() and path.exists():
                path = Path(os.path.relpath(path, here))
                overrides.append(f"data.{key}={json.dumps(path.as_posix(), ensure_ascii=False)}")
            names += [] if path.is_absolute() else [str(path)]
        roots = [Path(os.path.normpath(here / name)) for name in names if (here / name).exists()]
        top = Path(os.path.commonpath([here, *roots]))

        def shipped(path: Path) -> str:
            return f"job/{path.relative_to(top).as_posix()}"

        files = {
            shipped(path): path for root in (here, self.job.path, *roots) for path in files_to_ship(root)
        }
        return files, self.arguments(shipped(self.job.path), overrides)


def take_order(
    path: Path, overrides: Sequence[str], run_dir: Path | None, resume: bool, flags: Mapping[str, Any]
) -> Order:
    """Check all that can be checked without importing the job's code, which may only run on the nodes."""
    job = read_job(path, overrides)
    folder = job.run_dir(run_dir, resume).resolve()
    settle(folder)
    if resume and parts_of(folder):
        job, kept = stored_job(folder, path, overrides)
        flags = {**kept, **flags}
        refuse_other_kind(job, folder)
    elif parts_of(folder):
        raise RunFolderError(
            f"{folder} already holds a run. Add --resume to go on with it, or name a new folder."
        )
    else:
        refuse_clutter(folder)
    order = Order(job, folder, flags)
    if order.workers == 0:
        raise InputError(
            "The job has workers.count = 0, which would leave the cluster idle. Add --workers N."
        )
    pool = given(count=order.workers, minimum=flags.get("min_workers"), wait=flags.get("wait"))
    settings = run_settings(
        **{"budget": DEFAULTS["budget"]}
        | job.spec.run.model_dump(exclude={"method", "callback", "schedule"}, exclude_none=True)
        | {key: flags[key] for key in ("seed", "budget") if key in flags},
        workers=Workers(**job.spec.workers.given() | pool),
    )
    check_without_code(job.spec, settings, folder)
    for key, text in _mentions(job):
        if key in _CODE and (source := text.rpartition(":")[0]).endswith(".py"):
            existing(job.folder, source, f"The file of {key}")
    for key, name in job.spec.data.items():
        if not Path(name).expanduser().is_absolute():
            existing(job.folder, name, f"data.{key}")
    return order


def _mentions(job: Job) -> Iterator[tuple[str, str]]:
    """Yield each string of the job that may name a file, with its key."""

    def strings(key: str, value: Any) -> Iterator[tuple[str, str]]:
        if isinstance(value, str):
            yield key, value
        elif isinstance(value, Table):
            for name, item in value.given().items():
                yield from strings(name, item)
        elif isinstance(value, list | dict):
            for item in value.values() if isinstance(value, dict) else value:
                yield from strings(key, item)

    return strings("", [job.spec.problem, job.spec.constraints, job.spec.run])
