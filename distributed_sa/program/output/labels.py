"""Labelled lines: `cost = 3.2`, a label above its value, and `3.2 cost`."""

import re
from collections import deque
from collections.abc import Iterator
from functools import partial

from .reading import PLAIN, Candidate, Reading, SeveralRows, UnreadableOutput, shown
from .request import Request
from .screen import RULE, TYPES, Screen
from .values import BOOLEAN, FAILED, NUMERAL, STARTS_VALUE, leading_value, whole_line

LOGGED = re.compile(r"\b(?:TRACE|DEBUG|INFO|NOTICE|WARN(?:ING)?|ERROR)\b(?:.*\s-|[\s\]:>|-]*)\s*$")
"""The end of what a logger puts before a message."""

_LONGEST_PREFIX = 200
_MOST_IN_A_LINE = 100
_NO_DIGITS = str.maketrans("", "", "0123456789")
# What precedes a label. After the first two it is a whole name; after the third it may end a longer one.
_OPENS_FIELD = re.compile(
    rf"""(?: ^ | [,;|:]
    | [=:]\s*(?:{NUMERAL}\s | \[[^\]]*\] | \({NUMERAL}\)\s)    # another field's value, or a time
    | (?:^|;)[-\d\s:.,/TZ+]*(?:\[[^\]]*\]\s*)+                 # a log's tags
    )\s*$""",
    re.X,
)
_AFTER_SETTING = re.compile(
    r"""(?: \w=[^\s=]+\s                                       # policy=fifo
    | [=:]\s*[-+.\d]\S*\ [^\s=:]+(?:\t|\ \ )                   # a value, its unit and a gap
    | ^\s*\S+\s+\d+:\d\d:\d\d\S*\s                             # a date and a time
    )\s*$""",
    re.X,
)
_MAY_OPEN_FIELD = re.compile(
    r"""(?: (?:(?<![\w.])[-+]?\.?\d[\w.+-]*|[a-z]{3}\d+)\s     # a number, or a numbered word
    | \t | \ \  | [\]({] | ^[\s\#%!*<>"'•-]+                   # a gap, a bracket, a comment or a bullet
    | \d\S*\ -\  | ^\s*[Tt]he\s                                # a dash between fields, or an article
    )\s*$""",
    re.X,
)
_PROGRESS = re.compile(
    rf"\b(?:(?:it|iter|iteration|step|epoch|cycle|generation|rep|trial)\W*\d|final|result)|^\s*{NUMERAL}\s+$",
    re.I,
)
_CONCLUDES = re.compile(
    r"final|result|summary|output|optimi|^(?:iter|step|epoch|cycle|after|last|done)", re.I
)
_NESTED_KEY = re.compile(r"\s+[\w-]+:\s")
_XML = re.compile(r"\s*<[^\W\d][\w:.-]*(?:>.*</|\s+[\w:.-]+=[\"'])")
# What follows a label.
_ELEMENT = re.compile(r"(?:\s[^<>]*)?>([^<>]*)</")
_ASSIGNS = re.compile(r"\s*(?:\.(?: ?\.)+\s*)?(?::=|[:=]=?>?|≈)")
_PARTS = re.compile(r"\s*(?:[,;|]|->|\.{2,}(?!\.)|(?:\. +){2,}+(?!\.))|\s+is(?=\s)")
_NAME_GOES_ON = re.compile(r"\s*[\[(]?[\d.]+[\])]?\s*[:=]")

_PAIRS = re.compile(rf"\s*(?:{NUMERAL}\s+[^\W\d]\S*\s+)*(?P<value>{NUMERAL})\s+")
_SUGGESTED = re.compile(
    r"([^\W\d][\w .()\[\]/-]{0,40}?)\s*[:=]\s*\[?\s*[-+.\d]|^\s*[-+.\d]\S*\s+([^\W\d]\S*)\s*$"
)


def _label_pattern(label: str) -> re.Pattern[str]:
    """Return what matches where the label's words stand alone, in either letter case."""
    name = r"\s+".join(map(re.escape, label.rstrip(":= ").split() or [label]))
    return re.compile(rf"""(?<![\w.])(?:\$|(["'`]))?(?P<name>{name})(?!(?<=\w)\w)(?(1)\1)""", re.I)


def mentions(screen: Screen, label: str) -> list[int]:
    """Return the numbers of the lines that hold the label."""
    pattern, word = _label_pattern(label), label.split()[0].rstrip(":=").lower()
    return [at for at, line in enumerate(screen.lines) if word in line.lower() and pattern.search(line)]


def labelled(screen: Screen, lines: list[int], label: str, request: Request) -> Iterator[Candidate]:
    """Yield the candidates in these lines. Of those that differ only in their digits, the last will do."""
    pattern = _label_pattern(label)
    shapes = {
        (_owner(screen, at), "\n".join(screen.lines[at : at + 2]).translate(_NO_DIGITS)): at for at in lines
    }
    for at in shapes.values():
        for match in deque(pattern.finditer(screen.lines[at]), _MOST_IN_A_LINE):
            yield from _candidates(screen, at, match, request)


def _owner(screen: Screen, at: int) -> str:
    """Return the YAML key or XML record that a line belongs to. Its values replace none from elsewhere."""
    line = screen.lines[at]
    if _XML.match(line):
        return f"record {at}"
    section = screen.sections.get(at, "") if _NESTED_KEY.match(line) else ""
    # A log's headings, unlike keys, have capitals, and come in the order of events.
    return "" if section[:1].isupper() or _CONCLUDES.search(section) else section.translate(_NO_DIGITS)


def _candidates(screen: Screen, at: int, match: re.Match[str], request: Request) -> Iterator[Candidate]:
    """Yield the ways in which a mention of the label can be said to have a value."""
    line = match.string
    before, after = line[max(0, match.start() - _LONGEST_PREFIX) : match.start()], line[match.end() :]
    exact = match["name"].split() == (request.label or "").rstrip(":= ").split()
    candidate = partial(Candidate, (at, match.start()), exact=exact)
    if _XML.match(line):
        element = _ELEMENT.match(after) if before.endswith("<") else None
        attribute = re.match(r"""=["']([^"']*)["']""", after) if before[-1:].isspace() else None
        if (markup := element or attribute) and markup[1].strip():
            yield candidate(
                f"XML {at} {match.start()}", partial(_read, screen, at, markup[1], request, False)
            )
            return
    assigns = _ASSIGNS.match(after)
    first = None if assigns else _value_before(line[: match.start()], after, request)
    if first is not None:
        alone = not after.strip() and not re.search(r"\s[^\W\d].*\d", before)
        yield candidate("value first", partial(_read, screen, at, first, request, False), whole=alone)
        # A whole number may instead count the iterations, with the value alone on the next line.
        below = screen.lines[_next_filled(screen, at)]
        if not after.strip() and not (first.strip().isdecimal() and re.fullmatch(rf"\s*{NUMERAL}\s*", below)):
            return
    if match[1] and after.lstrip().startswith(":"):  # A key, which the documents look after.
        return
    opens, logged = _OPENS_FIELD.search(before), LOGGED.search(before) or _AFTER_SETTING.search(before)
    if not (opens or logged or _MAY_OPEN_FIELD.search(before)):
        return
    parts = assigns or _PARTS.match(after)
    text = after[parts.end() :] if parts else after
    if parts and "|" in parts[0]:
        text = text.replace("|", " ")
    prose = False
    if not assigns:
        if not text.strip():
            # After other names, it heads a column of a table.
            stands_alone = logged or re.search(r"(?:^\W*|[:\]]|\b\d+\W)\s*$", before)
            if parts or not stands_alone or not _is_value(screen.lines[_next_filled(screen, at)], request):
                return
        elif not (parts or text[0].isspace()) or not _is_value(text, request) or _NAME_GOES_ON.match(text):
            return
        prose = len(re.findall(r"\s[^\W\d]|[:=]", text.strip())) > 1
        # Among names and values in turn, x is a name and no sign of multiplication.
        text = re.split(r"\sx\s+(?!10\b)", text)[0]
    whole = bool(opens or logged) and not prose
    form = (
        re.sub(r"[-+.\d\s]+(?:[eE][-+]?\d+\s*)?", " ", before) if not whole else PLAIN if opens else "logged"
    )
    form += _owner(screen, at)
    read = partial(_read, screen, at, text, request, True, heads=not assigns)
    yield candidate(
        form,
        read,
        whole=whole,
        updates=(first is not None and not after.strip()) or bool(_PROGRESS.search(before)),
    )


def known_labels(lines: list[str]) -> list[str]:
    """Return the labels that the lines seem to have."""
    found = (first or second for line in lines for first, second in _SUGGESTED.findall(line[:1000]))
    return list(dict.fromkeys(found))


def _is_value(text: str, request: Request) -> bool:
    truth = request.booleans and re.match(rf"""[\s\["]*(?:{BOOLEAN}(?!\w)|[TF](?:\s+[TF])*\s*$)""", text)
    return bool(STARTS_VALUE.match(text) or truth or text.strip() == "[" or FAILED.fullmatch(text))


def _value_before(before: str, after: str, request: Request) -> str | None:
    """Return the value in a line such as `3.2 cost`, `3.2 ! cost` or `3.2 cost 0.25 mass`."""
    if (pairs := _PAIRS.fullmatch(before)) and re.fullmatch(r"(?:\s+[-+.\d]\S*\s+[^\W\d]\S*)*\s*", after):
        return pairs["value"]
    value = re.fullmatch(r"(.*\S)\s*[\s,;=:#!%]", before.rstrip(" ") + " ")
    if not value or not re.fullmatch(r"\s*(?:\[[^\]]*\]\s*)?", after) or not _is_value(before, request):
        return None
    text = value[1].rstrip(",;=:#!% \t")
    try:
        return None if leading_value(text, request).rest else text
    except UnreadableOutput:
        return text if len(text.split()) == 1 and ":" not in text else None


def _next_filled(screen: Screen, at: int) -> int:
    """Return the number of the next line with any content, or `at` if there is none."""
    lines = screen.lines
    later = (
        each
        for each in range(at + 1, len(lines))
        if lines[each].strip() and not (RULE.fullmatch(lines[each]) or TYPES.fullmatch(lines[each]))
    )
    return next(later, at)


def _read(
    screen: Screen, at: int, text: str, request: Request, runs_on: bool, heads: bool = False
) -> Reading:
    """Read the value in `text` or below it. A label that `heads` its values has no = or : after it."""
    lines, start = screen.lines, at
    below = not text.strip() and _next_filled(screen, at) > at
    if below:
        start = _next_filled(screen, at)
        text = lines[start]
    text = re.sub(r"^\s*\[1\] +(?=[^\s\[(])", "", text)
    value = leading_value(text, request)
    if not value.numbers and (value.rest or value.depth <= 0):
        raise UnreadableOutput(
            f"the label {request.label!r} is followed by {shown(text.strip())}, not by a number"
        )
    numbers, depth, rows = value.numbers.copy(), value.depth, 1
    wrapped = not value.rest and (depth > 0 or (request.size or len(numbers)) > 1)
    for later in range(start + 1, len(lines)) if runs_on and (below or wrapped) else ():
        line = lines[later]
        if below and heads and not line.strip() and (request.size == 1 or len(numbers) != request.size):
            continue
        row = (
            whole_line(line.rstrip().removesuffix(value.rest), request)
            if line.rstrip().endswith(value.rest)
            else []
        )
        if depth > 0:
            depth += line.count("[") - line.count("]")
        if not row or (
            len(numbers) == request.size == 1 and (row[1:] or _leaves_block(lines[at], text, line))
        ):
            break
        numbers += row
        rows += 1
    listed = value.written.lstrip(" \t(").startswith("[")
    if below and rows > 1 and not listed and (request.size == 1 or (request.size is None and heads)):
        raise SeveralRows(
            f"{request.label!r} heads {rows} rows, {shown(numbers)}. Set row to 'last', 'mean' or 'all'"
        )
    if request.size is None and (
        depth > 0 or (len(numbers) > 1 and not listed and _may_be_one(value.written))
    ):
        raise UnreadableOutput(f"it is unclear how many numbers {shown(text.strip())} gives. Set size")
    return Reading(numbers, start, listed)


def _leaves_block(label: str, first: str, line: str) -> bool:
    """Tell whether a line returns to the label's indentation, from a value that is indented below it."""
    depths = [len(each) - len(each.lstrip()) for each in (line, label, first)]
    return depths[0] <= depths[1] < depths[2] - 1 and len(line.rstrip()) != len(first.rstrip())


def _may_be_one(written: str) -> bool:
    """Tell whether several numbers may be one with its thousands grouped, or with its error in brackets."""
    return bool(
        re.fullmatch(r"\s*[-+]?\d{1,3}(?:[^\S\t]\d{3}|,\d{3})+(?:\.\d*)?\s*|\s*[^\s(\[]+\s*[(\[].*", written)
    )
