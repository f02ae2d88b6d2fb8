"""Gradients at several points under common random numbers: from `grad`, or from values in two ways."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from scipy import sparse

from .....arrays import Array, Matrix
from .....sampling.batch import Batch
from ...constants import COVARIANCE_VARIABLES
from ...domain import Domain, dual_basis
from .readings import Query, Reading

SMOOTHING_GROUPS = 4


class GradientSource(Protocol):
    calls: int
    """The calls that one sample's gradient costs, at most."""
    whole_covariance: bool
    """Whether a query's covariance rests on each sample, so that one entry can be regressed on others."""
    gives_values: bool
    """Whether F at the points follows the gradients in a query's statistics, combined in the same way."""

    def query(self, points: Array, combinations: Array, widths: Array, first: int, size: int) -> Query:
        """Ask for `combinations` @ (the gradients at `points`), flattened. `widths` suit a difference."""


class OracleGradients:
    """A tail's gradient takes the value of each sample too, to rank it."""

    whole_covariance = True
    gives_values = False

    def __init__(self, ranked: bool, joint: bool) -> None:
        self.calls = 1 + (ranked and not joint)

    def query(self, points: Array, combinations: Array, widths: Array, first: int, size: int) -> Query:
        contrasts = None if combinations.size == 1 else sparse.csr_array(combinations)
        return Query((Batch("grad", points, first, size, contrasts, _with_covariance(points, combinations)),))


class ForwardDifferences:
    """One difference for each direction that the domain allows, from a base value that they share."""

    whole_covariance = True
    gives_values = True

    def __init__(self, domain: Domain) -> None:
        self._domain = domain
        self.calls = domain.movable.size + 1

    def query(self, points: Array, combinations: Array, widths: Array, first: int, size: int) -> Query:
        stencils = [self._stencil(x, self._domain.directions(x, widths), widths) for x in points]
        on_gradients = sparse.kron(combinations, sparse.eye_array(points.shape[1])) @ sparse.block_diag(
            [weights for _, weights in stencils]
        )
        on_values = combinations @ sparse.block_diag(
            [sparse.eye_array(1, len(probes)) for probes, _ in stencils]
        )
        contrasts = sparse.csr_array(sparse.vstack([on_gradients, sparse.csr_array(on_values)]))
        probes = np.vstack([probes for probes, _ in stencils])
        return Query((Batch("fun", probes, first, size, contrasts, _with_covariance(points, combinations)),))

    def along(self, x: Array, directions: Array, widths: Array, first: int, size: int) -> Query:
        """Ask for the gradient at x along some directions alone, and for the value."""
        probes, weights = self._stencil(x, sparse.csc_array(directions), widths)
        contrasts = sparse.csr_array(sparse.vstack([weights, sparse.eye_array(1, len(probes))]))
        return Query((Batch("fun", probes, first, size, contrasts, covariance=True),))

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
    gives_values = False

    def query(self, points: Array, combinations: Array, widths: Array, first: int, size: int) -> Query:
        smoothing, full = float(widths.min()), _with_covariance(points, combinations)
        if len(points) == 1:
            return Query((Batch("fun", points, first, size, covariance=full, smoothing=smoothing),))
        edges = np.linspace(0, size, SMOOTHING_GROUPS + 1).astype(int)
        counts = np.diff(edges)

        def read(readings: Sequence[Reading]) -> Reading:
            means = np.array([each.means[0] for each in readings]).reshape(SMOOTHING_GROUPS, *points.shape)
            groups = (combinations @ means).reshape(SMOOTHING_GROUPS, -1)
            mean = counts @ groups / size
            gaps = (groups - mean) * np.sqrt(counts * (size - 1) / (SMOOTHING_GROUPS - 1))[:, None]
            return Reading(
                size, mean[None], gaps.T @ gaps if full else (gaps * gaps).sum(axis=0), readings[0].weights
            )

        batches = (
            Batch("fun", x[None], first + int(start), int(count), smoothing=smoothing)
            for start, count in zip(edges, counts, strict=False)
            for x in points
        )
        return Query(tuple(batches), read)


def _with_covariance(points: Array, combinations: Array) -> bool:
    return bool(points.shape[1] <= COVARIANCE_VARIABLES and len(combinations) <= 3)
