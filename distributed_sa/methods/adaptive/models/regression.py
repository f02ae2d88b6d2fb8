"""The model for values alone: a regression on the stored calls, within a region that adapts to it.

Each round evaluates the trust-region step of the fitted surface, and probes around it. The point then moves
to whichever of these the new fit likes best.
"""

from dataclasses import dataclass
from functools import cached_property
from math import ceil, sqrt

import numpy as np

from ....arrays import Array
from ....sampling.sampler import Sampler
from ...base import Rounds
from ..allocation import Allowance
from ..constants import (
    BLOCK_VARIABLES,
    BLOCK_VISITS,
    KERNEL_PRIOR,
    LAST_STEP,
    MOST_POINTS,
    NEAR_RADII,
    RISING,
    SATURATION,
    TINY,
    TRUST_RADIUS,
)
from ..estimates import quadratic_forms
from ..steps.linearization import Linearization
from ..steps.trust_region import Trial, propose, stay
from .archive import Archive
from .base import Curvature, Move, Prediction, Setting, Unsupported
from .holdout import Holdout
from .phases import look_for_noise, refine, travel
from .region import Region
from .scaling import scale_at
from .surface import Expansion, Surface


@dataclass(frozen=True, kw_only=True)
class RegressionState:
    """`typical` is each variable's scale at the start. `holdout` is None once the run refines.

    Attributes:
        kernel, notch: Where the next fit begins its search for the parameters of the process and the link.
        until: The calls spent at which the region moves on to the variables from `next_block` on.
        restarted: Whether travel has already begun a second time.
    """

    typical: Array
    region: Region
    archive: Archive
    holdout: Holdout | None
    kernel: Array
    notch: float = 0.0
    until: int | None = None
    next_block: int = 0
    restarted: bool = False

    def fitted(self) -> Surface | None:
        if self.archive.failed.all():
            return None
        return Surface(self.region, self.archive, self.kernel, self.notch, self.holdout is None)


def begin_regression(
    setting: Setting,
    x: Array,
    typical: Array,
    travelling: bool,
    allowance: Allowance,
    sampler: Sampler,
    first: int = 0,
) -> "Regression":
    """Return the model before its first round, on all variables or on the block from the `first` on."""
    movable, variables, until = setting.domain.movable, None, None
    most = min(BLOCK_VARIABLES, max(allowance.budget // (4 * BLOCK_VISITS), 2 * BLOCK_VISITS))
    if movable.size > most:
        size = most // 4 + 1
        variables = np.sort(movable.take(range(first, first + size), mode="wrap"))
        # Blocks overlap, so that a sum which is held fixed can pass from one to the next.
        first = (first + size - 1) % movable.size
        until = allowance.spent + max(allowance.budget * size // (BLOCK_VISITS * movable.size), 3 * size)
    basis = setting.domain.directions(x, typical, variables)
    region = Region.around(x, basis, typical, variables, setting.options.initial_radius)
    size = ceil(min(allowance.asked, allowance.left // 4 + 1) / MOST_POINTS)
    state = RegressionState(
        typical=typical,
        region=region,
        archive=Archive.empty(region.dimension, 1),
        holdout=Holdout(sampler.fresh(size), sampler.fresh(size), size, x) if travelling else None,
        kernel=np.array(KERNEL_PRIOR),
        until=until,
        next_block=first,
    )
    return Regression(setting, x, state)


class Regression:
    def __init__(
        self, setting: Setting, x: Array, state: RegressionState, surface: Surface | None = None
    ) -> None:
        self.setting, self.state, self._region = setting, state, state.region
        self.here = Linearization(
            setting.problem, x, state.region.scale(scale_at(setting.problem, state.typical, x))
        )
        self.surface = surface or state.fitted()
        self.least_calls = 1 if state.holdout is None else 2 * state.holdout.size

    @cached_property
    def expansion(self) -> Expansion:
        assert self.surface is not None
        return Expansion(self.surface, self.here)

    @cached_property
    def _measured(self) -> Expansion:
        assert self.surface is not None
        return (
            Expansion(self.surface, self.here, measured=True)
            if self.state.holdout is None
            else self.expansion
        )

    @cached_property
    def prediction(self) -> Prediction | None:
        if self.surface is None:
            return None
        local, surface = self._measured, self.surface
        at_vertex = self.state.holdout is None and local.assessment.frame.face.dimension == 0
        # Between a vertex and its probes a dip may hide, of a fraction of the rise out to them.
        hidden = at_vertex * local.rate * float(np.linalg.norm(local.slopes.mean)) * NEAR_RADII[0]
        at_vertex = at_vertex and bool(
            (self._region.extents <= NEAR_RADII[1] * NEAR_RADII[0] * self.here.scale).all()
        )
        variance = surface.variance * float(surface.process.covariance(local.u[None])[0, 0])
        return Prediction(
            assessment=local.assessment,
            samples=surface.samples / (self._region.dimension + 1)
            if self.state.holdout is None
            else self.state.holdout.size,
            dof=local.dof,
            one_sample=self.state.holdout is not None,
            signal_to_noise=local.signal_to_noise,
            floor=0.0,
            systematic=np.zeros(self.here.x.size),
            exact=(at_vertex or self._finished) and self._region.variables is None and self._obstacle is None,
            flat=surface.flat,
            hidden_gain=0.0 if at_vertex else hidden,
            obstacle=self._obstacle,
            cost_exponent=3.0,
            fun=float(surface.link.back(np.array(local.height))),
            fun_stderr=local.rate * sqrt(max(variance, 0.0)),
        )

    @property
    def stalled(self) -> bool:
        collapsed = (self._region.extents <= 1e-11 * np.maximum(self.here.scale, np.abs(self.here.x))).all()
        return bool(collapsed or (self._finished and self._obstacle is not None))

    @property
    def _finished(self) -> bool:
        """Whether travel has nothing left to gain, and no noise has shown."""
        return self.state.holdout is not None and self.state.holdout.finished

    @cached_property
    def _obstacle(self) -> str | None:
        local, archive = self.expansion, self.state.archive
        if (
            np.linalg.norm(local.surface.coordinates[archive.cliffs] - local.u, axis=1) <= TRUST_RADIUS
        ).any():
            return "cliff"
        if not archive.barred.any():
            return None
        return None if self._is_promising(self._step(TRUST_RADIUS)) else "edge"

    def advance(self, allowance: Allowance, sampler: Sampler) -> Rounds[Move]:
        state, holdout, dimension = self.state, self.state.holdout, self._region.dimension
        if state.until is not None and allowance.spent >= state.until and allowance.left > 2 * dimension:
            return (yield from self.afresh(allowance, sampler).advance(allowance, sampler))
        if holdout is not None and holdout.finished:
            return (yield from look_for_noise(self, holdout, allowance, sampler))
        if holdout is None:
            return (yield from refine(self, allowance, sampler))
        return (yield from travel(self, holdout, allowance, sampler))

    def changed(self, x: Array, state: RegressionState, surface: Surface | None = None) -> "Regression":
        return Regression(self.setting, x, state, surface)

    def afresh(
        self, allowance: Allowance, sampler: Sampler, x: Array | None = None, typical: Array | None = None
    ) -> "Regression":
        """Return a model with a new region and no calls. It travels if it is given new `typical` scales."""
        x, scale = self.here.x if x is None else x, self.state.typical if typical is None else typical
        return begin_regression(
            self.setting, x, scale, typical is not None, allowance, sampler, self.state.next_block
        )

    def trial(self) -> Trial:
        """Return the trust-region step, shortened while it leads where the oracle has failed or jumped."""
        radius = TRUST_RADIUS
        while radius > TRUST_RADIUS / 100:
            if self._is_promising(trial := self._step(radius)):
                return trial
            length = np.linalg.norm(self._region.coordinates(trial.point.x) - self.expansion.u)
            radius = min(radius, float(length)) / 2
        return stay(self.here, 0.0)

    def _step(self, radius: float) -> Trial:
        local = self.expansion
        box = 2 * radius * float((self._region.extents / self.here.scale).max())
        return propose(self.here, local.assessment.gradient.mean, local.metric(radius), box)

    def _is_promising(self, trial: Trial) -> bool:
        return bool(self.expansion.surface.promising(self._region.coordinates(trial.point.x)[None])[0])

    def after_last_step(self) -> "Regression":
        if self.surface is None or self.surface.flat or self._obstacle is not None:
            return self
        trial = self.trial()
        places = np.array([self.expansion.u, self._region.coordinates(trial.point.x)])
        short = np.linalg.norm(places[1] - places[0]) <= LAST_STEP
        if short and trial.point.feasible and np.diff(self.surface.heights(places))[0] <= 0:
            return Regression(self.setting, trial.point.x, self.state, self.surface)
        return self

    def curvature_calls(self, budget: int) -> int:
        return 0

    def curvature(self, calls: int, sampler: Sampler) -> Rounds[Curvature]:
        """Read the curvature from the fit, over one radius of the region. It takes no further calls."""
        yield from ()
        if self._region.variables is not None:
            raise Unsupported(f"Only {self._region.variables.size} variables were modelled at a time.")
        local, surface = self._measured, self._measured.surface
        if surface.mean_height - local.height > SATURATION[1] * (surface.ceiling - local.height):
            raise Unsupported("The probes lay mostly where the objective has levelled off.")
        return local.curvature()

    def surrounds_minimum(self) -> bool:
        """Tell whether the fit clearly rises in every free direction, and is least within the region."""
        curvature, gradient = self.expansion.curvature(), self.expansion.assessment.gradient.mean
        reduced = curvature.directions.T @ curvature.images
        levels, mixtures = np.linalg.eigh((reduced + reduced.T) / 2)
        slopes = np.abs(gradient @ curvature.directions @ mixtures)
        return not levels.size or bool(
            (levels > np.maximum(RISING * curvature.stderr(mixtures), slopes)).all()
        )

    def likely_gain(self) -> float:
        if self._region.variables is not None:
            return np.inf
        curvature, gradient = self.expansion.curvature(), self.expansion.assessment.gradient
        levels = np.abs((curvature.directions * curvature.images).sum(axis=0))
        slopes = np.hypot(
            gradient.mean @ curvature.directions,
            np.sqrt(quadratic_forms(curvature.directions.T, gradient.covariance)),
        )
        return float((slopes**2 / (2 * np.maximum(levels, slopes / TRUST_RADIUS) + TINY)).sum())

    def describe(self) -> str:
        region = self._region
        extents = region.extents[region.extents > 0]
        low, high = (f"{pick(extents):.2g}" for pick in (np.min, np.max))
        blocks = "" if region.variables is None else f", {region.variables.size} variables at a time,"
        apart = low if low == high else f"{low} to {high}"
        return f"slopes came from a regression{blocks} on points {apart} apart"
