"""All that the adaptive method carries from one step to the next."""

from dataclasses import dataclass, field

import numpy as np

from ...arrays import Array, Indices
from .constants import RECENT_SHARE
from .estimators.pooled.model import PoolState
from .estimators.regression.estimator import RegressionState
from .estimators.smoothness import Smoothness
from .failures import Failures
from .levels import Heat
from .orders import Parcel
from .race import Race
from .statistics import Layout
from .store import Store
from .travel import Travel


@dataclass(frozen=True, kw_only=True)
class AdaptiveState:
    """Checkpoints store these fields by name, so a change to them needs a new format and a conversion.

    Attributes:
        x: The current point.
        start: The first point that met the exact constraints; None before the first step.
        layout: What the answers have shown of the outputs; None before the first.
        chosen: The objective's row, and then the noisy rows in play.
        binding: The rows that held the last step back.
        margins: By how much each row's limits are drawn in; None for not at all.
        estimator: The estimator's own state; None before its first round.
        radius: Of the trust region, in the estimator's units.
        travel: The common samples and their checks; None once rounds take fresh samples.
        heats: The rounds that sampled the point, or it and its rivals, for their own sake.
        race: The whole neighbours that the point is compared with; None until that begins.
        pending: The orders that have gone out and have no answer yet.
        smoothness: What the test of the oracle's values showed, if one was made.
        just_tested: Whether the last round brought that test.
        repeatable: Whether the oracle gave the same answer twice for one point and sample.
        heated: Whether the last round was a heat, and not a search.
        confirmed: The samples in a row after which neither a slope nor any noise showed.
        resting: The rounds in a row that have left the integer variables as they were.
        gains: For each step, the calls spent by its end and the estimated fall of the objective in it.
    """

    x: Array
    start: Array | None = None
    layout: Layout | None = None
    store: Store = field(default_factory=lambda: Store.empty(0))
    chosen: Indices = field(default_factory=lambda: np.zeros(1, np.intp))
    binding: Indices = field(default_factory=lambda: np.zeros(1, np.intp))
    margins: Array | None = None
    estimator: RegressionState | PoolState | None = None
    radius: float = 0.0
    travel: Travel | None = None
    heats: tuple[Heat, ...] = ()
    race: Race | None = None
    pending: tuple[Parcel, ...] = ()
    smoothness: Smoothness | None = None
    just_tested: bool = False
    failures: Failures = field(default_factory=Failures)
    repeatable: bool = True
    heated: bool = False
    confirmed: int = 0
    resting: float = 0
    gains: tuple[tuple[int, float], ...] = ()

    @property
    def step(self) -> int:
        """The number of the step that starts from this state, from 0."""
        return len(self.gains)

    @property
    def recent_gain(self) -> tuple[float, int]:
        """The estimated fall over the last `RECENT_SHARE` of the steps' calls, and the number of those."""
        spent = self.gains[-1][0] if self.gains else 0
        calls = round(RECENT_SHARE * spent)
        return max(self.gain_since(spent - calls), 0.0), calls

    def gain_since(self, calls: float) -> float:
        """Return the estimated fall over the steps that ended after this many calls."""
        return sum(gain for spent, gain in self.gains if spent > calls)
