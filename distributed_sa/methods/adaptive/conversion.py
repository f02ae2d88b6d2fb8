"""Today's state from those of formats 1 and 2, which are given as nested dicts.

A pooled gradient stays one, and a regression's archive becomes the store. A quadratic model becomes the
central differences that it was the mean of, each on as many samples as it was worth.
"""

from collections.abc import Callable
from dataclasses import replace
from math import sqrt
from typing import Any

import numpy as np

from ...arrays import Array
from ...problem.statistics import CVaR, OfMeans, Probability, Quantile
from . import tails
from .constants import (
    BLOCK_VARIABLES,
    COVARIANCE_VARIABLES,
    DIFFERENCED_VARIABLES,
    KERNEL_PRIOR,
    TINY,
    TRUST_RADIUS,
)
from .estimates import variances
from .estimators.base import Samples
from .estimators.pooled.model import PoolState
from .estimators.pooled.pool import Pool, Spread
from .estimators.pooled.secants import Secants, remember_all
from .estimators.regression.estimator import RegressionState
from .estimators.regression.fit import channels_for
from .estimators.regression.probes import least_chords
from .estimators.regression.region import Region
from .estimators.smoothness import KINDS, SMOOTH, Rounding, Smoothness
from .levels import Heat
from .margins import rows_in_play
from .method import AdaptiveMethod
from .state import AdaptiveState
from .statistics import Layout, Statistics
from .steps.linearization import Linearization
from .steps.restoration import project
from .store import Calls, Store
from .travel import Travel

Stored = dict[str, Any]
_QUADRATIC_KERNEL = (3.0, -4.0)
"""The Matérn length and variance for a stored fit that was a quadratic alone."""
_POOL_FIELDS = (
    "samples",
    "stride",
    "span",
    "pair_noise",
    "least_pair_noise",
    "pair_need",
    "unexplained",
    "jumped",
)


def from_format_1(stored: Stored, method: AdaptiveMethod) -> AdaptiveState:
    """That format held a pooled gradient, and either secants or a fitted Hessian."""
    setting, found, free = method.setting, stored["diagnosis"], method.reduction.free
    kind = ("smooth", "rounded", "kinked", "unshared").index(found["kind"].lower())
    tested = {
        "kind": KINDS[kind],
        "rounding": found["grain"],
        "width": found["width"],
    }
    smoothness = _smoothness(tested) if not setting.uses_grad and found["calls"] else None
    state = replace(
        method.start(), x=stored["x"][free], smoothness=smoothness, repeatable=found["repeatable"]
    )
    if stored["gradient"] is None:
        return state
    start = project(Linearization(setting.problem, setting.domain.start, stored["typical"][free])).x
    state = replace(state, start=start, confirmed=stored["confirmed"])
    differenced = kind == SMOOTH and BLOCK_VARIABLES < state.x.size <= DIFFERENCED_VARIABLES
    if stored["hessian"] is None or differenced:
        return _with_pool(state, stored | {"smoothness": tested}, method)
    if setting.uses_grad:
        here, moves = Linearization(setting.problem, state.x, scale := stored["scale"]), np.diag(scale)
        multipliers = here.split(stored["gradient"]["mean"]).multipliers
        changes = _hessian_times(stored["hessian"], moves) + here.hessian_times(multipliers, moves).T
        secants, span = remember_all(None, moves, changes, scale), float(np.median(stored["widths"] / scale))
        learnt = {
            "smoothness": tested,
            "secants": secants and vars(secants),
            "span": span,
            "least_pair_noise": 0.0,
        }
        return _with_pool(state, stored | learnt, method)
    sign = -1.0 if setting.problem.maximize else 1.0

    def means(moves: Array) -> Array:
        whole = method.reduction.expanded(moves, 0.0)
        rises = (whole * (stored["gradient"]["mean"] + _hessian_times(stored["hessian"], whole) / 2)).sum(
            axis=1
        )
        return np.asarray(sign * (np.nan_to_num(stored["fun"]) + rises)[:, None])

    worths = variances(stored["spread"]["covariance"]) / (variances(stored["gradient"]["covariance"]) + TINY)
    count = int(np.clip(np.median(worths), 1, 10 * stored["samples"]))
    noise = np.nan_to_num([stored["fun_stderr"] * sqrt(stored["batch_size"])])
    return _with_differences(
        state, method, stored["typical"][free], stored["widths"][free], means, count, noise
    )


def from_format_2(stored: Stored, method: AdaptiveMethod) -> AdaptiveState:
    """That format held the state of one of three models."""
    model, free = stored["model"], method.reduction.free
    state = replace(
        method.start(),
        x=stored["x"][free],
        start=None if stored["start"] is None else stored["start"][free],
        smoothness=stored["smoothness"] and _smoothness(stored["smoothness"]),
        repeatable=stored["repeatable"],
        confirmed=stored["confirmed"],
        gains=stored["gains"],
    )
    if model is None:
        return state
    if "archive" in model:
        return _with_archive(state, model, method) if model["archive"]["counts"].size else state
    if "bends" in model:
        return state if model["slopes"] is None else _with_statistics(state, model, method)
    return state if model["gradient"] is None else _with_pool(state, model, method)


def _smoothness(stored: Stored) -> Smoothness:
    kinds = np.array([KINDS.index(stored["kind"])])
    return Smoothness(kinds, np.array([stored["rounding"]]), np.array([stored["width"]]))


def _hessian_times(hessian: Stored, moves: Array) -> Array:
    """Multiply rows by a fit of format 1, which is an upper triangle or a diagonal."""
    size, entries = hessian["size"], hessian["entries"]
    if hessian["covariance"].ndim == 1:
        return np.asarray(moves * entries)
    matrix, (rows, columns) = np.zeros((size, size)), np.triu_indices(size)
    matrix[rows, columns] = matrix[columns, rows] = entries
    return np.asarray(moves @ matrix)


def _with_pool(state: AdaptiveState, stored: Stored, method: AdaptiveMethod) -> AdaptiveState:
    free, sign = method.reduction.free, -1.0 if method.setting.problem.maximize else 1.0

    def reduced(covariance: Array) -> Array:
        return covariance[free] if covariance.ndim == 1 else covariance[np.ix_(free, free)]

    secants, spread = stored["secants"], stored["spread"]
    pool = PoolState(
        **{name: stored[name] for name in _POOL_FIELDS if name in stored},
        typical=stored["typical"][free],
        scale=stored["scale"][free],
        rounding=Rounding(stored["smoothness"]["rounding"], stored["smoothness"]["width"]),
        means=np.array([sign * np.nan_to_num(stored["fun"])]),
        worth=1.0,
        deviation=stored["fun_stderr"],
        pool=Pool(sign * stored["gradient"]["mean"][None, free], reduced(stored["gradient"]["covariance"])),
        spread=Spread(reduced(spread["covariance"]), spread.get("dof", spread.get("samples"))),
        unchecked=None,
        secants=secants and Secants(secants["moves"][:, free], secants["changes"][:, free]),
        curvature=stored["bend"],
        loss=stored["leak"],
    )
    if not (common := stored.get("common")):
        return replace(state, estimator=pool, radius=stored["radius"])
    samples = Samples(common["first"], common["size"])
    pool = replace(pool, unchecked=common["unchecked"])
    return replace(state, estimator=pool, radius=stored["radius"], travel=Travel(samples, samples, state.x))


def _with_archive(state: AdaptiveState, stored: Stored, method: AdaptiveMethod) -> AdaptiveState:
    archive, old, holdout = stored["archive"], stored["region"], stored["holdout"]
    free = method.reduction.free
    assert state.layout is not None
    statistics, typical = Statistics(method.setting.problem, state.layout), stored["typical"][free]
    points = (old["center"] + archive["offsets"] @ old["basis"].T)[:, free]
    points = np.where(method.setting.problem.integers, np.rint(points), points)
    values, calls = statistics.sign * archive["values"], []
    for rows in np.split(np.arange(len(points)), np.flatnonzero(np.diff(archive["groups"])) + 1):
        first, size = max(int(archive["groups"][rows[0]]), 0), int(archive["counts"][rows[0]])
        errors = archive["errors"][rows]
        draws = None if np.isnan(errors).all() else errors.T[..., None]
        calls.append(Calls(points[rows], first, size, values[rows], archive["values"][rows, 0], draws))
    store = Store(tuple(calls), np.array([archive["noise"]]), np.nan_to_num(values[-1]))
    variables = None if old["variables"] is None else (np.cumsum(free) - 1)[old["variables"]]
    basis = method.setting.domain.whole_directions(old["center"][free], typical, variables)
    region = Region.around(old["center"][free], basis, typical, variables, method.options.initial_radius)
    if old["axes"].shape == region.axes.shape:
        region = replace(region, axes=region.dual.T @ (old["basis"] @ old["axes"])[free])
    common = holdout and Samples(holdout["common"], holdout["size"])
    own = RegressionState(
        typical=typical,
        region=region.reaching(least_chords(statistics.problem, region)),
        common=common,
        newest=calls[-1].first,
        until=stored["until"],
        next_block=stored["next_block"],
    )
    if holdout and np.isfinite(holdout["value"]):
        best, gain = holdout["best"][free], float(np.nan_to_num(holdout["first_value"] - holdout["value"]))
        means = np.array([statistics.sign * holdout["value"]])
        state = replace(
            state, travel=Travel(common, Samples(holdout["second"], common.size), best, means, gain)
        )
    else:
        own = replace(own, common=None)
    return _with_regression(replace(state, store=store), statistics, own, stored["kernel"], stored["notch"])


def _with_regression(
    state: AdaptiveState, statistics: Statistics, own: RegressionState, kernel: Array, shape: float = 0.0
) -> AdaptiveState:
    chosen = rows_in_play(statistics, state.store, state.binding)
    channels = channels_for(statistics, chosen, state.x, state.store.levels, own.typical)
    own = replace(own, channels=tuple(replace(each, kernel=kernel, shape=shape) for each in channels))
    return replace(state, chosen=chosen, estimator=own, radius=TRUST_RADIUS)


def _with_differences(
    state: AdaptiveState,
    method: AdaptiveMethod,
    typical: Array,
    widths: Array,
    means: Callable[[Array], Array],
    count: int,
    noise: Array,
) -> AdaptiveState:
    """Store central differences over the `widths`, where `means` gives the features after any moves."""
    setting, x, domain = method.setting, state.x, method.setting.domain
    assert state.layout is not None
    statistics = Statistics(setting.problem, state.layout)
    variables = domain.movable[:BLOCK_VARIABLES] if domain.movable.size > BLOCK_VARIABLES else None
    region = Region.around(x, domain.whole_directions(x, typical, variables), typical, variables, 1.0)
    region = replace(region, axes=np.diag(1 / (abs(region.basis).T / widths).max(axis=1).toarray()))
    points = domain.confine(
        x, np.vstack([0 * x, region.directions.T, -region.directions.T]), widths, variables
    )
    points = np.where(domain.integers, np.rint(points), points)
    values = means(points - x)
    calls = Calls(points, 0, count, values, statistics.objective(points, values))
    own = RegressionState(typical=typical, region=region, until=None if variables is None else 0)
    state = replace(state, store=Store((calls,), noise, np.nan_to_num(values[0])))
    return _with_regression(state, statistics, own, np.array(_QUADRATIC_KERNEL + KERNEL_PRIOR[2:]))


def _with_statistics(state: AdaptiveState, stored: Stored, method: AdaptiveMethod) -> AdaptiveState:
    """Convert the model of format 2 that held the statistics' means, slopes and second differences."""
    problem, free = method.setting.problem, method.reduction.free
    levels, slopes = stored["levels"], stored["slopes"]
    counted = {each.name for each in problem.statistics if isinstance(each, Probability)}
    layout = Layout(stored["layout"]["shapes"], tuple(sorted(counted & {*stored["layout"]["whole"]})))
    statistics, deviations = Statistics(problem, layout), np.sqrt(levels["spreads"])
    mapping, shifts, noise = _feature_map(statistics, deviations)
    multipliers = np.append(1.0, stored["multipliers"][len(problem.constraints) :])
    binding = np.flatnonzero(multipliers)
    state = replace(state, layout=layout, binding=binding)
    means, typical = levels["means"] @ mapping + shifts, stored["typical"][free]
    count = max(int(np.median(slopes["worth"])), 1)
    worths = np.where(deviations == 0, np.inf, levels["spreads"] / (levels["variances"] + TINY))
    if problem.noisy and (worth := int(np.fmin(worths, levels["samples"]).min())) > 2:
        blocks = means + np.outer([1, -1], np.sqrt(levels["variances"]) @ mapping)
        state = replace(state, heats=(Heat(state.x[None], blocks[:, None], worth),))
    if not method.setting.uses_grad:

        def after(moves: Array) -> Array:
            whole = method.reduction.expanded(moves, 0.0)
            return np.asarray(
                means + (whole @ slopes["means"].T + _second_differences(stored, whole) / 2) @ mapping
            )

        return _with_differences(state, method, typical, stored["widths"][free], after, count, noise)
    means = np.nan_to_num(means)
    calls = Calls(state.x[None], 0, count, means[None], statistics.objective(state.x[None], means[None]))
    store = Store((calls,), noise, means)
    in_means = statistics.derivatives(state.x, means, binding, typical)[0]
    draws = mapping @ (multipliers[binding] @ in_means) @ slopes["errors"] / sqrt(len(slopes["errors"]))
    covariance = draws.T @ draws if state.x.size <= COVARIANCE_VARIABLES else (draws**2).sum(axis=0)
    pool = Pool(mapping.T @ slopes["means"], covariance)
    own = PoolState(
        typical=typical,
        scale=typical,
        means=means,
        worth=count,
        pool=pool,
        spread=Spread(count * covariance, len(draws)),
        samples=count,
        unchecked=None,
    )
    return replace(
        state,
        store=store,
        chosen=rows_in_play(statistics, store, binding),
        estimator=own,
        radius=stored["radius"],
    )


def _feature_map(statistics: Statistics, deviations: Array) -> tuple[Array, Array, Array]:
    """Return M and s such that the features are `former` @ M + s, and their noise from the former ones'.

    Each statistic had features of its own. A tail had one, which is split as for a normal output. A limit on
    a whole-valued output's probability counted events, which say nothing of its quantile.
    """
    mapping, start = np.zeros((deviations.size, statistics.size)), 0
    shifts, noise = np.zeros((2, statistics.size))
    for term in statistics.terms:
        places = np.arange(term.features.start, term.features.stop)
        if isinstance(term.stated, OfMeans):
            places = np.concatenate([statistics.places_of(name) for name in statistics.layout.shapes])
        tail = term.modelled if isinstance(term.modelled, Quantile | CVaR) else None
        places = places if tail is None else places[:1]
        own = start + np.arange(places.size)
        mapping[:, places], start = 0.0, start + places.size
        mapping[own, places], noise[places] = 1.0, deviations[own]
        if tail is not None:
            noise[places] /= tails.normal_deviation(tail)
            shifts[term.features] = tails.normal_score(tail) * noise[places] * [-1, 1]
            if term.modelled is not term.stated and tail.name in statistics.layout.whole:
                shifts[term.features] = np.nan
    return mapping, shifts, noise


def _second_differences(stored: Stored, moves: Array) -> Array:
    """Return d'Hd for each move and former feature, with the least Hessians that fit the stored a'Hb."""
    bends, scale = stored["bends"], stored["widths"]
    left, right, moves = bends["left"] / scale, bends["right"] / scale, moves / scale
    kernel = ((left @ left.T) * (right @ right.T) + (left @ right.T) * (right @ left.T)) / 2
    weights = np.linalg.lstsq(kernel + 0.1 * np.diag(kernel.diagonal()), bends["values"])[0]
    return np.asarray(((moves @ left.T) * (moves @ right.T)) @ weights)
