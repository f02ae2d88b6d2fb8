"""What a run returns."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING

import numpy as np

from .arrays import Array, Mask
from .errors import InputError
from .methods.base import Status
from .sampling.failures import Failure
from .summary import as_html, as_text
from .usage import Usage

if TYPE_CHECKING:
    import pyarrow as pa


@dataclass(frozen=True, eq=False)
class Intervals:
    """Confidence intervals, with (low, high) along the last axis; None where the standard error is."""

    level: float
    x: Array | None
    fun: Array | None
    multipliers: tuple[Array, ...] | None


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result:
    """The answer of a run. Printing it gives a summary.

    Attributes:
        x: The point.
        fun: An estimate of the objective at x that selection has not biased; None without values.
        fun_stderr: Its standard error.
        status: How the run ended.
        message: The same in a sentence, with what to do next.
        success: The point is feasible, and stationary to `tol` or, without `tol`, to within the noise.
        multipliers: One array a constraint object, with grad f + J'λ + `bound_multipliers` = 0 for the
            objective as given, also when it is maximized.
        active: One array a constraint object: which rows are at a limit.
        bound_multipliers: One a variable; zero off its bounds.
        constr_violation: The largest violation of a constraint.
        optimality: The estimated norm of the Lagrangian's gradient.
        noise_floor: The size that `optimality` would have from noise alone.
        x_stderr: The standard error of each coordinate, or None where it can't be had honestly.
        multipliers_stderr: The same for `multipliers`.
        dof: The degrees of freedom of the standard errors.
        stderr_note: Why standard errors are withheld.
        calls_needed: About the budget that `tol` needs, when this one was too small.
        notes: What else the method found.
        nfev: Calls of `fun`; rows, when vectorized.
        njev: Calls of `grad`.
        nit: Steps.
        rounds: Fan-outs waited for.
        budget: The most calls that the run was allowed.
        seed: The seed that repeats the run.
        method: The method's name.
        maximize: The objective was maximized.
        names: The variables' names, if given.
        constraint_names: The constraint objects' names, if a job file gave any.
        usage: Where the time and the work went.
        history: One row a step, with the fields of `Progress`.
        failures: One row a failed oracle call.
    """

    x: Array
    fun: float | None
    fun_stderr: float | None
    status: Status
    message: str
    success: bool
    multipliers: tuple[Array, ...]
    active: tuple[Mask, ...]
    bound_multipliers: Array
    constr_violation: float
    optimality: float
    noise_floor: float
    x_stderr: Array | None
    multipliers_stderr: tuple[Array, ...] | None
    dof: float
    stderr_note: str | None
    calls_needed: int | None
    notes: tuple[str, ...]
    nfev: int
    njev: int
    nit: int
    rounds: int
    budget: int
    seed: int
    method: str
    maximize: bool
    names: tuple[str, ...] | None
    constraint_names: tuple[str, ...] | None
    usage: Usage
    history: "pa.Table"
    failures: "pa.Table"

    def confidence_intervals(self, level: float = 0.95) -> Intervals:
        """Return two-sided Student intervals for each coordinate, the objective and each multiplier."""
        from scipy.special import stdtrit

        if not isinstance(level, numbers.Real) or not 0 < level < 1:
            raise InputError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
        reach = stdtrit(self.dof, (1 + level) / 2) * np.array([-1.0, 1.0])

        def around(value: Array | float, stderr: Array | float) -> Array:
            return np.asarray(np.asarray(value)[..., None] + np.asarray(stderr)[..., None] * reach)

        return Intervals(
            float(level),
            None if self.x_stderr is None else around(self.x, self.x_stderr),
            None if self.fun is None or self.fun_stderr is None else around(self.fun, self.fun_stderr),
            None
            if self.multipliers_stderr is None
            else tuple(map(around, self.multipliers, self.multipliers_stderr)),
        )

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
            # A simulator's output may hold bytes that are no text.
            values = [value.encode(errors="backslashreplace").decode() for value in values]
        columns[field.name] = pa.array(values, kinds.get(field.type, point))
    return pa.table(columns)
