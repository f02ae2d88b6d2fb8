"""Standard errors of the solution and its multipliers, by the sandwich formula on the binding constraints."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...sampling.sampler import Sampler
from ..base import Rounds
from .assessment import Assessment
from .geometry.probing import Region
from .pooling import COVARIANCE_VARIABLES, quadratic_forms
from .standing import Standing
from .state import AdaptiveState
from .trackers.gradients import Request, draw
from .trackers.paired import PairedTracker
from .trackers.wide import WideTracker

_LEAST_SAMPLES = 10
_GROUPS = 8
_FAILED = "The oracle failed at points beside the solution."
_NOT_CONVEX = "The curvature at the solution is not clearly positive in every free direction."


class Unsupported(Exception):
    """Standard errors can't be had honestly. The message says why."""


@dataclass(frozen=True)
class Curvature:
    """The Lagrangian's Hessian W times the columns of `directions`.

    `doubt` takes mixtures of those columns, and gives the standard error of u'Wu for each mixture u.
    """

    directions: Array
    images: Array
    doubt: Callable[[Array], Array]
    groups: Array | None = None
    """`images` from each of several equal groups of samples, but for a constant."""


def require_support(standing: Standing) -> None:
    """Raise `Unsupported` if the formula can't apply, before any call is spent on curvature."""
    assessment = standing.assessment
    if assessment.here.x.size > COVARIANCE_VARIABLES:
        raise Unsupported(f"They are computed for at most {COVARIANCE_VARIABLES} variables.")
    if standing.pooled < _LEAST_SAMPLES and not standing.resolved:
        raise Unsupported("Too few samples were pooled at the solution. Raise the budget.")
    if any(each.any() for each in assessment.unsure):
        raise Unsupported(
            "A binding inequality or bound has a multiplier near zero, so it may not truly bind."
        )


def probed_curvature(
    state: AdaptiveState,
    standing: Standing,
    tracker: PairedTracker,
    region: Region,
    calls: int,
    sampler: Sampler,
) -> Rounds[Curvature]:
    """Measure the curvature along the face, and check that it holds as far out as x is uncertain."""
    assessment, gradients = standing.assessment, tracker.gradients
    here, widths = assessment.here, tracker.widths(state, assessment.here.scale)
    reach = _uncertain_axes(standing, region, max(4e-4, 400 * float(np.max(widths / here.scale))))
    directions, count = reach / 4, reach.shape[1]
    outer_cost, inner_cost = (2 * count + 1) * gradients.calls, (count + 1) * gradients.calls
    outer_size = max(gradients.least_size, calls // (10 * outer_cost))
    size = (calls - outer_size * outer_cost) // inner_cost
    least = gradients.least_size // 2
    if (groups := min(_GROUPS, size // least)) < 3:
        raise Unsupported("The budget is too small to measure the curvature at the solution.")

    def ask(offsets: Array, combinations: Array, size: int) -> Request:
        points = region.clip(here.x + np.vstack([0 * here.x, offsets]))
        return gradients.request(points, combinations, widths, sampler.fresh(size), size)

    one, base = np.eye(count), np.ones((count, 1))
    requests = [ask(directions.T, np.hstack([-base, one]), size // groups) for _ in range(groups)]
    requests.append(ask(np.vstack([reach.T, -reach.T]), np.hstack([-2 * base, one, one]), outer_size))
    if (answers := (yield from draw(requests))) is None:
        raise Unsupported(_FAILED)

    def columns(entries: Array) -> Array:
        return entries[: reach.size].reshape(count, -1).T

    by_group = np.array([columns(each.mean) for each in answers[:-1]])
    images = by_group.mean(axis=0) + here.bends(assessment.split.multipliers, directions)
    turn = np.abs((reach * columns(answers[-1].mean)).sum(axis=0))
    turn -= 4 * np.linalg.norm(reach * columns(answers[-1].stderr), axis=0)
    if (turn > 0.7 * 16 * np.abs((directions * images).sum(axis=0))).any():
        raise Unsupported(
            "The curvature changes too much within the solution's uncertainty: the minimum is flat."
        )

    def doubt(mixtures: Array) -> Array:
        levels = ((directions @ mixtures) * (by_group @ mixtures)).sum(axis=1)
        return np.asarray(levels.std(axis=0, ddof=1) / np.sqrt(groups))

    return Curvature(directions, images, doubt, by_group)


def _uncertain_axes(standing: Standing, region: Region, least: float) -> Array:
    """Return the metric's axes along the face, each about two standard errors of x long."""
    assessment = standing.assessment
    here, basis = assessment.here, assessment.split.face.basis
    levels, rotation = np.linalg.eigh(basis.T @ np.array([standing.metric @ u for u in basis.T]).T)
    axes = basis @ rotation * here.scale[:, None]
    spread = np.sqrt(quadratic_forms(axes.T, assessment.gradient.covariance))
    axes = axes * np.clip(2 * spread / levels, min(least, 0.3), 0.3)
    room = np.minimum(*region.room(here.x, axes))
    if room.min() < 1e-6:
        raise Unsupported("A bound touches the solution without binding, so the error is not normal.")
    return np.asarray(axes * np.minimum(1.0, room / 2))


def fitted_curvature(
    state: AdaptiveState, standing: Standing, tracker: WideTracker, calls: int, sampler: Sampler
) -> Rounds[Curvature]:
    """Read the curvature along the face from the regression, after one more round on it."""
    assessment, here = standing.assessment, standing.here
    if not standing.closing_calls or calls < tracker.least_closing_calls or state.hessian is None:
        raise Unsupported("Fitting the whole curvature would take too many calls for this many variables.")
    if (hessian := (yield from tracker.closing_hessian(state, here, calls, sampler))) is None:
        raise Unsupported(_FAILED)
    directions = assessment.split.face.basis * here.scale[:, None]
    images = hessian.matrix() @ directions + here.bends(assessment.split.multipliers, directions)
    return Curvature(directions, images, lambda mix: hessian.along(directions @ mix)[1])


def standard_errors(
    assessment: Assessment, covariance: Array, curvature: Curvature | None
) -> tuple[Array, Array]:
    """Return the standard errors of x and of the multipliers, for a gradient error with this covariance.

    An error e moves x by -Z(Z'WZ)⁻¹Z'e along the face, and the multipliers answer to e + W times that move.
    """
    here = assessment.here
    shift = np.zeros_like(covariance)
    seen = np.eye(here.x.size)
    if curvature is not None:
        directions, images = curvature.directions, curvature.images
        reduced = (directions.T @ images + images.T @ directions) / 2
        if reduced.diagonal().min() <= 0:
            raise Unsupported(_NOT_CONVEX)
        units = 1 / np.sqrt(reduced.diagonal())
        levels, vectors = np.linalg.eigh(reduced * np.outer(units, units))
        vectors = vectors * units[:, None]
        if (levels <= np.maximum(3 * curvature.doubt(vectors), 1e-9)).any():
            raise Unsupported(_NOT_CONVEX)
        inverse = (vectors / levels) @ vectors.T @ directions.T
        shift, seen = -directions @ inverse, seen - images @ inverse
        shift *= _debiasing(curvature, vectors / np.sqrt(levels))

    def deviation(response: Array) -> Array:
        return np.sqrt(quadratic_forms(response, covariance))

    x_stderr, face, problem = deviation(shift), assessment.split.face, here.problem
    slack = np.minimum(here.values - problem.constraints.lower, problem.constraints.upper - here.values)
    gaps = np.minimum(here.x - problem.lower, problem.upper - here.x)
    if ((slack < 2 * deviation(here.jacobian @ shift)) & ~face.rows).any() or (
        (gaps < 2 * x_stderr) & face.free
    ).any():
        raise Unsupported(
            "An inequality or bound lies within two standard errors of the solution, so it may bind."
        )
    return x_stderr, deviation(assessment.response @ seen)


def _debiasing(curvature: Curvature, whitening: Array) -> float:
    """Return the factor that undoes what the couplings' noise adds to the size of W⁻¹.

    If that noise has the relative power ν in each row, W⁻² is too large by about (1 - ν)⁻³.
    """
    if curvature.groups is None:
        return 1.0
    reduced = (curvature.directions @ whitening).T @ curvature.groups @ whitening
    errors = (reduced + reduced.transpose(0, 2, 1)).var(axis=0, ddof=1) / (4 * len(reduced))
    noise = float(errors.sum() - errors.trace()) / len(errors)
    return float((1 - min(noise, 0.5)) ** 1.5)
