"""Batches with their purposes, so that an answer can be used whenever it comes."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Any, NamedTuple, TypeAlias

from ...arrays import Array
from ...sampling.batch import Batch
from ...sampling.sampler import Sampler


class Role(StrEnum):
    """What an order is for.

    Attributes:
        PROBES: The regression's points, any of which may be moved to. The first is the trial point.
        GRADIENTS: The pool's samples.
        REPEATS: Further samples at known points, which show the noise.
        HOLDOUT, RETRY, TWICE, LINE: The checks of travel, of a failure, of repeatability and of smoothness.
        CONFIRM, CALIBRATE, SETTLE, RACE: The heats.
    """

    PROBES = "probes"
    GRADIENTS = "gradients"
    REPEATS = "repeats"
    HOLDOUT = "holdout"
    RETRY = "retry"
    TWICE = "twice"
    LINE = "line"
    CONFIRM = "confirm"
    CALIBRATE = "calibrate"
    SETTLE = "settle"
    RACE = "race"


HEATS = frozenset({Role.CONFIRM, Role.CALIBRATE, Role.SETTLE, Role.RACE})


@dataclass(frozen=True)
class Order:
    """A batch, or in an asynchronous run a part of one.

    The whole had this `place` in its `step`, and this `first` sample.

    Attributes:
        leads: Whether it has the whole's first point.
        awaited: The fewest samples of a part, if the step can't go on without about half of them; else 0.
        together: The fewest probes of a part.
        stride: Every so many points go to the store. The others lie too close to them to matter.
        axis: The column of the region's basis along which the last probe lies close to the first.
        query: For gradients, the batch with the contrasts by which its answers are read.
    """

    role: Role
    batch: Batch
    leads: bool = True
    awaited: int = 0
    together: int = 1
    stride: int = 1
    axis: int | None = None
    query: Batch | None = None
    step: int = 0
    place: int = 0
    first: int = 0


Parcel: TypeAlias = tuple[Order, ...]
"""Orders that are answered together."""


class Arrival(NamedTuple):
    """An order with its `Draws` or `Moments`."""

    order: Order
    answer: Any


def values_at(role: Role, points: Array, size: int, sampler: Sampler) -> Order:
    """Return an order for the values of fresh samples."""
    return Order(role, Batch("fun", points, sampler.fresh(size), size, raw=True))


def with_role(parcels: tuple[Parcel, ...], *roles: Role) -> list[Order]:
    return [order for parcel in parcels for order in parcel if order.role in roles]
