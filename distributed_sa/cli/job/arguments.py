"""From a job file to the arguments of `minimize`."""

import shlex
import subprocess
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from ...api.arguments import PROBLEM_ARGUMENTS, problem_of, settings_of
from ...api.keywords import refuse_scipy_options
from ...errors import InputError, did_you_mean
from ...execution import Workers
from ...problem import Problem
from ...problem.statistics import NoisyConstraint
from ...program import Program
from ...program.oracle import placeholders_of
from ...program.template import positions
from ...runs.reading import load_schedule
from ...runs.settings import RunSettings, checked_schedule
from ...sampling.factory import Factory
from ...validation import one_of
from .code import Functions, JobCode
from .file import Job
from .schema import SCIPY_ADVICE, ConstraintTable, JobSpec, ProgramTable, VariableTable
from .statistics import noisy_constraint, statistic

_MOST_DENSE = 1000
"""With more variables than this, a linear row of a job file is kept sparse."""


def job_arguments(job: Job, failed_calls_dir: Path | None = None) -> dict[str, Any]:
    """Build the job, import its code and call its setup. `failed_calls_dir` is for a `Program`."""
    spec = job.spec
    refuse_scipy_keys(spec)
    if spec.problem.build:
        _build(spec.problem.build, job.folder)
    code = JobCode(job)
    arguments = spec.run.given() | stated_arguments(spec, code) | {"workers": Workers(**spec.workers.given())}
    if spec.run.run_dir is not None:
        arguments["run_dir"] = job.default_run_dir()
    if spec.run.schedule is not None:
        schedule = checked_schedule(load_schedule(job.folder / Path(spec.run.schedule).expanduser()))
        arguments |= {"schedule": schedule, "seed": schedule["seed"], "budget": schedule["budget"]}
    if spec.run.callback is not None:
        arguments["callback"] = code.function("run.callback", spec.run.callback, "progress")

    made = _set_up(job, code)
    further = made.pop("constraints", None) or []
    options = made.pop("options", None)
    if spec.options and not isinstance(options, Mapping | None):
        raise InputError("To be combined with [options], the options from setup must be a dict.")
    arguments["options"] = {**(options or {}), **spec.options} if spec.options else options
    arguments |= _oracles(job, code, arguments.get("names", made.get("names")), failed_calls_dir)
    for key in sorted(made.keys() & arguments.keys()):
        raise InputError(f"{key} comes from both the job file and its setup function. Give it in one place.")
    arguments |= made
    arguments.setdefault("fun", None)
    refuse_incomplete(arguments)

    arguments["constraints"] = [
        *(
            constraint(f"constraints[{index}]", table, code, arguments.get("names"), np.size(arguments["x0"]))
            for index, table in enumerate(spec.constraints)
        ),
        *(further if isinstance(further, list | tuple) else [further]),
    ]
    code.refuse_unused()
    return arguments


def stated_arguments(spec: JobSpec, code: Functions) -> dict[str, Any]:
    """Return the arguments that state the variables and the objective."""
    arguments = variable_arguments(spec.variables)
    arguments |= spec.problem.model_dump(include={"vectorized", "maximize", "confidence"}, exclude_none=True)
    if spec.problem.objective is not None:
        arguments["objective"] = statistic("problem.objective", spec.problem.objective, code)
    return arguments


def refuse_scipy_keys(spec: JobSpec) -> None:
    for key in sorted(spec.options.keys() & SCIPY_ADVICE.keys()):
        raise InputError(f"options has no key {key!r}. {SCIPY_ADVICE[key]}")


def refuse_incomplete(arguments: Mapping[str, Any]) -> None:
    if "x0" not in arguments:
        raise InputError("The job has no variables. List them under [variables], or return x0 from setup.")
    if arguments.get("fun") is None and arguments.get("grad") is None:
        raise InputError('The job has no objective. Under [problem], write fun = "model.py:cost".')


def define(arguments: Mapping[str, Any]) -> tuple[Problem, RunSettings, str, Any]:
    """Check a job's arguments as `minimize` would. The last two items are the method's name and options."""
    return problem_of(arguments), *settings_of(arguments)


def constraint_names(job: Job, constraints: Sequence[Any]) -> tuple[str, ...]:
    """Give each of a job's constraints a name of its own: the file's, else its function's, else its place."""
    names = [table.name or (table.fun or "").rpartition(":")[2] for table in job.spec.constraints]
    for made in constraints[len(names) :]:
        function = made.get("fun") if isinstance(made, Mapping) else getattr(made, "fun", None)
        name = getattr(function, "__name__", "")
        names.append(name if name.isidentifier() else "")
    for at, made in enumerate(constraints):
        if isinstance(made, NoisyConstraint) and not names[at]:
            names[at] = str(made.statistic)
    uses = Counter(names)
    return tuple(
        f"constraints[{at}]" if not name else name if uses[name] == 1 else f"{name} (constraints[{at}])"
        for at, name in enumerate(names)
    )


def _build(command: list[str], folder: Path) -> None:
    try:
        done = subprocess.run(
            command, cwd=folder, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
        )
    except OSError as error:
        raise InputError(f"problem.build can't start {command[0]!r}: {error.strerror}.") from None
    if done.returncode:
        log = done.stdout[-4000:].decode(errors="replace").rstrip()
        raise InputError(
            f"problem.build ({shlex.join(command)}) exited with status {done.returncode}:\n{log}"
        )


def _set_up(job: Job, code: JobCode) -> dict[str, Any]:
    reference = job.spec.problem.setup
    if reference is None:
        return {}
    setup = code.function("problem.setup", reference)
    with code.running(f"problem.setup ({reference})"):
        made = setup()
    if not isinstance(made, Mapping):
        raise InputError(
            f"{reference} must return a dict of minimize's arguments; got {type(made).__name__}."
        )
    for key in made:
        if key == "jac" or key in SCIPY_ADVICE:
            advice = SCIPY_ADVICE.get(key, "Return the gradient as 'grad', a function grad(x, rng).")
            raise InputError(f"A key returned by {reference} can't be {key!r}. {advice}")
        one_of(f"A key returned by {reference}", key, (*PROBLEM_ARGUMENTS, "options", "callback"))
    refuse_scipy_options(made.get("options"))
    return {key: value for key, value in made.items() if value is not None}


def variable_arguments(tables: Mapping[str, VariableTable]) -> dict[str, Any]:
    """Return the arguments of `minimize` that [variables] gives."""
    if not tables:
        return {}
    for name, table in tables.items():
        if not np.isfinite(table.start).all():
            raise InputError(f"variables.{name}.start must be finite; got {table.start}.")
        if not np.less_equal(table.lower, table.upper).all():
            raise InputError(f"variables.{name} has lower = {table.lower} above upper = {table.upper}.")
    scaled = [name for name, table in tables.items() if table.scale is not None]
    if scaled and len(scaled) < len(tables):
        bare = next(name for name in tables if name not in scaled)
        raise InputError(
            f"variables.{scaled[0]} has a scale but variables.{bare} has none. Give all or none."
        )

    def column(key: str) -> Any:
        return np.concatenate(
            [np.full(each.length or 1, getattr(each, key), float) for each in tables.values()]
        )

    names = []
    for name, table in tables.items():
        names += [name] if table.length is None else [f"{name}[{index}]" for index in range(table.length)]
    arguments = {"x0": column("start"), "names": names}
    if any(table.model_fields_set & {"lower", "upper"} for table in tables.values()):
        arguments["bounds"] = Bounds(column("lower"), column("upper"))
    for argument, key in (("integrality", "integer"), ("log_scale", "log")):
        if column(key).any():
            arguments[argument] = column(key) > 0
    return arguments | ({"x_scale": column("scale")} if scaled else {})


def _oracles(job: Job, code: JobCode, names: Any, failed_calls_dir: Path | None) -> dict[str, Any]:
    problem = job.spec.problem
    given = {
        key: oracle
        for key, oracle in (("fun", problem.fun), ("grad", problem.grad))
        if isinstance(oracle, str | ProgramTable)
    }
    oracles: dict[str, Any] = {"grad": True} if problem.grad is True else {}
    if oracles and isinstance(problem.fun, ProgramTable):
        raise InputError(
            "grad = true needs a Python function as fun. For a program's gradient, write its command under "
            "[problem.grad]."
        )
    if problem.factory is not None:
        return oracles | _from_factory(code, problem.factory, given)
    for key, oracle in given.items():
        if isinstance(oracle, str):
            oracles[key] = code.function(f"problem.{key}", oracle, "x", "rng")
            continue
        if problem.vectorized:
            raise InputError("A program runs one point at a time. Remove vectorized from [problem].")
        oracles[key] = Program(
            **oracle.given(),
            names=names,
            gradient=key == "grad",
            parameters=job.spec.parameters,
            base_dir=job.folder,
            failed_calls_dir=failed_calls_dir,
        )
        code.take(placeholders_of(oracles[key]))
    return oracles


def _from_factory(code: JobCode, reference: str, methods: Mapping[str, str | ProgramTable]) -> dict[str, Any]:
    factory = Factory(code.function("problem.factory", reference))
    oracles = {}
    for key, name in methods.items():
        if not isinstance(name, str) or not name.isidentifier():
            raise InputError(
                f"With a factory, problem.{key} must be the name of one of its simulator's methods."
            )
        oracles[key] = factory.method(name)
    return oracles or {"fun": factory}


def constraint(key: str, table: ConstraintTable, code: Functions, names: Any, size: int) -> Any:
    """Return the constraint that the table at `key` states, on `size` variables."""
    limits = table.limits
    if table.kind is not None:
        return noisy_constraint(key, table, code, *limits)
    if table.fun is not None:
        jac = None if table.jac is None else code.function(f"{key}.jac", table.jac, "x")
        fun = code.function(f"{key}.fun", table.fun, "x")
        return NonlinearConstraint(fun, *limits, jac=jac, keep_feasible=table.keep_feasible)
    known = positions([f"x[{index}]" for index in range(size)] if names is None else names)
    row = np.zeros((1, size))
    for name, weight in (table.coefficients or {}).items():
        if name not in known:
            raise InputError(f"{key}.coefficients names no variable {name!r}. {did_you_mean(name, known)}")
        if np.size(weight) not in (1, len(known[name])) or not np.isfinite(weight).all():
            raise InputError(
                f"{key}.coefficients.{name} must be finite, and one number for all or one each; got {weight}."
            )
        row[0, known[name]] += weight
    matrix = row if size <= _MOST_DENSE else sparse.csr_array(row)
    return LinearConstraint(matrix, *limits, keep_feasible=table.keep_feasible)
