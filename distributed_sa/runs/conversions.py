"""A method's stored state as today's class, through a conversion where its format is an older one."""

from collections.abc import Callable
from functools import partial
from typing import Any

from ..errors import RunFolderError
from ..methods.base import Method, State
from .archive import Archive

Conversion = Callable[[dict[str, Any], Any], Any]
"""`convert(stored, method)` returns today's state from `Archive.read_plain` of the stored one."""


def _adaptive(version: int, stored: dict[str, Any], method: Any) -> Any:
    from ..methods.adaptive.conversion import from_format_1, from_format_2

    return (from_format_1 if version == 1 else from_format_2)(stored, method)


CONVERSIONS: dict[tuple[str, int], Conversion] = {
    ("adaptive", each): partial(_adaptive, each) for each in (1, 2)
}
"""By the method's name and the stored format. Each leads straight to today's state; they are not chained."""


def read_state(archive: Archive, method: Method[State]) -> State:
    """Return a checkpoint's state. Without a conversion, one that doesn't fit today's class is refused."""
    convert = CONVERSIONS.get((method.name, archive.version))
    if convert is None:
        state: State = archive.read("state", method.state_type)
    else:
        state = convert(archive.read_plain("state"), method)
    if not isinstance(state, method.state_type):
        raise RunFolderError(
            f"{archive.path} gives no state of the {method.name} method. Restore the folder from a backup, "
            "or start again in a new folder."
        )
    return state
