import pickle
import shutil

import numpy as np
import pytest

from distributed_sa import InputError, Workers, minimize
from distributed_sa.cli.job.arguments import job_arguments
from distributed_sa.cli.job.file import read_job

JOB = """
[problem]
fun = "model.py:cost"

[variables]
a = 2
w = { start = [0, 1], upper = 5 }

[parameters]
rate = 3.0
"""
MODEL = """
def cost(x, rng, rate, floor=0.0):
    return floor + rate * x[0]

def total(x, **everything):
    return x.sum() * everything["rate"]

def build():
    return {"x0": [1.0]}

def typo():
    return {"bound": None}

def broken():
    return 1 / 0
"""


@pytest.fixture
def load(write_job):
    return lambda job, model=MODEL, overrides=(): job_arguments(read_job(write_job(job, model), overrides))


def test_tables_become_the_arguments_of_minimize(load):
    arguments = load(
        JOB
        + """
        [[constraints]]
        coefficients = { w = 2, "w[1]" = 1, a = -1 }
        lower = 1
        keep_feasible = true
        [[constraints]]
        fun = "model.py:total"
        equals = 4
        [run]
        run_dir = "out"
        [workers]
        count = 3
        memory = "1.5 GiB"
        """
    )
    linear, nonlinear = arguments["constraints"]
    assert arguments["names"] == ["a", "w[0]", "w[1]"]
    assert arguments["x0"].tolist() == [2, 0, 1]
    assert arguments["bounds"].ub.tolist() == [np.inf, 5, 5]
    assert arguments["fun"](arguments["x0"], None) == 6
    assert (linear.A.tolist(), linear.lb, linear.ub, linear.keep_feasible) == ([[-1, 2, 3]], 1, np.inf, True)
    assert (nonlinear.fun(arguments["x0"]), nonlinear.lb, nonlinear.ub) == (9, 4, 4)
    assert arguments["workers"] == Workers(count=3, memory=3 * 2**29)
    assert arguments["run_dir"].parts[-2:] == ("a job", "out")


def test_setup_makes_the_problem_from_data(load, tmp_path):
    np.savetxt(tmp_path / "targets.txt", np.arange(300.0))
    job = """
        problem.setup = "model.py:build"
        data.targets = "../targets.txt"
        run = { method = "penalty", budget = 5000, seed = 0 }
        workers.count = 0
        constraints = [{ coefficients = { x = 1 }, equals = 0 }]
    """
    model = """
import numpy as np

def build(targets):
    centre = np.loadtxt(targets)
    return {"fun": None, "grad": lambda x, rng: x - centre, "x0": np.zeros_like(centre)}
"""
    assert minimize(**load(job, model)).x == pytest.approx(np.arange(300) - 149.5, abs=1e-3)


def test_a_factory_builds_one_simulator_for_both_oracles(load, tmp_path):
    job = f"""
        problem = {{ factory = "model.py:Simulator", fun = "cost", grad = "slope" }}
        variables.a = 0
        parameters.log = "{tmp_path}/log"
        run = {{ method = "penalty", budget = 1000, seed = 0 }}
        workers.count = 0
    """
    model = """
class Simulator:
    def __init__(self, log):
        self.log = open(log, "a")
        self.log.write("built ")
    def cost(self, x, rng):
        return (x[0] - 2) ** 2
    def slope(self, x, rng):
        return 2 * (x - 2)
    def close(self):
        self.log.write("closed")
        self.log.close()
"""
    assert minimize(**load(job, model)).x == pytest.approx([2], abs=1e-3)
    assert (tmp_path / "log").read_text() == "built closed"


def test_data_is_used_in_place_where_it_can_be_and_travels_otherwise(load, tmp_path):
    folder = tmp_path / "tables"
    folder.mkdir()
    (folder / "rate").write_text("7")
    job = 'problem.fun = "model.py:cost"\nvariables.a = 0\ndata.tables = "../tables"'
    sent = pickle.dumps(load(job, "def cost(x, rng, tables): return tables")["fun"])
    assert pickle.loads(sent)(None, None) == folder
    (folder / "rate").write_text("8")
    assert (pickle.loads(sent)(None, None) / "rate").read_text() == "7"
    shutil.rmtree(folder)
    assert (pickle.loads(sent)(None, None) / "rate").read_text() == "7"


def test_each_job_gets_its_own_module_of_a_name(load):
    for value in (1, 2):
        assert load(JOB, f"def cost(x, rng, rate): return {value}")["fun"](None, None) == value


def test_a_job_without_python_gives_a_value_and_a_gradient(load):
    arguments = load(
        """
        problem.build = ["sh", "-c", "echo '{{b}} {{a}}' >deck.in"]
        problem.fun = { command = ["echo", "{{x}}", "f={{rate}}"], label = "f" }
        problem.grad = { command = ["cat", "deck"], templates = { deck = "deck.in" } }
        variables = { a = 1, b = 2 }
        parameters.rate = 0.25
        """
    )
    rng = np.random.default_rng(0)
    assert arguments["fun"]([3, 4], rng) == 0.25
    assert arguments["grad"]([3, 4], rng).tolist() == [4, 3]


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("problem.fun=model.py:cots", "Did you mean 'cost'"),
        ("problem.fun=modle.py:cost", r"Did you mean 'model\.py'"),
        ("problem.fun=cost", "must name a file and a function"),
        ("problem.fun=model.py:total", r"must take the arguments \(x, rng\)"),
        ("problem.fun=no_such_package:cost", "No module named 'no_such_package'"),
        ("parameters.flor=1", r"Nothing in the job takes parameters\.flor. Did you mean 'floor'"),
        ("parameters={ rat = 1 }", "needs 'rate'.* misspelt as 'rat'"),
        ("data.floor=missing.csv", r"missing\.csv doesn't exist"),
        ("problem.setup=model.py:build", "x0 comes from both"),
        ("problem.setup=model.py:typo", "Did you mean 'bounds'"),
        ("problem.setup=model.py:broken", r'(?s)last\):\n  File "[^"]*model\.py".*ZeroDivisionError'),
        ("problem.factory=model.py:build", "name of one of its simulator's methods"),
        ('problem.build=["sh", "-c", "echo no compiler; exit 4"]', "status 4:\nno compiler"),
        ("constraints=[{ coefficients = { aa = 1 }, upper = 1 }]", "Did you mean 'a'"),
        ("variables.w.lower=6", r"variables\.w has lower = 6 above"),
        ("variables.w.scale=1", "Give all or none"),
        ("variables.a=nan", r"variables\.a\.start must be finite"),
        ("variables={}", "no variables"),
        ("problem={}", "no objective"),
    ],
)
def test_a_wrong_job_is_named(load, override, message):
    with pytest.raises(InputError, match=message):
        load(JOB, overrides=[override])
