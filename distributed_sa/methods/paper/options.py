"""The settings of the paper's methods. Each docstring gives the paper's symbol."""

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
    """The accuracy that is asked for, and the bounds on the problem that the paper's formulas take."""

    epsilon: float | None = None
    """ε, a bound on the mean *squared* norm of the gradient. Giving it sizes the run by the formulas."""
    gradient_lipschitz: float | None = None
    """L_g, a Lipschitz constant of ∇f."""
    jacobian_lipschitz: float | None = None
    """L_J, a Lipschitz constant of J."""
    gradient_noise: float | None = None
    """σ, where E‖G − ∇f‖² <= σ²."""
    gradient_bound: float | None = None
    """κ_g, a bound on ‖∇f‖ at the iterates."""
    objective_gap: float | None = None
    """D_Φ, a bound on how far the objective, with its penalty, lies above its least value at the start."""
    batch_constant: float = 1.0
    """D̃, or D̃₂ with values only. Any value is valid; a larger one gives smaller batches and more steps."""
    smoothing_constant: float = 1.0
    """D̃₁, for values only. Any value is valid."""
    smoothing: float | None = None
    """μ, for values only. None takes √(D̃₁/N̄); with `epsilon`, the smaller of the two is used."""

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
    """Settings of `minimize(method="penalty")`. Without `epsilon`, the run is sized from the budget alone."""

    jacobian_bound: float | None = None
    """κ_J, a bound on ‖J‖ at the iterates."""
    violation_bound: float = 0.0
    """κ_c. A subproblem's D_Φ is `objective_gap` + ρ·κ_c, as in Remark 3.2."""
    subproblems: int | None = None
    """N − 1, with `epsilon`. None takes N̂ − 1; fewer keep the guarantee on the gradient, not that on θ."""
    initial_penalty: float = 1.0
    """ρ₀, at least 1."""
    penalty_increase: float = 0.25
    """τ, the least rise of the penalty from one subproblem to the next."""
    steering: float = 0.5
    """The ξ of Step (a), between 0 and 1."""
    restore_feasibility: bool = True
    """End with Newton steps on the constraints alone. False returns the paper's x_N."""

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
    """Settings of `minimize_composite`: `epsilon` and constants, or a schedule, or neither for a pilot."""

    outer_lipschitz: float | None = None
    """L_h, a Lipschitz constant in the 2-norm of an h given by its prox, before `weight`."""
    step_size: float | Sequence[float] | None = None
    """γ_k: one number, or one for each iteration. None takes 1/L from the Lipschitz constants."""
    batch_size: int | Sequence[int] | None = None
    """m_k: one number, or one for each iteration. None shares the budget out among the iterations."""
    iterations: int | None = None
    """N_in. None takes the length of a schedule, or as many as the budget pays for."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check(positive_number, "outer_lipschitz")
        self._check(partial(_schedule, positive_number), "step_size")
        self._check(partial(_schedule, _count), "batch_size")
        self._check(_count, "iterations")
