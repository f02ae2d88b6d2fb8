"""Today's state from one of format 1, which held a pooled gradient and either secants or a fitted Hessian."""

from dataclasses import replace
from math import inf
from typing import TYPE_CHECKING, Any

import numpy as np

from ...arrays import Array
from .constants import BLOCK_VARIABLES, DIFFERENCED_VARIABLES, KERNEL_PRIOR, QUADRATIC_KERNEL, TINY
from .estimates import Estimate, Spread, variances
from .models.archive import Archive
from .models.base import Setting
from .models.quasi_newton import QuasiNewtonState
from .models.region import Region
from .models.regression import RegressionState
from .models.secants import Secants, remember_all
from .models.smoothness import Kind, Smoothness
from .state import AdaptiveState
from .steps.linearization import Linearization
from .steps.restoration import project

if TYPE_CHECKING:
    from .method import AdaptiveMethod

_SAME_FIELDS = (
    "typical",
    "scale",
    "radius",
    "samples",
    "stride",
    "bend",
    "pair_noise",
    "pair_need",
    "leak",
    "fun",
    "fun_stderr",
)


def from_format_1(stored: dict[str, Any], method: "AdaptiveMethod") -> AdaptiveState:
    """Keep the point, the pooled gradient with its precision, and the curvature."""
    setting, found = method.setting, stored["diagnosis"]
    problem, x = setting.problem, stored["x"]
    smoothness = Smoothness(Kind[found["kind"].upper()], found["grain"], found["width"], found["calls"])
    of_values = problem.oracle.grad is None
    state = AdaptiveState(
        x=x, smoothness=smoothness if of_values and found["calls"] else None, repeatable=found["repeatable"]
    )
    if stored["gradient"] is None:
        return state
    smooth = smoothness.kind is Kind.SMOOTH and BLOCK_VARIABLES < x.size <= DIFFERENCED_VARIABLES
    regressed = of_values and stored["hessian"] is not None and not smooth
    return replace(
        state,
        start=project(Linearization(problem, setting.domain.start, stored["typical"])).x,
        model=_as_calls(stored, setting) if regressed else _as_pool(stored, setting, smoothness),
        confirmed=stored["confirmed"],
    )


def _hessian_times(stored: dict[str, Any], moves: Array) -> Array:
    """Multiply rows by the stored fit, which is an upper triangle or a diagonal."""
    size, entries = stored["hessian"]["size"], stored["hessian"]["entries"]
    if stored["hessian"]["covariance"].ndim == 1:
        return np.asarray(moves * entries)
    matrix, (rows, columns) = np.zeros((size, size)), np.triu_indices(size)
    matrix[rows, columns] = matrix[columns, rows] = entries
    return np.asarray(moves @ matrix)


def _as_pool(stored: dict[str, Any], setting: Setting, smoothness: Smoothness) -> QuasiNewtonState:
    gradient, scale = Estimate(**stored["gradient"]), stored["scale"]
    secants, span = stored["secants"] and Secants(**stored["secants"]), 0.0
    if stored["hessian"] is not None and setting.problem.oracle.grad is not None:
        here, moves = Linearization(setting.problem, stored["x"], scale), np.diag(scale)
        changes = (
            _hessian_times(stored, moves) + here.hessian_times(here.split(gradient.mean).multipliers, moves).T
        )
        secants, span = remember_all(None, moves, changes, scale), float(np.median(stored["widths"] / scale))
    return QuasiNewtonState(
        **{name: stored[name] for name in _SAME_FIELDS},
        smoothness=smoothness,
        gradient=gradient,
        spread=Spread(stored["spread"]["covariance"], stored["spread"]["samples"]),
        secants=secants,
        span=span,
        least_pair_noise=0.0 if span else inf,
    )


def _as_calls(stored: dict[str, Any], setting: Setting) -> RegressionState:
    """Return the regression on the central differences that the pooled gradient was the mean of.

    Each of their points gets as many samples as the pool was worth.
    """
    x, typical, widths, domain = stored["x"], stored["typical"], stored["widths"], setting.domain
    variables = domain.movable[:BLOCK_VARIABLES] if domain.movable.size > BLOCK_VARIABLES else None
    region = Region.around(x, domain.directions(x, typical, variables), typical, variables, 1.0)
    region = replace(region, axes=np.diag(1 / (abs(region.basis).T / widths).max(axis=1).toarray()))
    moves = (
        domain.confine(x, np.vstack([0 * x, region.directions.T, -region.directions.T]), widths, variables)
        - x
    )
    values = moves @ stored["gradient"]["mean"] + (moves * _hessian_times(stored, moves)).sum(axis=1) / 2
    worth = np.median(
        variances(stored["spread"]["covariance"]) / (variances(stored["gradient"]["covariance"]) + TINY)
    )
    count = int(np.clip(worth, 1, 10 * stored["samples"]))
    archive = Archive.empty(region.dimension, 1).extended(
        moves @ region.dual, np.nan_to_num(stored["fun"]) + values[:, None], -1, count
    )
    return RegressionState(
        typical=typical,
        region=region,
        archive=replace(
            archive, noise=float(np.nan_to_num(stored["fun_stderr"]) * np.sqrt(stored["batch_size"]))
        ),
        holdout=None,
        kernel=np.array(QUADRATIC_KERNEL + KERNEL_PRIOR[2:]),
        until=None if variables is None else stored["diagnosis"]["calls"] + count * len(moves),
    )
