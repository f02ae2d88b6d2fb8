"""The model for values alone: a regression on the stored calls, within a region that adapts to it.

Each round evaluates the trust-region step of the fitted surface, and probes around it. The point then moves
to whichever of these the new fit likes best. A run first travels with one call a point, all on one common
sample. Once that sample's own error shows, it refines: each round takes fresh samples, and more of them as
noise comes to dominate.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil, sqrt

import numpy as np
from numpy.typing import NDArray

from ....arrays import Array, Mask
from ....sampling.batch import Batch
from ....sampling.sampler import Sampler
from ...base import Rounds
from ..allocation import Allowance
from ..constants import (
    BLOCK_VARIABLES,
    BLOCK_VISITS,
    CAUTION,
    IDLE_SHARE,
    KERNEL_PRIOR,
    LAST_STEP,
    LEAST_LENGTH,
    MOST_POINTS,
    RISING,
    SIGNIFICANT,
    TINY,
    TRAVEL_CALLS,
    TRAVEL_SAMPLES,
    TRUST_RADIUS,
    UPHILL,
)
from ..estimates import quadratic_forms
from ..steps.linearization import Linearization
from ..steps.restoration import project
from ..steps.trust_region import Trial, propose, stay
from .archive import Archive
from .base import Curvature, Move, Prediction, Setting, Unsupported
from .holdout import Holdout, agree
from .noise import Noise
from .probes import Probes, design_round
from .region import Region
from .scaling import scale_at
from .surface import Expansion, Surface


@dataclass(frozen=True, kw_only=True)
class RegressionState:
    """`typical` is each variable's scale at the start. `holdout` is None once the run refines.

    Attributes:
        kernel, notch: Where the next fit begins its search for the parameters of the process and the link.
        until: The calls spent at which the region moves on to the variables from `next_block` on.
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
    travel: bool,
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
        holdout=Holdout(sampler.fresh(size), sampler.fresh(size), size, x) if travel else None,
        kernel=np.array(KERNEL_PRIOR),
        until=until,
        next_block=first,
    )
    return Regression(setting, x, state)


def _with_fair_scales(
    state: RegressionState, setting: Setting, points: Array, values: Array
) -> RegressionState:
    """Widen the first region along any axis whose probe changed the objective far less than the others did."""
    region = state.region
    effects = np.abs(values[1 : 1 + region.dimension] - values[0])
    if setting.problem.scale is not None or effects.size < region.dimension or not np.isfinite(effects).all():
        return state
    idle = (effects > 0) & (effects < IDLE_SHARE * np.quantile(effects, 0.75))
    factors = np.where(idle, 10 * IDLE_SHARE * np.quantile(effects, 0.75) / (effects + TINY), 1.0)
    widest = np.minimum(state.typical.max(), setting.problem.upper - setting.problem.lower)
    factors = np.clip(
        factors,
        1.0,
        np.maximum(1 / (abs(region.basis).T / np.maximum(widest, TINY)).max(axis=1).toarray(), 1.0),
    )
    region = replace(region, axes=factors[:, None] * region.axes)
    return replace(
        state,
        region=region,
        typical=np.maximum(state.typical, (abs(region.basis) * factors).max(axis=1).toarray()),
    )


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
    def prediction(self) -> Prediction | None:
        if self.surface is None:
            return None
        local, surface = self.expansion, self.surface
        at_vertex = self.state.holdout is None and local.assessment.frame.face.dimension == 0
        variance = surface.variance * float(surface.process.covariance(local.u[None])[0, 0])
        return Prediction(
            assessment=local.assessment,
            samples=surface.samples / (self._region.dimension + 1)
            if self.state.holdout is None
            else self.state.holdout.size,
            one_sample=self.state.holdout is not None,
            signal_to_noise=local.signal_to_noise,
            floor=0.0,
            systematic=np.zeros(self.here.x.size),
            exact=(at_vertex or self._finished) and self._region.variables is None and self._obstacle is None,
            flat=surface.flat,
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
            return (yield from self._afresh(allowance, sampler).advance(allowance, sampler))
        if holdout is not None and holdout.finished:
            return (yield from self._look_for_noise(holdout, allowance, sampler))
        if holdout is None:
            return (yield from self._refine(allowance, sampler))
        return (yield from self._travel(holdout, allowance, sampler))

    def _travel(self, holdout: Holdout, allowance: Allowance, sampler: Sampler) -> Rounds[Move]:
        """Spend a round on the common samples, and now and then check the best point on the second ones."""
        size, dimension, noise = holdout.size, self._region.dimension, self.state.archive.noise
        checking = holdout.is_due(allowance.spent, dimension)
        probes = design_round(
            self, replace(allowance, left=allowance.left - size * checking), sampler.generator()
        )
        if flat := self.surface is not None and self.surface.flat:
            holdout = holdout.on_plateau(sampler.fresh(size), probes.swept)
        if checking and not holdout.noisy:
            holdout = replace(holdout, second=sampler.fresh(size))
        check = Batch("fun", holdout.best[None], holdout.second, size)
        answers = yield [Batch("fun", probes.points, holdout.common, size), *[check] * checking]
        values, first = self._checked(answers[0].mean, sampler), holdout.common
        going = holdout.after_round(values, probes.step, restart=flat or self.surface is None)
        onward: Holdout | None = going
        if checking:
            again = float(answers[1].mean[0])
            if going.vouched is not None and going.has_strayed(again):
                back = project(Linearization(self.setting.problem, going.vouched, self.here.scale))
                return Move(self._afresh(allowance, sampler, back.x if back.feasible else None), samples=size)
            noise = noise.after_check((again - going.value) * sqrt(size), going.value, going.checked[0])
            onward = going.after_check(again, allowance.spent, probes.shrinking)
        if holdout.at_rest and not holdout.noisy and (onward is None or onward.noisy):
            return Move(self._after_rare_event(noise, allowance, sampler), samples=size)
        more = min(allowance.budget // (TRAVEL_CALLS * (dimension + 1)), TRAVEL_SAMPLES)
        if self.surface is None and onward is not None and onward.noisy and more > size:
            onward = Holdout(sampler.fresh(more), sampler.fresh(more), more, self.here.x)
            return Move(
                Regression(self.setting, self.here.x, replace(self.state, holdout=onward)), samples=size
            )
        if onward is not None and onward.finished and self._is_wedged(onward):
            return Move(self._restarted(allowance, sampler), samples=size)
        state = self._absorbed(probes, [(values, first, size)], noise)
        if self.surface is None:
            state = _with_fair_scales(state, self.setting, probes.points, values)
        if onward is None or (onward.noisy and onward.at_rest):
            # What the fit has taken for the function's own roughness may be the common sample's.
            kernel = np.append(max(state.kernel[0], KERNEL_PRIOR[0]), state.kernel[1:])
            return self._moved(replace(state, holdout=None, kernel=kernel), probes, values)
        return self._moved(replace(state, holdout=onward), probes, values)

    def _refine(self, allowance: Allowance, sampler: Sampler) -> Rounds[Move]:
        """Spend a round on fresh samples. If it has only one, two points get another, to show the noise."""
        repeated = 2 * (allowance.left > 4)
        probes = design_round(self, replace(allowance, left=allowance.left - repeated), sampler.generator())
        points, size, noise = probes.points, probes.size, self.state.archive.noise
        batches = [Batch("fun", points, sampler.fresh(size), size, covariance=size > 1)]
        if size == 1 and repeated:
            batches.append(Batch("fun", points[:repeated], sampler.fresh(1), 1))
        answers = yield batches
        values = self._checked(answers[0].mean, sampler)
        rows = [
            (answer.mean, batch.first, batch.size) for answer, batch in zip(answers, batches, strict=True)
        ]
        state = self._absorbed(probes, rows[::-1], noise)
        if size > 1 or repeated:
            gaps = answers[-1].mean - values[: answers[-1].mean.size]
            covariance = answers[0].spread if size > 1 else np.outer(gaps, gaps) / 2
            barred = state.archive.barred[-values.size :][: gaps.size]
            if size == 1:
                barred |= state.archive.barred[-values.size - gaps.size : -values.size]
            if (kept := np.flatnonzero(~barred)).size:
                noise = self._noise_with(
                    points[kept], values[kept], covariance[np.ix_(kept, kept)], max(size, 2)
                )
        return self._moved(replace(state, archive=replace(state.archive, noise=noise)), probes, values)

    def _noise_with(self, points: Array, values: Array, covariance: Array, samples: int) -> Noise:
        """Return the measured noise after a round that showed this covariance among the points."""
        rises, growths = np.zeros(len(points)), np.ones(len(points))
        if self.surface is not None and self.prediction is not None:
            rises = values - self.prediction.fun
            growths = np.exp(np.clip(self.surface.heights(self._region.coordinates(points)), 0.0, 50.0))
        return self.state.archive.noise.after_round(covariance, samples, rises, growths)

    def _checked(self, values: Array, sampler: Sampler) -> Array:
        if self.surface is None and not np.isfinite(values).any():
            raise sampler.no_shorter_step()
        return values

    def _absorbed(self, probes: Probes, rows: list[tuple[Array, int, int]], noise: Noise) -> RegressionState:
        """Return the state with each (values, first sample, count) as rows at the first few probes."""
        state, region = self.state, probes.region
        archive = replace(
            state.archive.shifted((region.center - state.region.center) @ region.dual), noise=noise
        )
        offsets = (probes.points - region.center) @ region.dual
        for values, first, count in rows:
            archive = archive.extended(offsets[: values.size], values[:, None], first, count)
        if self.surface is not None:
            state = replace(state, kernel=self.surface.process.parameters, notch=self.surface.link.notch)
        return replace(state, region=region, archive=archive)

    def _moved(self, state: RegressionState, probes: Probes, values: Array) -> Move:
        """Refit, and move to the trial point or the best probe if the fit prefers it to the current point."""
        surface, points, x, gain = state.fitted(), probes.points, self.here.x, 0.0
        assert surface is not None
        if not surface.flat and (
            rivals := self._rivals(surface, points, np.flatnonzero(np.isfinite(values)))
        ):
            places = state.region.coordinates(np.array([x, *rivals.values()]))
            rises = surface.contrasts(places, np.hstack([-np.ones((len(rivals), 1)), np.eye(len(rivals))]))
            promising = surface.promising(places)
            bounds = np.where(
                promising[1:],
                rises.mean + CAUTION * np.sign(list(rivals)) * np.sqrt(np.abs(rises.variances)),
                np.inf,
            )
            bounds[self._plainly_uphill(state, probes, values)[list(rivals)] & self.here.feasible] = np.inf
            if bounds.min() < (0 if promising[0] and self.here.feasible else np.inf):
                index = list(rivals)[best := int(bounds.argmin())]
                before, after = surface.link.back(surface.heights(places[[0, best + 1]]))
                x, gain = rivals[index], float(before - after)
                if state.holdout is not None:
                    state = replace(
                        state, holdout=replace(state.holdout, best=points[index], value=float(values[index]))
                    )
        return Move(
            Regression(self.setting, x, state, surface), gain, probes.size, not np.isfinite(values).all()
        )

    def _plainly_uphill(self, state: RegressionState, probes: Probes, values: Array) -> Mask:
        """Mark the probes that their samples show to be far above the best, whatever the fit smooths over."""
        merits, error = self._merits(probes.points, values), state.archive.noise.deviation / sqrt(probes.size)
        if (holdout := state.holdout) is None:
            best, error = np.fmin.reduce(merits), SIGNIFICANT * error
        else:
            best = self._merits(holdout.best[None], np.array([holdout.value]))[0]
        return np.asarray(merits - best > UPHILL * error + 1e-9 * abs(best))

    def _rivals(self, surface: Surface, points: Array, answered: NDArray[np.intp]) -> dict[int, Array]:
        """Return the trial point and the probe with the least Lagrangian, moved onto the constraints."""
        problem, rivals = self.setting.problem, {}
        merits = self._merits(
            points[answered], surface.link.back(surface.heights(surface.region.coordinates(points[answered])))
        )
        for index in dict.fromkeys([*answered[np.argsort(merits)[:1]], *answered[answered == 0]]):
            point = Linearization(problem, points[index], self.here.scale)
            if point.defined and (point := project(point)).feasible:
                rivals[int(index)] = point.x
        return rivals

    def _merits(self, points: Array, values: Array) -> Array:
        """Return the Lagrangian at points where the objective has these values."""
        if self.surface is None or not (multipliers := self.expansion.assessment.split.multipliers).any():
            return values
        return np.asarray(values + [self.setting.problem.constraints.values(x) @ multipliers for x in points])

    def _afresh(self, allowance: Allowance, sampler: Sampler, x: Array | None = None) -> "Regression":
        return begin_regression(
            self.setting,
            self.here.x if x is None else x,
            self.state.typical,
            False,
            allowance,
            sampler,
            self.state.next_block,
        )

    def _is_wedged(self, holdout: Holdout) -> bool:
        """Tell whether an exact oracle's first travel has ended where no quadratic fits, as at a kink or pole."""
        rough = (
            self.surface is not None and not self.surface.flat and self.surface.process.length < LEAST_LENGTH
        )
        return rough and not (holdout.noisy or self.state.restarted or self.state.archive.barred.any())

    def _restarted(self, allowance: Allowance, sampler: Sampler) -> "Regression":
        """Travel again from a new region, which keeps its distance from the bounds."""
        problem, x = self.setting.problem, self.here.x
        scale, gaps = (
            scale_at(problem, self.state.typical, x),
            np.minimum(x - problem.lower, problem.upper - x),
        )
        typical = np.where(gaps > 1e-9 * scale, np.minimum(scale, gaps), scale)
        fresh = begin_regression(self.setting, x, typical, True, allowance, sampler, self.state.next_block)
        return Regression(self.setting, x, replace(fresh.state, restarted=True))

    def _look_for_noise(self, holdout: Holdout, allowance: Allowance, sampler: Sampler) -> Rounds[Move]:
        """Draw many samples where travel has ended, to see if they differ."""
        size = min(max(allowance.confirming, 2), allowance.left)
        (moments,) = yield [Batch("fun", holdout.best[None], sampler.fresh(size), size)]
        if agree(moments.mean[0] + moments.stderr[0], holdout.value):
            return Move(self, samples=size)
        noise = Noise(float(np.nan_to_num(np.sqrt(moments.variance[0]))))
        return Move(self._after_rare_event(noise, allowance, sampler), samples=size)

    def _after_rare_event(self, noise: Noise, allowance: Allowance, sampler: Sampler) -> "Regression":
        """Begin again: the region has shrunk as for an exact oracle, which is far too much."""
        fresh = self._afresh(allowance, sampler).state
        return Regression(
            self.setting, self.here.x, replace(fresh, archive=replace(fresh.archive, noise=noise))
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
        if self.surface is None or self.surface.flat:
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
        return self.expansion.curvature()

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
