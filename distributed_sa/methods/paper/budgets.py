"""The paper's formulas for the size of a run: N̄, m, μ and N̂."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from ...arrays import Array
from ...errors import InputError
from .options import Constants, PenaltyOptions, require

_PURPOSE = "Sizing a run from epsilon"
_LISTED_SUBPROBLEMS = 10_000


@dataclass(frozen=True, kw_only=True)
class Plan:
    """The size of one run of Algorithm 2.1 or 4.1."""

    samples: int
    """N̄. With values only, a sample is two calls."""
    batch_size: int
    """m."""
    step_size: float
    """γ."""
    smoothing: float | None
    """μ, or None with gradients."""

    @property
    def iterations(self) -> int:
        """N_in."""
        return -(-self.samples // self.batch_size)

    @property
    def batch_calls(self) -> int:
        return self.batch_size * (1 if self.smoothing is None else 2)


@dataclass(frozen=True, kw_only=True)
class CostBound:
    """The most that the penalty method costs if ρ rises by τ alone. It draws R, so expect half of that."""

    subproblems: int
    """N − 1."""
    samples: int
    """The sum of N̄ over the subproblems."""
    first: Plan
    last: Plan
    _rounds: Array = field(repr=False)
    _round_calls: Array = field(repr=False)

    @property
    def rounds(self) -> int:
        return round(float(self._rounds.sum()))

    @property
    def calls(self) -> int:
        """Oracle calls, those for the first gradient and the final estimates included."""
        return round(float(self._rounds @ self._round_calls))

    def seconds(self, seconds_per_call: float, workers: int) -> float:
        """Return the time that the oracle takes when each round is shared among `workers`."""
        return seconds_per_call * float(self._rounds @ np.ceil(self._round_calls / max(workers, 1)))


@contextmanager
def _countable() -> Iterator[None]:
    try:
        with np.errstate(over="raise"):
            yield
    except ArithmeticError:
        raise InputError(
            "These constants ask for more oracle calls than a float can hold. Raise options.epsilon, or "
            "leave it and the constants out to size the run from the budget."
        ) from None


def _ceil(value: float) -> int:
    """Round up, but not over a rounding error."""
    return math.ceil(value * (1 - 1e-15))


def composite_plan(options: Constants, outer_lipschitz: float, dimension: int | None) -> Plan:
    """Size Algorithm 2.1 by Theorem 2.2 or, given the `dimension` n, Algorithm 4.1 by Theorem 4.2."""
    names = "epsilon", "gradient_lipschitz", "jacobian_lipschitz", "gradient_noise", "objective_gap"
    eps, L_g, L_J, sigma, D_phi, *kappa_g = require(
        options, _PURPOSE, *names, *(() if dimension is None else ("gradient_bound",))
    )
    L, D, D_1 = L_g + outer_lipschitz * L_J, options.batch_constant, options.smoothing_constant
    with _countable():
        if dimension is None:
            C_1, C_2, C_3 = sigma**2 / D, 8 * sigma / math.sqrt(D), 6 * sigma * math.sqrt(D)
            N = _ceil(max(((D_phi * C_2 + L * C_3) / eps) ** 2 + 32 * L * D_phi / eps, C_1 / L**2, 1))
            m, mu = sigma / L * math.sqrt(N / D), None
        else:
            C_1 = 24 * (dimension + 4) * (kappa_g[0] ** 2 + sigma**2) * math.sqrt(D)
            # The theorem states (n + 4) here, but its proof needs the cube.
            linear = 112 * L * L_g * D_1 * (dimension + 4) ** 3 + 64 * L * D_phi
            N = _ceil(max(((16 * D_phi / math.sqrt(D) + L * C_1) / eps) ** 2 + linear / eps, 1 / (L**2 * D)))
            m, mu = math.sqrt(N / D) / L, min(math.sqrt(D_1 / N), options.smoothing or math.inf)
        return Plan(samples=N, batch_size=_ceil(min(N, max(1, m))), step_size=1 / L, smoothing=mu)


def subproblem_plan(options: PenaltyOptions, penalty: float, dimension: int | None) -> Plan:
    """Size the subproblem at ρ = `penalty` by Lemma 3.2 or 4.3, which are the theorems above at ε/4."""
    eps, gap = require(options, _PURPOSE, "epsilon", "objective_gap")
    tightened = replace(options, epsilon=eps / 4, objective_gap=gap + penalty * options.violation_bound)
    return composite_plan(tightened, penalty, dimension)


def sufficient_penalty(options: PenaltyOptions) -> float:
    """Return C̃/√ε, from which on a subproblem's answer has E[θ] <= √ε (Theorem 3.1)."""
    names = "epsilon", "gradient_lipschitz", "jacobian_lipschitz", "gradient_bound", "jacobian_bound"
    eps, L_g, L_J, kappa_g, kappa_J, *_ = require(
        options, _PURPOSE, *names, "gradient_noise", "objective_gap"
    )
    xi = options.steering
    with _countable():
        C_bar = kappa_J / L_J + math.sqrt(kappa_g**2 + eps / 4) / L_g
        C = max(
            ((4 * C_bar + math.sqrt(8 * C_bar * (L_g + L_J))) / xi) ** 2,
            math.sqrt(4 * kappa_g**2 + eps) / (1 - xi),
        )
        return C / math.sqrt(eps)


def outer_iterations(options: PenaltyOptions) -> int:
    """Return N̂, or 2 if ρ₀ is so large that the formula asks for no subproblem at all."""
    with _countable():
        return max(
            _ceil((sufficient_penalty(options) - options.initial_penalty) / options.penalty_increase + 1), 2
        )


def bill(options: PenaltyOptions, dimension: int | None, final_calls: Callable[[Plan], int]) -> CostBound:
    """Add up the subproblems. `final_calls` gives the cost of the final estimates from the last plan."""
    needed = outer_iterations(options) - 1
    count = options.subproblems or needed

    def plan(number: float) -> Plan:
        return subproblem_plan(
            options, options.initial_penalty + number * options.penalty_increase, dimension
        )

    with _countable():
        # N̄ is a polynomial in ρ, so in a long run the middle one of each group stands for the group.
        groups = min(count, _LISTED_SUBPROBLEMS)
        share = count / groups
        plans = [plan((group + 0.5) * share + 0.5) for group in range(groups)]
        first, last = plan(1), plan(count)
        total = CostBound(
            subproblems=count,
            samples=round(share * sum(each.samples for each in plans)),
            first=first,
            last=last,
            _rounds=np.array([1, *(share * each.iterations for each in plans), 1], dtype=float),
            _round_calls=np.array(
                [first.batch_calls, *(each.batch_calls for each in plans), final_calls(last)], dtype=float
            ),
        )
        float(total.calls)  # Raises here, and not later, if it overflows.
    return total


def refuse_above_budget(options: Constants, calls: int, budget: int) -> None:
    """Refuse a run whose guarantee takes more `calls` than the budget has."""
    if calls > budget:
        figure = f"{calls:.1e}" if calls > 1e18 else f"{calls:,} ({calls:.1e})"
        raise InputError(
            f"epsilon = {options.epsilon:g} takes up to {figure} oracle calls by the paper's formulas, but "
            f"budget is {budget:,}. Raise the budget or epsilon, or leave out epsilon and the constants to "
            "size the run from the budget, without the guarantee."
        )
