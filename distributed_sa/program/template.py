"""Placeholders such as {{seed}}, {{x}} and {{radius:10.4f}} in a program's arguments and input."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError, did_you_mean

_BRACES = re.compile(r"\{\{ *([^{}\n]*?) *\}\}")
_PARTS = re.compile(r"(.*?) *(?:\| *(\w+))?")
_FORMAT = re.compile(
    r"(?:.?[<>^])?[-+ ]?#?0?(?P<width>\d{0,4})(?:\.(?P<digits>\d{1,2}))?(?P<kind>[eEfFgGds]?)"
)
_ELEMENT = re.compile(r"(.+)\[(\d+)\]")

Values = Mapping[str, list[Any]]
"""The entries that each name stands for."""


class _Unwritable(Exception):
    """A value can't be written in the format of its placeholder."""


@dataclass(frozen=True)
class Placeholder:
    name: str
    format: str = ""
    commas: bool = False

    def __str__(self) -> str:
        return f"{{{{{self.name}{self.format and ':'}{self.format}}}}}"

    def words(self, entries: list[Any]) -> list[str]:
        """Return the entries as text. With no format, a float has the digits that give it back exactly."""
        return [self._word(str(each).lower() if isinstance(each, bool) else each) for each in entries]

    def problem(self, entries: list[Any]) -> str | None:
        """Return why one of the entries can't be written, if so."""
        try:
            self.words(entries if self.format else [])
        except _Unwritable as error:
            return str(error)
        return None

    def spacing(self, value: float) -> float:
        """Return the gap between the numbers that it can write near a value; 0 if it writes them all."""
        parts = _FORMAT.fullmatch(self.format)
        if parts is None or not (parts["digits"] or parts["kind"] in tuple("eEfFgG")):
            return 0.0
        digits, kind = int(parts["digits"] or 6), parts["kind"].lower()
        if kind == "f":
            return float(10.0**-digits)
        exponent = int(f"{value:e}".partition("e")[2])
        return float(10.0 ** (exponent - digits + (kind != "e"))) if value else 0.0

    def _word(self, entry: Any) -> str:
        if not self.format:
            return str(entry)
        whole = self.format.endswith("d") and isinstance(entry, float) and entry.is_integer()
        try:
            word = format(int(entry) if whole else entry, self.format)
        except (ValueError, TypeError):
            raise _Unwritable(f"{self} can't write {entry!r}, which is not of that type") from None
        width = (_FORMAT.fullmatch(self.format) or {"width": ""})["width"]
        if width and len(word) > int(width):
            raise _Unwritable(f"{self} would write {word}, which is wider than {width} characters")
        return word


def braced(texts: Iterable[str]) -> set[str]:
    """Return all that stands between double braces in the texts."""
    return {match[1] for text in texts for match in _BRACES.finditer(text)}


def parse(body: str, known: Collection[str]) -> Placeholder | None:
    """Return what stands between double braces as a placeholder, or None if it is text such as `1, 2`.

    A known name may hold any characters. An unknown one is taken for a name if it starts with a letter.
    """
    if body in known:
        return Placeholder(body)
    parts = _PARTS.fullmatch(body)
    assert parts is not None
    name, _, spec = parts[1].rpartition(":")
    name, spec = (name.rstrip(), spec) if parts[1] not in known and name else (parts[1], "")
    if name not in known:
        return Placeholder(name) if re.fullmatch(r"[^\W\d][^|]*", name) else None
    if parts[2] not in (None, "commas"):
        raise InputError(f"{{{{{body}}}}} has the unknown filter {parts[2]!r}; the only one is 'commas'.")
    if not _FORMAT.fullmatch(spec):
        raise InputError(
            f"{{{{{body}}}}} has the unknown format {spec!r}. Write a width, digits and a type as Python "
            "does: 10.4f, 15.8E or 5d."
        )
    return Placeholder(name, spec, parts[2] is not None)


def positions(names: Sequence[str]) -> dict[str, list[int]]:
    """Return the entries of x for each name: a variable's own, and `w` for `w[0]`, `w[1]` and so on."""
    vectors: dict[str, list[int]] = {}
    for index, name in enumerate(names):
        if element := _ELEMENT.fullmatch(name):
            vectors.setdefault(element[1], []).append(index)
    return vectors | {name: [index] for index, name in enumerate(names)}


@dataclass(frozen=True)
class Form:
    """A program's placeholders by what stands between their braces, and the entries of x for their names."""

    placeholders: dict[str, Placeholder]
    entries: dict[str, list[int]]

    def fill(self, text: str, values: Values) -> str:
        """Replace each placeholder once; what a value holds is never read as one."""

        def filled(match: re.Match[str]) -> str:
            if (each := self.placeholders.get(match[1])) is None:
                return match[0]
            return (", " if each.commas else " ").join(each.words(values[each.name]))

        return _BRACES.sub(filled, text)

    def fill_arguments(self, command: Sequence[str], values: Values) -> list[str]:
        """Fill a command. An argument that is just a vector's placeholder becomes one argument an entry."""
        arguments = []
        for argument in command:
            whole = _BRACES.fullmatch(argument)
            each = self.placeholders.get(whole[1]) if whole else None
            arguments += (
                each.words(values[each.name]) if each and not each.commas else [self.fill(argument, values)]
            )
        return arguments


def form_of(
    bodies: set[str], names: Sequence[str] | None, size: int, fixed: Collection[str], covers: bool
) -> Form:
    """Return the placeholders among `bodies`. All must be known, and reach all of x if it `covers` them."""
    numbered = [f"x[{index}]" for index in range(size)]
    if names is not None and len(names) != size:
        raise InputError(f"The program has {len(names)} names, but x has {size} entries.")
    variables = positions(numbered) | positions(names or ())
    known = {*variables, *fixed}
    placeholders = {body: each for body in sorted(bodies) if (each := parse(body, known))}
    used = {each.name for each in placeholders.values()}
    for name in sorted(used - known):
        raise InputError(
            f"The program's placeholder {{{{{name}}}}} is unknown. "
            + did_you_mean(name, {*(names or ()), "x", *fixed})
        )
    entries = {name: variables[name] for name in used.difference(fixed)}
    for index in sorted(set(range(size)).difference(*entries.values())) if covers else ():
        name = (names or numbered)[index]
        raise InputError(
            f"The program never gets the variable {name}. Put {{{{{name}}}}} in its command, stdin, env or a "
            "template, or {{x}} for all the variables."
        )
    return Form(placeholders, entries)


def entries_of(value: Any) -> list[Any]:
    """Return a parameter as a flat list of numbers and text."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [entry for each in value for entry in entries_of(each)]
    return [value if isinstance(value, int | float) else str(value)]
