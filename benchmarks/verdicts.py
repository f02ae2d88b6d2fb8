"""A result's `success` and `remaining_gain`, against what is truly left to gain."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

COLUMNS = ("Successes", "False", "Without a bound", "Bounds", "Hold", "Median bound / gain")


@dataclass(frozen=True)
class Claim:
    """`left` is the true gain to the nearest local minimum, and `gap` the start's."""

    success: bool
    bound: float | None
    left: float
    gap: float

    @classmethod
    def of(cls, result: Any, left: float, gap: float) -> "Claim":
        return cls(result.success, result.remaining_gain, max(left, 0.0), abs(gap))

    @property
    def false_success(self) -> bool:
        return bool(self.success and self.left > self.gap / 10)

    def __str__(self) -> str:
        bound = "none" if self.bound is None else f"{self.bound:.2g}"
        return f"{'success' if self.success else 'no success'}, bound {bound}, left {self.left:.2g}" + (
            " FALSE SUCCESS" * self.false_success
        )


def cells(claims: Sequence[Claim]) -> list[object]:
    """Return the figures under `COLUMNS`. A gain below a billionth of the gap counts as that much."""
    bounded = [each for each in claims if each.bound is not None]
    ratios = np.array(
        [max(each.bound or 0, 1e-9 * each.gap) / max(each.left, 1e-9 * each.gap, 1e-300) for each in bounded]
    )
    return [
        f"{sum(each.success for each in claims)} of {len(claims)}",
        sum(each.false_success for each in claims),
        sum(each.success and each.bound is None for each in claims),
        len(bounded),
        f"{np.mean(ratios >= 1):.0%}" if bounded else "",
        float(np.median(ratios)) if bounded else "",
    ]
