"""An output as plain lines, with what terminals, R, YAML and MATLAB add for display undone."""

import re
from decimal import Decimal
from functools import cached_property

from ..text import decode
from .documents import Document, find_documents
from .reading import shown
from .values import FACTOR, NUMERAL

RULE = re.compile(r"[\s|+:#]*[-=_─-╿][-=_─-╿\s|+:]*")
"""A line that only underlines or frames."""
TYPES = re.compile(
    r"[\s|]*(?:(?:single|(?:[Ff]loat|U?Int|u?int|[fiu])(?:8|16|32|64)|String\d*|str|[Bb]ool)\??(?:[\s|]+|$))+"
)
"""A line that only names the type of the values below it, as MATLAB, Julia and Polars print."""

_ESCAPES = re.compile(
    r"\x1b(?:\[[0-?]*[ -/]*[@-~]|\][^\x07\x1b\n]*(?:\x07|\x1b\\)|[ -/]*[0-~])|[\x07\x0e\x0f]"
)
_LOOKALIKES = re.compile("[\N{MINUS SIGN}│┃║┆]")
_R_INDEX = re.compile(r'\s*\[(\d+),?\] +(?=[-\d"]|(?:NA|NaN|Inf|TRUE|FALSE)\b)')
_SECTION = re.compile(r"([\w-]+):\s*")
_ITEM = re.compile(rf"\s*- +({NUMERAL})\s*")
_FACTOR = re.compile(rf"\s*({FACTOR}) \*\s*")
_COLUMNS = re.compile(r"\s*Columns? \d+(?: (?:through|and) \d+)?:?\s*")
_SCALABLE = re.compile(r"-?\d+\.?\d*(?:[eE][-+]?\d{1,3})?", re.A)


class Screen:
    """`lines` are numbered as printed. A vector that was wrapped for display is joined on its last line."""

    def __init__(self, data: bytes) -> None:
        text = _LOOKALIKES.sub(lambda sign: "-" if sign[0] == "\N{MINUS SIGN}" else "|", decode(data))
        self.text = _ESCAPES.sub("", text).rstrip()
        self._printed = self.text.split("\n")
        self.lines = self._printed.copy()
        if "[1" in self.text:
            _undo_r(self.lines)
        if " *" in self.text or "Column" in self.text:
            _undo_matlab(self.lines)
        if "- " in self.text:
            _undo_yaml(self.lines)

    @cached_property
    def documents(self) -> list[Document]:
        return find_documents(self.text)

    @cached_property
    def sections(self) -> dict[int, str]:
        """The key under which each line is indented, as in YAML."""
        sections: dict[int, str] = {}
        keys: list[tuple[int, str]] = []
        for at, line in enumerate(self.lines):
            if text := line.lstrip():
                depth = len(line) - len(text)
                while keys and keys[-1][0] >= depth:
                    keys.pop()
                if keys:
                    sections[at] = keys[-1][1]
                if key := _SECTION.fullmatch(text):
                    keys.append((depth, key[1]))
        return sections

    def quote(self, line: int) -> str:
        """Return a line as it was printed, with its number."""
        return f"line {line + 1}, {shown(self._printed[line].strip())}"


def _undo_r(lines: list[str]) -> None:
    """R opens each line of a vector with the number of its first entry, as in `[1] 3.2`."""
    entries: list[str] = []
    for at, line in enumerate(lines):
        index = _R_INDEX.match(line)
        if not index or index[1] not in ("1", str(len(entries) + 1)):
            entries = []
            continue
        if index[1] == "1":
            entries = []
            lines[at] = re.sub(r'^"([^"]*)"\s*$', r"\1", line[index.end() :])
        entries += line[index.end() :].split()
        if index[1] != "1":
            lines[at - 1], lines[at] = "", f"{lines[at - 1]} {line[index.end() :]}"


def _undo_yaml(lines: list[str]) -> None:
    """YAML lists a key's entries below it, each after a dash. A lone dash may be a minus sign, and stays."""
    for at, line in enumerate(lines):
        if _SECTION.fullmatch(line.lstrip()):
            end = at + 1
            while end < len(lines) and lines[end].lstrip().startswith("- "):
                end += 1
            items = [item[1] for each in lines[at + 1 : end] if (item := _ITEM.fullmatch(each))]
            if len(items) == end - at - 1 > 1:
                lines[at + 1 : end] = [*[""] * (len(items) - 1), f"[{', '.join(items)}]"]


def _undo_matlab(lines: list[str]) -> None:
    """MATLAB and Octave put a common factor above an array, and cut a wide one into titled blocks."""
    at = 0
    while at < len(lines):
        factor = _FACTOR.fullmatch(lines[at])
        if not factor and not _COLUMNS.fullmatch(lines[at]):
            at += 1
            continue
        blocks: list[list[int]] = [[]]
        for later in range(at + 1, len(lines)):
            if _COLUMNS.fullmatch(lines[later]):
                blocks.append([])
            elif lines[later].strip():
                if not re.match(r"\s*(?:[-\d]|NaN|Inf)", lines[later]) or blocks[-1][-1:] not in (
                    [],
                    [later - 1],
                ):
                    break
                blocks[-1].append(later)
        blocks = [block for block in blocks if block]
        if not blocks:
            at += 1
            continue
        # A row of the array runs through all the blocks.
        rows = sorted((row, line) for block in blocks for row, line in enumerate(block))
        words = [word for _, line in rows for word in lines[line].split()]
        scale = Decimal(factor[1] if factor else 1)
        joined = " ".join(str(Decimal(word) * scale) if _SCALABLE.fullmatch(word) else word for word in words)
        lines[at : blocks[-1][-1] + 1] = [*[""] * (blocks[-1][-1] - at), joined]
        at = blocks[-1][-1] + 1
