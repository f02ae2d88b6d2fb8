"""Counts, means and second moments, merged along one fixed binary tree over a batch's leaves.

Every merge is elementwise arithmetic, so it gives exactly the same result alone or stacked with others.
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


def merged(left: Moments, right: Moments) -> Moments:
    """Combine two groups (Chan, Golub and LeVeque), or two stacks of groups."""
    count = left.count + right.count
    gap = right.mean - left.mean
    square = gap * gap if left.scatter.ndim == gap.ndim else gap[..., :, None] * gap[..., None, :]
    square *= left.count * right.count / count
    square += left.scatter + right.scatter
    return Moments(count, left.mean + gap * (right.count / count), square)


def of_leaf(samples: Array, covariance: bool) -> Moments:
    """Return the moments of one leaf, from its samples as rows."""
    # NumPy's loops are quick along the longer axis.
    centred = samples.T.copy(order="C" if len(samples) > samples.shape[1] else "F")
    mean = np.einsum("ij->i", centred) / len(samples)
    centred -= mean[:, None]
    scatter = centred @ centred.T if covariance else np.einsum("ij,ij->i", centred, centred)
    return Moments(len(samples), mean, scatter)


def of_block(samples: Array, covariance: bool) -> Moments:
    """Return the tree node above 2^k one-sample leaves, a level at a time."""
    count, width = samples.shape
    if count == 1:
        return Moments(1, samples[0].copy(), np.zeros((width, width) if covariance else width))
    level = Moments(1, samples, np.zeros((count, 1, 1) if covariance else (count, 1)))
    while len(level.mean) > 1:
        left = Moments(level.count, level.mean[::2], level.scatter[::2])
        level = merged(left, Moments(level.count, level.mean[1::2], level.scatter[1::2]))
    return Moments(count, level.mean[0], level.scatter[0])


def aligned_blocks(start: int, stop: int) -> Iterator[tuple[int, int]]:
    """Cover a run of leaves with tree nodes (first leaf, number of leaves)."""
    while start < stop:
        span = 1 << ((stop - start).bit_length() - 1)
        span = min(span, start & -start) if start else span
        yield start, span
        start += span


class Tree:
    """The finished nodes of a batch's tree, keyed by (first leaf, leaves). Siblings merge at once."""

    def __init__(self) -> None:
        self.nodes: dict[tuple[int, int], Moments] = {}

    def add(self, start: int, span: int, node: Moments) -> None:
        while (sibling := self.nodes.pop((start ^ span, span), None)) is not None:
            node = merged(sibling, node) if start & span else merged(node, sibling)
            start, span = start & ~span, 2 * span
        self.nodes[start, span] = node

    def root(self) -> Moments:
        """Return the moments of a complete batch."""
        node: Any = None
        for key in sorted(self.nodes, reverse=True):
            node = self.nodes[key] if node is None else merged(self.nodes[key], node)
        assert isinstance(node, Moments)
        return node
