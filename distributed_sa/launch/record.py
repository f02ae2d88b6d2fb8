"""The record, in a run folder, of the cluster job that fills it."""

from dataclasses import asdict, dataclass, replace
from pathlib import Path

from ..errors import ClusterError, InputError, RunFolderError
from ..runs.files import read_json, reading, write_json
from .jobs_api import RayJob, check_address
from .slurm import SlurmJob
from .submission import RECORD, JobState, Submission, read_log
from .trust import trust

_KINDS: dict[str, type[Submission]] = {"slurm": SlurmJob, "ray": RayJob}


@dataclass(frozen=True)
class EndedJob:
    """A job whose files are all here. Its cluster is not asked again: it may be gone, or behind by now."""

    folder: Path
    name: str
    end: JobState

    def state(self) -> JobState:
        return self.end

    def log(self) -> str:
        return read_log(self.folder)

    def stop(self) -> None:
        pass

    def fetch(self) -> None:
        pass


def save_record(folder: Path, job: Submission, end: JobState | None = None) -> None:
    """Record the job, with its `end` once the last of its files have been fetched."""
    kind = next(name for name, each in _KINDS.items() if isinstance(job, each))
    fields = {key: value for key, value in vars(job).items() if key != "folder"}
    write_json(folder / RECORD, {"kind": kind, "job": fields, "end": end and asdict(end)})


def load_record(folder: Path, address: str | None = None) -> Submission:
    """Return the job that was last submitted for this folder. The user's `address` replaces the record's."""
    path = folder / RECORD
    if not path.is_file():
        raise RunFolderError(f"{folder} holds no submitted job. Give the run folder that `submit` printed.")
    record = read_json(path)
    with reading(path):
        job = _KINDS[record["kind"]](**record["job"] | {"folder": folder})
        if record["end"]:
            return EndedJob(folder, job.name, JobState(**record["end"]))
    if address is None:
        return job
    if not isinstance(job, RayJob):
        raise InputError(f"--address is for jobs on a Ray job server, and {folder} belongs to {job.name}.")
    check_address(address)
    trust(address)
    return replace(job, address=address)


def collect(folder: Path, job: Submission, state: JobState) -> None:
    """Fetch the job's files. `state` is from before, so if the job had ended they are its last."""
    job.fetch()
    if state.ended and not isinstance(job, EndedJob):
        save_record(folder, job, state)


def settle(folder: Path) -> None:
    """Before a folder gets a new job, make sure that its last one is over, and collect what that left."""
    if not (folder / RECORD).exists():
        return
    job = load_record(folder)
    try:
        state = job.state()
    except (ClusterError, InputError) as error:
        error.add_note(
            f"The folder's last job, {job.name}, must be over before it gets another, and only its cluster "
            f"can tell. Try `distributed-sa fetch` first. If that job is gone, remove {folder / RECORD}."
        )
        raise
    if not state.ended:
        raise RunFolderError(
            f"{folder} belongs to {job.name}, which is {state.text}. Follow or stop that job."
        )
    collect(folder, job, state)
