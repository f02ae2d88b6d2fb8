"""Tables: delimited as spreadsheets and R save them, or in columns parted by blanks."""

import csv
import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

from .reading import Reading, SeveralRows, UnreadableOutput, shown
from .request import Request
from .screen import RULE, TYPES, Screen
from .values import FAILED, NUMERAL, STARTS_VALUE, leading_value

_DELIMITERS = "\t;,|"
_COMMENT = re.compile(r"^\s*(?:[#%!]+|//)")
_NO_HEADER = re.compile(r"=|:(?:\s|$)|^\s*\[[^\]]*\]\s*$|(?<!\S)-?\d+\.\d+(?:[eE][-+]?\d+)?(?!\S)")
_WORDS = re.compile(r'"[^"]*"|\S+')
_STAMPED_WORDS = re.compile(r"\d{4}-\d\d-\d\d \d\d:\d\d\S*|\S+")
_PHRASES = re.compile(r"\S+(?: \S+)*")
_UNITS = re.compile(r"[\s,;|#]*(?:[\[(<][^\d\])>][^\])>]*[\])>][\s,;|]*)+")
_REMARK = re.compile(r"[\W\d]*(?:warn(?:ing)?|note|info|debug)\b", re.I)
_SUMMARY = re.compile(
    r"(?:(?P<sum>(?:grand )?totals?|sum)|mean|average|avg|median|sd|std?\.? ?dev|std|variance|min|max)[.:]?",
    re.I,
)
_MAY_SUM = re.compile(r"all|overall|(?:grand |sub-?)?total\b.*", re.I)
_ELISION = re.compile(
    r"[\s|.…⋮⋱]*(?:\.{3}|[…⋮])[\s|.…⋮⋱]*$|.*\b(?:\d+ more rows?|omitted \d+ rows?|rows? omitted)"
)
"""What R, pandas and Julia print in place of the rows that they don't show."""
_ROW_NUMBER = re.compile(r"\s*\d+:\s")
"""How R's data.table opens a row."""
_DOUBTFUL_CELL = re.compile(r"\([$€£]?[\d.,]+\)|[-+]?\d+(?:\s\d[\d.,]*)+")
"""An accountant's negative number, or thousands grouped by blanks."""
_DECIMAL_COMMA = re.compile(r"[-+]?(?![1-9]\d{0,2},\d{3}$)\d+,\d+(?:[eE][-+]?\d+)?")
"""A comma that can't be grouping thousands."""

Cells = list[tuple[str, str]]
"""A row as pairs of a column's name and its cell."""


@dataclass(frozen=True)
class Table:
    """The rows from the line `first` on. `cut` gives a line's cells, or None if it doesn't fit."""

    screen: Screen
    header: int | None
    first: int
    delimiter: str | None
    cut: Callable[[str], Cells | None]
    column: str | int

    @property
    def cells(self) -> Cells:
        return self.cut(self.screen.lines[self.first]) or []

    @property
    def may_be_prose(self) -> bool:
        """Whether nothing but the count of their words makes a table of its first two lines."""
        lines = self.screen.lines
        if self.header is None or self.delimiter is not None or "  " in lines[self.header].strip():
            return False
        apart = any(re.search(r"\w", line) for line in lines[self.header + 1 : self.first])
        return apart or not all(_is_number(cell) for _, cell in self.cells)

    def read(self, request: Request) -> Reading:
        if isinstance(self.column, str) and (count := len(_under(self.column, self.cells))) > 1:
            raise UnreadableOutput(f"its table has {count} columns named {self.column!r}")
        rows = list(self._rows())
        if request.decimal is None and self.delimiter is not None:
            # Within a cell a comma parts nothing, so one sure decimal comma settles the whole table.
            sure = any(_DECIMAL_COMMA.fullmatch(cell) for _, cells in rows for _, cell in cells)
            request = replace(request, decimal="," if sure else None)
        texts = [(at, self._cell(cells) or "") for at, cells in rows]
        for at, text in texts[-1:] if request.row == "last" else texts:
            if _DOUBTFUL_CELL.fullmatch(text):
                raise UnreadableOutput(
                    f"{shown(text)} in {self.screen.quote(at)} is not one plain number. Write it without "
                    "grouping, and with a minus sign if it is negative"
                )
        return reduce_rows(self.screen, texts, request, f"the column {self.column!r} has")

    def _cell(self, cells: Cells) -> str | None:
        if isinstance(self.column, int):
            return cells[self.column][1] if -len(cells) <= self.column < len(cells) else None
        found = _under(self.column, cells)
        return found[0] if len(found) == 1 else None

    def _rows(self) -> Iterator[tuple[int, Cells]]:
        """Yield the rows, also those under a repeat of the header. A doubtful one is refused, not skipped."""
        lines = self.screen.lines
        header = None if self.header is None else lines[self.header].strip()
        stray: int | None = None
        ended, numbered = False, True
        for at in range(self.first, len(lines)):
            line = lines[at]
            if line.strip() == header:
                stray, ended = None, False
            if ended or line.strip() == header:
                continue
            if stray is None and self._elides(at):
                raise UnreadableOutput(
                    f"its table is cut short for display at {self.screen.quote(at)}. Print every row, as CSV"
                )
            if _is_filler(line):
                stray = stray or (at if self._may_head_another(at) else None)
                continue
            cells = self.cut(line)
            cell = self._cell(cells) if cells else None
            if at > self.first and not self._is_row(at, cell):
                ended = self._opens_another(at)
                stray = stray if _REMARK.match(line) else stray or at
            elif stray is not None and cell is None:
                continue
            elif stray is not None:
                raise UnreadableOutput(
                    f"its table is interrupted by {self.screen.quote(stray)}, so {self.screen.quote(at)} "
                    "may or may not be a row of it. Set pattern"
                )
            elif cells is None or cell is None:
                raise UnreadableOutput(f"{self.screen.quote(at)} doesn't fit the columns of its table")
            else:
                if at > self.first and self._may_summarize(cells[0][1], numbered):
                    raise UnreadableOutput(
                        f"{self.screen.quote(at)} may be a row of its table or a summary of it. Set pattern"
                    )
                numbered = numbered and _is_number(cells[0][1])
                yield at, cells

    def _elides(self, at: int) -> bool:
        line, above = self.screen.lines[at], self.screen.lines[at - 1]
        return bool(_ELISION.match(line[:1000]) or (line.strip() == "---" and _ROW_NUMBER.match(above)))

    def _may_head_another(self, at: int) -> bool:
        """Tell whether a comment opens a block of its own, or has a name for each column."""
        lines = self.screen.lines
        text = _COMMENT.sub("", lines[at])
        if text == lines[at] or not re.search(r"\w", text):
            return False
        names = _split(text, self.delimiter)
        return not lines[at - 1].strip() or (
            len(names) == len(self.cells) > 1 and not any(map(_is_number, names))
        )

    def _may_summarize(self, name: str, numbered: bool) -> bool:
        """Tell whether a row's first cell sets it apart from the rows above, which may be `numbered`."""
        if not numbered:
            return bool(_MAY_SUM.fullmatch(name))
        if re.search(r"\d", name) or _is_number(name):
            return False
        # In the answer's own column, a word is a failed value.
        if isinstance(self.column, str):
            return not _under(self.column, self.cells[:1])
        return self.column % len(self.cells) > 0

    def _is_row(self, at: int, cell: str | None) -> bool:
        """Tell a row, even a damaged one, from a line of the log or another table's header."""
        lines, delimiter = self.screen.lines, self.delimiter
        line, cells = (
            lines[at],
            _split(lines[at], delimiter if delimiter and delimiter in lines[at] else None),
        )
        numbers = [_is_number(each) for each in cells]
        summary = _SUMMARY.fullmatch(cells[0] if cells else "")
        if summary and (summary["sum"] or _is_number(lines[self.first])):
            return False
        if cell is None and (delimiter is None or delimiter not in line):
            follows_row = numbers[:1] == [True] and delimiter is None and _is_number(lines[at - 1])
            return (follows_row and "=" not in line) or (bool(numbers) and all(numbers))
        if not any(numbers):
            return (
                cell is not None
                and not _is_filler(lines[at - 1])
                and bool(FAILED.fullmatch(cell) or delimiter)
            )
        if delimiter is not None:
            return not re.match(rf"[^\"{delimiter}]*[:=]\s", line) or ":" in lines[self.first]
        index = _ROW_NUMBER.match(line) if _ROW_NUMBER.match(lines[self.first]) else None
        labelled = re.search(r"[:=]\s", line[index.end() :] if index else line)
        return numbers[0] == _is_number(lines[self.first]) and not labelled

    def _opens_another(self, at: int) -> bool:
        lines = self.screen.lines
        first, delimiter = _first_row(lines, at), _delimiter(lines[at])
        if first is None or not _fits(lines[at], lines[first], delimiter):
            return False
        return delimiter is not None or _is_filler(lines[at - 1]) or first > at + 1


def table_under(screen: Screen, at: int, name: str) -> Table | None:
    """Return the table with a column of that name, in either letter case, if the line is its header."""
    header = screen.lines[at]
    if _NO_HEADER.search(header.replace(name, "")) or (first := _first_row(screen.lines, at)) is None:
        return None
    row = screen.lines[first]
    for delimiter in (*(each for each in _DELIMITERS if each in header), None):
        cut = _cutter(header, delimiter)
        cells = cut(row)
        if cells and (found := _under(name, cells)):
            names = [each for each, _ in cells]
            # Names may be whole numbers such as years, unless the line reads as a label and its value.
            numbers = [each for each in names if _is_number(each)]
            labelled = delimiter is None or (delimiter == "\t" and names[0].lower() == name.lower())
            if numbers and (labelled or not _is_number(found[0]) or not all(map(str.isdecimal, numbers))):
                return None
            if any(_is_number(cell) for _, cell in cells) or (delimiter is not None and len(names) > 1):
                return Table(screen, at, first, delimiter, cut, name)
        elif delimiter is not None and delimiter in row and cells is None:
            names = _split(_COMMENT.sub("", header), delimiter)
            if _under(name, [(each, "") for each in names]) and not any(map(_is_number, names)):
                return Table(screen, at, first, delimiter, cut, name)
    return None


def table_by_position(screen: Screen, column: int) -> Table:
    """Return the table that starts with the first line of numbers, which needs no header."""
    at = next((at for at, line in enumerate(screen.lines) if _is_headless_row(line)), None)
    if at is None:
        raise UnreadableOutput("it has no row of numbers")
    delimiter = _delimiter(screen.lines[at])
    cells = _split(screen.lines[at], delimiter)

    def cut(row: str) -> Cells | None:
        found = _split(row, delimiter)
        return [("", cell) for cell in found] if len(found) == len(cells) else None

    if not -len(cells) <= column < len(cells):
        raise UnreadableOutput(f"{screen.quote(at)} has no column {column}, counting from 0")
    return Table(screen, None, at, delimiter, cut, column)


def known_columns(lines: list[str]) -> list[str]:
    """Return the names in those lines that seem to head a table."""
    names = []
    for at, line in enumerate(lines):
        delimiter = _delimiter(line)
        if (first := _first_row(lines, at)) is not None and _fits(line, lines[first], delimiter):
            names += [name for name, _ in _cutter(line, delimiter)(lines[first]) or () if name]
    return names


def reduce_rows(screen: Screen, rows: list[tuple[int, str]], request: Request, subject: str) -> Reading:
    """Return what the request's `row` takes from the texts, each with its line. `subject` opens an error."""
    count, values = len(rows), []
    for at, text in rows[-1:] if request.row == "last" else rows:
        value = leading_value(text, request)
        if not value.numbers or re.search(r"\d", value.rest):
            raise UnreadableOutput(f"{subject} {shown(text)}, not a number, in {screen.quote(at)}")
        values.append(value.numbers)
    at, joined = rows[-1][0], [number for numbers in values for number in numbers]
    if request.row == "mean":
        if len(set(map(len, values))) > 1:
            raise UnreadableOutput(f"{subject} rows of different lengths")
        means = [_mean(each) for each in zip(*values, strict=True)]
        return Reading(means, at, how=f"the mean of {count} rows up to")
    if request.row == "all" or (request.row is None and count > 1 and len(joined) == request.size):
        return Reading(joined, at, True, f"{count} rows up to")
    if len(values) > 1:
        raise SeveralRows(f"{subject} {count} rows, {shown(joined)}. Set row to 'last', 'mean' or 'all'")
    return Reading(joined, at)


def _mean(numbers: tuple[float, ...]) -> float:
    try:
        return math.fsum(numbers) / len(numbers)
    except (OverflowError, ValueError):
        return math.nan


def _is_number(cell: str) -> bool:
    return bool(STARTS_VALUE.match(cell)) and not re.match(
        r"\s*(?:\d+(?:[^\W\deEdD]{2}|[nr]d\b)|\[.*[:a-z])", cell
    )


def _delimiter(line: str) -> str | None:
    return next((each for each in _DELIMITERS if each in line), None)


def _is_headless_row(line: str) -> bool:
    numbers = [_is_number(cell) for cell in _split(line, _delimiter(line))]
    return not _is_filler(line) and (any(numbers) if _delimiter(line) else all(numbers))


def _is_filler(line: str) -> bool:
    return not line.strip(' \t\f,;|"') or bool(
        RULE.fullmatch(line) or re.match(r"\s*(?:#(?![A-Z/]{3})|%|//)", line)
    )


def _first_row(lines: list[str], header: int) -> int | None:
    later = range(header + 1, len(lines))
    return next((at for at in later if not _is_filler(lines[at]) and not _gives_units(lines, at)), None)


def _gives_units(lines: list[str], at: int) -> bool:
    """Tell whether a line holds units: in brackets, or as words alone where the rows start with a number."""
    line, below, delimiter = lines[at], "".join(lines[at + 1 : at + 2]), _delimiter(lines[at])
    if TYPES.fullmatch(line):
        return True
    if delimiter is None or line.count(delimiter) != below.count(delimiter) or not _is_number(below):
        return bool(_UNITS.fullmatch(line))
    return not any(_is_number(cell) or FAILED.fullmatch(cell) for cell in _split(line, delimiter))


def _fits(header: str, row: str, delimiter: str | None) -> bool:
    cells = _cutter(header, delimiter)(row) or []
    return any(_is_number(cell) for _, cell in cells) and not any(_is_number(name) for name, _ in cells)


def _under(name: str, cells: Cells) -> list[str]:
    """Return the cells under a name, in the other letter case only if there is none in its own."""
    name = " ".join(name.split())
    exact = [cell for each, cell in cells if " ".join(each.split()) == name]
    return exact or [cell for each, cell in cells if " ".join(each.split()).lower() == name.lower()]


def _split(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return [word.strip('"') for word in _WORDS.findall(line)]
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error:
        return []


def _cutter(header: str, delimiter: str | None) -> Callable[[str], Cells | None]:
    header = _COMMENT.sub(lambda mark: " " * len(mark[0]), header)
    names = _split(header, delimiter)

    def cut(row: str) -> Cells | None:
        if delimiter is None:
            return (
                _aligned(header, row)
                or _by_phrases(header, row)
                or _by_count(names, _split(row, None), row)
                or _by_count(names, _STAMPED_WORDS.findall(row), row)
            )
        if delimiter not in row:
            words = row.split()
            return _by_count(names, words, row) if all(map(_is_number, words)) else None
        cells = _split(row, delimiter)
        if delimiter == "\t" and len(cells) != len(names):  # Tabs may be repeated to line columns up.
            return _by_count([*filter(None, names)], [*filter(None, cells)], row)
        return _by_count(names, cells, row)

    return cut


def _by_count(names: list[str], cells: list[str], row: str) -> Cells | None:
    if len(cells) == len(names) + 1 and not cells[-1]:
        cells = cells[:-1]
    elif len(cells) == len(names) - 1 and not names[-1]:
        names = names[:-1]
    elif len(cells) == len(names) + 1 and row.startswith('"'):  # R gives its row names no heading.
        cells = cells[1:]
    return list(zip(names, cells, strict=True)) if len(names) == len(cells) else None


def _by_phrases(header: str, row: str) -> Cells | None:
    """Cut where two blanks or more part the names, which may then hold single ones."""
    names, margin = _PHRASES.findall(header), len(header) - len(header.lstrip())
    if (
        re.match(rf"\w{{1,{max(margin, 1)}}}  ", row)
        and margin
        and len(_PHRASES.findall(row)) == len(names) + 1
    ):
        names.insert(0, "")  # Row names.
    if '"' not in header:
        for cells in (_PHRASES.findall(row), row.split()):
            if len(cells) == len(names) and not any(
                re.search(rf"(?:^| |\d:){NUMERAL} {NUMERAL}", each) for each in cells
            ):
                return list(zip(names, cells, strict=True))
    return None


def _aligned(header: str, row: str) -> Cells | None:
    """Cut where each number ends below the end of a name, as R and pandas print. Row names are left out."""
    margin = len(header) - len(header.lstrip())
    words = [word for word in _WORDS.finditer(row) if word.end() > margin or "." in word[0]]
    ends = {word.end() for word in _WORDS.finditer(header)}
    if not words or words[-1].end() != max(ends, default=0) or "\t" in header + row:
        return None
    if any(_is_number(word[0]) and word.end() not in ends for word in words):
        return None
    shared = ends & {word.end() for word in words}
    edges = sorted(shared | {name.end() for name in _PHRASES.finditer(header)})
    if any(word.start() < edge < word.end() for word in words for edge in edges):
        return None
    return [
        (header[low:high].strip(' "'), " ".join(word[0] for word in words if low < word.end() <= high))
        for low, high in pairwise([0, *edges])
    ]
