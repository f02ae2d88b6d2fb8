"""What a run returns."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING

from ..sampling.failures import Failure, storable
from .data import ResultData
from .summary import as_html, as_text

if TYPE_CHECKING:
    import pyarrow as pa


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result(ResultData):
    """The solution of a run, and how the run ended. Printing it gives a summary.

    Check `success` first, and read `message` if it is false. What a run could not estimate, for instance
    because it was stopped early, is None or NaN.

    Attributes:
        x: The solution.
        x_stderr: The standard error of each variable, or None if it can't be estimated reliably. An infinite
            entry marks a variable that the samples don't determine, which `notes` names.
        fun: An estimate of the objective at `x` that the search for `x` has not biased. None if the run had
            no values.
        fun_stderr: Its standard error.
        gain: The improvement over the start, measured on new samples that both points share, or None if
            unknown. It is positive when `x` is better, also when maximizing.
        gain_stderr: Its standard error.
        remaining_gain: A 95% upper bound on how much the objective can still improve near `x`, in its own
            units, or None if unknown.
        success: Whether the run converged. The point is then feasible, `remaining_gain` is at most 5% of the
            gain made or 2% of one sample's noise, the gradient is within its noise, and the objective was
            seen to rise or stay flat in every free direction. With `tol`, `optimality` must be below that, in
            place of the tests of gain and gradient. The penalty and composite methods test only feasibility
            and `optimality`.
        status: How the run ended.
        message: The same in words, with what to do next.
        notes: Whatever else the method found, as sentences.
        calls_needed: About the budget that would be enough, if this one was too small; else None.
        out_of_time: Whether `time_limit`, and not the budget, ended the run.
        multipliers: The Lagrange multipliers λ, with an array for each entry of `constraints`. They satisfy
            ∇f + J′λ + `bound_multipliers` = 0 for the objective as given, also when it is maximized.
        multipliers_stderr: Their standard errors, or None if those can't be estimated reliably.
        active: Which rows are at a limit, with an array for each entry of `constraints`.
        bound_multipliers: The multiplier of each variable's bounds. It is zero away from them.
        at_bound: For each variable, −1 at its lower bound, 1 at its upper bound and 0 elsewhere. None if no
            variable is at one, or an earlier release stored the result.
        constr_violation: The largest violation of an exact constraint.
        optimality: The estimated norm of the Lagrangian's gradient.
        noise_floor: The size that `optimality` would have from noise alone.
        dof: The degrees of freedom of the standard errors.
        stderr_note: Why standard errors are missing, or None.
        objective: The statistic that `fun` estimates, as text. None if the simulation returns one number.
        outputs: For each named output, its `mean` and `stderr` at `x`.
        targets: The target of each output that a `LeastSquares` fits, with NaN where it is missing.
        noisy_constraints: For each noisy constraint, its `index` in `constraints`, its `statistic` as text,
            its `lower` and `upper` limits, its `estimate` and `stderr` at `x`, and whether it is `shown` to
            hold.
        confidence: The confidence with which they were to be shown to hold.
        integrality: Which variables are integers, or None if none is.
        log_scale: Which variables were searched in their logarithm, or None if none was.
        ties: The neighbouring integer points that the samples could not tell from `x`, one in each row. None
            if none was compared.
        nfev: The calls of `fun`. A vectorized call counts once for each row.
        njev: The calls of `grad`, counted in the same way. With `grad=True`, all calls are in `nfev`.
        nit: The number of steps.
        rounds: The number of rounds, each a set of calls that could be made in parallel.
        budget: The most calls that the run was allowed.
        seed: The seed that repeats the run.
        method: The method's name.
        maximize: Whether the objective was maximized.
        names: The variables' names, or None.
        constraint_names: The constraints' names in a job file, or None.
        usage: Where the time went, with the work of each machine in `usage.nodes`.
        history: A `pyarrow.Table` with a row for each step, and the fields of `Progress` as columns.
        failures: A `pyarrow.Table` with a row for each failed call.
        evaluations: A `pyarrow.Table` with a row for each call. None if the run kept none, as with a budget
            that would make the table too large.
        evaluations_note: Why calls are missing from `evaluations`, or None.
        schedule: The order in which an asynchronous run handed out calls and took in answers, as plain data
            that JSON can hold. Pass it as `schedule` to repeat the run. None for any other run.
    """

    def __repr__(self) -> str:
        return as_text(self)

    def _repr_html_(self) -> str:
        return as_html(self)


def failure_table(failures: Sequence[Failure]) -> "pa.Table":
    """Return one row a failure, with one column for each of its fields."""
    import pyarrow as pa

    point = pa.list_(pa.field("element", pa.float64()))
    kinds: dict[object, pa.DataType] = {str: pa.string(), int: pa.int64(), float: pa.float64()}
    columns = {}
    for field in fields(Failure):
        values = [getattr(failure, field.name) for failure in failures]
        if field.type is str:
            values = list(map(storable, values))
        columns[field.name] = pa.array(values, kinds.get(field.type, point))
    return pa.table(columns)
