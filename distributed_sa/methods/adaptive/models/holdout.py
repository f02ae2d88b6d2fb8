"""When travel on one common sample must end.

Far from the solution any one sample shows the way, and using the same one everywhere takes the noise out of
differences. Now and then the best point is evaluated on a second sample too. Once the two disagree about the
gain since the last check by as much as that gain, further steps would only fit the first sample's own error.
"""

from dataclasses import dataclass, replace
from math import isnan, nan, sqrt

import numpy as np

from ....arrays import Array
from ..constants import (
    AT_REST,
    COLLAPSED,
    HOLDOUT_PERIOD,
    PLATEAU_SWEEPS,
    RESTING_ROUNDS,
    SIGNIFICANT,
    STALLED_CHECKS,
)


@dataclass(frozen=True)
class Holdout:
    """The `size` samples from `common` on serve the travel, and as many from `second` on check it.

    Attributes:
        best: The last probe that became the current point, and `value` its mean on the common samples.
        first_value: That mean at the start.
        earlier_gain: What an earlier travel gained, if this one is a restart.
        checked: The two means at the last check, and `checked_at` the calls spent by then.
        vouched: The best point at the last check on which the two agreed.
        noisy: Whether two samples have ever differed.
        doubted: Whether they disagreed at the last check.
        resting: Rounds in a row whose step was short beside the region.
        stalled: From 0 to 1, how near travel is to being given up for want of any gain.
    """

    common: int
    second: int
    size: int
    best: Array
    value: float = nan
    first_value: float = nan
    earlier_gain: float = 0.0
    checked: tuple[float, float] = (nan, nan)
    checked_at: int = 0
    vouched: Array | None = None
    noisy: bool = False
    doubted: bool = False
    resting: int = 0
    stalled: float = 0.0

    @property
    def gain(self) -> float:
        return self.earlier_gain + abs(self.first_value - self.value)

    @property
    def at_rest(self) -> bool:
        """Whether the point minimizes the common samples, as far as the region resolves."""
        return self.resting >= RESTING_ROUNDS or self.finished

    @property
    def finished(self) -> bool:
        """Whether no further step on the common samples would gain anything."""
        return self.stalled >= 1

    @property
    def accelerating(self) -> bool:
        """Whether travel has gained more since the last check than in all before it.

        Two samples may by chance both fall without limit, so the check then takes a new one.
        """
        return self.noisy and self.checked[0] - self.value > self.first_value - self.checked[0] > 0

    def is_due(self, spent: int, dimension: int) -> bool:
        return (
            isnan(self.checked[0]) or spent >= self.checked_at + HOLDOUT_PERIOD * (dimension + 1) * self.size
        )

    def may_be_luck(self, deviation: float) -> bool:
        """Tell whether travel has gained no more than noise of this deviation could account for."""
        # The best point was chosen on the common samples, and so looks too good on them.
        fair = self.value + np.fmax(self.checked[1] - self.checked[0], 0.0)
        return bool(self.first_value - fair < SIGNIFICANT * deviation / sqrt(self.size))

    def has_strayed(self, on_second: float) -> bool:
        """Tell whether the second samples have lost far more since `vouched` than all travel has gained."""
        known = max(self.first_value - self.value, abs(self.checked[0] - self.checked[1]))
        return on_second - self.checked[1] > SIGNIFICANT * known > 0

    def is_between_jumps(self, on_second: float, deviation: float) -> bool:
        """Tell whether samples that are known to jump now agree, and travel gains less than a jump.

        Their agreement then checks nothing, and the chance of a jump matters more than the rest.
        """
        gain = self.checked[0] - self.value
        return self.noisy and on_second == self.value and gain < deviation / sqrt(self.size)

    def has_lost(self, on_second: float) -> bool:
        """Tell whether the two sets of samples together show `best` to be worse than `vouched`."""
        return self.value + on_second > sum(self.checked)

    def after_check(self, on_second: float, spent: int, shrinking: bool) -> "Holdout | None":
        """Take in the second samples' mean at `best`. None: they contradict the common samples."""
        gains = self.checked[0] - self.value, self.checked[1] - on_second
        if abs(gains[0] - gains[1]) > abs(gains[0] + gains[1]) / 2 + 1e-12 * abs(on_second):
            # One disagreement may be a pause. The next check then covers both periods.
            return None if self.doubted else replace(self, checked_at=spent, noisy=True, doubted=True)
        # A region that is closing in may yet find a gain, so it gets more time, if it is the first.
        idle = abs(gains[0]) <= COLLAPSED * self.gain
        return replace(
            self,
            checked=(self.value, on_second),
            checked_at=spent,
            vouched=self.best,
            doubted=False,
            noisy=self.noisy or not (isnan(self.value) or agree(on_second, self.value)),
            stalled=self.stalled + 1 / STALLED_CHECKS ** (1 + (shrinking and not self.earlier_gain))
            if idle
            else 0.0,
        )

    def after_round(self, values: Array, step: float, restart: bool) -> "Holdout":
        """Note a round's values, and its step in radii. On a `restart` the first value is at `best`."""
        answered, known = values[np.isfinite(values)], self
        if not answered.size:
            return self
        if restart:
            known = replace(self, value=float(values[0]), first_value=float(answered[0]))
        collapsed = bool(0 < np.ptp(answered) <= COLLAPSED * known.gain)
        return replace(
            known,
            resting=self.resting + 1 if step < AT_REST else 0,
            stalled=max(self.stalled, float(collapsed)),
        )

    def on_plateau(self, common: int, swept: bool) -> "Holdout":
        """Change the common samples, since others may show what these don't."""
        return replace(self, common=common, checked=(nan, nan), stalled=self.stalled + swept / PLATEAU_SWEEPS)


def agree(one: float, other: float) -> bool:
    """Tell whether two answers differ by no more than the order of a sum could make them."""
    return abs(one - other) <= 1e-12 * max(abs(one), abs(other))
