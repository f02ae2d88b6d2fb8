"""Which point the run holds after a round, and its next trust radius.

The ratio test of a trust-region method gets an allowance for the noise in the actual fall, as in STORM. Where
a round's probes are points like any other, the best of them competes with the trial point.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array
from .constants import BENEFIT_OF_DOUBT, CAUTION, EXPAND, LONG_STEP, RADIUS_IN_NOISE, SHRINK, SIGNIFICANT
from .estimators.base import Prediction
from .intake import Probed
from .iterate import Iterate, Move
from .steps.lattice import settled
from .steps.linearization import Linearization
from .subproblem import Step
from .travel import Travel


@dataclass(frozen=True)
class Rival:
    """A point to move to: that of a `step`, or the one with this index among the round's probes, or both.

    The merit falls by `fall` on the way and the objective by `gain`. A check's noise may hide `stderr` of
    that, and its rounding `rounding`.
    """

    point: Linearization
    step: Step | None
    probe: int = 0
    fall: float = -np.inf
    gain: float = 0.0
    stderr: float = 0.0
    rounding: float = 0.0

    def reaches(self, ratio: float, errors: float) -> bool:
        """Tell whether the fall may have been this share of what the model promised."""
        predicted, price = (0.0, 0.0) if self.step is None else (self.step.predicted, self.step.price)
        return self.fall + price + errors * self.stderr + self.rounding > ratio * predicted


def moved(before: Iterate, iterate: Iterate, steps: Sequence[Step], probes: Probed | None) -> Move:
    """Return the move that a search round supports. Only `iterate` has taken in its answers."""
    state, old = iterate.state, iterate.estimator
    rivals = _judged(iterate, _rivals(iterate, steps, probes), probes)
    radius, best = _next_radius(before, rivals, steps), _winner(iterate, rivals)
    new, travel, gain = old.moved(old.here if best is None else best.point), state.travel, 0.0
    if best is not None:
        gain = best.gain
        if length := old.distance(best.point.x):
            # The scale may have followed the point. The reach along the move stays as it was.
            radius *= min(new.distance(state.x) / length, 1.0)
        if travel is not None and probes is not None and not np.isnan(probes.objective[best.probe]):
            travel, fall = _at_probe(iterate, travel, probes, best.probe)
            # On the common samples the gain is known, and a fit may be far off.
            gain = fall if state.chosen.size == 1 else gain
    if travel is not None and not new.trusts_travel:
        travel, radius = None, max(radius, LONG_STEP)
    rests = np.array_equal(new.here.x[iterate.problem.integers], state.x[iterate.problem.integers])
    radius = float(np.clip(radius, new.radii.least, new.radii.most))
    resting = rests * (state.resting + (probes.turnover if probes else 0))
    return Move(iterate.changed(new, radius=radius, travel=travel, resting=resting), gain)


def _at(iterate: Iterate, probes: Probed, at: int) -> Rival | None:
    point = settled(iterate.problem, probes.points[at], iterate.estimator.here.scale)
    return Rival(point, None, at) if point.defined and point.feasible else None


def _at_probe(iterate: Iterate, travel: Travel, probes: Probed, at: int) -> tuple[Travel, float]:
    assert travel.means is not None
    x, means = probes.points[at], probes.means[at]
    fall = iterate.merit(travel.best, travel.means) - iterate.merit(x, means)
    return replace(travel, best=x, means=means, gain=travel.gain + max(fall, 0.0)), fall


def _rivals(iterate: Iterate, steps: Sequence[Step], probes: Probed | None) -> list[Rival]:
    """Return the trial points that have answered, and the probe that the updated estimator likes best."""
    lagrangian, estimator = iterate.subproblem.lagrangian, iterate.estimator
    tried = estimator.checks_itself or (probes is not None and probes.is_own)
    rivals = [Rival(step.point, step) for step in steps if step.length and tried]
    if probes is None:
        return rivals
    if estimator.is_flat(lagrangian):
        return []
    others = probes.trials.copy()
    # A probe that fits the noise in the means would drag x along all that they leave undetermined.
    if lagrangian.sensitivity is None or iterate.state.travel is not None:
        fitted = list(map(iterate.merit, probes.points, estimator.means(probes.points)))
        others[np.where(np.isnan(probes.objective + fitted), np.inf, fitted).argmin()] = True
    others[0] &= not probes.is_own
    return [*rivals, *filter(None, (_at(iterate, probes, at) for at in np.flatnonzero(others).tolist()))]


def _judged(iterate: Iterate, rivals: list[Rival], probes: Probed | None) -> list[Rival]:
    """Fill in the falls, except where the oracle has failed."""
    if not rivals:
        return []
    subproblem, estimator, judged = iterate.subproblem, iterate.estimator, []
    points = np.array([rival.point.x for rival in rivals])
    for rival, found, is_open in zip(
        rivals, estimator.compare(subproblem.lagrangian, points), estimator.is_open(points), strict=True
    ):
        failed = probes and np.isnan(probes.objective[rival.probe]) and not iterate.state.failures.at_random
        if failed or not is_open or np.isnan(found.change).any():
            judged.append(rival)
            continue
        rises = subproblem.lagrangian.rises(rival.point.x, found.change)
        # The best of many noisy estimates is otherwise just the luckiest.
        caution = CAUTION * found.stderr if probes and not probes.trials[rival.probe] else 0.0
        fall, gain = np.nan_to_num(subproblem.fall(rises) - caution, nan=-np.inf), -float(rises[0])
        judged.append(
            replace(rival, fall=fall, gain=gain, stderr=found.check_stderr, rounding=found.rounding)
        )
    return judged


def _winner(iterate: Iterate, rivals: list[Rival]) -> Rival | None:
    """Return the rival to move to. Any will do if x is infeasible, or the oracle fails there."""
    best, estimator = max(rivals, key=lambda rival: rival.fall, default=None), iterate.estimator
    if best is None or best.fall == -np.inf:
        return None
    # The ratio test of a checked step already allows for the price of restoring feasibility.
    infeasible = not estimator.here.feasible and not estimator.checks_itself
    untenable = infeasible or not estimator.is_open(iterate.state.x[None])[0]
    return best if untenable or best.reaches(0.0, BENEFIT_OF_DOUBT) else None


def _next_radius(before: Iterate, rivals: list[Rival], steps: Sequence[Step]) -> float:
    """Shrink the radius where the model clearly failed, and widen it where the model held."""
    trial = max((each for each in rivals if each.step is not None), key=lambda each: each.fall, default=None)
    if trial is None or trial.step is None:
        radius = steps[0].radius if steps else before.state.radius
        stuck = steps and before.prediction.signal_to_noise > 10 and not before.prediction.exact
        return radius / 10 if stuck else radius
    radius, length = trial.step.radius, trial.step.length
    if not trial.reaches(0.0, BENEFIT_OF_DOUBT):
        return length / 4
    if not trial.reaches(SHRINK, 1.0):
        return length / 2
    if not trial.reaches(EXPAND, 0.0):
        return radius
    if before.state.travel is None and _in_noise(before.prediction, trial.point.x - before.state.x):
        return min(max(radius, 3 * length), max(RADIUS_IN_NOISE, length / 2))
    return max(radius, 3 * length)


def _in_noise(prediction: Prediction, move: Array) -> bool:
    """Tell whether the slope along a move may be chance, which must not carry the point away."""
    gradient = prediction.assessment.gradient
    by_chance = (gradient.mean @ move) ** 2 <= (1 + SIGNIFICANT) ** 2 * gradient.variance_along(move)
    return bool(by_chance) or prediction.signal_to_noise <= 2
