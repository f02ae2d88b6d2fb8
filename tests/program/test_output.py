import codecs
import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from distributed_sa.program.output import Request, Screen, UnreadableOutput, read


def read_answer(data, size, label):
    return read(Screen(data), Request(label=label, size=size)).numbers


@pytest.mark.parametrize(
    ("printed", "label", "answer"),
    [
        ("1.5", None, [1.5]),
        ("reading 3 files\nstep 1, t = 0,5 s\n\n  -2.5e-3  \n\n", None, [-2.5e-3]),
        ("log\r\n1.5D+02\r\n\x1a", None, [150]),
        ("10%\r100%\r.5\r", None, [0.5]),
        (" 0.1234-100", None, [0.1234e-100]),
        ("\x1b[1;32m\N{MINUS SIGN}7\x1b[0m", None, [-7]),
        ("1 0.9 0.3\n2 0.8 0.2\n4.0", None, [4]),
        ('[info] done\n{"value": 2}', None, [2]),
        ('{"step": 1}\n{\n  "cost": 2.5,\n  "time": 9\n}\nbye', "cost", [2.5]),
        ('{"cost": 9}\n{"cost": 0}\n{"time": 1}', "cost", [0]),
        ('{"result": {"grad": [1,5]}}', "result.grad", [1, 5]),
        ("cost = 9\ncost = 3.5 EUR\nmean cost = 7\ncost2 = 8\nelapsed: 0.2", "cost", [3.5]),
        ("[12:00:01] iter=5 cost=2.5, time=3", "cost", [2.5]),
        ("Total  Cost   1.5d0", "total cost", [1.5]),
        ("cost:\n  2.5\n7", "cost:", [2.5]),
        ("gradient:\n 1 2\n 3\ndone in 4 s", "gradient", [1, 2, 3]),
        ("log\n1.0\n-2.0\n3.0\n", None, [1, -2, 3]),
        ("8.25\n1.0 -2.0 3.0\n", None, [1, -2, 3]),
        ("[ 1.  -2.\n  3. ]", None, [1, -2, 3]),
        ("0,1.5,-2", None, [0, 1.5, -2]),
        ('"1","5"', None, [1, 5]),
        ('{"cost": "1.5"}', None, [1.5]),
        ('{"cost": 9}\ncost = 2', "cost", [2]),
        ('{"a log": of sorts\n  {"cost": 2}', "cost", [2]),
        ("1, 5", None, [1, 5]),
        ("1;\t5", None, [1, 5]),
    ],
)
def test_reads_what_programs_print(printed, label, answer):
    assert read_answer(printed.encode(), len(answer), label) == answer


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_reads_any_encoding(encoding):
    assert read_answer(codecs.encode("at 20 °C\r\n1.25\r\n", encoding), 1, None) == [1.25]


@pytest.mark.parametrize(
    ("printed", "size", "label", "named"),
    [
        ("1,5", 1, None, "'1,5' is ambiguous"),
        ("1,5", 2, None, "'1,5' is ambiguous"),
        ("1,234.5", 2, None, "'1,234.5' is ambiguous"),
        ("1.234,5", 2, None, "'1.234,5' is ambiguous"),
        ("1,5\n2", 2, None, "'1,5' is ambiguous"),
        ("cost = 1,5 EUR", 1, "cost", "'1,5' is ambiguous"),
        ("cost = ,5", 1, "cost", "',5' is not a plain number"),
        ("cost = 1 234.5", 1, "cost", "2 numbers"),
        ("cost = 15%", 1, "cost", "'15%' is not a plain number"),
        ("cost = 1.5k", 1, "cost", "'1.5k' is not a plain number"),
        ("cost = 1_000", 1, "cost", "'1_000' is not a plain number"),
        ("cost = 2\ncost = failed", 1, "cost", "followed by 'failed'"),
        ("cost = 2", 1, "cots", "Did you mean 'cost'"),
        ("cost = 2\nelapsed: 0.3", 1, None, "'cost', 'elapsed'"),
        ("1.5\n0.02", 1, None, "could each be the answer"),
        ("1.5 0.02", 1, None, "2 numbers"),
        ("7\n1\n2", 2, None, "3 numbers"),
        ("3.2\nError: diverged", 1, None, "Error: diverged"),
        ("********", 1, None, "is not a plain number"),
        ("-nan", 1, None, "not finite"),
        ("-nan(ind)", 1, None, "not finite|not just numbers"),
        ("1e999", 1, None, "not finite"),
        ('{"cost": NaN}', 1, None, "not finite"),
        ('{"cost": 1, "time": 2}', 1, None, r"keys \['cost', 'time'\]"),
        ('{"cost": 1, "cost": 2}', 1, "cost", "twice"),
        ('{"cost": 1}\n{"cost": null}', 1, "cost", "null"),
        ('{"cost": true}', 1, None, "true"),
        ('{"cost": 9}\n{"cost": -nan}', 1, "cost", "JSON is not valid"),
        ('{"cost": 9}\n{"cost": 1.', 1, "cost", "JSON is not valid"),
        ("cost 9\ncost nan", 1, "cost", "not finite"),
        (" \n", 1, None, "empty"),
    ],
)
def test_refuses_by_name_what_is_ambiguous(printed, size, label, named):
    with pytest.raises(UnreadableOutput, match=named):
        read_answer(printed.encode(), size, label)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=5))
def test_every_float_comes_back_exactly(numbers):
    fortran = "\r\n".join(f"{number:25.16E}".replace("E", "D") for number in numbers)
    for printed in (" ".join(map(repr, numbers)), fortran, json.dumps({"g": numbers}, indent=1)):
        assert read_answer(f"starting up\n{printed}\n".encode(), len(numbers), None) == numbers


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.text('0123456789.,+-eDnaif[]{}()":= \nc'), st.sampled_from([None, "c"]), st.integers(1, 2))
def test_any_text_is_read_or_refused(printed, label, size):
    try:
        answer = read_answer(printed.encode(), size, label)
    except UnreadableOutput:
        return
    assert len(answer) == size
