"""The ratio test of a trust-region method, with allowance for the noise in the actual fall (as in STORM)."""

from dataclasses import dataclass

from .constants import ACCEPT, BENEFIT_OF_DOUBT, EXPAND, LONGEST_RADIUS, RADIUS_IN_NOISE, SHRINK
from .steps.trust_region import Trial


@dataclass(frozen=True)
class Evidence:
    """The estimated `rise` of the objective over a trial's step, of which rounding may hide `rounding`."""

    trial: Trial
    rise: float
    stderr: float
    rounding: float

    @property
    def fall(self) -> float:
        """What the tangential step gained."""
        return self.trial.price - self.rise

    @property
    def accepted(self) -> bool:
        """Whether the objective may have fallen by a fair share of what the model promised."""
        return self._reaches(ACCEPT, BENEFIT_OF_DOUBT)

    def next_radius(self, in_noise: bool) -> float:
        """Shrink the radius where the model clearly failed, and widen it where the model held."""
        radius, length = self.trial.radius, self.trial.length
        if not self.accepted:
            return length / 4
        if not self._reaches(SHRINK, 1.0):
            return length / 2
        if not self._reaches(EXPAND, 0.0):
            return radius
        if in_noise:
            return min(max(radius, 3 * length), max(RADIUS_IN_NOISE, length / 2))
        return max(radius, min(3 * length, LONGEST_RADIUS))

    def _reaches(self, ratio: float, errors: float) -> bool:
        return self.fall + errors * self.stderr + self.rounding >= ratio * self.trial.predicted
