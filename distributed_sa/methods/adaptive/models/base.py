"""What the method needs of a model of the objective."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from math import inf, nan
from typing import Any, Protocol

from ....arrays import Array
from ....problem import Problem
from ....sampling.sampler import Sampler
from ...base import Rounds
from ..allocation import Allowance
from ..assessment import Assessment, Optimality
from ..domain import Domain
from ..options import AdaptiveOptions
from ..steps.linearization import Linearization


@dataclass(frozen=True)
class Setting:
    """What stays the same through a run."""

    problem: Problem
    domain: Domain
    options: AdaptiveOptions


@dataclass(frozen=True, kw_only=True)
class Prediction:
    """The objective and its gradient at the current point. Sizes are in scaled variables.

    Attributes:
        assessment: The gradient with its covariance, split by the constraints.
        samples: About the number of samples that the gradient is worth.
        dof: The degrees of freedom of its covariance, where they are fewer than `samples` suggests.
        signal_to_noise: The gradient along the constraints, in standard errors.
        floor: The norm below which rounding hides that gradient.
        systematic: The error in each partial derivative that no number of samples removes.
        exact: Neither a slope nor any noise bears on the point.
        one_sample: The errors are those of one common sample's own function, and ignore how others differ.
        flat: No probe differed from another.
        obstacle: "edge" if the oracle fails where the next step leads, "cliff" if its value jumps nearby.
        cost_exponent: Dividing the gradient's error by k takes k to this power times the calls.
        hidden_gain: What may lie unseen between the point and its probes, besides what the slopes show.
        fun, fun_stderr: The objective, or NaN.
    """

    assessment: Assessment
    samples: float
    signal_to_noise: float
    floor: float
    systematic: Array
    exact: bool
    dof: float = inf
    one_sample: bool = False
    flat: bool = False
    obstacle: str | None = None
    cost_exponent: float = 2.0
    hidden_gain: float = 0.0
    fun: float = nan
    fun_stderr: float = nan

    @cached_property
    def optimality(self) -> Optimality:
        return self.assessment.optimality(self.systematic)


@dataclass(frozen=True)
class Curvature:
    """The Lagrangian's Hessian W times the columns of `directions`, which span the free directions.

    The objective was probed as far as the columns reach. `stderr` takes unit mixtures of the columns, and
    gives the standard error of u'Wu for each mixture u. `coupling_noise` takes mixtures in which W is the
    identity, and gives the power of the noise in a row's other entries. `constant` says that W held over the
    probes. Where W is a smoothing fit's, `drift` gives the share by which that changes over them.
    """

    directions: Array
    images: Array
    stderr: Callable[[Array], Array]
    coupling_noise: Callable[[Array], float] = lambda mixtures: 0.0
    constant: bool = True
    drift: Callable[[], float] | None = None


class Unsupported(Exception):
    """An estimate can't be had honestly. The message says why."""


@dataclass(frozen=True)
class Move:
    """The model after a round, the estimated fall of the objective in it, and the samples drawn."""

    model: "Model"
    gain: float = 0.0
    samples: int = 0
    failed: bool = False


class Model(Protocol):
    """A model at the point `here`. It never changes: a round returns a new one.

    All that it knows follows from the setting, the point and its frozen `state`.
    """

    @property
    def state(self) -> Any: ...

    @property
    def here(self) -> Linearization: ...

    @property
    def prediction(self) -> Prediction | None:
        """None before the first answers."""

    @property
    def least_calls(self) -> int:
        """The most that its smallest round can cost."""

    @property
    def stalled(self) -> bool:
        """Whether its steps have shrunk to nothing."""

    def advance(self, allowance: Allowance, sampler: Sampler) -> Rounds[Move]:
        """Design a round around the next step, take in its answers, and move if they support that."""

    def after_last_step(self) -> "Model":
        """Return the model after the step that the last round calls for, if that needs no check."""

    def curvature_calls(self, budget: int) -> int:
        """Return the calls to hold back for `curvature`."""

    def curvature(self, calls: int, sampler: Sampler) -> Rounds[Curvature]:
        """Return the curvature at the point, from at most `calls` further calls, or raise `Unsupported`."""

    def likely_gain(self) -> float:
        """Return about what is left to gain, by the curvature that the steps use."""

    def describe(self) -> str:
        """Return a phrase that says where the slopes came from."""
