"""The reader returns the value that was planted in an output, or refuses; never anything else."""

import json
import random

import pytest

from distributed_sa.program.output import Request, Screen, UnreadableOutput, read

OTHERS = "run|t|wait|CO2 cost|stage 2 cost|max  cost|mean cost|cost2|cost rate|Cost|unit_cost|cost (max)"
LOGS = ["starting", "read 12 rows in 0.5 s", "[12:00:01] step 3", "computing the cost", "", "Warning: 3 of 4"]


def number(rng):
    value = rng.choice([-1, 1]) * 10 ** rng.uniform(-4, 5)
    return format(value, rng.choice([".17g", ".4f", ".6e", ".8E", ".0f"]))


def in_words(text, rng):
    """Return the number, at times in a notation that starts with another number."""
    mantissa, exponent = f"{float(text):.16e}".split("e")
    unusual = [
        f"{mantissa} E{exponent}",
        f"{mantissa} x 10^{int(exponent)}",
        f"2 * {float(text) / 2} = {text}",
    ]
    return rng.choice([text, text, f"{text} EUR", f"np.float64({text})", rng.choice(unusual)])


def labelled(fields, rng):
    prefix = rng.choice(["", "", "  ", "12:00:00 INFO ", "[rank 0] ", "result: "])
    sign, between = rng.choice([" = ", "=", ": ", " ", "\t", ","]), rng.choice(["\n", "\n", "; "])
    return between.join(f"{prefix}{name}{sign}{in_words(text, rng)}" for name, text in fields)


def value_first(fields, rng):
    sign = rng.choice([" ", "\t", "  ! ", ","])
    return "\n".join(f"{text}{sign}{name}" for name, text in fields)


def label_above(fields, rng):
    layout = rng.choice(["{}\n{}", "{} =\n\n    {}\n", "${}\n[1] {}\n", "{}:\n  {}"])
    return "\n".join(layout.format(*field) for field in fields)


def delimited(fields, rng):
    delimiter, quote = rng.choice([",", ";", "\t", " | ", ", "]), rng.choice(["", '"'])
    header = delimiter.join(f"{quote}{name}{quote}" for name, _ in fields)
    return f"{rng.choice(['', '# '])}{header}\n{delimiter.join(text for _, text in fields)}"


def aligned(fields, rng):
    side, gap, index = rng.choice("<>"), " " * rng.randint(2, 4), rng.random() < 0.3
    fields = [("", "0")] * index + [(" ".join(name.split()), text) for name, text in fields]
    return "\n".join(
        gap.join(f"{field[row]:{side}{max(map(len, field))}}" for field in fields) for row in (0, 1)
    )


def document(fields, rng):
    values = {name: float(text) for name, text in fields} | {"baseline": {"cost": float(number(rng))}}
    return rng.choice([repr(values), json.dumps(values), json.dumps(values, indent=2)])


def planted(layout, rng):
    """Return an output and the cost in it."""
    fields = [(name, number(rng)) for name in ["cost", *rng.sample(OTHERS.split("|"), rng.randint(0, 4))]]
    cost = float(fields[0][1])
    rng.shuffle(fields)
    lines = [*rng.sample(LOGS, rng.randint(0, 2)), layout(fields, rng), *rng.sample(LOGS, rng.randint(0, 2))]
    text = "\n".join(lines).replace("\n", rng.choice(["\n", "\r\n", "\r", "\x1b[0m\n"]))
    return text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])), cost


@pytest.mark.parametrize("layout", [labelled, value_first, label_above, delimited, aligned, document])
def test_the_planted_value_or_a_refusal(layout):
    rng, answers = random.Random(layout.__name__), 0
    for _ in range(500):
        printed, cost = planted(layout, rng)
        try:
            reading = read(Screen(printed), Request(label="cost", size=1))
        except UnreadableOutput:
            continue
        assert reading.numbers == [cost], printed
        answers += 1
    assert answers > (350 if layout is labelled else 475)
