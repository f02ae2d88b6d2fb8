"""The model for samples that have gradients: one estimate of the gradient at x, and a BFGS metric.

The gradients come from `grad`, or from differences of a smooth oracle's values. A run first travels on one
common sample (`travel`), and then pools fresh samples and carries the pool from step to step (`carrying`).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil, inf, isnan, nan, sqrt
from typing import Any

import numpy as np

from ....arrays import Array
from ....sampling.sampler import Sampler
from ...base import Rounds
from ..allocation import Allowance
from ..assessment import Assessment
from ..constants import CONTROL_DOF, COVARIANCE_VARIABLES, CURVATURE_SHARE, SECANT_WIDTH, STEADY_SAMPLES, WALL
from ..estimates import Estimate, Spread
from ..steps.linearization import Linearization
from ..steps.quadratic import is_small
from ..steps.trust_region import NO_MOVE, Trial, propose
from .base import Curvature, Move, Prediction, Setting
from .carrying import carry
from .curvature import measure_curvature
from .gradients import ForwardDifferences, GaussianSmoothing, GradientSource, OracleGradients
from .scaling import scale_at
from .secants import Diagonal, Secants
from .smoothness import Smoothness
from .travel import CommonSamples, open_pool, travel


@dataclass(frozen=True, kw_only=True)
class QuasiNewtonState:
    """Lengths and curvatures are in the variables divided by `scale`. `typical` is that scale at the start.

    Attributes:
        smoothness: How exact a value is, where gradients are differences.
        gradient: The estimate at x, and `spread` the covariance of one sample's.
        samples: All that went into the estimate, however much of them it has lost since.
        on_face: Those of them that were differenced along the binding constraints alone.
        common: The samples that travel uses; None once the run pools.
        stride: The length of recent steps.
        bend: The curvature that the last step met. The metric's may stem from far away.
        span: The least length of a secant, for it to stand clear of its noise.
        pair_noise: The power of the noise in one sample's change of gradient, over a unit of length.
        least_pair_noise: About the least that has been.
        pair_need: The samples that make such a change twice its standard error.
        unexplained: The share of that noise that control variates left, when there last were pairs enough.
        leak: The share of the pool's precision that the last step lost.
        jumped: Whether values have changed over a step by far more than their differences account for.
    """

    typical: Array
    scale: Array
    radius: float
    smoothness: Smoothness = Smoothness()  # noqa: RUF009
    gradient: Estimate | None = None
    spread: Spread | None = None
    samples: int = 0
    on_face: int = 0
    common: CommonSamples | None = None
    secants: Secants | None = None
    stride: float = 0.0
    bend: float = inf
    span: float = 0.0
    pair_noise: float = 0.0
    least_pair_noise: float = inf
    pair_need: float = 0.0
    unexplained: float = 0.0
    leak: float = 0.0
    jumped: bool = False
    fun: float = nan
    fun_stderr: float = nan


class QuasiNewton:
    def __init__(self, setting: Setting, at: Array | Linearization, state: QuasiNewtonState) -> None:
        self.setting, self.state = setting, state
        x = at.x if isinstance(at, Linearization) else at
        reusable = isinstance(at, Linearization) and at.scale is state.scale
        self.here: Linearization = at if reusable else Linearization(setting.problem, x, state.scale)  # type: ignore[assignment]
        self.source: GradientSource = OracleGradients()
        if setting.problem.oracle.grad is None:
            gaussian = setting.options.estimator == "gaussian"
            self.source = GaussianSmoothing() if gaussian else ForwardDifferences(setting.domain)
        self.with_values = setting.problem.oracle.grad is not None and setting.problem.oracle.fun is not None
        """Whether values come from calls of their own."""
        self.least_calls = 2 * self.source.least_size * self.source.calls + 4 * self.with_values

    def changed(self, point: Linearization | None = None, **changes: Any) -> "QuasiNewton":
        """Return the model with these changes to its state, at another point if one is given.

        The scale follows the points once it is clearly off, and the reach along the last move is kept.
        """
        state = replace(self.state, **changes)
        if point is not None and (move := point.x - self.here.x).any():
            scale = scale_at(self.setting.problem, state.typical, point.x)
            if np.abs(np.log(scale / state.scale)).max() > np.log(1.5):
                shrink = min(1.0, np.abs(move / scale).max() / np.abs(move / state.scale).max())
                state = replace(state, scale=scale, radius=state.radius * shrink)
        return QuasiNewton(self.setting, point or self.here, state)

    @property
    def widths(self) -> Array:
        """The widths of differences."""
        return np.asarray(
            np.maximum(self.state.smoothness.width * self.here.scale, 1e-12 * np.abs(self.here.x))
        )

    @property
    def rounding(self) -> float:
        """The error that rounding leaves in each scaled partial derivative."""
        if self.setting.problem.oracle.grad is not None or isnan(self.state.fun):
            return 0.0
        return self.state.smoothness.rounding * abs(self.state.fun) / self.state.smoothness.width

    @cached_property
    def assessment(self) -> Assessment:
        assert self.state.gradient is not None
        return Assessment(self.here, self.state.gradient)

    @cached_property
    def metric(self) -> Any:
        """B in scaled variables. Before the first secant, it makes the step as long as the radius."""
        dense = is_small(self.here.matrix)
        if self.state.secants is not None:
            return self.state.secants.metric(self.here.scale, dense)
        whole = self.assessment.gradient.mean * self.here.scale
        slope = max(np.abs(self.assessment.split.residual).max(), 1e-3 * np.abs(whole).max())
        level = np.full(whole.size, slope / self.state.radius if slope > 0 else 1.0)
        return np.diag(level) if dense else Diagonal(level)

    @property
    def curvature_level(self) -> float:
        """About the largest curvature in the metric, or 0 while none has been measured."""
        return 0.0 if self.state.secants is None else float(self.metric.diagonal().max())

    @property
    def _relative_curvatures(self) -> Array | float:
        return 1.0 if self.state.secants is None else self.metric.diagonal() / self.curvature_level

    @cached_property
    def prediction(self) -> Prediction | None:
        state, scale = self.state, self.here.scale
        if state.gradient is None or state.spread is None:
            return None
        assessment, differenced = self.assessment, self.setting.problem.oracle.grad is None
        frame, spread, level = assessment.frame, state.spread.covariance, self.curvature_level
        # The metric may recall a wall far away, so it excuses no gradient that calls for a real step here.
        excused = SECANT_WIDTH * state.bend
        resolution = self.rounding + min(differenced * level * state.smoothness.width, excused)
        slope = float(np.linalg.norm(state.gradient.mean * scale))
        floor = 1e-10 * slope + min(1e-12 * level, excused) + resolution * sqrt(frame.face.dimension)
        samples, signal_to_noise = float(state.samples), inf
        if assessment.noise > 0:
            samples = min(samples, frame.power(spread) / assessment.noise**2)
            signal_to_noise = assessment.signal / assessment.noise
            # A covariance from few samples has directions that are quiet by chance.
            if spread.ndim == 2 and (trust := 1 - (frame.face.dimension + 2) / max(samples, 1.0)) > 0.6:
                signal_to_noise = max(signal_to_noise, trust * assessment.whitened(floor))
        return Prediction(
            assessment=assessment,
            samples=samples,
            signal_to_noise=signal_to_noise,
            floor=floor,
            systematic=(self.rounding + (resolution - self.rounding) * self._relative_curvatures) / scale,
            exact=max(assessment.signal, assessment.noise, sqrt(frame.power(spread)) / 10) <= floor,
            flat=differenced
            and state.secants is None
            and slope + sqrt(frame.total(spread)) <= 10 * self.rounding,
            fun=state.fun,
            fun_stderr=state.fun_stderr,
        )

    @property
    def noisy_hessian(self) -> bool:
        """Whether secants differ between samples by more than rounding."""
        return self.state.pair_need > 1e-6

    @property
    def stuck(self) -> bool:
        return self.state.radius < NO_MOVE

    @property
    def stalled(self) -> bool:
        """From values, the regression still gets its turn."""
        setting = self.setting
        return self.stuck and (setting.problem.oracle.grad is not None or setting.options.estimator != "auto")

    def noting_jump(self, trial: Trial, rise: float, *gradients: Array) -> "QuasiNewton":
        """Note a step over which common samples' values changed by far more than their slopes allow."""
        assert self.prediction is not None
        slope = sum(float(np.linalg.norm(each * self.here.scale)) for each in gradients)
        allowed = WALL * trial.length * (slope + self.prediction.floor) + 1e-9 * abs(self.state.fun)
        return self.changed(jumped=True) if self.source.gives_values and abs(rise) > allowed > 0 else self

    def steady_samples(self, budget: int) -> int:
        """Return a batch size that shows the noise well enough to judge a step, if the budget allows."""
        return max(self.source.least_size, min(STEADY_SAMPLES, budget // (100 * self.least_calls)))

    def trial(self, length: float = 1.0) -> Trial:
        """Return the trust-region step, or the one for a model that is `length` times as flat.

        The step is shortened by k / (k + 2v), for k samples whose Hessians have the relative variance v.
        Noise then grows with the distance from the solution, and full steps on few samples would diverge.
        """
        assert self.prediction is not None
        variance = min(self.state.pair_need / 2, 4 * (self.assessment.frame.face.dimension + 2))
        held_back = (
            self.assessment.split.residual
            / self.here.scale
            * variance
            / (variance + max(self.prediction.samples, 1.0))
        )
        trial = propose(
            self.here,
            length * (self.assessment.gradient.mean - held_back),
            self.metric,
            length * self.state.radius,
        )
        if length == 1:
            return trial
        return replace(
            trial,
            radius=self.state.radius,
            predicted=trial.predicted / length,
            price=trial.price / length,
            multipliers=trial.multipliers / length,
        )

    def advance(self, allowance: Allowance, sampler: Sampler) -> Rounds[Move]:
        visit = open_pool if self.prediction is None else carry if self.state.common is None else travel
        return (yield from visit(self, allowance, sampler))

    def after_last_step(self) -> "QuasiNewton":
        """Every step of this model is checked."""
        return self

    def curvature_calls(self, budget: int) -> int:
        dimension, need = (
            0 if self.prediction is None else self.assessment.frame.face.dimension,
            self.state.pair_need,
        )
        if not 0 < dimension <= self.here.x.size <= COVARIANCE_VARIABLES:
            return 0
        # A Hessian that differs much between samples takes many of them, and more the larger it is.
        cost, least = (dimension + 1) * self.source.calls, 2 * self.source.least_size + 1
        needed = max(least, ceil(dimension * min(need, 2.0)))
        wanted = max(needed, ceil(10 * max(need, dimension * min(need, 4.0))))
        wanted = max(wanted, 2 * (self.here.x.size + 1 + CONTROL_DOF) * self.noisy_hessian)
        most = max(int(CURVATURE_SHARE * budget), min(cost * least, budget // 4))
        return min(max(cost * wanted, budget // 200), most) if cost * needed <= most else 0

    def curvature(self, calls: int, sampler: Sampler) -> Rounds[Curvature]:
        return (yield from measure_curvature(self, calls, sampler))

    def likely_gain(self) -> float:
        if self.state.secants is None:
            return inf
        moves, changes = self.state.secants.moves, self.state.secants.changes
        levels = (moves * changes).sum(axis=1) / ((moves / self.here.scale) ** 2).sum(axis=1)
        return self.assessment.error**2 / (2 * float(levels.min()))

    def describe(self) -> str:
        if self.setting.problem.oracle.grad is not None:
            return "curvature came from gradients at both ends of each step"
        scheme = "forward differences" if self.source.gives_values else "Gaussian smoothing"
        return f"gradients came from {scheme} over {self.state.smoothness.width:.0e} of each variable's scale"
