"""Gradients at several points under common random numbers: from `grad`, or from values in two ways."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ....arrays import Array, Matrix
from ....sampling.batch import Batch
from ....sampling.moments import Moments
from ...base import Rounds
from ..geometry.probing import Region
from ..pooling import COVARIANCE_VARIABLES

_GROUPS = 4


@dataclass(frozen=True)
class Request:
    """Batches, and how to read their statistics as those of the wanted combinations of gradients."""

    batches: tuple[Batch, ...]
    read: Callable[[Sequence[Moments]], Moments] = lambda statistics: statistics[0]


def draw(requests: list[Request]) -> Rounds[list[Moments] | None]:
    """Run the requests in one round. Return their statistics, or None if a call failed."""
    statistics = iter((yield [batch for request in requests for batch in request.batches]))
    answers = [request.read([next(statistics) for _ in request.batches]) for request in requests]
    finite = all(np.isfinite(each.mean).all() and np.isfinite(each.scatter).all() for each in answers)
    return answers if finite else None


class Gradients(Protocol):
    calls: int
    """The calls that one sample's gradient costs, at most."""
    least_size: int

    def request(self, points: Array, combinations: Array, widths: Array, first: int, size: int) -> Request:
        """Ask for `combinations` @ (the gradients at `points`), flattened. `widths` suit a difference."""


class OracleGradients:
    calls = 1
    least_size = 2

    def request(self, points: Array, combinations: Array, widths: Array, first: int, size: int) -> Request:
        contrasts = None if combinations.size == 1 else sparse.csr_array(combinations)
        return Request(
            (Batch("grad", points, first, size, contrasts, _with_covariance(points, combinations)),)
        )


class ForwardDifferences:
    """One difference for each direction that the region allows, from a base value that they share."""

    least_size = 2

    def __init__(self, region: Region) -> None:
        self._region = region
        self.calls = region.movable.size + 1

    def request(self, points: Array, combinations: Array, widths: Array, first: int, size: int) -> Request:
        """As for `Gradients`. F at each point follows the gradients, combined in the same way."""
        stencils = [self._stencil(x, self._region.directions(x, widths), widths) for x in points]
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
        return bool((np.maximum(*self._region.room(x, directions)) >= 1).all())

    def _stencil(self, x: Array, directions: Matrix, widths: Array) -> tuple[Array, Matrix]:
        forward, backward = self._region.room(x, directions)
        lengths = np.where(
            forward >= np.minimum(backward, 1.0), np.minimum(forward, 1.0), -np.minimum(backward, 1.0)
        )
        probes = self._region.clip(x + (directions @ sparse.diags_array(lengths)).T.toarray())
        # The moves as rounded, not as intended, are what the differences belong to.
        weights = lift(sparse.csc_array((probes - x).T), widths)
        base = sparse.csr_array(-weights.sum(axis=1)[:, None])
        return np.vstack([x, probes]), sparse.csr_array(sparse.hstack([base, weights]))


class GaussianSmoothing:
    """The paper's estimator. Points share ξ and v, and the noise of a combination is read from groups."""

    calls = 2
    least_size = 2 * _GROUPS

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


def lift(directions: Matrix, widths: Array) -> Matrix:
    """Return the matrix that turns slopes along the columns into the shortest such scaled gradient."""
    scaled = sparse.csc_array(sparse.diags_array(1 / widths) @ directions)
    gram = sparse.csc_array(scaled.T @ scaled)
    if gram.nnz == gram.shape[0]:
        inverse = sparse.diags_array(1 / gram.diagonal())
    else:
        inverse = sparse.csc_array(splu(gram).solve(np.eye(gram.shape[0])))
    return sparse.csr_array(sparse.diags_array(1 / widths) @ scaled @ inverse)


def _with_covariance(points: Array, combinations: Array) -> bool:
    return bool(points.shape[1] <= COVARIANCE_VARIABLES and len(combinations) <= 3)
