"""Counts, means and second moments, merged along one fixed binary tree over a batch's leaves.

Every merge is elementwise arithmetic, so it gives the same bits alone or stacked with others.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array


@dataclass(frozen=True)
class Moments:
    """`scatter` sums the squared deviations from `mean`: a vector, or the whole matrix of products."""

    count: int
    mean: Array
    scatter: Array

    @property
    def spread(self) -> Array:
        """The sample variances, or the covariance matrix; zero for a single sample."""
        return self.scatter / max(self.count - 1, 1)

    @property
    def variance(self) -> Array:
        """The sample variance of each entry."""
        return self.spread if self.scatter.ndim == 1 else np.diagonal(self.spread)

    @property
    def stderr(self) -> Array:
        """The standard error of each entry of the mean."""
        return np.sqrt(self.variance / self.count)


def _merge(left: Moments, right: Moments) -> Moments:
    """Combine two groups (Chan, Golub and LeVeque), or two stacks of groups."""
    count = left.count + right.count
    gap = right.mean - left.mean
    square = gap * gap if left.scatter.ndim == gap.ndim else gap[..., :, None] * gap[..., None, :]
    scatter = left.scatter + right.scatter + square * (left.count * right.count / count)
    return Moments(count, left.mean + gap * (right.count / count), scatter)


def of_leaf(samples: Array, covariance: bool) -> Moments:
    """Return the moments of one leaf, from its samples as rows."""
    mean = np.einsum("ij->j", samples) / len(samples)
    centred = samples - mean
    scatter = centred.T @ centred if covariance else np.einsum("ij,ij->j", centred, centred)
    return Moments(len(samples), mean, scatter)


def of_block(samples: Array, covariance: bool) -> Moments:
    """Return the tree node above 2^k one-sample leaves, a level at a time."""
    level = Moments(1, samples, np.zeros((len(samples), 1, 1) if covariance else (len(samples), 1)))
    if len(samples) == 1:
        return of_leaf(samples, covariance)
    while len(level.mean) > 1:
        level = _merge(
            *(Moments(level.count, level.mean[side::2], level.scatter[side::2]) for side in (0, 1))
        )
    return Moments(level.count, level.mean[0], level.scatter[0])


def aligned_blocks(start: int, stop: int, most: int) -> Iterator[tuple[int, int]]:
    """Cover a run of leaves with tree nodes (first leaf, number of leaves) of at most `most` leaves."""
    while start < stop:
        span = 1 << (min(stop - start, most).bit_length() - 1)
        span = min(span, start & -start) if start else span
        yield start, span
        start += span


class Tree:
    """The finished nodes of a batch's tree, keyed by (first leaf, number of leaves). Siblings merge at once."""

    def __init__(self) -> None:
        self.nodes: dict[tuple[int, int], Moments] = {}

    def add(self, start: int, span: int, node: Moments) -> None:
        while (sibling := self.nodes.pop((start ^ span, span), None)) is not None:
            node = _merge(sibling, node) if start & span else _merge(node, sibling)
            start, span = start & ~span, 2 * span
        self.nodes[start, span] = node

    def root(self) -> Moments:
        """Return the moments of a complete batch."""
        node: Any = None
        for key in sorted(self.nodes, reverse=True):
            node = self.nodes[key] if node is None else _merge(self.nodes[key], node)
        assert isinstance(node, Moments)
        return node
