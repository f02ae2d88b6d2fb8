"""The tracker for rough oracles: widely spaced probes feed a quadratic regression, which carries the pool.

Kinks, steps, rounding and unshared noise all spoil a narrow difference. Each variable's width is therefore
steered so that its curvature stays visible above the noise, and narrows only as the samples grow.
"""

from dataclasses import dataclass
from math import ceil, nan, sqrt
from typing import Any

import numpy as np
from scipy import sparse

from ....arrays import Array, Mask, Matrix
from ....problem import Problem
from ....sampling.batch import Batch
from ....sampling.moments import Moments
from ....sampling.sampler import Sampler
from ..diagnosis import Kind
from ..geometry.linearization import Linearization, Stationarity
from ..geometry.probing import Region
from ..geometry.quadratic import is_small
from ..hessian import Hessian
from ..pooling import COVARIANCE_VARIABLES, Estimate, variances
from ..secants import Diagonal
from ..state import AdaptiveState
from .base import Finding, Visit, checked_rise, part, steady_spread, value_batch, value_size
from .gradients import Request, draw, lift
from .stencil import Stencil, place, point_count

FIRST_WIDTH = 0.2
_CROSSED_DIRECTIONS = 15
_POINT_ENTRIES = 4_000_000
_BALANCE = 1.0


@dataclass(frozen=True)
class _Reading:
    """One round's evidence: the gradient, and measurements of u'Hv for paired columns of `left` and `right`."""

    mean: Array
    spread: Array
    size: int
    left: Matrix
    right: Matrix
    curvatures: Array
    noise: Array
    width_noise: Array
    """The standard error of the curvature along each direction of the stencil."""
    values: Moments | None
    """F at the trial point, and its rise over the step."""


class WideTracker:
    carries_exactly = False

    def __init__(self, problem: Problem, region: Region, budget: int) -> None:
        self._problem, self._region, self._budget = problem, region, budget
        self._from_oracle = problem.oracle.grad is not None
        movable, n = region.movable.size, problem.x0.size
        # With too few calls for many whole gradients, each round probes a random block of the variables.
        self.block = min(movable, max(budget // 60, 6), max(_POINT_ENTRIES // (2 * n), 6))
        self.least_calls = 2 * (point_count(self.block, crossed=False) + 1) + 2 * value_size(problem, 0)

    def metric(self, state: AdaptiveState, here: Linearization, split: Stationarity) -> Any:
        assert state.gradient is not None
        hessian, scale = state.hessian or Hessian.unknown(here.x.size), here.scale
        floor = hessian.floor(scale)
        slope = float(np.abs(state.gradient.mean * scale).max())
        least = 1e-8 * max(slope, float(np.abs(variances(hessian.mean) * scale**2).max())) or 1.0
        if hessian.mean.ndim == 1:
            own = hessian.mean * scale**2
            if (probe := split.residual).any():
                own = own + probe @ (here.bend(split.multipliers, probe * scale) * scale) / (probe @ probe)
            seen = hessian.variance > 0
            own = np.maximum(np.abs(own), floor + least)
            own = np.where(seen, own, np.median(own[seen]) if seen.any() else least)
            return np.diag(own) if is_small(here.matrix) else Diagonal(own)
        whole = self.lagrangian_hessian(hessian, here, split) * np.outer(scale, scale)
        along = split.face.basis
        across = (
            np.linalg.svd(along, full_matrices=True)[0][:, along.shape[1] :]
            if along.size
            else np.eye(scale.size)
        )
        metric = np.zeros_like(whole)
        for basis in (along, across):
            values, vectors = np.linalg.eigh(basis.T @ whole @ basis)
            vectors = basis @ vectors
            metric += (vectors * np.maximum(np.abs(values), floor @ vectors**2 + least)) @ vectors.T
        return metric

    @staticmethod
    def lagrangian_hessian(hessian: Hessian, here: Linearization, split: Stationarity) -> Array:
        """Add the constraints' exact curvature to a full fit of the objective's."""
        bend = np.array([here.bend(split.multipliers, axis) for axis in np.eye(here.x.size)])
        return np.asarray(hessian.mean + (bend + bend.T) / 2)

    def resolution(self, state: AdaptiveState, scale: Array, curvature: float) -> float:
        if self._from_oracle or state.diagnosis is None or state.widths is None:
            return 0.0
        return float(self._grain(state) / np.median(state.widths / scale))

    def describe(self, state: AdaptiveState) -> str:
        source = (
            "curvature came from gradients"
            if self._from_oracle
            else "gradients came from quadratic fits to values"
        )
        if self.block < self._region.movable.size:
            source += f", {self.block} variables a round,"
        if state.widths is None:
            return f"{source} at widely spaced points"
        low, high = (f"{pick(state.widths[self._region.movable]):.2g}" for pick in (np.min, np.max))
        return f"{source} at points {low if low == high else f'{low} to {high}'} apart"

    def visit(self, state: AdaptiveState, visit: Visit, sampler: Sampler) -> Finding | None:
        scale, frame, move, length = visit.here.scale, visit.frame, visit.move, visit.trial.length
        widths = FIRST_WIDTH * scale if state.widths is None else state.widths
        only = self._next_block(state)
        directions = self._region.directions(
            visit.trial.point.x, widths, None if only is None else np.flatnonzero(only)
        )
        stencil = place(
            self._region, visit.trial.point.x, directions, self._crossed(state, visit, directions.shape[1])
        )
        reading = (self._probe_gradients if self._from_oracle else self._probe_values)(
            state, visit, stencil, sampler
        )
        if reading is None:
            state.widths = widths / 2
            return None

        before = (state.hessian or Hessian.unknown(scale.size)).aged(length)
        hessian = before.update(reading.left, reading.right, reading.curvatures, reading.noise, scale)
        change = hessian.times(move)
        change = Estimate(
            change.mean, change.covariance + self._like(change, (length / 2 * change.mean) ** 2)
        )
        prior, mean = state.gradient, reading.mean
        if only is None:
            spread = steady_spread(state, reading.spread, reading.size, length)
        else:
            spread = reading.spread
            if prior is None:
                # Nothing is known of the other variables, beyond that they may be like these.
                size = float(np.mean(((mean**2 + variances(spread)) * scale**2)[only]))
                prior = Estimate(0 * mean, self._like(change, 100 * size / scale**2))
            known = prior.mean + change.mean
            mean = mean + known - lift(stencil.directions, widths) @ (stencil.directions.T @ known)
            state.spread = self._like(change, float(np.mean((variances(spread) * scale**2)[only])) / scale**2)
        seen = Estimate(mean, spread / reading.size)

        rise, rise_stderr, there, back = 0.0, 0.0, seen, seen
        if prior is not None:
            carried = frame.doubt(prior + change, seen, 2)
            state.leak = 1 - frame.power(prior.covariance) / max(frame.power(carried.covariance), 1e-300)
            there = frame.blend(carried, seen, only=only)
            back = frame.blend(prior, frame.doubt(seen - change, prior, 2), only=only) if length else there
        if prior is not None and length:
            rise, rise_stderr = self._rise(state, visit, prior, seen, reading.values)
            if (
                not (stencil.crossed or self._from_oracle)
                and hessian.mean.ndim == 2
                and visit.signal_to_noise > 3
            ):
                hessian = self._with_secant(hessian.aged(0.0), stencil, seen - prior, visit)
        state.hessian = hessian
        state.widths = self._steer(state, stencil, reading, widths, scale)
        fun, fun_stderr = (
            (nan, nan) if reading.values is None else (reading.values.mean[0], reading.values.stderr[0])
        )
        return Finding(there, back, rise, rise_stderr, reading.size, float(fun), float(fun_stderr))

    def bias(self, state: AdaptiveState, here: Linearization, calls: int, sampler: Sampler) -> Array:
        """Return bb' for the bias b that the widths put in the gradient, from slopes at twice the width."""
        if self._from_oracle or state.widths is None:
            return np.zeros((here.x.size,) * 2)
        outer = place(self._region, here.x, self._region.directions(here.x, 2 * state.widths), crossed=False)
        count = outer.second.size
        slopes = outer.fit()[:count]
        points = np.vstack([outer.points, (outer.points + here.x) / 2])
        size = calls // len(points)
        if size < 1:
            return np.full((here.x.size,) * 2, nan)
        # The bias grows as the square of the width.
        contrasts = sparse.csr_array(sparse.hstack([slopes, -2 * slopes]) / 3)
        (moments,) = sampler.draw(Batch("fun", points, sampler.fresh(size), size, contrasts))
        clear = np.sign(moments.mean) * np.sqrt(np.maximum(moments.mean**2 - moments.stderr**2, 0.0))
        bias = lift(outer.directions, here.scale) @ clear
        return np.outer(bias, bias)

    @staticmethod
    def _like(other: Estimate, entries: Array) -> Array:
        return np.diag(entries) if other.covariance.ndim == 2 else entries

    @staticmethod
    def _grain(state: AdaptiveState) -> float:
        assert state.diagnosis is not None
        return state.diagnosis.grain * abs(float(np.nan_to_num(state.fun)))

    def _next_block(self, state: AdaptiveState) -> Mask | None:
        """Return the variables to probe: the next of a shuffled order, or None for all."""
        movable = self._region.movable
        if self.block == movable.size:
            return None
        sweep, start = divmod(state.block_start, movable.size)
        order = np.random.default_rng(sweep).permutation(movable)
        state.block_start += min(self.block, movable.size - start)
        only = np.zeros(state.x.size, bool)
        only[np.roll(order, -start)[: self.block]] = True
        return only

    def _crossed(self, state: AdaptiveState, visit: Visit, count: int) -> bool:
        """Probe pairs of directions too where that is cheap, or where it costs the slopes nothing."""
        if (
            self._from_oracle
            or not 1 < count <= _CROSSED_DIRECTIONS
            or state.x.size > 2 * _CROSSED_DIRECTIONS
        ):
            return False
        assert state.diagnosis is not None
        cost = point_count(count, crossed=True) + 1
        if 2 * cost > visit.most:
            return False
        if (
            state.diagnosis.kind is Kind.UNSHARED
            and visit.size * point_count(count, crossed=False) >= 4 * cost
        ):
            return True
        return max(visit.size, 2) * cost <= self._budget / 30

    def _probe_values(
        self, state: AdaptiveState, visit: Visit, stencil: Stencil, sampler: Sampler
    ) -> _Reading | None:
        count, n = stencil.second.size, state.x.size
        points = np.vstack([stencil.points, visit.here.x]) if visit.trial.length else stencil.points
        size = max(visit.size, ceil(visit.least / len(points)))
        size = max(2, min(size, visit.most // len(points)))
        ends = np.zeros((2, len(points)))
        ends[:, 0] = 1.0
        ends[1, -1 if visit.trial.length else 0] -= 1.0
        fit = stencil.fit()
        fit.resize(fit.shape[0], len(points))
        contrasts = sparse.csr_array(sparse.vstack([sparse.csr_array(ends), fit]))
        batch = Batch("fun", points, sampler.fresh(size), size, contrasts, n <= COVARIANCE_VARIABLES)
        if (answers := draw(sampler, [Request((batch,))])) is None:
            return None
        moments, slopes = answers[0], slice(2, 2 + count)
        weights = lift(stencil.directions, visit.here.scale)
        spread = _steadied(part(moments, slopes), size)
        spread = weights @ (weights @ spread).T if spread.ndim == 2 else (weights * weights) @ spread
        noise = _steadied(moments.variance[2 + count :], size) / size + 6 * self._grain(state) ** 2
        rows, columns = stencil.pairs
        return _Reading(
            weights @ moments.mean[slopes],
            spread,
            size,
            stencil.directions[:, rows],
            stencil.directions[:, columns],
            moments.mean[2 + count :],
            noise,
            np.sqrt(noise[:count]),
            Moments(size, moments.mean[:2], moments.variance[:2] * (size - 1)),
        )

    def _probe_gradients(
        self, state: AdaptiveState, visit: Visit, stencil: Stencil, sampler: Sampler
    ) -> _Reading | None:
        count, n, scale = stencil.second.size, state.x.size, visit.here.scale
        calls = min(max(visit.size, visit.least), visit.most)
        values = value_size(self._problem, calls)
        probes = max(2, calls // (8 * 2 * count))
        size = max(2, min(calls, visit.most - 2 * values - 2 * count * probes))
        spans = sparse.diags_array(1 / (1 - stencil.second))
        contrasts = sparse.csr_array(sparse.hstack([spans, -spans]))
        batches = [
            Batch("grad", stencil.points[:1], sampler.fresh(size), size, covariance=True),
            Batch("grad", stencil.points[1:], sampler.fresh(probes), probes, contrasts),
            *([value_batch(visit, values, sampler)] if values else []),
        ]
        if (answers := draw(sampler, [Request((batch,)) for batch in batches])) is None:
            return None
        units = np.tile(scale**2, count)
        noise = _steadied(answers[1].variance * units, probes) / units / probes
        return _Reading(
            answers[0].mean,
            answers[0].spread,
            size,
            sparse.hstack([sparse.eye_array(n)] * count),
            stencil.directions[:, np.repeat(np.arange(count), n)],
            answers[1].mean,
            noise,
            np.sqrt((noise.reshape(count, n) * stencil.directions.T.toarray() ** 2).sum(axis=1)),
            answers[2] if values else None,
        )

    def _rise(
        self, state: AdaptiveState, visit: Visit, prior: Estimate, seen: Estimate, values: Moments | None
    ) -> tuple[float, float]:
        """Combine the trapezoid rule on the two gradients, which suits short steps, with the values."""
        move = visit.move
        rise = float((prior.mean + seen.mean) @ move / 2)
        variance = (prior + seen).variance_along(move) / 4
        if self._from_oracle:
            return rise if values is None else checked_rise(state, visit, rise, values), sqrt(variance)
        assert values is not None
        direct = float(values.mean[1])
        noise = float(values.stderr[1]) ** 2 + 2 * self._grain(state) ** 2
        if values.count < 5:
            noise = max(noise, seen.variance_along(move))
        variance = max(variance, (direct - rise) ** 2 - 4 * noise)
        weight = variance / (variance + noise) if noise > 0 else 1.0
        return rise + weight * (direct - rise), sqrt(weight * noise)

    @staticmethod
    def _with_secant(hessian: Hessian, stencil: Stencil, change: Estimate, visit: Visit) -> Hessian:
        """Learn the couplings that the stencil skips from the change of the gradient over the step."""
        directions = stencil.directions.toarray()
        values = directions.T @ change.mean
        noise = np.array([change.variance_along(u) for u in directions.T]) + visit.trial.length**2 * np.mean(
            values**2
        )
        moves = np.repeat(visit.move[:, None], values.size, axis=1)
        return hessian.update(directions, moves, values, noise, visit.here.scale)

    def _steer(
        self, state: AdaptiveState, stencil: Stencil, reading: _Reading, widths: Array, scale: Array
    ) -> Array:
        """Return the next widths.

        If the curvature changes by its own size over one scale, a slope's bias and noise balance when the
        curvature stands scale/width standard errors above zero.
        """
        assert state.hessian is not None
        scaled = abs(sparse.csc_array(sparse.diags_array(1 / scale) @ stencil.directions))
        used = scaled.max(axis=0).toarray()
        noise = reading.width_noise / 2
        visible = np.maximum(np.abs(state.hessian.along(stencil.directions)), noise) / np.maximum(
            noise, 1e-300
        )
        wanted = np.full(used.size, 5.0) if self._from_oracle else np.clip(_BALANCE / used, 3.0, 100.0)
        advice = np.log(used * np.clip((wanted / np.maximum(visible, 1e-300)) ** 0.4, 0.5, 2.0))
        weights = (scaled @ sparse.diags_array(1 / used)) ** 2
        votes = weights.sum(axis=1)
        steered = np.where(votes > 0, scale * np.exp(weights @ advice / np.maximum(votes, 1e-300)), widths)
        least = np.maximum(1e-7 * scale, 1e-12 * np.abs(state.x))
        return np.clip(
            np.maximum(steered, widths / 2), least, np.maximum(np.maximum(scale, state.typical) / 2, least)
        )


def _steadied(spread: Array, count: int) -> Array:
    """Shrink variances of like size, from `count` samples each, toward their mean."""
    own = variances(spread)
    if not own.size:
        return spread
    weight = 2 / (count + 1)
    return np.asarray(
        (1 - weight) * spread + weight * own.mean() * (np.eye(own.size) if spread.ndim == 2 else 1)
    )
