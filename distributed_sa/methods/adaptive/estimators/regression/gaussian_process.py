"""Regression of a vector of outputs on scattered calls, by a Gaussian process.

In coordinates u in which the search region is the unit ball, the mean of the samples s at a point is

    y(u, s) = f(u) + d_s(u) + e.

f is a quadratic plus a Matérn 5/2 process, so a call says less the farther away it lies. d_s is what the
samples s share at all points under common random numbers, and e is the noise that no two points share. The
outputs have one kernel, each with a variance of its own.

The variance components are fitted by average-information steps on the marginal likelihood (Gilmour, Thompson
and Cullis), one in each round, from the values of the round before.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve, lapack, solve_triangular

from .....arrays import Array
from ...constants import (
    CONSTANT_KERNEL,
    KERNEL_LIMITS,
    KERNEL_PRIOR,
    KERNEL_PRIOR_SPREAD,
    KERNEL_STEP,
    LEAST_NUGGET,
    LEAST_SIGNAL,
    STRETCH_PRIOR,
    TINY,
    TREND_VARIANCE,
)

_JITTER = 1e-13
_DAMPING = 0.2

LENGTH, MATERN, NUGGET, QUADRATIC, SHARED_LEVEL, SHARED_VARIATION, SHARED_LENGTH = range(7)
"""The places of a kernel's parameters, which are logarithms: the Matérn length; the variances of the Matérn
process, of e, of the quadratic's coefficients, of d's level and of d's variation; that variation's length."""
_VARIANCES = slice(MATERN, SHARED_LENGTH)


@dataclass(frozen=True)
class Design:
    """Row i is the mean of `counts[i]` samples at `points[i]`. Rows of one group have the same samples.

    Without `groups` all rows have the same samples, and f is their mean. `trust` divides the variance of e.
    The level is all but free of the prior; so are the slopes from `order` 1 on, and the mean curvature at 2.
    """

    points: Array
    counts: Array
    groups: Array | None
    order: int = 2
    trust: Array | float = 1.0


def kernel_prior(order: int) -> Array:
    """Return the prior mean of `GaussianProcess.parameters` on a design of this order."""
    return np.array(KERNEL_PRIOR if order else CONSTANT_KERNEL + KERNEL_PRIOR[SHARED_LEVEL:])


class GaussianProcess:
    """The kernel on a design. Covariances are in units of each output's `Posterior.variances`."""

    def __init__(self, design: Design, parameters: Array) -> None:
        self.design, self.parameters = design, parameters
        sizes = np.exp(parameters)
        self.length, self._matern, unshared, self._quadratic, level, variation, self._reach = sizes
        # Noise is stated for a row of the usual count, so that its parameters hold as the counts grow.
        usual = float(np.exp(np.log(design.counts).mean()))
        shares = usual * (design.groups is not None)
        self.unshared, self._level, self._variation = usual * unshared, shares * level, shares * variation
        # Shared noise can dwarf the noise in differences, and must not draw the level toward its prior.
        self._constant = TREND_VARIANCE * (1 + TREND_VARIANCE * (self._level + self._variation) / usual)
        self._slope, self._bowl = (TREND_VARIANCE if design.order >= at else self._quadratic for at in (1, 2))
        self._products, self._squares = _geometry(design.points, design.points)
        self._correlation, self._decay, _ = _matern(self._squares / self.length**2)
        self.signal = self._trend(design.points, design.points, self._products)
        self.signal += self._matern * self._correlation
        groups = np.arange(design.counts.size) if design.groups is None else design.groups
        self._pairs = np.nonzero(groups[:, None] == groups)
        self._pair_counts = design.counts[self._pairs[0]]
        roots = np.sqrt(np.minimum(design.trust, np.ones(design.counts.size)))
        self._pair_variation = self._variation / (roots[self._pairs[0]] * roots[self._pairs[1]])
        self._shared = _matern(self._squares[self._pairs] / self._reach**2)
        whole = self.signal + self.noise
        diagonal, jitter = whole.diagonal().copy(), _JITTER
        while True:
            np.fill_diagonal(whole, diagonal * (1 + jitter))
            self._factor, failed = lapack.dpotrf(whole, lower=1, clean=1)
            if not failed:
                break
            jitter *= 100

    def whiten(self, columns: Array) -> Array:
        """Return L⁻¹ times the columns, where LL' is the covariance of the rows."""
        return np.asarray(solve_triangular(self._factor, columns, lower=True, check_finite=False))

    def solve(self, columns: Array) -> Array:
        return np.asarray(cho_solve((self._factor, True), columns, check_finite=False))

    def _standardized(self, values: Array) -> tuple[Array, Array]:
        """Return K⁻¹ times the outputs in units of their deviations, and K⁻¹ itself."""
        posterior, lower = Posterior(self, values), lapack.dpotri(self._factor, lower=1)[0]
        return posterior.weights / np.sqrt(posterior.variances + TINY), lower + np.tril(lower, -1).T

    def improved(self, values: Array) -> "GaussianProcess":
        """Return the process after one step toward the most probable parameters for these outputs."""
        rows, outputs = values.shape
        weights, inverse = self._standardized(values)
        norms = self._products.diagonal()
        tied = (self.design.order < 1) * self._products + (self.design.order < 2) * np.outer(norms, norms)
        derivatives = [
            self._matern / self.length**2 * self._decay * self._squares,
            self._matern * self._correlation,
            np.diag(self.unshared / (self.design.counts * self.design.trust)),
            self._quadratic * (self._products**2 + tied),
            *np.zeros((3, rows, rows)),
        ]
        reach = self._shared[1] * self._squares[self._pairs] / self._reach**2
        on_pairs = (self._level, self._pair_variation * self._shared[0], self._pair_variation * reach)
        for derivative, entries in zip(derivatives[SHARED_LEVEL:], on_pairs, strict=True):
            derivative[self._pairs] = entries / self._pair_counts
        images = np.array([derivative @ weights for derivative in derivatives])
        forms = (images * weights).sum(axis=1)
        traces = np.array([np.vdot(inverse, derivative) for derivative in derivatives])
        precision = np.asarray(KERNEL_PRIOR_SPREAD) ** -2.0
        pull = (self.parameters - kernel_prior(self.design.order)) * precision
        slope = (forms.sum(axis=1) - outputs * traces) / 2 - pull
        information = np.einsum("irp,jrp->ij", images, inverse @ images) - forms @ forms.T / rows
        step = np.linalg.solve(information / 2 + np.diag(precision + _DAMPING), slope)
        step /= max(1.0, np.abs(step / KERNEL_STEP).max())
        moved = self.parameters + step
        if self.design.groups is None:
            moved[SHARED_LEVEL:] = KERNEL_PRIOR[SHARED_LEVEL:]
        return GaussianProcess(self.design, _limited(moved))

    def stretches(self, values: Array) -> Array:
        """Return the symmetric, traceless S such that lengths exp(S) times the present ones would fit better.

        This is a damped Newton step on the marginal likelihood, for lengths that differ by direction.
        """
        (weights, inverse), points = self._standardized(values), self.design.points
        decay = self._matern / self.length**2 * self._decay
        pulls = (weights @ weights.T - weights.shape[1] * inverse) * decay
        slope = (points.T * pulls.sum(axis=1)) @ points - points.T @ pulls @ points
        image = (decay * self._squares) @ weights
        dimension = len(slope)
        information = (np.sum(image * (inverse @ image)) - np.sum(image * weights) ** 2 / weights.size) / 2
        traceless = slope - np.trace(slope) / dimension * np.eye(dimension)
        return np.asarray(traceless / (max(information, 0.0) / dimension + STRETCH_PRIOR))

    def prior(self, left: Array, right: Array) -> Array:
        """Return the prior covariances of f between two sets of points."""
        products, squares = _geometry(left, right)
        return np.asarray(
            self._trend(left, right, products) + self._matern * _matern(squares / self.length**2)[0]
        )

    def prior_slope(self, u: Array, points: Array) -> Array:
        """Return the prior covariances of f at the points, a row each, with its gradient at u."""
        gaps = (u - points) / self.length
        return np.asarray(
            self._slope * points
            + 2 * self._bowl * np.outer((points * points).sum(axis=1), u)
            + 2 * self._quadratic * (points @ u)[:, None] * points
            - self._matern / self.length * _matern((gaps * gaps).sum(axis=1))[1][:, None] * gaps
        )

    def covariance(self, points: Array) -> Array:
        """Return the posterior covariance of f at the points."""
        explained = self.whiten(self.prior(self.design.points, points))
        return np.asarray(self.prior(points, points) - explained.T @ explained)

    def slope_covariance(self, u: Array, points: Array | None = None) -> Array:
        """Return the posterior covariance of the gradient at u: with itself, or with f at the points."""
        explained = self.whiten(self.prior_slope(u, self.design.points))
        if points is not None:
            at_points = self.whiten(self.prior(self.design.points, points))
            return np.asarray(self.prior_slope(u, points) - at_points.T @ explained)
        level = self._slope + 2 * self._quadratic * (u @ u) + 5 / 3 * self._matern / self.length**2
        prior = level * np.eye(u.size) + (4 * self._bowl + 2 * self._quadratic) * np.outer(u, u)
        levels, axes = np.linalg.eigh(prior - explained.T @ explained)
        return np.asarray((axes * np.abs(levels)) @ axes.T)

    @cached_property
    def noise(self) -> Array:
        """The covariance of d + e among the rows."""
        noise = np.diag(self.unshared / (self.design.counts * self.design.trust))
        noise[self._pairs] += (self._level + self._pair_variation * self._shared[0]) / self._pair_counts
        return noise

    def shared_noise(self, points: Array) -> Array:
        """Return the covariance of d at the points, for one new sample."""
        return np.asarray(
            self._level + self._variation * _matern(_geometry(points, points)[1] / self._reach**2)[0]
        )

    @property
    def difference_noise(self) -> float:
        """Half the variance of one sample's difference between two points a radius apart."""
        return float(self.unshared + self._variation * (1 - _matern(np.array(self._reach**-2.0))[0]))

    @property
    def sample_noise(self) -> float:
        """The variance of one sample at one point."""
        return float(self.unshared + self._level + self._variation)

    def hessian(self, u: Array, weights: Array) -> Array:
        """Return the Hessian at u of the combination of the rows' kernels with these weights."""
        points = self.design.points
        gaps, scale = (u - points) / self.length, self._matern / self.length**2
        _, decay, convexity = _matern((gaps * gaps).sum(axis=1))
        level = 2 * self._bowl * self._products.diagonal() @ weights - scale * decay @ weights
        return np.asarray(
            level * np.eye(u.size)
            + 2 * self._quadratic * (points.T * weights) @ points
            + scale * (gaps.T * (weights * convexity)) @ gaps
        )

    def _trend(self, left: Array, right: Array, products: Array) -> Array:
        norms = np.outer((left * left).sum(axis=1), (right * right).sum(axis=1))
        return np.asarray(
            self._constant + self._slope * products + self._bowl * norms + self._quadratic * products**2
        )


class Posterior:
    """The process given the rows' values, with a column for each output."""

    def __init__(self, process: GaussianProcess, values: Array) -> None:
        self.process, self.values = process, values
        self.weights = process.solve(values)

    @cached_property
    def variances(self) -> Array:
        """The factor on the process's covariances, for each output."""
        return np.asarray(np.maximum((self.values * self.weights).mean(axis=0), 0.0))

    @cached_property
    def fitted(self) -> Array:
        """The means at the rows."""
        return np.asarray(self.process.signal @ self.weights)

    def means(self, points: Array) -> Array:
        return np.asarray(self.process.prior(points, self.process.design.points) @ self.weights)

    def slopes(self, u: Array) -> Array:
        return np.asarray(self.process.prior_slope(u, self.process.design.points).T @ self.weights)


def _limited(parameters: Array) -> Array:
    """Return the nearest parameters from which the fit can recover, with a noise of at most 1."""
    kernel, shortest = parameters.copy(), KERNEL_LIMITS[0][LENGTH]
    # A process with a short length has detail that the rows can't resolve, which counts as a nugget.
    lengths = kernel[[LENGTH, SHARED_LENGTH]] - shortest
    unresolved = kernel[[MATERN, SHARED_VARIATION]] - LEAST_NUGGET - 5 * lengths
    kernel[NUGGET] = max(kernel[NUGGET], *unresolved)
    noise = max(kernel[NUGGET], kernel[SHARED_VARIATION] - 2 * max(kernel[SHARED_LENGTH], 0.0))
    # Far below the noise a variance has no slope in the likelihood, and could never grow again.
    signal, shared = [MATERN, QUADRATIC], [SHARED_LEVEL, SHARED_VARIATION]
    kernel[signal] = np.maximum(kernel[signal], noise - LEAST_SIGNAL)
    kernel[shared] = np.maximum(kernel[shared], kernel[NUGGET] - LEAST_SIGNAL)
    # The trend's prior must stay wider than the noise, which would otherwise shrink every slope to zero.
    kernel[_VARIANCES] -= max(noise, 0.0)
    return np.asarray(np.clip(kernel, *KERNEL_LIMITS))


def _geometry(left: Array, right: Array) -> tuple[Array, Array]:
    """Return the points' inner products, and their squared distances."""
    products = left @ right.T
    squares = (left * left).sum(axis=1)[:, None] + (right * right).sum(axis=1) - 2 * products
    return products, np.maximum(squares, 0.0)


def _matern(squares: Array) -> tuple[Array, Array, Array]:
    """Return Matérn's k of order 5/2 at the squared distances r², then -k'/r, then (k'/r)'/r."""
    root = np.sqrt(5 * squares)
    fall = np.exp(-root)
    linear = (1 + root) * fall
    return linear + 5 / 3 * squares * fall, 5 / 3 * linear, 25 / 3 * fall
