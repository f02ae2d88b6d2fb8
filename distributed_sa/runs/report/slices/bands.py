"""One variable's slices through the fits of one window, with their bands."""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from ....arrays import Array, Mask
from .calls import Calls
from .regression import Fit

_LEAST_GROUPS = 5
"""A value that rests on fewer groups of samples has no error worth the name, and is not drawn."""
_STEPS = 20
"""Of the grid, on the longer side of the solution."""
_LEVEL = 0.95
_ROUNDING = 1e-6
_HIDDEN_SHARE = 0.2
"""Of the quadratic's two terms, at the edge of its window. As a cubic term's would, it falls inwards."""
_LEAST_SPARE_ROWS = 3
"""A quadratic that has no more rows than terms fits anything, and so can't show that it is wrong."""
_THINNEST, _LEAST_SPAN = 1e-6, 0.02
"""As shares of a variable's range: the least thickness of a set of points, and the shortest slice."""


@dataclass(frozen=True)
class Slice:
    """The objective less that at the solution is `change` ± `reach`, at each of the ascending `offsets`.

    The offsets include 0. Those of a log-scale variable are in its logarithm.
    """

    offsets: Array
    change: Array
    reach: Array

    @property
    def width(self) -> float:
        return float(np.ptp(self.offsets))

    @property
    def height(self) -> float:
        return float(np.ptp(self.change))

    def meets(self, finer: "Slice") -> bool:
        """Tell whether the bands overlap at each of these offsets that the other slice spans."""
        change, reach = (
            np.interp(self.offsets, finer.offsets, each, np.nan, np.nan)
            for each in (finer.change, finer.reach)
        )
        # A chord misses the curve by an eighth of its second difference.
        chord = np.abs(np.diff(finer.change, 2)).max(initial=0.0) / 8 + _ROUNDING * finer.height
        return not (np.abs(self.change - change) > self.reach + reach + chord).any()

    def __getitem__(self, part: slice) -> "Slice":
        return Slice(self.offsets[part], self.change[part], self.reach[part])


def grids(points: Array, integers: Mask) -> list[Array]:
    """Return evenly spaced offsets along each variable, 0 among them, that stay amid the points.

    Points that lie along a constraint span a wide range of each variable, yet none of them is near its axis.
    So an offset must also have no more leverage than the outermost point: the usual test for hidden
    extrapolation.
    """
    extent = np.abs(points).max(axis=0)
    scaled = points / np.where(extent > 0, extent, 1.0)
    inverse = np.linalg.inv(scaled.T @ scaled + _THINNEST**2 * np.eye(extent.size))
    amid = np.sqrt(((scaled @ inverse) * scaled).sum(axis=1).max() / np.diagonal(inverse))
    limits = np.where(amid > _LEAST_SPAN, amid * extent, 0.0)
    found = []
    for along, limit, whole in zip(points.T, limits, integers, strict=True):
        low, high = np.clip([along.min(initial=0.0), along.max(initial=0.0)], -limit, limit)
        step = max(-low, high) / _STEPS or 1.0
        step = np.ceil(step) if whole else step
        found.append(step * np.arange(np.ceil(low / step - 1e-6), np.floor(high / step + 1e-6) + 1))
    return found


def cut(calls: Calls, quadratic: Fit, cubic: Fit, variable: int, offsets: Array) -> list[Slice]:
    """Return the slice of each fit, as far to each side of the solution as the calls determine it.

    A band is Student's interval on the larger of the two jackknife errors, plus an allowance for the terms
    that the fit lacks. The cubic's allowance is its gap to the quadratic. The quadratic's is as much of that
    gap as exceeds one standard error, and a share of its own terms for what noise may hide.
    """
    if offsets.size < 2:
        return []
    centre = int(np.flatnonzero(offsets == 0)[0])

    def outwards(sizes: Array | Mask) -> Array:
        """Return the largest size on the way from the solution to each offset."""
        left, right = np.maximum.accumulate(sizes[centre::-1]), np.maximum.accumulate(sizes[centre:])
        return np.append(left[:0:-1], right)

    def measure(fit: Fit) -> tuple[Array, Array, Mask]:
        terms = _terms(fit, variable, offsets, calls.are_gradients)

        def change(coefficients: Array) -> Array:
            if calls.are_gradients:
                return np.asarray(coefficients[..., variable] @ terms.T)
            values = calls.objective(terms @ coefficients)
            return np.asarray(values - values[..., [centre]])

        middle = change(fit.coefficients)
        refits = (fit.without_samples, fit.without_rows)
        error = np.max([np.linalg.norm(change(each) - middle, axis=0) for each in refits], axis=0)
        groups = fit.effective_groups(terms - terms[centre])
        quantile = stdtrit(np.maximum(groups, _LEAST_GROUPS) - 1, (1 + _LEVEL) / 2)
        return middle, quantile * error, fit.determines(terms - terms[centre]) & (groups >= _LEAST_GROUPS)

    def within(found: Slice, supported: Mask) -> Slice:
        kept = np.flatnonzero(outwards(~supported & (offsets != 0)) == 0)
        return found[kept[0] : kept[-1] + 1]

    (plain, plain_noise, has_plain), (rich, rich_noise, has_rich) = measure(quadratic), measure(cubic)
    gap = np.abs(rich - plain)
    gap_noise = np.sqrt(np.maximum(rich_noise**2 - plain_noise**2, 0.0)) / 2
    shown = outwards(np.sqrt(np.maximum(gap**2 - gap_noise**2, 0.0)) * has_rich)
    tangent = offsets * np.gradient(plain, offsets)[centre]
    parts = np.abs(tangent) + np.abs(plain - tangent)
    hidden = _HIDDEN_SHARE * parts * np.abs(offsets) / quadratic.extent[variable]
    has_plain &= quadratic.spare_rows >= _LEAST_SPARE_ROWS
    return [
        within(Slice(offsets, plain, plain_noise + shown + hidden), has_plain),
        within(Slice(offsets, rich, rich_noise + outwards(gap)), has_rich),
    ]


def _terms(fit: Fit, variable: int, offsets: Array, integrated: bool) -> Array:
    """Return each term along the variable, or its integral from the solution, with a row for each offset."""
    powers, extent = fit.powers[:, variable], fit.extent[variable]
    terms = (offsets[:, None] / extent) ** powers * (powers == fit.powers.sum(axis=1))
    return np.asarray(terms * offsets[:, None] / (powers + 1) if integrated else terms)
