"""Numbers as languages write them. A number is read whole or not at all."""

import math
import re
from dataclasses import dataclass

from .reading import UnreadableOutput, shown
from .request import Request

NUMERAL = r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eEdDqQ][-+]?\d+)?"
FACTOR = r"(?:0\.0*1|10*(?:\.0*)?(?:[eE][-+]?\d{1,3})?)"
"""A power of ten, by which MATLAB scales the array below it."""
MISSING = r"(?:NA(?:_real_)?|<NA>|None|null|NULL)"
BOOLEAN = r"(?:\.?(?i:true|false)\.?|np\.(?:True|False)_)"
WRAPPER = r"(?:\w+\.)?(?:(?:float|u?int)\d+|longdouble|[aA]rray|[tT]ensor|Decimal|c|Some)"
"""What a language puts around a number that it shows, as in `np.float64(1.5)`."""
STARTS_VALUE = re.compile(
    rf"""[\s\[({{"']*(?:[-+]?[$€£]?[-+]?[.,]?\d|\*{{3}}|{WRAPPER}\(|"""
    rf"(?:[-+]?(?i:nan|inf(?:inity)?)|{MISSING})(?![\w=]))"
)
FAILED = re.compile(r"\s*(?:n/a|#[a-z/0]{3,}|error|fail(?:ed|ure)?|missing|undefined|unknown)\W*", re.I)

_NUMBER = re.compile(rf"{NUMERAL}|[-+]?(?:nan|inf(?:inity)?)", re.I | re.A)
# Fortran drops the letter before an exponent of three digits.
_BARE_EXPONENT = re.compile(r"([-+]?\d?\.\d+)([-+]\d{3})", re.A)
_JULIA_SINGLE = re.compile(r"(-?\d+\.\d+)f(-?\d+)", re.A)
_REPEATED = re.compile(r"([1-9]\d{0,6})\*([^*]+)", re.A)
_COMMA_NUMBER = re.compile(
    r"[-+]?(?:\d+(?:\.\d{3})*,\d+|\d{1,3}(?:,\d{3})+(?:\.\d*)?)(?:[ed][-+]?\d+)?", re.I
)
_STARTS_AS_NUMBER = re.compile(r"[-+]?[.,]?\d|\*{3}")
_WORD = re.compile(r'[^\s\[\](){};"|]+|\|')
_WRAPPERS = re.compile(rf"(?<![\w.]){WRAPPER}(?=\()|,\s*(?:dtype|grad_fn|device|shape)=[^)]*(?=\))")
_DECORATION = re.compile(r"^'|'$|^([-+]?)[$€£](?=[-+.\d])")
_DEBIT = re.compile(r"""[\s"]*\((?:[$€£]\s*[\d.,]+|[\d.,]+\s*[$€£])\)""")
_REMARK = re.compile(r"(?<=[\d.])\s+[(\[][^)\]]*(?:[^\W\d]{2}|%)")
_CONTINUES = re.compile(
    r"""
    [eEdD]\ ?[-+]\ ?\d+(?![\d.]) | (?:[eE]\ ?|[dD]\ ?0)\d+(?![\w.]|\s*[=:])       # an exponent
    | [xX]10(?!\d*\s*[=:]) | (?!\+-)(?:[-+*/^=×·⋅÷–→]|\*\*|[-=]>|\.\.+|(?:[xX]|to|or|\\?times)\s)
      \s*[-+(]?\s*(?:\.?\d|[ij]\b|pi\b)                                           # arithmetic, or a range
    | (?:[kMGunpµμij]|(?i:meg|bn|mn|mio))(?=$|[\s,;)])(?!\s*[-+=:<>\d])           # a multiplier
    | (?i:(?:in\ )?(?:hundred|thousand|[mb]illion|trillion|lakh|crore))
    | (?:d|days?|h|hrs?|hours?|m|mins?|minutes?|ft),?\s+[\d.]+\s*
      (?:h|hrs?|hours?|m|mins?|minutes?|s|secs?|seconds?|in)\b(?!\s*[=:\d])       # mixed units
    """,
    re.X,
)


@dataclass(frozen=True)
class Value:
    """The numbers that open a text, as `written` there, and the `rest` of it."""

    numbers: list[float]
    written: str
    rest: str

    @property
    def depth(self) -> int:
        """How many more square brackets it opens than it closes."""
        return self.written.count("[") - self.written.count("]")


def leading_value(text: str, request: Request) -> Value:
    """Return the numbers that open the text. What follows may be a unit or a remark, but not more of them."""
    text = _WRAPPERS.sub("", text)
    if request.booleans and re.fullmatch(r"[\s,\[\]]*(?:[TF]\b[\s,\[\]]*)+", text):
        return Value([letter == "T" for letter in text if letter in "TF"], text, "")
    if _DEBIT.match(text):
        raise UnreadableOutput(f"{shown(text.strip())} may be negative. Write it with a minus sign if it is")
    remark = _REMARK.search(text)
    numbers: list[float] = []
    end = remark.start() if remark else len(text)
    for word in _WORD.finditer(text, 0, end):
        if (used := _take(word[0], numbers, request)) < len(word[0]):
            end = word.start() + used
            break
    rest = text[end:].strip()
    is_factor = rest == "*" and re.fullmatch(rf"\s*{FACTOR}\s*", text[:end])
    goes_on = _CONTINUES.match(rest.lstrip("([")) and not text[:end].rstrip().endswith((",", ";"))
    if numbers and (is_factor or goes_on):
        raise UnreadableOutput(
            f"{shown(text.strip())} goes on after its first number. Print one plain number, such as 1500 or "
            "1.5e3, or set pattern"
        )
    return Value(numbers, text[:end], rest)


def whole_line(line: str, request: Request) -> list[float]:
    """Return the numbers of a line that holds nothing else; none for a line of the log."""
    try:
        value = leading_value(line, request)
    except UnreadableOutput:
        if re.fullmatch(r"[-+\d\s.eEdD]*,[-+\d\s.,eEdD]*|[\s\d.*+-]*\d[\s\d.*+-]*\*{3}[\s\d.*+-]*", line):
            raise
        return []
    return [] if value.rest else value.numbers


def _take(word: str, numbers: list[float], request: Request) -> int:
    """Add the numbers that open a word, and return how many of its characters they take."""
    if request.decimal == ",":
        if re.match(r"[-+]?\d*\.\d", word):
            raise UnreadableOutput(f"{shown(word)} has a point, though decimal is ','")
        parts = [re.sub(r"(?<=\d),(?=\d)", ".", word).removesuffix(",")]
    elif _COMMA_NUMBER.fullmatch(_DECORATION.sub(r"\1", word.rstrip(",."))):
        raise UnreadableOutput(
            f"{shown(word)} is ambiguous: its comma may be a decimal mark, group thousands or part two "
            "numbers. Print a decimal point and no grouping (LC_ALL=C in env may do it), with spaces "
            "between numbers, or set decimal to ','"
        )
    else:
        parts = word.split(",")
    used = 0
    for part in parts:
        found = _numbers(_DECORATION.sub(r"\1", part), request) if part else []
        if found is None or (used == 1 and not parts[0] and found):
            if _STARTS_AS_NUMBER.match(word) and not part[0].isalpha():
                raise UnreadableOutput(f"{shown(word)} is not a plain number such as 1.5, 1.5e2 or 1.5D+02")
            return used
        numbers += found
        used += len(part) + 1
    return len(word)


def _numbers(part: str, request: Request) -> list[float] | None:
    if _NUMBER.fullmatch(part):
        return [float(re.sub("[dq]", "e", part, flags=re.I))]
    if bare := _BARE_EXPONENT.fullmatch(part) or _JULIA_SINGLE.fullmatch(part):
        return [float(f"{bare[1]}e{bare[2]}")]
    if (repeated := _REPEATED.fullmatch(part)) and (one := _numbers(repeated[2], request)):
        return one * int(repeated[1])
    if re.fullmatch(r"[-+]?\d+\.\d+\.", part, re.A):
        return [float(part[:-1])]
    if re.fullmatch(MISSING, part):
        return [math.nan]
    if request.booleans and re.fullmatch(BOOLEAN, part):
        return ["true" in part.lower()]
    return None
