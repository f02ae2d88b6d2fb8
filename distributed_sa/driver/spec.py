"""A checked request for one run."""

from dataclasses import dataclass
from typing import Any

from ..errors import InputError
from ..methods.base import Method
from ..problem import Problem
from ..results.evaluations import most_kept_calls
from ..runs.settings import RunSettings
from ..sampling.outputs import Shapes


@dataclass(frozen=True)
class RunSpec:
    """What to run.

    Attributes:
        label: The run's name among several.
        whole_budget: The budget of all those runs together, which decides whether calls are kept.
        fixed_size: The method can't plan with another budget, so a time limit can only cut it short.
    """

    problem: Problem
    method: Method[Any]
    settings: RunSettings
    label: str = ""
    whole_budget: int | None = None
    fixed_size: bool = False

    def __post_init__(self) -> None:
        refuse_barrier(self.method, self.settings)
        if self.settings.schedule is not None and "events" not in self.settings.schedule:
            raise InputError("schedule is that of a multistart. Pass it to minimize_multistart.")

    def keeps_calls(self, shapes: Shapes) -> bool:
        """Tell whether the table of calls stays small enough, with named outputs of these shapes."""
        return (self.whole_budget or self.settings.budget) <= most_kept_calls(self.problem, shapes)


def refuse_barrier(method: Method[Any], settings: RunSettings) -> None:
    if settings.asynchronous and method.needs_barrier:
        raise InputError(
            "asynchronous=True and schedule don't apply to the methods of Wang, Ma and Yuan, nor to their "
            "estimator='gaussian': each step rests on a whole batch. Use the adaptive method's defaults."
        )
