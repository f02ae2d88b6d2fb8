"""Quasi-Newton steps on a gradient that is pooled over the whole run.

Under common random numbers the change of the gradient over a step has far less noise than the gradient. So a
few samples seen at both ends, the pairs, carry the whole pool across the step (as in SARAH), and no earlier
sample is lost by moving. The same change is the step's secant, and gives its rise in the objective. The
carried pool is then averaged with fresh samples by precision.

Where gradients jump or share no noise, a short secant is all noise. It is then measured over a longer span of
the same line, and scaled back.
"""

from dataclasses import dataclass
from math import ceil, log2, nan, sqrt
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from ....arrays import Array
from ....sampling.batch import Batch
from ....sampling.moments import Moments
from ....sampling.sampler import Sampler
from ...base import Rounds
from ..acceptance import Evidence
from ..allocation import Allowance
from ..assessment import Assessment
from ..constants import (
    CLOSING_SHARE,
    CONTROL_DOF,
    COVARIANCE_VARIABLES,
    FEW_VARIABLES,
    GROW_BELOW,
    LONG_STEP,
    LONGEST_SPAN,
    NOISY_HESSIAN,
    NOISY_HESSIAN_STEPS,
    PAIR_SHARE,
    RADIUS_IN_NOISE,
    SHARE_OF_ROOM,
    SIGNIFICANT,
    SPAN_BIAS,
    SPAN_EXCESS,
    SPAN_TO_NOISE,
    TINY,
    VARIANCE_RANGE,
    WALL,
)
from ..estimates import Estimate, Frame, Spread
from ..steps.trust_region import Trial
from .base import Move, Prediction
from .controls import Control, controlled_pairs
from .gradients import ForwardDifferences, Request, draw, estimate, part
from .secants import remember

if TYPE_CHECKING:
    from .quasi_newton import QuasiNewton


@dataclass(frozen=True)
class _Plan:
    """A round at a trial point: `pairs` samples at both ends, and `fresh` more at the trial point alone.

    The pairs' far end lies `stretch` steps back. `along` are the directions of the fresh samples'
    differences, if they keep to the face. `values` samples of `fun` go with gradients from `grad`.
    """

    trial: Trial
    frame: Frame
    stretch: float
    pairs: int
    fresh: int
    along: Array | None
    values: int


def carry(model: "QuasiNewton", allowance: Allowance, sampler: Sampler) -> Rounds[Move]:
    state, before, here = model.state, model.prediction, model.here
    assert before is not None and state.spread is not None  # noqa: PT018
    plan = _plan(model, before, allowance)
    trial, frame, prior = plan.trial, plan.frame, before.assessment.gradient
    if (answers := (yield from draw(_requests(model, plan, sampler)))) is None:
        return Move(model.changed(radius=(trial.length or state.radius) / 3, span=0.0), failed=True)

    seen, spread = _fresh_estimate(model, plan, answers)
    size, n = plan.pairs + plan.fresh, here.x.size
    on_face = plan.fresh * (plan.along is not None)
    changes: dict[str, Any] = {"samples": state.samples + size, "on_face": state.on_face + on_face}
    level = answers[-1] if plan.values else answers[0] if model.source.gives_values else None
    at = 0 if plan.values else n * (1 + bool(trial.length))
    value: dict[str, Any] = (
        {"fun": nan, "fun_stderr": nan}
        if level is None
        else {"fun": float(level.mean[at]), "fun_stderr": float(level.stderr[at])}
    )

    def pooled_with(carried: Estimate) -> Estimate:
        deviations = 1 + SIGNIFICANT + log2(max(before.samples / size, 1.0))
        worth = state.samples / size, (state.samples - state.on_face) / (size - on_face)
        bounded = frame.worth_at_most(spread.bounding(carried, state.samples), seen, *worth)
        return frame.blend(frame.widened(bounded, seen, deviations), seen)

    if not trial.length:
        stuck = before.signal_to_noise > 10 and not before.exact
        radius = trial.radius / (10 if stuck else 1)
        return Move(
            model.changed(
                gradient=pooled_with(prior), spread=spread, leak=0.0, radius=radius, **changes, **value
            ),
            samples=size,
        )

    model = model.noting_jump(trial, answers[0].mean[-1], answers[0].mean[:n], answers[0].mean[n : 2 * n])
    control, unexplained = None, state.unexplained
    if plan.stretch == 1 and model.source.whole_covariance:
        answers[0], control = controlled_pairs(answers[0], prior.mean, here.scale)
    if control is not None or plan.pairs > n + CONTROL_DOF:
        unexplained = 1.0 if control is None else control.unexplained
    change = _change(model, plan, answers[0], spread, control)
    evidence = _evidence(model, before, plan, answers, change)
    changes |= _learn(model, plan, change, spread, control) | {"unexplained": unexplained}
    known = max(model.curvature_level, before.assessment.error / trial.length)
    if evidence.fall < 0 and trial.length > LONG_STEP and changes["bend"] > WALL * known > 0:
        return Move(model.changed(radius=trial.length / 4), samples=size)
    carried = prior + change
    if control is not None:
        passed = np.eye(n) + control.response[:n]
        carried = Estimate(carried.mean, passed @ prior.covariance @ passed.T + change.covariance)
    there, back = pooled_with(carried), frame.blend(prior, seen - change)
    changes["leak"] = frame.power(change.covariance) / max(frame.power(carried.covariance), TINY)
    move = trial.point.x - here.x
    by_chance = (prior.mean @ move) ** 2 <= (1 + SIGNIFICANT) ** 2 * prior.variance_along(move)
    changes["radius"] = evidence.next_radius(in_noise=bool(by_chance) or before.signal_to_noise <= 2)
    accepted = evidence.accepted
    if accepted and _is_closing(allowance) and before.signal_to_noise < SIGNIFICANT:
        # No calls are left to make up for the precision that a move costs.
        accepted = Assessment(trial.point, there).error <= Assessment(here, back).error
        changes["radius"] = changes["radius"] if accepted else trial.length / 4
    if not accepted:
        return Move(model.changed(gradient=back, **changes | {"bend": state.bend}), samples=size)
    stride = max(trial.length, state.stride / 2)
    moved = model.changed(trial.point, gradient=there, spread=spread, stride=stride, **changes, **value)
    return Move(moved, -evidence.rise, size)


def _is_closing(allowance: Allowance) -> bool:
    return allowance.left < CLOSING_SHARE * allowance.budget


def _wanted(model: "QuasiNewton", prediction: Prediction, allowance: Allowance) -> int:
    """Return the samples to add: what the last move lost, and more once the gradient is lost in noise."""
    state, ratio, pooled = model.state, prediction.signal_to_noise, prediction.samples
    size = pooled * state.leak * (2 / max(ratio, 2.0)) ** 2
    if prediction.exact:
        return allowance.confirming
    if prediction.assessment.noise > prediction.floor:
        if ratio < GROW_BELOW:
            size += pooled * (allowance.growth - 1)
        elif ratio < 1 + SIGNIFICANT and state.stride > RADIUS_IN_NOISE:
            # Where nothing curves, a chance error in the pool would lead on for ever.
            size += pooled
        size = max(size, model.steady_samples(allowance.budget))
    return ceil(min(size, allowance.budget))


def _most_calls(model: "QuasiNewton", prediction: Prediction, allowance: Allowance) -> int:
    state, left = model.state, allowance.left
    if NOISY_HESSIAN * state.pair_need > prediction.samples:
        whole = prediction.assessment.frame.face.dimension * 2 * model.source.calls
        if (share := max(allowance.budget // NOISY_HESSIAN_STEPS, allowance.asked, whole)) < left / 2:
            return share
    if _is_closing(allowance):
        return max(
            min(allowance.asked, left),
            left if state.leak > 0.1 or prediction.signal_to_noise < 0.2 else left // 2,
        )
    return 3 * left // 4


def _plan(model: "QuasiNewton", prediction: Prediction, allowance: Allowance) -> _Plan:
    state, source, trial = model.state, model.source, model.trial()
    assert state.spread is not None
    frame = (Assessment(trial.point, model.assessment.gradient) if trial.length else model.assessment).frame
    size, most = (
        _wanted(model, prediction, allowance),
        max(_most_calls(model, prediction, allowance), model.least_calls),
    )
    stretch = 1.0
    if state.span > trial.length > 0:
        room = model.setting.domain.room(trial.point.x, (model.here.x - trial.point.x)[:, None])[0][0]
        stretch = max(1.0, min(state.span / trial.length, SHARE_OF_ROOM * float(room)))
    along = _tangents(model, trial, frame) if size >= 16 else None
    values = max(2, min(most, size) // 400) if model.with_values else 0
    calls = most - 2 * values
    pair_cost = (1 + bool(trial.length)) * source.calls
    fresh_cost = source.calls if along is None else along.shape[1] + 1
    wanted = PAIR_SHARE * size * (1 if along is None else 3)
    if trial.length:
        # Neyman's allocation: this size makes one more call worth the same in either batch.
        ratio = state.pair_noise * trial.length**2 / max(frame.power(state.spread.covariance), TINY)
        needed = prediction.samples * (10 / max(prediction.signal_to_noise, 10)) ** 2
        carrying = needed * sqrt(ratio * fresh_cost / pair_cost)
        wanted = max(wanted, min(max(carrying, state.pair_need), max(prediction.samples, 8) / 2))
        enough = frame.scale.size + 1 + CONTROL_DOF
        if state.unexplained < 1 and model.noisy_hessian and enough <= min(state.samples, FEW_VARIABLES):
            wanted = max(wanted, enough)
    pairs = max(source.least_size, min(ceil(wanted), calls // (2 * pair_cost)))
    least = allowance.asked if prediction.exact else allowance.least
    fresh = max(size - pairs, ceil((least - pairs * pair_cost) / fresh_cost))
    fresh = min(fresh, (calls - pairs * pair_cost) // fresh_cost)
    return _Plan(
        trial, frame, stretch, pairs, fresh if fresh >= (2 if along is None else 8) else 0, along, values
    )


def _tangents(model: "QuasiNewton", trial: Trial, frame: Frame) -> Array | None:
    """Return directions along the face, if differences along them alone save calls."""
    source, face = model.source, frame.face
    if not isinstance(source, ForwardDifferences) or face.free.size > COVARIANCE_VARIABLES:
        return None
    if not 0 < face.dimension < 0.9 * (source.calls - 1):
        return None
    directions = face.basis * frame.scale[:, None] * float(np.max(model.widths / frame.scale))
    return directions if source.fits(trial.point.x, directions) else None


def _requests(model: "QuasiNewton", plan: _Plan, sampler: Sampler) -> list[Request]:
    """Ask for the pairs' gradient at the trial point and its change, for fresh samples, and for values."""
    source, widths, x, target = model.source, model.widths, model.here.x, plan.trial.point.x
    ends = 1 + bool(plan.trial.length)
    back = x if plan.stretch == 1 else model.setting.domain.clip(target + plan.stretch * (x - target))
    points = np.array([target, back][:ends])
    weights = np.array([[1.0, 0.0], [1 / plan.stretch, -1 / plan.stretch]])[:ends, :ends]
    requests = [source.request(points, weights, widths, sampler.fresh(plan.pairs), plan.pairs)]
    if plan.fresh and plan.along is not None:
        assert isinstance(source, ForwardDifferences)
        requests.append(source.along(target, plan.along, widths, sampler.fresh(plan.fresh), plan.fresh))
    elif plan.fresh:
        requests.append(
            source.request(points[:1], np.ones((1, 1)), widths, sampler.fresh(plan.fresh), plan.fresh)
        )
    if plan.values:
        ends = 1 + (plan.trial.length > LONG_STEP)
        rise = sparse.csr_array(np.array([[1.0, 0.0], [1.0, -1.0]])[:ends, :ends])
        requests.append(
            Request(
                (Batch("fun", np.array([target, x][:ends]), sampler.fresh(plan.values), plan.values, rise),)
            )
        )
    return requests


def _fresh_estimate(model: "QuasiNewton", plan: _Plan, answers: list[Moments]) -> tuple[Estimate, Spread]:
    """Return the gradient at the trial point from this round alone, and the spread of one sample's."""
    assert model.state.spread is not None
    entries = slice(0, model.here.x.size)
    covariance, mean, count = part(answers[0], entries), answers[0].mean[entries], plan.pairs
    if plan.fresh and plan.along is None:
        count += plan.fresh
        covariance = ((plan.pairs - 1) * covariance + (plan.fresh - 1) * part(answers[1], entries)) / (
            count - 2
        )
        mean = (plan.pairs * mean + plan.fresh * answers[1].mean[entries]) / count
    spread = model.state.spread.updated(Spread(covariance, count - 1.0), plan.trial.length, mean)
    seen = Estimate(mean, spread.covariance / count)
    if plan.fresh and plan.along is not None:
        seen = plan.frame.blend(seen, estimate(answers[1], entries), face_only=True)
    return seen, spread


def _change(
    model: "QuasiNewton", plan: _Plan, pairs: Moments, spread: Spread, control: Control | None
) -> Estimate:
    """Return the change of the gradient over the step."""
    n, frame = model.here.x.size, plan.frame
    change = estimate(pairs, slice(n, 2 * n))
    covariance, usual = change.covariance, model.state.pair_noise * plan.trial.length**2 / plan.pairs
    if (
        control is None
        and frame.power(covariance) < 1e-10 * usual
        and (unit := frame.power(spread.covariance))
    ):
        # A gradient that changes by jumps often shows none in a few samples.
        covariance = spread.covariance * (usual / unit)
    bias = SPAN_BIAS * (1 - 1 / plan.stretch) * change.mean
    return Estimate(change.mean, covariance + (np.outer(bias, bias) if covariance.ndim == 2 else bias * bias))


def _evidence(
    model: "QuasiNewton", prediction: Prediction, plan: _Plan, answers: list[Moments], change: Estimate
) -> Evidence:
    """Return the step's rise as the pool sees it: its slope, plus the bend that the pairs show."""
    trial, prior, pairs = plan.trial, prediction.assessment.gradient, answers[0]
    assert model.state.spread is not None
    move = trial.point.x - model.here.x
    bend, variance = float(change.mean @ move) / 2, change.variance_along(move) / 4
    weights = np.concatenate([-move, move, [0.0, 1.0]])
    # Over a short step, values overrule the trapezoid rule only where they jump.
    jump = (
        WALL
        * trial.length
        * (
            np.linalg.norm(prior.mean * plan.frame.scale)
            + sqrt(plan.frame.total(model.state.spread.covariance))
        )
    )
    if (
        model.source.gives_values
        and plan.stretch == 1
        and (trial.length > LONG_STEP or pairs.mean[-1] > jump + 1e-9 * abs(pairs.mean[-2]))
    ):
        bend = float(weights @ pairs.mean)
        if pairs.scatter.ndim == 2:
            variance = estimate(pairs, slice(None)).variance_along(weights)
    rise = float(prior.mean @ move) + bend
    if plan.values and trial.length > LONG_STEP:
        # Values overrule the trapezoid rule only if they show clearly that the step went uphill.
        values = answers[-1]
        expected = Estimate(prior.mean, prior.covariance + model.state.spread.covariance / values.count)
        noise = max(float(values.stderr[1]), sqrt(expected.variance_along(move)))
        if values.mean[1] > rise + (1 + SIGNIFICANT) * noise + 1e-12 * abs(values.mean[0]):
            rise = float(values.mean[1])
    return Evidence(trial, rise, sqrt(variance), prediction.floor * trial.length)


def _learn(
    model: "QuasiNewton", plan: _Plan, change: Estimate, spread: Spread, control: Control | None
) -> dict[str, Any]:
    """Return what the step's secant tells of the curvature, and of the noise in secants."""
    state, here, trial, frame, pairs = model.state, model.here, plan.trial, plan.frame, plan.pairs
    move, length = trial.point.x - here.x, trial.length
    turned = change.mean + trial.point.jacobian.T @ trial.multipliers - here.jacobian.T @ trial.multipliers
    noise, square = frame.total(change.covariance), float(np.sum((turned * here.scale) ** 2))
    # Rare large differences go unseen in a small batch, so what was seen before fades slowly.
    pair_noise = max(frame.power(change.covariance) * pairs / length**2, state.pair_noise / 3)
    # A change that is tiny beside the gradient itself need not be resolved.
    negligible = 1e-4 * frame.square(model.assessment.gradient.mean)
    need = 4 * noise * pairs / max(square - noise, square / 4, negligible, TINY)
    pair_need = max(need, (need + state.pair_need) / 2)
    expected = model.metric @ (move / here.scale) / here.scale
    secants = state.secants
    if length > 1e-12:
        noise = max(noise + move.size * model.rounding**2, pair_noise * length**2 / pairs)
        secants = remember(
            secants, move, turned, expected, noise, pair_need / (pair_need + 4 * pairs), here.scale
        )
    # A smooth gradient's change has the same noise per unit of length over any span. Where shorter spans have
    # had more, stretch them by as much as brings it back.
    seen = frame.power(change.covariance) * pairs / length**2
    # Where both ends share their noise, it differs from place to place, so the least fades with distance.
    shared = seen * (plan.stretch * length) ** 2 < frame.power(spread.covariance) / 2
    fading = (1 if state.span else 2) * float(np.exp(min(shared * length / VARIANCE_RANGE, 50.0)))
    least = min(seen, state.least_pair_noise * fading)
    stretch = min(sqrt(pair_need / 4), sqrt(seen / (SPAN_EXCESS * least + TINY))) if square else 4.0
    modelled = float(np.linalg.norm(expected * here.scale)) / length
    longest = min(
        LONGEST_SPAN * max(1.0, float(np.median(state.typical / state.scale))),
        SPAN_TO_NOISE * sqrt(frame.total(spread.covariance)) / max(modelled, TINY),
    )
    span = min(plan.stretch * length * max(stretch, 0.7 if plan.stretch > 1 else 0.0), longest)
    return {
        "secants": secants,
        "pair_noise": pair_noise,
        "pair_need": pair_need,
        "least_pair_noise": least,
        "span": span if span > length and not model.source.gives_values else 0.0,
        "bend": sqrt(square) / length,
    }
