"""JSON and Python literals within an output."""

import ast
import json
import re
import warnings
from dataclasses import dataclass
from typing import Any

from .reading import Reading, UnreadableOutput, shown
from .request import Request
from .values import WRAPPER

_START = re.compile(r"""\{(?=\s*["'])|^\[(?=\s*(?:[{\["]|[-+\d.eE]+\s*(?:,|\]?\s*$)))""", re.M)
_BRACKETS = re.compile(r"""[\[\]{}]|"(?:[^"\\\n]|\\.)*"|'(?:[^'\\\n]|\\.)*'""")
_QUOTED = re.compile(r"[-+]?\d+(?:\.\d+)?(?:[eE][-+]?\d+)?", re.A)
_NAMES = {"nan": float("nan"), "inf": float("inf"), "True_": True, "False_": False}
_MOST_BROKEN = 200
"""Each failure may cost a pass over the output, so after this many only the last as many are tried."""


@dataclass(frozen=True)
class Document:
    """An object or list, which spans `source` from the line `first` on, after the text `prefix`.

    The `value` of one that can't be parsed is the error to raise if the answer should have been in it.
    """

    value: Any
    source: str
    prefix: str
    first: int
    is_json: bool
    ends_output: bool

    @property
    def last(self) -> int:
        return self.first + self.source.count("\n")

    def look_up(self, label: str) -> list[Any]:
        """Return a list of the one value under a key or a dotted path, which is empty if there is none."""
        value = self.value
        for key in [label] if isinstance(value, dict) and label in value else label.split("."):
            if isinstance(value, list) and re.fullmatch(r"-?\d{1,9}", key):
                if not -len(value) <= int(key) < len(value):
                    return []
                value = value[int(key)]
                continue
            if isinstance(value, list) and len(value) == 1:
                (value,) = value
            if not isinstance(value, dict) or key not in value:
                return []
            value = value[key]
        return [value]

    def read(self, request: Request) -> Reading:
        """Return the value under the request's label, or without one the only value."""
        if isinstance(self.value, UnreadableOutput):
            raise self.value
        value = self.value if request.label is None else self.look_up(request.label)[0]
        while isinstance(value, dict):
            if len(value) != 1:
                raise UnreadableOutput(
                    f"its JSON has the keys {shown(list(value))}. Set label to the answer's"
                )
            (value,) = value.values()
        entries = value if isinstance(value, list) else [value]
        if request.size is not None and all(isinstance(row, list) for row in entries):
            entries = (
                [each for row in entries for each in row] if len(set(map(len, entries))) == 1 else entries
            )
        numbers = [
            float(each) if isinstance(each, str) and _QUOTED.fullmatch(each) else each for each in entries
        ]
        if not numbers or not all(
            isinstance(each, float) or (request.booleans and isinstance(each, bool)) for each in numbers
        ):
            raise UnreadableOutput(f"its JSON gives {shown(json.dumps(value))}, where numbers should be")
        # Only a path's first key is sure to be the one meant where it is least indented.
        key = re.escape((request.label or "").partition(".")[0])
        places = [
            (len(line) - len(line.lstrip()), at)
            for at, line in enumerate(self.source.split("\n"))
            if re.search(f"[\"']{key}[\"'.]", line)
        ]
        return Reading(numbers, self.first + min(places, default=(0, 0))[1], isinstance(value, list))


def find_documents(text: str) -> list[Document]:
    """Return the objects in the text, and the lists that open a line, but none that lies within another."""
    documents: list[Document] = []
    starts = [match.start() for match in _START.finditer(text)]
    decoder = json.JSONDecoder(parse_int=float, object_pairs_hook=_unique_keys)
    done = counted = line = broken = 0
    for turn, start in enumerate(starts):
        if start < done or (broken > _MOST_BROKEN and turn < len(starts) - _MOST_BROKEN):
            continue
        line, counted = line + text.count("\n", counted, start), start
        is_json = not text[start + 1 : start + 100].lstrip().startswith("'")
        try:
            value, done = decoder.raw_decode(text, start) if is_json else _python_literal(text, start)
        except (
            ValueError,
            SyntaxError,
            RecursionError,
            MemoryError,
            OverflowError,
            UnreadableOutput,
        ) as error:
            broken += 1
            if text[start] == "[":
                continue
            problem = f"its {'JSON' if is_json else 'Python literal'} is not valid: {error}"
            value, done = UnreadableOutput(problem), _line_end(text, start)
        prefix = text[text.rfind("\n", 0, start) + 1 : start][-200:]
        documents.append(Document(value, text[start:done], prefix, line, is_json, done == len(text)))
    return documents


def _line_end(text: str, start: int) -> int:
    end = text.find("\n", start)
    return len(text) if end < 0 else end


def _unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    document: dict[str, Any] = {}
    for key, value in pairs:
        if document.setdefault(key, value) is not value:
            raise UnreadableOutput(f"it gives the key {key!r} twice")
    return document


def _python_literal(text: str, start: int) -> tuple[Any, int]:
    depth = 0
    for token in _BRACKETS.finditer(text, start):
        depth += (token[0] in "[{") - (token[0] in "]}")
        if depth == 0:
            with warnings.catch_warnings(action="ignore"):
                return _plain(ast.parse(text[start : token.end()], mode="eval").body), token.end()
    raise ValueError("it is cut short")


def _plain(node: ast.expr) -> Any:
    """Return what JSON would hold in its place. Nothing is evaluated: any other expression becomes text."""
    match node:
        case ast.Dict(keys, values):
            return _unique_keys(
                [
                    (str(key.value) if isinstance(key, ast.Constant) else ast.unparse(key), _plain(value))
                    for key, value in zip(keys, values, strict=True)
                    if key is not None
                ]
            )
        case ast.List(entries) | ast.Tuple(entries):
            return [_plain(each) for each in entries]
        case ast.Constant(None | bool() | str() as constant):
            return constant
        case ast.Constant(int() | float() as number):
            return float(number)
        case ast.UnaryOp(ast.USub(), operand) if isinstance(inner := _plain(operand), float):
            return -inner
        case ast.Call(function, [argument]) if re.fullmatch(WRAPPER, ast.unparse(function)):
            return _plain(argument)
        case ast.Name(name) | ast.Attribute(_, name) if name in _NAMES:
            return _NAMES[name]
    return ast.unparse(node)
