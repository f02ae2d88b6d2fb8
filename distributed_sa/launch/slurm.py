"""Submitting to Slurm: the batch script, and the commands that ask after a job."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from ..errors import ClusterError, InputError
from . import slurm_variables
from .submission import EXIT_CODE, LOG, JobState, UnreachableError, read_log

_ENDED = {"BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "NODE_FAIL", "OUT_OF_MEMORY"}
_ENDED |= {"PREEMPTED", "TIMEOUT"}
_RESERVED = {
    f"the log is always {LOG} in the run folder": ("--output", "-o", "--error", "-e"),
    "a run folder takes one job; submit each run by itself": ("--array", "-a"),
    "submit writes the script and waits for the job itself": ("--wrap", "--wait", "-W"),
    "submit follows jobs on the default cluster; log in to the other one": ("--clusters", "-M"),
}


@dataclass(frozen=True, kw_only=True)
class Request:
    """What to ask of Slurm. `cpus` and `memory` are for each node; None leaves the site's default."""

    name: str
    nodes: int = 1
    cpus: int | None = None
    memory: str | None = None
    time: str | None = None
    partition: str | None = None
    account: str | None = None
    sbatch: Sequence[str] = ()
    requeues: int

    def options(self) -> list[str]:
        """Return the options of sbatch. The user's extra ones come last, where they win."""
        # Slurm may warn up to a minute earlier still.
        warning = min(300, max(15, _seconds(self.time) // 10)) if self.time else 60
        values = {
            "job-name": self.name,
            "nodes": self.nodes,
            "ntasks-per-node": 1,
            "cpus-per-task": self.cpus,
            "mem": self.memory and _memory(self.memory),
            "time": self.time,
            "partition": self.partition,
            "account": self.account,
            "signal": f"B:USR1@{warning}",
            "open-mode": "append",
        }
        options = [f"--{key}={value}" for key, value in values.items() if value is not None]
        options += ["--requeue", *map(_extra_option, self.sbatch)]
        for option in options:
            if not option.isprintable():
                raise InputError(f"An option of sbatch must be one line of plain text; got {option!r}.")
        return options


def _seconds(limit: str) -> int:
    if limit.upper() in ("UNLIMITED", "INFINITE"):
        return sys.maxsize
    match = re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", limit)
    if not match:
        raise InputError(f"--time must be minutes, H:MM:SS or D-H:MM:SS, as in 4:00:00; got {limit!r}.")
    days, parts = match[1], match[2].split(":")
    units = (3600, 60, 1) if days or len(parts) == 3 else (60, 1)
    return int(days or 0) * 86400 + sum(int(part) * unit for part, unit in zip(parts, units, strict=False))


def _memory(size: str) -> str:
    match = re.fullmatch(r"(\d+) ?(?:([KMGT])(?:I?B)?)?", size.upper())
    if not match:
        raise InputError(f"--memory must be a whole number and a unit, as in 16G or 500M; got {size!r}.")
    return match[1] + (match[2] or "")


def _extra_option(text: str) -> str:
    match = re.fullmatch(r"(--[\w-]+|-[A-Za-z])(?:[= ]\s*)?(.*)", text.strip(), re.DOTALL)
    if not match or re.search(r"(^|\s)--\w", match[2]):
        raise InputError(
            f"Each --sbatch takes one option of sbatch, as in --sbatch=--qos=long; got {text!r}."
        )
    name, value = match.groups()
    for reason, names in _RESERVED.items():
        if name in names:
            raise InputError(f"--sbatch can't set {name}: {reason}.")
    return f"{name}={value}" if value and name.startswith("--") else name + value


def batch_script(request: Request, folder: Path, arguments: Sequence[str]) -> str:
    """Return the script that runs `distributed-sa run` with `arguments` across an allocation."""
    command = [sys.executable, "-P", "-m", "distributed_sa.launch.allocation"]
    words = [shlex.join(command), *map(shlex.quote, [str(folder), str(request.requeues), *arguments])]
    lines = ["#!/bin/sh", *(f"#SBATCH {_directive(option)}" for option in request.options()), ""]
    lines += ["# Starts Ray on every node and runs the job. First the run folder and the most requeues,"]
    lines += ["# then the arguments of `distributed-sa run`.", "exec " + " \\\n    ".join(words), ""]
    return "\n".join(lines)


def _directive(option: str) -> str:
    """Quote for sbatch, which unlike a shell honours backslashes inside any quotes."""
    return option if shlex.quote(option) == option else '"' + re.sub(r'(["\\])', r"\\\1", option) + '"'


def _call(
    *command: str, script: str = "", environment: Mapping[str, str] | None = None
) -> subprocess.CompletedProcess[str]:
    try:
        return subprocess.run(
            command,
            input=script,
            env=slurm_variables.for_queries() if environment is None else environment,
            capture_output=True,
            text=True,
            errors="surrogateescape",
            check=False,
        )
    except FileNotFoundError:
        raise ClusterError(
            f"{command[0]} is not on the PATH. Run this on a login node of the Slurm cluster."
        ) from None


def _cluster_here() -> str | None:
    """Return the name of this machine's cluster, if Slurm tells it."""
    if shutil.which("scontrol") is None:
        return None
    name = re.search(r"^ClusterName\s*= (\S+)", _call("scontrol", "show", "config").stdout, re.MULTILINE)
    return name[1] if name else None


def submit(request: Request, folder: Path, script: str) -> "SlurmJob":
    """Queue the job. `folder` must exist, on a file system that the nodes share."""
    (folder / EXIT_CODE).unlink(missing_ok=True)
    log = str(folder / LOG)
    # Slurm expands % in this path, unless it holds a backslash, which it then takes as an escape.
    pattern = log.replace("\\", "\\\\") if "\\" in log else log.replace("%", "%%")
    # The options are repeated here because SBATCH_* variables would beat those in the script.
    command = ["sbatch", "--parsable", *request.options(), f"--output={pattern}"]
    here = _cluster_here()
    answer = _call(*command, script=script, environment=slurm_variables.for_sbatch())
    number = re.search(r"^(\d+)(?:;(\S+))?$", answer.stdout, re.MULTILINE)
    if answer.returncode or not number:
        raise ClusterError(f"Slurm did not queue the job:\n{(answer.stderr or answer.stdout).strip()}")
    return SlurmJob(folder, number[1], number[2] or here)


@dataclass(frozen=True)
class SlurmJob:
    """Clusters that share a file system number their jobs apart, so `cluster` says whose `id` this is."""

    folder: Path
    id: str
    cluster: str | None = None

    def __post_init__(self) -> None:
        if not re.fullmatch("[0-9]+", self.id):
            raise ValueError(f"{self.id!r} is not the number of a job")

    @property
    def name(self) -> str:
        return f"Slurm job {self.id}"

    def state(self) -> JobState:
        answer = self._ask(
            "squeue", "--noheader", "--all", "--states=all", "--format=%T %r", f"--jobs={self.id}"
        )
        if answer.returncode and "Invalid job id" not in answer.stderr:
            where = f" on the cluster {self.cluster}" if self.cluster else ""
            raise UnreachableError(f"Slurm doesn't answer{where}: {answer.stderr.strip()}.")
        # Slurm may print the cluster's name first, and a site's wrapper a notice.
        word, reason = [("", ""), *re.findall(r"^([A-Z_]+)(?: (.*))?$", answer.stdout, re.MULTILINE)][-1]
        text = word.lower().replace("_", " ") or "no longer known to Slurm"
        if word and word not in _ENDED:
            return JobState(f"{text} ({reason})" if word == "PENDING" and reason != "None" else text)
        # Listing the folder makes NFS look again for a file that it has seen missing.
        texts = [path.read_bytes().strip() for path in self.folder.iterdir() if path.name == EXIT_CODE]
        codes = [int(each) for each in texts if each.isdigit()]  # A full disk leaves the file empty.
        stopped = word in ("CANCELLED", "PREEMPTED", "TIMEOUT")
        return JobState(text, ended=True, stopped=stopped, exit_code=codes[0] if codes else None)

    def log(self) -> str:
        return read_log(self.folder)

    def stop(self) -> None:
        answer = self._ask("scancel", self.id)
        if answer.returncode:
            raise ClusterError(f"Slurm did not cancel job {self.id}: {answer.stderr.strip()}")

    def fetch(self) -> None:
        """The nodes write straight into the run folder."""

    def _ask(self, program: str, *arguments: str) -> subprocess.CompletedProcess[str]:
        # The first release recorded no cluster, and left the choice to this variable.
        cluster = self.cluster or os.environ.get("SLURM_CLUSTERS")
        elsewhere = [f"--clusters={cluster}"] if cluster and cluster != _cluster_here() else []
        return _call(program, *elsewhere, *arguments)
