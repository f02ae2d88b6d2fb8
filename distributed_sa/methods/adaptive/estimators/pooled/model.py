"""What the pool knows at the current point: a linear model of the means, and a BFGS metric."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import inf, nan, sqrt
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from .....arrays import Array, Mask
from .....problem.statistics import CVaR, Probability, Quantile
from ...assessment import Assessment
from ...constants import LEAST_TAIL_SAMPLES, SECANT_WIDTH, STEADY_SAMPLES, TINY, WALL
from ...lagrangian import Lagrangian
from ...orders import Order, Role
from ...statistics import is_plain
from ...steps.face import DENSE_VARIABLES
from ...steps.linearization import Linearization
from ...steps.quadratic import is_small
from ..base import Comparison, Knowledge, Prediction, level_covariance
from ..smoothness import Rounding
from .gradients import (
    SMOOTHING_GROUPS,
    ForwardDifferences,
    GaussianSmoothing,
    GradientSource,
    OracleGradients,
)
from .pool import Pool, Spread
from .readings import Query, Reader
from .secants import Diagonal, Secants


@dataclass(frozen=True, kw_only=True)
class PoolState:
    """Lengths and curvatures are in the variables divided by `scale`. `typical` is that scale at the start.

    Attributes:
        rounding: How exact a value is, where gradients are differences.
        means: Those at x, which are `worth` so many samples. Without `fun`, only their changes mean anything.
        deviation: Of one sample's Lagrangian.
        pool: The Jacobian at x, and `spread` the covariance of one sample's gradient.
        samples: All that went into the pool, however much of them it has lost since.
        unchecked: The steps on common samples since fresh ones were drawn; None once travel is over.
        stride: The length of recent steps.
        curvature: That which the last step met. The metric's may stem from far away.
        span: The least length of a secant, for it to stand clear of its noise.
        pair_noise: The power of the noise in one sample's change of gradient, over a unit of length.
        least_pair_noise: About the least that has been.
        pair_need: The samples that make such a change twice its standard error.
        unexplained: The share of that noise that control variates left, when there last were pairs enough.
        loss: The share of the pool's precision that the last step lost.
        jumped: Whether values have changed over a step by far more than their differences account for.
        trail: The points at which samples are pending, each with the Jacobian's change from there to x.
    """

    typical: Array
    scale: Array
    rounding: Rounding = Rounding()  # noqa: RUF009
    means: Array | None = None
    worth: float = 0.0
    deviation: float = nan
    pool: Pool | None = None
    spread: Spread | None = None
    samples: int = 0
    unchecked: int | None = 0
    secants: Secants | None = None
    stride: float = 0.0
    curvature: float = inf
    span: float = 0.0
    pair_noise: float = 0.0
    least_pair_noise: float = inf
    pair_need: float = 0.0
    unexplained: float = 0.0
    loss: float = 0.0
    jumped: bool = False
    trail: tuple[tuple[Array, Pool], ...] = ()


@dataclass(frozen=True)
class Visit:
    """A trial point, the `state` there, and how it compares with the current one."""

    x: Array
    state: PoolState
    comparison: Comparison


class PoolModel:
    def __init__(self, knowledge: Knowledge, at: Array | Linearization, state: PoolState) -> None:
        self.knowledge, self.setting, self.state = knowledge, knowledge.setting, state
        problem = self.setting.problem
        if isinstance(at, Linearization) and at.scale is state.scale:
            self.here = at
        else:
            self.here = Linearization(problem, at.x if isinstance(at, Linearization) else at, state.scale)
        self.is_linear = _is_linear(knowledge)
        self.least_size = 2 if self.is_linear else LEAST_TAIL_SAMPLES
        self.source: GradientSource = OracleGradients(not self.is_linear, problem.oracle.joint)
        if self.setting.options.estimator == "gaussian":
            self.source, self.least_size = GaussianSmoothing(), 2 * SMOOTHING_GROUPS
        elif not self.setting.uses_grad:
            self.source = ForwardDifferences(self.setting.domain)
        retried = (
            knowledge.failures.count > 0 and self.setting.uses_grad and self.here.x.size <= DENSE_VARIABLES
        )
        self.reader = Reader(not is_plain(problem) or retried, self.setting.uses_grad and not self.is_linear)
        self.with_values = self.setting.uses_grad and problem.oracle.fun is not None
        """Whether values come from calls of their own."""
        self.sample_calls = self.source.calls + (self.with_values and not problem.oracle.joint)
        """What one sample's gradient and value cost at one point."""
        self.least_calls = 2 * self.least_size * (self.source.calls + self.with_values)
        # A Lagrangian refers to its model, and a cycle would keep long arrays alive.
        self._predictions = WeakKeyDictionary[Lagrangian, Prediction]()

    @property
    def ready(self) -> bool:
        return self.state.pool is not None

    @property
    def worth(self) -> float:
        return max(self.state.worth, 1.0)

    def means(self, points: Array) -> Array:
        assert self.state.means is not None
        return np.asarray(self.state.means + (points - self.here.x) @ self.jacobian(self.here.x).T)

    def jacobian(self, x: Array) -> Array:
        assert self.state.pool is not None
        return self.state.pool.jacobian

    def box(self, radius: float) -> float:
        return radius

    def distance(self, x: Array) -> float:
        return float(np.abs((x - self.here.x) / self.here.scale).max())

    def is_open(self, points: Array) -> Mask:
        return np.ones(len(points), bool)

    @property
    def widths(self) -> Array:
        """The widths of differences."""
        widths = self.state.rounding.width * self.here.scale
        return np.asarray(np.maximum(widths, 1e-12 * np.abs(self.here.x)))

    def rounding_error(self, lagrangian: Lagrangian) -> float:
        """Return the error that rounding leaves in each scaled partial derivative."""
        size = float(np.abs(lagrangian.weights) @ np.abs(lagrangian.means))
        return self.source.gives_values * self.state.rounding.share * size / self.state.rounding.width

    def secant_metric(self, lagrangian: Lagrangian, radius: float, factor: float = 1.0) -> Any:
        """Return the BFGS metric. Before the first secant, it makes the step as long as the radius."""
        dense = is_small(self.here.matrix)
        if self.state.secants is not None:
            return self.state.secants.metric(self.here.scale, dense, factor)
        whole = np.abs(lagrangian.gradients[0] * self.here.scale).max()
        along = np.abs(lagrangian.split.residual).max() if lagrangian.outer_hessian is None else 0.0
        slope = max(along, 1e-3 * whole)
        level = np.full(self.here.x.size, factor * slope / radius if slope > 0 else 1.0)
        return np.diag(level) if dense else Diagonal(level)

    def undamped_metric(self, lagrangian: Lagrangian, radius: float = 1.0, factor: float = 1.0) -> Any:
        metric, outer = self.secant_metric(lagrangian, radius, factor), lagrangian.outer_hessian
        if outer is None:
            return metric
        levels, axes = np.linalg.eigh(outer * np.outer(self.here.scale, self.here.scale))
        # A ridge keeps x from drifting where the means' errors would leave it uncertain by over a scale.
        covariance = level_covariance(lagrangian, self.knowledge.store, self.worth)
        ridge = (
            covariance.diagonal() @ self.here.scale**2 / (np.abs(levels).sum() + TINY)
            + 1e-12 * np.abs(levels).max()
        )
        return metric + factor * (axes * (np.abs(levels) + ridge)) @ axes.T

    def metric(self, lagrangian: Lagrangian, radius: float) -> Any:
        """Return B, damped by (k + 2v) / k for k samples whose Hessians have the relative variance v.

        Noise then grows with the distance from the solution, and full steps on few samples would diverge.
        """
        prediction = self.predict(lagrangian)
        variance = min(self.state.pair_need / 2, 4 * (prediction.assessment.frame.face.dimension + 2))
        return self.undamped_metric(lagrangian, radius, 1 + variance / max(prediction.samples, 1.0))

    @cached_property
    def _curvatures(self) -> Array:
        """The diagonal of the BFGS metric, or 0 while no curvature has been measured."""
        if self.state.secants is None:
            return np.zeros(1)
        return np.asarray(self.state.secants.metric(self.here.scale, is_small(self.here.matrix)).diagonal())

    def is_wall(self, prediction: Prediction, curvature: float, length: float) -> bool:
        """Tell whether a step has met far more curvature than is known, which says nothing of x."""
        return curvature > WALL * max(float(self._curvatures.max()), prediction.assessment.error / length) > 0

    def predict(self, lagrangian: Lagrangian) -> Prediction:
        if lagrangian not in self._predictions:
            self._predictions[lagrangian] = self._predicted(lagrangian)
        return self._predictions[lagrangian]

    def _predicted(self, lagrangian: Lagrangian) -> Prediction:
        state, scale = self.state, self.here.scale
        assert state.pool is not None and state.spread is not None  # noqa: PT018
        covariance, spread = state.pool.covariance, state.spread.covariance
        if lagrangian.sensitivity is not None:
            of_means = level_covariance(lagrangian, self.knowledge.store, self.worth)
            covariance = covariance + (of_means if covariance.ndim == 2 else of_means.diagonal())
        assessment = Assessment(lagrangian, covariance)
        frame, (floor, systematic) = assessment.frame, self._resolution(lagrangian, assessment)
        samples, signal_to_noise = float(state.samples), inf
        if (of_slopes := frame.power(state.pool.covariance)) > 0:
            # Where the means' errors outweigh the slopes', what the pool has lost matters that much less.
            samples = min(samples, frame.power(spread) / of_slopes * (assessment.noise**2 / of_slopes))
        if assessment.noise > 0:
            signal_to_noise = assessment.signal / assessment.noise
            # A covariance from few samples has directions that are quiet by chance.
            if spread.ndim == 2 and (trust := 1 - (frame.face.dimension + 2) / max(samples, 1.0)) > 0.6:
                signal_to_noise = max(signal_to_noise, trust * assessment.whitened(floor))
        effects = float(np.linalg.norm(lagrangian.gradients[0] * scale)) + sqrt(frame.total(spread))
        unmoved = not self.setting.uses_grad and state.secants is None
        return Prediction(
            assessment=assessment,
            samples=samples,
            signal_to_noise=signal_to_noise,
            floor=floor,
            systematic=systematic,
            exact=max(assessment.signal, assessment.noise, sqrt(frame.power(spread)) / 10) <= floor,
            flat=unmoved and effects <= 10 * self.rounding_error(lagrangian),
            fun=float(lagrangian.rows[0]) if self.with_values or self.source.gives_values else nan,
            fun_stderr=state.deviation / sqrt(self.worth),
        )

    def _resolution(self, lagrangian: Lagrangian, assessment: Assessment) -> tuple[float, Array]:
        """Return a prediction's `floor` and `systematic` error, from rounding and the differences' width."""
        state, scale, level = self.state, self.here.scale, float(self._curvatures.max())
        # The metric may recall a wall far away, so it excuses no gradient that calls for a real step here.
        excused, rounding = SECANT_WIDTH * state.curvature, self.rounding_error(lagrangian)
        truncation = 0.0 if self.setting.uses_grad else min(level * state.rounding.width, excused)
        shares = self._curvatures / level if level else 1.0
        if lagrangian.outer_hessian is not None:
            level, excused = max(level, float((lagrangian.outer_hessian.diagonal() * scale**2).max())), inf
        floor = 1e-10 * float(np.linalg.norm(lagrangian.gradients[0] * scale)) + min(1e-12 * level, excused)
        floor += (rounding + truncation) * sqrt(assessment.frame.face.dimension)
        return floor, (rounding + truncation * shares) / scale

    def has_jumped(self, prediction: Prediction, length: float, rise: float, *gradients: Array) -> bool:
        """Tell whether common samples' values changed over a step by far more than their slopes allow."""
        slope = sum(float(np.linalg.norm(each * self.here.scale)) for each in gradients)
        allowed = WALL * length * (slope + prediction.floor) + 1e-9 * abs(prediction.fun)
        return self.state.jumped or (self.source.gives_values and abs(rise) > allowed > 0)

    @property
    def noisy_hessian(self) -> bool:
        """Whether secants differ between samples by more than rounding."""
        return self.state.pair_need > 1e-6

    def orders(self, queries: Sequence[Query]) -> list[Order]:
        awaited, stride = (
            self.least_size // 2,
            self.source.calls if self.source.gives_values else 1,
        )
        return [
            Order(Role.GRADIENTS, asked, awaited=awaited, stride=stride, query=None if at else batch)
            for query in queries
            for batch in query.batches
            for at, asked in enumerate(self.reader.asked(batch))
        ]

    def steady_samples(self, budget: int) -> int:
        """Return a batch size that shows the noise well enough to judge a step, if the budget allows."""
        return max(self.least_size, min(STEADY_SAMPLES, budget // (100 * self.least_calls)))


def _is_linear(knowledge: Knowledge) -> bool:
    """Tell whether each sample counts in the features in play by itself, and not by its rank."""
    stated = knowledge.setting.problem.statistics
    if (statistics := knowledge.statistics) is not None:
        stated = [term.stated for term in statistics.terms if term.rows.start in knowledge.chosen]
    return not any(isinstance(each, Quantile | CVaR | Probability) for each in stated)
