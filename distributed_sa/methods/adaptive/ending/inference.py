"""What the curvature at the solution says: how much is left to gain, and how well x is known.

With g the gradient along the binding constraints and W the Lagrangian's Hessian there, the gain left is
g'W⁻¹g/2 and the error in x is W⁻¹g. Both are worked out along W's principal axes, so that axes along which
the objective was not seen to rise can be set apart.
"""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from ....arrays import Array, Mask
from ..constants import (
    BEYOND_ROUNDING,
    COVARIANCE_VARIABLES,
    GAIN_DRAWS,
    GAIN_LEVEL,
    GAIN_MARGIN,
    LEAST_SAMPLES,
    RISING,
    SIGNIFICANT,
    TINY,
    UNDETERMINED_SHARE,
)
from ..estimates import Estimate, quadratic_forms
from ..estimators.base import Curvature, Prediction, Unsupported


@dataclass(frozen=True)
class WideRises:
    """How the objective changed at `reaches` times each undetermined axis, forward and then backward."""

    reaches: Array
    rises: Estimate

    @property
    def clear_fall(self) -> float:
        """The largest fall that is beyond chance. The probes don't bound what lies past it."""
        return float(np.max(-self.rises.mean - SIGNIFICANT * np.sqrt(self.rises.variances), initial=0.0))


class PrincipalAxes:
    """The columns of `axes` are as long as the probes that measured the curvatures `levels` along them."""

    def __init__(self, prediction: Prediction, curvature: Curvature | None) -> None:
        self._prediction, self._curvature = prediction, curvature
        self._assessment = assessment = prediction.assessment
        self._here = here = assessment.here
        self.axes = self._images = np.zeros((here.x.size, 0))
        self.levels = self.errors = np.zeros(0)
        self.drift = None if curvature is None or curvature.drift is None else curvature.drift()
        if curvature is not None:
            reduced = curvature.directions.T @ curvature.images
            self.levels, self._mixtures = np.linalg.eigh((reduced + reduced.T) / 2)
            self.axes, self._images = curvature.directions @ self._mixtures, curvature.images @ self._mixtures
            rounding = 1e-10 * np.abs(self.levels).max() + np.abs(self.axes).T @ prediction.systematic * 8
            self.errors = np.hypot(curvature.stderr(self._mixtures), rounding)
            # Adding a flat direction to an axis changes no curvature, but would let its slope's noise in.
            flat = np.abs(self.levels) <= rounding
            scaled = self.axes / here.scale[:, None]
            self.axes[:, ~flat] -= self.axes[:, flat] @ np.linalg.lstsq(scaled[:, flat], scaled[:, ~flat])[0]
        self.determined: Mask = self.levels > RISING * self.errors
        self._residual = assessment.split.residual / here.scale

    @property
    def _covariance(self) -> Array:
        covariance = self._assessment.gradient.covariance
        return (covariance if covariance.ndim == 2 else np.diag(covariance)) + np.diag(
            self._prediction.systematic**2
        )

    def shares(self, chosen: Mask) -> Array:
        """Return the share of each variable's free movement that lies along the chosen axes."""
        squares = self.axes**2
        total = squares.sum(axis=1)
        return np.asarray(
            squares[:, chosen].sum(axis=1) / (total + TINY) * (total > (1e-12 * self._here.scale) ** 2)
        )

    def spanned(self, chosen: Mask) -> Array:
        """Return the share of a move of each variable alone that the chosen axes span."""
        return np.asarray(
            (np.linalg.qr(self.axes[:, chosen] / self._here.scale[:, None])[0] ** 2).sum(axis=1)
        )

    def gain_bound(self, wide: WideRises | None, rng: Generator) -> float:
        """Return the upper quantile of the gain left, over draws of the slopes and curvatures.

        Along an undetermined axis the gain counts as far out as probes have looked. If exact
        differences show a slope there, nothing limits it.
        """
        if not self.levels.size:
            return 0.0
        loose = self.axes[:, ~self.determined]
        blur = np.abs(loose).T @ (self._prediction.systematic + 1e-9 * np.abs(self._assessment.gradient.mean))
        if (
            self._prediction.exact
            and self._prediction.systematic.any()
            and (np.abs(self._residual @ loose) > BEYOND_ROUNDING * blur).any()
        ):
            return np.inf
        levels, mixing = np.linalg.eigh(self.axes.T @ self._covariance @ self.axes)
        dof = max(self._prediction.samples - 1, 3.0)
        noise = rng.standard_normal((GAIN_DRAWS, levels.size)) * np.sqrt(np.abs(levels)) @ mixing.T
        slopes = np.abs(
            self.axes.T @ self._residual + noise * np.sqrt(dof / rng.chisquare(dof, (GAIN_DRAWS, 1)))
        )
        errors, sure = self.errors * rng.standard_normal(slopes.shape), self.determined
        gains = slopes[:, sure] ** 2 / (2 * self.levels[sure] * np.exp(errors[:, sure] / self.levels[sure]))
        if wide is None:
            others = slopes[:, ~sure] + np.maximum(-(self.levels + errors)[:, ~sure], 0.0) / 2
        else:
            rises = wide.rises.mean + np.sqrt(wide.rises.variances) * rng.standard_normal(
                (GAIN_DRAWS, wide.reaches.size)
            )
            falls = np.maximum(
                -rises, np.tile(slopes[:, ~sure], 2) * (1.0 if self._prediction.exact else wide.reaches)
            )
            others = np.maximum(*np.split(falls, 2, axis=1))
        return float(np.quantile(gains.sum(axis=1) + others.sum(axis=1), GAIN_LEVEL))

    @property
    def margin(self) -> float:
        """The factor on `gain_bound` for what it misses.

        It draws errors along the axes alone. Those between axes are as large, and a random symmetric matrix
        has a norm of about twice that of its diagonal (Wigner), by which the least curvature may be lower.
        """
        sure = self.determined
        relative_error = float(np.linalg.norm(self.errors[sure] / self.levels[sure]))
        return max(GAIN_MARGIN, 1 + 2 * min(relative_error, 1.0))

    @property
    def one_sample_gain(self) -> float:
        """What fitting a single sample would lose: the noise in the objective that bears on x."""
        sure = self.determined
        if not sure.any():
            return 0.0
        return (
            self._prediction.samples
            * float((quadratic_forms(self.axes.T[sure], self._covariance) / self.levels[sure]).sum())
            / 2
        )

    def standard_errors(self) -> tuple[Array, Array]:
        """Return the standard errors of x and of the multipliers, by the sandwich formula.

        An error e in the gradient moves x by -Z(Z'WZ)⁻¹Z'e along the face, and the multipliers answer to e
        plus W times that move. A variable that moves along an undetermined axis has an infinite error.
        """
        here, assessment, sure = self._here, self._assessment, self.determined
        self._require_support()
        # The steps may have stopped short of where the estimated gradient vanishes.
        covariance = self._covariance + np.outer(self._residual, self._residual)
        inverse = (self.axes[:, sure] / self.levels[sure]).T
        shift = -self.axes[:, sure] @ inverse
        seen = np.eye(here.x.size) - self._images[:, sure] @ inverse
        if self._curvature is not None:
            # Noise of relative power ν in each row of W makes W⁻² too large by about (1 - ν)⁻³.
            noise = self._curvature.coupling_noise(self._mixtures[:, sure] / np.sqrt(self.levels[sure]))
            shift *= (1 - min(noise, 0.5)) ** 1.5

        def deviation(response: Array) -> Array:
            return np.sqrt(quadratic_forms(response, covariance))

        x_stderr, face, problem = deviation(shift), assessment.split.face, here.problem
        loose = self.shares(~sure) > UNDETERMINED_SHARE
        if sure.size and (loose | (x_stderr == 0)).all():
            raise Unsupported(
                "No variable is determined: the curvature at the solution is not clearly positive."
            )
        slack = np.minimum(here.values - problem.constraints.lower, problem.constraints.upper - here.values)
        gaps = np.minimum(here.x - problem.lower, problem.upper - here.x)
        near_row = (slack < 2 * deviation(here.jacobian @ shift)) & ~face.rows
        if near_row.any() or ((gaps < 2 * x_stderr) & face.free & ~loose).any():
            raise Unsupported(
                "An inequality or bound lies within two standard errors of the solution, so it may bind."
            )
        return np.where(
            loose, np.inf, np.hypot(x_stderr, here.blur * here.scale * face.free * face.rows.any())
        ), deviation(assessment.response @ seen)

    def responses(self, shifts: Array, metric: Array) -> tuple[Array, Array]:
        """Return the errors of x and the multipliers that independent shifts of the rows cause.

        They follow from the KKT system, in which the `metric` of the steps stands for W.
        """
        here, face = self._here, self._assessment.split.face
        free, rows = face.free, np.flatnonzero(face.rows)
        normals = np.asarray(here.matrix)[np.ix_(rows, free)]
        system = np.block(
            [[metric[np.ix_(free, free)], normals.T], [normals, np.zeros((rows.size, rows.size))]]
        )
        right = np.vstack([np.zeros((free.sum(), rows.size)), np.diag((here.weights * shifts)[rows])])
        errors = np.linalg.norm(np.linalg.lstsq(system, right)[0], axis=1)
        moves, changes = np.zeros(free.size), np.zeros(face.rows.size)
        moves[free], changes[rows] = errors[: free.sum()], errors[free.sum() :]
        return moves * here.scale, changes * here.weights

    def _require_support(self) -> None:
        prediction = self._prediction
        if self._here.x.size > COVARIANCE_VARIABLES:
            raise Unsupported(f"They are computed for at most {COVARIANCE_VARIABLES} variables.")
        if prediction.samples < LEAST_SAMPLES and not prediction.exact:
            raise Unsupported("Too few samples were pooled at the solution.")
        if any(each.any() for each in self._assessment.unsure):
            raise Unsupported(
                "A binding inequality or bound has a multiplier near zero, so it may not truly bind."
            )
        if self._curvature is not None and not self._curvature.constant:
            raise Unsupported(
                "The curvature changes too much within the solution's uncertainty: the minimum is flat."
            )
        if self.determined.size and not self.determined.any():
            raise Unsupported("The curvature at the solution is not clearly positive in any free direction.")
