"""All that the adaptive method carries from one step to the next."""

from dataclasses import dataclass

from ...arrays import Array
from .constants import RECENT_SHARE
from .models.quasi_newton import QuasiNewtonState
from .models.regression import RegressionState
from .models.smoothness import Smoothness
from .models.sqp.state import SQPState


@dataclass(frozen=True, kw_only=True)
class AdaptiveState:
    """Checkpoints store these fields by name, so a change to them needs a new format and a conversion.

    Attributes:
        x: The current point.
        start: The first point that met the constraints; None before the first step.
        model: The model's own state; None before its first round.
        smoothness: What the latest test of the oracle's values showed, if one was made.
        repeatable: Whether the oracle gave the same answer twice for one point and sample.
        confirmed: The samples in a row after which neither a slope nor any noise showed.
        since_failure: The steps since the oracle last failed; None if it never has.
        gains: For each step, the calls spent by its end and the estimated fall of the objective in it.
    """

    x: Array
    start: Array | None = None
    model: RegressionState | QuasiNewtonState | SQPState | None = None
    smoothness: Smoothness | None = None
    repeatable: bool = True
    confirmed: int = 0
    since_failure: int | None = None
    gains: tuple[tuple[int, float], ...] = ()

    @property
    def failed_lately(self) -> bool:
        return self.since_failure is not None and self.since_failure < 4

    @property
    def recent_gain(self) -> tuple[float, int]:
        """The estimated fall over the last `RECENT_SHARE` of the steps' calls, and the number of those."""
        spent = self.gains[-1][0] if self.gains else 0
        calls = round(RECENT_SHARE * spent)
        return max(self.gain_since(spent - calls), 0.0), calls

    def gain_since(self, calls: float) -> float:
        """Return the estimated fall over the steps that ended after this many calls."""
        return sum(gain for spent, gain in self.gains if spent > calls)
