"""The trust-region subproblem at the current point: its steps, and the merit by which they are judged.

The merit is the augmented Lagrangian of the noisy rows c (Rockafellar),

    f + Σ ρ/2 · dist(c + λ/ρ, limits)²,

with each ρ a multiple of the curvature that the metric B has across its row, 1 / a'B⁻¹a. Exact constraints
hold at every point that is compared, and need no penalty.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from ...arrays import Array, Mask
from .constants import INNER_STEPS, MODEL_RIVALS, PENALTY, SHRINK
from .lagrangian import Lagrangian
from .steps.lattice import best_whole, settled
from .steps.linearization import Linearization
from .steps.quadratic import Limits
from .steps.trust_region import propose


class Geometry(Protocol):
    """The curvature of a model, and the norm in which it can be trusted."""

    def metric(self, lagrangian: Lagrangian, radius: float) -> Any:
        """Return a positive B, in scaled variables, as a matrix or an operator."""

    def box(self, radius: float) -> float:
        """Return the most by which a step within the radius changes a scaled variable."""

    def distance(self, x: Array) -> float:
        """Return how far a point lies from the current one, in the radius's units."""

    def is_open(self, points: Array) -> Mask:
        """Tell for each point whether the oracle is likely to answer there, with no jump."""


@dataclass(frozen=True)
class Step:
    """A point that meets the exact constraints, `length` away. They allowed a `radius` that long.

    The model expects the merit to fall by `predicted`, apart from the `price` of removing what was left of
    the exact constraints' violation. `binding` marks the rows that hold the step back.
    """

    point: Linearization
    length: float
    radius: float
    predicted: float
    price: float
    binding: Mask

    @property
    def x(self) -> Array:
        return self.point.x


class Subproblem:
    def __init__(self, lagrangian: Lagrangian, geometry: Geometry, radius: float) -> None:
        self.lagrangian, self.geometry, self.radius = lagrangian, geometry, radius
        self.surrogate, self.exact = lagrangian.surrogate, lagrangian.exact
        movable = self.exact.limits.low < self.exact.limits.high
        self._moves_integers = bool((self.exact.problem.integers & movable).any())

    @cached_property
    def metric(self) -> Any:
        return self.geometry.metric(self.lagrangian, self.radius)

    @cached_property
    def _here(self) -> Linearization:
        return self.surrogate.linearized(self.exact, self.surrogate.limits)

    @cached_property
    def step(self) -> Step:
        """The step, shortened while it leads where the oracle has failed or jumped."""
        radius = self.radius
        while radius > self.radius / 100:
            step = self.relaxed(radius) if self.lagrangian.outer_hessian is None else self._descended(radius)
            step = self._whole(step) if self._moves_integers else step
            if self.geometry.is_open(step.x[None])[0]:
                return step
            radius = min(radius, step.length) / 2
        return self.staying

    def _descended(self, radius: float) -> Step:
        """Minimize the modelled merit within the radius by several steps, which cost no calls.

        A function of the means can be far from quadratic where the means themselves are.
        """
        best, at, share = replace(self.staying, radius=radius), self, 1.0
        for _ in range(INNER_STEPS):
            step = at.relaxed(share * (radius - best.length))
            fall = self.modelled_fall(step.x)
            gained = fall - best.predicted
            if not step.length or step.predicted <= 0.01 * best.predicted:
                break
            if gained < SHRINK * step.predicted or step.length > 1.1 * radius:
                share /= 3
                continue
            best = replace(step, radius=radius, predicted=fall)
            if best.length > 0.8 * radius or (gained > 0.9 * step.predicted and share == 1):
                break
            at = Subproblem(Lagrangian(self.surrogate, step.point, step.binding), self.geometry, radius)
        return best

    @property
    def staying(self) -> Step:
        return Step(self.exact, 0.0, self.radius, 0.0, 0.0, self.lagrangian.multipliers != 0)

    def relaxed(self, radius: float, flatter: float = 1.0, gradient: Array | None = None) -> Step:
        """Return the step within a radius, as if no variable were whole, for a `flatter` model."""
        here, noisy = self._here, self.surrogate.chosen.size > 1
        metric = self.metric if radius == self.radius else self.geometry.metric(self.lagrangian, radius)
        gradient = flatter * (self.lagrangian.gradients[0] if gradient is None else gradient)
        box = flatter * self.geometry.box(radius)
        trial = propose(here, gradient, metric, box)
        if noisy and (reach := self.geometry.distance(trial.point.x) / (flatter * radius)) > 1.5:
            # The metric limits the step along the rows, but not the one that restores them.
            trial = propose(here, gradient, metric, min(box, trial.length) / reach)
        point = settled(self.exact.problem, trial.point.x, here.scale, whole=False) if noisy else trial.point
        if not trial.length or (noisy and not point.feasible):
            return replace(self.staying, radius=radius * trial.radius / box)
        predicted, price = trial.predicted / flatter, trial.price / flatter
        if noisy:
            rows = self.lagrangian.rows + self.lagrangian.gradients @ (point.x - here.x)
            predicted += self._penalty(self.lagrangian.rows) - self._penalty(rows) - price
            price = 0.0
        else:
            radius *= min(trial.radius / box, 1.0)
        binding = np.append(True, trial.multipliers[self.exact.values.size :] != 0)
        return Step(point, self.geometry.distance(point.x), radius, predicted, price, binding)

    def onto_limits(self, radius: float) -> Step:
        """Return the step that only brings the binding noisy rows to their limits."""
        pull = -self.lagrangian.here.jacobian.T @ self.lagrangian.split.multipliers
        step = self.relaxed(radius, gradient=pull)
        return step if self.geometry.is_open(step.x[None])[0] else self.staying

    def merit(self, rows: Array) -> float:
        return float(rows[0]) + self._penalty(rows)

    def fall(self, rises: Array) -> float:
        """Return by how much the merit falls if the rows rise by so much."""
        rows = self.lagrangian.rows
        return self._penalty(rows) - self._penalty(rows + rises) - float(rises[0])

    def modelled_fall(self, x: Array) -> float:
        change = self.surrogate.model.means(x[None])[0] - self.lagrangian.means
        return self.fall(self.lagrangian.rises(x, change))

    def _penalty(self, rows: Array) -> float:
        if rows.size == 1:
            return 0.0
        if self.exact.problem.integers.all():
            # A whole point can't be moved onto a limit, so slack earns it nothing.
            return float(PENALTY * np.abs(self.lagrangian.prices * self.surrogate.excess(rows)).sum())
        multipliers, weights = self.lagrangian.multipliers[1:], self._penalty_weights
        excess = self.surrogate.excess(rows + np.append(0.0, multipliers / weights))[1:]
        return float(weights @ excess**2 - multipliers**2 @ (1 / weights)) / 2

    @cached_property
    def _penalty_weights(self) -> Array:
        normals = self.lagrangian.gradients[1:] * self.exact.scale
        compliance = (normals * np.linalg.lstsq(self.metric, normals.T)[0].T).sum(axis=1)
        # A row that shows no slope may have one as steep as its distance from its limit suggests.
        distances = np.abs(self.lagrangian.rows - self.surrogate.limits).min(axis=0)[1:]
        unseen = distances**2 / (self.metric.diagonal().mean() * self.geometry.box(self.radius) ** 2)
        return np.asarray(PENALTY / np.maximum(np.where(compliance > 0, compliance, unseen), 1e-150))

    def _whole(self, relaxed: Step) -> Step:
        for point in self.whole_points(relaxed, MODEL_RIVALS):
            fall = self.merit(self.lagrangian.rows) - self.merit(self.surrogate.rows(point.x))
            return replace(relaxed, point=point, length=self.geometry.distance(point.x), predicted=fall)
        return self.staying

    def whole_points(self, relaxed: Step, count: int) -> list[Linearization]:
        """Return the model's best few whole points that meet the exact constraints, the best first.

        The rows are linearized where the relaxed step ends, and each integer may move by a unit at least. A
        noisy row that this step can't meet is asked for as much as it achieves. The linearized rows flatter
        a point, so the curved ones decide the order.
        """
        problem, scale = self.exact.problem, self.exact.scale
        there = self.surrogate.linearized(relaxed.point, self.surrogate.limits)
        limits, move = there.limits, (relaxed.x - self.exact.x) / scale
        reach = np.maximum(self.geometry.box(relaxed.radius) / 2, np.abs(move))
        reach = np.maximum(reach, problem.integers * 1.001 / scale)
        low, high = np.maximum(limits.low, -reach - move), np.minimum(limits.high, reach - move)
        noisy = np.arange(there.values.size) >= len(problem.constraints)

        def eased(slack: float) -> Limits:
            row_low = np.where(noisy, np.minimum(limits.row_low, -slack), limits.row_low)
            row_high = np.where(noisy, np.maximum(limits.row_high, slack), limits.row_high)
            return Limits(row_low, row_high, low, high)

        gradient = self.lagrangian.gradients[0] * scale + self.metric @ move
        found = best_whole(there, gradient, self.metric, eased(0.0), 2 * count)
        found = found or best_whole(there, 0 * move, np.eye(move.size), eased(np.inf), 2 * count)
        points = [point for point in (settled(problem, x, scale) for x in found) if point.feasible]
        return sorted(points, key=lambda point: self.merit(self.surrogate.rows(point.x)))[:count]

    def following(self, x: Array) -> Array:
        """Return x with its continuous variables where the model would have them for its integers."""
        here, integers = self._here, self.exact.problem.integers
        if integers.all():
            return x
        move = (x - here.x) / here.scale
        low, high = (np.where(integers, move, end) for end in (here.limits.low, here.limits.high))
        gradient = self.lagrangian.gradients[0] * here.scale
        limits = replace(here.limits, low=low, high=high)
        solution = here.programs.descend(gradient, self.metric, limits, 1e10)
        return x if solution is None else np.where(integers, x, here.moved(here.x, solution.step))
