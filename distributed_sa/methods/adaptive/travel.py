"""When the search must stop using the same samples at every point.

Far from the solution any few samples show the way, and using the same ones everywhere takes the noise out of
differences. That is *travel*. Now and then the best point is evaluated on holdout samples too. Once the two
sets disagree about the gain since the last check by as much as that gain, further steps would only fit the
common samples' own error.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array
from ...sampling.sampler import Sampler
from .constants import AT_REST, COLLAPSED, IDLE_CHECKS, RESTING_ROUNDS, SIGNIFICANT
from .estimators.base import Samples

Merit = Callable[[Array, Array], float]
"""The merit of a point at which the features have these means."""


@dataclass(frozen=True)
class Check:
    """A point, with the means there on the common and on the holdout samples."""

    x: Array
    common: Array
    holdout: Array


@dataclass(frozen=True)
class Travel:
    """`best` is the last probe that became the current point, and `means` are the common samples' there.

    Attributes:
        gain: The sum of the merit's falls, on the common samples.
        checked: The last check at which the two sets agreed; `checked_at` is when the latest was ordered.
        disagreed: Whether they differed at the latest.
        resting: Rounds in a row whose step was short beside the region.
        idle: Checks in a row that found no gain.
    """

    common: Samples
    holdout: Samples
    best: Array
    means: Array | None = None
    gain: float = 0.0
    checked: Check | None = None
    checked_at: int = 0
    disagreed: bool = False
    resting: float = 0
    idle: float = 0

    @classmethod
    def begun(cls, x: Array, size: int, sampler: Sampler) -> "Travel":
        return cls(Samples(sampler.fresh(size), size), Samples(sampler.fresh(size), size), x)

    @property
    def finished(self) -> bool:
        """Whether no further step on the common samples would gain anything."""
        return self.idle >= IDLE_CHECKS

    @property
    def at_rest(self) -> bool:
        """Whether the point minimizes the common samples, as far as the region resolves."""
        return self.resting >= RESTING_ROUNDS or self.finished

    def after_round(self, merits: Array, step: float, turnover: float) -> "Travel":
        """Note the merits of some probes, this share of a round, and the length of its step."""
        answered = merits[np.isfinite(merits)]
        collapsed = answered.size and 0 < np.ptp(answered) <= COLLAPSED * self.gain
        resting = self.resting + turnover if step < AT_REST else 0
        return replace(self, resting=resting, idle=IDLE_CHECKS if collapsed else self.idle)

    def gains(self, check: Check, merit: Merit) -> tuple[float, float]:
        """Return the fall of the merit since the last agreement, on the common and the holdout samples."""
        before = self.checked
        assert before is not None
        return (
            merit(before.x, before.common) - merit(check.x, check.common),
            merit(before.x, before.holdout) - merit(check.x, check.holdout),
        )

    def after_check(self, check: Check, merit: Merit) -> "Travel | None":
        """Take in a check. None: the common samples mislead."""
        if self.checked is None:
            return replace(self, checked=check)
        own, other = self.gains(check, merit)
        if abs(own - other) <= abs(own + other) / 2 + 1e-12 * abs(merit(check.x, check.holdout)):
            idle = self.idle + 1 if abs(own) <= COLLAPSED * self.gain else 0
            return replace(self, checked=check, disagreed=False, idle=idle)
        if self.disagreed or self.has_strayed(check, merit):
            return None
        # One disagreement may be a pause. The next check then covers both periods.
        return replace(self, disagreed=True)

    def has_strayed(self, check: Check, merit: Merit) -> bool:
        """Tell whether the holdout samples have lost far more since the last check than all travel gained."""
        before = self.checked
        assert before is not None
        known = max(self.gain, abs(merit(before.x, before.common) - merit(before.x, before.holdout)))
        return -self.gains(check, merit)[1] > SIGNIFICANT * known > 0
