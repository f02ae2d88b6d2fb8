"""The problem as a model of the means poses it, and its Lagrangian at a point.

With m(x) the modelled means, the rows are φ(x, m(x)). The noisy rows that are in play join the exact
constraints, each with its limit drawn in by a margin. So one trust-region step serves every kind of problem.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from ...arrays import Array, Indices, Mask
from ...problem import Problem
from .constants import SECANT_WIDTH, TINY
from .statistics import Statistics
from .steps.linearization import Linearization


class Model(Protocol):
    """The features' means as functions of x."""

    def means(self, points: Array) -> Array:
        """Return the means, with a row for each point."""

    def jacobian(self, x: Array) -> Array:
        """Return their gradients at a point, with a row for each feature."""


@dataclass(frozen=True, eq=False)
class Surrogate:
    """The objective and the noisy rows in play, as exact functions.

    Attributes:
        problem: Has the exact constraints and the bounds.
        chosen: The objective's row, and then those in play.
        offsets: What samples at the current point add to each of those rows.
        margins: By how much the limits of each are drawn in.
    """

    problem: Problem
    statistics: Statistics
    model: Model
    scale: Array
    chosen: Indices
    offsets: Array
    margins: Array

    @cached_property
    def limits(self) -> tuple[Array, Array]:
        lower, upper = self.statistics.lower[self.chosen], self.statistics.upper[self.chosen]
        return lower + self.margins, upper - self.margins

    def rows(self, x: Array, means: Array | None = None) -> Array:
        """Return the rows at a point, by the model or from these `means`."""
        means = self.model.means(x[None])[0] if means is None else means
        return np.asarray(self.statistics.rows(x, means)[self.chosen] + self.offsets)

    def excess(self, rows: Array) -> Array:
        return np.asarray(rows - np.clip(rows, *self.limits))

    def gradients(self, x: Array) -> Array:
        means = self.model.means(x[None])[0]
        in_means, in_x = self.statistics.derivatives(x, means, self.chosen, self.scale)
        return np.asarray(in_means @ self.model.jacobian(x) + in_x)

    def linearized(self, exact: Linearization, limits: tuple[Array, Array]) -> Linearization:
        """Return the exact constraints at a point, followed by the noisy rows with these limits."""
        if self.chosen.size == 1:
            return exact
        constraints = self.problem.constraints.extended(
            lambda x: self.rows(x)[1:], lambda x: self.gradients(x)[1:], limits[0][1:], limits[1][1:]
        )
        return Linearization(replace(exact.problem, constraints=constraints), exact.x, self.scale)


class Lagrangian:
    """The surrogate at one point. The rows that are `binding`, or violated, count as being at their limits.

    A refit moves a noisy row a little, so the point itself never lies exactly on one.
    """

    def __init__(self, surrogate: Surrogate, exact: Linearization, binding: Mask) -> None:
        self.surrogate, self.exact, self.x, self.scale = surrogate, exact, exact.x, exact.scale
        self.means, self.jacobian = surrogate.model.means(self.x[None])[0], surrogate.model.jacobian(self.x)
        self.rows = surrogate.rows(self.x, self.means)
        self.in_means, in_x = self._derivatives(self.x, self.means)
        self._in_x, self.gradients = in_x, self.in_means @ self.jacobian + in_x
        lower, upper = surrogate.limits
        self.violated: Mask = surrogate.excess(self.rows) != 0
        held, nearer_upper = binding | self.violated, upper - self.rows < self.rows - lower
        at_lower, at_upper = (held & (side | (lower == upper)) for side in (~nearer_upper, nearer_upper))
        limits = np.where(at_lower, self.rows, lower), np.where(at_upper, self.rows, upper)
        self.here = surrogate.linearized(exact, limits)
        self.split = self.here.split(self.gradients[0])
        self.exact_multipliers, noisy = np.split(self.split.multipliers, [exact.values.size])
        self.multipliers = np.append(1.0, noisy)
        """The weight of the objective and of each noisy row."""
        self.weights = self.multipliers @ self.in_means
        """The Lagrangian's derivative in each mean."""

    def rises(self, x: Array, changes: Array) -> Array:
        """Return how the rows differ at another point, where the means differ by `changes`.

        Rounding would swamp a very small difference of two values, so that is taken to first order.
        """
        rises = self.surrogate.rows(x, self.means + changes) - self.rows
        linear = self.in_means @ changes + self._in_x @ (x - self.x)
        return np.where(np.abs(rises - linear) <= 1e-14 * np.abs(self.rows), linear, rises)

    def _derivatives(self, x: Array, means: Array) -> tuple[Array, Array]:
        return self.surrogate.statistics.derivatives(x, means, self.surrogate.chosen, self.scale)

    @cached_property
    def _turns(self) -> tuple[Array, Array] | None:
        """How the derivatives in the means and in x change with each variable, if the means were linear."""
        composite = [term.rows.start for term in self.surrogate.statistics.composite]
        if not self.multipliers[np.isin(self.surrogate.chosen, composite)].any():
            return None
        problem, widths = self.exact.problem, SECANT_WIDTH * self.scale
        widths = np.where(problem.upper - self.x < widths, -widths, widths)
        steps = np.diag(np.clip(self.x + widths, problem.lower, problem.upper) - self.x)
        origin = np.hstack(self._derivatives(self.x, self.means))
        moved = [
            np.hstack(self._derivatives(self.x + step, self.means + self.jacobian @ step)) for step in steps
        ]
        turns = self.multipliers @ (np.array(moved) - origin) / widths[:, None]
        return (turns[:, : self.means.size], turns[:, self.means.size :]) if turns.any() else None

    @property
    def sensitivity(self) -> Array | None:
        """The derivative of the gradient in the means, with a row for each variable. None if that is zero."""
        return None if self._turns is None else self._turns[0]

    @cached_property
    def outer_hessian(self) -> Array | None:
        """The Hessian that the statistics would have if the means were linear, as Gauss and Newton's is."""
        if self._turns is None:
            return None
        hessian = self._turns[0] @ self.jacobian + self._turns[1]
        return np.asarray((hessian + hessian.T) / 2)

    def known_hessian_times(self, directions: Array) -> Array:
        """Return the part of the Hessian that owes nothing to the means' curvature, times the columns."""
        images = self.exact.hessian_times(self.exact_multipliers, directions)
        return images if self.outer_hessian is None else images + self.outer_hessian @ directions

    @cached_property
    def prices(self) -> Array:
        """The size of each row's multiplier, or of the one that it would have if it alone bound."""
        lengths = np.linalg.norm(self.gradients * self.scale, axis=1)
        alone = np.divide(lengths[0] or 1.0, lengths, out=np.ones(lengths.size), where=lengths > TINY**0.25)
        return np.asarray(np.maximum(np.abs(self.multipliers), alone))

    @cached_property
    def design_weights(self) -> Array:
        """The `weights`, with each violated row counting as much as the objective, however flat that is."""
        sides = np.sign(self.surrogate.excess(self.rows))
        return np.asarray(np.where(self.violated, sides * self.prices, self.multipliers) @ self.in_means)
