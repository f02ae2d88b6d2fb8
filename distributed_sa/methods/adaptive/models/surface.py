"""The fitted response surface of the regression, and the quadratic subproblem that it poses at a point."""

from dataclasses import replace
from functools import cached_property
from math import sqrt
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import null_space

from ....arrays import Array
from ..assessment import Assessment
from ..constants import (
    COVARIANCE_VARIABLES,
    HEIGHT_TO_MISFIT,
    MISFIT_TO_NOISE,
    RESIZE_LIMIT,
    RISING,
    ROUGH_SCATTER,
    STRETCH_ROWS,
    TINY,
    WINDOW,
    WINDOW_PER_VARIABLE,
)
from ..estimates import Estimate
from ..steps.face import Face
from ..steps.linearization import Linearization
from ..steps.quadratic import is_small
from ..steps.trust_region import least_shift
from .archive import Archive
from .base import Curvature
from .gaussian_process import Design, GaussianProcess, Posterior
from .link import choose_link, fit_mean
from .noise import mismatch
from .region import Region
from .sandwich import sandwich


class Surface:
    """The process fitted to the archive, in the region's coordinates u and the link's units z."""

    def __init__(self, region: Region, archive: Archive, kernel: Array, notch: float, grouped: bool) -> None:
        self.region, self.archive, noise = region, archive, archive.deviation
        self.coordinates = archive.coordinates(region)
        newest = int((archive.groups == archive.groups[-1]).sum()) if grouped else 0
        self.window = max(WINDOW, WINDOW_PER_VARIABLE * region.dimension, 3 * newest)
        rows = archive.window(self.coordinates, self.window)
        self._rows = rows
        values, groups = archive.values[rows, 0], archive.groups[rows]
        design = Design(self.coordinates[rows], archive.counts[rows], groups if grouped else None)
        self.samples = float(design.counts.sum())
        self.flat = not ((values[:, None] != values) & (groups[:, None] == groups)).any()
        process, row_noise = GaussianProcess(design, kernel), noise * grouped / sqrt(design.counts[-1])
        link = choose_link(process, values, notch, row_noise)
        z = link.forward(values)
        scatter = float(Posterior(process, z[:, None]).variances[0]) * process.difference_noise
        explained = (MISFIT_TO_NOISE * noise / link.offset) ** 2
        self.misfits = scatter > explained
        """Whether the scatter about the fit is more than the noise at the best point can explain."""
        if self.misfits:
            trust = np.clip(
                scatter / (explained + design.counts * z**2 / HEIGHT_TO_MISFIT**2 + TINY), 1.0, 1e4
            )
            process = GaussianProcess(replace(design, trust=trust), kernel)
        if not self.flat:
            process = process.improved(z[:, None], scatter > (ROUGH_SCATTER * noise / link.offset) ** 2)
            fitted = float(Posterior(process, z[:, None]).variances[0]) * process.noise
            errors = archive.errors[rows] / (link.offset * np.exp(z))[:, None]
            if (factor := mismatch(process.design, fitted, errors, noise / link.offset)) != 1:
                process = process.with_noise(factor)
        self.process, self.link = process, choose_link(process, values, link.notch, row_noise)
        self._z = self.link.forward(values)[:, None]
        self._posterior = fit_mean(process, self._z)
        self.variance = float(self._posterior.variances[0])

    @property
    def mean_height(self) -> float:
        """The mean z of all the samples in the fit."""
        return float(self.archive.counts[self._rows] @ self._z[:, 0] / self.samples)

    @property
    def ceiling(self) -> float:
        """The highest z, if rows of several rounds have just that value, and otherwise infinity."""
        top, groups = self._z.max(), self.archive.groups[self._rows]
        return float(top) if np.unique(groups[self._z[:, 0] == top]).size > 1 else np.inf

    def stretches(self) -> Array:
        """Return the change of the region's shape that the likelihood asks for and the rows support."""
        support = min(1.0, len(self._z) / (STRETCH_ROWS * self.region.dimension**2)) ** 2
        return support * self.process.stretches(self._z)

    def heights(self, points: Array) -> Array:
        """Return z at points in the region's coordinates."""
        return self._posterior.means(points)[:, 0]

    def contrasts(self, points: Array, weights: Array) -> Estimate:
        """Return combinations of z at the points, one for each row of weights."""
        covariance = self.variance * weights @ self.process.covariance(points) @ weights.T
        return Estimate(weights @ self.heights(points), covariance)

    def slopes(self, u: Array) -> Estimate:
        mean = self._posterior.slopes(u)[:, 0] * (not self.flat)
        return Estimate(mean, self.variance * self.process.slope_covariance(u))

    def measured(self, priors: Array, covariance: Array) -> tuple[Array, float]:
        """Return the `sandwich` for estimates that have these prior covariances with the rows."""
        process = self.process
        rates = self.link.offset * np.exp(np.clip(self._posterior.fitted, -50.0, 50.0))
        errors = self.archive.errors[self._rows] / rates
        return sandwich(
            process.solve(priors), covariance, process.design, self.variance * process.noise, errors
        )

    def hessian(self, u: Array) -> Array:
        return self.process.hessian(u, self._posterior.weights[:, 0] * (not self.flat))

    def promising(self, points: Array) -> Any:
        return self.archive.promising(self.coordinates, points)


class Expansion:
    """The surface to second order at a point. `rate` is dy/dz there.

    With `measured`, the slopes' covariance rests on the noise that the samples showed, with `dof` degrees of
    freedom. That is truer than the kernel's, but too erratic to design rounds by.
    """

    def __init__(self, surface: Surface, point: Linearization, measured: bool = False) -> None:
        self.surface, self.point, self.region = surface, point, surface.region
        self.u = self.region.coordinates(point.x)
        self.height = float(surface.heights(self.u[None])[0])
        self.rate = surface.link.slope(self.height)
        self.slopes = surface.slopes(self.u)
        self.dof = np.inf
        if measured:
            priors = surface.process.prior_slope(self.u, surface.process.design.points)
            covariance, self.dof = surface.measured(priors, self.slopes.covariance)
            self.slopes = Estimate(self.slopes.mean, covariance)
        self._lift = lift = self.region.gradients(np.eye(self.u.size))
        spread = self.rate**2 * lift @ self.slopes.covariance
        covariance = spread @ lift.T if len(lift) <= COVARIANCE_VARIABLES else (spread * lift).sum(axis=1)
        self.assessment = Assessment(point, Estimate(self.rate * lift @ self.slopes.mean, covariance))

    @cached_property
    def constraint_hessian(self) -> Array:
        """The Hessian of λ'c in the region's coordinates, in the user's units."""
        directions = self.region.directions
        hessian = directions.T @ self.point.hessian_times(self.assessment.split.multipliers, directions)
        return np.asarray((hessian + hessian.T) / 2)

    @cached_property
    def hessian(self) -> Array:
        """The Hessian of the Lagrangian, in the link's units."""
        return self.surface.hessian(self.u) + self.constraint_hessian / self.rate

    @property
    def bound_rises(self) -> Array:
        """A curvature across each active bound that rises as much over one radius as its multiplier does."""
        rows = self.region.directions
        weights = 2 * np.abs(self.assessment.bound_multipliers) / (np.linalg.norm(rows, axis=1) + 1e-150)
        return np.asarray((rows.T * weights) @ rows / self.rate)

    def subspaces(self, face: Face) -> tuple[Array, Array]:
        """Return orthonormal bases of the region's coordinates along a face, and across it."""
        scaled = self.region.directions / self.point.scale[:, None]
        normals = np.vstack([self.point.matrix[face.rows] @ scaled, scaled[~face.free & scaled.any(axis=1)]])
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
        along, across = self.subspaces(self.assessment.split.face)
        (levels, axes), (others, normals) = (np.linalg.eigh(b.T @ self.hessian @ b) for b in (along, across))
        if self.surface.process.design.groups is not None:
            # A curvature that noise has made small must not call for a long step.
            levels = np.hypot(levels, self.curvature_errors(along @ axes))
        size = max(np.abs(self.hessian).max(), np.abs(self.slopes.mean).max() / radius) or 1.0
        shift = least_shift(levels, (along @ axes).T @ self.slopes.mean, radius, 1e-8 * size)
        levels = np.concatenate([levels + shift, np.abs(others) + shift + 1e-3 * size])
        scale, support = self.point.scale, np.flatnonzero(self._lift.any(axis=1))
        root = (scale[:, None] * self._lift)[support] @ np.hstack([along @ axes, across @ normals])
        block = self.rate * (root * levels) @ root.T
        level = float(block.diagonal().max())
        if support.size > self.u.size:
            unseen = null_space(root.T)
            block += level * unseen @ unseen.T
        if support.size == scale.size and is_small(self.point.matrix):
            return block
        place = sparse.eye_array(scale.size, format="csc")[:, support]
        outside = sparse.diags_array(1e3 * level * (place.sum(axis=1) == 0))
        whole = sparse.csr_array(place @ sparse.csr_array(block) @ place.T + outside)
        return whole.toarray() if is_small(self.point.matrix) else whole

    def curvature(self) -> Curvature:
        """Return the curvature along the constraints that surely bind, with its error over one radius."""
        along, slopes = self.subspaces(self.assessment.frame.face)[0], self.slopes.mean
        along = along @ np.linalg.eigh(along.T @ self.hessian @ along)[1]
        # A region that has just narrowed lies within the calls, which may show what one radius doesn't.
        near, far = (self._second_differences(along * reach) for reach in (1.0, RESIZE_LIMIT))
        resolved = [each.mean > RISING * np.sqrt(np.abs(each.variances)) for each in (near, far)]
        along = along * np.where(resolved[1] & ~resolved[0], RESIZE_LIMIT, 1.0)
        # At the point itself the fit curves too much, since the point was chosen for being in a dip.
        excess = ((along.T @ self.surface.hessian(self.u)) * along.T).sum(axis=1) - self._second_differences(
            along
        ).mean
        images = self.rate * (
            (self.hessian + np.outer(slopes, slopes)) @ along - along * excess / (along**2).sum(axis=0)
        )
        return Curvature(
            self.region.directions @ along,
            self.region.gradients(images),
            lambda mixtures: self.rate * self.curvature_errors(along @ mixtures),
            drift=lambda: self._drift(along) if along.size else 0.0,
        )

    def _drift(self, axes: Array) -> float:
        """Return the share by which the Hessian changes out to the columns, beyond its error.

        It is enough that either y or z is quadratic.
        """
        hessians = []
        for u in self.u + np.vstack([0 * self.u, axes.T, -axes.T]):
            own, slopes = self.surface.hessian(u), self.surface.slopes(u).mean
            rate = self.surface.link.slope(self.surface.heights(u[None])[0]) / self.rate
            hessians.append([own, rate * (own + np.outer(slopes, slopes))])
        changes = np.linalg.norm(np.array(hessians) - hessians[0], axis=(2, 3)).sum(axis=0).min()
        chance = np.mean((self.curvature_errors(axes) / (axes**2).sum(axis=0)) ** 2)
        excess = max((changes / (2 * axes.shape[1])) ** 2 - chance, 0.0)
        return sqrt(excess) / (float(np.linalg.norm(self.hessian)) + TINY)

    def curvature_errors(self, axes: Array) -> Array:
        """Return the standard error of z's curvature over one radius, along each column."""
        return np.asarray(np.sqrt(np.abs(self._second_differences(axes).variances)))

    def _second_differences(self, axes: Array) -> Estimate:
        one = np.eye(axes.shape[1])
        weights = np.hstack([-2 * np.ones((len(one), 1)), one, one])
        return self.surface.contrasts(self.u + np.vstack([0 * self.u, axes.T, -axes.T]), weights)

    @property
    def signal_to_noise(self) -> float:
        """The slopes along the constraints that surely bind, each direction measured in its own noise."""
        along = self.subspaces(self.assessment.frame.face)[0]
        residual = along.T @ self.region.directions.T @ (self.assessment.split.residual / self.point.scale)
        if not residual.any():
            return 0.0
        covariance = along.T @ self.slopes.covariance @ along + TINY * np.eye(residual.size)
        square = residual @ np.linalg.lstsq(covariance, residual)[0] / residual.size
        return sqrt(max(float(square), 0.0)) / self.rate
