"""The fields of a result, and the intervals that follow from them."""

import numbers
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..arrays import Array, Mask
from ..errors import InputError
from ..methods.base import Status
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
