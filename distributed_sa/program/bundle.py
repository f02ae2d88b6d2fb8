"""Files that travel to the workers inside a pickle, so that nodes need share no file system."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from hashlib import sha256
from pathlib import Path

from ..errors import InputError

MAX_BUNDLE_BYTES = 256 * 2**20
"""Every worker holds a copy in memory."""


@dataclass(frozen=True)
class File:
    content: bytes
    executable: bool


Bundle = dict[str, File]
"""Files by relative path."""


def files_under(path: Path) -> list[Path]:
    """Return the file itself, or the files below a folder in a fixed order."""
    if not path.is_dir():
        return [path]
    return sorted(each for each in path.rglob("*") if each.is_file() and "__pycache__" not in each.parts)


def pack(folder: Path, names: Iterable[str]) -> Bundle:
    """Read the named files and folders of `folder`."""
    paths = dict.fromkeys(path for name in names for path in files_under(folder / name))
    try:
        size = sum(path.stat().st_size for path in paths)
        if size > MAX_BUNDLE_BYTES:
            raise InputError(
                f"The files to send to each worker come to {size / 2**20:,.0f} MiB, past the limit of "
                f"{MAX_BUNDLE_BYTES // 2**20} MiB. Put the large ones where every node can read them, "
                "and give their absolute paths."
            )
        return {
            path.relative_to(folder).as_posix(): File(path.read_bytes(), os.access(path, os.X_OK))
            for path in paths
        }
    except OSError as error:
        raise InputError(f"Can't read {error.filename}: {error.strerror}.") from error


def unpack(bundle: Bundle, folder: Path) -> None:
    """Write the files below `folder`, read-only."""
    for name, file in bundle.items():
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(file.content)
        path.chmod(0o555 if file.executable else 0o444)


def digest(bundle: Bundle) -> str:
    """Return a hash of the files' names and contents."""
    hashes = sorted((name, sha256(file.content).hexdigest()) for name, file in bundle.items())
    return sha256(repr(hashes).encode()).hexdigest()
