"""Sizing from the budget alone: a short, counted pilot estimates the constants before each subproblem.

A subproblem may use three times the calls spent before it, and the budget only decides where the run is cut
off. So a run that is resumed with a larger budget just goes on.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...sampling.sampler import Sampler
from ..base import Rounds
from .budgets import Plan
from .estimates import Estimator, FinalSizes, is_finite
from .models import ModelCache
from .options import Constants
from .sizing import Sizing, Solve
from .state import State
from .steps.euclidean import Step, length, reach
from .steps.gram import norm_bound

_GROWTH = 3
_CONDITION = 25
"""The guess at L·D_Φ/‖P_γ‖² that sets D̃. At the noise level it gives subproblems of about 60 iterations."""
_LEAST_ITERATIONS, _MOST_ITERATIONS = 30, 1000
_PROBE_LENGTH = 0.02
_CHECK_SHARE, _LAST_BATCH_SHARE = 1 / 4, 1 / 8
"""Of the budget. With one free direction, the hardest case, about 1 settled run in 30 fails."""


class Piloted(Sizing):
    """γ = 1/L and Theorem 2.2's m, with L_g, L_J, σ and D̃ estimated where each subproblem starts."""

    def __init__(
        self,
        estimator: Estimator,
        options: Constants,
        budget: int,
        models: ModelCache,
        outer_lipschitz: Callable[[State], float],
    ) -> None:
        self.spare_calls = budget // 50
        self._estimator, self._options = estimator, options
        self._models, self._outer_lipschitz = models, outer_lipschitz
        self.follow_budget(budget)

    def follow_budget(self, budget: int) -> None:
        self._budget, self.reserved = budget, self._estimator.final_sizes_within(budget)

    def finished(self, state: State) -> bool:
        return False

    def final_sizes(self, state: State) -> FinalSizes:
        """A sharp check is dear, and is worth it only once the steps have sunk into the noise."""
        sharp = int(_CHECK_SHARE * self._budget) // self._estimator.cost if _is_in_noise(state) else 0
        return FinalSizes(max(self.reserved.gradients, sharp), self.reserved.values)

    def batch_size(self, state: State, plan: Plan, room: int) -> int:
        """The last iterate is about as noisy as the last batch, so that one is large."""
        if _is_in_noise(state) and room - plan.batch_calls < _LAST_BATCH_SHARE * self._budget:
            return max(plan.batch_size, room // self._estimator.cost)
        return plan.batch_size

    def prepare(self, state: State, sampler: Sampler, room: int) -> Rounds[State | None]:
        """Estimate L_g by power iteration on differences of gradients that share their samples."""
        estimator, x, least = self._estimator, state.x, max(self._estimator.least_batch, 4)
        size = least if state.plan is None else max(least, state.plan.batch_size // 4)
        probes = 3 if state.plan is None and 20 * size * estimator.cost <= room else 1
        calls = (1 + probes) * size * estimator.cost
        if calls > room:
            return None
        smoothing = (
            self._smoothing(x, _LEAST_ITERATIONS * size) if state.plan is None else state.plan.smoothing
        )
        first, width = sampler.fresh(size), _PROBE_LENGTH * reach(x)
        scattered = sampler.generator().standard_normal(x.size)
        scattered /= length(scattered)
        probe = scattered if state.probe is None else state.probe + scattered / 4
        base, found = None, state.gradient_lipschitz / 4
        for _ in range(probes):
            probe = probe / length(probe)
            points = [x + width * probe, x] if base is None else [x + width * probe]
            moved, *others = yield [estimator.batch(at, first, size, smoothing) for at in points]
            base = base or others[0]
            if state.gradient is None and not is_finite(base):
                raise sampler.no_shorter_step()
            change = (moved.mean - base.mean) / width
            usable = 0 < length(change) < math.inf
            probe, found = (change, max(found, length(change))) if usable else (-probe, found)
        assert base is not None
        if state.gradient is None:
            state = replace(state, gradient=base.mean, variance=float(base.variance.sum()))
            state = replace(state, signal=length(base.mean) ** 2)
        return replace(
            state,
            gradient_lipschitz=found,
            jacobian_lipschitz=self._jacobian_lipschitz(x, scattered, width),
            probe=probe / length(probe),
            pilot_calls=state.pilot_calls + calls,
        )

    def plan(self, state: State, spent: int, steered: bool) -> Plan:
        least = self._estimator.least_batch
        before = least if state.plan is None else state.plan.batch_size
        if steered:
            # The next ρ is likely to be raised again, so this subproblem is not worth solving well.
            samples, batch_size = _LEAST_ITERATIONS * before, before
        else:
            samples = max(_GROWTH * spent // self._estimator.cost, _LEAST_ITERATIONS * least)
            # m = (σ/L)√(N̄/D̃) with D̃ = D_Φ/L, where a gradient within the noise counts as that noise.
            signal = max(state.signal, state.variance / before, 1e-300)
            wanted = math.sqrt(samples * state.variance / (_CONDITION * signal))
            batch_size = math.ceil(max(wanted, least, samples / _MOST_ITERATIONS))
        return Plan(
            samples=samples,
            batch_size=batch_size,
            step_size=self._step_size(state, batch_size),
            smoothing=self._smoothing(state.x, samples),
        )

    def advance(self, before: State, state: State, plan: Plan, solve: Solve) -> tuple[State, float, Step]:
        """The estimates are local, so raise them where the path proves them wrong."""
        assert before.gradient is not None
        assert state.gradient is not None
        if (travelled := length(state.x - before.x)) > 0:
            noise = math.sqrt(2 * max(before.variance, state.variance) / plan.batch_size)
            secant = (length(state.gradient - before.gradient) - 4 * noise) / travelled
            if secant * before.step_size > 1:
                state = replace(state, gradient_lipschitz=max(state.gradient_lipschitz, secant))
        step_size = self._step_size(state, plan.batch_size)
        for _ in range(40):
            step = solve(step_size)
            if (excess := length(step.move) / reach(state.x)) > 1:
                step_size /= 2 * excess
                continue
            bend = self._bend(state.x, step.move)
            if bend * self._outer_lipschitz(state) * step_size <= 1.5:
                break
            state = replace(state, jacobian_lipschitz=max(state.jacobian_lipschitz, bend))
            step_size = max(min(self._step_size(state, plan.batch_size), step_size / 1.5), step_size / 10)
        else:
            step = solve(step_size)
        return state, step_size, step

    def _step_size(self, state: State, batch_size: int) -> float:
        """Return 1/L, short enough that noise alone does not throw x far where nothing curves."""
        assert state.gradient is not None
        lipschitz = state.gradient_lipschitz + self._outer_lipschitz(state) * state.jacobian_lipschitz
        least = 4 * math.sqrt(state.variance / batch_size) + 1e-4 * length(state.gradient)
        return 1 / (max(lipschitz, least / reach(state.x)) or 1.0)

    def _smoothing(self, x: Array, samples: int) -> float | None:
        if self._estimator.dimension is None:
            return None
        wanted = math.sqrt(self._options.smoothing_constant / ((x.size + 4) * samples))
        return self._options.smoothing or max(wanted, 1e-8 * length(x))

    def _jacobian_lipschitz(self, x: Array, direction: Array, width: float) -> float:
        """Estimate L_J by power iteration on differences of the exact Jacobian."""
        here, found = self._models.at(x), 0.0
        for _ in range(3):
            if (there := self._models(x + width * direction)) is None:
                direction = -direction
                continue
            change = (there.jacobian - here.jacobian) / width
            rows = np.sqrt((change * change).sum(axis=1))
            if not rows.any():
                break
            found = max(found, norm_bound(change))
            turned = change.T @ np.copysign(rows, change @ direction)
            direction = turned / length(turned) if turned.any() else -direction
        return found

    def _bend(self, x: Array, move: Array) -> float:
        """Return the least L_J that explains how far c strays from its linearization over a step."""
        here, there = self._models.at(x), self._models(x + move)
        if there is None or (size := length(move)) < 1e-6 * reach(x):
            return 0.0
        rounding = 1e-14 * (length(here.values) + norm_bound(here.jacobian) * reach(x))
        return 2 * max(length(there.values - here.values - here.jacobian @ move) - rounding, 0.0) / size**2


def _is_in_noise(state: State) -> bool:
    """Tell whether the recent generalized gradients are within three times their batches' noise."""
    return state.plan is not None and state.signal * state.plan.batch_size < 9 * state.variance
