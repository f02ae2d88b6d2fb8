"""`--set KEY=VALUE`, applied to a job file's tables before they are checked."""

import re
import tomllib
from typing import Any

from ...errors import InputError, did_you_mean
from .schema import JobSpec, MultistartTable, ProblemTable, RunTable, WorkersTable

_QUOTED = r"""\s*(?:"[^"]*"|'[^']*')\s*(?=[.=]|$)"""


def key_of(override: str) -> tuple[str, ...]:
    """Return the parts of an override's dotted key. As in TOML, a part in quotes may hold any character."""
    parts = re.findall(rf"(?:^|\.)(?:({_QUOTED})|([^.]*))", _split(override)[0])
    return tuple(quoted.strip()[1:-1] if quoted else bare.strip() for quoted, bare in parts)


def apply_override(override: str, document: dict[str, Any]) -> None:
    key, (_, equals, text) = _rejoined(key_of(override), document), _split(override)
    if not equals or not all(key):
        raise InputError(f"--set takes KEY=VALUE, such as parameters.rate=3; got {override!r}.")
    value = _parsed(text)
    if len(key) == 1:
        _refuse_bare(override, key[0], document)
    elif key[0] == "variables" and isinstance(variables := document.get("variables"), dict) and variables:
        if key[1] not in variables:
            raise InputError(
                f"--set {override}: the job has no variable {key[1]!r}. {did_you_mean(key[1], variables)}"
            )
        if not isinstance(variables[key[1]], dict):
            variables[key[1]] = {"start": variables[key[1]]}
        # As in the file, a bare value is the start. The bounds stay.
        if len(key) == 2 and not isinstance(value, dict):
            key += ("start",)
    holder, place = _find(override, key, document)
    before = holder[place] if isinstance(holder, list) else holder.get(place)
    if value is None and key[0] == "parameters" and isinstance(before, int | float | list | dict):
        raise InputError(
            f"--set {override}: {text!r} is no TOML value such as 0.5, true or [1, 2], and the file's value "
            "is not text. If you mean text, put it in double quotes."
        )
    holder[place] = text if value is None else value


def _split(override: str) -> tuple[str, str, str]:
    """Partition at the first = that is not within a quoted part of the key."""
    masked = re.sub(rf"(?<![^.]){_QUOTED}", lambda part: "_" * len(part[0]), override)
    end = len(masked.partition("=")[0])
    return override[:end], override[end : end + 1], override[end + 1 :]


def _rejoined(key: tuple[str, ...], holder: Any) -> tuple[str, ...]:
    """Join the parts that together spell one of the file's names, such as a variable `a.b`."""
    if not key or not isinstance(holder, dict):
        return key
    counts = [count for count in range(1, len(key) + 1) if ".".join(key[:count]) in holder] or [1]
    # A table `a` keeps its own key `b`.
    inner = holder.get(key[0])
    count = 1 if isinstance(inner, dict) and key[1:2] and key[1] in inner else counts[-1]
    name = ".".join(key[:count])
    return (name, *_rejoined(key[count:], holder.get(name)))


def _parsed(text: str) -> Any:
    """Return the TOML value, or None for plain text. Python's spellings count too: "False" would be true."""
    if text.strip() in ("True", "False"):
        return text.strip() == "True"
    if re.fullmatch(r"\s*[+-]?(\d+\.|\.\d+)([eE][+-]?\d+)?\s*", text):
        return float(text)
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return None


def _refuse_bare(override: str, name: str, document: dict[str, Any]) -> None:
    """Name the table of a key that was given without it."""
    tables = document | {
        "problem": ProblemTable.model_fields,
        "run": RunTable.model_fields,
        "multistart": MultistartTable.model_fields,
        "workers": WorkersTable.model_fields,
    }
    for table, keys in tables.items():
        if name not in JobSpec.model_fields and isinstance(keys, dict) and name in keys:
            raise InputError(f"--set needs the key's table too. Write --set {table}.{override}")


def _find(override: str, key: tuple[str, ...], document: dict[str, Any]) -> tuple[Any, Any]:
    """Return the table or list that holds the key, and its place there. Missing tables are made."""
    holder: Any = {None: document}
    place: Any = None
    for depth, name in enumerate(key):
        holder = holder[place] if isinstance(holder, list) else holder.setdefault(place, {})
        if isinstance(holder, dict):
            place = name
        elif isinstance(holder, list) and name.isdecimal() and int(name) < len(holder):
            place = int(name)
        else:
            what = f"a list of {len(holder)}, counted from 0" if isinstance(holder, list) else "no table"
            raise InputError(f"--set {override}: {'.'.join(key[:depth])} is {what}.")
    return holder, place
