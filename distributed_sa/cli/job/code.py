"""Importing a job's Python code, and handing it the job's parameters and data."""

import importlib
import inspect
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, Protocol

from ...errors import DistributedSAError, InputError, did_you_mean
from ...program.inputs import existing
from .data import DataPath
from .file import Job

_job_folders: list[str] = []
"""What the last job put on `sys.path`."""


class Functions(Protocol):
    """Where the functions that a job file names come from."""

    def function(self, key: str, reference: str, *leading: str) -> Callable[..., Any]: ...


class JobCode:
    """Resolves references such as "model.py:cost". Each function gets the values that it names."""

    def __init__(self, job: Job) -> None:
        self._folder = job.folder
        self._values = dict(job.spec.parameters)
        for name, given in job.spec.data.items():
            if name in self._values:
                raise InputError(f"{name!r} is under both [parameters] and [data]. Rename one.")
            path = DataPath(existing(job.folder, given, f"data.{name}").resolve())
            path.travels = True
            self._values[name] = path
        self._requirements = job.spec.requirements
        self._taken: set[str] = set()
        self._wanted: set[str] = set()
        _forget_last_job()
        _search(job.folder)

    def _find(self, key: str, reference: str) -> Any:
        """Return the callable that `reference` names."""
        source, _, dotted = reference.rpartition(":")
        if not source:
            raise InputError(f"{key} must name a file and a function, as 'model.py:cost'; got {reference!r}.")
        found = self._import(key, source)
        for name in dotted.split("."):
            found = _attribute(found, name, f"{key} is {reference!r}, but {source}")
        if not callable(found):
            raise InputError(
                f"{key} must name a function, but {reference!r} is of type {type(found).__name__}."
            )
        return found

    def function(self, key: str, reference: str, *leading: str) -> Callable[..., Any]:
        """Return the named function with the values it asks for bound, to be called with `leading` alone."""
        function: Callable[..., Any] = self._find(key, reference)
        keywords = self._keywords(f"{key} ({reference})", function, leading)
        return partial(function, **keywords) if keywords else function

    def take(self, names: set[str]) -> None:
        """Note that something other than a Python function uses these parameters."""
        self._taken |= names

    def refuse_unused(self) -> None:
        """Refuse a value that nothing took: misspelt, it would silently leave a default in force."""
        for name in sorted(self._values.keys() - self._taken):
            table = "data" if isinstance(self._values[name], DataPath) else "parameters"
            free = self._wanted - self._values.keys()
            advice = did_you_mean(name, free) if free else "Add it to a function's arguments, or remove it."
            raise InputError(f"Nothing in the job takes {table}.{name}. {advice}")

    def _keywords(self, label: str, function: Any, leading: tuple[str, ...]) -> dict[str, Any]:
        try:
            signature = inspect.signature(function)
        except (TypeError, ValueError):
            return {}
        try:
            filled = signature.bind_partial(*leading).arguments
        except TypeError:
            filled = None
        if filled is None or any(self._is_misplaced(name, role) for name, role in filled.items()):
            raise InputError(
                f"{label} must take the arguments ({', '.join(leading)}) first, but takes "
                f"({', '.join(signature.parameters)}).{_calling_rule(leading)}"
            )
        keywords: dict[str, Any] = {}
        for name, argument in signature.parameters.items():
            if argument.kind is argument.VAR_KEYWORD:
                keywords |= {key: value for key, value in self._values.items() if key not in filled}
            elif name in filled or argument.kind is argument.VAR_POSITIONAL:
                continue
            elif name in self._values:
                keywords[name] = self._values[name]
            elif argument.default is argument.empty:
                near = did_you_mean(name, self._values.keys() - signature.parameters.keys())
                advice = near.replace("Did you mean", "Is it misspelt as") if "?" in near else ""
                if argument.kind is not argument.KEYWORD_ONLY:
                    advice = advice or _calling_rule(leading).strip()
                raise InputError(
                    f"{label} needs {name!r}, but [parameters] and [data] lack it. {advice}".strip()
                )
            else:
                self._wanted.add(name)
        self._taken.update(keywords)
        return keywords

    def _is_misplaced(self, name: str, role: Any) -> bool:
        """Tell whether an argument's name shows that it expects something else than it would get."""
        return bool(role != name and (name == "rng" or (role == "rng" and name in self._values)))

    def _import(self, key: str, source: str) -> Any:
        name, path = source, None
        if source.endswith(".py"):
            path = existing(self._folder, source, f"The file of {key}").resolve()
            name = path.stem
            _search(path.parent)
            loaded = getattr(sys.modules.get(name), "__file__", path)
            if "." in name or name in sys.stdlib_module_names or Path(loaded or "") != path:
                raise InputError(f"{source} can't be imported as {name!r}, or that name is taken. Rename it.")
        with self.running(f"Importing {source}"):
            return importlib.import_module(name)

    @contextmanager
    def running(self, activity: str) -> Iterator[None]:
        """Report a failure of the user's code before the run as bad input, with the user's own traceback."""
        try:
            yield
        except DistributedSAError:
            raise
        except (Exception, SystemExit) as error:
            account = traceback.TracebackException.from_exception(error)
            ours = (str(Path(__file__).parent), str(Path(importlib.__file__).parent), "<frozen")
            account.stack[:] = [frame for frame in account.stack if not frame.filename.startswith(ours)]
            text = "".join(account.format()).rstrip()
            if isinstance(error, ImportError) and self._requirements:
                text += f"\nInstall the job's requirements: {', '.join(self._requirements)}"
            if isinstance(error, FileNotFoundError) and (self._folder / str(error.filename)).exists():
                text += f"\nThe code doesn't run in the job's folder. List {error.filename} under [data]."
            if isinstance(error, SystemExit):
                text += '\nPut the code that runs a file as a script under `if __name__ == "__main__":`.'
            raise InputError(f"{activity} failed:\n{text}") from error


def _calling_rule(leading: tuple[str, ...]) -> str:
    if "x" not in leading:
        return ""
    rest = "rng draws the random numbers" if "rng" in leading else "a constraint is exact, so it gets no rng"
    rest = "means holds each output's mean by name" if "means" in leading else rest
    return f" All the variables come in the one array x, and {rest}."


def _attribute(owner: Any, name: str, subject: str) -> Any:
    """Return an attribute, or say which callable one was probably meant."""
    if not hasattr(owner, name):
        known = [each for each in dir(owner) if not each.startswith("_") and callable(getattr(owner, each))]
        raise InputError(f"{subject} has no {name!r}. {did_you_mean(name, known) if known else ''}".strip())
    return getattr(owner, name)


def _search(folder: Path) -> None:
    if str(folder) not in sys.path:
        sys.path.insert(0, str(folder))
        _job_folders.append(str(folder))
    importlib.invalidate_caches()


def _forget_last_job() -> None:
    """Let several jobs in one process each have their own model.py."""
    while _job_folders:
        folder = _job_folders.pop()
        if folder in sys.path:
            sys.path.remove(folder)
        for name, module in list(sys.modules.items()):
            file, top = getattr(module, "__dict__", {}).get("__file__") or "", name.partition(".")[0]
            if top != __name__.partition(".")[0] and file.startswith(
                (f"{folder}/{top}.py", f"{folder}/{top}/")
            ):
                del sys.modules[name]
