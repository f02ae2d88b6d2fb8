"""The tracker for rough oracles: widely spaced probes feed a quadratic regression, which carries the pool.

Kinks, steps, rounding and unshared noise all spoil a narrow difference. Each variable's width is therefore
steered so that its curvature stays visible above the noise, and narrows only as the samples grow.
"""

from dataclasses import dataclass, replace
from math import ceil, nan, sqrt
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import null_space

from ....arrays import Array, Mask
from ....problem import Problem
from ....sampling.batch import Batch
from ....sampling.moments import Moments
from ....sampling.sampler import Sampler
from ..diagnosis import Kind
from ..geometry.linearization import Linearization, Stationarity
from ..geometry.probing import Region
from ..geometry.quadratic import is_small
from ..hessian import FULL_VARIABLES, Curvatures, Hessian
from ..pooling import COVARIANCE_VARIABLES, Estimate, Spread, independent, variances
from ..secants import Diagonal
from ..state import AdaptiveState
from .base import Finding, Visit, checked_rise, part, steady_spread, value_batch, value_size
from .gradients import Request, draw, lift
from .stencil import Stencil, place, point_count

FIRST_WIDTH = 0.2
_CROSSED_DIRECTIONS = 15
_POINT_ENTRIES = 4_000_000
_BALANCE = 2.0
_FOLLOW = 0.3
_DRIFT = 0.3
_CAUTION = 1.0


@dataclass(frozen=True)
class _Reading:
    """One round's evidence: the gradient with the covariance of one sample's, and curvatures."""

    mean: Array
    spread: Array
    size: int
    curvatures: Curvatures
    width_noise: Array
    """The standard error that steers the width along each direction: of the slope, or of the curvature."""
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
        self.least_closing_calls = 4 * (
            2 * movable + (0 if self._from_oracle else point_count(movable, crossed=True))
        )

    def metric(self, state: AdaptiveState, here: Linearization, split: Stationarity) -> Any:
        assert state.gradient is not None
        hessian, scale = state.hessian or Hessian.unknown(here.x.size), here.scale
        least = 1e-8 * float(np.abs(state.gradient.mean * scale).max())
        if not hessian.full:
            own, seen = hessian.entries * scale**2, hessian.covariance > 0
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
        levels = _positive(
            (axes * (whole @ axes)).sum(axis=0), hessian.along(axes * scale[:, None])[1], least
        )
        return (axes * levels) @ axes.T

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
        hessian = before.update(self._guarded(state, before, reading), scale)
        change = hessian.times(move)
        # What a quadratic misses grows with the step, even where no probe has shown any curvature.
        missed = (length / 2 * change.mean) ** 2 + _DRIFT * length**4 * (
            variances(reading.spread) + reading.mean**2
        )
        change = Estimate(change.mean, change.covariance + independent(missed))
        prior, mean = state.gradient, reading.mean
        if only is None:
            steady = steady_spread(state, reading.spread, reading.size, length)
            spread = steady.covariance
        else:
            spread = reading.spread
            if prior is None:
                # Nothing is known of the other variables, beyond that they may be like these.
                size = float(np.mean(((mean**2 + variances(spread)) * scale**2)[only]))
                prior = Estimate(0 * mean, independent(100 * size / scale**2))
            known = prior.mean + change.mean
            mean = mean + known - lift(stencil.directions, widths) @ (stencil.directions.T @ known)
            level = float(np.mean((variances(spread) * scale**2)[only]))
            steady = Spread(independent(level / scale**2), reading.size - 1.0)
        seen = Estimate(mean, spread / reading.size)

        rise, rise_stderr, there, back = 0.0, 0.0, seen, seen
        short = bool((np.abs(move) <= widths).all())
        if prior is not None:
            carried = frame.doubt(prior + change, seen, 3)
            state.leak = 1 - frame.power(prior.covariance) / max(frame.power(carried.covariance), 1e-300)
            there = frame.blend(carried, seen, only=only)
            # Where the two ends disagree, a long step casts doubt on the fit, and a short one on the pool.
            returned = seen - change
            pair = (
                (frame.doubt(prior, returned, 2), returned)
                if short
                else (prior, frame.doubt(returned, prior, 2))
            )
            back = frame.blend(*pair, only=only)
        if prior is not None and length:
            rise, rise_stderr = self._rise(state, visit, prior, seen, reading.values)
            if short and visit.signal_to_noise < 4:
                # The step stays among the points that the fit rests on, and a test would only see the noise.
                rise, rise_stderr = visit.trial.rise, 0.0
            if not (stencil.crossed or self._from_oracle) and hessian.full and visit.signal_to_noise > 1.3:
                hessian = self._with_secant(hessian, stencil, seen - prior, visit)
        state.hessian = hessian
        state.widths = self._steer(state, visit, stencil, reading, widths)
        fun, fun_stderr = (
            (nan, nan) if reading.values is None else (reading.values.mean[0], reading.values.stderr[0])
        )
        return Finding(there, back, rise, rise_stderr, reading.size, steady, float(fun), float(fun_stderr))

    def closing_calls(self, state: AdaptiveState, dimension: int) -> int:
        count = self._region.movable.size
        fits = (self._from_oracle or count <= _CROSSED_DIRECTIONS) and state.x.size <= FULL_VARIABLES
        return self._budget // 12 if fits and self._budget // 12 >= self.least_closing_calls else 0

    def close(
        self, state: AdaptiveState, here: Linearization, calls: int, sampler: Sampler
    ) -> tuple[Hessian, Array] | None:
        """Probe at twice the widths. Return the Hessian, and the bias that the usual widths put in the gradient."""
        assert state.widths is not None
        assert state.hessian is not None
        directions = self._region.directions(here.x, 2 * state.widths)
        stencil = place(
            self._region, here.x, directions, crossed=not self._from_oracle and directions.shape[1] > 1
        )
        count, bias = stencil.second.size, np.zeros(here.x.size)
        if self._from_oracle:
            if (answers := draw(sampler, [_probe_request(stencil, calls // (2 * count), sampler)])) is None:
                return None
            measured = _probe_curvatures(stencil, answers[0], here.scale)
        else:
            axial = replace(stencil, points=stencil.points[: 1 + 2 * count], crossed=False)
            points = np.vstack([stencil.points, (axial.points[1:] + here.x) / 2])
            slopes, size = axial.fit()[:count].toarray(), calls // len(points)
            # A slope's bias grows as the square of the width, so it is a third of this difference.
            on_bias = np.zeros((count, len(points)))
            on_bias[:, : 1 + 2 * count] += slopes / 3
            on_bias[:, [0, *range(len(stencil.points), len(points))]] -= 2 * slopes / 3
            on_curvatures = np.pad(stencil.fit()[count:].toarray(), ((0, 0), (0, 2 * count)))
            contrasts = sparse.csr_array(np.vstack([on_bias, on_curvatures]))
            if (
                answers := draw(
                    sampler, [Request((Batch("fun", points, sampler.fresh(size), size, contrasts),))]
                )
            ) is None:
                return None
            mean, noise = answers[0].mean, answers[0].stderr ** 2
            clear = np.sign(mean[:count]) * np.sqrt(np.maximum(mean**2 - noise, 0.0)[:count])
            bias = lift(stencil.directions, here.scale) @ clear
            measured = self._fitted_curvatures(state, stencil, mean[count:], noise[count:])
        return state.hessian.update(measured, here.scale), bias

    def _fitted_curvatures(
        self, state: AdaptiveState, stencil: Stencil, values: Array, noise: Array
    ) -> Curvatures:
        rows, columns = stencil.pairs
        noise = noise + 6 * self._grain(state) ** 2
        return Curvatures(stencil.directions[:, rows], stencil.directions[:, columns], values, noise)

    @staticmethod
    def _grain(state: AdaptiveState) -> float:
        assert state.diagnosis is not None
        return state.diagnosis.grain * abs(float(np.nan_to_num(state.fun)))

    @staticmethod
    def _guarded(state: AdaptiveState, before: Hessian, reading: _Reading) -> Curvatures:
        """Keep a few samples that all missed the kinks from passing as an exact measurement of no curvature."""
        assert state.diagnosis is not None
        measured = reading.curvatures
        if state.diagnosis.kind is not Kind.KINKED:
            return measured
        shortfall = np.maximum(np.abs(before.predict(measured)) - np.abs(measured.values), 0.0)
        return replace(measured, noise=np.maximum(measured.noise, shortfall**2 / reading.size))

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
        slope_noise = np.sqrt(variances(spread) / size)
        spread = weights @ (weights @ spread).T if spread.ndim == 2 else (weights * weights) @ spread
        noise = _steadied(moments.variance[2 + count :], size) / size
        curvatures = self._fitted_curvatures(state, stencil, moments.mean[2 + count :], noise)
        return _Reading(
            weights @ moments.mean[slopes],
            spread,
            size,
            curvatures,
            slope_noise,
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
        requests = [
            Request((Batch("grad", stencil.points[:1], sampler.fresh(size), size, covariance=True),)),
            _probe_request(stencil, probes, sampler),
            *([Request((value_batch(visit, values, sampler),))] if values else []),
        ]
        if (answers := draw(sampler, requests)) is None:
            return None
        curvatures = _probe_curvatures(stencil, answers[1], scale)
        along = np.sqrt(
            (curvatures.noise.reshape(count, n) * stencil.directions.T.toarray() ** 2).sum(axis=1)
        )
        return _Reading(
            answers[0].mean, answers[0].spread, size, curvatures, along, answers[2] if values else None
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
        return hessian.update(Curvatures(directions, moves, values, noise), visit.here.scale)

    def _steer(
        self, state: AdaptiveState, visit: Visit, stencil: Stencil, reading: _Reading, widths: Array
    ) -> Array:
        """Return the next widths.

        From values, a width balances the slope's noise against its bias, supposing that the curvature changes by
        its own size over one scale. From gradients, it keeps the curvature a few standard errors above zero.
        """
        assert state.hessian is not None
        scale = visit.here.scale
        scaled = abs(sparse.csc_array(sparse.diags_array(1 / scale) @ stencil.directions))
        used = scaled.max(axis=0).toarray()
        curvature, doubt = state.hessian.along(stencil.directions)
        curvature = np.sqrt(np.maximum(curvature**2 - doubt**2, 0.0))
        if self._from_oracle:
            room = 3 * reading.width_noise / np.maximum(curvature, 1e-300)
        else:
            noise = reading.width_noise * sqrt(reading.size / (reading.size + visit.pooled))
            room = (
                _BALANCE
                * (noise + self._grain(state))
                / np.maximum(curvature * np.maximum(used, 0.01), 1e-300)
            )
        advice = np.log(used * np.clip(room**0.4, 0.5, 2.0))
        weights = (scaled @ sparse.diags_array(1 / used)) ** 2
        votes = weights.sum(axis=1)
        steered = np.where(votes > 0, scale * np.exp(weights @ advice / np.maximum(votes, 1e-300)), widths)
        # Detail much finer than the steps is of no use yet.
        steered = np.maximum(
            steered, np.minimum(widths, np.maximum(widths / 2, _FOLLOW * visit.trial.length * scale))
        )
        least = np.maximum(1e-7 * scale, 1e-12 * np.abs(state.x))
        return np.clip(steered, least, np.maximum(np.maximum(scale, state.typical) / 2, least))


def _probe_request(stencil: Stencil, size: int, sampler: Sampler) -> Request:
    """Ask for Hu along each direction u, as the difference of the gradients at its two points."""
    spans = sparse.diags_array(1 / (1 - stencil.second))
    contrasts = sparse.csr_array(sparse.hstack([spans, -spans]))
    return Request((Batch("grad", stencil.points[1:], sampler.fresh(size), size, contrasts),))


def _probe_curvatures(stencil: Stencil, moments: Moments, scale: Array) -> Curvatures:
    count, units = stencil.second.size, np.tile(scale**2, stencil.second.size)
    noise = _steadied(moments.variance * units, moments.count) / units / moments.count
    axes = sparse.hstack([sparse.eye_array(scale.size)] * count)
    return Curvatures(
        axes, stencil.directions[:, np.repeat(np.arange(count), scale.size)], moments.mean, noise
    )


def _positive(curvatures: Array, doubts: Array, least: float) -> Array:
    """Return curvatures to step by: their sizes, raised where the fit can't tell them from zero."""
    levels = np.hypot(curvatures, doubts * _CAUTION)
    return np.maximum(levels, max(least, 1e-10 * levels.max()) or 1.0)


def _steadied(spread: Array, count: int) -> Array:
    """Shrink variances of like size, from `count` samples each, toward their mean."""
    own = variances(spread)
    if not own.size:
        return spread
    weight = 2 / (count + 1)
    return np.asarray(
        (1 - weight) * spread + weight * own.mean() * (np.eye(own.size) if spread.ndim == 2 else 1)
    )
