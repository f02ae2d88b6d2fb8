"""The answer that a request asks for: which of an output's values it is, and whether it can be used."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial

from ...errors import did_you_mean
from .labels import LOGGED, known_labels, labelled, mentions
from .reading import PLAIN, Candidate, Reading, SeveralRows, UnreadableOutput, shown
from .request import Request
from .screen import Screen
from .tables import Table, known_columns, reduce_rows, table_by_position, table_under
from .values import leading_value, whole_line

_SEARCHED_LINES = 200
"""How far from either end to look for names to suggest."""


def read(screen: Screen, request: Request) -> Reading:
    """Return as many finite numbers as the request asks for."""
    if not screen.text:
        raise UnreadableOutput("it is empty")
    if request.pattern is not None:
        reading = _by_pattern(screen, request.pattern, request)
    elif request.column is not None:
        reading = _by_column(screen, request.column, request)
    elif request.label is not None:
        reading = _by_label(screen, request.label, request)
    else:
        reading = _at_end(screen, request)
    return usable(reading, request.size)


def usable(reading: Reading, size: int | None) -> Reading:
    """Return the reading if its numbers are finite, and `size` of them."""
    numbers = reading.numbers
    if size not in (None, len(numbers)):
        found = f"{len(numbers)} number{'s' * (len(numbers) != 1)}"
        raise UnreadableOutput(f"it gives {found}, {shown(numbers)}, where {size} should be")
    if not all(map(math.isfinite, numbers)):
        raise UnreadableOutput(f"the answer {shown(numbers)} is not finite")
    return reading


def _at_end(screen: Screen, request: Request) -> Reading:
    for document in screen.documents[-1:]:
        if document.ends_output and not document.prefix.strip():
            return document.read(request)
    lines, size = screen.lines, request.size or 1
    at = len(lines) - 1
    value = leading_value(lines[at], request)
    if value.rest or not value.numbers:
        found = ", ".join(map(repr, _names(screen)))
        raise UnreadableOutput(
            f"its last line, {shown(lines[at])}, is not just numbers. Print the answer alone at the end, or "
            f"set label to its name{found and ': '}{found}"
        )
    rows = [value.numbers]
    if len(value.numbers) == size and value.depth >= 0:
        if at and len(whole_line(lines[at - 1], request)) == size:
            raise UnreadableOutput(
                f"its last two lines, {shown(lines[at - 1])} and {shown(lines[at])}, could each be the "
                "answer. Print a word before the answer, and set label to it"
            )
    else:
        while len(rows) <= min(at, size) and (row := whole_line(lines[at - len(rows)], request)):
            rows.append(row)
    return Reading([number for row in reversed(rows) for number in row], at + 1 - len(rows))


def _by_pattern(screen: Screen, pattern: str, request: Request) -> Reading:
    text, rows, line, counted = screen.text, [], 0, 0
    for match in re.finditer(pattern, text, re.M):
        line, counted = line + text.count("\n", counted, match.start()), match.start()
        groups = [group for group in range(1, match.re.groups + 1) if match[group] is not None] or [0]
        at = line + text.count("\n", counted, match.start(groups[0]))
        loses_sign = match.start(groups[0]) == counted and text[counted - 1 : counted] == "-"
        if loses_sign or re.compile(r"(?<=[\d.])(?:[eEdD][-+]?|\.)\d").match(text, match.end(groups[-1])):
            raise UnreadableOutput(f"the pattern takes only part of a number in {screen.quote(at)}")
        rows.append((at, " ".join(match[group] for group in groups)))
    if not rows:
        raise UnreadableOutput(f"nothing in it matches the pattern {pattern}")
    return reduce_rows(screen, rows, request, "the pattern finds")


def _by_column(screen: Screen, column: str | int, request: Request) -> Reading:
    if isinstance(column, int):
        return table_by_position(screen, column).read(request)
    tables = _tables(screen, mentions(screen, column), column)
    candidates = list(_columns(tables, column, request))
    if candidates:
        return _choose(screen, column, candidates)
    keyed = replace(request, label=column)
    if records := [each for each in _keys(screen, column, keyed) if each.whole]:
        readings = [each.read() for each in (records[-1:] if request.row == "last" else records)]
        rows = [(each.line, " ".join(repr(float(number)) for number in each.numbers)) for each in readings]
        return reduce_rows(screen, rows, replace(request, decimal=None), f"the key {column!r} has")
    advice = _advice(screen, column)
    if any(labelled(screen, mentions(screen, column), column, keyed)):
        advice = "It is a label: give it as label, without row, or set pattern to take its lines as rows"
    raise UnreadableOutput(f"it has no table with a column {column!r} and a row. {advice}".rstrip(". "))


def _by_label(screen: Screen, label: str, request: Request) -> Reading:
    lines = mentions(screen, label)
    # A single name above its numbers is a label, whose value may run over the lines in any way.
    tables = {
        header: table
        for header, table in _tables(screen, lines, label).items()
        if [cell for _, cell in table.cells] != [screen.lines[table.first].strip().strip('"')]
    }
    lines = [at for at in lines if screen.lines[at].strip() not in tables]
    candidates = [*_keys(screen, label, request), *labelled(screen, lines, label, request)]
    columns = _columns(tables, label, request)
    candidates += [each for each in columns if not (candidates and _is_history(each, candidates))]
    if not candidates:
        advice = _advice(screen, label)
        if lines and not advice.startswith("Did"):
            advice = (
                f"It appears in {screen.quote(lines[-1])}, but not as a whole name beside a value. Give all "
                "the words before the value as label, or set pattern"
            )
        advice = advice or f"Print a line such as '{label} = 1.5'"
        raise UnreadableOutput(f"it has no label {label!r}. {advice}".rstrip("."))
    return _choose(screen, label, candidates)


def _choose(screen: Screen, name: str, candidates: list[Candidate]) -> Reading:
    """Take the last of the best matches. Unless it is written plainly, those of other forms must agree."""
    ranks = {(each.exact, each.whole) for each in candidates}
    if (True, True) in ranks:
        best = [each for each in candidates if each.exact and (each.whole or each.updates)]
    else:
        best = [each for each in candidates if each.exact or each.whole] or candidates
    latest = {(each.form, each.exact): each for each in sorted(best, key=lambda each: each.place)}
    *others, last = sorted(latest.values(), key=lambda each: each.place)
    reading = last.read()
    for other in others:
        if last.form == PLAIN and (last.exact or not other.exact):
            continue
        if (rival := other.read()).numbers != reading.numbers:
            first, second = (
                f"{shown(each.numbers)[1:-1]} ({screen.quote(each.line)})" for each in (rival, reading)
            )
            raise UnreadableOutput(
                f"{name!r} may be {first} or {second}. Give the answer a label of its own, or set pattern"
            )
    return reading


def _keys(screen: Screen, label: str, request: Request) -> Iterator[Candidate]:
    key, found = re.compile(rf"""["']{re.escape(label.partition(".")[0])}["'.]"""), False
    for document in screen.documents:
        alone = not document.prefix.strip()
        if isinstance(document.value, UnreadableOutput):
            # An earlier object must not stand in for one that was cut short or holds C's "nan".
            is_open = alone and "}" not in document.source
            lines = screen.lines[document.first : document.first + (_SEARCHED_LINES if is_open else 1)]
            wanted = any(map(key.search, lines)) or (found and is_open)
        else:
            wanted = bool(document.look_up(label))
        if wanted:
            found = True
            form = PLAIN if alone and document.is_json else "literal"
            whole = alone or bool(LOGGED.search(document.prefix))
            place = document.last, len(screen.lines[document.last])
            yield Candidate(
                place, form if whole else document.prefix, partial(document.read, request), whole=whole
            )


def _tables(screen: Screen, lines: list[int], name: str) -> dict[str, Table]:
    """Return the tables that these lines head, by header. One goes on below a repeat of its header."""
    tables: dict[str, Table] = {}
    for at in lines:
        header = screen.lines[at].strip()
        if header not in tables and (table := table_under(screen, at, name)):
            tables[header] = table
    return tables


def _columns(tables: dict[str, Table], name: str, request: Request) -> Iterator[Candidate]:
    for header, table in tables.items():
        exact = " ".join(name.split()) in " ".join(header.split())
        reader = cache(partial(table.read, request))
        yield Candidate((table.first, 0), header, reader, exact, not table.may_be_prose)


def _is_history(column: Candidate, labels: list[Candidate]) -> bool:
    """Tell whether a table is just the history of a labelled value, and so no rival to it."""
    later = [each for each in labels if each.place > column.place]
    if any(each.form == PLAIN and each.exact for each in later):
        return True
    try:
        column.read()
    except UnreadableOutput as error:
        return isinstance(error, SeveralRows) or bool(later)
    return False


def _names(screen: Screen) -> list[str]:
    ends = screen.lines[-_SEARCHED_LINES:]
    keys = [
        key
        for each in screen.documents[-_SEARCHED_LINES:]
        if isinstance(each.value, dict)
        for key in each.value
    ]
    columns = known_columns([line[:1000] for line in screen.lines[:_SEARCHED_LINES]])
    return list(dict.fromkeys(keys or [*columns, *known_labels(ends)]))[-20:]


def _advice(screen: Screen, name: str) -> str:
    known = [each for each in _names(screen) if each != name]
    longer = [each for each in known if name.lower() in each.lower()]
    return f"Did you mean {longer[-1]!r}?" if longer else did_you_mean(name, known) if known else ""
