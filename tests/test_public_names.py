"""The names that users' scripts and files depend on. A release may add to them, and never take one away."""

import inspect
import json
import re
from typing import get_args

import pyarrow.parquet as pq
import pytest
from typer.main import get_command

import distributed_sa
from distributed_sa import Status, load_result
from distributed_sa.cli import build_app
from distributed_sa.cli.job import schema
from distributed_sa.launch.exits import ExitCode
from tests.runs import named, toy

ORACLE = "fun x0 * grad budget tol vectorized names options"
RUNNING = "seed workers address timeout on_error retries run_dir resume callback progress args time_limit"
TIMING = "asynchronous schedule"
MODELLING = "objective confidence integrality log_scale"
STATISTIC = "mean probability quantile cvar least_squares of_means above below level target weights"
CONSTANTS = """
    epsilon gradient_lipschitz jacobian_lipschitz gradient_noise gradient_bound objective_gap batch_constant
    smoothing_constant smoothing
"""
# Those before the * may also be given by position.
ARGUMENTS = {
    "minimize": f"{ORACLE} constraints bounds method maximize x_scale {MODELLING} {RUNNING} {TIMING}",
    "minimize_composite": f"{ORACLE} inner inner_jac outer prox weight",
    "minimize_multistart": "fun starts * repeats selection_share",
    "Optimizer": "x0 * oracles grad constraints bounds method budget tol time_limit vectorized maximize "
    f"x_scale names seed on_error retries run_dir resume callback progress options {MODELLING} {TIMING}",
    "Mean": "name *",
    "Probability": "name * above below",
    "Quantile": "name level *",
    "CVaR": "name level *",
    "LeastSquares": "name target weights *",
    "OfMeans": "f *",
    "NoisyConstraint": "statistic lower upper *",
    "load_result": "run_dir *",
    "Factory": "build *",
    "Program": "command * names stdin templates files output label gradient parameters env seed_bits "
    "max_output_bytes base_dir failed_calls_dir column pattern row decimal outputs dakota exit_codes",
    "Workers": "* count cpus gpus memory resources minimum wait",
    "AdaptiveOptions": "* estimator min_round_calls initial_radius",
    "CompositeOptions": f"* {CONSTANTS} outer_lipschitz step_size batch_size iterations",
    "PenaltyOptions": f"* {CONSTANTS} jacobian_bound violation_bound subproblems initial_penalty "
    "penalty_increase steering restore_feasibility",
}
ERRORS = {
    "InputError": ValueError,
    "OracleError": RuntimeError,
    "ClusterError": RuntimeError,
    "RunFolderError": RuntimeError,
}
SOLVING = "--workers --min-workers --wait --address --budget --set"
FLAGS = {
    "init": "",
    "check": "--workers --seconds --set",
    "plan": "--workers --seconds --set --budget",
    "run": f"{SOLVING} --run-dir --seed --resume --allow-unconverged --asynchronous --schedule",
    "resume": f"{SOLVING} --job --changed-oracle",
    "replay": "--failure --list --pdb --job",
    "status": "--address",
    "report": "--output",
    "submit": f"{SOLVING} --run-dir --seed --resume --slurm --detach --dry-run --remote-dir "
    "--nodes --cpus --memory --time --partition --account --sbatch --requeues --asynchronous",
    "follow": "--address",
    "fetch": "--address",
    "stop": "--address",
}
KEYS = {
    schema.JobSpec: "format requirements problem parameters data variables constraints run workers options "
    "multistart",
    schema.MultistartTable: "starts repeats selection_share",
    schema.ProblemTable: "fun grad factory setup build vectorized maximize objective confidence",
    schema.ObjectiveTable: STATISTIC,
    schema.ProgramTable: "command stdin templates files output label env seed_bits max_output_bytes "
    "column pattern row decimal outputs dakota exit_codes",
    schema.VariableTable: "start lower upper scale size integer log",
    schema.ConstraintTable: f"name fun jac coefficients equals lower upper keep_feasible {STATISTIC}",
    schema.RunTable: "method budget tol seed address timeout on_error retries run_dir callback progress "
    "time_limit asynchronous schedule",
    schema.WorkersTable: "count cpus gpus memory resources minimum wait",
}
RESULT = """
    status success message notes x x_stderr fun fun_stderr multipliers multipliers_stderr active
    bound_multipliers constr_violation optimality noise_floor stderr_note dof calls_needed nfev njev budget
    nit rounds seed method maximize names constraint_names usage gain gain_stderr remaining_gain out_of_time
    objective outputs targets noisy_constraints confidence integrality log_scale ties schedule
"""
PROGRESS = """
    nit nfev njev rounds x fun fun_stderr optimality noise_floor constr_violation batch_size penalty step_norm
    gain remaining_gain
"""


def missing(wanted, present):
    return set(wanted.split()) - set(present)


def test_the_exports_are_these_and_no_others():
    others = ["Call", "DistributedSAError", "MultistartResult", "Progress", "Result", "Status"]
    assert distributed_sa.__all__ == sorted([*ARGUMENTS, *ERRORS, *others])
    for name in distributed_sa.__all__:
        assert getattr(distributed_sa, name).__name__ == name
    for name, builtin in ERRORS.items():
        assert {distributed_sa.DistributedSAError, builtin} < set(getattr(distributed_sa, name).__mro__)


@pytest.mark.parametrize("name", ARGUMENTS)
def test_arguments(name):
    positional, named = ARGUMENTS[name].split("*")
    signature = inspect.signature(getattr(distributed_sa, name))
    assert not missing(named, signature.parameters)
    words = positional.split()
    assert signature.bind(*words).arguments == {word: word for word in words}


@pytest.mark.parametrize("name", sorted(set(distributed_sa.__all__) - {"DistributedSAError", *ERRORS}))
def test_the_docstring_describes_every_argument_and_field(name):
    public = getattr(distributed_sa, name)
    names = Status.__members__ if public is Status else inspect.signature(public).parameters
    text = public.__doc__ + distributed_sa.Result.__doc__ * (name == "MultistartResult")
    described = re.findall(r"^ +\**(\w+): ", text, re.MULTILINE)
    assert [each for each in names if each not in described and not each.startswith("_")] == []


def test_a_composite_run_takes_the_arguments_that_say_how_to_run():
    (running,) = get_args(inspect.signature(distributed_sa.minimize_composite).parameters["run"].annotation)
    assert not missing(RUNNING, running.__annotations__)


@pytest.mark.parametrize("name", FLAGS)
def test_commands_and_flags(name):
    parameters = get_command(build_app()).commands[name].params
    assert not missing(FLAGS[name], (flag for each in parameters for flag in each.opts))


@pytest.mark.parametrize("table", KEYS)
def test_keys_of_a_job_file(table):
    assert not missing(KEYS[table], table.model_fields)


def test_endings():
    assert list(ExitCode) == [0, 1, 2, 3, 130]
    for word in ("converged", "budget_spent", "infeasible", "diverging", "stalled", "stopped", "interrupted"):
        assert Status[word.upper()] == word


def test_fields_in_python_and_on_disk(tmp_path):
    steps = []
    toy.solve(run_dir=tmp_path, callback=steps.append)
    result = load_result(tmp_path)
    assert not missing(f"{RESULT} history failures", vars(result))
    assert not missing(
        "level x fun multipliers outputs noisy_constraints", vars(result.confidence_intervals())
    )
    assert not missing(PROGRESS, vars(steps[0]))
    stored = json.loads((tmp_path / "result.json").read_text())
    assert not missing(f"{RESULT} format_version failed_calls", stored)
    assert not missing(PROGRESS, pq.read_schema(tmp_path / "history.parquet").names)
    assert not missing(
        "oracle x sample kind detail node", pq.read_schema(tmp_path / "failures.parquet").names
    )
    assert not missing("evaluations evaluations_note", vars(result))
    columns = pq.read_schema(tmp_path / "evaluations.parquet").names
    assert not missing("round sample oracle x answer gradient seconds node", columns)


def test_fields_of_named_outputs():
    result = named.solve()
    assert not missing("mean stderr", vars(result.outputs["wait"]))
    assert not missing("index statistic lower upper estimate stderr shown", vars(result.noisy_constraints[0]))
    assert not missing("wait census gradient.wait", result.evaluations.column_names)


def test_ask_and_tell():
    assert not missing("ask tell result stop close", dir(distributed_sa.Optimizer))
    assert not missing(
        "call answer seconds node", inspect.signature(distributed_sa.Optimizer.tell).parameters
    )
    assert not missing("id oracle x round sample rng seed", dir(distributed_sa.Optimizer([0.0]).ask()[0]))
