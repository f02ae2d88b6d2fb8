"""The paths under [data], which stay valid on a worker that shares no file system with the driver."""

from functools import cached_property
from hashlib import file_digest, sha256
from pathlib import Path
from typing import Any

from ...program.bundle import MAX_BUNDLE_BYTES, Bundle, digest, files_under, pack
from ...program.workspace import Workspace

_arrived: dict[str, Workspace] = {}


class DataPath(type(Path())):  # type: ignore[misc]
    """A path whose pickle holds the file or folder itself, unless that is too large to send."""

    travels = False
    """Set on a job's own paths, and not on those derived from them, such as a parent."""

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the contents; of the sizes alone for data too large to send."""
        return _fingerprint(Path(self))

    def __reduce__(self) -> tuple[Any, ...]:
        path = Path(self)
        if not self.travels or _too_large(path):
            return Path, (str(path),)
        return _arrive, (str(path), self.fingerprint, pack(path.parent, [path.name]))


def _too_large(path: Path) -> bool:
    return sum(file.stat().st_size for file in files_under(path)) > MAX_BUNDLE_BYTES


def _fingerprint(path: Path) -> str:
    total, by_size = sha256(), _too_large(path)
    for file in files_under(path):
        with file.open("rb") as stream:
            content = file.stat().st_size if by_size else file_digest(stream, "sha256").hexdigest()
        total.update(ascii((str(file.relative_to(path)), content)).encode())
    return total.hexdigest()


def _arrive(original: str, fingerprint: str, bundle: Bundle) -> Path:
    """Return the original path where this node has the same data there, else that of a temporary copy."""
    path = Path(original)
    try:
        if _fingerprint(path) == fingerprint:
            return path
    except OSError:
        pass
    key = digest(bundle)
    if key not in _arrived:
        _arrived[key] = Workspace(bundle)
    return _arrived[key].files / path.name
