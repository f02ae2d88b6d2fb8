"""The tracker for rough oracles: widely spaced probes feed a quadratic regression, which carries the pool.

Kinks, steps, rounding and unshared noise all spoil a narrow difference, and the pairing that rests on one.
"""

from dataclasses import replace
from math import inf, nan, sqrt
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import null_space

from ....arrays import Array, Mask
from ....problem import Problem
from ....sampling.moments import Moments
from ....sampling.sampler import Sampler
from ..diagnosis import Kind
from ..geometry.linearization import Linearization, Stationarity
from ..geometry.probing import Region
from ..geometry.quadratic import is_small
from ..hessian import FULL_VARIABLES, Curvatures, Hessian
from ..pooling import Anchor, Estimate, Spread, independent, no_surer_than, quadratic_forms, variances
from ..secants import Diagonal
from ..state import AdaptiveState
from .base import Finding, Visit, checked_rise, steady_spread, value_size
from .gradients import lift
from .probes import Reading, read_curvatures, read_gradients, read_values
from .stencil import Stencil, place, point_count, shorten
from .widths import FIRST_WIDTH, learn_cubics, slope_bias, steer

_CROSSED_DIRECTIONS = 15
_RIDGE = 2.0
_POINT_ENTRIES = 2_000_000


class WideTracker:
    carries_exactly = False

    def __init__(self, problem: Problem, region: Region, budget: int) -> None:
        self._problem, self._region, self._budget = problem, region, budget
        self._of_values = problem.oracle.grad is None
        movable, n = region.movable.size, problem.x0.size
        # With too few calls for many whole gradients, each round probes a random block of the variables.
        self._block = min(movable, max(budget // 60, 6), max(_POINT_ENTRIES // (2 * n), 6))
        self.least_calls = 2 * (point_count(self._block, crossed=False) + 1) + 2 * value_size(problem, 0)
        self.least_closing_calls = 4 * point_count(movable, crossed=self._of_values)

    def metric(self, state: AdaptiveState, here: Linearization, split: Stationarity) -> Any:
        assert state.gradient is not None
        hessian, scale = state.hessian or Hessian.unknown(here.x.size), here.scale
        least = 1e-8 * float(np.abs(state.gradient.mean * scale).max())
        if not hessian.full:
            own: Array = hessian.entries * scale**2
            seen = hessian.covariance > 0
            if (probe := split.residual).any():
                own = own + probe @ (here.bend(split.multipliers, probe * scale) * scale) / (probe @ probe)
            own = _positive(own, np.sqrt(hessian.covariance) * scale**2, least)
            own = np.where(seen, own, np.median(own[seen] if seen.any() else own))
            return np.diag(own) if is_small(here.matrix) else Diagonal(own)
        bend = here.bends(split.multipliers, np.eye(scale.size))
        whole = (hessian.matrix() + (bend + bend.T) / 2) * np.outer(scale, scale)
        # Made positive along and across the face apart, so that Newton's step along it stays intact.
        along = split.face.basis
        across = null_space(along.T) if along.size else np.eye(scale.size)
        axes = np.hstack([basis @ np.linalg.eigh(basis.T @ whole @ basis)[1] for basis in (along, across)])
        # The errors of all the entries add up in the eigenvalues, and leave the lowest far too low.
        doubts = sqrt(max(split.face.dimension / 2, 1.0)) * hessian.along(axes * scale[:, None])[1]
        levels = _positive((axes * (whole @ axes)).sum(axis=0), doubts, least)
        return (axes * levels) @ axes.T

    def slope(self, state: AdaptiveState, here: Linearization, split: Stationarity, pooled: float) -> Array:
        """On a ridge, tilt the gradient so that the step falls off it.

        Interchangeable variables that start out equal lie on one, and common random numbers keep them there.
        """
        assert state.gradient is not None
        gradient, hessian = state.gradient.mean, state.hessian
        if hessian is None or state.widths is None or not hessian.full or not split.face.dimension:
            return gradient
        axes = split.face.basis * here.scale[:, None]
        curvatures, doubts = hessian.along(axes)
        ridge = int(np.argmin(curvatures + _RIDGE * doubts))
        axis = axes[:, ridge]
        fall = -(curvatures[ridge] + _RIDGE * doubts[ridge] + axis @ here.bend(split.multipliers, axis))
        lacking = fall / np.abs(axis / state.widths).max() - abs(gradient @ axis)
        return np.asarray(gradient + np.copysign(max(lacking, 0.0), gradient @ axis) * axis / here.scale**2)

    def resolution(self, state: AdaptiveState, curvature: float) -> float:
        if not self._of_values or state.widths is None:
            return 0.0
        return float(state.rounding / np.median(state.widths / state.scale))

    def bias(self, state: AdaptiveState) -> Array:
        if not self._of_values or state.widths is None or state.hessian is None:
            return np.zeros(state.x.size)
        directions, _ = shorten(self._region, state.x, self._region.directions(state.x, state.widths))
        # The size is more supposed than measured, so it is reported with a margin.
        biases = 1.5 * slope_bias(state, directions, state.scale)
        squares = (sparse.diags_array(1 / state.scale) @ directions) ** 2
        return np.asarray(np.sqrt(squares @ (biases / squares.sum(axis=0)) ** 2) / state.scale)

    def closing_calls(self, state: AdaptiveState, dimension: int) -> int:
        count, calls = self._region.movable.size, self._budget // 12
        fits = state.x.size <= FULL_VARIABLES and (count <= _CROSSED_DIRECTIONS or not self._of_values)
        return calls if dimension and fits and calls >= self.least_closing_calls else 0

    def closing_hessian(
        self, state: AdaptiveState, here: Linearization, calls: int, sampler: Sampler
    ) -> Hessian | None:
        """Return the fit after a last round on the curvature alone, at twice the widths. None: it failed."""
        assert state.widths is not None
        assert state.hessian is not None
        stencil = place(
            self._region, here.x, self._region.directions(here.x, 2 * state.widths), self._of_values
        )
        measured = read_curvatures(stencil, self._of_values, here.scale, state.rounding, calls, sampler)
        return None if measured is None else state.hessian.update(measured, here.scale)

    def describe(self, state: AdaptiveState) -> str:
        source = (
            "gradients came from quadratic fits to values"
            if self._of_values
            else "curvature came from gradients"
        )
        if self._block < self._region.movable.size:
            source += f", {self._block} variables a round,"
        if state.widths is None:
            return f"{source} at widely spaced points"
        low, high = (f"{pick(state.widths[self._region.movable]):.2g}" for pick in (np.min, np.max))
        return f"{source} at points {low if low == high else f'{low} to {high}'} apart"

    def visit(self, state: AdaptiveState, visit: Visit, sampler: Sampler) -> Finding | None:
        scale, target, length = visit.here.scale, visit.trial.point.x, visit.trial.length
        widths = FIRST_WIDTH * scale if state.widths is None else state.widths
        only = self._next_block(state)
        directions = self._region.directions(target, widths, None if only is None else np.flatnonzero(only))
        stencil = place(self._region, target, directions, self._crossed(state, visit, directions.shape[1]))
        doubled = None
        if self._of_values:
            if directions.nnz == directions.shape[1] > 0 and not state.wary_steps:
                doubled = place(self._region, target, 2 * directions, crossed=False)
            reading = read_values(visit, stencil, doubled, state, sampler)
        else:
            reading = read_gradients(
                visit, stencil, value_size(self._problem, min(visit.size, visit.most)), state, sampler
            )
        if reading is None:
            state.widths = widths / 2
            return None
        before = (state.hessian or Hessian.unknown(scale.size)).aged(length)
        state.hessian = before.update(self._guarded(state, before, reading), scale)
        if doubled is not None:
            state.cubics = learn_cubics(state.cubics, doubled, reading, length)
        # The last stencil stopped halfway to any limit, where an oracle may be singular.
        room = self._region.room(visit.here.x, visit.move[:, None])[0][0]
        short = bool(room >= 2 and (np.abs(visit.move) <= widths).all())
        finding = self._pool(state, visit, stencil, reading, only, short)
        state.widths = steer(
            state, visit, stencil, reading, widths, state.rounding if self._of_values else None, self._budget
        )
        return finding

    def _pool(
        self,
        state: AdaptiveState,
        visit: Visit,
        stencil: Stencil,
        reading: Reading,
        only: Mask | None,
        short: bool,
    ) -> Finding:
        """Carry the pool over the step, and add the reading. A `short` step is within the widths."""
        assert state.hessian is not None
        scale, frame, length, prior = visit.here.scale, visit.frame, visit.trial.length, state.gradient
        change, missed = _change(state.hessian, visit.move, scale, reading)
        change = Estimate(change.mean, change.covariance + missed)
        if only is None:
            spread = steady_spread(state, reading.mean, reading.spread, reading.size, length)
            seen = Estimate(reading.mean, spread.covariance / reading.size)

        else:
            # The variables outside the block keep their last gradient, and are taken to be as noisy as these.
            noise = float(np.mean((variances(reading.spread) * scale**2)[only]))
            spread = Spread(independent(noise / scale**2), reading.size - 1.0)
            size = noise + float(np.mean((reading.mean * scale)[only] ** 2))
            prior = prior or Estimate(0 * scale, independent(100 * size / scale**2))
            known = prior.mean + change.mean
            rest = known - lift(stencil.directions, scale) @ (stencil.directions.T @ known)
            seen = Estimate(reading.mean + rest, reading.spread / reading.size)
        level = (
            (nan, nan)
            if reading.values is None
            else (float(reading.values.mean[0]), float(reading.values.stderr[0]))
        )
        if prior is None:
            return Finding(seen, seen, 0.0, 0.0, reading.size, spread, *level)

        deviations = visit.deviations(reading.size)
        if only is None:
            carried, anchor = _anchored(state, visit, reading, seen, spread)
        else:
            carried, anchor = frame.doubt(prior + change, seen, deviations), None
        returned = seen - change
        state.leak = 1 - min(
            1.0, frame.power(prior.covariance) / max(frame.power(carried.covariance), 1e-300)
        )
        # Where the two ends disagree, a long step casts doubt on the fit, and a short one on the pool.
        ends = (
            (frame.doubt(prior, returned, deviations), returned)
            if short
            else (prior, frame.doubt(returned, prior, 2))
        )
        # A short step stays among the points of the fit, and a test of it would only see the noise.
        trusted = not length or (short and visit.signal_to_noise < 4)
        rise = (visit.trial.rise, 0.0) if trusted else self._rise(state, visit, prior, seen, reading.values)
        if (
            length
            and self._of_values
            and state.hessian.full
            and not stencil.crossed
            and visit.signal_to_noise > 1.3
        ):
            state.hessian = state.hessian.update(_secant(stencil, seen - prior, visit), scale)
        there, back = frame.blend(carried, seen, only=only), frame.blend(*ends, only=only)
        bend = float(np.linalg.norm((seen.mean - prior.mean) * scale)) / length if length else inf
        return Finding(there, back, *rise, reading.size, spread, *level, bend, anchor)

    @staticmethod
    def _guarded(state: AdaptiveState, before: Hessian, reading: Reading) -> Curvatures:
        """Keep a few samples that all missed the kinks from passing as proof of no curvature."""
        measured = reading.curvatures
        if state.diagnosis.kind is not Kind.KINKED:
            return measured
        shortfall = np.maximum(np.abs(before.predict(measured)) - np.abs(measured.values), 0.0)
        return replace(measured, noise=np.maximum(measured.noise, shortfall**2 / reading.size))

    def _next_block(self, state: AdaptiveState) -> Mask | None:
        """Return the variables to probe: the next of a shuffled order, or None for all."""
        movable = self._region.movable
        if self._block == movable.size:
            return None
        sweep, start = divmod(state.block_start, movable.size)
        order = np.random.default_rng(sweep).permutation(movable)
        state.block_start += min(self._block, movable.size - start)
        only = np.zeros(state.x.size, bool)
        only[np.roll(order, -start)[: self._block]] = True
        return only

    def _crossed(self, state: AdaptiveState, visit: Visit, count: int) -> bool:
        """Probe pairs of directions too where that is cheap, or where it costs the slopes nothing."""
        cost = point_count(count, crossed=True) + 1
        if (
            not self._of_values
            or count > _CROSSED_DIRECTIONS
            or state.x.size > FULL_VARIABLES
            or 2 * cost > visit.most
        ):
            return False
        if (
            state.diagnosis.kind is Kind.UNSHARED
            and visit.size * point_count(count, crossed=False) >= 4 * cost
        ):
            return True
        return max(visit.size, 2) * cost <= self._budget / 30

    def _rise(
        self, state: AdaptiveState, visit: Visit, prior: Estimate, seen: Estimate, values: Moments | None
    ) -> tuple[float, float]:
        """Combine the trapezoid rule on the two gradients, which suits short steps, with the values."""
        move = visit.move
        rise, variance = float((prior.mean + seen.mean) @ move / 2), (prior + seen).variance_along(move) / 4
        if values is None:
            return rise, sqrt(variance)
        if not self._of_values:
            return checked_rise(state, visit, rise, values), sqrt(variance)
        direct, noise = float(values.mean[1]), float(values.stderr[1]) ** 2 + 2 * state.rounding**2
        if values.count < 5:
            noise = max(noise, seen.variance_along(move))
        variance = max(variance, (direct - rise) ** 2 - 4 * noise)
        weight = variance / (variance + noise) if noise > 0 else 1.0
        return rise + weight * (direct - rise), sqrt(weight * noise)


def _change(hessian: Hessian, move: Array, scale: Array, reading: Reading) -> tuple[Estimate, Array]:
    """Return the gradient's change over a move by the fit, and the covariance of what a quadratic misses."""
    change, length = hessian.times(move), float(np.abs(move / scale).max())
    # That grows with the move, even where no probe has shown any curvature.
    missed = (length / 2 * change.mean) ** 2 + 0.3 * length**4 * (variances(reading.spread) + reading.mean**2)
    return change, independent(missed)


def _anchored(
    state: AdaptiveState, visit: Visit, reading: Reading, seen: Estimate, spread: Spread
) -> tuple[Estimate, Anchor]:
    """Return the pool at the trial point, and its anchor once it has taken in `seen`.

    The mean of a quadratic's gradients is its gradient at the mean of their points. So the fit need only carry
    the pool from there, and its errors don't add up while the steps go back and forth.
    """
    assert state.hessian is not None
    assert state.gradient is not None
    anchor, frame = state.anchor or Anchor(visit.here.x, state.gradient), visit.frame
    lag = visit.trial.point.x - anchor.x
    change, missed = _change(state.hessian, lag, visit.here.scale, reading)
    own = no_surer_than(anchor.gradient + Estimate(change.mean, missed), spread, state.samples)
    carried = Estimate(own.mean, own.covariance + change.covariance)
    doubted = frame.doubt(carried, seen, visit.deviations(reading.size))
    own = Estimate(own.mean, own.covariance + (doubted.covariance - carried.covariance))
    weight = frame.weight(doubted.covariance, seen.covariance)
    pooled = frame.blend(own, seen, weighed_as=doubted.covariance)
    at_anchor = Estimate(pooled.mean - (1 - weight) * change.mean, pooled.covariance)
    return doubted, Anchor(anchor.x + weight * lag, at_anchor)


def _secant(stencil: Stencil, change: Estimate, visit: Visit) -> Curvatures:
    """Return what the change of the gradient over the step tells of the couplings that the stencil skips."""
    directions = stencil.directions.toarray()
    values = directions.T @ change.mean
    noise = quadratic_forms(directions.T, change.covariance) + visit.trial.length**2 * np.mean(values**2)
    return Curvatures(directions, np.repeat(visit.move[:, None], values.size, axis=1), values, noise)


def _positive(curvatures: Array, doubts: Array, least: float) -> Array:
    """Return curvatures to step by: their sizes, raised where the fit can't tell them from zero."""
    levels = np.hypot(curvatures, doubts)
    return np.asarray(np.maximum(levels, max(least, 1e-10 * levels.max()) or 1.0))
