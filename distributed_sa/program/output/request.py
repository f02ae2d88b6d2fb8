"""How one answer is to be read: the user's settings, checked."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from ...errors import InputError
from ...validation import one_of, whole_number
from ..inputs import scratch_name

_ROWS = ("only", "last", "mean", "all")
_PLACES = ("label", "column", "pattern")


@dataclass(frozen=True)
class Request:
    """The settings of the same names. A `size` of None takes as many numbers as are written."""

    output: str | None = None
    label: str | None = None
    column: str | int | None = None
    row: str | None = None
    pattern: str | None = None
    decimal: str | None = None
    size: int | None = None
    booleans: bool = False


def requests_from(settings: Mapping[str, Any], outputs: Any) -> dict[str | None, Request]:
    """Return the request for each name in `outputs`, or without any the single one, under None.

    `settings` are the program's own, of which each output inherits those that it doesn't give.
    """
    given = {key: value for key, value in settings.items() if value is not None}
    if outputs is None:
        return {None: replace(_request("", given), size=1)}
    for key in given.keys() & _PLACES:
        raise InputError(
            f"{key} is for a program with one answer. With outputs, give it for each output, as "
            f"outputs = {{ cost = {{ {key} = ... }} }}."
        )
    requests: dict[str | None, Request] = {}
    for name, own in _named(outputs).items():
        for key in own:
            one_of(f"A key of outputs.{name}", key, (*settings, "size"))
        own = {key: value for key, value in own.items() if value is not None}
        place = {} if own.keys() & _PLACES else {"label": name}
        requests[name] = replace(_request(f"outputs.{name}.", given | place | own), booleans=True)
    return requests


def _named(outputs: Any) -> dict[str, Mapping[str, Any]]:
    names = list(outputs) if isinstance(outputs, list | tuple | Mapping) else []
    if not names or not all(isinstance(name, str) and name.strip() for name in names):
        raise InputError(
            f"outputs must be a list of names, or map each name to how it is read; got {outputs!r}."
        )
    named: dict[str, Mapping[str, Any]] = {}
    for name in names:
        how = outputs[name] if isinstance(outputs, Mapping) else {}
        if name in named:
            raise InputError(f"outputs names {name!r} twice.")
        if not isinstance(how, str | Mapping):
            raise InputError(
                f'outputs.{name} must be a label, or settings such as {{ column = "cost" }}; got {how!r}.'
            )
        named[name] = {"label": how} if isinstance(how, str) else how
    return named


def _request(owner: str, given: dict[str, Any]) -> Request:
    for key, value in given.items():
        if key == "size":
            given[key] = whole_number(f"{owner}size", value, 1)
        elif not (isinstance(value, str) and value.strip()) and not (key == "column" and type(value) is int):
            wanted = "a name, or a position counted from 0" if key == "column" else "text or None"
            raise InputError(f"{owner}{key} must be {wanted}; got {value!r}.")
    places = [key for key in _PLACES if key in given]
    if len(places) > 1:
        raise InputError(f"{owner}{places[0]} and {places[1]} each say where the answer is. Keep one.")
    if "row" in given:
        one_of(f"{owner}row", given["row"], _ROWS)
        if not places:
            raise InputError("row needs a column or a pattern, to say what to take from the row.")
        if "label" in given:
            given["column"] = given.pop("label")
    if given.get("decimal", ".") not in (".", ","):
        raise InputError(f"{owner}decimal must be '.' or ','; got {given['decimal']!r}.")
    if "output" in given:
        given["output"] = scratch_name(f"{owner}output", given["output"])
    try:
        re.compile(given.get("pattern", ""))
    except (re.error, OverflowError) as error:
        raise InputError(f"{owner}pattern is not a valid regular expression: {error}.") from None
    return Request(**given)
