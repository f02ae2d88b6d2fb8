"""The estimator for values of any kind: a regression on the stored calls, in a region that adapts to it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil, sqrt
from typing import Any

import numpy as np
from scipy.special import ndtr, stdtrit

from .....arrays import Array, Mask
from .....sampling.batch import Batch
from .....sampling.sampler import Sampler
from ...allocation import Allowance
from ...constants import (
    BLOCK_VARIABLES,
    BLOCK_VISITS,
    IDLE_SHARE,
    KERNEL_PRIOR,
    LAST_STEP,
    MOST_POINTS,
    NEAR_RADII,
    RISING,
    SATURATION,
    SIGNIFICANT,
    TINY,
    TRUST_RADIUS,
)
from ...estimates import quadratic_forms
from ...lagrangian import Lagrangian
from ...orders import Arrival, Order, Role, values_at, with_role
from ...scaling import scale_at
from ...setting import Setting
from ...steps.linearization import Linearization
from ...store import Calls
from ..base import (
    Comparison,
    Found,
    Knowledge,
    Measurement,
    Plan,
    Prediction,
    Radii,
    Request,
    Samples,
    Unsupported,
)
from .expansion import Expansion
from .fit import Fit, channels_for
from .gaussian_process import LENGTH, NUGGET
from .probes import Designer, least_chords, reset
from .region import Region
from .surface import Channel


@dataclass(frozen=True, kw_only=True)
class RegressionState:
    """`typical` is each variable's scale at the start.

    Attributes:
        common: The samples to which the fit keeps; None if it takes all from the number `since` on.
        newest: The first sample of the last round.
        until: The calls spent at which the region moves on to the variables from `next_block` on.
    """

    typical: Array
    region: Region
    channels: tuple[Channel, ...] = ()
    common: Samples | None = None
    since: int = 0
    newest: int = 0
    until: int | None = None
    next_block: int = 0


def first_state(
    setting: Setting, x: Array, typical: Array, allowance: Allowance, first: int = 0
) -> RegressionState:
    """Return the state before the first round, on all variables or on the block from the `first` on."""
    movable, variables, until = setting.domain.movable, None, None
    most = min(BLOCK_VARIABLES, max(allowance.budget // (4 * BLOCK_VISITS), 2 * BLOCK_VISITS))
    if movable.size > most:
        size = most // 4 + 1
        variables = np.sort(movable.take(range(first, first + size), mode="wrap"))
        # Blocks overlap, so that a sum which is held fixed can pass from one to the next.
        first = (first + size - 1) % movable.size
        until = allowance.spent + max(allowance.budget * size // (BLOCK_VISITS * movable.size), 3 * size)
    typical = np.maximum(typical, setting.problem.integers)
    basis = setting.domain.whole_directions(x, typical, variables)
    region = Region.around(x, basis, typical, variables, setting.options.initial_radius)
    return RegressionState(typical=typical, region=reset(setting, region), until=until, next_block=first)


@dataclass(frozen=True, kw_only=True)
class _Plan(Plan):
    region: Region
    common: Samples | None
    local: Expansion | None


class Regression:
    """The region itself adapts, so the trust radius is a fixed number of its radii."""

    radii, checks_itself, trusts_travel = Radii(*[TRUST_RADIUS] * 4), False, True

    def __init__(
        self, knowledge: Knowledge, x: Array, state: RegressionState, fit: Fit | None = None
    ) -> None:
        self.knowledge, self.setting = knowledge, knowledge.setting
        self.state, self._region = state, state.region
        problem = self.setting.problem
        scale = state.region.scale(scale_at(problem, state.typical, x))
        self.here = Linearization(problem, x, np.maximum(scale, problem.integers))
        self.least_calls = 1 if state.common is None else 2 * state.common.size
        self._expansions: dict[tuple[Lagrangian, bool], Expansion] = {}
        if fit is not None:
            self.fit = fit

    @cached_property
    def _usable(self) -> Mask:
        store, state = self.knowledge.store, self.state
        if not (store.calls and state.channels):
            return np.zeros(0, bool)
        usable = store.groups >= state.since if state.common is None else store.groups == state.common.first
        return usable & ~(store.failed & self.knowledge.failures.at_random)

    @cached_property
    def ready(self) -> bool:
        """The first few answers of a simplex say too little while the others are out."""
        answered = (self._usable & ~self.knowledge.store.failed).sum() if self._usable.any() else 0
        return bool(
            answered > self._region.dimension or (answered and not self._pending(self.state.common).size)
        )

    def _pending(self, common: Samples | None) -> Array:
        """Return the probes that are out and will count in the fit on these samples, the newest first."""
        batches = [order.batch for order in with_role(self.knowledge.pending, Role.PROBES)]
        points = [each.points for each in batches[::-1] if common is None or each.first == common.first]
        return np.vstack([np.zeros((0, self.here.x.size)), *points])

    @cached_property
    def fit(self) -> Fit:
        state, store = self.state, self.knowledge.store
        return Fit(state.region, store, state.channels, self._usable, state.newest, state.common is None)

    def expansion(self, lagrangian: Lagrangian, measured: bool = False) -> Expansion:
        key = lagrangian, measured and self.state.common is None
        if key not in self._expansions:
            self._expansions[key] = Expansion(self.fit, *key)
        return self._expansions[key]

    def means(self, points: Array) -> Array:
        return self.fit.means(points)

    def jacobian(self, x: Array) -> Array:
        return self.fit.jacobian(x)

    def metric(self, lagrangian: Lagrangian, radius: float) -> Any:
        return self.expansion(lagrangian).metric(radius)

    def box(self, radius: float) -> float:
        return 2 * radius * float((self._region.extents / self.here.scale).max())

    def distance(self, x: Array) -> float:
        return float(np.linalg.norm(np.subtract(*self._region.coordinates(np.array([x, self.here.x])))))

    def is_open(self, points: Array) -> Mask:
        return self.fit.is_open(self._region.coordinates(points))

    @property
    def worth(self) -> float:
        return self.fit.worth(self._region.coordinates(self.here.x))

    @property
    def collapsed(self) -> bool:
        return bool((self._region.extents <= 1e-11 * np.maximum(self.here.scale, np.abs(self.here.x))).all())

    @property
    def at_resolution(self) -> bool:
        least = least_chords(self.setting.problem, self._region)
        return bool((self._region.chords < 2 * least).any())

    @property
    def is_barred(self) -> bool:
        return bool(self.fit.barred.any())

    def travel_size(self, allowance: Allowance) -> int:
        """Without a barrier it is one, since a point of several samples waits for the slowest."""
        return 1 if allowance.workers else ceil(min(allowance.asked, allowance.left // 4 + 1) / MOST_POINTS)

    def design(self, request: Request, sampler: Sampler) -> Plan:
        """On fresh samples, a round that has only one repeats two points on another, to show the noise."""
        allowance, common, subproblem = request.allowance, request.common, request.subproblem
        repeated = 2 * (common is None and allowance.left > 4)
        here = self.here if subproblem is None else subproblem.exact
        designer = Designer(
            self.setting,
            here,
            self._region,
            self.state.typical,
            common,
            self._pending(common),
            allowance.beside(repeated),
            sampler.generator(),
        )
        local, steps = None, []
        if subproblem is None:
            probes = designer.first()
        elif self.is_flat(subproblem.lagrangian):
            probes = designer.on_plateau()
        elif common not in (None, self.state.common):
            probes = designer.first()
        else:
            local, step = self.expansion(subproblem.lagrangian), subproblem.step
            ahead = Expansion(self.fit, Lagrangian(subproblem.surrogate, step.point, step.binding))
            probes, steps = designer.around(local, ahead), [step]
        first = sampler.fresh(probes.size) if common is None else common.first
        batch = Batch("fun", probes.points, first, probes.size, raw=True)
        # A lost call is filled in from the other points of its sample.
        together = 3 if self.knowledge.failures.count and probes.size > 1 else 1
        orders = [Order(Role.PROBES, batch, together=together, axis=probes.axis)]
        if repeated and probes.size == 1:
            orders.append(values_at(Role.REPEATS, probes.points[:repeated], 1, sampler))
        return _Plan(
            orders=orders, steps=steps, size=probes.size, region=probes.region, common=common, local=local
        )

    def is_flat(self, lagrangian: Lagrangian) -> bool:
        """Tell whether the objective shows no slope at all, or else a violated row doesn't."""
        blind = np.count_nonzero(lagrangian.gradients, axis=1) == 0
        if lagrangian.violated.any():
            return bool(blind[lagrangian.violated].any())
        return bool(blind[0]) and self.fit.surfaces[0].flat

    def updated(
        self, knowledge: Knowledge, plan: Plan | None, answers: Sequence[Any], found: Sequence[Found]
    ) -> "Regression":
        statistics, store, state = knowledge.statistics, knowledge.store, self.state
        if isinstance(plan, _Plan):
            state = replace(state, common=plan.common)
        if statistics is None or not (store.calls and (answered := np.flatnonzero(~store.failed)).size):
            return Regression(knowledge, self.here.x, state)
        probes = [each for each in found if each.order.role is Role.PROBES]
        state = replace(state, newest=max((calls.first for _, calls in probes), default=state.newest))
        if isinstance(plan, _Plan):
            state = replace(state, region=plan.region)
            if not (self.ready or knowledge.pending or self.knowledge.pending):
                state = _with_fair_scales(
                    self.setting, state, np.concatenate([calls.objective for _, calls in probes])
                )
            for order, calls in probes:
                if order.axis is not None and self._fails_nearby(plan.local, calls):
                    state = replace(state, region=state.region.narrowed(order.axis))
        means = self.means(self.here.x[None])[0] if self.ready else np.nan_to_num(store.means[answered[-1]])
        channels = channels_for(statistics, knowledge.chosen, self.here.x, means, self.here.scale)
        if self.ready:
            channels = [self.fit.continued(channel) for channel in channels]
        return Regression(knowledge, self.here.x, replace(state, channels=tuple(channels)))

    def with_late(self, lagrangian: Lagrangian, late: Sequence[Arrival]) -> "Regression":
        return self

    def _fails_nearby(self, local: Expansion | None, calls: Calls) -> bool:
        """Tell whether the difference between the first point and the last, close to it, contradicts the fit.

        Probes a radius away can't show a hook or a kink that is much narrower. Close points share most of
        their noise, so they can.
        """
        if local is None or calls.errors is None:
            return False
        ends, signs, weights = [0, -1], np.array([-1.0, 1.0]), local.lagrangian.weights
        fitted = local.contrasts(self._region.coordinates(calls.points[ends]), signs[None]).variances[0]
        errors = np.nan_to_num(calls.errors[:, ends]) @ weights
        # Samples that agree, though they are known to jump, may have missed one jump.
        jump = float(np.linalg.norm(self.knowledge.store.noise * weights))
        unseen = jump / calls.size * (np.abs(errors).max() <= 1e-9 * jump)
        noise = float(np.sum((errors @ signs) ** 2)) + unseen**2
        chance = stdtrit(calls.size - 1, ndtr(RISING)) ** 2 * noise + RISING**2 * fitted
        surprise = signs @ np.nan_to_num(calls.means[ends] - self.means(calls.points[ends])) @ weights
        return bool(surprise**2 > chance)

    def compare(self, lagrangian: Lagrangian, points: Array) -> list[Comparison]:
        local, places, count = self.expansion(lagrangian), self._region.coordinates(points), len(points)
        weights = np.hstack([-np.ones((count, 1)), np.eye(count)])
        stderr = np.sqrt(np.abs(local.contrasts(np.vstack([local.u, places]), weights).variances))
        return list(map(Comparison, self.means(points) - lagrangian.means, stderr))

    def unchecked_reach(self, lagrangian: Lagrangian) -> float:
        return LAST_STEP

    def moved(self, point: Linearization) -> "Regression":
        return Regression(self.knowledge, point.x, self.state, self.fit)

    def on_fresh_samples(self, restart: bool) -> "Regression":
        """What the fit has taken for the function's roughness may have been the common samples' own."""
        state = self.state
        region = reset(self.setting, state.region) if restart or self._is_at_a_jump() else state.region
        smooth = np.where(np.arange(len(KERNEL_PRIOR)) == LENGTH, KERNEL_PRIOR, -np.inf)
        channels = tuple(replace(each, kernel=np.maximum(each.kernel, smooth)) for each in state.channels)
        state = replace(state, region=region, channels=channels, common=None)
        return Regression(self.knowledge, self.here.x, state)

    def _is_at_a_jump(self) -> bool:
        """Tell whether the region has closed in on a kink or a jump that the common samples alone have.

        The fit then needs scatter to explain values that differ far less than two samples do, or a row
        that is not constant takes the very same value at two probes.
        """
        state, store = self.state, self.knowledge.store
        last = store.means[store.groups == state.newest][-self._region.dimension - 2 :]
        own, *rows = (int(each.features[0]) for each in state.channels if each.order)
        noise = store.noise[own] / sqrt(state.common.size if state.common else 1)
        scattered = state.channels[0].kernel[NUGGET] > KERNEL_PRIOR[NUGGET]
        if scattered and SIGNIFICANT * (np.fmax.reduce(last[:, own]) - np.fmin.reduce(last[:, own])) < noise:
            return True
        varying = (at for at in rows if np.unique(store.means[:, at]).size > 1)
        return any(np.unique(last[:, at]).size < len(last) for at in varying)

    def predict(self, lagrangian: Lagrangian) -> Prediction:
        local, region, common = self.expansion(lagrangian, measured=True), self._region, self.state.common
        free = self.setting.domain.movable.size > self.setting.problem.integers.sum()
        at_vertex = common is None and free and local.assessment.frame.face.dimension == 0
        # Between a vertex and its probes a dip may hide, of a fraction of the rise out to them.
        narrow = bool((region.extents <= NEAR_RADII[1] * NEAR_RADII[0] * self.here.scale).all())
        level = local.parts[0].variance * float(local.parts[0].process.covariance(local.u[None])[0, 0])
        cliffs = np.linalg.norm(self.fit.places[self.fit.cliffs] - local.u, axis=1) <= TRUST_RADIUS
        return Prediction(
            assessment=local.assessment,
            samples=self.fit.surfaces[0].samples / (region.dimension + 1) if common is None else common.size,
            dof=local.dof,
            one_sample=common is not None,
            signal_to_noise=local.signal_to_noise,
            systematic=np.zeros(self.here.x.size),
            exact=at_vertex and narrow and region.variables is None,
            flat=self.is_flat(lagrangian),
            cliff=bool(cliffs.any()),
            hidden_gain=(at_vertex and not narrow) * NEAR_RADII[0] * float(np.linalg.norm(local.slopes)),
            cost_exponent=3.0,
            fun=float(lagrangian.rows[0]),
            fun_stderr=sqrt(max(level, 0.0)),
        )

    def curvature_calls(self, prediction: Prediction | None, budget: int) -> int:
        return 0

    def curvature(self, lagrangian: Lagrangian, calls: int, sampler: Sampler) -> Measurement:
        """Read the curvature from the fit, over one radius of the region. It takes no further calls."""
        if self._region.variables is not None:
            raise Unsupported(f"Only {self._region.variables.size} variables were modelled at a time.")
        local = self.expansion(lagrangian, measured=True)
        mean, ceiling = self.fit.surfaces[0].headroom(local.u)
        if mean > SATURATION[1] * ceiling:
            raise Unsupported("The probes lay mostly where the objective has levelled off.")
        return Measurement((), lambda answers: local.curvature())

    def surrounds_minimum(self, lagrangian: Lagrangian) -> bool:
        """Tell whether the fit clearly rises in every free direction, and is least within the region."""
        curvature = self.expansion(lagrangian).curvature()
        reduced = curvature.directions.T @ curvature.images
        levels, mixtures = np.linalg.eigh((reduced + reduced.T) / 2)
        slopes = np.abs(lagrangian.gradients[0] @ curvature.directions @ mixtures)
        return not levels.size or all(levels > np.maximum(RISING * curvature.stderr(mixtures), slopes))

    def likely_gain(self, lagrangian: Lagrangian) -> float:
        if self._region.variables is not None:
            return np.inf
        local = self.expansion(lagrangian)
        along = local.subspaces(local.assessment.frame.face)[0]
        levels, mixtures = np.linalg.eigh(along.T @ local.hessian @ along)
        axes = (along @ mixtures).T
        slopes = np.hypot(axes @ local.slopes, np.sqrt(quadratic_forms(axes, local.covariance)))
        return float((slopes**2 / (2 * np.maximum(np.abs(levels), slopes / TRUST_RADIUS) + TINY)).sum())

    def describe(self) -> str:
        region = self._region
        extents = region.extents[region.extents > 0]
        low, high = (f"{pick(extents):.2g}" for pick in (np.min, np.max))
        blocks = "" if region.variables is None else f", {region.variables.size} variables at a time,"
        apart = low if low == high else f"{low} to {high}"
        return f"slopes came from a regression{blocks} on points {apart} apart"


def _with_fair_scales(setting: Setting, state: RegressionState, values: Array) -> RegressionState:
    """Widen the first region along any axis whose probe had far less effect than the others."""
    region, problem = state.region, setting.problem
    effects = np.abs(values[1 : 1 + region.dimension] - values[0])
    if problem.scale is not None or effects.size < region.dimension or not np.isfinite(effects).all():
        return state
    usual = IDLE_SHARE * np.quantile(effects, 0.75)
    factors = np.where((effects > 0) & (effects < usual), 10 * usual / (effects + TINY), 1.0)
    widest = np.maximum(np.minimum(state.typical.max(), problem.upper - problem.lower), TINY)
    moves = abs(region.basis) * region.lengths
    factors = np.clip(factors, 1.0, np.maximum(1 / (moves.T / widest).max(axis=1).toarray(), 1.0))
    typical = np.maximum(state.typical, (moves * factors).max(axis=1).toarray())
    return replace(state, region=replace(region, axes=factors[:, None] * region.axes), typical=typical)
