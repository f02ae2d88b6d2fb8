"""Widely spaced points around x, and the weights that fit a quadratic to the values there."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ....arrays import Array, Matrix
from ..geometry.probing import Region


@dataclass(frozen=True)
class Stencil:
    """x, then two points along each direction u, then two for each pair of directions if `crossed`.

    The points along u are x + u and x + `second` · u, with `second` = -1, or 2 beside a limit.
    """

    points: Array
    directions: Matrix
    second: Array
    crossed: bool

    @property
    def pairs(self) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """The directions (i, j) of each curvature u_i'Hu_j that the fit gives, those with i = j first."""
        own = np.arange(self.second.size)
        rows, columns = np.triu_indices(own.size if self.crossed else 0, 1)
        return np.concatenate([own, rows]), np.concatenate([own, columns])

    def fit(self) -> Matrix:
        """Return the weights on the values that give the slope along each direction, then the curvatures."""
        second, count = self.second, self.second.size
        if self.crossed:
            offsets, (rows, columns) = _offsets(second, crossed=True).toarray(), self.pairs
            products = offsets[:, rows] * offsets[:, columns] * np.where(rows == columns, 0.5, 1.0)
            return sparse.csr_array(
                np.linalg.pinv(np.hstack([np.ones((len(offsets), 1)), offsets, products]))[1:]
            )
        on_first = np.concatenate([second / (second - 1), 2 / (1 - second)])
        on_second = np.concatenate([1 / (second * (1 - second)), 2 / (second * (second - 1))])
        twice = sparse.vstack([sparse.eye_array(count)] * 2)
        blocks = [
            -(on_first + on_second)[:, None],
            *(sparse.diags_array(each) @ twice for each in (on_first, on_second)),
        ]
        return sparse.csr_array(sparse.hstack([sparse.csr_array(block) for block in blocks]))

    def cubic_fit(self) -> tuple[Array, Matrix]:
        """Return an uncrossed stencil's points and those halfway out, and the weights for the cubics."""
        count = self.second.size
        slopes = self.fit()[:count]
        # A slope fitted at 0, 1 and s errs by -s times the cubic, and by a quarter of that at half the width.
        difference = sparse.hstack([-slopes[:, :1], slopes[:, 1:], -2 * slopes[:, 1:]])
        points = np.vstack([self.points, (self.points[1:] + self.points[0]) / 2])
        return points, sparse.csr_array(sparse.diags_array(-4 / (3 * self.second)) @ difference)


def point_count(directions: int, crossed: bool) -> int:
    """Return the number of points in a stencil."""
    return 1 + directions * (directions + 1 if crossed else 2)


def place(region: Region, x: Array, directions: Matrix, crossed: bool) -> Stencil:
    """Fit a stencil into the region."""
    directions, second = shorten(region, x, directions)
    points = region.clip(x + (_offsets(second, crossed) @ directions.T).toarray())
    return Stencil(points, directions, second, crossed)


def shorten(region: Region, x: Array, directions: Matrix) -> tuple[Matrix, Array]:
    """Return `directions` and `second`. A stencil stops halfway to a limit, where oracles may be singular."""
    forward, backward = region.room(x, directions)
    near, far = np.minimum(forward, backward) / 2, np.maximum(forward, backward) / 2
    one_sided = np.minimum(1.0, far / 2)
    # A one-sided slope has several times the noise, so a somewhat narrower central one is better.
    central = near >= one_sided / 4
    lengths = np.where(central, np.minimum(1.0, near), np.where(forward >= backward, one_sided, -one_sided))
    return sparse.csc_array(directions @ sparse.diags_array(lengths)), np.where(central, -1.0, 2.0)


def _offsets(second: Array, crossed: bool) -> Matrix:
    """Return each point's multiples of the directions, as rows."""
    axes = sparse.eye_array(second.size, format="csr")
    others = sparse.diags_array(second, format="csr")
    blocks = [sparse.csr_array((1, second.size)), axes, others]
    if crossed:
        rows, columns = np.triu_indices(second.size, 1)
        blocks += [axes[rows] + axes[columns], others[rows] + others[columns]]
    return sparse.vstack(blocks, format="csr")
