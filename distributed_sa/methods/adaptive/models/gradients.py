"""Gradients at several points under common random numbers: from `grad`, or from values in two ways."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse

from ....arrays import Array, Matrix
from ....sampling.batch import Batch
from ....sampling.moments import Moments
from ...base import Rounds
from ..constants import COVARIANCE_VARIABLES
from ..domain import Domain, dual_basis
from ..estimates import Estimate

_GROUPS = 4


@dataclass(frozen=True)
class Request:
    """Batches, and how to read their statistics as those of the wanted combinations of gradients."""

    batches: tuple[Batch, ...]
    read: Callable[[Sequence[Moments]], Moments] = lambda statistics: statistics[0]


def draw(requests: list[Request]) -> Rounds[list[Moments] | None]:
    """Run the requests in one round. Return their statistics, or None if a call failed."""
    answers = yield from draw_each(requests)
    return answers if all(map(is_finite, answers)) else None


def draw_each(requests: list[Request]) -> Rounds[list[Moments]]:
    statistics = iter((yield [batch for request in requests for batch in request.batches]))
    return [request.read([next(statistics) for _ in request.batches]) for request in requests]


def is_finite(moments: Moments) -> bool:
    return bool(np.isfinite(moments.mean).all() and np.isfinite(moments.scatter).all())


def part(moments: Moments, entries: slice) -> Array:
    """Return the one-sample covariance of some entries."""
    spread = moments.spread
    return spread[entries, entries] if spread.ndim == 2 else spread[entries]


def estimate(moments: Moments, entries: slice) -> Estimate:
    """Return the mean of some entries, with its covariance."""
    return Estimate(moments.mean[entries], part(moments, entries) / moments.count)


class GradientSource(Protocol):
    calls: int
    """The calls that one sample's gradient costs, at most."""
    least_size: int
    whole_covariance: bool
    """Whether a request's covariance rests on each sample, so that one entry can be regressed on others."""
    gives_values: bool
    """Whether F at the points follows the gradients in a request's statistics, combined in the same way."""

    def request(self, points: Array, combinations: Array, widths: Array, first: int, size: int) -> Request:
        """Ask for `combinations` @ (the gradients at `points`), flattened. `widths` suit a difference."""


class OracleGradients:
    calls = 1
    whole_covariance = True
    least_size = 2
    gives_values = False

    def request(self, points: Array, combinations: Array, widths: Array, first: int, size: int) -> Request:
        contrasts = None if combinations.size == 1 else sparse.csr_array(combinations)
        return Request(
            (Batch("grad", points, first, size, contrasts, _with_covariance(points, combinations)),)
        )


class ForwardDifferences:
    """One difference for each direction that the domain allows, from a base value that they share."""

    least_size = 2
    whole_covariance = True
    gives_values = True

    def __init__(self, domain: Domain) -> None:
        self._domain = domain
        self.calls = domain.movable.size + 1

    def request(self, points: Array, combinations: Array, widths: Array, first: int, size: int) -> Request:
        stencils = [self._stencil(x, self._domain.directions(x, widths), widths) for x in points]
        on_gradients = sparse.kron(combinations, sparse.eye_array(points.shape[1])) @ sparse.block_diag(
            [weights for _, weights in stencils]
        )
        on_values = combinations @ sparse.block_diag(
            [sparse.eye_array(1, len(probes)) for probes, _ in stencils]
        )
        contrasts = sparse.csr_array(sparse.vstack([on_gradients, sparse.csr_array(on_values)]))
        probes = np.vstack([probes for probes, _ in stencils])
        return Request(
            (Batch("fun", probes, first, size, contrasts, _with_covariance(points, combinations)),)
        )

    def along(self, x: Array, directions: Array, widths: Array, first: int, size: int) -> Request:
        """Ask for the gradient at x along some directions alone."""
        probes, weights = self._stencil(x, sparse.csc_array(directions), widths)
        return Request((Batch("fun", probes, first, size, weights, covariance=True),))

    def fits(self, x: Array, directions: Array) -> bool:
        """Tell whether each direction has room on one side of x."""
        return bool((np.maximum(*self._domain.room(x, directions)) >= 1).all())

    def _stencil(self, x: Array, directions: Matrix, widths: Array) -> tuple[Array, Matrix]:
        forward, backward = self._domain.room(x, directions)
        lengths = np.where(
            forward >= np.minimum(backward, 1.0), np.minimum(forward, 1.0), -np.minimum(backward, 1.0)
        )
        probes = self._domain.clip(x + (directions @ sparse.diags_array(lengths)).T.toarray())
        # The moves as rounded, not as intended, are what the differences belong to.
        weights = dual_basis(sparse.csc_array((probes - x).T), widths)
        base = sparse.csr_array(-weights.sum(axis=1)[:, None])
        return np.vstack([x, probes]), sparse.csr_array(sparse.hstack([base, weights]))


class GaussianSmoothing:
    """The paper's estimator. Points share ξ and v, and the noise of a combination is read from groups."""

    calls = 2
    whole_covariance = False
    least_size = 2 * _GROUPS
    gives_values = False

    def request(self, points: Array, combinations: Array, widths: Array, first: int, size: int) -> Request:
        smoothing, full = float(widths.min()), _with_covariance(points, combinations)
        if len(points) == 1:
            return Request((Batch("fun", points, first, size, covariance=full, smoothing=smoothing),))
        edges = np.linspace(0, size, _GROUPS + 1).astype(int)
        counts = np.diff(edges)

        def read(statistics: Sequence[Moments]) -> Moments:
            means = np.array([each.mean for each in statistics]).reshape(_GROUPS, *points.shape)
            groups = (combinations @ means).reshape(_GROUPS, -1)
            mean = counts @ groups / size
            gaps = (groups - mean) * np.sqrt(counts * (size - 1) / (_GROUPS - 1))[:, None]
            return Moments(size, mean, gaps.T @ gaps if full else (gaps * gaps).sum(axis=0))

        batches = (
            Batch("fun", x[None], first + int(start), int(count), smoothing=smoothing)
            for start, count in zip(edges, counts, strict=False)
            for x in points
        )
        return Request(tuple(batches), read)


def _with_covariance(points: Array, combinations: Array) -> bool:
    return bool(points.shape[1] <= COVARIANCE_VARIABLES and len(combinations) <= 3)
