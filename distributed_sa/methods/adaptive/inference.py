"""Standard errors of the solution and its multipliers, by the sandwich formula on the binding constraints."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...sampling.sampler import Sampler
from .assessment import Assessment
from .geometry.probing import Region
from .hessian import Hessian
from .pooling import COVARIANCE_VARIABLES
from .schedule import Standing
from .state import AdaptiveState
from .trackers.gradients import draw
from .trackers.paired import PairedTracker

_LEAST_SAMPLES = 10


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
) -> Curvature:
    """Measure the curvature along the face, on both sides of x and about as far out as x is uncertain."""
    assessment = standing.assessment
    here, basis = assessment.here, assessment.split.face.basis
    levels, rotation = np.linalg.eigh(basis.T @ np.array([standing.metric @ u for u in basis.T]).T)
    axes = basis @ rotation * here.scale[:, None]
    spread = np.sqrt([assessment.gradient.variance_along(axis) for axis in axes.T])
    widths = tracker.widths(state, here.scale)
    directions = axes * np.clip(2 * spread / levels, max(1e-4, 100 * float(np.max(widths / here.scale))), 0.3)
    directions = directions * np.minimum(1.0, np.minimum(*region.room(here.x, directions)) / 2)
    if not np.abs(directions).max(axis=0).all():
        raise Unsupported("A bound touches the solution without binding, so the error is not normal.")
    count = basis.shape[1]
    size = calls // ((2 * count + 1) * tracker.gradients.calls)
    if size < tracker.gradients.least_size:
        raise Unsupported("The budget is too small to measure the curvature at the solution.")
    # For each direction: half the central difference, then the second difference.
    one = np.eye(count)
    combinations = np.block(
        [[np.zeros((count, 1)), one / 2, -one / 2], [np.full((count, 1), -2.0), one, one]]
    )
    points = region.clip(here.x + np.vstack([0 * here.x, directions.T, -directions.T]))
    request = tracker.gradients.request(points, combinations, widths, sampler.fresh(size), size)
    if (answers := draw(sampler, [request])) is None:
        raise Unsupported("The oracle failed at points beside the solution.")
    entries = 2 * count * here.x.size
    (images, turns), (variances, turn_variances) = (
        each[:entries].reshape(2, count, -1).transpose(0, 2, 1)
        for each in (answers[0].mean, answers[0].stderr ** 2)
    )
    images = images + here.bends(assessment.split.multipliers, directions)
    turn = np.abs((directions * turns).sum(axis=0)) - 3 * np.sqrt(
        (directions**2 * turn_variances).sum(axis=0)
    )
    if (turn > 0.7 * np.abs((directions * images).sum(axis=0))).any():
        raise Unsupported(
            "The curvature changes too much within the solution's uncertainty: the minimum is flat."
        )
    return Curvature(
        directions, images, lambda mix: np.sqrt(((directions @ mix) ** 2 * (variances @ mix**2)).sum(axis=0))
    )


def fitted_curvature(assessment: Assessment, hessian: Hessian) -> Curvature:
    """Read the curvature along the face from the regression."""
    here = assessment.here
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
        units = 1 / np.sqrt(np.maximum(np.abs(reduced.diagonal()), 1e-300))
        levels, vectors = np.linalg.eigh(reduced * np.outer(units, units))
        vectors = vectors * units[:, None]
        if (levels <= np.maximum(3 * curvature.doubt(vectors), 1e-9)).any():
            raise Unsupported(
                "The curvature at the solution is not clearly positive in every free direction."
            )
        inverse = (vectors / levels) @ vectors.T @ directions.T
        shift, seen = -directions @ inverse, seen - images @ inverse

    def deviation(response: Array) -> Array:
        return np.asarray(np.sqrt(np.maximum(((response @ covariance) * response).sum(axis=1), 0.0)))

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
