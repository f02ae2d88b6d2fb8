"""A call of `minimize`, together with the truth against which its answer is judged."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import distributed_sa
from benchmarks.smooth import FEASIBLE, Array


@dataclass(frozen=True, eq=False)
class Problem:
    """`arguments` are the keywords of `minimize`, with `bounds` as a `Bounds`.

    `objective` is the true objective, and `holds` tells whether the noisy constraints truly hold. `optimum`
    and `solution` are None where they are not known. `measure` replaces the default of `error`.
    Where there may be several local solutions, `nearest` gives the one that an exact solver finds from x.
    """

    name: str
    arguments: dict[str, Any]
    objective: Callable[[Array], float]
    holds: Callable[[Array], bool] = lambda x: True
    optimum: float | None = None
    solution: Array | None = None
    measure: Callable[[Array], float] | None = None
    nearest: Callable[[Array], Array] | None = None

    @property
    def x0(self) -> Array:
        return np.array(self.arguments["x0"], dtype=float)

    @property
    def bounds(self) -> Bounds:
        return self.arguments.get("bounds") or Bounds()

    @property
    def integers(self) -> Array:
        """The positions of the integer variables."""
        return np.flatnonzero(np.broadcast_to(self.arguments.get("integrality", False), self.x0.size))

    def entropy(self, seed: int) -> int:
        """A seed that differs between problems, so that their runs are independent."""
        return zlib.crc32(f"{self.name} {seed}".encode())

    def solve(self, seed: int = 0, **overrides: Any) -> distributed_sa.Result:
        run = {"seed": self.entropy(seed), "workers": 0, "progress": False}
        return distributed_sa.minimize(**self.arguments | run | overrides)

    def violation(self, x: Array) -> float:
        """The largest violation of a bound, an exact constraint or integrality."""
        parts = [self.bounds.lb - x, x - self.bounds.ub, abs(x - np.round(x))[self.integers]]
        for each in self.arguments.get("constraints", ()):
            if isinstance(each, LinearConstraint | NonlinearConstraint):
                value = np.atleast_1d(each.A @ x if isinstance(each, LinearConstraint) else each.fun(x))
                parts += [each.lb - value, value - each.ub]
        return float(np.concatenate(parts).max(initial=0.0))

    def feasible(self, x: Array) -> bool:
        return self.violation(x) <= FEASIBLE and bool(self.holds(x))

    def shortfall(self, x: Array) -> float:
        """By how much the objective is worse than the optimum, or than zero if that is not known."""
        return (-1 if self.arguments.get("maximize") else 1) * (self.objective(x) - (self.optimum or 0.0))

    def error(self, x: Array) -> float:
        """The score, of which less is better: |f − f*| / |f*|, or the cost where f* is not known."""
        if self.measure:
            return self.measure(x)
        return self.shortfall(x) if self.optimum is None else abs(self.shortfall(x) / self.optimum)
