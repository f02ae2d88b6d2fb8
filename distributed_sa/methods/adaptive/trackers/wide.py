"""The tracker for rough oracles: widely spaced probes feed a quadratic regression, which carries the pool.

Kinks, steps, rounding and unshared noise all spoil a narrow difference, and the pairing that rests on one.
"""

from dataclasses import replace
from math import sqrt
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import null_space

from ....arrays import Array, Mask
from ....problem import Problem
from ....sampling.sampler import Sampler
from ...base import Rounds
from ..diagnosis import Kind
from ..geometry.linearization import Linearization, Stationarity
from ..geometry.probing import Region
from ..geometry.quadratic import is_small
from ..hessian import FULL_VARIABLES, Curvatures, Hessian
from ..secants import Diagonal
from ..state import AdaptiveState
from .base import Finding, Visit, value_size
from .carrying import carry
from .probes import Reading, read_curvatures, read_gradients, read_values
from .stencil import place, point_count, shorten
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
        doubts = hessian.along(axes * scale[:, None])[1]
        if not self._of_values:
            # Gradients measure every coupling. Those errors add up, and leave the least eigenvalues too low.
            doubts *= sqrt(max(split.face.dimension / 2, 1.0))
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
    ) -> Rounds[Hessian | None]:
        """Return the fit after a last round on the curvature alone, at twice the widths. None: it failed."""
        assert state.widths is not None
        assert state.hessian is not None
        stencil = place(
            self._region, here.x, self._region.directions(here.x, 2 * state.widths), self._of_values
        )
        measured = yield from read_curvatures(
            stencil, self._of_values, here.scale, state.rounding, calls, sampler
        )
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

    def visit(self, state: AdaptiveState, visit: Visit, sampler: Sampler) -> Rounds[Finding | None]:
        scale, target, length = visit.here.scale, visit.trial.point.x, visit.trial.length
        widths = FIRST_WIDTH * scale if state.widths is None else state.widths
        only = self._next_block(state)
        directions = self._region.directions(target, widths, None if only is None else np.flatnonzero(only))
        stencil = place(self._region, target, directions, self._crossed(state, visit, directions.shape[1]))
        widened = None
        if self._of_values:
            if directions.nnz == directions.shape[1] > 0 and not state.wary_steps:
                # Where nothing cancels the noise, a cubic shows only well beyond narrow widths.
                unshared = state.diagnosis.kind is Kind.UNSHARED
                factor = np.clip(0.4 / np.max(widths / scale), 2, 5) if unshared else 2
                widened = place(self._region, target, factor * directions, crossed=False)
            reading = yield from read_values(visit, stencil, widened, state, sampler)
        else:
            reading = yield from read_gradients(
                visit, stencil, value_size(self._problem, min(visit.size, visit.most)), state, sampler
            )
        if reading is None:
            state.widths = widths / 2
            return None
        before = (state.hessian or Hessian.unknown(scale.size)).aged(length)
        state.hessian = before.update(self._guarded(state, before, reading), scale)
        if widened is not None:
            state.cubics = learn_cubics(state.cubics, widened, reading, length)
        # The last stencil stopped halfway to any limit, where an oracle may be singular.
        room = self._region.room(visit.here.x, visit.move[:, None])[0][0]
        short = bool(room >= 2 and (np.abs(visit.move) <= widths).all())
        finding = carry(state, visit, stencil, reading, only, short, self._of_values)
        state.widths = steer(
            state, visit, stencil, reading, widths, state.rounding if self._of_values else None, self._budget
        )
        return finding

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


def _positive(curvatures: Array, doubts: Array, least: float) -> Array:
    """Return curvatures to step by: their sizes, raised where the fit can't tell them from zero."""
    levels = np.hypot(curvatures, doubts)
    return np.asarray(np.maximum(levels, max(least, 1e-10 * levels.max()) or 1.0))
