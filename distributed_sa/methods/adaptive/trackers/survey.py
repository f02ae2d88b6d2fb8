"""The curvature along every direction of a face, from the same samples.

Pairs from single steps can't find the soft directions of a Hessian that differs much between samples. The
Hessian of one common batch errs only by a factor in each direction, however ill-conditioned it is.
"""

from dataclasses import dataclass
from math import ceil
from typing import Any

import numpy as np

from ....arrays import Array
from ....sampling.moments import Moments
from ....sampling.sampler import Sampler
from ..geometry.face import Face
from ..geometry.linearization import Linearization
from ..geometry.probing import Region
from ..pooling import COVARIANCE_VARIABLES
from ..secants import extend
from ..state import AdaptiveState
from .base import Visit
from .gradients import Gradients, Request

_MOST_DIRECTIONS = 30
_GROUPS = 4
_WANTED_NOISE = 0.1
_SOFTEST = 0.1


@dataclass(frozen=True)
class Survey:
    """Probes from `at` along the columns of `directions`, in several groups of samples."""

    at: Linearization
    directions: Array
    requests: list[Request]

    @property
    def calls(self) -> int:
        return sum(batch.calls for request in self.requests for batch in request.batches)

    def images(self, answers: list[Moments], multipliers: Array) -> Array:
        """Return, for each group, the Lagrangian's Hessian times the directions."""
        measured = np.array([self.columns(each.mean) for each in answers])
        return np.asarray(measured + self.at.bends(multipliers, self.directions))

    def columns(self, entries: Array) -> Array:
        """Return the entries of an answer as one column a direction."""
        return entries[: self.directions.size].reshape(self.directions.shape[1], -1).T


def principal_axes(metric: Any, face: Face) -> tuple[Array, Array]:
    """Return the metric's curvatures along the face, and their axes as scaled columns."""
    basis = face.basis
    levels, rotation = np.linalg.eigh(basis.T @ np.array([metric @ u for u in basis.T]).T)
    return levels, basis @ rotation


class Surveyor:
    def __init__(self, region: Region, gradients: Gradients, budget: int) -> None:
        self._region, self._gradients, self._budget = region, gradients, budget

    def survey(
        self, at: Linearization, directions: Array, widths: Array, groups: int, size: int, sampler: Sampler
    ) -> Survey:
        """Ask for the change of the gradient along each direction, in `groups` batches of `size` samples."""
        count = directions.shape[1]
        points = self._region.clip(at.x + np.vstack([0 * at.x, directions.T]))
        changes = np.hstack([-np.ones((count, 1)), np.eye(count)])
        requests = [
            self._gradients.request(points, changes, widths, sampler.fresh(size), size) for _ in range(groups)
        ]
        return Survey(at, directions, requests)

    def plan(
        self, state: AdaptiveState, visit: Visit, widths: Array, room: int, sampler: Sampler
    ) -> Survey | None:
        """Return a survey for a step's round, once noise limits the steps, if `room` calls pay for it."""
        face, there, gradients = visit.frame.face, visit.trial.point, self._gradients
        fits = 1 < face.dimension <= _MOST_DIRECTIONS and there.x.size <= COVARIANCE_VARIABLES
        if not fits or state.secants is None or visit.signal_to_noise > 10 or state.wary_steps:
            return None
        noise = min(state.survey_noise or state.pair_need / 4, face.dimension + 1)
        calls = min(max(visit.size * gradients.calls / 4, self._budget / 100), self._budget / 30, room)
        least = gradients.least_size // 2
        size = int(calls / (_GROUPS * (face.dimension + 1) * gradients.calls))
        size = min(size, max(least, ceil(noise / (_WANTED_NOISE * _GROUPS))))
        if size < least or noise > size * _GROUPS:
            return None
        levels, axes = principal_axes(visit.metric, face)
        length = min(max(visit.trial.length, 1e-3, 400 * float(np.max(widths / there.scale))), 0.05)
        directions = axes * there.scale[:, None] * length
        forward, backward = self._region.room(there.x, directions)
        if levels[0] <= 1e-14 * levels[-1] or np.maximum(forward, backward).min() < 1:
            return None
        directions *= np.where(forward >= backward, np.minimum(forward / 4, 1), -np.minimum(backward / 4, 1))
        return self.survey(there, directions, widths, _GROUPS, size, sampler)


def revise(state: AdaptiveState, visit: Visit, survey: Survey, answers: list[Moments]) -> None:
    """Set the metric along the face to what a planned survey found.

    Too soft a metric does more harm than too stiff a one, so noise draws the curvatures up toward their mean.
    """
    directions, scale = survey.directions, survey.at.scale[:, None]
    expected = np.array([visit.metric @ u for u in (directions / scale).T]).T / scale
    units = 1 / np.sqrt((directions * expected).sum(axis=0))
    ratios = directions.T @ survey.images(answers, visit.trial.multipliers) * np.outer(units, units)
    ratios = (ratios + ratios.transpose(0, 2, 1)) / 2
    levels, mixtures = np.linalg.eigh(ratios.mean(axis=0))
    # For a mean of k random rank-one Hessians in d directions, this is about d / k.
    noise = float(
        levels.size * ratios.var(axis=0, ddof=1).sum() / len(ratios) / max(np.abs(levels).sum() ** 2, 1e-300)
    )
    weight = 1 / (1 + 3 * noise)
    levels = np.maximum(weight * levels + (1 - weight) * min(np.abs(levels).mean(), 1.0), _SOFTEST)
    mixtures = mixtures * units[:, None]
    state.secants = extend(
        state.secants, (directions @ mixtures).T, (expected @ mixtures * levels).T, survey.at.scale
    )
    state.survey_noise = max(noise * sum(each.count for each in answers), 1e-9)
