"""The fields of a result, and the intervals that follow from them."""

import numbers
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from ..arrays import Array, Mask
from ..errors import InputError
from ..methods.base import OutputEstimate, Status
from ..problem.outputs import DEFAULT_CONFIDENCE
from .usage import Usage

if TYPE_CHECKING:
    import pyarrow as pa

_RANGES = {"Probability": (0.0, 1.0), "LeastSquares": (0.0, np.inf)}


def kind_of(statistic: str | None) -> str:
    """Return the class's name from a statistic as text. A simulation's one number counts as a `Mean`."""
    return (statistic or "Mean").partition("(")[0]


@dataclass(frozen=True, eq=False)
class Intervals:
    """Confidence intervals, with `(low, high)` along the last axis of each array.

    Attributes:
        level: The probability with which each interval covers its own number.
        x: The interval of each variable, or None if `Result.x_stderr` is None.
        fun: That of the objective, or None if it has no standard error.
        multipliers: An array for each constraint, or None if `Result.multipliers_stderr` is None.
        outputs: Those of each named output's mean, by name.
        noisy_constraints: An array for each entry of `Result.noisy_constraints`.
    """

    level: float
    x: Array | None
    fun: Array | None
    multipliers: tuple[Array, ...] | None
    outputs: dict[str, Array]
    noisy_constraints: tuple[Array, ...]


@dataclass(frozen=True, kw_only=True, eq=False)
class NoisyConstraintResult:
    """A noisy constraint at the solution. Each array has an entry for each of the constraint's rows.

    Attributes:
        index: Its place in `constraints`, and so in the result's `multipliers` and `active`.
        statistic: What it limits, as text.
        lower: Its lower limits.
        upper: Its upper limits.
        estimate: The statistic at the solution; NaN if the run ended before estimating it.
        stderr: The standard error of that estimate.
        shown: Whether the samples show that the row holds, with the run's `confidence`.
    """

    index: int
    statistic: str
    lower: Array
    upper: Array
    estimate: Array
    stderr: Array
    shown: Mask


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ResultData:
    """A `Result` less its printing, which is all that the summary needs. `Result` describes the fields."""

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
    # An older pickle lacks these, and so reads the defaults from the class.
    evaluations: "pa.Table | None" = None
    evaluations_note: str | None = None
    remaining_gain: float | None = None
    gain: float | None = None
    gain_stderr: float | None = None
    out_of_time: bool = False
    objective: str | None = None
    outputs: dict[str, OutputEstimate] = field(default_factory=dict)
    targets: dict[str, Array] = field(default_factory=dict)
    noisy_constraints: tuple[NoisyConstraintResult, ...] = ()
    confidence: float = DEFAULT_CONFIDENCE
    integrality: Mask | None = None
    log_scale: Mask | None = None
    ties: Array | None = None
    at_bound: Array | None = None
    schedule: dict[str, Any] | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The class holds no default for a dict."""
        vars(self).update({"outputs": {}, "targets": {}} | state)

    def confidence_intervals(self, level: float = 0.95) -> Intervals:
        """Return a two-sided Student interval for everything that has a standard error.

        The interval of a log-scale variable is symmetric in its logarithm. That of a `Probability` stays
        within 0 and 1, and that of a `LeastSquares` at or above 0.

        Args:
            level: The probability with which each interval, taken alone, covers its number.

        Returns:
            The intervals in the fields `x`, `fun`, `multipliers`, `outputs` and `noisy_constraints`, with
            `(low, high)` along the last axis. The first three are None where the standard error is.
        """
        from scipy.special import stdtrit

        if not isinstance(level, numbers.Real) or not 0 < level < 1:
            raise InputError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
        reach = stdtrit(self.dof, (1 + level) / 2) * np.array([-1.0, 1.0])

        def around(value: Array | float, stderr: Array | float) -> Array:
            return np.asarray(np.asarray(value)[..., None] + np.asarray(stderr)[..., None] * reach)

        def within_range(statistic: str | None, value: Array | float, stderr: Array | float) -> Array:
            # Centred on the nearest possible value, it keeps a width and all that it covered of the range.
            ends = _RANGES.get(kind_of(statistic), (-np.inf, np.inf))
            return np.clip(around(np.clip(value, *ends), stderr), *ends)

        on_x = None
        if self.x_stderr is not None:
            on_x = around(self.x, self.x_stderr)
            if (logs := self.log_scale) is not None:
                with np.errstate(over="ignore"):
                    on_x[logs] = self.x[logs, None] * np.exp(around(0.0, self.x_stderr[logs] / self.x[logs]))
        return Intervals(
            float(level),
            on_x,
            None
            if self.fun is None or self.fun_stderr is None
            else within_range(self.objective, self.fun, self.fun_stderr),
            None
            if self.multipliers_stderr is None
            else tuple(map(around, self.multipliers, self.multipliers_stderr)),
            {name: around(each.mean, each.stderr) for name, each in self.outputs.items()},
            tuple(
                within_range(each.statistic, each.estimate, each.stderr) for each in self.noisy_constraints
            ),
        )
