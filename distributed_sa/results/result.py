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
    """The answer of a run. Printing it gives a summary.

    Attributes:
        x: The point.
        fun: An estimate of the objective at x that selection has not biased; None without values.
        fun_stderr: Its standard error.
        gain: The improvement over the start, on common fresh samples, or None if unknown. It is positive when
            x is better, also when maximizing.
        gain_stderr: Its standard error.
        remaining_gain: A 95% upper bound on what can still be gained near x, in the objective's units; None
            if unknown.
        status: How the run ended.
        message: The same in a sentence, with what to do next.
        success: The point is feasible, `remaining_gain` is at most 5% of the gain made or 2% of one
            sample's noise, the gradient is within its noise, and probes saw the objective rise or stay flat
            in every free direction. With `tol`, `optimality` must be below that, in place of the tests of
            gain and noise. The paper's methods test `optimality` alone.
        multipliers: One array a constraint object, with grad f + J'λ + `bound_multipliers` = 0 for the
            objective as given, also when it is maximized.
        active: One array a constraint object: which rows are at a limit.
        bound_multipliers: One a variable; zero off its bounds.
        constr_violation: The largest violation of an exact constraint.
        optimality: The estimated norm of the Lagrangian's gradient.
        noise_floor: The size that `optimality` would have from noise alone.
        objective: The statistic that `fun` estimates, as text; None if the oracle returns one number.
        outputs: The `mean` and `stderr` of each named output at x.
        targets: The target of each output that a `LeastSquares` fits.
        noisy_constraints: For each noisy constraint, its estimate at x and whether it is shown to hold.
        confidence: With which they were to be shown.
        integrality: Which variables are integers; None if none is.
        log_scale: Which variables were searched in their logarithm; None if none was.
        ties: The integer neighbours that could not be told from x, a row each; None if none was compared.
        x_stderr: The standard error of each coordinate, or None where it can't be had honestly. An
            infinite entry marks a variable that is not determined, which `notes` names.
        multipliers_stderr: The same for `multipliers`.
        dof: The degrees of freedom of the standard errors.
        stderr_note: Why standard errors are withheld.
        calls_needed: About the budget that would do, when this one was too small.
        notes: What else the method found.
        nfev: Calls of `fun`; rows, when vectorized.
        njev: Calls of `grad`.
        nit: Steps.
        rounds: Fan-outs waited for.
        budget: The most calls that the run was allowed.
        out_of_time: The time limit ended the run, and not the budget.
        seed: The seed that repeats the run.
        method: The method's name.
        maximize: The objective was maximized.
        names: The variables' names, if given.
        constraint_names: The constraint objects' names, if a job file gave any.
        usage: Where the time and the work went.
        history: One row a step, with the fields of `Progress`.
        failures: One row a failed oracle call.
        evaluations: One row an oracle call, or None if the run kept none.
        evaluations_note: Why calls are missing from `evaluations`.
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
