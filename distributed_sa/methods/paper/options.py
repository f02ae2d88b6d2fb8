"""The settings of the paper's methods."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ...errors import InputError
from ...validation import is_number, positive_number, whole_number


def _at_least(least: float, name: str, value: Any) -> float:
    if not is_number(value) or not least <= float(value) < math.inf:
        raise InputError(f"{name} must be a finite number of at least {least:g}; got {value!r}.")
    return float(value)


def _fraction(name: str, value: Any) -> float:
    if positive_number(name, value) >= 1:
        raise InputError(f"{name} must lie between 0 and 1; got {value!r}.")
    return float(value)


def _count(name: str, value: Any) -> int:
    return whole_number(name, value, 1)


def _schedule(check: Callable[[str, Any], Any], name: str, value: Any) -> Any:
    if isinstance(value, str) or not np.iterable(value):
        return check(name, value)
    entries = tuple(check(f"{name}[{index}]", entry) for index, entry in enumerate(value))
    if not entries:
        raise InputError(f"{name} is empty. Give one number, or one for each iteration.")
    return entries


_not_negative = partial(_at_least, 0)


@dataclass(frozen=True, kw_only=True)
class Constants:
    """The options that `PenaltyOptions` and `CompositeOptions` share, and describe."""

    epsilon: float | None = None
    gradient_lipschitz: float | None = None
    jacobian_lipschitz: float | None = None
    gradient_noise: float | None = None
    gradient_bound: float | None = None
    objective_gap: float | None = None
    batch_constant: float = 1.0
    smoothing_constant: float = 1.0
    smoothing: float | None = None

    def __post_init__(self) -> None:
        self._check(positive_number, "epsilon", "gradient_lipschitz", "smoothing")
        self._check(positive_number, "batch_constant", "smoothing_constant")
        self._check(_not_negative, "jacobian_lipschitz", "gradient_noise", "gradient_bound", "objective_gap")

    def _check(self, check: Callable[[str, Any], Any], *names: str) -> None:
        """Replace each field by its checked, plain value. None passes only where it is the default."""
        for name in names:
            value = getattr(self, name)
            if value is not None or getattr(type(self), name) is not None:
                object.__setattr__(self, name, check(f"options.{name}", value))


def require(options: Constants, purpose: str, *names: str) -> list[float]:
    """Return the named constants, or say which of them `purpose` still needs."""
    if missing := [name for name in names if getattr(options, name) is None]:
        raise InputError(f"{purpose} needs these options too: {', '.join(missing)}.")
    return [getattr(options, name) for name in names]


def refuse_unused(options: Constants, needs: str, *names: str) -> None:
    """Refuse options that would be ignored without the option `needs`."""
    if given := [name for name in names if getattr(options, name) != getattr(type(options), name)]:
        raise InputError(
            f"Without {needs}, these options have no effect: {', '.join(given)}. "
            f"Give {needs} as well, or leave them out to size the run from the budget."
        )


@dataclass(frozen=True, kw_only=True)
class PenaltyOptions(Constants):
    """Settings for `minimize(method="penalty")`. The symbols are those of Wang, Ma and Yuan.

    With `epsilon`, the paper's formulas size the run and its guarantee applies. That needs
    `gradient_lipschitz`, `jacobian_lipschitz`, `gradient_noise`, `gradient_bound`, `jacobian_bound` and
    `objective_gap`. Without `epsilon`, leave those out: the run estimates what it needs, and is sized from
    the budget.

    Attributes:
        epsilon: ε, the bound to guarantee on the mean *squared* norm of the Lagrangian's gradient. It lies
            between 0 and 1.
        gradient_lipschitz: L_g, a Lipschitz constant of the objective's gradient ∇f. Without `grad`, it must
            hold for the gradient of every sample.
        jacobian_lipschitz: L_J, a Lipschitz constant of the Jacobian J of the constraints, above 0.
        gradient_noise: σ, such that one noisy gradient G has E‖G − ∇f‖² ≤ σ².
        gradient_bound: κ_g, a bound on ‖∇f‖ at the iterates.
        objective_gap: D_Φ, a bound on how far the objective with its penalty lies above its least value. It
            must hold at the start of every subproblem, and not only at `x0`. With `violation_bound`, it may
            leave out the penalty, and be the largest f at any iterate less the least value of f.
        batch_constant: D̃, or D̃₂ without `grad`. Any positive number is valid. A larger one gives smaller
            batches and more steps.
        smoothing_constant: D̃₁, used without `grad`. Any positive number is valid.
        smoothing: μ, the width of the Gaussian smoothing that estimates gradients from values. None derives
            it from `smoothing_constant`. With `epsilon`, the smaller of the two is used.
        jacobian_bound: κ_J, a bound on ‖J‖ at the iterates.
        violation_bound: κ_c. At the penalty ρ, a subproblem's D_Φ is `objective_gap` + ρκ_c (Remark 3.3).
        subproblems: N − 1, the number of subproblems to solve, with `epsilon`. None takes as many as the
            guarantee needs. Fewer keep the guarantee on the gradient, but not that on feasibility.
        initial_penalty: ρ₀, the first weight of the constraints' violation. It is at least 1.
        penalty_increase: τ, the least rise of the penalty from one subproblem to the next.
        steering: The ξ of Step (a), between 0 and 1. A larger one raises the penalty further.
        restore_feasibility: If True, end with Newton steps on the constraints alone, which take no calls.
            False returns the paper's last iterate.
    """

    jacobian_bound: float | None = None
    violation_bound: float = 0.0
    subproblems: int | None = None
    initial_penalty: float = 1.0
    penalty_increase: float = 0.25
    steering: float = 0.5
    restore_feasibility: bool = True

    def __post_init__(self) -> None:
        if self.jacobian_lipschitz == 0:
            raise InputError(
                "options.jacobian_lipschitz is 0, and the paper's formulas divide by it. Any positive upper "
                "bound is a valid Lipschitz constant, for linear constraints too: give one."
            )
        super().__post_init__()
        self._check(_fraction, "epsilon", "steering")
        self._check(_not_negative, "jacobian_bound", "violation_bound")
        self._check(_count, "subproblems")
        self._check(partial(_at_least, 1), "initial_penalty")
        self._check(positive_number, "penalty_increase")
        if not isinstance(self.restore_feasibility, bool):
            raise InputError(
                f"options.restore_feasibility must be True or False; got {self.restore_feasibility!r}."
            )


@dataclass(frozen=True, kw_only=True)
class CompositeOptions(Constants):
    """Settings for `minimize_composite`. The symbols are those of Wang, Ma and Yuan.

    There are three ways to size a run:

    - Give nothing. The run estimates what it needs, and is sized from the budget.
    - Give `epsilon`, `gradient_lipschitz`, `jacobian_lipschitz`, `gradient_noise` and `objective_gap`. The
      paper's formulas size the run, and its guarantee applies.
    - Give a schedule of your own, in any of `step_size`, `batch_size` and `iterations`.

    Attributes:
        epsilon: ε, the bound to guarantee on the mean *squared* norm of the generalized gradient.
        gradient_lipschitz: L_g, a Lipschitz constant of the objective's gradient ∇f. Without `grad`, it must
            hold for the gradient of every sample.
        jacobian_lipschitz: L_J, a Lipschitz constant of the Jacobian J of `inner`.
        gradient_noise: σ, such that one noisy gradient G has E‖G − ∇f‖² ≤ σ².
        gradient_bound: κ_g, a bound on ‖∇f‖ at the iterates. `epsilon` needs it if there is no `grad`.
        objective_gap: D_Φ, a bound on how far the whole objective at the start lies above its least value.
        batch_constant: D̃, or D̃₂ without `grad`. Any positive number is valid. A larger one gives smaller
            batches and more steps.
        smoothing_constant: D̃₁, used without `grad`. Any positive number is valid.
        smoothing: μ, the width of the Gaussian smoothing that estimates gradients from values. None derives
            it from `smoothing_constant`. With `epsilon`, the smaller of the two is used.
        outer_lipschitz: L_h, a Lipschitz constant in the 2-norm of an h given by `prox`, before `weight`.
        step_size: γ_k, as one number or one for each iteration. None takes 1/L, where L = L_g +
            weight·L_h·L_J. That, and steps that vary, need `gradient_lipschitz` and `jacobian_lipschitz`.
        batch_size: m_k, the samples of an iteration, as one number or one for each iteration. None shares the
            budget equally.
        iterations: N_in, the most iterations; the run stops at a random one. None takes the length of a
            schedule, or derives it from the budget.
    """

    outer_lipschitz: float | None = None
    step_size: float | Sequence[float] | None = None
    batch_size: int | Sequence[int] | None = None
    iterations: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check(positive_number, "outer_lipschitz")
        self._check(partial(_schedule, positive_number), "step_size")
        self._check(partial(_schedule, _count), "batch_size")
        self._check(_count, "iterations")
