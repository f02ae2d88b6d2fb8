"""What gfortran, ngspice and Python really read and print."""

import shutil
import subprocess
import sys

import pytest

from distributed_sa import OracleError, Program
from tests.program.support import call

FORTRAN = """
program sim
  double precision :: a, b, cost, g(12)
  logical :: safe
  namelist /out/ cost, g, safe
  read(*, '(2F10.0)') a, b
  cost = a * b
  g = 2
  g(12) = b
  safe = a < b
  print *, 'product', cost
  print '(A, D24.16)', 'tiny =', cost * 1d-120
  print '(A, F4.2)', 'narrow =', cost * 100
  print '(ES24.16, 1X, A)', a, 'obj_fn', b, 'mass'
  print *, 'step area time'
  print *, 1, a + b, 0.5
  write(*, nml=out)
end program
"""
CIRCUIT = """divider
v1 in 0 dc 10 ac 1
r1 in out {{x[0]}}
r2 out 0 {{x[1]}}
c1 out 0 1u
.control
op
let power = -10 * i(v1)
print power
tran 1m 3m
meas tran peak max v(out)
dc v1 1 70 1
print v(out) i(v1)
ac lin 1 1k 1k
print v(in, out)
.endc
.end
"""
PYTHON = """
import csv, logging, pprint, sys
import numpy as np
a, b = np.array(sys.argv[1:], dtype=float)
logging.basicConfig(stream=sys.stdout, level="INFO", format="%(asctime)s %(levelname)s %(message)s")
logging.info("logged = %s", a)
print(f"{b=}")
print("wide:", np.full(40, a))
pprint.pprint({"nested": {"sum": a + b}, "late": a > b, "pair": np.array([a, b])}, width=30)
csv.writer(sys.stdout).writerows([["policy", "wait"], ["first, come", a], ["last", b]])
"""


@pytest.fixture(scope="module")
def fortran(tmp_path_factory):
    if not shutil.which("gfortran"):
        pytest.skip("needs gfortran")
    folder = tmp_path_factory.mktemp("fortran")
    (folder / "sim.f90").write_text(FORTRAN)
    subprocess.run(["gfortran", "-o", "sim", "sim.f90"], cwd=folder, check=True)
    return [str(folder / "sim")]


def test_fortran_reads_fixed_columns_and_its_output_is_read(job, fortran):
    outputs = ["product", "tiny", "obj_fn", "area", "cost", "g", "safe"]
    found = call(
        Program(fortran, stdin="{{x[0]:10.4f}}{{x[1]:10.4f}}", outputs=outputs), [1.2345678901234567, 4]
    )
    assert found.pop("g").tolist() == [2] * 11 + [4]
    assert found.pop("safe") is True
    expected = {"product": 4.9384, "tiny": 4.9384e-120, "obj_fn": 1.2346, "area": 5.2346, "cost": 4.9384}
    assert found == pytest.approx(expected, rel=1e-14, abs=0)


@pytest.mark.parametrize(
    ("stdin", "named"), [("{{x:9.4f}}", r"\*{4}"), ("no number {{x}}", "Fortran runtime error: Bad")]
)
def test_fortran_failures_are_named(job, fortran, stdin, named):
    with pytest.raises(OracleError, match=named):
        call(Program(fortran, stdin=stdin, label="narrow"), [1.0, 4.0])


@pytest.mark.skipif(not shutil.which("ngspice"), reason="needs ngspice")
def test_ngspice_prints_measures_and_pages_of_a_table(job):
    (job / "deck").write_text(CIRCUIT)
    command, settings = ["ngspice", "-b", "in.cir"], {"templates": {"in.cir": "deck"}, "exit_codes": [0, 1]}
    outputs = {"power": {}, "peak": {}, "v(out)": {"row": "mean"}, "i(v1)": {"row": "last"}}
    found = call(Program(command, outputs=outputs, **settings), [1000, 3000])
    assert found == pytest.approx(
        {"power": 100 / 4000, "peak": 7.5, "v(out)": 0.75 * 35.5, "i(v1)": -70 / 4000}
    )
    with pytest.raises(OracleError, match="2 numbers"):
        call(Program(command, label="v(in,out)", **settings), [1000, 3000])


def test_python_logs_reprs_and_csv(job):
    outputs = {name: {} for name in ("logged", "b", "wide", "nested.sum", "late", "pair")} | {
        "wait": {"row": "mean"}
    }
    found = call(Program([sys.executable, "-c", PYTHON, "{{x}}"], outputs=outputs), [1.5, 2.5])
    assert (found.pop("wide").tolist(), found.pop("pair").tolist()) == ([1.5] * 40, [1.5, 2.5])
    assert found == {"logged": 1.5, "b": 2.5, "nested.sum": 4, "late": False, "wait": 2}
