import re

import pytest

from distributed_sa import OracleError, Program, minimize
from tests.program.support import X, call, script

# It follows the active set vector, and counts the lines before each block as Dakota's own examples do.
DRIVER = """awk '
    NR == 1 { if ($0 !~ /^ +2 variables$/) exit 1 }
    NR == 2 { a = $1 }
    NR == 3 { b = $1 }
    /ASV_1:/ { wanted = $1 }
    END {
        if (wanted % 2) printf "%.17g f\\n", (a - 1) ^ 2 + (b - 2) ^ 2
        if (wanted >= 2) printf "[ %.17g %.17g ]\\n", 2 * (a - 1), 2 * (b - 2)
    }' "$1" >"$2"
"""


def results(text, **settings):
    return call(Program([script('cat >"$2"')], stdin=text, dakota=True, **settings))


def test_a_driver_gives_values_and_gradients_in_a_run(job):
    driver = Program([script(DRIVER)], dakota=True)
    result = minimize(driver, [3.0, 3.0], grad=driver, budget=80, seed=0, workers=0)
    assert result.x == pytest.approx([1, 2], abs=1e-6)


def test_the_parameters_file(job):
    command = [
        script('cp "$DAKOTA_PARAMETERS_FILE" "$1"; echo "$2" >"$1.seed"; echo 1 2 >"$4"'),
        str(job / "seen"),
        "{{seed}}",
    ]
    call(Program(command, dakota=True, names=["w", "t"], outputs=["cost", "mass"]))
    rows = [line.split() for line in (job / "seen").read_text().splitlines()]
    assert [(float(value), tag) for value, tag in rows] == [
        *((2, "variables"), (X[0], "w"), (X[1], "t")),
        *((2, "functions"), (1, "ASV_1:cost"), (1, "ASV_2:mass")),
        *((2, "derivative_variables"), (1, "DVV_1:w"), (2, "DVV_2:t")),
        *((0, "analysis_components"), (int((job / "seen.seed").read_text()), "eval_id")),
    ]


def test_the_aprepro_format_with_the_runs_names(job):
    program = Program([script('cp "$2" "$1"; echo 1 >"$3"'), str(job / "seen")], dakota="aprepro")
    minimize(program, [0.5], names=["w"], bounds=[(0.5, 0.5)], budget=20, workers=0)
    rows = re.findall(r"^ +\{ (\S+) += +(\S+) \}$", (job / "seen").read_text(), re.M)
    assert [(tag, float(value)) for tag, value in rows[:4]] == [
        *(("DAKOTA_VARS", 1), ("w", 0.5), ("DAKOTA_FNS", 1), ("ASV_1:obj_fn", 1))
    ]
    assert rows[-1][0] == "DAKOTA_EVAL_ID"


@pytest.mark.parametrize(
    "text",
    [
        "3.2 cost\n0.25 mass",
        "0.25 mass\n7 area\n3.2 cost",
        "3.2\n0.25",
        "3.2 f 0.25 2nd",
        "3.2 cost\n0.25\n[ 1 2 ]",
    ],
)
def test_values_go_by_their_tags_or_else_their_order(job, text):
    assert results(text, outputs=["cost", "mass"]) == {"cost": 3.2, "mass": 0.25}


def test_one_of_several_values(job):
    assert results("3.2 obj_fn\n0.25 mass") == 3.2
    assert results("3.2 obj_fn\n0.25 mass", label="mass") == 0.25


def test_fields_and_gradients(job):
    text = "1 u_1\n2 u_2\n3 cost\n[ 1 2 ]\n[3 4]\n[ 5\n 6 ]\n[[ 1 0\n 0 1 ]]"
    outputs = {"cost": {}, "u": {"size": 2}}
    assert results(text, outputs=outputs)["u"].tolist() == [1, 2]
    gradients = results(text, outputs=outputs, gradient=True)
    assert (gradients["cost"].tolist(), gradients["u"].tolist()) == ([5, 6], [[1, 2], [3, 4]])


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("FAIL", "reports a failure"),
        ("3.2", "holds 1 value for the response functions cost, mass"),
        ("1 f\n2 c1\n3 c2", "Its tags are f, c1, c2"),
        ("0.25 weight\n3.2 cost", "0 values tagged 'mass'"),
        ("nan cost\n0.25 mass", "not finite"),
        ("3.2 cost\nerror", "line 2, 'error' is neither"),
        ("3,2 cost\n0.25 mass", "ambiguous"),
    ],
)
def test_a_results_file_in_doubt_fails_the_call(job, text, named):
    with pytest.raises(OracleError, match=named):
        results(text, outputs=["cost", "mass"])
