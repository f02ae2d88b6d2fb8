"""Where the oracle may be called: inside the bounds and the linear constraints marked `keep_feasible`."""

import numpy as np
from numpy.linalg import matrix_rank
from numpy.random import Generator
from scipy import sparse
from scipy.sparse.linalg import splu

from ...arrays import Array, Indices, Mask, Matrix
from ...errors import InputError
from ...problem import Problem
from .constants import SHARE_OF_ROOM
from .steps.face import DENSE_VARIABLES
from .steps.quadratic import Limits, Programs, is_small

_BLOCKED = 1e-7
_NEARBY = 8.0


class Domain:
    """The polyhedron of allowed points. Directions are columns, in the user's units."""

    def __init__(self, problem: Problem, scale: Array) -> None:
        constraints = problem.constraints
        self.lower, self.upper, self.integers = problem.lower, problem.upper, problem.integers
        kept = constraints.kept
        self._rows = sparse.csr_array(
            constraints.jacobian(problem.x0)[kept] if kept.any() else (0, problem.x0.size)
        )
        self._low, self._high = constraints.lower[kept], constraints.upper[kept]
        self.start = self._enter(problem.x0, scale)
        """The allowed point nearest to x0."""
        self.movable = np.flatnonzero(self.lower < self.upper)
        """The variables that probes can change: none, if the limits leave a single point."""
        equalities = self._rows[self._low == self._high][:, self.movable]
        count = self.movable.size
        if (
            0 < count <= min(equalities.shape[0], DENSE_VARIABLES)
            and matrix_rank(equalities.toarray()) == count
        ):
            self.movable = self.movable[:0]
        elif self._low.size and 0 < count <= DENSE_VARIABLES and not self.directions(self.start, scale).nnz:
            # Inequalities can hem a point in too.
            self.movable = self.movable[:0]

    def _enter(self, x: Array, scale: Array) -> Array:
        if not self._low.size:
            return x
        programs, weights = self._programs(scale)
        for _ in range(3):
            values = self._rows @ x
            low, high = weights * (self._low - values), weights * (self._high - values)
            if np.maximum(low, -high).max() <= 1e-14:
                break
            solution = programs.nearest(Limits(low, high, (self.lower - x) / scale, (self.upper - x) / scale))
            if solution is None:
                raise InputError(
                    "No point satisfies both the bounds and the constraints marked keep_feasible, so the "
                    "oracle can't be called anywhere. Check their limits."
                )
            x = self.clip(x + scale * solution.step)
        return x

    def clip(self, points: Array) -> Array:
        """Remove the rounding error by which points may have crossed a bound."""
        return np.clip(points, self.lower, self.upper)

    def room(self, x: Array, directions: Matrix) -> tuple[Array, Array]:
        """Return how many times each direction fits forward and backward. They must keep the equalities."""
        directions = sparse.csc_array(directions)
        forward, backward = np.full((2, directions.shape[1]), np.inf)
        ranged = self._low < self._high
        sides = [(directions, self.upper - x, x - self.lower)]
        if ranged.any():
            rows = self._rows[ranged]
            rates = (rows @ directions).toarray()
            rates[np.abs(rates) <= 1e-12 * (abs(rows) @ abs(directions)).toarray()] = 0.0
            sides.append(
                (sparse.csc_array(rates), self._high[ranged] - rows @ x, rows @ x - self._low[ranged])
            )
        for rates, above, below in sides:
            entries = rates.tocoo()
            entries.eliminate_zeros()
            for room, sign in ((forward, 1), (backward, -1)):
                slack = np.where(sign * entries.data > 0, above[entries.row], below[entries.row])
                np.minimum.at(room, entries.col, np.maximum(slack, 0.0) / np.abs(entries.data))
        return forward, backward

    def directions(self, x: Array, widths: Array, variables: Indices | None = None) -> Matrix:
        """Return independent directions with room on one side at least, each about one width long.

        They span all allowed moves of `variables`. They are the axes, except where kept rows tie variables
        together; there they are the edges of the nearest corner, such as e_i - e_j for shares that sum to 1.
        """
        variables = self.movable if variables is None else variables
        axes = sparse.csc_array(
            (widths[variables], (variables, np.arange(variables.size))), (x.size, variables.size)
        )
        tied = abs(self._rows @ axes).sum(axis=0) > 0
        if not tied.any():
            return axes
        edges = sparse.csc_array(axes[:, tied] @ self._edges(x, widths[variables[tied]], variables[tied]))
        blocked = np.maximum(*self.room(x, edges)) < _BLOCKED
        parts = [axes[:, ~tied], edges[:, ~blocked]]
        if blocked.any():
            tilted = self._tilt(x, widths, edges[:, blocked].toarray())
            parts.append(sparse.csc_array(tilted[:, np.maximum(*self.room(x, tilted)) >= _BLOCKED]))
        return sparse.hstack(parts, format="csc")

    def whole_directions(self, x: Array, widths: Array, variables: Indices | None = None) -> Matrix:
        """Return `directions` that move integers by single units, and apart from the other variables.

        An integer moves alone, unless an equality makes it trade with another.
        """
        variables = self.movable if variables is None else variables
        if not self.integers[variables].any():
            return self.directions(x, widths, variables)
        equalities = abs(self._rows[self._low == self._high])
        tied = (equalities[equalities @ (1.0 * self.integers) > 0].sum(axis=0) > 0)[variables]
        whole = self.integers[variables]
        trades = self.directions(x, np.ones(x.size), variables[tied])
        if (tied & ~whole).any() or np.abs(trades.data - np.rint(trades.data)).max(initial=0.0) > 1e-9:
            raise InputError(
                "An equality marked keep_feasible ties integer variables to continuous ones, or by unequal "
                "coefficients, so a move by one unit can't keep to it. Remove the mark: the answer will "
                "still satisfy the equality."
            )
        units = sparse.eye_array(x.size, format="csc")[:, variables[whole & ~tied]]
        others = self.directions(x, widths, variables[~whole])
        return sparse.hstack([units, trades.rint(), others], format="csc")

    def contains(self, points: Array) -> Mask:
        values = (self._rows @ points.T).T
        slack = 1e-9 * (1 + np.abs(values))
        within = ((self._low - slack <= values) & (values <= self._high + slack)).all(axis=1)
        return np.asarray(within & ((self.lower <= points) & (points <= self.upper)).all(axis=1))

    def line(self, x: Array, widths: Array, rng: Generator, share: float = 0.5) -> Array:
        """Return a random move of each variable by about its width, up to `share` of the way to a limit."""
        directions = self.directions(x, widths)
        forward, backward = self.room(x, directions)
        forward, backward = np.minimum(share * forward, 1.0), np.minimum(share * backward, 1.0)
        ahead = rng.random(forward.size) * (forward + backward) < forward
        lengths = np.where(ahead, forward, backward) * rng.uniform(0.5, 1.0, ahead.size)
        move = directions @ np.where(ahead, lengths, -lengths)
        return np.asarray(move * min(1.0, self.room(x, move[:, None])[0][0] * share))

    def confine(self, x: Array, moves: Array, widths: Array, variables: Indices | None) -> Array:
        """Return the points x + `moves`, a row each, drawn back to short of any limit.

        Each of the `directions` is cut back by itself, so that a move slides along a limit that it meets.
        """
        if not self._low.size:
            return np.asarray(
                x + np.clip(moves, SHARE_OF_ROOM * (self.lower - x), SHARE_OF_ROOM * (self.upper - x))
            )
        directions = self.directions(x, widths, variables)
        forward, backward = (SHARE_OF_ROOM * room for room in self.room(x, directions))
        moves = directions @ np.clip(moves @ dual_basis(directions, widths), -backward, forward).T
        return self.clip(x + (moves * np.minimum(1.0, SHARE_OF_ROOM * self.room(x, moves)[0])).T)

    def inset(self, x: Array, widths: Array) -> Array:
        """Return x moved one width away from any limit that is nearer, or else to halfway between two."""
        directions = self.directions(x, widths)
        forward, backward = np.minimum(self.room(x, directions), 2.0)
        least = np.minimum(1.0, (forward + backward) / 2)
        move = directions @ (np.maximum(least - backward, 0.0) - np.maximum(least - forward, 0.0))
        return self.clip(x + move * min(1.0, self.room(x, move[:, None])[0][0] / 2))

    def _programs(self, scale: Array) -> tuple[Programs, Array]:
        matrix = self._rows @ sparse.diags_array(scale)
        weights = 1 / np.maximum(np.sqrt((matrix * matrix).sum(axis=1)), 1e-150)
        matrix = sparse.csr_array(sparse.diags_array(weights) @ matrix)
        return Programs(matrix.toarray() if is_small(matrix) else matrix), weights

    def _edges(self, x: Array, widths: Array, variables: Indices) -> Matrix:
        """Return the edges of the nearest corner, found as the simplex method would.

        Each nearby inequality gets a slack variable. Those variables with the most room form a basis, and
        make up for a move of any other.
        """
        rows = self._rows[:, variables].toarray() * widths
        lengths = np.maximum(np.linalg.norm(rows, axis=1), 1e-150)
        values, equal = self._rows @ x, self._low == self._high
        slack = np.minimum(self._high - values, values - self._low) / lengths
        near = equal | (slack < _NEARBY)
        columns = np.hstack([(rows / lengths[:, None])[near], np.eye(near.sum())[:, ~equal[near]]])
        room = np.append(np.minimum(self.upper - x, x - self.lower)[variables] / widths, slack[near & ~equal])
        basic, spanned = np.zeros(room.size, bool), np.zeros((0, len(columns)))
        for index in np.argsort(-room, kind="stable"):
            if len(spanned) == len(columns):
                break
            new = columns[:, index] - spanned.T @ (spanned @ columns[:, index])
            if (length := np.linalg.norm(new)) > 1e-6 * np.linalg.norm(columns[:, index]):
                basic[index], spanned = True, np.vstack([spanned, new / length])
        offsets = np.linalg.solve(spanned @ columns[:, basic], -spanned @ columns[:, ~basic])
        offsets[np.abs(offsets) < 1e-13] = 0.0
        axes = sparse.eye_array(variables.size, room.size, format="csc")
        edges = axes[:, ~basic] + axes[:, basic] @ sparse.csc_array(offsets)
        return edges @ sparse.diags_array(1 / abs(edges).max(axis=0).toarray()) if edges.nnz else edges

    def _tilt(self, x: Array, widths: Array, blocked: Array) -> Array:
        """Lean directions that a degenerate corner blocks toward the inside of the region."""
        programs, weights = self._programs(widths)
        values, equal, fixed = self._rows @ x, self._low == self._high, self.lower == self.upper

        def leave(slack: Array, held: Array) -> Array:
            return np.where(held, 0.0, np.where(slack < _BLOCKED, 1.0, -np.inf))

        inward = programs.nearest(
            Limits(
                leave(weights * (values - self._low), equal),
                -leave(weights * (self._high - values), equal),
                leave((x - self.lower) / widths, fixed),
                -leave((self.upper - x) / widths, fixed),
            )
        )
        if inward is None:
            return blocked
        scaled = blocked / widths[:, None]
        tilted = scaled + 1.1 * np.linalg.norm(scaled, axis=0) * inward.step[:, None]
        return np.asarray(widths[:, None] * tilted / np.abs(tilted).max(axis=0))


def dual_basis(directions: Matrix, scale: Array) -> Matrix:
    """Return the P with P'D = I for the columns D, whose columns are shortest in scaled variables.

    P' takes a move to its multiples of the directions, and P takes slopes along them to a gradient.
    """
    scaled = sparse.csc_array(sparse.diags_array(1 / scale) @ directions)
    gram = sparse.csc_array(scaled.T @ scaled)
    if gram.nnz == gram.shape[0]:
        inverse = sparse.diags_array(1 / gram.diagonal())
    else:
        inverse = sparse.csc_array(splu(gram).solve(np.eye(gram.shape[0])))
    return sparse.csr_array(sparse.diags_array(1 / scale) @ scaled @ inverse)
