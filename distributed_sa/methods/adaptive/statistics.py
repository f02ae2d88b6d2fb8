"""The objective and the noisy constraints as functions of one vector of means.

A *feature* is a number for each sample, whose mean is needed. The *rows* are the objective, to be minimized,
and then the noisy constraints. A plain mean is the case of one feature and one row.

    Mean, LeastSquares, OfMeans     the outputs themselves
    Quantile, CVaR                  the output, and the statistic's excess over its mean; the row is their sum
    Probability with one limit      the same condition on a quantile, which has a slope where the event is
                                    never seen
    any other Probability           the event's indicator
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import prod, sqrt

import numpy as np

from ...arrays import Array, Indices, Mask
from ...problem import Problem
from ...problem.statistics import CVaR, LeastSquares, Mean, OfMeans, Probability, Quantile, Statistic
from ...sampling.draws import PLAIN, Draws
from ...sampling.of_means import names_read, value_of
from . import tails

_WIDTH = 1e-5
"""Of a central difference of an `OfMeans`, relative to the size of its argument."""


@dataclass(frozen=True)
class Layout:
    """What the answers have shown: each output's shape, and the outputs that have only been whole numbers."""

    shapes: dict[str, tuple[int, ...]]
    whole: tuple[str, ...] = ()


def is_plain(problem: Problem) -> bool:
    """Tell whether one mean is all that is needed, so that workers can reduce their own answers."""
    return not problem.noisy and isinstance(problem.objective, Mean | None)


def plain_layout(problem: Problem) -> Layout:
    return Layout({problem.objective.name if isinstance(problem.objective, Mean) else PLAIN: ()})


def layout_after(problem: Problem, known: Layout | None, answers: Sequence[Draws]) -> Layout | None:
    """Return what is known of the outputs after some answers. It is `known` itself if nothing is new."""
    answers = [draws for draws in answers if any(np.isfinite(each).any() for each in draws.values.values())]
    if not answers:
        return known
    counted = {each.name for each in problem.statistics if isinstance(each, Probability)}
    whole = tuple(
        name
        for name in (sorted(counted) if known is None else known.whole)
        if not any((draws.values[name] % 1 > 0).any() for draws in answers)
    )
    if known is not None:
        return known if whole == known.whole else Layout(known.shapes, whole)
    return Layout({name: tuple(shape) for name, shape in answers[0].shapes.items()}, whole)


@dataclass(frozen=True)
class Term:
    """A statistic as it was `stated` and as it is `modelled`, with its places among features and rows."""

    stated: Statistic
    modelled: Statistic
    features: slice
    rows: slice


class Statistics:
    """The features and rows of a problem. Means are in the user's signs.

    Attributes:
        lower, upper: Each row's limits.
        leading: The first feature of each row.
        tail_shares: The share of the samples that lie in each row's tail; 1 if it is on no tail.
        excess: Marks the features that are a tail's excess, each of which follows its output.
    """

    def __init__(self, problem: Problem, layout: Layout) -> None:
        self.problem, self.layout, self.sign = problem, layout, -1.0 if problem.maximize else 1.0
        objective = problem.objective or Mean(PLAIN)
        stated = [objective, *(each.statistic for each in problem.noisy)]
        self._places, self.size = _output_places(stated, layout)
        outputs, self.terms, limits = slice(0, self.size), list[Term](), []
        given = [(-np.inf, np.inf), *((each.lower.ravel(), each.upper.ravel()) for each in problem.noisy)]
        for statistic, (lower, upper) in zip(stated, given, strict=True):
            modelled, lower, upper = _modelled(statistic, lower, upper)
            if isinstance(modelled, Quantile | CVaR | Probability):
                features = slice(self.size, self.size + (1 if isinstance(modelled, Probability) else 2))
                self.size = features.stop
            else:
                features = outputs if isinstance(modelled, OfMeans) else self._places[vars(modelled)["name"]]
            count = features.stop - features.start if isinstance(modelled, Mean) else 1
            first = self.terms[-1].rows.stop if self.terms else 0
            self.terms.append(Term(statistic, modelled, features, slice(first, first + count)))
            limits.append(np.broadcast_arrays(lower, upper, features.start + np.arange(count)))
        self.lower, self.upper, self.leading = (np.concatenate(part) for part in zip(*limits, strict=True))
        self.composite = [term for term in self.terms if isinstance(term.modelled, LeastSquares | OfMeans)]
        self.names = {*self._places, *(vars(each).get("name", "") for each in stated)} & layout.shapes.keys()
        """The outputs in use."""
        self.is_calibration = isinstance(objective, LeastSquares)
        self._tails = [
            (term, term.modelled) for term in self.terms if isinstance(term.modelled, Quantile | CVaR)
        ]
        self.tail_shares, self._inflation = np.ones((2, self.lower.size))
        self.excess: Mask = np.zeros(self.size, bool)
        for term, tail in self._tails:
            self.tail_shares[term.rows] = min(tail.level, 1 - tail.level)
            self._inflation[term.rows] = tails.normal_deviation(tail)
            self.excess[term.features.start + 1] = True
        self.on_tail: Mask = self.tail_shares < 1
        self.is_mean = ~self.on_tail
        self.is_mean[[term.rows.start for term in self.composite]] = False

    def features(self, draws: Draws, first: int, smoothed: bool) -> Array:
        """Return the features of the samples from `first` on, with axes (sample, point, feature).

        A `smoothed` quantile or probability has a slight bias, and far less noise in its differences.
        """
        parts = [draws.values[name] for name in self._places]
        for term in self.terms:
            if isinstance(stated := term.stated, Quantile | CVaR | Probability):
                samples, whole = draws.values[stated.name], stated.name in self.layout.whole
                if isinstance(term.modelled, Probability):
                    parts.append(tails.events(term.modelled, samples, smoothed and not whole)[0])
                    continue
                if isinstance(stated, Probability):
                    samples = tails.dithered(samples, first, tails.threshold(stated), whole)
                parts += [samples, samples]
        return self.with_excesses(np.concatenate(parts, axis=2), smoothed)

    def with_excesses(self, features: Array, smoothed: bool) -> Array:
        """Fill in each tail's excess from its output, over the samples along the first axis."""
        for term, tail in self._tails:
            at = term.features.start
            features[..., at + 1] = tails.excesses(tail, features[..., at], smoothed)
        return features

    def gradients(self, slopes: Draws, values: Draws | None) -> Array:
        """Return the features' gradients, with axes (sample, point, feature, variable).

        Tails and events need the `values` of the same calls. An output without a gradient is constant.
        """
        size, points, _, variables = next(iter(slopes.gradients.values())).shape
        found = np.zeros((size, points, self.size, variables))
        for name in self._places.keys() & slopes.gradients.keys():
            found[:, :, self._places[name]] = slopes.gradients[name]
        for term in self.terms:
            if isinstance(modelled := term.modelled, Quantile | CVaR | Probability):
                at, own = term.features.start, slopes.gradients[modelled.name][:, :, 0]
                found[:, :, at] = own
                if values is None:
                    continue
                samples = values.values[modelled.name][:, :, 0]
                if isinstance(modelled, Probability):
                    found[:, :, at] *= tails.events(modelled, samples, True)[1][..., None]
                else:
                    found[:, :, at + 1] = tails.excess_gradients(modelled, samples, own)
        return found

    def rows(self, x: Array, means: Array) -> Array:
        """Return all rows at a point. An excess that is not known counts as zero."""
        rows = self._sums(means)
        for term in self.composite:
            rows[term.rows] = self._composite(term, x, means)
        rows[0] *= self.sign
        return rows

    def objective(self, points: Array, means: Array) -> Array:
        """Return the first row at several points."""
        term = self.terms[0]
        if term not in self.composite[:1]:
            return self.sign * self._sums(means)[:, 0]
        answered = np.isfinite(means[:, term.features]).all(axis=1)
        values = np.full(len(points), np.nan)
        values[answered] = [self._composite(term, points[at], means[at]) for at in np.flatnonzero(answered)]
        return self.sign * values

    def changes(self, x: Array, means: Array, deviations: Array) -> Array:
        """Return the change of all rows, to first order, for changes of the means along the last axis."""
        changes = self._sums(deviations)
        for term in self.composite:
            changes[..., term.rows.start] = deviations @ self._in_means(term, x, means)
        changes[..., 0] *= self.sign
        return changes

    def deviations(self, x: Array, means: Array, noise: Array) -> Array:
        """Return about one sample's deviation in each row, if its features deviate by `noise`."""
        deviations = noise[self.leading] * self._inflation
        for term in self.composite:
            deviations[term.rows] = np.linalg.norm(self._in_means(term, x, means) * noise)
        return np.asarray(deviations)

    def derivatives(self, x: Array, means: Array, rows: Indices, scale: Array) -> tuple[Array, Array]:
        """Return the derivatives of some rows in the means, and in x at fixed means."""
        in_means, in_x = np.zeros((rows.size, self.size)), np.zeros((rows.size, x.size))
        each, on_tail = np.arange(rows.size), self.on_tail[rows]
        in_means[each, self.leading[rows]] = 1.0
        in_means[each[on_tail], self.leading[rows[on_tail]] + 1] = 1.0
        for term in self.composite:
            if (chosen := rows == term.rows.start).any():
                in_means[chosen] = self._in_means(term, x, means)
                in_x[chosen] = self._in_x(term, x, means, scale)
        signs = np.where(rows == 0, self.sign, 1.0)[:, None]
        return signs * in_means, signs * in_x

    def features_of(self, rows: Indices, x: Array, means: Array) -> Mask:
        """Mark the features that these rows depend on near a point."""
        chosen = np.isin(np.arange(self.lower.size), rows)
        marks = np.zeros(self.size, bool)
        for term in self.composite:
            if chosen[term.rows.start]:
                marks[self._arguments(term, x, means)] = True
            chosen[term.rows] = False
        marks[self.leading[chosen]] = True
        marks[self.leading[chosen & self.on_tail] + 1] = True
        return marks

    def places_of(self, name: str) -> Indices:
        """Return the features that are an output's own entries."""
        return np.arange(self._places[name].start, self._places[name].stop)

    def slacks(self, rows: Array) -> Array:
        """Return the distance from each row to its nearer limit, which is negative beyond it."""
        return np.asarray(np.minimum(rows - self.lower, self.upper - rows))

    def _sums(self, means: Array) -> Array:
        sums = means[..., self.leading]
        if self._tails:
            sums[..., self.on_tail] += np.nan_to_num(means[..., self.leading[self.on_tail] + 1])
        return sums

    def _named(self, means: Array) -> Mapping[str, Array]:
        return {name: means[at].reshape(self.layout.shapes[name]) for name, at in self._places.items()}

    def _composite(self, term: Term, x: Array, means: Array) -> float:
        if isinstance(term.modelled, OfMeans):
            return value_of(term.modelled, x, self._named(means))
        assert isinstance(term.modelled, LeastSquares)
        residuals = means[term.features] - term.modelled.target
        return float(residuals @ _weighed(term.modelled, residuals))

    def _arguments(self, term: Term, x: Array, means: Array) -> Indices:
        if not isinstance(term.modelled, OfMeans):
            return np.arange(term.features.start, term.features.stop)
        names = sorted(names_read(term.modelled, x, self._named(means)))
        return np.concatenate([np.zeros(0, np.intp), *map(self.places_of, names)])

    def _in_means(self, term: Term, x: Array, means: Array) -> Array:
        slopes = np.zeros(self.size)
        if isinstance(term.modelled, LeastSquares):
            slopes[term.features] = 2 * _weighed(term.modelled, means[term.features] - term.modelled.target)
            return slopes
        for at in self._arguments(term, x, means):
            ahead, behind = means.copy(), means.copy()
            width = _WIDTH * (abs(means[at]) or _WIDTH)
            ahead[at] += width
            behind[at] -= width
            rise = self._composite(term, x, ahead) - self._composite(term, x, behind)
            slopes[at] = rise / (ahead[at] - behind[at])
        return np.nan_to_num(slopes, posinf=0.0, neginf=0.0)

    def _in_x(self, term: Term, x: Array, means: Array, scale: Array) -> Array:
        slopes = np.zeros(x.size)
        for at, step in enumerate(np.diag(_WIDTH * scale) if isinstance(term.modelled, OfMeans) else ()):
            ahead, behind = np.clip([x + step, x - step], self.problem.lower, self.problem.upper)
            if span := ahead[at] - behind[at]:
                rise = self._composite(term, ahead, means) - self._composite(term, behind, means)
                slopes[at] = rise / span
        return np.nan_to_num(slopes, posinf=0.0, neginf=0.0)


def in_blocks(samples: Array, most: int) -> Array:
    """Return at most so many stand-ins for the samples, with the same mean and about the same error."""
    if (size := len(samples)) <= most:
        return samples
    mean = samples.mean(axis=0)
    sums = np.add.reduceat(samples - mean, np.arange(most) * size // most)
    return np.asarray(mean + sums * (most / size))


def error_draws(blocks: Array) -> Array:
    """Return draws whose sums of products are the covariance of the mean over the first axis."""
    return np.asarray((blocks - blocks.mean(axis=0)) / sqrt(len(blocks) * (len(blocks) - 1)))


def _output_places(statistics: Sequence[Statistic], layout: Layout) -> tuple[dict[str, slice], int]:
    """Return the features of each output whose mean is needed, the objective's first, and their number."""
    names = [each.name for each in statistics if isinstance(each, Mean | LeastSquares)]
    if any(isinstance(each, OfMeans) for each in statistics):
        names += layout.shapes
    places, count = {}, 0
    for name in dict.fromkeys(names):
        places[name] = slice(count, count + prod(layout.shapes[name]))
        count = places[name].stop
    return places, count


def _modelled(
    stated: Statistic, lower: Array | float, upper: Array | float
) -> tuple[Statistic, Array | float, Array | float]:
    """Return a statistic and its limits, with P(Y > t) ≤ α as the 1 − α quantile ≤ t."""
    limits = [limit for limit in np.append(lower, upper) if np.isfinite(limit)]
    if not isinstance(stated, Probability) or len(limits) != 1 or not 0 < limits[0] < 1:
        return stated, lower, upper
    above, threshold = stated.above is not None, tails.threshold(stated)
    quantile = Quantile(stated.name, float(1 - limits[0] if above else limits[0]))
    at_most = np.isfinite(upper).all() == above
    return (quantile, -np.inf, threshold) if at_most else (quantile, threshold, np.inf)


def _weighed(statistic: LeastSquares, residuals: Array) -> Array:
    weights = statistic.weights
    return residuals if weights is None else weights * residuals if weights.ndim == 1 else weights @ residuals
