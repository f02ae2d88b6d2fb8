"""The Lagrangian's Hessian at the solution, from differences of gradients on fresh samples.

A BFGS metric is good enough to step by, but not to divide by.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .....arrays import Array
from .....sampling.sampler import Sampler
from ...assessment import Assessment
from ...constants import (
    COVARIANCE_VARIABLES,
    CURVATURE_GROUPS,
    CURVATURE_REACH,
    FLAT_MINIMUM,
    SECANT_WIDTH,
    SIGNIFICANT,
    TINY,
)
from ...estimates import quadratic_forms
from ...lagrangian import Lagrangian
from ..base import Curvature, Measurement, Unsupported
from .controls import fit_control
from .model import PoolModel
from .readings import Query

_INNER = 4
"""The differences reach one of this many parts of the way to the outer probes."""


def measure_curvature(model: PoolModel, lagrangian: Lagrangian, calls: int, sampler: Sampler) -> Measurement:
    """Measure the curvature along the face, and check that it holds as far out as x is uncertain."""
    here, source, domain = model.here, model.source, model.setting.domain
    if here.x.size > COVARIANCE_VARIABLES:
        raise Unsupported(f"They are computed for at most {COVARIANCE_VARIABLES} variables.")
    assessment = model.predict(lagrangian).assessment
    center, reach = _uncertain_axes(model, lagrangian, assessment)
    count, least = reach.shape[1], model.least_size // 2 if model.is_linear else model.least_size
    outer_cost, inner_cost = (2 * count + 1) * source.calls, (count + 1) * source.calls
    outer_size = max(least, calls // (10 * outer_cost))
    size = (calls - outer_size * outer_cost) // inner_cost
    if (groups := min(max(CURVATURE_GROUPS, 4 * min(here.x.size, CURVATURE_GROUPS)), size // least)) < 3:
        raise Unsupported("The budget is too small to measure the curvature at the solution.")
    outer_size = (calls - size // groups * groups * inner_cost) // outer_cost
    # Gradients that jump or share no noise need their span here too.
    lengths = np.abs(reach / here.scale[:, None]).max(axis=0)
    room = domain.room(center, reach)[0] / 2
    directions = reach * np.minimum(np.maximum(1 / _INNER, model.state.span / lengths), room)
    growth = lengths / np.abs(directions / here.scale[:, None]).max(axis=0)

    def ask(offsets: Array, combinations: Array, size: int) -> Query:
        points = domain.clip(center + np.vstack([0 * center, offsets]))
        return source.query(points, combinations, model.widths, sampler.fresh(size), size)

    one, base = np.eye(count), np.ones((count, 1))
    changes = np.vstack([np.hstack([-base, one]), np.eye(1, count + 1)])
    queries = [ask(directions.T, changes, size // groups) for _ in range(groups)]
    queries.append(ask(np.vstack([reach.T, -reach.T]), np.hstack([-2 * base, one, one]), outer_size))

    def columns(entries: Array) -> Array:
        return entries[: reach.size].reshape(count, -1).T

    def read(answers: Sequence[Any]) -> Curvature:
        *found, outer = model.reader.read(queries, answers, model.knowledge, lagrangian.weights)
        inner = [each for each in found if each is not None]
        if outer is None or len(inner) < (3 if model.knowledge.failures.at_random else groups):
            raise Unsupported("The oracle failed at points beside the solution.")
        by_group = np.array([columns(each.mean) for each in inner]) * growth
        scatter = (reach * by_group).sum(axis=1).std(axis=0, ddof=1) * np.sqrt(size // groups)
        if center is here.x:
            gradients = np.array([each.mean[reach.size :][: center.size] for each in inner])
            by_group = _controlled(by_group, gradients - lagrangian.weights @ lagrangian.jacobian, reach)
        images = by_group.mean(axis=0) + lagrangian.known_hessian_times(reach)
        levels = (reach * images).sum(axis=0)
        third = np.abs((reach * columns(outer.mean)).sum(axis=0))
        # One sample's third derivative is supposed to be as far from the mean's as its second is.
        third_error = np.maximum(
            np.linalg.norm(reach * columns(outer.stderr), axis=0),
            third * scatter / (np.abs(levels) + TINY) / np.sqrt(outer_size),
        )
        # The metric only guessed how far two standard errors reach.
        spread = np.sqrt(quadratic_forms(reach.T, assessment.gradient.covariance))
        constant = 2 * spread * (third - (1 + SIGNIFICANT) * third_error) <= FLAT_MINIMUM * levels**2
        return _from_groups(reach, images, by_group, bool(constant.all()))

    return Measurement([order.batch for order in model.orders(queries)], read)


def _from_groups(reach: Array, images: Array, by_group: Array, constant: bool) -> Curvature:
    def stderr(mixtures: Array) -> Array:
        levels = ((reach @ mixtures) * (by_group @ mixtures)).sum(axis=1)
        return np.asarray(levels.std(axis=0, ddof=1) / np.sqrt(len(by_group)))

    def coupling_noise(mixtures: Array) -> float:
        reduced = (reach @ mixtures).T @ by_group @ mixtures
        errors = (reduced + reduced.transpose(0, 2, 1)).var(axis=0, ddof=1) / (4 * len(by_group))
        return float(errors.sum() - errors.trace()) / len(errors)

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


def _uncertain_axes(model: PoolModel, lagrangian: Lagrangian, assessment: Assessment) -> tuple[Array, Array]:
    """Return a center, and the metric's axes along the face, each about two standard errors of x long."""
    here, domain, metric = model.here, model.setting.domain, model.undamped_metric(lagrangian)
    basis = assessment.frame.face.basis
    levels, rotation = np.linalg.eigh(basis.T @ np.array([metric @ u for u in basis.T]).T)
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
