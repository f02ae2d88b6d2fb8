"""Getting the oracle, and the user's modules that it needs, into another process or onto another machine."""

import importlib.machinery
import os
import pickle
import sys
import sysconfig
import tempfile
import traceback
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from types import ModuleType
from typing import Any

from ..errors import InputError
from .variables import set_variables

_PACKAGE = __name__.partition(".")[0]
_STANDARD = sysconfig.get_path("stdlib")
_MOST_FILES = 2000
_MOST_BYTES = 20 * 2**20


def pack(setup: Any, pickler: Any) -> bytes:
    """Pickle with a cloudpickle module. A module that no import would find goes by value."""
    strays = [module for module, _, root in own_modules() if root is None]
    strays = [
        each for each in strays if each.__name__ not in pickler.cloudpickle.list_registry_pickle_by_value()
    ]
    for module in strays:
        pickler.register_pickle_by_value(module)
    try:
        return bytes(pickler.dumps(setup))
    except Exception as error:
        raise InputError(
            f"fun and grad must be picklable to run on workers or under a timeout, but: {error}. "
            "Build what can't be pickled on the worker, with Factory, or use workers=0 without a timeout."
        ) from error
    finally:
        for module in strays:
            pickler.unregister_pickle_by_value(module)


def unpack(setup: bytes) -> Any:
    try:
        return pickle.loads(setup)
    except Exception:
        raise InputError(
            "A worker could not load fun or grad. Every node needs the same Python, and the packages "
            f"that they import.\n{traceback.format_exc()}"
        ) from None


@dataclass(frozen=True)
class Surroundings:
    """The driver's working folder and import path, and the user's own modules on that path.

    `variables` are changes to the environment, with None for a variable to remove.
    """

    folder: str
    path: list[str]
    sources: dict[str, dict[str, bytes]]
    variables: dict[str, str | None]

    @contextmanager
    def adopted(self) -> Iterator[None]:
        """Make them this process's. A folder that holds the same modules here is used, data and all."""
        set_variables(self.variables)
        with suppress(OSError):
            os.chdir(self.folder)
        with ExitStack() as stack:
            path = []
            for root in self.path:
                files = self.sources.get(root, {})
                if not all(_read(Path(root, name)) == content for name, content in files.items()):
                    root = stack.enter_context(tempfile.TemporaryDirectory(prefix="distributed-sa-"))
                    for name, content in files.items():
                        Path(root, name).parent.mkdir(parents=True, exist_ok=True)
                        Path(root, name).write_bytes(content)
                path.append(root)
            sys.path[:0] = path
            importlib.invalidate_caches()
            yield


def local_surroundings(variables: dict[str, str | None]) -> Surroundings:
    """Return what workers on this machine need."""
    return Surroundings(str(Path.cwd()), _import_path(), {}, variables)


def portable_surroundings() -> Surroundings:
    """Return what workers on any machine need.

    That is the user's loaded modules and, within limits, those beside them, which a call may yet import.
    """
    sources: dict[str, dict[str, bytes]] = {root: {} for root in _import_path() if not _installed(root)}
    loaded = [(root, file) for _, file, root in own_modules() if root in sources]
    beside = ((root, file) for root in sources for file in _module_files(Path(root)))
    count = size = 0
    for root, file in chain(loaded, beside):
        assert root is not None
        name = file.relative_to(root).as_posix()
        if name not in sources[root] and (content := _read(file)) is not None:
            sources[root][name] = content
            count, size = count + 1, size + len(content)
            if count > len(loaded) and (count > _MOST_FILES or size > _MOST_BYTES):
                break
    return Surroundings(str(Path.cwd()), list(sources), sources, {})


def _import_path() -> list[str]:
    return list(dict.fromkeys(os.path.abspath(entry) for entry in sys.path))  # noqa: PTH100


def _installed(path: str) -> bool:
    # A site may put its Ray on the import path from any folder.
    ray = [f"{folder}{os.sep}" for folder in getattr(sys.modules.get("ray"), "__path__", ())]
    return (
        f"{path}{os.sep}".startswith((_STANDARD, *ray)) or "site-packages" in path or "dist-packages" in path
    )


def own_modules() -> Iterator[tuple[ModuleType, Path, str | None]]:
    """Yield the loaded modules that are not installed, each with its file and its import folder."""
    roots = _import_path()
    for name, module in list(sys.modules.items()):
        if not isinstance(module, ModuleType) or name.partition(".")[0] in (
            _PACKAGE,
            "__main__",
            "__mp_main__",
        ):
            continue
        file = vars(module).get("__file__")
        if isinstance(file, str) and not _installed(file) and vars(module).get("__name__") == name:
            path = Path(os.path.abspath(file))  # noqa: PTH100
            stem = (
                path.parent if path.name.startswith("__init__.") else path.with_name(path.name.split(".")[0])
            )
            yield module, path, next((root for root in roots if Path(root, *name.split(".")) == stem), None)


def _module_files(folder: Path) -> Iterator[Path]:
    suffixes = (".py", *importlib.machinery.EXTENSION_SUFFIXES[:-1])
    with suppress(OSError):
        entries = sorted(folder.iterdir())
        yield from (entry for entry in entries if entry.name.endswith(suffixes))
        for entry in entries:
            is_own = entry.name != _PACKAGE and not _installed(str(entry))
            if is_own and not entry.is_symlink() and os.path.isfile(entry / "__init__.py"):  # noqa: PTH113
                yield from _module_files(entry)


def _read(file: Path) -> bytes | None:
    try:
        return file.read_bytes()
    except OSError:
        return None
