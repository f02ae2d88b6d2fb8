"""What the driver needs of a method, and what a method tells it."""

import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, Final, Protocol, TypeAlias, TypeVar

from ..arrays import Array, Mask
from ..sampling.batch import Batch
from ..sampling.sampler import Sampler

State = TypeVar("State")
T = TypeVar("T")

POOL_SIZED: Final = "workers"
"""The value of an option `min_round_calls` that the driver turns into a number, as `Sampler` has it."""


@dataclass(frozen=True)
class Parcels:
    """A round of an asynchronous run. A *parcel* is a few batches that are answered together.

    The reply has an entry for each `pending` parcel and then for each `new` one: its batches' answers, or
    None. Those with None are the next round's `pending`, in the same order. The reply comes as soon as
    workers have room for more calls, or with `wait` once every parcel is answered.
    """

    pending: Sequence[Sequence[Batch]]
    new: Sequence[Sequence[Batch]]
    wait: bool = False


Rounds: TypeAlias = Generator[Sequence[Batch] | Parcels, list[Any], T]
"""A computation that needs the oracle and returns a T. Each `answers = yield batches` is one round.

A batch is answered by the `Moments` of a minimization, and a raw one by `Draws` in the user's signs. An entry
is NaN where a call failed under 'shorten'. A round must fit in `sampler.remaining`, and is in
`sampler.ledger` once it has been answered.
"""


class Status(StrEnum):
    """How a run ended. Each member equals its name in lower case, as in `result.status == "converged"`.

    Attributes:
        CONVERGED: The point is feasible, and passes the method's test. Only then is `Result.success` true.
        BUDGET_SPENT: The calls or the time ran out first. `Result.out_of_time` tells which.
        INFEASIBLE: The constraints are violated, and no point nearby does much better.
        DIVERGING: The variables or the objective grow without limit.
        STALLED: No step makes progress, though the point is not shown to be a solution.
        STOPPED: The callback, or `Optimizer.stop`, ended the run.
        INTERRUPTED: Ctrl-C or SIGTERM ended the run.
    """

    CONVERGED = "converged"
    BUDGET_SPENT = "budget_spent"
    INFEASIBLE = "infeasible"
    DIVERGING = "diverging"
    STALLED = "stalled"
    STOPPED = "stopped"
    INTERRUPTED = "interrupted"


@dataclass(frozen=True, kw_only=True)
class Report:
    """What a step found, at the point x. `ending` asks the driver to conclude; NaN stands for not known.

    `gain` and `remaining_gain` are rough estimates of the fall since the start and of that still to come.
    """

    x: Array
    fun: float = math.nan
    fun_stderr: float = math.nan
    gain: float = math.nan
    remaining_gain: float = math.nan
    optimality: float
    noise_floor: float
    constr_violation: float
    batch_size: int
    penalty: float
    step_norm: float
    ending: Status | None = None


@dataclass(frozen=True, eq=False)
class OutputEstimate:
    """A named output at the solution. For an array output, both fields are arrays.

    Attributes:
        mean: The estimate of its mean.
        stderr: The standard error of that estimate.
    """

    mean: Array | float
    stderr: Array | float


@dataclass(frozen=True, kw_only=True, eq=False)
class ConstraintEstimate:
    """A noisy constraint at the answer, with one entry a row. `estimate` is the statistic in the user's sign.

    `multipliers` have the sign of an exact row's. `shown` marks the rows that hold with the run's confidence.
    """

    estimate: Array
    stderr: Array
    multipliers: Array
    multipliers_stderr: Array | None = None
    active: Mask
    shown: Mask


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """A method's answer, for the minimization that it saw and with one entry a constraint row.

    `noise_floor` is the root mean square of the noise in `optimality`. `stderr_note` says why standard errors
    are withheld, `notes` what else the user should know, and `dof` is the errors' degrees of freedom.

    A method sees a time limit as a budget. So where the limit ends a run, the driver sets `out_of_time` and
    writes the message itself, around `diagnosis`: what `message` says of the point, less all about budgets.

    `noisy` has an entry for each of `problem.noisy`, or none if they were not estimated. If `outputs` is
    empty, `with_outputs` fills it from the conclusion's last calls at x. `ties` are the integer neighbours
    that could not be told from x, a row each.
    """

    x: Array
    status: Status
    message: str
    fun: float | None
    fun_stderr: float | None
    multipliers: Array
    active: Mask
    bound_multipliers: Array | None = None
    constr_violation: float
    optimality: float
    noise_floor: float
    x_stderr: Array | None = None
    multipliers_stderr: Array | None = None
    dof: float = math.inf
    stderr_note: str | None = None
    calls_needed: int | None = None
    remaining_gain: float | None = None
    gain: float | None = None
    gain_stderr: float | None = None
    notes: tuple[str, ...] = ()
    diagnosis: str = ""
    out_of_time: bool = False
    outputs: dict[str, OutputEstimate] = field(default_factory=dict)
    noisy: tuple[ConstraintEstimate, ...] = ()
    ties: Array | None = None


class Method(Protocol[State]):
    """A method, built from the problem, the budget, `tol` and its options before any worker starts.

    Its state is a dataclass of arrays, numbers, strings, None, and tuples or dataclasses of those. Nothing
    else carries over between steps, and a step leaves the state it was given unchanged. The budget is no part
    of the state, so a run can go on with a larger one from the state that it concluded from. For the
    same reason each step reads `sampler.budget` anew: a time limit moves it up and down.

    `step` and `conclude` are generators. They never wait for the oracle, so whoever drives them decides where
    and when the calls are made.
    """

    name: str
    options: Any
    """A frozen dataclass of plain values, stored with the run."""
    state_type: type[State]
    needs_barrier: bool
    """Whether it must have all of a round's answers before the next, and so can't yield `Parcels`."""
    spare_calls: int
    """Calls of the budget that the method never uses, which may go to duplicates of slow work."""

    def start(self) -> State:
        """Return the state at x0, without calling the oracle."""

    def step(self, state: State, sampler: Sampler) -> Rounds[tuple[State, Report]]:
        """Take one step, of a few rounds at most."""

    def conclude(self, state: State, sampler: Sampler, ending: Status) -> Rounds[Outcome]:
        """Return the answer from any state, the first included, within `sampler.remaining`, which may be 0.

        `BUDGET_SPENT` turns into `CONVERGED` here if the point passes the test.
        """
