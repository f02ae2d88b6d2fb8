"""Read choices from a CSV file, as a program or a spreadsheet in any locale may have saved it."""

import codecs
import csv
import io
import re
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from distributed_sa import InputError

YES = {"1", "true", "t", "yes", "y", "wahr", "vrai", "verdadero", "vero", "verdadeiro", "waar"}
NO = {"0", "false", "f", "no", "n", "falsch", "faux", "falso", "onwaar"}
NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d{1,2})?")
MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


class Person(NamedTuple):
    differences: np.ndarray  # a row for each alternative: its attributes less those of the chosen one
    sizes: np.ndarray  # the number of alternatives in each situation

    @classmethod
    def who_chose(cls, picks, offers):
        differences = [offer - offer[pick] for pick, offer in zip(picks, offers, strict=True)]
        return cls(np.vstack(differences), np.array([len(offer) for offer in offers]))


def read_choices(path, person, situation, chosen, attributes, decimal=""):
    """Return a `Person` for each person in the file. Rows may come in any order."""
    delimiter, rows = read_columns(path, [person, situation, chosen, *attributes])
    decimal = decimal or decimal_mark(
        path, delimiter, [(line, cell) for line, row in rows for cell in row[3:]]
    )
    panel = defaultdict(lambda: defaultdict(list))
    for line, (who, when, flag, *cells) in rows:
        flag = re.sub(r"[.,]0+$", "", flag).casefold()
        if flag not in YES | NO:
            raise InputError(f"{path}, line {line}: {chosen} is {flag!r}; write 1 or 0, or TRUE or FALSE.")
        for name, cell in zip(attributes, cells, strict=True):
            if not NUMBER.fullmatch(cell) or ("," if decimal == "." else ".") in cell:
                raise InputError(
                    f"{path}, line {line}: {name} is {cell!r}; write a plain number such as 1234{decimal}5."
                )
        panel[who][when].append((line, flag in YES, [float(cell.replace(",", ".")) for cell in cells]))

    people = []
    for who, situations in panel.items():
        picks, offers = [], []
        for when, alternatives in situations.items():
            lines, flags, offer = zip(*alternatives, strict=True)
            if sum(flags) != 1:
                raise InputError(
                    f"{path}, line {lines[0]}: {person} {who} chose {sum(flags)} alternatives in "
                    f"{situation} {when}; mark exactly one."
                )
            picks.append(flags.index(True))
            offers.append(np.array(offer))
        people.append(Person.who_chose(picks, offers))
    return people


def read_columns(path, names):
    """Return the delimiter, and each row's line and cells. The header is the first row with all the names."""
    text, wanted = decode(path.read_bytes()), [name.strip().casefold() for name in names]
    missing = names
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
        table = ([cell.strip().replace("−", "-") for cell in row] for row in reader)
        for row in table:
            header = [cell.casefold() for cell in row]
            absent = [name for name, key in zip(names, wanted, strict=True) if header.count(key) != 1]
            missing = min(missing, absent, key=len)
            if not absent:
                break
        else:
            continue
        rows = []
        for row in filter(any, table):
            where = f"{path}, line {reader.line_num}"
            if (len(row) < len(header) and any(header[len(row) :])) or any(row[len(header) :]):
                raise InputError(
                    f"{where}: {len(row)} cells under {len(header)} headings; check the {delimiter!r}s."
                )
            cells = [row[header.index(key)] for key in wanted]
            if "" in cells:
                raise InputError(f"{where}: {names[cells.index('')]} is empty; fill it in or remove the row.")
            rows.append((reader.line_num, cells))
        if not rows:
            raise InputError(f"{path} has no rows below its header.")
        return delimiter, rows
    raise InputError(f"{path} needs exactly one column for each of {missing}; name yours in [parameters].")


def decode(content):
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        # A legacy code page. Numbers read the same in all of them, and distinct names stay distinct.
        return content.decode("latin-1")


def decimal_mark(path, delimiter, cells):
    """The mark of the first number that can be read only one way, or a point between commas."""
    marked = [(line, cell) for line, cell in cells if NUMBER.fullmatch(cell) and re.search("[.,]", cell)]
    for _, cell in marked:
        if not MAYBE_THOUSANDS.fullmatch(cell):
            return "," if "," in cell else "."
    for line, cell in marked:
        if delimiter != "," or "," in cell:
            raise InputError(
                f"{path}, line {line}: {cell} can be read two ways. If its mark is a decimal mark, set "
                "`decimal` in [parameters]; if it groups thousands, save the file without grouping."
            )
    return "."
