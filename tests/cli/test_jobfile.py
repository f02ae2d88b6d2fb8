import dataclasses
import inspect

import pytest

from distributed_sa import InputError, Program, Workers, minimize, minimize_multistart
from distributed_sa.api.arguments import PROBLEM_ARGUMENTS
from distributed_sa.cli.job import schema
from distributed_sa.cli.job.arguments import job_arguments
from distributed_sa.cli.job.file import read_job

JOB = """\
# Größe in µm
format = 1

[problem]
fun = "model.py:cost"

[variables]
"größe" = { start = 1.5, lower = 0 }

[run]
budget = 1e3
"""


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_any_editor_will_do(write_job, encoding, newline):
    path = write_job(JOB)
    plain = read_job(path).spec
    path.write_bytes(JOB.replace("\n", newline).encode(encoding))
    assert read_job(path).spec == plain
    assert plain.variables["größe"].start == 1.5


def test_a_code_page_is_harmless_in_a_comment_and_refused_in_a_name(write_job):
    path = write_job("")
    path.write_bytes(JOB.replace("größe", "size").encode("cp1252"))
    assert list(read_job(path).spec.variables) == ["size"]
    path.write_bytes(JOB.encode("cp1252"))
    with pytest.raises(InputError, match="not UTF-8 in line 8"):
        read_job(path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("budget", "budjet", "run has no key 'budjet'. Did you mean 'budget'"),
        ("budget", "maxiter", "run has no key 'maxiter'. Under .run., write budget"),
        ("[problem]", '[problem]\njac = "model.py:cost"', "problem has no key 'jac'. .* as grad ="),
        ("[problem]", "[Problem]", "has no key 'Problem'. Did you mean 'problem'"),
        ("lower", "lowr", "variables.größe has no key 'lowr'. Did you mean 'lower'"),
        ("format = 1", "seed = 1", r"It belongs under \[run\]"),
        ("budget = 1e3", "workers = 2", r"count = N under \[workers\]"),
        ("format = 1", "workers = 2", r"count = N under \[workers\]"),
        ("budget = 1e3", 'requirements = ["simpy"]', "at the top of the file"),
        ('fun = "model.py:cost"', "fun = { comand = [] }", "problem.fun has no key 'comand'. Did you mean"),
        ('fun = "model.py:cost"', 'fun.command = "./sim 1"', "no shell splits it"),
        ('fun = "model.py:cost"', 'setup = "model.py"', "problem.setup must name a file or module and"),
        ("1e3", '"many"', "run.budget must be a number; got 'many'"),
        ("1e3", "1,000", "decimal point and without grouping"),
        ("1e3", ".5", "a digit on each side"),
        ("1e3", "True", "lower case"),
        ('"model.py:cost"', "“model.py:cost”", "plain quotes"),
        ('"model.py:cost"', "model.py:cost", "needs quotes"),
        ("model.py", r"code\model.py", "write / in place of"),
        ("start = 1.5, lower = 0", "lower = 0", "variables.größe.start is missing"),
        ("start = 1.5, lower = 0", "start = [1, 2], lower = [0]", "different lengths"),
        ("start = 1.5", "start = 1, size = 1e12", "less than or equal to 10000000"),
        ("lower = 0", "\nlower = 0", "between { and } on one line"),
        ("[variables]", "maximize = true\nmaximize = false\n[variables]", "given twice"),
        ("lower = 0", "integrality = true", "Write integer = true"),
        ("format = 1", "format = 2\nnovelty = 1", "reads format 1"),
        ("format = 1", 'requirements = ["--index-url x"]', "must be a requirement"),
        ("[run]", '[constraints]\nfun = "m.py:c"\n[run]', "double brackets"),
        ("[run]", '[[constraints]]\nfun = "m.py:c"\n[run]', r"constraints\[0\] needs either equals"),
        ("[run]", "[[constraints]]\nupper = 1\n[run]", "needs either fun"),
        ("[run]", '[workers]\nmemory = "1,5 GB"\n[run]', "workers.memory must be bytes"),
    ],
)
def test_a_slip_is_named_with_its_fix(write_job, old, new, message):
    with pytest.raises(InputError, match=message):
        read_job(write_job(JOB.replace(old, new)))


def test_an_option_of_scipys_is_named_with_its_fix(write_job):
    with pytest.raises(InputError, match=r"options has no key 'maxiter'. Under .run., write budget"):
        job_arguments(read_job(write_job(JOB + "[options]\nmaxiter = 5\n")))


def test_a_missing_file_gets_a_suggestion(write_job):
    with pytest.raises(InputError, match=r"Did you mean 'job\.toml'"):
        read_job(write_job(JOB).with_name("jbo.toml"))


def test_an_oversize_file_is_refused_without_being_read(write_job):
    path = write_job("")
    with path.open("wb") as sparse:
        sparse.truncate(2**40)
    with pytest.raises(InputError, match="larger than the 1 MiB"):
        read_job(path)


def test_overrides_are_read_as_toml_or_else_as_text(write_job):
    path = write_job(JOB + "[[constraints]]\ncoefficients = { a = 1 }\nupper = 1")
    overrides = ["run.method=penalty", "parameters.rates=[1, 2.5]", "constraints.0.upper=4"]
    spec = read_job(path.parent, overrides).spec
    assert (spec.run.method, spec.parameters, spec.constraints[0].upper) == (
        "penalty",
        {"rates": [1, 2.5]},
        4,
    )
    for wrong, message in [
        ("budget", "KEY=VALUE"),
        ("constraints.3.upper=1", "constraints is a list of 1, counted from 0"),
        ("run.budget.x=1", "run.budget is no table"),
        ("budget=1", r"Write --set run\.budget=1"),
        ("variables.grösse.start=1", "no variable 'grösse'. Did you mean 'größe'"),
        ("run.sed=1", "seed"),
    ]:
        with pytest.raises(InputError, match=message):
            read_job(path, [wrong])


def test_an_override_changes_only_what_was_meant(write_job):
    path = write_job(JOB + "[parameters]\nfast = true\nrate = 1\nprices = [1, 2]")
    overrides = ["parameters.fast=False", "parameters.rate=.5", "parameters.prices.1=7", "variables.größe=4"]
    spec = read_job(path, overrides).spec
    assert spec.parameters == {"fast": False, "rate": 0.5, "prices": [1, 7]}
    assert spec.variables["größe"].given() == {"start": 4, "lower": 0}
    assert read_job(path, ['parameters.rate="auto"']).spec.parameters["rate"] == "auto"
    with pytest.raises(InputError, match="'0,5' is no TOML value"):
        read_job(path, ["parameters.rate=0,5"])
    with pytest.raises(InputError, match=r"Write --set parameters\.rate=2"):
        read_job(path, ["rate=2"])


def test_a_job_file_can_say_all_that_python_can():
    keys = {*PROBLEM_ARGUMENTS, *schema.RunTable.model_fields, "workers", "options", "resume"}
    keys.add("args")  # As [parameters].
    assert set(inspect.signature(minimize).parameters) == keys
    several = set(inspect.signature(minimize_multistart).parameters) - {"fun", "arguments"}
    assert set(schema.MultistartTable.model_fields) == several
    assert set(schema.WorkersTable.model_fields) == {field.name for field in dataclasses.fields(Workers)}
    from_the_job = {"names", "gradient", "parameters", "base_dir", "failed_calls_dir"}
    assert set(inspect.signature(Program).parameters) == {*schema.ProgramTable.model_fields, *from_the_job}
