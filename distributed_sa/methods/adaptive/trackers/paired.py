"""The tracker for smooth oracles: a few samples seen at both ends of a step carry the whole pool across it.

Under common random numbers the change of the gradient has far less noise than the gradient, so no earlier
sample is lost by moving. The same change is the step's curvature pair, and gives its rise in the objective.
"""

from math import ceil, nan, sqrt
from typing import Any

import numpy as np

from ....arrays import Array
from ....problem import Problem
from ....sampling.moments import Moments
from ....sampling.sampler import Sampler
from ...base import Rounds
from ..geometry.linearization import Linearization, Stationarity
from ..geometry.quadratic import is_small
from ..pooling import COVARIANCE_VARIABLES, Estimate, no_surer_than, quadratic_forms
from ..secants import Diagonal, remember
from ..state import AdaptiveState
from .base import Finding, Visit, checked_rise, estimate, part, steady_spread, value_batch, value_size
from .gradients import ForwardDifferences, Gradients, OracleGradients, Request, draw

_LONG_STEP = 0.05
_PAIR_SHARE = 0.01
# The gradient at the trial point, its change over the step, and its change over half the step.
_COMBINATIONS = np.array([[1.0, 0.0, 0.0], [1.0, -1.0, 0.0], [0.0, -1.0, 1.0]])


class PairedTracker:
    carries_exactly = True

    def __init__(self, problem: Problem, gradients: Gradients, budget: int) -> None:
        self.gradients = gradients
        self._problem, self._budget = problem, budget
        self._from_oracle = isinstance(gradients, OracleGradients)
        ends = 3 if self._from_oracle else 2
        self.least_calls = ends * gradients.least_size * gradients.calls + 2 * value_size(problem, 0)

    def metric(self, state: AdaptiveState, here: Linearization, split: Stationarity) -> Any:
        dense = is_small(here.matrix)
        if state.secants is not None:
            return state.secants.metric(here.scale, dense)
        assert state.gradient is not None
        slope = max(np.abs(split.residual).max(), 1e-3 * np.abs(state.gradient.mean * here.scale).max())
        level = np.full(here.x.size, slope / state.radius if slope > 0 else 1.0)
        return np.diag(level) if dense else Diagonal(level)

    def slope(self, state: AdaptiveState, here: Linearization, split: Stationarity, pooled: float) -> Array:
        """Shorten the step by k / (k + 2v), for k samples whose Hessians have the relative variance v.

        Noise then grows with the distance from the solution, and full steps on few samples would diverge.
        """
        assert state.gradient is not None
        variance = state.pair_need / 2
        return state.gradient.mean - split.residual / here.scale * (variance / (variance + max(pooled, 1.0)))

    def resolution(self, state: AdaptiveState, curvature: float) -> float:
        width = state.diagnosis.width
        return 0.0 if self._from_oracle else state.rounding / width + curvature * width

    def bias(self, state: AdaptiveState) -> Array:
        return np.zeros(state.x.size)

    def closing_calls(self, state: AdaptiveState, dimension: int) -> int:
        if not 0 < dimension <= state.x.size <= COVARIANCE_VARIABLES:
            return 0
        # A Hessian that differs much between samples takes many of them, and more the larger it is.
        cost, least = (dimension + 1) * self.gradients.calls, 4 * self.gradients.least_size
        needed = max(least, ceil(dimension * min(state.pair_need, 2.0)))
        wanted = max(needed, ceil(10 * max(state.pair_need, dimension * min(state.pair_need, 4.0))))
        most = self._budget // 8
        return min(max(cost * wanted, self._budget // 200), most) if cost * needed <= most else 0

    def describe(self, state: AdaptiveState) -> str:
        if self._from_oracle:
            return "curvature came from gradients at both ends of each step"
        scheme = (
            "forward differences" if isinstance(self.gradients, ForwardDifferences) else "Gaussian smoothing"
        )

        return f"gradients came from {scheme} over {state.diagnosis.width:.0e} of each variable's scale"

    def widths(self, state: AdaptiveState, scale: Array) -> Array:
        return np.asarray(np.maximum(state.diagnosis.width * scale, 1e-12 * np.abs(state.x)))

    def visit(self, state: AdaptiveState, visit: Visit, sampler: Sampler) -> Rounds[Finding | None]:
        n, target, frame = state.x.size, visit.trial.point.x, visit.frame
        widths = self.widths(state, visit.here.scale)
        with_midpoint = self._from_oracle and visit.trial.length > _LONG_STEP
        ends = 2 + with_midpoint if visit.trial.length else 1
        directions = self._tangents(visit, widths)
        fresh_cost = self.gradients.calls if directions is None else directions.shape[1] + 1
        values = value_size(self._problem, min(visit.most, visit.size))
        calls = visit.most - 2 * values
        pairs, fresh = self._sizes(state, visit, ends, fresh_cost, calls, directions is not None)

        first = sampler.fresh(pairs)
        points = np.array([target, visit.here.x, (target + visit.here.x) / 2][:ends])
        requests = [self.gradients.request(points, _COMBINATIONS[:ends, :ends], widths, first, pairs)]
        if fresh and directions is not None:
            assert isinstance(self.gradients, ForwardDifferences)
            requests.append(self.gradients.along(target, directions, widths, sampler.fresh(fresh), fresh))
        elif fresh:
            requests.append(
                self.gradients.request(points[:1], np.ones((1, 1)), widths, sampler.fresh(fresh), fresh)
            )
        if values:
            requests.append(Request((value_batch(visit, values, sampler),)))
        if (answers := (yield from draw(requests))) is None:
            return None

        pair, gradient = answers[0], slice(0, n)
        spread, mean, count = part(pair, gradient), pair.mean[gradient], pairs
        if fresh and directions is None:
            count += fresh
            spread = ((pairs - 1) * spread + (fresh - 1) * part(answers[1], gradient)) / (count - 2)
            mean = (pairs * mean + fresh * answers[1].mean[gradient]) / count
        steady = steady_spread(state, mean, spread, count, visit.trial.length)
        seen = Estimate(mean, steady.covariance / count)
        if fresh and directions is not None:
            seen = frame.blend(seen, estimate(answers[1], gradient), face_only=True)
        level = answers[-1] if values else pair if isinstance(self.gradients, ForwardDifferences) else None
        at = 0 if values else ends * n
        fun, fun_stderr = (nan, nan) if level is None else (float(level.mean[at]), float(level.stderr[at]))

        def pooled_with(carried: Estimate) -> Estimate:
            carried = no_surer_than(carried, steady, state.samples)
            return frame.blend(frame.doubt(carried, seen, 1 + visit.deviations(pairs + fresh)), seen)

        prior = state.gradient
        if prior is None or ends == 1:
            state.leak = 0.0
            pooled = seen if prior is None else pooled_with(prior)
            return Finding(pooled, pooled, 0.0, 0.0, pairs + fresh, steady, fun, fun_stderr)
        change = estimate(pair, slice(n, 2 * n))
        usual = state.pair_noise * visit.trial.length**2 / pairs
        if frame.power(change.covariance) < 1e-10 * usual and (unit := frame.power(steady.covariance)):
            # A gradient that changes by jumps often shows none in a few samples.
            change = Estimate(change.mean, steady.covariance * (usual / unit))
        bend = self._learn(state, visit, change, pairs)
        carried = prior + change
        state.leak = frame.power(change.covariance) / max(frame.power(carried.covariance), 1e-300)
        rise, rise_stderr = self._rise(prior, visit, pair, ends)
        if values:
            rise = checked_rise(state, visit, rise, answers[-1])
        there = pooled_with(carried)
        back = frame.blend(prior, seen - change)
        suspect = (first, pairs) if self._looks_rough(state, visit, pair) else None
        return Finding(
            there, back, rise, rise_stderr, pairs + fresh, steady, fun, fun_stderr, bend, suspect=suspect
        )

    def _looks_rough(self, state: AdaptiveState, visit: Visit, pair: Moments) -> bool:
        """Tell whether gradients seem to jump, or rises miss the trapezoid rule as no smooth one would."""
        if pair.scatter.ndim == 1 or visit.trial.length < 1e-3:
            return False
        if self._from_oracle:
            return _seems_to_jump(pair, visit.here.scale)
        if not isinstance(self.gradients, ForwardDifferences):
            return False
        move, n = visit.move, visit.move.size
        bend = np.concatenate([np.zeros(n), move / 2, [0.0, 0.0]])
        miss = bend + np.concatenate([-move, np.zeros(n), [0.0, 1.0]])
        bent, missed = ((row @ pair.mean) ** 2 + row @ pair.spread @ row for row in (bend, miss))
        rounding = 10 * n * self.resolution(state, 0.0) * visit.trial.length
        return bool(missed > 0.05 * bent + rounding**2 + (1e-5 * move @ pair.mean[:n]) ** 2)

    def _tangents(self, visit: Visit, widths: Array) -> Array | None:
        """Return directions along the face, if differences along them alone save calls."""
        face = visit.frame.face
        if not isinstance(self.gradients, ForwardDifferences) or widths.size > COVARIANCE_VARIABLES:
            return None
        if visit.size < 16 or not 0 < face.dimension < 0.9 * (self.gradients.calls - 1):
            return None
        directions = face.basis * visit.frame.scale[:, None] * float(np.max(widths / visit.frame.scale))
        return directions if self.gradients.fits(visit.trial.point.x, directions) else None

    def _sizes(
        self, state: AdaptiveState, visit: Visit, ends: int, fresh_cost: int, calls: int, along_face: bool
    ) -> tuple[int, int]:
        """Return the numbers of samples to see at both ends, and at the trial point alone."""
        pair_cost, least = ends * self.gradients.calls, self.gradients.least_size
        wanted = _PAIR_SHARE * visit.size * (3 if along_face else 1)
        if ends > 1 and state.spread is not None:
            # This size makes one more call worth the same in either batch.
            ratio = (
                state.pair_noise
                * visit.trial.length**2
                / max(visit.frame.power(state.spread.covariance), 1e-300)
            )
            needed = visit.pooled * (10 / max(visit.signal_to_noise, 10)) ** 2
            carrying = needed * sqrt(ratio * fresh_cost / pair_cost)
            wanted = max(wanted, min(max(carrying, state.pair_need), max(visit.pooled, 8) / 2))
        pairs = max(least, min(ceil(wanted), calls // (2 * pair_cost)))
        fresh = max(visit.size - pairs, ceil((visit.least - pairs * pair_cost) / fresh_cost))
        fresh = min(fresh, (calls - pairs * pair_cost) // fresh_cost)
        return pairs, fresh if fresh >= (8 if along_face else 2) else 0

    def _rise(self, prior: Estimate, visit: Visit, pair: Moments, ends: int) -> tuple[float, float]:
        """Return the step's rise as the pool sees it: its slope, plus the bend that the pairs show."""
        move, n = visit.move, visit.move.size
        weights = np.zeros(pair.mean.size)
        if isinstance(self.gradients, ForwardDifferences) and visit.trial.length > 1e-3:
            weights[:n], weights[n : 2 * n], weights[-1] = -move, move, 1.0
        elif ends == 3:
            weights[n:] = np.concatenate([move / 6, 4 * move / 6])
        else:
            weights[n : 2 * n] = move / 2
        beyond = estimate(pair, slice(None))
        rise = float(prior.mean @ move + weights @ beyond.mean)
        if pair.scatter.ndim == 1:
            return rise, sqrt(estimate(pair, slice(n, 2 * n)).variance_along(move)) / 2
        return rise, sqrt(beyond.variance_along(weights))

    def _learn(self, state: AdaptiveState, visit: Visit, change: Estimate, pairs: int) -> float:
        """Update the model of the curvature and its noise. Return the curvature that this step met."""
        here, trial, frame = visit.here, visit.trial, visit.frame
        turned = (
            change.mean + trial.point.jacobian.T @ trial.multipliers - here.jacobian.T @ trial.multipliers
        )
        noise = frame.total(change.covariance)
        # Rare large differences go unseen in a small batch, so what was seen before fades slowly.
        state.pair_noise = max(frame.power(change.covariance) * pairs / trial.length**2, state.pair_noise / 3)
        square = float(np.sum((turned * here.scale) ** 2))
        # A change that is tiny beside the gradient itself need not be resolved.
        negligible = 0.0 if state.gradient is None else 1e-4 * frame.square(state.gradient.mean)
        need = 4 * noise * pairs / max(square - noise, square / 4, negligible, 1e-300)
        state.pair_need = max(need, (need + state.pair_need) / 2)
        noise += turned.size * self.resolution(state, 0.0) ** 2
        if trial.length > 1e-12:
            expected = visit.metric @ (visit.move / here.scale) / here.scale
            noise = max(noise, state.pair_noise * trial.length**2 / pairs)
            doubt = state.pair_need / (state.pair_need + 4 * pairs)
            state.secants = remember(state.secants, visit.move, turned, expected, noise, doubt, here.scale)
        return sqrt(square) / trial.length


def _seems_to_jump(pair: Moments, scale: Array) -> bool:
    """Tell whether a gradient's change lay all in one half of the step, or else in few of the samples."""
    n = scale.size
    whole = np.eye(n, pair.mean.size, n) * scale[:, None]
    mean, noise = float(np.sum((whole @ pair.mean) ** 2)), quadratic_forms(whole, pair.spread).sum()
    if mean + noise <= 1e-20 * np.sum((pair.mean[:n] * scale) ** 2):
        return False
    if pair.mean.size == 2 * n:
        return bool(noise > mean)
    uneven = 2 * np.eye(n, 3 * n, 2 * n) * scale[:, None] - whole
    return bool(
        np.sum((uneven @ pair.mean) ** 2) + quadratic_forms(uneven, pair.spread).sum() > 0.8 * (mean + noise)
    )
