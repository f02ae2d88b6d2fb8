"""What the loop needs of an estimator."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import inf, nan
from typing import Any, NamedTuple, Protocol

import numpy as np

from ....arrays import Array, Indices
from ....sampling.batch import Batch
from ....sampling.sampler import Sampler
from ..allocation import Allowance
from ..assessment import Assessment, Optimality
from ..constants import LEAST_SAMPLES
from ..failures import Failures
from ..lagrangian import Lagrangian, Model
from ..orders import Arrival, Order, Parcel
from ..setting import Setting
from ..statistics import Statistics
from ..steps.linearization import Linearization
from ..store import Calls, Store
from ..subproblem import Geometry, Step, Subproblem


@dataclass(frozen=True)
class Samples:
    first: int
    size: int


class Radii(NamedTuple):
    """Of the trust region. Within the radius `modelled`, the model gives the means without new calls."""

    least: float
    first: float
    most: float
    modelled: float


@dataclass(frozen=True)
class Knowledge:
    """What all estimators work from. `chosen` are the objective's row and the noisy ones in play.

    `statistics` is None until the first answers have shown the outputs' shapes.
    """

    setting: Setting
    statistics: Statistics | None
    store: Store
    chosen: Indices
    failures: Failures
    pending: tuple[Parcel, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Prediction:
    """The Lagrangian's gradient at the current point. Sizes are in scaled variables.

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
        cliff: The objective jumps up nearby.
        cost_exponent: Dividing the gradient's error by k takes k to this power times the calls.
        hidden_gain: What may lie unseen between the point and its probes, besides what the slopes show.
        fun, fun_stderr: The objective, or NaN.
    """

    assessment: Assessment
    samples: float
    signal_to_noise: float
    systematic: Array
    exact: bool
    floor: float = 0.0
    dof: float = inf
    one_sample: bool = False
    flat: bool = False
    cliff: bool = False
    cost_exponent: float = 2.0
    hidden_gain: float = 0.0
    fun: float = nan
    fun_stderr: float = nan

    @cached_property
    def optimality(self) -> Optimality:
        return self.assessment.optimality(self.systematic)


@dataclass(frozen=True)
class Request:
    """What a round is for: the `subproblem`'s step, on `common` samples or else on fresh ones.

    Before the first answers there is no subproblem and no prediction.
    """

    allowance: Allowance
    common: Samples | None
    subproblem: Subproblem | None
    prediction: Prediction | None


@dataclass(frozen=True, kw_only=True)
class Plan:
    """The calls of a round. Each estimator extends this by what it needs to read their answers.

    Attributes:
        steps: The trial points.
        size: The samples at each point, as progress reports it.
    """

    orders: Sequence[Order]
    steps: Sequence[Step] = ()
    size: int


class Found(NamedTuple):
    """An order for values, with its answers as the store has them."""

    order: Order
    calls: Calls


@dataclass(frozen=True)
class Comparison:
    """The means' `change` out to a point, which is NaN if not known, and errors of the Lagrangian's.

    `stderr` is the whole error. `check_stderr` is that of a check which rests on fewer samples than the step
    did, and `rounding` what that may hide.
    """

    change: Array
    stderr: float = 0.0
    check_stderr: float = 0.0
    rounding: float = 0.0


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


@dataclass(frozen=True)
class Measurement:
    """Batches, and how to read the curvature from their answers. `read` may raise `Unsupported`."""

    batches: Sequence[Batch]
    read: Callable[[Sequence[Any]], Curvature]


class Unsupported(Exception):
    """An estimate can't be had honestly. The message says why."""


class Estimator(Model, Geometry, Protocol):
    """A model of the means around the point `here`. It never changes, and never waits for the oracle.

    All that it knows follows from the shared `Knowledge`, the point and its frozen `state`.
    """

    @property
    def state(self) -> Any: ...

    @property
    def here(self) -> Linearization: ...

    @property
    def ready(self) -> bool:
        """Whether it has had answers enough for a model."""

    @property
    def radii(self) -> Radii: ...

    @property
    def least_calls(self) -> int:
        """The most that its smallest round can cost."""

    @property
    def worth(self) -> float:
        """The number of samples at the point that would give the means as precisely."""

    @property
    def collapsed(self) -> bool:
        """Whether its probes can come no closer."""

    @property
    def at_resolution(self) -> bool:
        """Whether its probes reach no farther than the next whole values."""

    @property
    def is_barred(self) -> bool:
        """Whether some points are not `is_open`."""

    @property
    def checks_itself(self) -> bool:
        """Whether its rounds wait to check their own steps, and its common samples too."""

    @property
    def trusts_travel(self) -> bool:
        """False once such a check has told against the common samples."""

    def travel_size(self, allowance: Allowance) -> int:
        """Return the common samples with which its rounds are as large as asked."""

    def design(self, request: Request, sampler: Sampler) -> Plan:
        """Return the calls that would best test the step, and tell most about the next."""

    def updated(
        self, knowledge: Knowledge, plan: Plan | None, answers: Sequence[Any], found: Sequence[Found]
    ) -> "Estimator":
        """Take in the `answers` that its plan has awaited, and the values `found` for any round's orders."""

    def with_late(self, lagrangian: Lagrangian, late: Sequence[Arrival]) -> "Estimator":
        """Take in samples of gradients that came after their own step."""

    def compare(self, lagrangian: Lagrangian, points: Array) -> list[Comparison]:
        """Compare the last plan's points, or others near them, with the current one."""

    def unchecked_reach(self, lagrangian: Lagrangian) -> float:
        """Return the length up to which a step needs no calls to check it."""

    def moved(self, point: Linearization) -> "Estimator": ...

    def on_fresh_samples(self, restart: bool) -> "Estimator":
        """Return it for the end of travel. With `restart`, what it made of the common samples was wrong."""

    def is_flat(self, lagrangian: Lagrangian) -> bool:
        """Tell whether its calls have shown no way to go."""

    def predict(self, lagrangian: Lagrangian) -> Prediction: ...

    def likely_gain(self, lagrangian: Lagrangian) -> float:
        """Return about what is left to gain, by the curvature that the steps use."""

    def curvature_calls(self, prediction: Prediction | None, budget: int) -> int:
        """Return the calls to hold back for `curvature`."""

    def curvature(self, lagrangian: Lagrangian, calls: int, sampler: Sampler) -> Measurement:
        """Return how to measure the curvature at the point in so many calls, or raise `Unsupported`."""

    def describe(self) -> str:
        """Return a phrase that says where the slopes came from."""


def level_covariance(lagrangian: Lagrangian, store: Store, worth: float) -> Array:
    """Return the covariance that the means' own errors give the gradient, as in a calibration."""
    sensitivity, draws = lagrangian.sensitivity, store.sample_errors
    assert sensitivity is not None
    shifts = sensitivity @ draws.T if len(draws) >= LEAST_SAMPLES else sensitivity * store.noise
    return np.asarray(shifts @ shifts.T / worth)
