"""The estimator for samples that have gradients, from `grad` or from differences of a smooth oracle."""

from collections.abc import Sequence
from dataclasses import replace
from math import ceil, inf
from typing import Any

import numpy as np

from .....arrays import Array
from .....sampling.sampler import Sampler
from ...allocation import Allowance
from ...constants import (
    CONTROL_DOF,
    COVARIANCE_VARIABLES,
    CURVATURE_SHARE,
    LINEAR_REACH,
    LONG_STEP,
    LONGEST_RADIUS,
)
from ...lagrangian import Lagrangian
from ...orders import HEATS, Arrival, Role
from ...scaling import scale_at
from ...steps.linearization import Linearization
from ...steps.quadratic import is_small
from ..base import Comparison, Found, Knowledge, Measurement, Plan, Prediction, Radii, Request, Samples
from . import carrying, common
from .curvature import measure_curvature
from .late import with_late, with_values
from .model import PoolModel, PoolState, Visit


class Pooled(PoolModel):
    """`visits` are the last round's trial points."""

    collapsed = at_resolution = is_barred = False
    checks_itself = True

    def __init__(
        self, knowledge: Knowledge, at: Array | Linearization, state: PoolState, visits: Sequence[Visit] = ()
    ) -> None:
        super().__init__(knowledge, at, state)
        self._visits = {visit.x.tobytes(): visit for visit in visits}

    @property
    def radii(self) -> Radii:
        first = self.setting.options.initial_radius
        return Radii(0.0, first, max(LONGEST_RADIUS, first), LINEAR_REACH)

    @property
    def trusts_travel(self) -> bool:
        return self.state.unchecked is not None

    def travel_size(self, allowance: Allowance) -> int:
        calls = min(allowance.asked, max(allowance.left // 4, self.least_calls))
        least = self.least_size // 2 if self.is_linear else self.least_size
        return max(least, calls // (self.sample_calls * common.most_points(self)))

    def design(self, request: Request, sampler: Sampler) -> Plan:
        samples, subproblem, allowance = request.common, request.subproblem, request.allowance
        if subproblem is None:
            size = self.travel_size(allowance)
            return common.first_round(self, samples or Samples(sampler.fresh(size), size), allowance, sampler)
        plan = samples and common.next_round(self, subproblem, samples, allowance, sampler)
        return plan or carrying.fresh_round(self, subproblem, allowance, sampler)

    def updated(
        self, knowledge: Knowledge, plan: Plan | None, answers: Sequence[Any], found: Sequence[Found]
    ) -> "Pooled":
        if isinstance(plan, common.CommonPlan) and self.ready:
            return self._after(plan, knowledge, *common.after_round(self, plan, answers, knowledge))
        if knowledge.statistics is None:
            return Pooled(knowledge, self.here, self.state)
        if isinstance(plan, common.CommonPlan):
            return Pooled(knowledge, self.here, common.opened(self, plan, answers, knowledge))
        state = self.state
        for order, calls in found if self.ready else ():
            if order.role is Role.REPEATS or order.role in HEATS:
                state = with_values(state, calls.points[0] - self.here.x, calls.means[0], calls.size)
        if isinstance(plan, carrying.FreshPlan):
            model = self if state is self.state else Pooled(self.knowledge, self.here, state)
            return self._after(plan, knowledge, *carrying.after_round(model, plan, answers, knowledge))
        return Pooled(knowledge, self.here, state)

    def with_late(self, lagrangian: Lagrangian, late: Sequence[Arrival]) -> "Pooled":
        return Pooled(self.knowledge, self.here, with_late(self, lagrangian, late))

    def _after(self, plan: Plan, knowledge: Knowledge, state: PoolState, visits: list[Visit]) -> "Pooled":
        """Where travel ends in steps that have shrunk to nothing, its secants are those of a kink."""

        def cleared(state: PoolState) -> PoolState:
            ended = self.trusts_travel and state.unchecked is None
            return replace(state, secants=None) if ended and plan.steps[0].radius < LONG_STEP else state

        visits = [replace(visit, state=cleared(visit.state)) for visit in visits]
        return Pooled(knowledge, self.here, cleared(state), visits)

    def compare(self, lagrangian: Lagrangian, points: Array) -> list[Comparison]:
        visits = (self._visits.get(x.tobytes()) for x in points)
        return [Comparison(np.nan * lagrangian.means) if each is None else each.comparison for each in visits]

    def unchecked_reach(self, lagrangian: Lagrangian) -> float:
        """The last step has used all that the pool knew, but for the means' errors and for late samples."""
        return LINEAR_REACH * (lagrangian.sensitivity is not None or bool(self.state.trail))

    def moved(self, point: Linearization) -> "Pooled":
        """The scale follows the points once it is clearly off."""
        visit = self._visits.get(point.x.tobytes())
        state = self._extrapolated(point.x) if visit is None else visit.state
        scale = scale_at(self.setting.problem, state.typical, point.x)
        if np.abs(np.log(scale / state.scale)).max() > np.log(1.5):
            state = replace(state, scale=scale)
        return Pooled(self.knowledge, point, state)

    def _extrapolated(self, x: Array) -> PoolState:
        """Return the state at a point that no round has visited, by the linear model and the secants.

        Those give the turn of the Lagrangian's gradient, which is laid to the objective if that is a mean.
        """
        state, scale, statistics = self.state, self.here.scale, self.knowledge.statistics
        assert state.pool is not None and statistics is not None  # noqa: PT018
        pool, move = state.pool, (x - self.here.x) / scale
        if (
            state.secants is not None
            and statistics.is_mean[0]
            and self.setting.problem.constraints.linear.all()
        ):
            turn = state.secants.metric(scale, is_small(self.here.matrix)) @ move / scale
            jacobian = pool.jacobian.copy()
            jacobian[0] += statistics.sign * turn
            pool = replace(pool, jacobian=jacobian)
        return replace(state, means=self.means(x[None])[0], pool=pool)

    def on_fresh_samples(self, restart: bool) -> "Pooled":
        return Pooled(self.knowledge, self.here, replace(self.state, unchecked=None))

    def is_flat(self, lagrangian: Lagrangian) -> bool:
        return self.predict(lagrangian).flat

    def curvature_calls(self, prediction: Prediction | None, budget: int) -> int:
        dimension = 0 if prediction is None else prediction.assessment.frame.face.dimension
        need = self.state.pair_need
        if not 0 < dimension <= self.here.x.size <= COVARIANCE_VARIABLES:
            return 0
        # A Hessian that differs much between samples takes many of them, and more the larger it is.
        cost, least = (dimension + 1) * self.source.calls, (2 if self.is_linear else 5) * self.least_size + 1
        needed = max(least, ceil(dimension * min(need, 2.0)))
        wanted = max(needed, ceil(10 * max(need, dimension * min(need, 4.0))))
        wanted = max(wanted, 2 * (self.here.x.size + 1 + CONTROL_DOF) * self.noisy_hessian)
        most = max(int(CURVATURE_SHARE * budget), min(cost * least, budget // 4))
        return min(max(cost * wanted, budget // 200), most) if cost * needed <= most else 0

    def curvature(self, lagrangian: Lagrangian, calls: int, sampler: Sampler) -> Measurement:
        return measure_curvature(self, lagrangian, calls, sampler)

    def likely_gain(self, lagrangian: Lagrangian) -> float:
        if self.state.secants is None:
            return inf
        moves, changes = self.state.secants.moves, self.state.secants.changes
        if lagrangian.outer_hessian is not None:
            changes = changes + np.abs(moves @ lagrangian.outer_hessian) * np.sign(moves)
        levels = (moves * changes).sum(axis=1) / ((moves / self.here.scale) ** 2).sum(axis=1)
        return self.predict(lagrangian).assessment.error ** 2 / (2 * float(levels.min()))

    def describe(self) -> str:
        if self.setting.uses_grad:
            return "curvature came from gradients at both ends of each step"
        scheme = "forward differences" if self.source.gives_values else "Gaussian smoothing"
        return f"gradients came from {scheme} over {self.state.rounding.width:.0e} of each variable's scale"
