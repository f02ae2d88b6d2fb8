"""Short jobs that ask a Ray cluster for something. The Jobs API has no download, so they answer in their log.

An errand makes its log private, answers, and waits. Once it is stopped or its time is up, it empties the log.
"""

import base64
import json
import re
import secrets
import shlex
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from ..errors import ClusterError

_SECONDS = 600

# The scripts use what Ray itself needs, and run on any Python that it does.
_ANSWERING = f"""
import base64, os, signal, sys, time
os.fchmod(1, 0o600)
signal.signal(signal.SIGTERM, lambda *_: sys.exit())
data = answer(*sys.argv[1:])
try:
    print("\\nanswer:", base64.b64encode(data).decode(), "end", flush=True)
    time.sleep({_SECONDS})
finally:
    os.ftruncate(1, 0)
"""
_SURVEY = """
import json, os, platform
from importlib.metadata import PackageNotFoundError, version
from packaging.requirements import Requirement

def met(need):
    try:
        return not (need.url or need.extras) and need.specifier.contains(version(need.name), True)
    except PackageNotFoundError:
        return False

def answer(*requirements):
    needs = [need for need in map(Requirement, requirements) if not need.marker or need.marker.evaluate()]
    found = {"home": os.path.expanduser("~"), "missing": [str(need) for need in needs if not met(need)]}
    return json.dumps({**found, "ray": version("ray"), "python": platform.python_version()}).encode()
"""
_DOWNLOAD = """
import contextlib, io, os, pathlib, tarfile

def fail(error):
    if not isinstance(error, FileNotFoundError):
        raise error

def answer(folder):
    paths = [pathlib.Path(root, name) for root, _, names in os.walk(folder, onerror=fail) for name in names]
    data = io.BytesIO()
    with tarfile.open(fileobj=data, mode="w:gz", compresslevel=6) as archive:
        for path in paths:
            # A live run replaces its files meanwhile.
            with contextlib.suppress(FileNotFoundError):
                if path.is_file() and not path.is_symlink():
                    content = path.read_bytes()
                    entry = tarfile.TarInfo(str(path.relative_to(folder)))
                    entry.size = len(content)
                    archive.addfile(entry, io.BytesIO(content))
    return data.getvalue()
"""


def survey(client: Any, requirements: Sequence[str]) -> dict[str, Any]:
    """Return the head's `home`, its versions of `ray` and `python`, and the requirements it is `missing`."""
    return dict(json.loads(_run(client, "run `python` on its head node", _SURVEY, requirements)))


def download(client: Any, folder: str, node: str) -> bytes:
    """Return the files of a node's folder as a gzipped tar archive."""
    return _run(client, f"send {folder}", _DOWNLOAD, [folder], node)


def _run(client: Any, what: str, script: str, arguments: Sequence[str], node: str | None = None) -> bytes:
    name = client.submit_job(
        entrypoint=shlex.join(["exec", "python", "-c", script + _ANSWERING, *arguments]),
        submission_id=f"distributed-sa-errand-{secrets.token_hex(6)}",
        entrypoint_label_selector=node and {"ray.io/node-id": node},
    )
    try:
        deadline = time.monotonic() + _SECONDS
        while True:
            details = client.get_job_info(name)
            if details.status.is_terminal():
                raise ClusterError(f"The cluster could not {what}:\n{(details.message or '')[-600:]}")
            # The marks set a whole answer apart from Ray's own lines, which show the script.
            if answer := re.search(r"^answer: (\S*) end$", client.get_job_logs(name), re.MULTILINE):
                return base64.b64decode(answer[1])
            if time.monotonic() > deadline:
                raise ClusterError(f"The cluster could not {what} within {_SECONDS} s: {details.message}")
            time.sleep(0.3)
    finally:
        _dismiss(client, name)


def _dismiss(client: Any, name: str) -> None:
    """If contact is lost, the errand ends by itself."""
    with suppress(OSError, RuntimeError):
        client.stop_job(name)
        deadline = time.monotonic() + 30
        while not client.get_job_info(name).status.is_terminal() and time.monotonic() < deadline:
            time.sleep(0.1)
        client.delete_job(name)
