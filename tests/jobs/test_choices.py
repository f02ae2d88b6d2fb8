"""The CSV reader of the mixed logit job."""

import re
import runpy
from pathlib import Path

import pytest

read_choices = runpy.run_path(Path(__file__).parents[2] / "jobs/mixed_logit/choices.py")["read_choices"]

PLAIN = """\
id,chid,choice,price,quality
Zoë,1,TRUE,1.5,2
Zoë,1,FALSE,0.25,-1
Zoë,1,FALSE,3,0
Al,1,FALSE,2,1
Al,1,TRUE,4,1
"""
EUROPEAN = PLAIN.replace(",", ";").replace(".", ",")
HEADER, *ROWS = PLAIN.splitlines(keepends=True)


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", decimal=""):
        path = tmp_path / "choices.csv"
        path.write_bytes(text.encode(encoding))
        people = read_choices(path, "id", "chid", "choice", ["price", "quality"], decimal)
        return [(person.differences.tolist(), person.sizes.tolist()) for person in people]

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        pytest.param(PLAIN, id="plain"),
        pytest.param(EUROPEAN.replace("TRUE", "WAHR").replace("FALSE", "FALSCH"), id="German"),
        pytest.param(PLAIN.replace(",", "\t").replace("\n", "\r\n"), id="tabs and CRLF"),
        pytest.param(re.sub(r"(\d)\.(\d+)", r'"\1,\2"', PLAIN), id="quoted decimal commas"),
        pytest.param(PLAIN.upper().replace(",", " , "), id="capitals and spaces"),
        pytest.param("Survey\n\n" + EUROPEAN.replace("\n", ";\n;;;;;\n\n"), id="title and empty rows"),
        pytest.param(PLAIN.replace("TRUE", "1.0").replace("FALSE", "0"), id="numbers for choices"),
        pytest.param(HEADER + "".join(ROWS[i] for i in (0, 3, 1, 4, 2)), id="interleaved people"),
    ],
)
def test_every_way_of_saving_gives_the_same_panel(read, text, encoding):
    assert read(text, encoding) == [([[0, 0], [-1.25, -3], [1.5, -2]], [3]), ([[-2, 0], [0, 0]], [2])]


def test_a_mark_that_may_group_thousands_must_be_named(read):
    text = "id;chid;choice;price;quality\n1;1;1;0;0\n1;1;0;1,250;0\n"
    with pytest.raises(ValueError, match="line 3: 1,250 can be read two ways"):
        read(text)
    assert read(text, decimal=",") == [([[0, 0], [1.25, 0]], [2])]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLAIN.replace("quality", "qualty"), r"one column for each of \['quality'\]"),
        (HEADER, "no rows below its header"),
        (PLAIN.replace("0.25", "n/a"), "line 3: price is 'n/a'"),
        (PLAIN.replace("0.25", ""), "line 3: price is empty"),
        (PLAIN.replace("0.25", "0,25"), "line 3: 6 cells under 5 headings"),
        (EUROPEAN.replace("0,25", "1.250"), "line 3: price is '1.250'"),
        (PLAIN.replace("TRUE", "maybe"), "line 2: choice is 'maybe'"),
        (PLAIN.replace("Al,1,FALSE", "Al,1,TRUE"), "line 5: id Al chose 2 alternatives"),
    ],
)
def test_a_flaw_is_named_with_its_line(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)
