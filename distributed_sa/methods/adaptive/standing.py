"""Where a run stands: the pooled gradient against its noise, and against what can be resolved at all."""

from functools import cached_property
from math import inf, sqrt

import numpy as np

from ...arrays import Array
from .assessment import Assessment, Optimality
from .geometry.linearization import Linearization
from .state import AdaptiveState
from .trackers.base import Tracker

_NEGLIGIBLE_STEP = 1e-3


class Standing:
    """Derived from a state that holds a gradient. Sizes are in scaled variables, but for `optimality`.

    Attributes:
        curvature: About the largest in the metric, or 0 while none has been measured.
        floor: The norm below which rounding hides the gradient.
        pooled: The number of samples at this point that the pool is worth.
        flat: Whether no probe of the objective differed from any other.
        closing_calls: The calls to hold back for standard errors.
    """

    def __init__(self, state: AdaptiveState, here: Linearization, tracker: Tracker) -> None:
        assert state.gradient is not None
        assert state.spread is not None
        self.here, self.tracker, self._state = here, tracker, state
        self.assessment = assessment = Assessment(here, state.gradient)
        self.metric = tracker.metric(state, here, assessment.split)
        frame, spread = assessment.frame, state.spread.covariance
        self.curvature = curvature = (
            float(self.metric.diagonal().max()) if state.secants or state.hessian else 0.0
        )
        slope = float(np.linalg.norm(state.gradient.mean * here.scale))
        # The model may recall a wall far away, so it excuses no gradient that calls for a real step here.
        excused, rounding = _NEGLIGIBLE_STEP * state.bend, tracker.resolution(state, 0.0)
        self._resolution = min(tracker.resolution(state, curvature), rounding + excused)
        self.floor = (
            1e-10 * slope + min(1e-12 * curvature, excused) + self._resolution * sqrt(frame.face.dimension)
        )
        self.pooled, self.signal_to_noise = float(state.samples), inf
        if assessment.noise > 0:
            self.pooled = min(self.pooled, frame.power(spread) / assessment.noise**2)
            self.signal_to_noise = assessment.signal / assessment.noise
            # A covariance from few samples has directions that are quiet by chance.
            if spread.ndim == 2 and (trust := 1 - (frame.face.dimension + 2) / max(self.pooled, 1.0)) > 0.6:
                self.signal_to_noise = max(self.signal_to_noise, trust * assessment.whitened(self.floor))
        self._sample_noise = sqrt(frame.power(spread))
        of_values = here.problem.oracle.grad is None
        self.flat = of_values and slope + sqrt(frame.total(spread)) <= 10 * rounding
        self.closing_calls = tracker.closing_calls(state, frame.face.dimension)

    @cached_property
    def systematic(self) -> Array:
        """The size of the error in each partial derivative that the samples' spread doesn't show."""
        return np.asarray(np.hypot(self._resolution / self.here.scale, self.tracker.bias(self._state)))

    @cached_property
    def optimality(self) -> Optimality:
        return self.assessment.optimality(self.systematic)

    @property
    def is_telling(self) -> bool:
        """Whether a gradient within the noise means anything: too few samples a direction hide any slope."""
        enough = self.pooled >= 3 * self.assessment.frame.face.dimension
        return enough or self.resolved or self.optimality.expected <= self._state.steepest / 10

    @property
    def near_feasible(self) -> bool:
        return self.here.violation(self.here.values) <= 1e-6

    @property
    def resolved(self) -> bool:
        """Whether neither the gradient nor the noise, even of one sample, can be told from zero."""
        return max(self.assessment.signal, self.assessment.noise, self._sample_noise / 10) <= self.floor
