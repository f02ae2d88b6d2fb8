"""One run of a program in its own folder, and the evidence if it fails."""

import errno
import os
import shlex
import shutil
import signal
import socket
import tempfile
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path

from ..errors import OracleError
from .text import decode
from .workspace import Workspace

_STDIN, _STDOUT, _STDERR, _COMMAND = "call.stdin", "call.stdout", "call.stderr", "call.command"
_SHOWN_BYTES = 1000
_FIRST_LINES, _LAST_LINES = 5, 10


class CallFailed(OracleError):
    """A program didn't run to a readable answer."""


class Invocation:
    """The program's streams are files in its folder, so no amount of output fills this process's memory."""

    def __init__(
        self, workspace: Workspace, command: list[str], outputs: Collection[str], limit: int
    ) -> None:
        self.folder = Path(tempfile.mkdtemp(prefix="call-", dir=workspace.root))
        self._workspace = workspace
        self._command = command
        self._outputs = outputs
        self._limit = limit

    def run(
        self, stdin: str, env: Mapping[str, str], timeout: float | None, exit_codes: Collection[int]
    ) -> None:
        """Run it to its end. An error's text completes "The program ..."."""

        def watch(seconds: float) -> None:
            self._check_sizes()
            if timeout is not None and seconds > timeout:
                raise TimeoutError(f"was killed at the timeout of {timeout:g} s")

        folder = self.folder
        (folder / _STDIN).write_bytes(stdin.encode())
        for name in self._outputs:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
        with (
            (folder / _STDIN).open("rb") as source,
            (folder / _STDOUT).open("wb") as out,
            (folder / _STDERR).open("wb") as err,
        ):
            try:
                status = self._workspace.run(self._command, folder, env, (source, out, err), watch)
            except TimeoutError:
                raise
            except OSError as error:
                raise CallFailed(f"could not be started: {error.strerror}. {_start_advice(error)}") from None
        if status < 0:
            raise CallFailed(f"was ended by signal {-status} ({signal.strsignal(-status)})")
        if status not in exit_codes:
            raise CallFailed(f"exited with status {status}, which is not among its exit_codes")
        self._check_sizes()

    def content(self, output: str | None) -> bytes:
        """Return what it wrote to a file, or for None to standard output."""
        path = self.folder / (output or _STDOUT)
        if not path.is_file():
            raise CallFailed(f"didn't write its output file {path.relative_to(self.folder)}")
        with path.open("rb") as file:
            return file.read(os.fstat(file.fileno()).st_size)

    def transcript(self) -> str:
        """Return the command, the end of what it printed, and the cause that precedes a backtrace."""
        command = shlex.join(self._command)
        lines = [f"Command: {command[:_SHOWN_BYTES]}{'…' * (len(command) > _SHOWN_BYTES)}"]
        for title, name in (("standard output", _STDOUT), ("standard error", _STDERR)):
            with suppress(OSError), (self.folder / name).open("rb") as file:
                first = decode(file.read(_SHOWN_BYTES)).strip().splitlines()
                skipped = file.seek(max(0, file.seek(0, os.SEEK_END) - _SHOWN_BYTES))
                last = decode(file.read(_SHOWN_BYTES)).strip().splitlines()
                start = first[
                    : _FIRST_LINES if skipped else min(_FIRST_LINES, max(0, len(last) - _LAST_LINES))
                ]
                for part, shown in (
                    ("Start", start if name == _STDERR else []),
                    ("End", last[-_LAST_LINES:]),
                ):
                    if shown:
                        lines += [f"{part} of its {title}:", *(f"    {line}" for line in shown)]
        return "\n".join(lines)

    def keep(self, place: Path | None) -> str:
        """Move the folder out of the workspace, ready to run again by hand, and say where it went."""
        try:
            if place is not None and place.parent.is_dir():
                place.mkdir(exist_ok=True)
            else:
                place = None
            kept = Path(tempfile.mkdtemp(prefix="call-" if place else "distributed-sa-failed-", dir=place))
            for path in list(self.folder.rglob("*")):
                if path.is_symlink() and (target := path.readlink()).is_relative_to(self._workspace.files):
                    path.unlink()
                    try:
                        path.hardlink_to(target)
                    except OSError:
                        shutil.copy(target, path)
            (self.folder / _COMMAND).write_text(f"{shlex.join(self._command)} < {_STDIN}\n", "utf-8")
            for path in self.folder.iterdir():
                shutil.move(path, kept)
        except OSError as error:
            return f"Its folder could not be kept: {error}."
        return f"Its folder is kept on {socket.gethostname()}: {kept}"

    def _check_sizes(self) -> None:
        for name in {_STDOUT, _STDERR, *self._outputs}:
            with suppress(FileNotFoundError):
                if (self.folder / name).stat().st_size > self._limit:
                    os.truncate(self.folder / name, self._limit)
                    raise CallFailed(
                        f"wrote more than {self._limit:,} bytes to {name.removeprefix('call.')}. "
                        "Make it print less, or raise max_output_bytes"
                    )


def _start_advice(error: OSError) -> str:
    if error.errno == errno.E2BIG:
        return "Pass x through stdin or a template"
    if error.errno == errno.EACCES:
        return "It must be executable, and TMPDIR must name a folder where programs may run"
    return "It must exist on this node and be built for it; a script needs a #! line that ends without CR"
