"""One process's scratch space, and the child processes that it runs there."""

import os
import subprocess
import tempfile
import time
import weakref
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import IO

from ..execution.processes import FOLDER_VARIABLE, Guard, kill_marked
from .bundle import Bundle, unpack


class Workspace:
    """A temporary folder with a bundle unpacked in `files`. Nothing in it outlives this object or process."""

    def __init__(self, bundle: Bundle) -> None:
        self.root = Path(tempfile.mkdtemp(prefix="distributed-sa-"))
        self.files = self.root / "files"
        self._guard = Guard(self.root)
        self.close = weakref.finalize(self, self._guard.close)
        unpack(bundle, self.files)

    def run(
        self,
        command: Sequence[str],
        folder: Path,
        env: Mapping[str, str],
        streams: Sequence[IO[bytes]],
        watch: Callable[[float], None],
    ) -> int:
        """Run a command to its end, kill what it leaves running, and return its exit status.

        `streams` are its standard input, output and error. `watch` gets the seconds so far, and may raise.
        """
        process = subprocess.Popen(
            command,
            cwd=folder,
            env={**os.environ, **env, "PWD": str(folder), FOLDER_VARIABLE: str(folder)},
            stdin=streams[0],
            stdout=streams[1],
            stderr=streams[2],
            start_new_session=True,
        )
        try:
            with self._guard.watching(process.pid):
                began = time.monotonic()
                while process.poll() is None:
                    elapsed = time.monotonic() - began
                    watch(elapsed)
                    # The end of a call is noticed within 3% of its length.
                    time.sleep(min(max(0.03 * elapsed, 2e-4), 0.05))
        finally:
            process.kill()
            # Searching every process takes milliseconds, so after a good call it is left to the guard.
            if process.wait() != 0:
                kill_marked({folder})
        return process.returncode
