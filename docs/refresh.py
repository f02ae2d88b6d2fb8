"""Run the manual's examples, and write what they print into its pages: python -m docs.refresh [PAGE ...]

CONTRIBUTING.md lists the kinds of code block.
"""

import contextlib
import io
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(?P<kind>[^\n]*)\n(?P<text>.*?)^```$", re.DOTALL | re.MULTILINE)
COMMAND = re.compile(r"^\$ (?:.*\\\n)*.*\n", re.MULTILINE)


def transcript(command):
    """Return a line `$ distributed-sa ...` with its standard output, in which local paths are made up."""
    _, module, *arguments = shlex.split(command.replace("\\\n", " "))
    ended = subprocess.run(
        [sys.executable, "-m", module.replace("-", "_"), *arguments],
        capture_output=True,
        encoding="utf-8",
        env=os.environ | {"PYTHONPATH": str(ROOT), "PYTHONUTF8": "1", "COLUMNS": "100"},
    )
    if ended.returncode:
        raise RuntimeError(f"{command}exited with {ended.returncode}:\n{ended.stdout}{ended.stderr}")
    printed = ended.stdout.replace(sys.executable, "/path/to/.venv/bin/python")
    return command + printed.replace(str(Path.cwd()), "/path/to/jobs/tutorial")


def refreshed(page):
    """Return the page as it should read. Its blocks run in order, in a copy of the tutorial's job."""
    namespace, printed = {"__name__": "__main__"}, ""

    def refresh(block):
        nonlocal printed
        kind, text = block["kind"], block["text"]
        if kind == "python":
            with contextlib.redirect_stdout(io.StringIO()) as stream:
                exec(compile(text, str(page), "exec"), namespace)
            printed = stream.getvalue()
        elif kind == "text output":
            text = printed
        elif kind == "console":
            text = "".join(map(transcript, COMMAND.findall(text)))
        elif path := kind.partition(" file=")[2]:
            text = (ROOT / path).read_text(encoding="utf-8")
        return f"```{kind}\n{text}```"

    with tempfile.TemporaryDirectory() as scratch:
        job = Path(scratch, "tutorial")
        shutil.copytree(ROOT / "jobs" / "tutorial", job, ignore=shutil.ignore_patterns("runs"))
        with contextlib.chdir(job):
            return BLOCK.sub(refresh, page.read_text(encoding="utf-8"))


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        if (text := refreshed(page)) != page.read_text(encoding="utf-8"):
            page.write_text(text, encoding="utf-8")
            print(f"Refreshed {page.name}")
