"""The model itself: which kind of round comes next, and what is known at the current point.

A run travels on common samples if the oracle is smooth, and then refines on fresh ones. With integers, a race
among the neighbours follows. The last rounds measure the means alone, since a constraint's value needs far
more samples than its slope, and costs one call where the slope costs many.
"""

from dataclasses import replace
from functools import cached_property
from math import inf, sqrt
from typing import Any

import numpy as np
from numpy.random import Generator

from .....arrays import Array, Mask
from .....problem import Problem
from .....sampling.sampler import Sampler
from ....base import Rounds
from ...allocation import Allowance
from ...assessment import Assessment
from ...constants import (
    BOUND_SCALE,
    CARRYING_ERROR,
    COVARIANCE_VARIABLES,
    FIRST_REACH,
    FLAT_REACH,
    LEAST_TAIL_SAMPLES,
    LEVEL_SHARE,
    NEAR_LIMIT,
    RACE_SHARES,
    TINY,
)
from ...estimates import Estimate
from ...steps.linearization import Linearization
from ..base import Curvature, Move, Prediction, Setting
from ..scaling import scale_at, search_scale, shrunk_to
from .features import Features, least_samples
from .hessians import Hessians
from .margins import least_spreads, near_limits, slacks, standard_errors, too_thin
from .racing import race
from .refining import measure_levels, refine, stencil_calls
from .state import SQPState
from .surrogate import Surrogate, exchange_rates
from .travelling import begin, travel


def begin_sqp(setting: Setting, x: Array, widths: Array | None = None) -> "SQP":
    problem = setting.problem
    typical = shrunk_to(problem, x, search_scale(problem))
    typical, radius = np.maximum(typical, problem.integers), setting.options.initial_radius
    widths = np.maximum(FIRST_REACH * radius * typical if widths is None else widths, problem.integers)
    blocked = np.full((2, x.size), inf)
    return SQP(
        setting,
        x,
        SQPState(typical=typical, stretch=np.ones(x.size), radius=radius, widths=widths, blocked=blocked),
    )


class SQP:
    def __init__(self, setting: Setting, x: Array, state: SQPState, hessians: Hessians | None = None) -> None:
        self.setting, self.x, self.state, self._hessians = setting, x, state, hessians
        self.problem = problem = setting.problem
        scale, gaps = (
            state.stretch * scale_at(problem, state.typical, x),
            np.minimum(x - problem.lower, problem.upper - x),
        )
        # A simulator often changes fastest beside a bound, so scales shrink there, as in affine scaling.
        self.scale = np.where(
            problem.integers,
            np.maximum(scale, 1.0),
            np.clip(BOUND_SCALE[0] * gaps, scale / BOUND_SCALE[1], scale),
        )
        # The mean of a flag is a probability too.
        flags = state.levels is not None and bool(least_spreads(self.features, state.levels).any())
        self.least_size = LEAST_TAIL_SAMPLES if flags else least_samples(problem)
        self.least_calls = (2 if state.layout else 5) * self.least_size
        self.uses_grad = problem.oracle.grad is not None and not problem.integers.any()

    def changed(self, **changes: Any) -> "SQP":
        return SQP(self.setting, self.x, replace(self.state, **changes))

    def changed_slightly(self, **changes: Any) -> "SQP":
        """Return a model that shares this one's fit of the Hessians, for use within a round."""
        return SQP(self.setting, self.x, replace(self.state, **changes), self.surrogate.hessians)

    def moved(self, x: Array, rng: Generator) -> "SQP":
        """Return the model at another point, with the pool carried there."""
        state, move = self.state, x - self.x
        if not move.any():
            return self
        assert state.levels is not None and state.slopes is not None  # noqa: PT018
        change, turns = self.surrogate.changes(x)
        # Wide differences miss a share of the slope, and the fitted curvature may be wrong altogether.
        reach = np.maximum(np.abs(move), state.widths * (not self.uses_grad))
        missed = min(2 * float((reach / self.scale).max()), CARRYING_ERROR)
        variances = ((state.slopes.errors @ move) ** 2).mean(axis=0) + (turns @ move / 2) ** 2
        levels = state.levels.moved(change, variances, missed)
        slopes, blocked = state.slopes.moved(turns, self.scale, rng), np.full_like(state.blocked, inf)
        return SQP(
            self.setting, x, replace(state, levels=levels, slopes=slopes, previous=self.x, blocked=blocked)
        )

    @cached_property
    def here(self) -> Linearization:
        return Linearization(self.problem, self.x, self.scale)

    @cached_property
    def features(self) -> Features:
        assert self.state.layout is not None
        return Features(self.problem, self.state.layout)

    @cached_property
    def searched(self) -> Problem:
        """The problem that steps solve. Once the race has begun, it alone moves the integers."""
        return self.problem if self.state.race is None else self.pinned

    @cached_property
    def pinned(self) -> Problem:
        lower, upper = (
            np.where(self.problem.integers, self.x, end) for end in (self.problem.lower, self.problem.upper)
        )
        return replace(self.problem, lower=lower, upper=upper)

    @cached_property
    def rows(self) -> Array:
        assert self.state.levels is not None
        return self.features.rows(self.x, self.state.levels.means)

    @cached_property
    def in_means(self) -> Array:
        assert self.state.levels is not None
        return self.features.in_means(self.x, self.state.levels.means)

    @cached_property
    def row_errors(self) -> Array:
        assert self.state.levels is not None
        return standard_errors(self.features, self.state.levels, self.in_means)

    @cached_property
    def plainly_violated(self) -> Mask:
        return np.asarray(slacks(self.features, self.rows) < -NEAR_LIMIT * self.row_errors)

    @cached_property
    def importance(self) -> Array:
        """How much each feature's slopes count, by its rows' multipliers or else by their violation."""
        state, features = self.state, self.features
        assert state.slopes is not None and state.multipliers is not None and state.levels is not None  # noqa: PT018
        weights = np.append(1.0, state.multipliers[len(self.problem.constraints) :])
        lengths = np.linalg.norm(self.in_means @ state.slopes.means * self.scale, axis=1)
        guesses = exchange_rates(lengths)
        near = near_limits(features, self.rows, self.row_errors)
        weights = np.where(near & (weights == 0), guesses, weights)
        # Until feasibility is restored, the violated rows count as much as the objective, however flat it is.
        spreads = np.sqrt(self.in_means**2 @ state.levels.spreads)
        floors = self.plainly_violated * np.maximum(guesses, exchange_rates(spreads) * (spreads > 0))
        return features.importance(self.in_means, np.maximum(np.abs(weights), floors))

    @cached_property
    def surrogate(self) -> Surrogate:
        state = self.state
        assert state.levels is not None and state.slopes is not None and state.bends is not None  # noqa: PT018
        assert state.margins is not None and state.multipliers is not None  # noqa: PT018
        hessians = self._hessians or Hessians(state.bends, self.x, self.scale, self.importance)
        return Surrogate(
            self.searched,
            self.features,
            self.x,
            self.scale,
            state.levels.means,
            state.slopes.means,
            hessians,
            state.margins,
            state.multipliers,
        )

    @cached_property
    def continuous(self) -> Surrogate:
        """The surrogate with the integers held."""
        return replace(self.surrogate, problem=self.pinned) if self.problem.integers.any() else self.surrogate

    @cached_property
    def gradient_errors(self) -> Array:
        """Draws of the error in the Lagrangian's gradient."""
        levels, slopes, local = self.state.levels, self.state.slopes, self.surrogate
        assert levels is not None and slopes is not None  # noqa: PT018
        draws = local.weights @ self.in_means @ slopes.errors
        if self.features.composite:
            shifted = (replace(local, means=local.means + error) for error in levels.errors(0 * levels.means))
            draws = draws + [local.weights @ (each.gradients - local.gradients) for each in shifted]
        return np.asarray(np.nan_to_num(draws))

    def signal_to_noise(self, local: Surrogate) -> float:
        """Return the slopes along the constraints in standard errors, each weighed by what it could gain."""
        axes, levels = local.principal
        weights = (
            self.scale[:, None] * axes / np.sqrt(levels + 1e-3 * levels.mean() + TINY if levels.size else 1.0)
        )
        reduced = local.gradients[0] + local.here.jacobian.T @ local.multipliers
        signal, noise = (
            np.sum((reduced @ weights) ** 2),
            np.sum((self.gradient_errors @ weights) ** 2, axis=1).mean(),
        )
        return sqrt(signal / noise) if noise > 0 else inf if signal else 0.0

    @cached_property
    def prediction(self) -> Prediction | None:
        state = self.state
        if state.slopes is None or state.levels is None:
            return None
        local, draws = self.continuous, self.gradient_errors
        curved = state.bends is not None and state.bends.values.any()
        many = self.x.size > COVARIANCE_VARIABLES
        covariance = (draws**2).mean(axis=0) if many else draws.T @ draws / len(draws)
        return Prediction(
            assessment=Assessment(local.here, Estimate(local.gradients[0], covariance)),
            samples=float(np.median(state.slopes.worth)),
            signal_to_noise=state.signal,
            floor=0.0,
            systematic=np.zeros(self.x.size),
            exact=state.quiet
            or (state.race is not None and state.race.decided and bool(self.problem.integers.all())),
            one_sample=state.travel is not None or not (state.quiet or state.slopes.worth.any()),
            flat=not (
                state.slopes.means.any() or state.slopes.errors.any() or local.gradients.any() or curved
            ),
            obstacle="edge" if np.isfinite(state.blocked).any() else None,
            fun=float(self.rows[0]),
            fun_stderr=float(self.row_errors[0]),
        )

    @property
    def stalled(self) -> bool:
        return False

    def needs_levels(self) -> bool:
        """Tell whether the means themselves bear on the answer, and not only their slopes."""
        levels, features = self.state.levels, self.features
        assert levels is not None
        binding = (
            self.state.multipliers is not None
            and self.state.multipliers[len(self.problem.constraints) :].any()
        )
        near = near_limits(features, self.rows, self.row_errors)
        return bool(features.terms[0].composite or binding or (near | too_thin(features, levels))[1:].any())

    def advance(self, allowance: Allowance, sampler: Sampler) -> Rounds[Move]:
        move = yield from self._next_round(allowance, sampler)
        assert isinstance(move.model, SQP)
        # A resumed run must find the same model, so nothing but the state is passed on.
        return replace(move, model=move.model.changed())

    def _next_round(self, allowance: Allowance, sampler: Sampler) -> Rounds[Move]:
        state, integers, budget = self.state, self.problem.integers, allowance.budget
        if state.layout is None:
            return (yield from begin(self, allowance, sampler))
        if state.travel is not None:
            return (yield from travel(self, state.travel, allowance, sampler))
        # A stencil far smaller than the last would add little but its noise.
        cost = max(self.least_size, state.size // 4) * stencil_calls(self)
        if integers.any():
            start, end = (share * budget for share in RACE_SHARES)
            arrived = (
                integers.all() and state.resting > 1 and (self.needs_levels() or (state.widths < 1.5).all())
            )
            due = (
                allowance.spent + cost >= start
                or arrived
                or state.race is not None
                or allowance.left < 2 * cost
            )
            decided = state.race is not None and state.race.decided
            left = allowance.left if integers.all() else min(allowance.left, int(end) - allowance.spent)
            if (
                due
                and state.slopes is not None
                and (integers.all() or (not decided and left > 2 * self.x.size))
            ):
                return (yield from race(self, replace(allowance, left=left), sampler))
        levelled = (
            state.slopes is not None and (self.problem.noisy or not state.moving) and self.needs_levels()
        )
        # Precise means are of no use at a point that is plainly infeasible.
        levelled = levelled and not self.plainly_violated.any()
        held = int(LEVEL_SHARE * budget * (1 if levelled else bool(self.problem.noisy and state.slopes) / 4))
        left = allowance.left - held
        if integers.any() and state.race is None:
            left = min(allowance.left, max(int(start) - allowance.spent, cost))
        if state.quiet or left < cost:
            return (yield from measure_levels(self, allowance, sampler))
        return (yield from refine(self, left, allowance, sampler))

    def after_last_step(self) -> "SQP":
        """Every round ends with its step."""
        return self

    def curvature_calls(self, budget: int) -> int:
        return 0

    def curvature(self, calls: int, sampler: Sampler) -> Rounds[Curvature]:
        """Read the curvature from the fitted Hessians. It takes no further calls.

        The part that a calibration's residuals make counts as an error, since a better fit would remove it.
        """
        yield from ()
        assert self.prediction is not None
        local, basis = self.continuous, self.prediction.assessment.frame.face.basis
        axes = (
            basis
            @ np.linalg.eigh(basis.T @ local.hessian @ basis)[1]
            * max(self.state.radius, 2 * FLAT_REACH)
        )
        return Curvature(
            axes * self.scale[:, None],
            local.hessian @ axes / self.scale[:, None],
            lambda mixtures: np.hypot(
                local.hessian_errors(axes @ mixtures), local.residual_curvatures(axes @ mixtures)
            ),
        )

    def likely_gain(self) -> float:
        local = self.continuous
        (axes, levels), reduced = (
            local.principal,
            local.gradients[0] + local.here.jacobian.T @ local.multipliers,
        )
        slopes = np.sqrt((((reduced + self.gradient_errors) * self.scale @ axes) ** 2).mean(axis=0))
        return float((slopes**2 / (2 * np.maximum(levels, slopes) + TINY)).sum())

    def describe(self) -> str:
        if self.uses_grad:
            return "slopes came from grad"
        if self.state.travel is not None or self.state.quiet:
            return "slopes came from narrow differences on common samples"
        widths = np.where(self.problem.integers, np.rint(self.state.widths), self.state.widths)
        low, high = (f"{pick(widths):.2g}" for pick in (np.min, np.max))
        unused = "; with integer variables, grad is not used" * (self.problem.oracle.grad is not None)
        return f"slopes came from points {low if low == high else f'{low} to {high}'} from x{unused}"
