"""Finding the answer in what a program printed. Whatever could be read in two ways is refused."""

import json
import math
import re
from collections import deque
from typing import Any

from ..errors import did_you_mean
from .text import decode

_NUMBER = re.compile(
    r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:[edq][-+]?\d+)?|nan(?:\(\w*\))?|inf(?:inity)?)", re.I | re.A
)
# Fortran drops the letter before an exponent of three digits.
_BARE_EXPONENT = re.compile(r"([-+]?\d?\.\d+)([-+]\d{3})", re.A)
_COMMA_NUMBER = re.compile(
    r"[-+]?(?:\d+(?:\.\d{3})*,\d+|\d{1,3}(?:,\d{3})+(?:\.\d*)?)(?:[ed][-+]?\d+)?", re.I
)
_STARTS_AS_NUMBER = re.compile(r"[-+]?[.,]?\d|\*{3}")
_QUOTED = re.compile(r"[-+]?\d+(?:\.\d+)?(?:[eE][-+]?\d+)?", re.A)
_COLOURS = re.compile(r"\x1b\[[0-9;?]*[a-zA-Z]")
_LABELLED = re.compile(r"([^\W\d][\w .()/-]{0,40}?)\s*[:=]\s*\[?\s*[-+.\d]")
_JSON_START = re.compile(r'^ *(\{)(?=\s*")|^(\[)', re.M)
_SEARCHED_LINES = 200
"""How far back from the end to look for the start of JSON, or for labels to suggest."""


class UnreadableOutput(Exception):
    """The output holds no answer, or none that can be trusted."""


def read_answer(data: bytes, size: int, label: str | None) -> list[float]:
    """Return `size` finite numbers: those that end the output, or the last that follow `label`."""
    text = _COLOURS.sub("", decode(data)).replace("\N{MINUS SIGN}", "-").strip()
    if not text:
        raise UnreadableOutput("it is empty")
    numbers = _at_end(text, size) if label is None else _after_label(text, size, label)
    if len(numbers) != size:
        found = f"{len(numbers)} number{'s' * (len(numbers) != 1)}"
        raise UnreadableOutput(f"it gives {found}, {_shown(numbers)}, where {size} should be")
    if not all(map(math.isfinite, numbers)):
        raise UnreadableOutput(f"the answer {_shown(numbers)} is not finite")
    return numbers


def _shown(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 120 else f"{text[:120]}…"


def _at_end(text: str, size: int) -> list[float]:
    documents = _json_documents(text)
    if documents and documents[-1][1] == len(text):
        return _from_json(documents[-1][0])
    *earlier, last = text.split("\n")
    numbers, rest = _leading_numbers(last)
    if rest or not numbers:
        raise UnreadableOutput(f"its last line, {_shown(last)}, is not just numbers. {_label_advice(text)}")
    if len(numbers) == size:
        if earlier and len(_whole_line(earlier[-1])) == size:
            raise UnreadableOutput(
                f"its last two lines, {_shown(earlier[-1])} and {_shown(last)}, could each be the answer. "
                "Print a word before the answer, and set label to it"
            )
        return numbers
    rows = [numbers]
    while earlier and (row := _whole_line(earlier.pop())) and len(rows) <= size:
        rows.append(row)
    return [number for row in reversed(rows) for number in row]


def _after_label(text: str, size: int, label: str) -> list[float]:
    documents = _json_documents(text)
    # The label must open a line or a field, so that "cost" is not found in "mean cost".
    words = r"\s+".join(map(re.escape, label.rstrip(":= ").split()))
    field = re.compile(
        rf"(?:^|[,;|:\]\t]|\d[^\S\n]|  )[^\S\n]?{words}(?:[^\S\n]*[:=]|(?=\s+(?:[-+.\d\[*]|nan|inf)))",
        re.M | re.I,
    )
    end = max((match.end() for match in field.finditer(text)), default=0)
    for document, position in reversed(documents):
        if position >= end and isinstance(document, UnreadableOutput):
            raise document
        if position >= end and (found := _look_up(document, label)) is not None:
            return _from_json(found)
    if not end:
        keys = [key for document, _ in documents if isinstance(document, dict) for key in document]
        known = keys or _labels(text)
        advice = did_you_mean(label, known) if known else f"Print a line such as '{label} = 1.5'."
        raise UnreadableOutput(f"it has no label {label!r}. {advice}".rstrip("."))
    first, *later = text[end:].lstrip().split("\n")
    numbers, rest = _leading_numbers(first)
    if not numbers and first != "[":
        raise UnreadableOutput(f"the label {label!r} is followed by {_shown(first)}, not by a number")
    for line in later:
        if rest or (size == 1 and numbers) or len(numbers) > size or not (row := _whole_line(line)):
            break
        numbers += row
    return numbers


def _leading_numbers(line: str) -> tuple[list[float], str]:
    """Return the numbers that open a line, and the first word after them."""
    numbers = []
    for word in re.sub(r'[\[\]();"]', " ", line).split():
        if _COMMA_NUMBER.fullmatch(word.rstrip(",")):
            raise UnreadableOutput(
                f"{word!r} is ambiguous: its comma may be a decimal mark, group thousands or part two "
                "numbers. Print a decimal point and no grouping (LC_ALL=C in env may do it), with spaces "
                "between numbers"
            )
        for part in filter(None, word.split(",")):
            if bare := _BARE_EXPONENT.fullmatch(part):
                numbers.append(float(f"{bare[1]}e{bare[2]}"))
            elif _NUMBER.fullmatch(part) and not word.startswith(f",{part}"):
                numbers.append(float(re.sub("[dq]", "e", part, flags=re.I)))
            elif _STARTS_AS_NUMBER.match(word) and not part[0].isalpha():
                raise UnreadableOutput(f"{_shown(word)} is not a plain number such as 1.5, 1.5e2 or 1.5D+02")
            else:
                return numbers, part
    return numbers, ""


def _whole_line(line: str) -> list[float]:
    """Return the numbers of a line that holds nothing else; none for a line of the log."""
    try:
        numbers, rest = _leading_numbers(line)
    except UnreadableOutput:
        if re.fullmatch(r"[-+\d\s.eEdD]*,[-+\d\s.,eEdD]*", line):
            raise
        return []
    return [] if rest else numbers


def _labels(text: str) -> list[str]:
    lines = text.rsplit("\n", _SEARCHED_LINES)[-_SEARCHED_LINES:]
    return list(dict.fromkeys(name for line in lines for name in _LABELLED.findall(line[:1000])))[-10:]


def _label_advice(text: str) -> str:
    found = ", ".join(map(repr, _labels(text)))
    return "Print the answer alone at the end, or set label to the word before it" + (found and f": {found}")


def _json_documents(text: str) -> list[tuple[Any, int]]:
    """Return the last JSON objects and lists that open a line, each with the position of its end.

    An object that can't be parsed appears as the error to raise if the answer should have been in it.
    """
    documents: list[tuple[Any, int]] = []
    decoder = json.JSONDecoder(parse_int=float, object_pairs_hook=_unique_keys)
    for match in deque(_JSON_START.finditer(text), _SEARCHED_LINES):
        start = match.start(match.lastindex or 0)
        if documents and start < documents[-1][1]:
            continue
        try:
            document, end = decoder.raw_decode(text, start)
        except (ValueError, RecursionError) as error:
            # An earlier object must not stand in for one that was cut short or holds C's "nan".
            if match[1]:
                documents = [(UnreadableOutput(f"its JSON is not valid: {error}"), start)]
            continue
        documents.append((document, end))
    return documents


def _unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    document: dict[str, Any] = {}
    for key, value in pairs:
        if document.setdefault(key, value) is not value:
            raise UnreadableOutput(f"its JSON gives the key {key!r} twice")
    return document


def _look_up(document: Any, label: str) -> Any:
    """Return the value under a key or a dotted path of keys, as a list so that null is told from absent."""
    for key in [label] if isinstance(document, dict) and label in document else label.split("."):
        if not isinstance(document, dict) or key not in document:
            return None
        document = document[key]
    return document if isinstance(document, list) else [document]


def _from_json(value: Any) -> list[float]:
    while isinstance(value, dict):
        if len(value) != 1:
            raise UnreadableOutput(f"its JSON has the keys {_shown(list(value))}. Set label to the answer's")
        (value,) = value.values()
    values = value if isinstance(value, list) else [value]
    values = [float(each) if isinstance(each, str) and _QUOTED.fullmatch(each) else each for each in values]
    if not all(isinstance(each, float) for each in values):
        raise UnreadableOutput(f"its JSON gives {_shown(json.dumps(value))}, where numbers should be")
    return values
