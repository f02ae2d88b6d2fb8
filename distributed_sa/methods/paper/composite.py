"""Algorithms 2.1 and 4.1 for f + h(c), with h a norm or a convex function given by its prox."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError, OracleError
from ...problem import Problem
from ...validation import one_of, positive_number, real_answer, settings_from
from .budgets import composite_plan, refuse_above_budget
from .iteration import ProxLinear
from .options import CompositeOptions, refuse_unused, require
from .pilot import Piloted
from .sizing import Prescribed, Scheduled, Sizing
from .state import State
from .steps.euclidean import Step, length
from .steps.outer import MaxNorm, OneNorm, Outer, Proximable
from .steps.proximal import proximal_step

_ORDERS = {"l1": 1, "l2": 2, "linf": np.inf}
_SCHEDULE = "step_size", "batch_size", "iterations"


@dataclass(frozen=True, kw_only=True)
class _StoredOptions(CompositeOptions):
    """The options with what identifies h, so that a resume with another h is refused."""

    outer: str
    weight: float


class CompositeMethod(ProxLinear):
    """The rows of the problem's constraints are c. They have no limits, as h is what weighs them."""

    name = "composite"

    def __init__(
        self,
        problem: Problem,
        budget: int,
        tol: float | None,
        options: Any,
        outer: Any,
        prox: Any,
        weight: float,
    ) -> None:
        super().__init__(problem, tol, 0.0)
        self._weight = weight = positive_number("weight", weight)
        self._outer: Outer | None
        self._value: Callable[[Array], Any] | None
        if prox is None:
            if callable(outer):
                raise InputError("outer is a function, so its prox is needed too: give prox(z, t).")
            self._label = label = one_of("outer", "l2" if outer is None else outer, _ORDERS)
            self._outer = {"l1": OneNorm(weight), "linf": MaxNorm(weight)}.get(label)
            self._value = lambda values: np.linalg.norm(values, _ORDERS[label])
        else:
            if not callable(prox) or not (outer is None or callable(outer)):
                raise InputError(
                    "prox must be a function prox(z, t), and outer then a function h(z) or None; "
                    f"got prox={prox!r} and outer={outer!r}."
                )
            self._outer = Proximable(lambda z, t: _call("prox", prox, z.shape, z, weight * t))
            self._value = None if outer is None else lambda values: _call("outer", outer, (), values)
            self._label = self._try_user_functions(self._outer)
        given = settings_from("options", options, CompositeOptions)
        self.options = _StoredOptions(**vars(given), outer=self._label, weight=weight)
        self.sizing = self._sizing(given, budget)
        self.spare_calls = self.sizing.spare_calls

    def start(self) -> State:
        x0, lipschitz = self.problem.x0, self.options.gradient_lipschitz or 0.0
        return State(x=x0, target=x0, penalty=self._weight, gradient_lipschitz=lipschitz)

    def solve(self, state: State, gradient: Array, step_size: float) -> Step:
        model = self.models.at(state.x)
        if self._outer is None:
            return model.step(gradient, step_size, self._weight)
        try:
            return proximal_step(
                gradient, model.values, model.jacobian, step_size, self._outer, state.multipliers
            )
        except ArithmeticError as error:
            raise OracleError(
                f"At x = {state.x}, {error}. Check that prox(z, t) is the exact prox of t·h for a convex h, "
                "and scale the rows of inner alike."
            ) from None

    def stationarity(self, state: State, gradient: Array) -> tuple[Array, Array]:
        step_size = 1.0 if math.isnan(state.step_size) else state.step_size
        move, multipliers = self.solve(state, gradient, step_size)
        return -move / step_size, multipliers

    def outer_value(self, x: Array) -> float | None:
        return None if self._value is None else self._weight * float(self._value(self.models.at(x).values))

    def guarantee(self, state: State, x: Array) -> str:
        claim = f"x is iterate R = {state.stop}, drawn at random as in the paper. If"
        if self.options.epsilon is not None:
            return f"{claim} the constants hold, it guarantees E‖P_γ(x, ∇f)‖² ≤ {self.options.epsilon:g}."
        theorem = "2.1" if self.estimator.dimension is None else "4.1"
        return f"{claim} the step sizes are below 2/L, the bound of its Theorem {theorem} applies."

    def _sizing(self, options: CompositeOptions, budget: int) -> Sizing:
        scheduled = [name for name in _SCHEDULE if getattr(options, name) is not None]
        if options.epsilon is not None:
            if scheduled:
                raise InputError(
                    f"options.epsilon sets {' and '.join(scheduled)} itself. Give one or the other."
                )
            curved = self._outer_lipschitz() if options.jacobian_lipschitz else 0.0
            plan = composite_plan(options, curved, self.estimator.dimension)
            sizing = Prescribed(self.estimator, lambda _: plan, plan, 1, math.inf)
            calls = plan.iterations * plan.batch_calls + self.estimator.calls(sizing.reserved)
            refuse_above_budget(options, calls, budget)
            return sizing
        refuse_unused(
            options, "epsilon", "gradient_noise", "gradient_bound", "objective_gap", "batch_constant"
        )
        if scheduled:
            return Scheduled(self.estimator, options, self._outer_lipschitz, budget)
        refuse_unused(options, "epsilon or a schedule", "gradient_lipschitz", "jacobian_lipschitz")
        return Piloted(self.estimator, options, budget, self.models, self._local_lipschitz)

    def _outer_lipschitz(self) -> float:
        """Return L_h."""
        if self._label not in _ORDERS:
            return self._weight * require(self.options, "An h given by its prox", "outer_lipschitz")[0]
        return self._weight * (math.sqrt(len(self.problem.constraints)) if self._label == "l1" else 1.0)

    def _local_lipschitz(self, state: State) -> float:
        """Return L_h or, where it is not known, twice the slope of h nearby."""
        if not isinstance(self._outer, Proximable) or self.options.outer_lipschitz is not None:
            return self._outer_lipschitz()
        if state.multipliers is None:
            return 2 * length(self._outer.project(self.models.at(state.x).values, 1.0))
        return 2 * length(state.multipliers)

    def _try_user_functions(self, outer: Outer) -> str:
        """Call prox and h before any worker starts, and return a label that tells this prox from others."""
        probe = np.sin(np.arange(1.0, len(self.problem.constraints) + 1))
        try:
            self.outer_value(self.problem.x0)
            slopes = [outer.project(size * probe, 1.0) @ probe for size in (-100.0, -1.0, 0.01, 1.0, 100.0)]
        except OracleError as error:
            raise InputError(str(error)) from error.__cause__
        if (np.diff(slopes) < -1e-9 * (probe @ probe)).any():
            raise InputError(
                "prox is not the prox of a convex function, as it moves some points apart. It must return "
                "the u that minimizes h(u) + ‖u − z‖²/(2t), given z and t in that order."
            )
        return "prox " + " ".join(f"{round(slope, 9):.6g}" for slope in slopes)


def _call(
    name: str, function: Callable[..., Any], shape: tuple[int, ...], point: Array, *rest: float
) -> Array:
    try:
        with np.errstate(all="ignore"):
            answer = function(point.copy(), *rest)
    except Exception as error:
        raise OracleError(f"{name} raised {type(error).__name__}: {error}, at z = {point}.") from error
    array = real_answer(f"The value of {name}", answer)
    if array.shape != shape and not array.size == math.prod(shape) == 1:
        raise InputError(f"{name} must return shape {shape}; got {array.shape}.")
    if not np.isfinite(array).all():
        raise OracleError(f"{name} returned {array} at z = {point}. It must be finite for every z.")
    return array.reshape(shape)
