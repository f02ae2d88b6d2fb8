"""Algorithms 3.1 and 4.2: a chain of subproblems f + ρ‖c‖₂, with ρ steered upward between them."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ...arrays import Array, Matrix
from ...errors import InputError
from ...problem import Problem
from ...problem.statistics import Mean
from ...validation import settings_from
from ..base import Status
from .budgets import CostBound, bill, refuse_above_budget, subproblem_plan, sufficient_penalty
from .estimates import Estimator
from .iteration import ProxLinear
from .options import PenaltyOptions, refuse_unused
from .pilot import Piloted
from .sizing import PrescribedPenalty
from .state import State
from .steps.euclidean import Step, length
from .steps.restoration import is_feasible, restore

_MOST_PENALTY = 1e100
_ONLY_WITH_EPSILON = (
    "gradient_lipschitz",
    "jacobian_lipschitz",
    "gradient_noise",
    "gradient_bound",
    "jacobian_bound",
    "objective_gap",
    "violation_bound",
    "batch_constant",
    "subproblems",
)


def penalty_bill(problem: Problem, options: Any) -> CostBound:
    """Return what the paper's guarantee costs for `options`, which must hold epsilon and the constants."""
    _refuse_uncovered(problem)
    estimator = Estimator(problem)
    return bill(
        settings_from("options", options, PenaltyOptions),
        estimator.dimension,
        lambda last: estimator.calls(estimator.final_sizes_after(last)),
    )


def _refuse_uncovered(problem: Problem) -> None:
    constraints = problem.constraints
    uncovered = {
        f"the objective {problem.objective}": not isinstance(problem.objective, Mean | None),
        f"noisy constraints ({', '.join(map(str, problem.noisy))})": bool(problem.noisy),
        "integer variables (integrality)": problem.integers.any(),
        "log-scale variables (log_scale)": problem.log_scale.any() or problem.units is not None,
        "inequality constraints": (constraints.lower != constraints.upper).any(),
        "bounds": np.isfinite([problem.lower, problem.upper]).any(),
        "constraints marked keep_feasible": constraints.kept.any(),
    }
    if present := [name for name, found in uncovered.items() if found]:
        raise InputError(
            f"method='penalty' covers a mean under exact equality constraints only, and this problem has "
            f"{' and '.join(present)}. Use method='adaptive'."
        )


class PenaltyMethod(ProxLinear):
    """The paper's penalty method, first-order if the problem has `grad` and zeroth-order if not."""

    name = "penalty"

    def __init__(self, problem: Problem, budget: int, tol: float | None, options: Any) -> None:
        _refuse_uncovered(problem)
        super().__init__(problem, tol, problem.constraints.lower)
        self.options = options = settings_from("options", options, PenaltyOptions)
        if options.epsilon is None:
            refuse_unused(options, "epsilon", *_ONLY_WITH_EPSILON)
            self.sizing = Piloted(self.estimator, options, budget, self.models, lambda state: state.penalty)
            self.spare_calls = self.sizing.spare_calls
            return
        cost = penalty_bill(problem, options)
        refuse_above_budget(options, cost.calls, budget)
        self.spare_calls = min(budget // 50, budget - cost.calls)
        self.sizing = PrescribedPenalty(
            self.estimator,
            lambda penalty: subproblem_plan(options, penalty, self.estimator.dimension),
            cost.first,
            cost.last,
            cost.subproblems,
            math.inf if options.subproblems else sufficient_penalty(options),
        )

    def start(self) -> State:
        x0, options = self.problem.x0, self.options
        lipschitz = options.gradient_lipschitz or 0.0
        return State(x=x0, target=x0, penalty=options.initial_penalty, gradient_lipschitz=lipschitz)

    def solve(self, state: State, gradient: Array, step_size: float) -> Step:
        return self.models.at(state.x).step(gradient, step_size, state.penalty)

    def stationarity(self, state: State, gradient: Array) -> tuple[Array, Array]:
        # The paper's λ = ρp is one candidate; least squares gives the best, and shares among redundant rows.
        model = self.models.at(state.x)
        multipliers = model.gram.multipliers(gradient)
        return gradient + model.jacobian.T @ multipliers, multipliers

    def normals(self, x: Array) -> Matrix:
        return self.models.at(x).jacobian

    def steer(self, state: State) -> tuple[State, bool]:
        """Step (a)."""
        assert state.gradient is not None
        model, least = self.models.at(state.x), state.penalty + self.options.penalty_increase
        start = least
        if self.options.epsilon is None and model.theta() >= 0.99 * length(model.values):
            # Any ρ passes at a feasible point, but one below ‖λ‖ would spend a subproblem on leaving it.
            start = max(least, 1.2 * length(model.gram.multipliers(state.gradient)))
        penalty = min(model.steer(state.gradient, start, self.options.steering), _MOST_PENALTY)
        return replace(state, penalty=penalty), penalty > start

    def is_hopeless(self, state: State) -> bool:
        model = self.models.at(state.x)
        if self.options.epsilon is not None or model.theta() >= 1e-4 * length(model.values):
            return False
        return restore(state.x, model, self.models).verdict == "infeasible"

    def settle(self, x: Array, move: bool) -> tuple[Array, Status | None]:
        model = self.models.at(x)
        if move and self.options.restore_feasibility:
            x, verdict = restore(x, model, self.models)
            return x, {"infeasible": Status.INFEASIBLE, "unsettled": Status.BUDGET_SPENT}.get(verdict)
        if is_feasible(x, model):
            return x, None
        stuck = move and model.theta() <= 1e-4 * length(model.values)
        if stuck and restore(x, model, self.models).verdict == "infeasible":
            return x, Status.INFEASIBLE
        return x, Status.BUDGET_SPENT

    def guarantee(self, state: State, x: Array) -> str:
        epsilon = self.options.epsilon
        assert epsilon is not None
        claim = f"E‖∇f + J'λ‖² ≤ {epsilon:g}"
        if state.penalty >= sufficient_penalty(self.options) * (1 - 1e-9):
            claim += f" and E[θ] ≤ {math.sqrt(epsilon):.3g}"
        note = f"If the constants hold, the paper guarantees {claim} at the last iterate."
        if moved := length(x - state.x):
            note += f" Restoring feasibility moved x from there by {moved:.2g}."
        return note
