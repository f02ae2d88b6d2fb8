"""Placeholders such as {{seed}}, {{x}} and {{radius}} in a program's arguments and input."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import InputError, did_you_mean

_PLACEHOLDER = re.compile(r"\{\{ *([^\W\d][^{}|\n]*?) *(?:\| *(\w+) *)?\}\}")
_ELEMENT = re.compile(r"(.+)\[(\d+)\]")


def placeholders(texts: Iterable[str]) -> set[str]:
    """Return the names that the texts use."""
    names = set()
    for text in texts:
        for match in _PLACEHOLDER.finditer(text):
            if match[2] not in (None, "commas"):
                raise InputError(f"{match[0]} has the unknown filter {match[2]!r}; the only one is 'commas'.")
            names.add(match[1])
    return names


def positions(names: Sequence[str]) -> dict[str, list[int]]:
    """Return the entries of x for each name: a variable's own, and `w` for `w[0]`, `w[1]` and so on."""
    vectors: dict[str, list[int]] = {}
    for index, name in enumerate(names):
        if element := _ELEMENT.fullmatch(name):
            vectors.setdefault(element[1], []).append(index)
    return vectors | {name: [index] for index, name in enumerate(names)}


def locate(
    used: set[str], names: Sequence[str] | None, size: int, fixed: Iterable[str]
) -> dict[str, list[int]]:
    """Return the entries of x for each placeholder in use, which must all be known and cover x."""
    numbered = [f"x[{index}]" for index in range(size)]
    if names is not None and len(names) != size:
        raise InputError(f"The program has {len(names)} names, but x has {size} entries.")
    known = positions(numbered) | positions(names or ())
    for name in sorted(used - {*known, *fixed}):
        raise InputError(
            f"The program's placeholder {{{{{name}}}}} is unknown. "
            + did_you_mean(name, {*(names or ()), "x", *fixed})
        )
    located = {name: known[name] for name in used.difference(fixed)}
    for index in sorted(set(range(size)).difference(*located.values())):
        name = (names or numbered)[index]
        raise InputError(
            f"The program never gets the variable {name}. Put {{{{{name}}}}} in its command, stdin, env or a "
            "template, or {{x}} for all the variables."
        )
    return located


def words(value: Any) -> list[str]:
    """Return a parameter as text. A float is written with the digits that give it back exactly."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, bool):
        return [str(value).lower()]
    return (
        [word for each in value for word in words(each)] if isinstance(value, list | tuple) else [str(value)]
    )


def fill(text: str, values: Mapping[str, list[str]]) -> str:
    """Replace each placeholder once; what a value holds is never read as one."""
    return _PLACEHOLDER.sub(lambda match: (", " if match[2] else " ").join(values[match[1]]), text)


def fill_arguments(command: Sequence[str], values: Mapping[str, list[str]]) -> list[str]:
    """Fill a command. An argument that is just a vector's placeholder becomes one argument an entry."""
    arguments = []
    for argument in command:
        whole = _PLACEHOLDER.fullmatch(argument)
        arguments += values[whole[1]] if whole and not whole[2] else [fill(argument, values)]
    return arguments
