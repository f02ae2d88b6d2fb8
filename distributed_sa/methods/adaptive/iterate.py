"""All that follows from a state: the estimator, the problem that it poses, and what samples add to that."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...arrays import Array, Mask
from ...sampling.draws import Draws
from .estimators.base import Estimator, Knowledge, Plan, Prediction
from .estimators.pooled.estimator import Pooled
from .estimators.pooled.model import PoolState
from .estimators.regression.estimator import Regression
from .lagrangian import Lagrangian, Surrogate
from .levels import Carrier, Levels
from .orders import Order
from .race import Standings
from .setting import Setting
from .state import AdaptiveState
from .statistics import Statistics, layout_after
from .steps.lattice import pinned
from .steps.linearization import Linearization
from .store import Store
from .subproblem import Subproblem

_KNOWLEDGE = {"x", "layout", "store", "chosen", "failures", "pending"}
"""The fields of the state on which an estimator rests, besides its own."""


class Iterate:
    """Past `ready`, the properties need an estimator that has had answers."""

    def __init__(self, setting: Setting, state: AdaptiveState) -> None:
        self.setting, self.problem, self.state = setting, setting.problem, state

    def changed(self, estimator: Estimator | None = None, **changes: Any) -> "Iterate":
        """Return the iterate of a changed state, with the work that still holds for it."""
        if estimator is not None:
            changes |= {"estimator": estimator.state, "x": estimator.here.x}
        other = Iterate(self.setting, replace(self.state, **changes))
        if "statistics" in vars(self) and "layout" not in changes:
            other.statistics = self.statistics
        if estimator is not None:
            other.estimator = estimator
        elif "estimator" in vars(self) and _KNOWLEDGE.isdisjoint(changes):
            other.estimator = self.estimator
        return other

    def noting(self, **changes: Any) -> "Iterate":
        """Return the iterate with changes to its state from which nothing here follows."""
        other = copy(self)
        other.state = replace(self.state, **changes)
        return other

    def after_travel(self, restart: bool = False) -> "Iterate":
        """Return the iterate for fresh samples. With `restart`, the common ones have misled the estimator."""
        return self.changed(self.estimator.on_fresh_samples(restart), travel=None, resting=0)

    @cached_property
    def statistics(self) -> Statistics:
        assert self.state.layout is not None
        return Statistics(self.problem, self.state.layout)

    @property
    def knowledge(self) -> Knowledge:
        state, statistics = self.state, None if self.state.layout is None else self.statistics
        return Knowledge(self.setting, statistics, state.store, state.chosen, state.failures, state.pending)

    @cached_property
    def estimator(self) -> Estimator:
        own = self.state.estimator
        assert own is not None
        if isinstance(own, PoolState):
            return Pooled(self.knowledge, self.state.x, own)
        return Regression(self.knowledge, self.state.x, own)

    @property
    def ready(self) -> bool:
        return self.state.estimator is not None and self.estimator.ready

    @cached_property
    def means(self) -> Array:
        return np.asarray(self.estimator.means(self.state.x[None])[0])

    @cached_property
    def in_play(self) -> Mask:
        """The features that the objective and the rows in play depend on, but for the tails' excesses."""
        return (
            self.statistics.features_of(self.state.chosen, self.state.x, self.means) & ~self.statistics.excess
        )

    @cached_property
    def slopes(self) -> Array:
        """The length of each row's scaled gradient, or 0 if it is not in play."""
        state, scale, slopes = self.state, self.estimator.here.scale, np.zeros(self.statistics.lower.size)
        in_means, in_x = self.statistics.derivatives(state.x, self.means, state.chosen, scale)
        slopes[state.chosen] = np.linalg.norm(
            (in_means @ self.estimator.jacobian(state.x) + in_x) * scale, axis=1
        )
        return slopes

    @cached_property
    def levels(self) -> Levels:
        """Those of the point, and then of its rivals."""
        state, estimator = self.state, self.estimator
        points = state.x[None] if state.race is None else np.vstack([state.x, state.race.rivals])
        carrier = Carrier(estimator, estimator.here.scale, self.slopes)
        return Levels(self.statistics, points, state.heats, state.store.noise, carrier)

    @property
    def level_samples(self) -> float:
        """The samples that the heats have drawn at the point."""
        return self.levels.worth if self.state.heats and self.levels.worth >= 1 else 0.0

    @cached_property
    def rows(self) -> Array:
        """All rows at the point. The noisy ones are the heats', if there have been any."""
        rows = self.statistics.rows(self.state.x, self.means)
        if self.level_samples:
            rows[1:] = self.levels.estimates[0][0, 1:]
        return rows

    @cached_property
    def deviations(self) -> Array:
        """About one sample's deviation in each row."""
        return self.statistics.deviations(self.state.x, self.means, self.state.store.noise)

    def _lagrangian(self, exact: Linearization) -> Lagrangian:
        state, statistics, chosen = self.state, self.statistics, self.state.chosen
        margins = np.zeros(statistics.lower.size) if state.margins is None else state.margins
        offsets = np.nan_to_num(self.rows - statistics.rows(state.x, self.means) - self._tolerated(margins))
        surrogate = Surrogate(
            exact.problem, statistics, self.estimator, exact.scale, chosen, offsets[chosen], margins[chosen]
        )
        return Lagrangian(surrogate, exact, np.isin(chosen, state.binding))

    def _tolerated(self, margins: Array) -> Array:
        """Return each binding row's distance from its margin, up to its error, which steps would chase."""
        state, tolerated = self.state, np.zeros(margins.size)
        if state.binding.size == 1 or state.travel or self.level_samples or self.problem.integers.all():
            return tolerated
        below, above = (
            self.rows - self.statistics.lower - margins,
            self.rows - self.statistics.upper + margins,
        )
        gaps = np.where(np.abs(below) < np.abs(above), below, above)
        errors = self.deviations / np.sqrt(self.estimator.worth)
        tolerated[state.binding[1:]] = np.clip(gaps, -errors, errors)[state.binding[1:]]
        return tolerated

    @cached_property
    def free(self) -> Subproblem:
        """The subproblem in all the variables."""
        return Subproblem(self._lagrangian(self.estimator.here), self.estimator, self.state.radius)

    @cached_property
    def continuous(self) -> Subproblem:
        """The subproblem with the integers held."""
        if not self.problem.integers.any():
            return self.free
        here = self.estimator.here
        exact = Linearization(pinned(self.problem, here.x), here.x, here.scale)
        return Subproblem(self._lagrangian(exact), self.estimator, self.state.radius)

    @property
    def subproblem(self) -> Subproblem:
        """The one that the search solves. Once the race has begun, that alone moves the integers."""
        return self.free if self.state.race is None else self.continuous

    @cached_property
    def is_noisy(self) -> bool:
        """Whether samples have differed in anything that bears on the point."""
        lagrangian = self.subproblem.lagrangian
        own = self.statistics.features_of(self.state.chosen[:1], self.state.x, self.means)
        return bool(self.state.store.noise[own | (lagrangian.design_weights != 0)].any())

    def merit(self, x: Array, means: Array) -> float:
        """Return the merit at a point that may miss the exact constraints, if the means there are these."""
        merit = self.subproblem.merit(self.subproblem.surrogate.rows(x, means))
        multipliers = self.subproblem.lagrangian.exact_multipliers
        return merit + float(multipliers @ self.problem.constraints.values(x)) if multipliers.any() else merit

    @cached_property
    def standings(self) -> Standings:
        prices = np.zeros(self.statistics.lower.size)
        prices[0] = 1.0
        if not self.problem.integers.all():
            prices[self.state.chosen] = self.continuous.lagrangian.multipliers
        return Standings(self.levels, prices, float(np.linalg.norm(prices * self.deviations)))

    @cached_property
    def obstacle(self) -> str | None:
        """An "edge" if the oracle fails where the next step leads, a "cliff" if its value jumps nearby."""
        if self.estimator.predict(self.continuous.lagrangian).cliff:
            return "cliff"
        if self.state.race is not None or not self.estimator.is_barred:
            return None
        return None if self.estimator.is_open(self.free.relaxed(self.free.radius).x[None])[0] else "edge"

    @cached_property
    def prediction(self) -> Prediction:
        """That of the continuous variables. It is exact also once travel or the race is finished."""
        prediction, travel = self.estimator.predict(self.continuous.lagrangian), self.state.travel
        finished = travel is not None and travel.finished
        if self.problem.integers.any():
            finished = all(self.problem.integers) and self.state.race is not None and self.standings.decided
            prediction = replace(prediction, exact=False)
        return replace(prediction, exact=bool(prediction.exact or finished) and self.obstacle is None)


def with_layout(iterate: Iterate, answers: Sequence[Draws]) -> Iterate:
    """Note what some values show of the outputs. Calls that were dithered as whole numbers then go."""
    if (layout := layout_after(iterate.problem, iterate.state.layout, answers)) is iterate.state.layout:
        return iterate
    iterate = iterate.changed(layout=layout)
    return iterate.changed(store=Store.empty(iterate.statistics.size), heats=())


@dataclass(frozen=True)
class Proposal:
    """A round's orders, the iterate that gave them, and their samples. A search has a `plan`."""

    iterate: Iterate
    orders: Sequence[Order]
    samples: int = 0
    plan: Plan | None = None


@dataclass(frozen=True)
class Move:
    """The iterate after a round, the estimated fall of the objective in it, and the samples drawn."""

    iterate: Iterate
    gain: float = 0.0
    samples: int = 0
