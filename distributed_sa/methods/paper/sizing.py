"""Where the step sizes, batch sizes and stopping index of a subproblem come from."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from ...arrays import Array
from ...errors import InputError
from ...sampling.sampler import Sampler
from ..base import Rounds
from .budgets import Plan
from .estimates import Estimator, FinalSizes, is_finite
from .options import CompositeOptions, require
from .state import State
from .steps.euclidean import Step

Solve = Callable[[float], Step]
"""Returns the prox-linear step of a given step size."""


class Sizing(ABC):
    """One way to size a run. The defaults are the paper's: constant γ and m, so R is uniform."""

    reserved: FinalSizes
    spare_calls = 0

    def follow_budget(self, budget: int) -> None:  # noqa: B027
        """Size for `budget` what the run's own budget sized, as a time limit has lowered it."""

    def final_sizes(self, state: State) -> FinalSizes:
        """Return the final estimates that the steps from `state` on leave room for."""
        return self.reserved

    def prepare(self, state: State, sampler: Sampler, room: int) -> Rounds[State | None]:
        """Draw what the next subproblem's plan needs, or return None if that takes more than `room` calls."""
        yield from ()
        return state

    @abstractmethod
    def plan(self, state: State, spent: int, steered: bool) -> Plan:
        """Size the next subproblem, after `spent` calls. `steered` says that Step (a) had to raise ρ."""

    @abstractmethod
    def finished(self, state: State) -> bool:
        """Tell whether the subproblem that has just ended was the last."""

    def stopping_index(self, plan: Plan, rng: Generator) -> int:
        """Draw R from P_R."""
        return 1 + int(rng.integers(min(plan.iterations, 2**62)))  # No budget reaches that cap.

    def batch_size(self, state: State, plan: Plan, room: int) -> int:
        """Return m_k for k = state.index + 1, when the steps have `room` calls left."""
        return plan.batch_size

    def advance(self, before: State, state: State, plan: Plan, solve: Solve) -> tuple[State, float, Step]:
        """Return γ_k and its step for the batch that took `before` to `state`."""
        return state, plan.step_size, solve(plan.step_size)


class Prescribed(Sizing):
    """The paper's formulas, as a function of ρ, for `count` subproblems or until ρ is `enough`."""

    def __init__(
        self, estimator: Estimator, formula: Callable[[float], Plan], last: Plan, count: int, enough: float
    ) -> None:
        self.reserved = estimator.final_sizes_after(last)
        self._formula, self._count, self._enough = formula, count, enough

    def plan(self, state: State, spent: int, steered: bool) -> Plan:
        return self._formula(state.penalty)

    def finished(self, state: State) -> bool:
        return state.subproblems >= self._count or state.penalty >= self._enough


class PrescribedPenalty(Prescribed):
    """As `Prescribed`, with a batch for the G₁ that Algorithms 3.1 and 4.2 take as given."""

    def __init__(
        self,
        estimator: Estimator,
        formula: Callable[[float], Plan],
        first: Plan,
        last: Plan,
        count: int,
        enough: float,
    ) -> None:
        super().__init__(estimator, formula, last, count, enough)
        self._estimator, self._first = estimator, first

    def prepare(self, state: State, sampler: Sampler, room: int) -> Rounds[State | None]:
        if state.gradient is not None:
            return state
        if self._first.batch_calls > room:
            return None
        size = self._first.batch_size
        (moments,) = yield [self._estimator.batch(state.x, sampler.fresh(size), size, self._first.smoothing)]
        if not is_finite(moments):
            raise sampler.no_shorter_step()
        return replace(state, gradient=moments.mean)


class Scheduled(Sizing):
    """One run with the user's γ_k and m_k. What they leave open is taken from L and the budget."""

    def __init__(
        self,
        estimator: Estimator,
        options: CompositeOptions,
        outer_lipschitz: Callable[[], float],
        budget: int,
    ) -> None:
        steps, batches = options.step_size, options.batch_size
        lengths = {len(each) for each in (steps, batches) if isinstance(each, tuple)} | {
            options.iterations or 0
        }
        if len(lengths - {0}) > 1:
            raise InputError(
                "options.step_size, batch_size and iterations must agree on the number of iterations; "
                f"got {' and '.join(map(str, sorted(lengths - {0})))}."
            )
        self.reserved = estimator.final_sizes_within(budget)
        samples = max((budget - estimator.calls(self.reserved)) // estimator.cost, 1)
        count = max(lengths) or (samples // batches if isinstance(batches, int) else math.isqrt(samples)) or 1
        self._batches = np.atleast_1d(max(samples // count, 1) if batches is None else batches)
        total = sum(self._batches.tolist()) * (count // self._batches.size)
        if total * estimator.cost > budget:
            raise InputError(
                f"The schedule takes up to {total * estimator.cost:,} calls, but budget is {budget:,}. "
                "Raise the budget, or lower options.batch_size or options.iterations."
            )
        if total > samples:
            self.reserved = FinalSizes(0, 0)  # The schedule comes first; the estimates get what R leaves.
        self._estimator, self._most_reserved = estimator, self.reserved
        self._steps, self._weights = _steps_and_weights(options, outer_lipschitz)
        self._count = count
        smoothing = options.smoothing or math.sqrt(options.smoothing_constant / total)
        self._plan = Plan(
            samples=total,
            batch_size=int(self._batches[-1]),
            step_size=float(self._steps[-1]),
            smoothing=None if estimator.dimension is None else smoothing,
        )

    def follow_budget(self, budget: int) -> None:
        self.reserved = FinalSizes(*map(min, self._most_reserved, self._estimator.final_sizes_within(budget)))

    def plan(self, state: State, spent: int, steered: bool) -> Plan:
        return self._plan

    def finished(self, state: State) -> bool:
        return True

    def stopping_index(self, plan: Plan, rng: Generator) -> int:
        return 1 + int(rng.choice(self._count, p=self._weights))

    def batch_size(self, state: State, plan: Plan, room: int) -> int:
        return int(self._batches[state.index]) if self._batches.size > 1 else plan.batch_size

    def advance(self, before: State, state: State, plan: Plan, solve: Solve) -> tuple[State, float, Step]:
        step_size = float(self._steps[min(before.index, self._steps.size - 1)])
        return state, step_size, solve(step_size)


def _steps_and_weights(
    options: CompositeOptions, outer_lipschitz: Callable[[], float]
) -> tuple[Array, Array | None]:
    """Return γ_k, and P_R(k) ∝ γ_k − Lγ_k²/2 unless it is uniform."""
    steps = None if options.step_size is None else np.atleast_1d(options.step_size)
    constant = steps is not None and np.ptp(steps) == 0
    if steps is not None and constant and options.gradient_lipschitz is options.jacobian_lipschitz is None:
        return steps, None
    purpose = "A schedule without step_size" if steps is None else "Weighing the stopping index by step_size"
    L_g, L_J = require(options, purpose, "gradient_lipschitz", "jacobian_lipschitz")
    L = L_g + (outer_lipschitz() * L_J if L_J else 0.0)
    if steps is None:
        return np.array([1 / L]), None
    if steps.max() > 2 / L or steps.min() == 2 / L:
        raise InputError(
            f"options.step_size must be at most 2/L = {2 / L:.6g}, and somewhere below it; "
            f"got {steps.max():.6g}."
        )
    weights = np.maximum(steps - L * steps**2 / 2, 0)
    return steps, None if constant else weights / weights.sum()
