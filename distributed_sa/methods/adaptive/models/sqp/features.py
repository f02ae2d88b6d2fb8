"""The objective and the noisy constraints as functions of one vector of means.

Each statistic contributes some *features*: numbers for each sample whose mean it needs. A mean's are the
output itself. A quantile's or a CVaR's are its estimate plus each sample's influence on it. The *rows* are
the objective, to be minimized, and then the constraints' rows.

P(Y > t) ≤ α is kept as the same condition on the 1 − α quantile, which is nearly linear in x and has a slope
where the event is never seen. A whole-valued Y has steps for quantiles, so there the event itself is counted.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np
from scipy.special import ndtr, ndtri

from .....arrays import Array
from .....problem import Problem
from .....problem.statistics import (
    CVaR,
    LeastSquares,
    Mean,
    NoisyConstraint,
    OfMeans,
    Probability,
    Quantile,
    Statistic,
)
from .....sampling.draws import PLAIN
from .....sampling.influence import value_of
from ...constants import BLOCKS, LEAST_TAIL_SAMPLES, TINY

_WIDTH = 1e-5


@dataclass(frozen=True)
class Layout:
    """What the first answers showed: each output's shape, and the outputs that were all whole numbers."""

    shapes: dict[str, tuple[int, ...]]
    whole: tuple[str, ...]

    @classmethod
    def of(cls, values: Mapping[str, Array], shapes: Mapping[str, tuple[int, ...]]) -> "Layout":
        whole = tuple(name for name, each in values.items() if not (np.abs(each - np.rint(each)) > 0).any())
        return cls({name: tuple(shape) for name, shape in shapes.items()}, whole)


@dataclass(frozen=True)
class Term:
    """A `statistic` as it is modelled, with its places among the features and the rows, and their limits."""

    statistic: Statistic
    features: slice
    rows: slice
    lower: Array
    upper: Array

    @property
    def composite(self) -> bool:
        return isinstance(self.statistic, LeastSquares | OfMeans)


def least_samples(problem: Problem) -> int:
    """Return the fewest samples at a point that say something of every statistic."""
    tails = any(isinstance(each, Probability | Quantile | CVaR) for each in problem.statistics)
    return LEAST_TAIL_SAMPLES if tails else 1


class Features:
    def __init__(self, problem: Problem, layout: Layout) -> None:
        self._layout, self.sign = layout, -1.0 if problem.maximize else 1.0
        stated = [(problem.objective or Mean(PLAIN), -np.inf, np.inf), *map(self._modelled, problem.noisy)]
        self.terms: list[Term] = []
        self.size = count = 0
        for statistic, lower, upper in stated:
            entries = sum(prod(layout.shapes[name]) for name in self._names(statistic))
            rows = entries if isinstance(statistic, Mean) else 1
            limits = (np.broadcast_to(each, rows) for each in (lower, upper))
            places = slice(self.size, self.size + entries), slice(count, count + rows)
            self.terms.append(Term(statistic, *places, *limits))
            self.size, count = self.size + entries, count + rows
        self.lower, self.upper = (
            np.concatenate([getattr(term, side) for term in self.terms]) for side in ("lower", "upper")
        )

    def _modelled(self, constraint: NoisyConstraint) -> tuple[Statistic, Array | float, Array | float]:
        stated, lower, upper = constraint.statistic, constraint.lower.ravel(), constraint.upper.ravel()
        limits = np.append(lower, upper)
        limits = limits[np.isfinite(limits)]
        if not isinstance(stated, Probability) or stated.name in self._layout.whole:
            return stated, lower, upper
        if limits.size > 1 or not 0 < limits[0] < 1:
            return stated, lower, upper
        threshold = stated.below if stated.above is None else stated.above
        assert threshold is not None
        quantile = Quantile(stated.name, float(limits[0] if stated.above is None else 1 - limits[0]))
        at_most = np.isfinite(upper[0]) == (stated.above is not None)
        return (quantile, -np.inf, threshold) if at_most else (quantile, threshold, np.inf)

    def _names(self, statistic: Statistic) -> list[str]:
        return list(self._layout.shapes) if isinstance(statistic, OfMeans) else [vars(statistic)["name"]]

    @cached_property
    def composite(self) -> bool:
        return any(term.composite for term in self.terms)

    def of_samples(self, values: Mapping[str, Array], smoothed: bool) -> Array:
        """Return the features, with axes (sample, point, feature), from outputs with such axes.

        A `smoothed` quantile or probability has a slight bias, and far less noise in its differences.
        """
        parts = []
        for term in self.terms:
            stated = term.statistic
            samples = np.concatenate([values[name] for name in self._names(stated)], axis=2)
            if isinstance(stated, Quantile | CVaR):
                samples = _by_ranks(stated, samples, smoothed)
            elif isinstance(stated, Probability):
                samples = _events(stated, samples, smoothed and stated.name not in self._layout.whole)
            parts.append(samples)
        return np.concatenate(parts, axis=2)

    def rows(self, x: Array, means: Array) -> Array:
        values = np.concatenate([self._value(term, x, means[term.features]) for term in self.terms])
        values[0] *= self.sign
        return values

    def _value(self, term: Term, x: Array, means: Array) -> Array:
        stated = term.statistic
        if isinstance(stated, LeastSquares):
            return np.array([(means - stated.target) @ _weighed(stated, means - stated.target)])
        if isinstance(stated, OfMeans):
            shapes = self._layout.shapes
            parts = np.split(means, np.cumsum([prod(shape) for shape in shapes.values()])[:-1])
            named = {name: part.reshape(shapes[name]) for name, part in zip(shapes, parts, strict=True)}
            return np.array([value_of(stated, x, named)])
        return means

    def in_means(self, x: Array, means: Array) -> Array:
        """Return the rows' derivatives in the means."""
        matrix = np.zeros((self.lower.size, self.size))
        for term in self.terms:
            own, stated, block = means[term.features], term.statistic, matrix[term.rows, term.features]
            if isinstance(stated, LeastSquares):
                block[:] = 2 * _weighed(stated, own - stated.target)
            elif isinstance(stated, OfMeans):
                for entry, step in enumerate(np.diag(_WIDTH * np.where(own == 0, _WIDTH, np.abs(own)))):
                    ahead, behind = (self._value(term, x, own + way) for way in (step, -step))
                    block[:, entry] = (ahead - behind) / (2 * step[entry])
            else:
                np.fill_diagonal(block, 1.0)
        matrix[0] *= self.sign
        return matrix

    def in_variables(self, x: Array, means: Array, bounds: tuple[Array, Array], scale: Array) -> Array:
        """Return the rows' derivatives in x at fixed means, by differences within the bounds."""
        matrix = np.zeros((self.lower.size, x.size))
        for term in self.terms:
            for at, step in enumerate(np.diag(_WIDTH * scale) if isinstance(term.statistic, OfMeans) else ()):
                ends = np.clip([x + step, x - step], *bounds)
                ahead, behind = (self._value(term, end, means[term.features]) for end in ends)
                matrix[term.rows, at] = (ahead - behind) / (ends[0, at] - ends[1, at] + TINY)
        matrix[0] *= self.sign
        return matrix

    def importance(self, in_means: Array, weights: Array) -> Array:
        """Return how much a squared error in each feature counts, if the rows have these weights.

        A sum of squares has no derivative in its means at a perfect fit, but still needs their slopes.
        """
        squares = weights**2 @ in_means**2
        for term in self.terms:
            if isinstance(stated := term.statistic, LeastSquares):
                own = np.ones(stated.target.size) if stated.weights is None else stated.weights
                own = own if own.ndim == 1 else own.diagonal()
                squares[term.features] = own * (squares[term.features].sum() + 1e-100) / own.sum()
        return np.asarray(squares)


def in_blocks(samples: Array) -> Array:
    """Return at most `BLOCKS` stand-ins for the samples, with the same mean and the same standard error."""
    if (size := len(samples)) <= BLOCKS:
        return samples
    edges = np.arange(BLOCKS) * size // BLOCKS
    mean = samples.mean(axis=0)
    sums = np.add.reduceat(samples - mean, edges)
    return np.asarray(mean + sums * (BLOCKS / size))


def _weighed(statistic: LeastSquares, residuals: Array) -> Array:
    weights = statistic.weights
    return residuals if weights is None else weights * residuals if weights.ndim == 1 else weights @ residuals


def _events(statistic: Probability, samples: Array, smoothed: bool) -> Array:
    above = statistic.below is None
    gaps = (samples - (statistic.above if above else statistic.below)) * (1 if above else -1)  # type: ignore[operator]
    width = smoothed * float(np.nan_to_num(samples[:, 0].std())) * len(samples) ** -0.25
    events = ndtr(gaps / width) if width else (gaps > 0) | ((gaps == 0) & (not above))
    return np.where(np.isnan(samples), np.nan, events)


def _by_ranks(statistic: Quantile | CVaR, samples: Array, smoothed: bool) -> Array:
    """Return a weighted mean of the order statistics (an L-estimator), plus each sample's influence on it.

    A quantile's weights are a normal kernel in the probit of the rank. Few samples don't reach a far tail, so
    the distance from the mean is then stretched by what it would lack if Y were normal.
    """
    size, level = len(samples), statistic.level
    edges, score = np.arange(size + 1) / size, float(ndtri(level))
    density = np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi)
    if isinstance(statistic, CVaR):
        weights, score = np.diff(np.maximum(edges - level, 0.0)) / (1 - level), density / (1 - level)
    else:
        error = np.sqrt(level * (1 - level) / size) / density
        weights = np.diff(ndtr((ndtri(edges) - score) / (min(error, 1.0) ** (0.4 if smoothed else 1.0))))
    order = np.argsort(samples, axis=0, kind="stable")
    ranked = np.take_along_axis(samples, order, axis=0)
    rates = size * (weights[1:] + weights[:-1])[:, None, None] / 2
    influence = np.cumsum(np.concatenate([0 * ranked[:1], rates * np.diff(ranked, axis=0)]), axis=0)
    features = np.empty_like(samples)
    influence += np.tensordot(weights, ranked, 1) - influence.mean(axis=0)
    np.put_along_axis(features, order, influence, axis=0)
    # Blom's approximation of a normal sample's expected order statistics.
    reached = float(weights @ ndtri((np.arange(size) + 0.625) / (size + 0.25)))
    return np.asarray(samples + (features - samples) * (score / reached if abs(score) > 1e-3 else 1.0))
