"""The archive that carries a job to a cluster, and the one that carries its run folder back."""

import io
import shutil
import tarfile
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path, PurePosixPath

from pathspec import GitIgnoreSpec

from ..errors import ClusterError, InputError
from ..runs.files import CHECKPOINTS, LOCK, MANIFEST, RESULT, atomic
from ..runs.starts import runs_of
from .submission import RECORD

MAX_BYTES = 100 * 2**20
"""The most that Ray's job server takes in one upload."""

# .gitignore is not obeyed, since it usually lists the very binaries and data that a job needs.
_NEVER = [".git/", "__pycache__/", ".*_cache/"]


def _is_run_folder(path: Path) -> bool:
    def has_run(folder: Path) -> bool:
        return (folder / MANIFEST).exists() and (folder / CHECKPOINTS).exists()

    return (path / RECORD).exists() or has_run(path) or (has_run(path / "run-0") and bool(runs_of(path)))


def files_to_ship(root: Path) -> Iterator[Path]:
    """List a file or a folder's files, less run folders, virtual environments and what .rayignore names."""
    if root.is_file():
        yield root
        return
    own = root / ".rayignore"
    lines = own.read_text(encoding="utf-8-sig").splitlines() if own.exists() else []
    ignored = GitIgnoreSpec.from_lines([*_NEVER, *lines])

    def walk(folder: Path, above: frozenset[Path]) -> Iterator[Path]:
        for path in sorted(folder.iterdir()):
            name = path.relative_to(root).as_posix()
            if path.is_file():
                if not ignored.match_file(name):
                    yield path
            elif path.is_dir() and not (
                _is_run_folder(path)
                or ignored.match_file(f"{name}/")
                or (path / "pyvenv.cfg").exists()
                or path.resolve() in above  # a link that loops
            ):
                yield from walk(path, above | {path.resolve()})

    yield from walk(root, frozenset({root.resolve()}))


def write_upload(files: Mapping[str, Path], target: Path) -> None:
    """Write each file under its name in a zip archive, with its mode. Stop as soon as it is too large."""
    with (
        target.open("wb") as raw,
        zipfile.ZipFile(raw, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False) as archive,
    ):
        for name, path in files.items():
            entry = zipfile.ZipInfo.from_file(path, name, strict_timestamps=False)
            entry.compress_type = zipfile.ZIP_DEFLATED
            with path.open("rb") as source, archive.open(entry, "w") as sink:
                while raw.tell() < MAX_BYTES and (block := source.read(2**20)):
                    sink.write(block)
            if raw.tell() >= MAX_BYTES:
                break
    if target.stat().st_size >= MAX_BYTES:
        largest = sorted(((path.stat().st_size, path) for path in files.values()), reverse=True)[:3]
        raise InputError(
            f"Packed, the job is over the {MAX_BYTES / 2**20:g} MiB that Ray accepts. Its largest files are "
            + ", ".join(f"{path} ({size / 2**20:.1f} MiB)" for size, path in largest)
            + ". List what it doesn't need in a .rayignore file beside the job file, and put large data on "
            "the head node, naming it with --set data.NAME=/its/path/there."
        )


def apply_download(data: bytes, folder: Path) -> None:
    """Bring a run folder up to a gzipped tar archive of its copy on the cluster."""
    with tarfile.open(fileobj=io.BytesIO(data), mode="r:gz") as archive:
        arrived = set()
        for member in archive.getmembers():
            name = PurePosixPath(member.name)
            if name.is_absolute() or ".." in name.parts:
                raise ClusterError(f"The cluster sent a file outside the run folder: {member.name!r}.")
            if member.isfile() and name.name != LOCK and (content := archive.extractfile(member)):
                arrived.add(path := folder / name)
                path.parent.mkdir(parents=True, exist_ok=True)
                with atomic(path) as file:
                    shutil.copyfileobj(content, file)
    # What the run has since removed would describe an earlier moment.
    runs = {
        path.parent
        for path in arrived
        if path.name == MANIFEST and folder in (path.parent, path.parent.parent)
    }
    for run in runs:
        for path in {folder / RESULT, run / RESULT, *(run / CHECKPOINTS).glob("*")} - arrived:
            path.unlink(missing_ok=True)
