"""The fitted Lagrangian to second order at a point, in the region's coordinates."""

from functools import cached_property
from math import sqrt
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import null_space

from .....arrays import Array
from ...assessment import Assessment
from ...constants import COVARIANCE_VARIABLES, RESIZE_LIMIT, RISING, TINY
from ...estimates import Estimate, quadratic_forms
from ...lagrangian import Lagrangian
from ...steps.face import Face
from ...steps.quadratic import is_small
from ...steps.trust_region import least_shift
from ..base import Curvature, level_covariance
from .fit import Fit
from .surface import Combination


class Expansion:
    """The errors of different surfaces are taken to be independent.

    With `measured`, the slopes' covariance rests on the noise that the samples showed, with `dof` degrees of
    freedom. That is truer than the kernel's, but too erratic to design rounds by.
    """

    def __init__(self, fit: Fit, lagrangian: Lagrangian, measured: bool = False) -> None:
        self.fit, self.lagrangian, self.region, self._measured = fit, lagrangian, fit.region, measured
        self.u = self.region.coordinates(lagrangian.x)
        self.parts = [
            Combination(surface, lagrangian.weights[surface.channel.features], self.u)
            for at, surface in enumerate(fit.surfaces)
            if not at or lagrangian.weights[surface.channel.features].any()
        ]
        self.slopes = lagrangian.gradients[0] @ self.region.directions
        """The objective's."""

    @cached_property
    def _errors(self) -> tuple[Array, float]:
        found = [part.slope_covariance(self._measured) for part in self.parts]
        covariance = np.sum([each for each, _ in found], axis=0)
        shares = np.array([each.trace() for each, _ in found]) / (covariance.trace() + TINY)
        dof = 1 / (shares**2 @ [1 / each for _, each in found] + TINY)
        if self.fit.grouped and self.lagrangian.sensitivity is not None:
            of_means = level_covariance(self.lagrangian, self.fit.store, self.fit.worth(self.u))
            covariance = covariance + self.region.directions.T @ of_means @ self.region.directions
        return covariance, float(dof)

    @property
    def covariance(self) -> Array:
        """That of the Lagrangian's slopes."""
        return self._errors[0]

    @property
    def dof(self) -> float:
        return self._errors[1]

    @cached_property
    def assessment(self) -> Assessment:
        spread = self.region.lift @ self.covariance
        few = len(self.region.lift) <= COVARIANCE_VARIABLES
        covariance = spread @ self.region.lift.T if few else (spread * self.region.lift).sum(axis=1)
        return Assessment(self.lagrangian, covariance)

    @cached_property
    def importances(self) -> Array:
        """The variance with which each surface counts in a design.

        A calibration has no weight on its means at a perfect fit, so their weights a radius away count too.
        """
        lagrangian, found = self.lagrangian, []
        turns = np.zeros(lagrangian.weights.size)
        if lagrangian.sensitivity is not None:
            turns = ((self.region.directions.T @ lagrangian.sensitivity) ** 2).mean(axis=0)
        for surface in self.fit.surfaces:
            features = surface.channel.features
            own = Combination(surface, lagrangian.design_weights[features], self.u).variance
            found.append(own + turns[features] @ surface.variances(self.u))
        return np.array(found)

    @cached_property
    def lead(self) -> int:
        """The surface that adds most to the error of the slopes."""
        if len(self.fit.surfaces) == 1:
            return 0
        errors = [
            surface.process.slope_covariance(self.u).trace() * (surface.channel.order > 0)
            for surface in self.fit.surfaces
        ]
        return int(np.argmax(self.importances * errors))

    @property
    def difference_noise(self) -> float:
        """The deviation of one sample's difference over a radius, divided by √2."""
        return sqrt(self.importances @ [surface.process.difference_noise for surface in self.fit.surfaces])

    def contrasts(self, places: Array, weights: Array) -> Estimate:
        """Return combinations of the weighted means at the places, one for each row of weights."""
        first, *others = (part.contrasts(places, weights) for part in self.parts)
        return sum(others, first)

    @cached_property
    def known_hessian(self) -> Array:
        directions = self.region.directions
        hessian = directions.T @ self.lagrangian.known_hessian_times(directions)
        return np.asarray((hessian + hessian.T) / 2)

    def fitted_hessian(self, u: Array) -> Array:
        """Return the part that the means' curvature makes, as it is under their links."""
        return np.asarray(np.sum([part.hessian(u) for part in self.parts], axis=0))

    @cached_property
    def hessian(self) -> Array:
        return self.fitted_hessian(self.u) + self.known_hessian

    @property
    def bound_rises(self) -> Array:
        """A curvature across each active bound that rises as much over one radius as its multiplier does."""
        rows = self.region.directions
        weights = 2 * np.abs(self.assessment.bound_multipliers) / (np.linalg.norm(rows, axis=1) + 1e-150)
        return np.asarray((rows.T * weights) @ rows)

    def subspaces(self, face: Face) -> tuple[Array, Array]:
        """Return orthonormal bases of the region's coordinates along a face, and across it."""
        here = self.lagrangian.here
        scaled = self.region.directions / here.scale[:, None]
        normals = np.vstack([here.matrix[face.rows] @ scaled, scaled[~face.free & scaled.any(axis=1)]])
        lengths = np.linalg.norm(normals, axis=1)
        real = lengths > 1e-9 * np.linalg.norm(scaled, 2)
        if not real.any():
            return np.eye(self.u.size), np.zeros((self.u.size, 0))
        along = null_space(normals[real] / lengths[real, None], 1e-8)
        return along, null_space(along.T) if along.size else np.eye(self.u.size)

    def metric(self, radius: float) -> Any:
        """Return the metric B, in scaled variables, whose step along the face is `radius` long at most.

        B is W + μI in the region's coordinates, with the least μ ≥ 0 that makes it positive and keeps the
        step within the ball (Moré and Sorensen). Variables outside the region are held by a high curvature.
        """
        here = self.lagrangian.here
        along, across = self.subspaces(self.lagrangian.split.face)
        (levels, axes), (others, normals) = (np.linalg.eigh(b.T @ self.hessian @ b) for b in (along, across))
        if self.fit.grouped:
            # A curvature that noise has made small must not call for a long step.
            levels = np.hypot(levels, self.curvature_errors(along @ axes))
        size = max(np.abs(self.hessian).max(), np.abs(self.slopes).max() / radius) or 1.0
        shift = least_shift(levels, (along @ axes).T @ self.slopes, radius, 1e-8 * size)
        levels = np.concatenate([levels + shift, np.abs(others) + shift + 1e-3 * size])
        support = np.flatnonzero(self.region.lift.any(axis=1))
        root = (here.scale[:, None] * self.region.lift)[support] @ np.hstack([along @ axes, across @ normals])
        block = (root * levels) @ root.T
        level = float(block.diagonal().max())
        if support.size > self.u.size:
            unseen = null_space(root.T)
            block += level * unseen @ unseen.T
        if support.size == here.x.size and is_small(here.matrix):
            return block
        place = sparse.eye_array(here.x.size, format="csc")[:, support]
        outside = sparse.diags_array(1e3 * level * (place.sum(axis=1) == 0))
        whole = sparse.csr_array(place @ sparse.csr_array(block) @ place.T + outside)
        return whole.toarray() if is_small(here.matrix) else whole

    def curvature(self) -> Curvature:
        """Return the curvature along the constraints that surely bind, with its error over one radius."""
        along = self.subspaces(self.assessment.frame.face)[0]
        along = along @ np.linalg.eigh(along.T @ self.hessian @ along)[1]
        # A region that has just narrowed lies within the calls, which may show what one radius doesn't.
        near, far = (self._second_differences(along * reach) for reach in (1.0, RESIZE_LIMIT))
        resolved = [each.mean > RISING * np.sqrt(np.abs(each.variances)) for each in (near, far)]
        along = along * np.where(resolved[1] & ~resolved[0], RESIZE_LIMIT, 1.0)
        # At the point itself the fit curves too much, since the point was chosen for being in a dip.
        at_point = ((along.T @ self.fitted_hessian(self.u)) * along.T).sum(axis=1)
        excess = at_point - self._second_differences(along).mean
        whole = self._whole_hessian(self.u) + self.known_hessian
        return Curvature(
            self.region.directions @ along,
            self.region.lift @ (whole @ along - along * excess / (along**2).sum(axis=0)),
            lambda mixtures: np.hypot(
                self.curvature_errors(along @ mixtures), self.outer_errors(along @ mixtures)
            ),
            drift=lambda: self._drift(along) if along.size else 0.0,
        )

    def _whole_hessian(self, u: Array) -> Array:
        return np.asarray(np.sum([part.whole_hessian(u) for part in self.parts], axis=0))

    def _drift(self, axes: Array) -> float:
        """Return the share by which the Hessian changes out to the columns, beyond its error.

        It is enough that the means are quadratic either as they are or under their links.
        """
        places = self.u + np.vstack([0 * self.u, axes.T, -axes.T])
        hessians = np.array([[self.fitted_hessian(u), self._whole_hessian(u)] for u in places])
        changes = np.linalg.norm(hessians - hessians[0], axis=(2, 3)).sum(axis=0).min()
        chance = np.mean((self.curvature_errors(axes) / (axes**2).sum(axis=0)) ** 2)
        excess = max((changes / (2 * axes.shape[1])) ** 2 - chance, 0.0)
        return sqrt(excess) / (float(np.linalg.norm(self.hessian)) + TINY)

    def curvature_errors(self, axes: Array) -> Array:
        """Return the standard error of the curvature over one radius, along each column."""
        return np.asarray(np.sqrt(np.abs(self._second_differences(axes).variances)))

    def outer_errors(self, axes: Array) -> Array:
        """Return the error that the slopes' own give Gauss and Newton's curvature along each column."""
        variances = np.zeros(axes.shape[1])
        if (sensitivity := self.lagrangian.sensitivity) is not None:
            turns = 2 * (self.region.directions @ axes).T @ sensitivity
            for surface in self.fit.surfaces:
                of_slopes = quadratic_forms(axes.T, surface.process.slope_covariance(self.u))
                variances += of_slopes * (turns[:, surface.channel.features] ** 2 @ surface.variances(self.u))
        return np.sqrt(variances)

    def _second_differences(self, axes: Array) -> Estimate:
        one = np.eye(axes.shape[1])
        weights = np.hstack([-2 * np.ones((len(one), 1)), one, one])
        return self.contrasts(self.u + np.vstack([0 * self.u, axes.T, -axes.T]), weights)

    @cached_property
    def signal_to_noise(self) -> float:
        """The slopes along the constraints that surely bind, each direction measured in its own noise."""
        along = self.subspaces(self.assessment.frame.face)[0]
        residual = self.lagrangian.split.residual / self.lagrangian.scale @ self.region.directions @ along
        if not residual.any():
            return 0.0
        covariance = along.T @ self.covariance @ along + TINY * np.eye(residual.size)
        return sqrt(max(float(residual @ np.linalg.lstsq(covariance, residual)[0]) / residual.size, 0.0))
