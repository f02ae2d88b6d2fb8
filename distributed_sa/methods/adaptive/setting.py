"""What stays the same through a run."""

from collections.abc import Callable
from dataclasses import dataclass

from ...arrays import Array
from ...problem import Problem
from .domain import Domain
from .options import AdaptiveOptions


@dataclass(frozen=True)
class Setting:
    """`input_spacing` gives the step to which the oracle rounds each variable near a point, or 0."""

    problem: Problem
    domain: Domain
    options: AdaptiveOptions
    input_spacing: Callable[[Array], Array]

    @property
    def uses_grad(self) -> bool:
        """Whether slopes come from `grad`. They say too little of the next whole value of an integer."""
        return self.problem.oracle.grad is not None and not self.problem.integers.any()
