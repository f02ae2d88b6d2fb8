"""Gradient estimates with their covariances, and how two of them are combined."""

from dataclasses import dataclass
from functools import cached_property
from math import exp

import numpy as np

from ...arrays import Array, Matrix
from .constants import (
    COVARIANCE_VARIABLES,
    SIGNIFICANT,
    TINY,
    VARIANCE_FALL,
    VARIANCE_PRIOR,
    VARIANCE_RANGE,
)
from .steps.face import Face


@dataclass(frozen=True)
class Estimate:
    """A vector, and the covariance of its error."""

    mean: Array
    covariance: Array

    def __add__(self, other: "Estimate") -> "Estimate":
        return Estimate(self.mean + other.mean, self.covariance + other.covariance)

    def __sub__(self, other: "Estimate") -> "Estimate":
        return Estimate(self.mean - other.mean, self.covariance + other.covariance)

    @property
    def variances(self) -> Array:
        return variances(self.covariance)

    def variance_along(self, direction: Array) -> float:
        """Return the variance of the product with `direction`."""
        return float(quadratic_forms(direction[None], self.covariance)[0])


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

    def bounding(self, pool: Estimate, samples: int) -> Estimate:
        """Widen a pool that claims far more precision than its `samples` could give at this spread.

        That happens when none of them met a rare event.
        """
        least = variances(self.covariance) / samples
        share = np.divide(pool.variances, least, out=np.ones(least.size), where=least > 0)
        claimed = float(share.min() if share.size <= COVARIANCE_VARIABLES else share.mean())
        missing = max(1 - SIGNIFICANT * claimed, 0.0)
        return Estimate(pool.mean, pool.covariance + missing * self.covariance / samples)


def variances(covariance: Array) -> Array:
    """Return the diagonal of a covariance in either form."""
    return covariance if covariance.ndim == 1 else np.diagonal(covariance)


def quadratic_forms(rows: Matrix, covariance: Array) -> Array:
    """Return the variance of each row's product with an error of this covariance."""
    if covariance.ndim == 1:
        return np.asarray((rows * rows) @ covariance)
    return np.asarray(np.maximum((rows * (rows @ covariance)).sum(axis=1), 0.0))


def independent(entries: Array) -> Array:
    """Return the covariance of independent errors with these variances, in the form for their number."""
    return np.diag(entries) if entries.size <= COVARIANCE_VARIABLES else entries


class Frame:
    """Measures gradients and their noise where it matters: scaled, and along a face of the constraints."""

    def __init__(self, scale: Array, face: Face) -> None:
        self.scale, self.face = scale, face

    @cached_property
    def projector(self) -> Array:
        """The matrix that keeps the part of a gradient along the face."""
        basis = self.face.basis
        return (basis / self.scale[:, None]) @ (basis.T * self.scale)

    def square(self, gradient: Array) -> float:
        """Return the squared length of a gradient along the face."""
        along = self.face.project(gradient * self.scale)
        return float(along @ along)

    def power(self, covariance: Array) -> float:
        """Return the expected `square` of an error with this covariance."""
        if covariance.ndim == 2:
            return float(quadratic_forms(self.face.basis.T * self.scale, covariance).sum())
        free = self.face.free
        return float((covariance * self.scale**2) @ free) * self.face.dimension / max(int(free.sum()), 1)

    def total(self, covariance: Array) -> float:
        """Return the expected squared length of an error in all directions."""
        return float(variances(covariance) @ self.scale**2)

    def widened(self, prior: Estimate, fresh: Estimate, deviations: float) -> Estimate:
        """The test of surprise: widen `prior` by as much as `fresh` contradicts it, if by so many deviations.

        The face and the directions across it are judged apart, as the noise of one may drown the other.
        """
        gap, both = fresh.mean - prior.mean, prior.covariance + fresh.covariance
        along = self.face.project(gap * self.scale) / self.scale
        on_face, covariance = self.power(both), prior.covariance
        for part, expected, dimension in (
            (along, on_face, self.face.dimension),
            # The noise across the face is often all in one direction, that of the gradient.
            (gap - along, self.total(both) - on_face, 1),
        ):
            square = float(np.sum((part * self.scale) ** 2))
            if square > max(expected, 0.0) * (1 + deviations / np.sqrt(2 * max(dimension, 1))) ** 2:
                error = np.outer(part, part) if covariance.ndim == 2 else part * part
                covariance = covariance + error * (1 - max(expected, 0.0) / square)
        return Estimate(prior.mean, covariance)

    def worth_at_most(self, pool: Estimate, fresh: Estimate, on_face: float, across: float) -> Estimate:
        """Widen a pool that claims to be worth more than so many times `fresh`, as its samples number.

        An early batch that was quiet by chance would otherwise keep too much weight for good.
        """
        old, new = pool.covariance, fresh.covariance
        parts = [(old, new, on_face)]
        if old.ndim == 2:
            sides = (self.projector, on_face), (np.eye(len(old)) - self.projector, across)
            parts = [(side @ old @ side.T, side @ new @ side.T, worth) for side, worth in sides]
        for own, other, worth in parts:
            old = old + other * max(1 / worth - self.total(own) / (self.total(other) + TINY), 0.0)
        return Estimate(pool.mean, old)

    def blend(self, prior: Estimate, fresh: Estimate, *, face_only: bool = False) -> Estimate:
        """Average two independent estimates by their precision. `fresh` may cover the face alone.

        The face and the directions across it each get one weight: a full matrix of weights would trust the
        errors in covariances from few samples.
        """
        old, new = prior.covariance, fresh.covariance
        if old.ndim == 1:
            units = self.scale**2 * self.face.free
            share = _share(float(old @ units), float(new @ units))
            return Estimate(
                prior.mean + share * (fresh.mean - prior.mean), (1 - share) ** 2 * old + share**2 * new
            )
        gain = _share(self.power(old), self.power(new)) * self.projector
        if not face_only:
            across = np.eye(len(old)) - self.projector
            gain += _share(*(self.total(across @ each @ across.T) for each in (old, new))) * across
        keep = np.eye(len(old)) - gain
        return Estimate(
            prior.mean + gain @ (fresh.mean - prior.mean), keep @ old @ keep.T + gain @ new @ gain.T
        )


def _share(old: float, new: float) -> float:
    """Return the weight of the new estimate, from the two variances."""
    return float(np.clip(old / (old + new), 0.0, 1.0)) if new > 0 else 1.0
