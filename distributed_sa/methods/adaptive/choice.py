"""Which estimator serves a run. That follows from the oracle and the size of the problem alone.

`grad` goes to the pool. Values go to the regression, which needs no smoothness. Where a budget can pool many
gradients, narrow differences are more efficient, so a short test then asks whether they are valid.
"""

from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...problem import Problem
from ...sampling.sampler import Sampler
from ..base import Rounds
from .allocation import Allowance
from .constants import (
    AMPLE_GRADIENTS,
    BLOCK_VARIABLES,
    DENSE_STATISTICS,
    DIFFERENCED_VARIABLES,
    FEW_VARIABLES,
    JITTER,
    POOLED_GRADIENTS,
    REGRESSION_VARIABLES,
    SMALL_SHARE,
    TRUST_RADIUS,
)
from .estimators.base import Estimator
from .estimators.pooled.estimator import Pooled
from .estimators.pooled.model import PoolState
from .estimators.pooled.secants import remember_all
from .estimators.regression.estimator import Regression, RegressionState, first_state
from .estimators.smoothness import (
    KINKED,
    LINE_POINTS,
    ROUNDED,
    SMOOTH,
    Rounding,
    Smoothness,
    classified,
    line_near,
)
from .iterate import Iterate, with_layout
from .orders import Arrival, Order, Role, values_at, with_role
from .parcels import exchange
from .scaling import scale_at, search_scale, shrunk_to, typical_scale
from .setting import Setting
from .statistics import is_plain
from .steps.lattice import settled
from .steps.trust_region import NO_MOVE
from .travel import Travel


def refuse_unfit(estimator: str, problem: Problem) -> None:
    whole = problem.integers.any()
    if whole and problem.oracle.fun is None:
        raise InputError("Whole points are compared by their values, so integer variables need fun.")
    if whole or not is_plain(problem):
        kind = "integer variables" if whole else "noisy constraints or an objective other than a mean"
        if problem.x0.size > DENSE_STATISTICS:
            raise InputError(
                f"A problem with {kind} may have at most {DENSE_STATISTICS} variables; "
                f"got {problem.x0.size:,}."
            )
        if estimator == "gaussian" or (whole and estimator == "narrow"):
            raise InputError(f"estimator={estimator!r} doesn't apply with {kind}. Use 'auto' or 'wide'.")
    if estimator != "auto" and problem.oracle.grad is not None:
        raise InputError(f"estimator={estimator!r} makes gradients from values. Remove it, or remove grad.")
    limited = np.isfinite([problem.lower, problem.upper]).any() or problem.constraints.kept.any()
    if estimator == "gaussian" and limited:
        raise InputError(
            "estimator='gaussian' probes in unbounded directions, so it can't keep to bounds or to "
            "constraints marked keep_feasible. Use estimator='auto'."
        )
    if estimator == "narrow" and problem.x0.size > DIFFERENCED_VARIABLES:
        raise InputError(
            f"estimator='narrow' takes at most {DIFFERENCED_VARIABLES:,} variables; got {problem.x0.size:,}. "
            "Use estimator='auto'."
        )


def with_estimator(iterate: Iterate, allowance: Allowance, sampler: Sampler) -> Rounds[Iterate]:
    """Return the iterate with the estimator that suits it now. The first may need a test of the oracle."""
    setting, own = iterate.setting, iterate.state.estimator
    if own is None:
        return (yield from _first(iterate, allowance, sampler))
    if isinstance(own, RegressionState) and own.until is not None:
        if allowance.spent < own.until or allowance.left <= 2 * own.region.dimension:
            return iterate
        state = first_state(setting, iterate.state.x, own.typical, allowance, own.next_block)
        block = Regression(iterate.knowledge, iterate.state.x, replace(state, since=sampler.fresh(0)))
        return _begun(iterate, block, False, allowance, sampler)
    if not _has_choice(setting):
        return iterate
    if isinstance(iterate.estimator, Regression):
        return _after_regression(iterate, iterate.estimator, allowance, sampler)
    assert isinstance(iterate.estimator, Pooled)
    return _after_differences(iterate, iterate.estimator, allowance, sampler)


def _has_choice(setting: Setting) -> bool:
    return not (setting.uses_grad or setting.problem.integers.any()) and setting.options.estimator == "auto"


def _first(iterate: Iterate, allowance: Allowance, sampler: Sampler) -> Rounds[Iterate]:
    setting, problem, x = iterate.setting, iterate.problem, iterate.state.x
    typical, option = shrunk_to(problem, x, typical_scale(problem)), setting.options.estimator
    scale, dimension = scale_at(problem, typical, x), setting.domain.movable.size
    pooled, rounding = setting.uses_grad or option in ("narrow", "gaussian"), Rounding()
    many = option == "auto" and dimension > REGRESSION_VARIABLES and x.size <= DIFFERENCED_VARIABLES
    many = many and (dimension > BLOCK_VARIABLES or _affords_pool(allowance.asked, allowance))
    testable = not setting.uses_grad and not problem.integers.any() and allowance.left >= 8 * (dimension + 1)
    if testable and (pooled or many):
        size = allowance.count(_test_samples(allowance), LINE_POINTS, least=2)
        line = replace(_line(iterate, scale, size, sampler), awaited=1)
        (arrival,), pending = yield from exchange([line], (), -1, allowance.left // 2, sampler, wait=False)
        iterate = with_smoothness(
            with_layout(iterate.changed(pending=pending), [arrival.answer]), arrival, scale
        )
        if (found := iterate.state.smoothness) is not None:
            own = iterate.statistics.features_of(iterate.state.chosen, x, np.ones(iterate.statistics.size))
            pooled = pooled or found.kind(own & ~iterate.statistics.excess) == SMOOTH
            rounding = found.rounding(own)
    if not pooled:
        state = first_state(setting, x, shrunk_to(problem, x, search_scale(problem)), allowance)
        return _begun(iterate, Regression(iterate.knowledge, x, state), True, allowance, sampler)
    # The start may be a maximum, or tie variables in a kink.
    jittered = setting.domain.clip(x + setting.domain.line(x, JITTER * scale, sampler.generator()))
    point = settled(problem, jittered, scale)
    fresh = PoolState(typical=typical, scale=scale, rounding=rounding)
    pool = Pooled(iterate.knowledge, point.x if point.feasible else x, fresh)
    return _begun(iterate, pool, True, allowance, sampler)


def _begun(
    iterate: Iterate, estimator: Estimator, travelling: bool, allowance: Allowance, sampler: Sampler
) -> Iterate:
    if sampler.asynchronous and isinstance(estimator, Pooled):
        # On common samples every step would wait for one particular call.
        estimator, travelling = estimator.on_fresh_samples(restart=False), False
    travel = Travel.begun(estimator.here.x, estimator.travel_size(allowance), sampler) if travelling else None
    return iterate.changed(estimator, radius=estimator.radii.first, travel=travel, confirmed=0)


def smoothness_test(iterate: Iterate, allowance: Allowance, sampler: Sampler) -> list[Order]:
    """Return the test of the oracle's values, once differences would be affordable and worth having."""
    state, regression = iterate.state, iterate.estimator
    if (
        state.smoothness is not None
        or with_role(state.pending, Role.LINE)
        or not _has_choice(iterate.setting)
    ):
        return []
    if not (iterate.ready and isinstance(regression, Regression)) or regression.state.until is not None:
        return []
    # Only the samples in a tail say anything of its gradient.
    cost = (regression.state.region.dimension + 1) / iterate.statistics.tail_shares[state.chosen].min()
    if not _affords_pool(cost, allowance) or not _has_arrived(iterate, regression, allowance):
        return []
    # Of three samples that either fail or don't, two always agree.
    return [_line(iterate, regression.here.scale, max(_test_samples(allowance), 3), sampler)]


def _affords_pool(cost: float, allowance: Allowance) -> bool:
    """Without a barrier, all workers draw samples for as long as a step waits for its own."""
    return allowance.left >= POOLED_GRADIENTS * max(cost, allowance.workers)


def _after_regression(
    iterate: Iterate, regression: Regression, allowance: Allowance, sampler: Sampler
) -> Iterate:
    """Hand the point, the scales and the curvature to the pool, if the test has shown differences valid."""
    if not (iterate.state.just_tested and iterate.ready):
        return iterate
    setting, scale, found = iterate.setting, regression.here.scale, iterate.state.smoothness
    tested, lagrangian, features = iterate.noting(just_tested=False), iterate.free.lagrangian, iterate.in_play
    if found is None or found.kind(features) != SMOOTH:
        return tested
    hessian, movable = regression.metric(lagrangian, TRUST_RADIUS) / scale, setting.domain.movable
    if lagrangian.outer_hessian is not None:
        hessian = hessian - scale[:, None] * lagrangian.outer_hessian
    secants = remember_all(None, np.diag(scale)[movable], np.asarray(hessian[movable]), scale)
    pool = PoolState(typical=scale, scale=scale, rounding=found.rounding(features), secants=secants)
    return _begun(tested, Pooled(tested.knowledge, regression.here, pool), True, allowance, sampler)


def _has_arrived(iterate: Iterate, regression: Regression, allowance: Allowance) -> bool:
    """Tell whether travel is over, and the region holds a minimum or has had its share of an ample budget."""
    state, lagrangian, dimension = iterate.state, iterate.free.lagrangian, regression.state.region.dimension
    if state.travel is not None and not state.travel.finished:
        return False
    failing = state.store.failed[-dimension - 2 :].any() or state.failures.at_random
    if failing or regression.is_flat(lagrangian) or regression.fit.cliffs.any():
        return False
    if state.travel is not None or regression.surrounds_minimum(lagrangian):
        return True
    ample = allowance.left >= AMPLE_GRADIENTS * (dimension + 1)
    return ample and allowance.spent >= SMALL_SHARE * allowance.budget


def _after_differences(iterate: Iterate, pool: Pooled, allowance: Allowance, sampler: Sampler) -> Iterate:
    """Go back to the regression once differences prove invalid."""
    state, found = iterate.state, iterate.state.smoothness
    if not (iterate.ready or state.failures.lately):
        return iterate
    smooth, stuck = (
        not iterate.ready or found is None or found.kind(iterate.in_play) == SMOOTH,
        state.radius < NO_MOVE,
    )
    failing = not iterate.ready or stuck or iterate.prediction.flat or state.failures.at_random
    if iterate.setting.domain.movable.size <= REGRESSION_VARIABLES and not failing:
        early = allowance.spent <= allowance.budget / 2
        failing = pool.state.jumped or (early and _misses_a_variable(iterate, pool))
    if smooth and not failing:
        return iterate
    if smooth and state.layout is not None:
        iterate = iterate.changed(smoothness=Smoothness.all_of(KINKED, iterate.statistics.size))
    begun = first_state(iterate.setting, state.x, pool.here.scale, allowance)
    return _begun(iterate, Regression(iterate.knowledge, state.x, begun), stuck, allowance, sampler)


def _misses_a_variable(iterate: Iterate, pool: Pooled) -> bool:
    """Tell whether differences show no effect at all of some variable, as on the step of a staircase."""
    assessment = iterate.prediction.assessment
    gradient, constrained = assessment.gradient, abs(assessment.here.matrix).sum(axis=0) > 0
    without_effect = (gradient.mean == 0) & (gradient.variances == 0) & ~constrained
    noisy = gradient.variances.any() or pool.state.deviation > 0
    return bool(noisy and without_effect[iterate.setting.domain.movable].any())


def _test_samples(allowance: Allowance) -> int:
    wanted = max(3, min(allowance.budget // 500, 12), allowance.spent // 1000)
    most = min(int(SMALL_SHARE * allowance.left), allowance.most) // LINE_POINTS
    return max(2, min(wanted, most))


def _line(iterate: Iterate, scale: Array, size: int, sampler: Sampler) -> Order:
    points = line_near(iterate.setting.domain, iterate.state.x, scale, sampler.generator())
    return values_at(Role.LINE, points, size, sampler)


def with_smoothness(iterate: Iterate, line: Arrival, scale: Array) -> Iterate:
    """Note which features are smooth along a random line near the point."""
    setting, problem, x = iterate.setting, iterate.problem, iterate.state.x
    if iterate.state.layout is None:
        return iterate
    statistics = iterate.statistics
    if (setting.input_spacing(x) > 1e-10 * scale).any():
        # Evenly spaced points can keep time with a rounded input, and hide it.
        return iterate.changed(smoothness=Smoothness.all_of(ROUNDED, statistics.size))
    # A linear output is common where something else curves or binds. Among many variables a kink would show.
    linear = iterate.state.chosen.size > 1 or statistics.terms[0].features.stop - statistics.leading[0] > 1
    linear = linear or not problem.constraints.linear.all() or x.size > FEW_VARIABLES
    features = statistics.features(line.answer, line.order.batch.first, smoothed=False)
    return iterate.changed(smoothness=classified(features, linear, iterate.state.store.noise > 0))
