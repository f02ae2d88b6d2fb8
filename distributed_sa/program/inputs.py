"""A program's executable and input files: found and read once, then laid out for each call."""

import os
import shutil
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from ..errors import InputError, did_you_mean
from .bundle import Bundle, pack
from .text import wide_encoding

_LARGEST_COPY = 2**20
"""A larger file is linked into a call's folder, not copied."""


@dataclass(frozen=True)
class Inputs:
    """`linked` holds the files that stay where they are, and `templates` each text with its encoding."""

    command: tuple[str, ...]
    bundle: Bundle
    linked: dict[str, Path]
    templates: dict[str, tuple[str, str]]

    def lay_out(self, folder: Path, unpacked: Path, fill: Callable[[str], str]) -> None:
        """Set up a call's folder. `fill` replaces a template's placeholders."""
        for name in (*self.bundle, *self.linked, *self.templates):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
        for name, file in self.bundle.items():
            if file.executable or len(file.content) > _LARGEST_COPY:
                (folder / name).symlink_to(unpacked / name)
            else:
                (folder / name).write_bytes(file.content)
        for name, path in self.linked.items():
            (folder / name).symlink_to(path)
        for name, (text, encoding) in self.templates.items():
            (folder / name).write_bytes(fill(text).encode(encoding, "surrogateescape"))


def gather(
    folder: Path,
    command: Sequence[str],
    files: Sequence[str],
    templates: Mapping[str, str],
    outputs: Collection[str],
) -> Inputs:
    """Find what a program needs. What is named relative to `folder` and lies in it goes into the bundle."""
    written = {scratch_name("A key of templates", name) for name in templates} | {*outputs}
    arguments = [_executable(folder, command[0]), *command[1:]]
    travelling, linked = [], {}
    for index, argument in enumerate(arguments):
        if (
            (index or "/" in argument)
            and _is_file(folder / argument)
            and os.path.normpath(argument) not in written
        ):
            if _travels(folder, argument):
                travelling.append(os.path.normpath(argument))
            else:
                arguments[index] = str(folder / argument)
    for name in files:
        path = existing(folder, name, "An entry of files")
        if _travels(folder, name):
            travelling.append(os.path.normpath(name))
        else:
            linked[name if _stays_below(name) else path.name] = path
    # An output file left over from a trial by hand must never pass for a call's answer.
    bundle = {name: file for name, file in pack(folder, travelling).items() if name not in written}
    return Inputs(
        tuple(arguments),
        bundle,
        {name: path for name, path in linked.items() if name not in written},
        {os.path.normpath(name): _read_template(folder, source) for name, source in templates.items()},
    )


def existing(folder: Path, name: str, role: str) -> Path:
    """Return the path of a file or folder that must exist, suggesting a neighbour if it doesn't."""
    path = folder / Path(name).expanduser()
    if not path.exists():
        others = [each.name for each in path.parent.iterdir()] if path.parent.is_dir() else []
        advice = did_you_mean(path.name, others) if others else ""
        raise InputError(
            f"{role} is {name!r}, but {path} doesn't exist." + (f" {advice}" if "?" in advice else "")
        )
    return path


def scratch_name(role: str, name: str) -> str:
    """Return a path within a call's folder in its plain form."""
    if not _stays_below(name) or os.path.normpath(name) == ".":
        raise InputError(
            f"{role} must be a path inside the call's own folder, such as 'in.txt'; got {name!r}."
        )
    return os.path.normpath(name)


def _stays_below(name: str) -> bool:
    return not Path(name).expanduser().is_absolute() and ".." not in Path(name).parts


def _travels(folder: Path, name: str) -> bool:
    return _stays_below(name) and (folder / name).resolve().is_relative_to(folder.resolve())


def _is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except OSError:  # An argument may be too long for a path.
        return False


def _executable(folder: Path, name: str) -> str:
    """Return the command's first word. An absolute path is not checked, as only the workers may have it."""
    if Path(name).is_absolute():
        return name
    if not _is_file(folder / name):
        if "/" not in name and shutil.which(name):
            return name
        if " " in name:
            raise InputError(
                f"There is no program {name!r}. No shell splits the command: give each argument separately."
            )
        if "/" not in name:
            raise InputError(f"The program {name!r} is neither in {folder} nor on the PATH.")
    path = existing(folder, name, "The program")
    if path.is_dir() or not os.access(path, os.X_OK):
        raise InputError(
            f"{path} is not executable. Use chmod +x, or put its interpreter first in the command."
        )
    return f"./{os.path.normpath(name)}" if _stays_below(name) else str(path)


def _read_template(folder: Path, source: str) -> tuple[str, str]:
    path = existing(folder, source, "A template")
    if not path.is_file():
        raise InputError(f"The template {path} must be a file.")
    content = pack(path.parent, [path.name])[path.name].content
    # Every byte outside the placeholders reaches the program as it is, whatever the code page.
    encoding = wide_encoding(content) or "utf-8"
    return content.decode(encoding, "surrogateescape"), encoding
