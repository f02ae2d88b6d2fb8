"""External programs in job files and in `check`."""

import numpy as np
import pytest

from distributed_sa import InputError
from distributed_sa.cli.job.arguments import job_arguments
from distributed_sa.cli.job.file import read_job

ODD = """
problem.fun.command = ["echo", "{{2nd_stage}}", "{{a.b}}", "{{a}}", "{{p=q}}", "f = {{r.s}}"]
variables = { 2nd_stage = 1, "a.b" = { start = 2, upper = 9 }, a = 3, "p=q" = 4 }
parameters."r.s" = 5
"""


def test_a_job_file_builds_a_program_with_several_outputs(write_job):
    job = write_job(
        """
        variables.a = 1
        [problem.fun]
        command = ["sh", "-c", "printf 'total = {{a}}\\\\nt,wait\\\\n1,4\\\\n2,6'; exit 1"]
        exit_codes = [1]
        outputs = { cost = "total", wait = { row = "mean" } }
        """
    )
    assert job_arguments(read_job(job))["fun"]([3], np.random.default_rng(0)) == {"cost": 3, "wait": 5}


def test_check_shows_the_line_and_the_formats(command, write_job, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    job = write_job(
        """
        problem.fun = { command = ["printf", "0.25 mass\\\\n%s obj_fn", "{{a:5.2f}}"], label = "obj_fn" }
        problem.grad.command = ["echo", "{{a}}\\n\\n1"]
        variables.a = { start = 3.2, upper = 100 }
        run.timeout = 30
        """
    )
    code, out, _ = command("check", job, "--workers", 0)
    assert "3.2 from line 2, '3.20 obj_fn'" in out
    assert "rounds a to steps of 0.01" in out
    assert "100.00, which is wider than 5" in out
    assert code == 0
    assert "agrees with differences of fun" in out


@pytest.mark.parametrize(
    ("override", "start"),
    [
        ("variables.2nd_stage=7", [7, 2, 3, 4]),
        ("variables.a.b=7", [1, 7, 3, 4]),
        ("variables.a.b.start=7", [1, 7, 3, 4]),
        ('variables."a.b".start = 7', [1, 7, 3, 4]),
        ("variables.a.start=7", [1, 2, 7, 4]),
        ("variables.'p=q'=7", [1, 2, 3, 7]),
    ],
)
def test_variables_with_odd_names_can_be_set(write_job, override, start):
    arguments = job_arguments(read_job(write_job(ODD), [override, "parameters.r.s=6", "problem.fun.label=f"]))
    assert arguments["x0"].tolist() == start
    assert arguments["fun"](start, np.random.default_rng(0)) == 6


def test_the_limit_on_variables_is_for_their_total(write_job):
    job = write_job(
        """
        problem.fun = "model.py:cost"
        variables = { a = { start = 0, size = 5_000_001 }, b = { start = 0, size = 5_000_000 } }
        """
    )
    with pytest.raises(
        InputError, match="variables has 10,000,001 entries in all, past the limit of 10,000,000"
    ):
        read_job(job)
