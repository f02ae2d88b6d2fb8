"""Settings of the adaptive method. The defaults are meant to serve every problem."""

from dataclasses import dataclass
from typing import Literal

from ...validation import one_of, positive_number, whole_number
from ..base import POOL_SIZED


@dataclass(frozen=True, kw_only=True)
class AdaptiveOptions:
    """Settings for `method="adaptive"`.

    Attributes:
        estimator: How slopes are estimated from values. "auto" chooses from the samples. "narrow" takes
            forward differences for a smooth simulator, "wide" keeps to the regression on the stored calls,
            and "gaussian" is the smoothing estimator of Wang, Ma and Yuan.
        min_round_calls: The fewest oracle calls in a step's round, so that many workers have work early on.
            "workers": one for each worker of the pool on which the run first starts.
        initial_radius: The longest first step, as a multiple of each variable's scale.
    """

    estimator: str = "auto"
    min_round_calls: int | Literal["workers"] = 1
    initial_radius: float = 0.5

    def __post_init__(self) -> None:
        one_of("estimator", self.estimator, ("auto", "narrow", "wide", "gaussian"))
        if isinstance(self.min_round_calls, str):
            one_of("min_round_calls", self.min_round_calls, (POOL_SIZED,))
        else:
            object.__setattr__(
                self, "min_round_calls", whole_number("min_round_calls", self.min_round_calls, 1)
            )
        object.__setattr__(self, "initial_radius", positive_number("initial_radius", self.initial_radius))
