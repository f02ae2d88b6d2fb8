"""Estimates of the features' Jacobian, and how two of them are averaged.

Only the Lagrangian's gradient has a covariance. The weights of an average follow from that, and serve every
feature.
"""

from dataclasses import dataclass, replace
from math import exp

import numpy as np

from .....arrays import Array
from ...constants import (
    COVARIANCE_VARIABLES,
    SIGNIFICANT,
    TINY,
    VARIANCE_FALL,
    VARIANCE_PRIOR,
    VARIANCE_RANGE,
)
from ...estimates import Frame, variances


@dataclass(frozen=True)
class Spread:
    """The covariance of one sample's gradient, and the degrees of freedom behind it."""

    covariance: Array
    dof: float

    def updated(self, new: "Spread", length: float, gradient: Array) -> "Spread":
        """Return the posterior after a step of this length, with this spread as the conjugate prior.

        The prior follows noise that falls with the distance to the solution, and yields to samples that agree
        down to the rounding of `gradient`.
        """
        old, fresh = variances(self.covariance), variances(new.covariance)
        ratio = float((fresh / (old + fresh + TINY)).sum() / max((old / (old + fresh + TINY)).sum(), TINY))
        weight = max(min(self.dof, VARIANCE_PRIOR) * exp(-length / VARIANCE_RANGE), 0.5)
        agreed = ratio <= 1e-8 and (fresh <= 1e-10 * np.max(gradient**2)).all()
        prior = self.covariance * (1.0 if agreed else min(1.0, VARIANCE_FALL * ratio))
        return Spread((weight * prior + new.dof * new.covariance) / (weight + new.dof), weight + new.dof)


@dataclass(frozen=True)
class Pool:
    """A Jacobian with a row for each feature, and the covariance of the Lagrangian's gradient."""

    jacobian: Array
    covariance: Array

    def __add__(self, other: "Pool") -> "Pool":
        return Pool(self.jacobian + other.jacobian, self.covariance + other.covariance)

    def __sub__(self, other: "Pool") -> "Pool":
        return Pool(self.jacobian - other.jacobian, self.covariance + other.covariance)

    def within(self, spread: Spread, samples: int) -> "Pool":
        """Widen a pool that claims far more precision than its `samples` could give at this spread.

        That happens when none of them met a rare event, or when a noisy row has begun to bind.
        """
        least = variances(spread.covariance) / samples
        share = np.divide(variances(self.covariance), least, out=np.ones(least.size), where=least > 0)
        claimed = float(share.min() if share.size <= COVARIANCE_VARIABLES else share.mean())
        missing = max(1 - SIGNIFICANT * claimed, 0.0)
        return replace(self, covariance=self.covariance + missing * spread.covariance / samples)

    def widened(self, fresh: "Pool", frame: Frame, weights: Array, deviations: float) -> "Pool":
        """Widen the pool by as much as `fresh` contradicts it, if that is by so many deviations.

        The face and the directions across it are judged apart, as the noise of one may drown the other.
        """
        gap, both = weights @ (fresh.jacobian - self.jacobian), self.covariance + fresh.covariance
        along = frame.face.project(gap * frame.scale) / frame.scale
        on_face, covariance = frame.power(both), self.covariance
        for part, expected, dimension in (
            (along, on_face, frame.face.dimension),
            # The noise across the face is often all in one direction, that of the gradient.
            (gap - along, frame.total(both) - on_face, 1),
        ):
            square = float(np.sum((part * frame.scale) ** 2))
            if square > max(expected, 0.0) * (1 + deviations / np.sqrt(2 * max(dimension, 1))) ** 2:
                error = np.outer(part, part) if covariance.ndim == 2 else part * part
                covariance = covariance + error * (1 - max(expected, 0.0) / square)
        return replace(self, covariance=covariance)

    def blended(self, fresh: "Pool", frame: Frame, *, face_only: bool = False) -> "Pool":
        """Average two independent estimates by their precision. `fresh` may cover the face alone.

        The face and the directions across it each get one weight: a full matrix of weights would trust the
        errors in covariances from few samples.
        """
        old, new, gap = self.covariance, fresh.covariance, fresh.jacobian - self.jacobian
        if old.ndim == 1:
            units = frame.scale**2 * frame.face.free
            share = _share(float(old @ units), float(new @ units))
            return Pool(self.jacobian + share * gap, (1 - share) ** 2 * old + share**2 * new)
        gain = _share(frame.power(old), frame.power(new)) * frame.projector
        if not face_only:
            across = np.eye(len(old)) - frame.projector
            gain += _share(*(frame.total(across @ each @ across.T) for each in (old, new))) * across
        keep = np.eye(len(old)) - gain
        return Pool(self.jacobian + gap @ gain.T, keep @ old @ keep.T + gain @ new @ gain.T)


def _share(old: float, new: float) -> float:
    """Return the weight of the new estimate, from the two variances."""
    return float(np.clip(old / (old + new), 0.0, 1.0)) if new > 0 else 1.0
