"""The Lagrangian's Hessian at the solution, from differences of gradients on fresh samples.

A BFGS metric is good enough to step by, but not to divide by.
"""

from typing import TYPE_CHECKING

import numpy as np

from ....arrays import Array
from ....sampling.sampler import Sampler
from ...base import Rounds
from ..constants import (
    COVARIANCE_VARIABLES,
    CURVATURE_GROUPS,
    CURVATURE_REACH,
    FLAT_MINIMUM,
    SECANT_WIDTH,
    SIGNIFICANT,
    TINY,
)
from ..estimates import quadratic_forms
from .base import Curvature, Unsupported
from .controls import fit_control
from .gradients import Request, draw

if TYPE_CHECKING:
    from .quasi_newton import QuasiNewton

_INNER = 4


def measure_curvature(model: "QuasiNewton", calls: int, sampler: Sampler) -> Rounds[Curvature]:
    """Measure the curvature along the face, and check that it holds as far out as x is uncertain."""
    here, source, domain = model.here, model.source, model.setting.domain
    if here.x.size > COVARIANCE_VARIABLES:
        raise Unsupported(f"They are computed for at most {COVARIANCE_VARIABLES} variables.")
    center, reach = _uncertain_axes(model)
    count, least = reach.shape[1], source.least_size // 2
    outer_cost, inner_cost = (2 * count + 1) * source.calls, (count + 1) * source.calls
    outer_size = max(least, calls // (10 * outer_cost))
    size = (calls - outer_size * outer_cost) // inner_cost
    if (groups := min(max(CURVATURE_GROUPS, 4 * min(here.x.size, CURVATURE_GROUPS)), size // least)) < 3:
        raise Unsupported("The budget is too small to measure the curvature at the solution.")
    # Gradients that jump or share no noise need their span here too.
    lengths = np.abs(reach / here.scale[:, None]).max(axis=0)
    room = domain.room(center, reach)[0] / 2
    directions = reach * np.minimum(np.maximum(1 / _INNER, model.state.span / lengths), room)

    def ask(offsets: Array, combinations: Array, size: int) -> Request:
        points = domain.clip(center + np.vstack([0 * center, offsets]))
        return source.request(points, combinations, model.widths, sampler.fresh(size), size)

    one, base = np.eye(count), np.ones((count, 1))
    changes = np.vstack([np.hstack([-base, one]), np.eye(1, count + 1)])
    requests = [ask(directions.T, changes, size // groups) for _ in range(groups)]
    requests.append(ask(np.vstack([reach.T, -reach.T]), np.hstack([-2 * base, one, one]), outer_size))
    if (answers := (yield from draw(requests))) is None:
        raise Unsupported("The oracle failed at points beside the solution.")

    def columns(entries: Array) -> Array:
        return entries[: reach.size].reshape(count, -1).T

    growth = lengths / np.abs(directions / here.scale[:, None]).max(axis=0)
    by_group = np.array([columns(each.mean) for each in answers[:-1]]) * growth
    scatter = (reach * by_group).sum(axis=1).std(axis=0, ddof=1) * np.sqrt(size // groups)
    if center is here.x:
        gradients = np.array([each.mean[reach.size :][: center.size] for each in answers[:-1]])
        by_group = _controlled(by_group, gradients - model.assessment.gradient.mean, reach)
    images = by_group.mean(axis=0) + here.hessian_times(model.assessment.split.multipliers, reach)
    turn = np.abs((reach * columns(answers[-1].mean)).sum(axis=0))
    own_noise = np.linalg.norm(reach * columns(answers[-1].stderr), axis=0)
    # One sample's third derivative is supposed to be as far from the mean's as its second is.
    levels = (reach * images).sum(axis=0)
    own_noise = np.maximum(own_noise, turn * scatter / (np.abs(levels) + TINY) / np.sqrt(outer_size))
    turn -= (1 + SIGNIFICANT) * own_noise

    def stderr(mixtures: Array) -> Array:
        levels = ((reach @ mixtures) * (by_group @ mixtures)).sum(axis=1)
        return np.asarray(levels.std(axis=0, ddof=1) / np.sqrt(groups))

    def coupling_noise(mixtures: Array) -> float:
        reduced = (reach @ mixtures).T @ by_group @ mixtures
        errors = (reduced + reduced.transpose(0, 2, 1)).var(axis=0, ddof=1) / (4 * groups)
        return float(errors.sum() - errors.trace()) / len(errors)

    # The metric only guessed how far two standard errors reach.
    spread = np.sqrt(quadratic_forms(reach.T, model.assessment.gradient.covariance))
    constant = bool((2 * spread * turn <= FLAT_MINIMUM * levels**2).all())
    return Curvature(reach, images, stderr, coupling_noise, constant)


def _controlled(by_group: Array, errors: Array, reach: Array) -> Array:
    """Take from each group's images what the `errors` of its gradient explain."""
    flat, reduced = by_group.reshape(len(errors), -1), reach.T @ by_group
    sizes = (reduced**2).mean(axis=0).diagonal() ** 0.25
    if not sizes.all():
        return by_group
    centred = np.hstack([(reduced - reduced.mean(axis=0)).reshape(len(errors), -1), flat - flat.mean(axis=0)])
    weights = np.pad(1 / np.outer(sizes, sizes).ravel(), (0, reach.size))
    offset = -errors.mean(axis=0)
    if (control := fit_control(errors + offset, offset, centred, len(errors), weights)) is None:
        return by_group
    mean = flat.mean(axis=0) + control.response[-reach.size :] @ offset
    return np.asarray((mean + control.residuals[:, -reach.size :]).reshape(by_group.shape))


def _uncertain_axes(model: "QuasiNewton") -> tuple[Array, Array]:
    """Return a center, and the metric's axes along the face, each about two standard errors of x long."""
    assessment, here, domain = model.assessment, model.here, model.setting.domain
    basis = assessment.frame.face.basis
    levels, rotation = np.linalg.eigh(basis.T @ np.array([model.metric @ u for u in basis.T]).T)
    axes = basis @ rotation * here.scale[:, None]
    spread = np.sqrt(quadratic_forms(axes.T, assessment.gradient.covariance))
    least = min(max(SECANT_WIDTH, 400 * float(np.max(model.widths / here.scale))), CURVATURE_REACH)
    axes, center = axes * np.clip(2 * spread / levels, least, CURVATURE_REACH), here.x
    if (room := np.minimum(*domain.room(center, axes))).min() < SECANT_WIDTH:
        # A limit touches the solution without surely binding.
        center = domain.inset(center, 2 * np.abs(axes).max(axis=1) + least * here.scale)
        room = np.minimum(*domain.room(center, axes))
    if room.min() < 1e-6:
        raise Unsupported("The limits leave no room to measure the curvature at the solution.")
    return center, np.asarray(axes * np.minimum(1.0, room / 2))
