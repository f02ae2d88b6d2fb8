"""What the paper's methods carry from one step to the next."""

import math
from dataclasses import dataclass

from ...arrays import Array
from ..base import Outcome
from .budgets import Plan


@dataclass(frozen=True, kw_only=True)
class Stationarity:
    """The stationarity of x, measured on fresh samples."""

    x: Array
    gradient: Array
    optimality: float
    noise_floor: float
    margin: float
    """The most that noise plausibly adds to `optimality` or takes from it; infinite on too few samples."""
    samples: int
    limit: float | None = None
    """The noise that would be left if all the run's calls had been such samples; None in a fixed plan."""
    allowance: float = 0.0
    """The largest `optimality` that is a success without `tol`."""


@dataclass(frozen=True, kw_only=True)
class State:
    """A run of Algorithm 2.1 or 4.1 after `index` batches. At `index == stop` it is between subproblems."""

    x: Array
    """Where the last batch was drawn."""
    target: Array
    """Where the next one will be."""
    gradient: Array | None = None
    """The last batch's mean."""
    multipliers: Array | None = None
    penalty: float
    """ρ, or the weight of h."""
    subproblems: int = 0
    """How many have been begun."""
    plan: Plan | None = None
    index: int = 0
    stop: int = 0
    """R."""
    step_size: float = math.nan
    """The last γ."""
    variance: float = 0.0
    """Recent mean of one sample's total variance: the estimate of σ²."""
    signal: float = 0.0
    """Recent mean of the squared generalized gradient."""
    gradient_lipschitz: float = 0.0
    jacobian_lipschitz: float = 0.0
    probe: Array | None = None
    """The direction of most curvature that the pilot has found."""
    pilot_calls: int = 0
    retreats: int = 0
    """Steps halved because a function failed at their end."""
    failures_in_a_row: int = 0
    verified: Stationarity | None = None
    """Set when a fresh check has passed, which ends the run."""
    answer: Outcome | None = None
    """Set by the step that ended the run. It stands if a resume brings too few calls to improve on it."""
