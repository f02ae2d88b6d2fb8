"""The last rounds of a run: which point is its answer, and what is measured there."""

from dataclasses import dataclass, replace

import numpy as np

from ....arrays import Array
from ....sampling.sampler import Sampler
from ...base import Rounds
from ..allocation import in_waves, wave_calls
from ..constants import LATE_SHIFT
from ..estimators.base import Curvature, Unsupported
from ..heats import led_by, with_margins
from ..iterate import Iterate
from ..loop import awaits_levels, drain
from ..margins import holding
from ..scaling import scale_at, typical_scale
from ..steps.lattice import pinned
from ..steps.linearization import Linearization
from ..steps.restoration import restore
from .closing import (
    Closing,
    available_calls,
    closing_calls,
    measure_closing,
    short_axes,
    wide_probes,
    wide_rises,
)
from .inference import PrincipalAxes, WideRises


@dataclass(frozen=True)
class Findings:
    """What the last rounds showed. `reason` says why there are no `axes`, which rest on the `curvature`."""

    closing: Closing
    axes: PrincipalAxes | None = None
    curvature: Curvature | None = None
    reason: str = ""
    wide: WideRises | None = None
    looked_far: bool = True


def last_point(iterate: Iterate, cut_short: bool, sampler: Sampler) -> tuple[Iterate, Linearization]:
    """Return the iterate after its last step, and that point restored to the exact constraints."""
    if iterate.ready and not cut_short:
        iterate = _after_last_step(iterate)
    problem, x = iterate.problem, iterate.state.x
    here = iterate.estimator.here if iterate.ready else Linearization(problem, x, typical_scale(problem))
    if cut_short or here.settled:
        return iterate, here
    held = Linearization(pinned(problem, x), x, here.scale)
    restored = restore(held, iterate.setting.domain, sampler.generator())
    return iterate, Linearization(problem, restored.x, here.scale)


def _after_last_step(iterate: Iterate) -> Iterate:
    """Return the iterate after the step that the last round calls for, if that needs no check."""
    if iterate.problem.integers.all() and iterate.state.race is not None and iterate.state.heats:
        return led_by(iterate, iterate.standings.last_winner).iterate
    if iterate.problem.integers.all() or iterate.prediction.flat or iterate.obstacle is not None:
        return iterate
    if iterate.level_samples and iterate.state.chosen.size > 1:
        return _on_margins(iterate)
    estimator, subproblem = iterate.estimator, iterate.continuous
    step, reach = subproblem.step, estimator.unchecked_reach(subproblem.lagrangian)
    if 0 < step.length <= reach and step.point.feasible and subproblem.modelled_fall(step.x) >= 0:
        return iterate.changed(estimator.moved(step.point))
    return iterate


def _on_margins(iterate: Iterate) -> Iterate:
    """Iterate to a fixed point: a move changes what each heat is worth, and so the margins."""
    reach = iterate.estimator.radii.modelled
    for _ in range(3):
        step = with_margins(iterate, None).continuous.onto_limits(reach)
        binding = np.union1d(iterate.state.binding, iterate.state.chosen[step.binding])
        iterate = iterate.changed(iterate.estimator.moved(step.point), binding=binding)
        reach /= 2
    return with_margins(iterate, None)


def measure(iterate: Iterate, x: Array, sampler: Sampler) -> Rounds[Findings]:
    """Measure the curvature and the objective, and probe far along any axis that did not clearly rise."""
    found, probes = (yield from _with_curvature(iterate, x, sampler)), None
    if found.axes is not None:
        problem, unresolved = iterate.problem, found.axes.axes[:, ~found.axes.determined]
        scale, spent = scale_at(problem, typical_scale(problem), x), sampler.budget - sampler.remaining
        probed = np.minimum(scale, iterate.estimator.here.scale) if iterate.prediction.flat else scale
        if short_axes(unresolved, probed):
            closing = closing_calls(iterate, sampler)
            calls = available_calls(iterate, sampler) - min(closing, max(closing // 2, 4))
            calls = min(calls, max(spent // 20, 10 * unresolved.size))
            probes = wide_probes(iterate, unresolved, scale, calls, sampler)
            found = replace(found, looked_far=False)
    if sampler.asynchronous and found.closing.answers and not probes:
        return found
    values, answers = yield from measure_closing(iterate, x, sampler, probes[:1] if probes else ())
    if probes and (wide := wide_rises(iterate, *probes, answers[0])):
        found = replace(found, wide=wide, looked_far=True)
    return replace(found, closing=values.including(found.closing))


def _with_curvature(iterate: Iterate, x: Array, sampler: Sampler) -> Rounds[Findings]:
    """Without a barrier the objective goes along, since a further round is a further wait for a slow call."""
    estimator, prediction = iterate.estimator, iterate.prediction
    spent, dimension = sampler.budget - sampler.remaining, prediction.assessment.frame.face.dimension
    # A run that stopped early spends in proportion.
    most = max(spent // 6, 4 * (dimension + 1) * estimator.least_calls)
    calls = in_waves(min(estimator.curvature_calls(prediction, sampler.budget), most), wave_calls(sampler))
    calls = min(calls, available_calls(iterate, sampler) - closing_calls(iterate, sampler))
    values, curvature = Closing(iterate.problem, x, x), None
    try:
        if dimension:
            measurement = estimator.curvature(iterate.continuous.lagrangian, calls, sampler)
            final = sampler.asynchronous and bool(measurement.batches)
            values, answers = yield from measure_closing(iterate, x, sampler, measurement.batches, final)
            curvature = measurement.read(answers)
    except Unsupported as reason:
        return Findings(values, reason=str(reason))
    return Findings(values, PrincipalAxes(prediction, curvature), curvature)


def with_last_answers(
    before: Iterate, measured: Iterate, here: Linearization, found: Findings, sampler: Sampler
) -> Rounds[tuple[Iterate, Linearization, Findings]]:
    """Take in the answers that were pending `before` the last step, when the point `here` was `measured`.

    They judge the point. If they show that the quicker ones had misplaced it, it moves and is measured again.
    """
    drained = (yield from drain(before, sampler)).iterate
    if not drained.ready:
        return measured, here, found
    back = drained.changed(drained.estimator.moved(measured.estimator.here), race=measured.state.race)
    iterate = with_margins(back.changed(binding=measured.state.binding), None)
    if awaits_levels(before):
        ahead, there = last_point(drained, False, sampler)
        if there.feasible and (not found.closing.answers or _has_shifted(before, drained, iterate, ahead)):
            iterate, here = ahead, there
            found = replace(found, closing=(yield from measure_closing(ahead, there.x, sampler))[0])
    if found.axes is not None and found.wide is None:
        found = replace(found, axes=PrincipalAxes(iterate.prediction, found.curvature))
    return iterate, here, found


def _has_shifted(before: Iterate, drained: Iterate, staying: Iterate, ahead: Iterate) -> bool:
    """Tell whether the last answers have changed the leader, a limit's verdict, or clearly a slope."""
    moves = ahead.state.x != staying.state.x
    if moves[before.problem.integers].any() or (moves.any() and not _holds(staying)):
        return True
    if before.level_samples or not moves.any():
        return False
    assessment = drained.prediction.assessment
    shift = (assessment.split.residual - before.prediction.assessment.split.residual) / assessment.here.scale
    return bool((shift**2 > LATE_SHIFT**2 * assessment.gradient.variances).any())


def _holds(iterate: Iterate) -> bool:
    """Tell whether the heats, if there were any, show the noisy rows to hold."""
    if not iterate.state.heats:
        return True
    found = (each[0] for each in (*iterate.levels.estimates, iterate.levels.tail_counts))
    return bool(holding(iterate.statistics, *found).all())
