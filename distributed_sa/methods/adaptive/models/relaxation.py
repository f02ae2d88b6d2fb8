"""Integers that range over many units: the regression leads the way, and the SQP model takes over.

The regression uses calls far better than a stencil does. Its probes are rounded, which serves while the
region reaches the next whole values. It can't vouch for a neighbour, so it hands on what it has learnt once
the region is narrower than that, or once the race among the neighbours is due.
"""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from ....problem import Problem
from ....problem.statistics import Mean
from ....sampling.draws import PLAIN
from ..allocation import Allowance
from ..constants import BLOCKS, RACE_SHARES, REGRESSION_VARIABLES, RELAXED_UNITS
from .regression import Regression
from .sqp.features import Layout
from .sqp.hessians import Bends
from .sqp.model import SQP, begin_sqp
from .sqp.pool import Levels, Slopes


def may_relax(problem: Problem) -> bool:
    """Tell whether the problem is one for the regression, under constraints that rounded points can meet."""
    constraints = problem.constraints
    tied = constraints.kept | (constraints.lower == constraints.upper)
    one_mean = not problem.noisy and isinstance(problem.objective, Mean | None)
    return one_mean and not tied.any() and problem.x0.size <= REGRESSION_VARIABLES


def goes_on_relaxed(model: Regression, allowance: Allowance) -> bool:
    problem, prediction = model.setting.problem, model.prediction
    free = problem.integers & (problem.lower < problem.upper)
    return (
        bool((model.state.region.extents[free] >= RELAXED_UNITS).all())
        and allowance.spent + allowance.least <= RACE_SHARES[0] * allowance.budget
        and not (prediction is not None and (prediction.exact or model.stalled))
    )


def handed_over(model: Regression, rng: Generator) -> SQP:
    """Pass on the point and the region's widths, and after fresh samples the mean, slopes and curvature."""
    problem, x, prediction = model.setting.problem, model.here.x, model.prediction
    fresh = begin_sqp(model.setting, x, model.state.region.extents)
    if prediction is None or prediction.one_sample or prediction.flat:
        return fresh
    sign, gradient = -1.0 if problem.maximize else 1.0, prediction.assessment.gradient
    errors = rng.multivariate_normal(0 * x, gradient.covariance, BLOCKS, "ignore", method="eigh")
    worth = np.array([prediction.samples])
    levels = Levels(
        means=np.array([sign * prediction.fun]),
        variances=np.array([prediction.fun_stderr**2]),
        spreads=np.array([model.state.archive.noise**2]),
        pattern=np.zeros((BLOCKS, 1)),
        samples=worth,
        carried=np.zeros(1),
        seen=np.full((2, 1), np.nan),
    )
    curvature, multipliers = model.expansion.curvature(), prediction.assessment.split.multipliers
    axes, (left, right) = curvature.directions, np.triu_indices(curvature.directions.shape[1])
    entries = (axes.T @ curvature.images - axes.T @ model.here.hessian_times(multipliers, axes))[left, right]
    stderr = curvature.stderr(np.eye(axes.shape[1]))
    bends = Bends.empty(x.size, 1).extended(
        axes.T[left], axes.T[right], x, sign * entries[:, None], (stderr[left] * stderr[right])[:, None]
    )
    state = replace(
        fresh.state,
        layout=Layout({problem.objective.name if isinstance(problem.objective, Mean) else PLAIN: ()}, ()),
        levels=levels,
        slopes=Slopes(sign * gradient.mean[None], errors[:, None], worth),
        bends=bends,
        margins=np.zeros(1),
        multipliers=multipliers,
        radius=float(np.max(fresh.state.widths / fresh.scale)),
        size=int(prediction.samples) // 4,
        moving=False,
        signal=prediction.signal_to_noise,
    )
    return SQP(model.setting, x, state)
