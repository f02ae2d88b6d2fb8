"""Which model serves a run, and when one takes over from the other.

Statistics other than one mean, noisy constraints and integers go to the SQP model, in the last case after
`relaxation`. Otherwise `grad` goes to the quasi-Newton model. Values go to the regression, which needs no
smoothness. Where a budget can pool many gradients, narrow differences are more efficient, so a short test
then asks whether they are valid.
"""

from dataclasses import replace

import numpy as np

from ....arrays import Array
from ....errors import InputError
from ....problem import Problem
from ....problem.statistics import Mean
from ....sampling.sampler import Sampler
from ...base import Rounds
from ..allocation import Allowance
from ..constants import (
    AMPLE_GRADIENTS,
    DIFFERENCED_VARIABLES,
    MOST_LEAK,
    NOISY_PAIRS,
    POOLED_GRADIENTS,
    REGRESSION_VARIABLES,
    RETEST_GROWTH,
    SMALL_SHARE,
    SQP_VARIABLES,
    TRUST_RADIUS,
)
from .base import Model, Setting
from .quasi_newton import QuasiNewton, QuasiNewtonState
from .regression import Regression, RegressionState, begin_regression
from .relaxation import goes_on_relaxed, handed_over, may_relax
from .scaling import scale_at, search_scale, shrunk_to, typical_scale
from .secants import remember_all
from .smoothness import LINE_POINTS, Kind, Smoothness, measure_smoothness
from .sqp.model import SQP, begin_sqp
from .sqp.state import SQPState

ModelState = RegressionState | QuasiNewtonState | SQPState


def needs_sqp(problem: Problem) -> bool:
    return bool(problem.noisy or not isinstance(problem.objective, Mean | None) or problem.integers.any())


def refuse_unfit(estimator: str, problem: Problem) -> None:
    if needs_sqp(problem):
        kind = (
            "integer variables"
            if problem.integers.any()
            else "noisy constraints or an objective other than a mean"
        )
        if problem.oracle.fun is None:
            raise InputError("Whole points are compared by their values, so integer variables need fun.")
        if problem.x0.size > SQP_VARIABLES:
            raise InputError(
                f"A problem with {kind} may have at most {SQP_VARIABLES} variables; got {problem.x0.size:,}."
            )
        if estimator in ("narrow", "gaussian"):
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


def open_model(setting: Setting, x: Array, state: ModelState) -> Model:
    if isinstance(state, SQPState):
        return SQP(setting, x, state)
    return (
        Regression(setting, x, state)
        if isinstance(state, RegressionState)
        else QuasiNewton(setting, x, state)
    )


def first_model(
    setting: Setting, x: Array, allowance: Allowance, sampler: Sampler
) -> Rounds[tuple[Model, Smoothness | None]]:
    """Return the model that a run begins with, and what a test of the oracle showed if one was made."""
    problem, estimator = setting.problem, setting.options.estimator
    if needs_sqp(problem):
        if may_relax(problem):
            model = begin_regression(
                setting, x, shrunk_to(problem, x, search_scale(problem)), True, allowance, sampler
            )
            if goes_on_relaxed(model, allowance):
                return model, None
        return begin_sqp(setting, x), None
    typical, found = shrunk_to(problem, x, typical_scale(problem)), None
    scale, gradient_calls = scale_at(problem, typical, x), setting.domain.movable.size + 1
    differenced = estimator in ("narrow", "gaussian")
    many = (
        estimator == "auto" and gradient_calls - 1 > REGRESSION_VARIABLES and x.size <= DIFFERENCED_VARIABLES
    )
    affordable = allowance.left >= 8 * gradient_calls
    if problem.oracle.grad is None and (differenced or many) and affordable:
        found = yield from measure_smoothness(setting, x, scale, _test_samples(allowance), sampler)
        differenced = differenced or found.kind is Kind.SMOOTH
    if problem.oracle.grad is None and not differenced:
        return begin_regression(
            setting, x, shrunk_to(problem, x, search_scale(problem)), True, allowance, sampler
        ), found
    state = QuasiNewtonState(
        typical=typical, scale=scale, radius=setting.options.initial_radius, smoothness=found or Smoothness()
    )
    return QuasiNewton(setting, x, state), found


def reconsider(
    setting: Setting, model: Model, tested: Smoothness | None, allowance: Allowance, sampler: Sampler
) -> Rounds[tuple[Model, Smoothness | None]]:
    """Return the model to go on with, and the latest test of the oracle."""
    if isinstance(model, Regression) and setting.problem.integers.any():
        return model if goes_on_relaxed(model, allowance) else handed_over(model, sampler.generator()), tested
    if (
        setting.problem.oracle.grad is not None
        or setting.options.estimator != "auto"
        or isinstance(model, SQP)
        or model.prediction is None
    ):
        return model, tested
    x, scale = model.here.x, model.here.scale
    if isinstance(model, Regression):
        affordable = allowance.left >= POOLED_GRADIENTS * (model.state.region.dimension + 1)
        if tested is None and affordable and _has_arrived(model, allowance):
            # Of three samples that either fail or don't, two always agree.
            size = max(_test_samples(allowance), 3)
            noisy = model.state.holdout is None or model.state.holdout.noisy
            tested = yield from measure_smoothness(setting, x, scale, size, sampler, noisy=noisy)
            if tested.kind is Kind.SMOOTH:
                return _with_differences(setting, model, tested), tested
        return model, tested
    assert isinstance(model, QuasiNewton)
    # A few samples can miss a kink, so the test is repeated with more as the run grows.
    size, rough = _test_samples(allowance), model.stuck or model.prediction.flat
    due = (
        RETEST_GROWTH * max(model.state.smoothness.calls, size * LINE_POINTS)
        <= allowance.spent
        <= allowance.budget / 2
    )
    if due and not rough and size * LINE_POINTS <= allowance.left * SMALL_SHARE:
        tested = yield from measure_smoothness(setting, x, scale, size, sampler)
        rough = tested.kind is not Kind.SMOOTH
        model = model.changed(smoothness=tested)
    # Where carrying loses much of the pool at each step, the regression makes more of the calls.
    state, dimension = model.state, setting.domain.movable.size
    leaky = state.leak > MOST_LEAK and state.pair_need > NOISY_PAIRS * (dimension + 2)
    if dimension <= REGRESSION_VARIABLES and allowance.spent <= allowance.budget / 2:
        rough = rough or leaky or _misses_a_variable(model)
    rough = rough or (state.jumped and dimension <= REGRESSION_VARIABLES)
    if rough:
        tested = replace(
            tested or Smoothness(),
            kind=Kind.KINKED if tested is None or tested.kind is Kind.SMOOTH else tested.kind,
        )
        return begin_regression(setting, x, scale, model.stuck, allowance, sampler), tested
    return model, tested


def _misses_a_variable(model: QuasiNewton) -> bool:
    """Tell whether differences show no effect at all of some variable, as on the step of a staircase."""
    gradient, movable = model.assessment.gradient, model.setting.domain.movable
    constrained = abs(model.here.matrix).sum(axis=0) > 0
    return bool(
        ((gradient.mean == 0) & (gradient.variances == 0) & ~constrained)[movable].any()
        and (gradient.variances.any() or model.state.fun_stderr > 0)
    )


def _test_samples(allowance: Allowance) -> int:
    wanted = max(3, min(allowance.budget // 500, 12), allowance.spent // 1000, allowance.asked // LINE_POINTS)
    return max(2, min(wanted, int(SMALL_SHARE * allowance.left) // LINE_POINTS))


def _has_arrived(model: Regression, allowance: Allowance) -> bool:
    """Tell whether travel is over, and the region holds a minimum or has had its share of an ample budget."""
    state = model.state
    if state.region.variables is not None or not (state.holdout is None or state.holdout.finished):
        return False
    assert model.surface is not None
    if (
        model.surface.flat
        or state.archive.failed[-state.region.dimension - 2 :].any()
        or state.archive.cliffs.any()
    ):
        return False
    if state.holdout is not None or model.surrounds_minimum():
        return True
    ample = allowance.left >= AMPLE_GRADIENTS * (state.region.dimension + 1)
    return ample and allowance.spent >= SMALL_SHARE * allowance.budget


def _with_differences(setting: Setting, model: Regression, smoothness: Smoothness) -> QuasiNewton:
    """Hand over the point, the scales and the curvature."""
    scale = model.here.scale
    moves = np.diag(scale)[setting.domain.movable]
    changes = (model.expansion.metric(TRUST_RADIUS) / scale)[setting.domain.movable]
    secants = remember_all(None, moves, np.asarray(changes), scale)
    state = QuasiNewtonState(
        typical=scale,
        scale=scale,
        radius=setting.options.initial_radius,
        smoothness=smoothness,
        secants=secants,
    )
    return QuasiNewton(setting, model.here, state)
