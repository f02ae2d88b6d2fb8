import numpy as np
import pytest

from distributed_sa import OracleError, Program, minimize
from distributed_sa.problem import define_problem
from distributed_sa.program.oracle import fit_to_run
from distributed_sa.sampling.factory import Callables
from tests.program.support import call, script


def seen(job, stdin, x, names=None, whole=None, **settings):
    """Return what a program gets on standard input in a run."""
    program = Program([script('cat >"$1"; echo 0'), str(job / "seen")], stdin=stdin, **settings)
    call(fit_to_run(Callables(program, None, False), len(x), names, None, whole).fun, x)
    return (job / "seen").read_text().removesuffix("\n")


def test_formats_apply_to_variables_vectors_and_parameters(job):
    stdin = "{{x[0]:10.4f}}{{x[1]:11.3E}}|{{x:.1f|commas}}|{{n:04d}}{{name:<5s}}|"
    written = seen(job, stdin, [1.23456, -250.0], parameters={"n": 7, "name": "ab"})
    assert written == "    1.2346 -2.500E+02|1.2, -250.0|0007ab   |"


@pytest.mark.parametrize(
    ("stdin", "named"), [("{{x:6.2f}}", "1234.50, which is wider than 6"), ("{{x:6d}}", "1234.5")]
)
def test_a_value_that_does_not_fit_never_reaches_the_program(job, stdin, named):
    with pytest.raises(OracleError, match=named):
        seen(job, stdin, [1234.5])
    assert not (job / "seen").exists()


@pytest.mark.parametrize("name", ["2nd_stage", "a.b", "a:b", "a|b", "7", "$/kg", "-dx", "α β"])
def test_a_variable_may_have_any_name(job, name):
    stdin = "{{x}} {{%s}} {{%s:.2f}} {{1, 2}}" % (name, name)  # noqa: UP031
    assert seen(job, stdin, [0.5], [name]) == "0.5 0.5 0.50 {{1, 2}}"


def test_whole_variables_have_no_decimal_point(job):
    assert seen(job, "{{x}} {{x[0]:3d}}", [3.0, 4.0], whole=[True, False]) == "3 4.0   3"


def test_the_problem_knows_the_steps_of_the_formats(job):
    program = Program(["cat"], stdin="{{a:10.4f}} {{a}} {{b:.2e}} {{c:.2g}} {{d}}")
    problem = define_problem(program, [1.0, 250.0, 250.0, 1.0], names=[*"abcd"])
    assert problem.input_spacing(problem.x0) == pytest.approx(np.array([1e-4, 1, 10, 0]))


def test_a_run_on_rounded_input_ends_within_a_step(job):
    program = Program(["awk", "-v", "a={{x:.2f}}", 'BEGIN { printf "%.17g", (a - 3.14159) ^ 2 }'])
    assert minimize(program, [1.0], budget=120, seed=0, workers=0).x == pytest.approx([3.14159], abs=0.01)
