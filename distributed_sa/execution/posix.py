"""Refusing what needs the process groups and signals that Windows lacks."""

import os
import sys

from ..errors import InputError


def require_posix(what: str, instead: str) -> None:
    if sys.platform == "win32" or not all(hasattr(os, name) for name in ("setsid", "killpg")):
        raise InputError(
            f"{what} needs a POSIX system such as Linux or macOS. On Windows, {instead}, or work in WSL."
        )
