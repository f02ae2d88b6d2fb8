"""Which point the run holds after a round, and its next trust radius.

The ratio test of a trust-region method gets an allowance for the noise in the actual fall, as in STORM. Where
a round's probes are points like any other, the best of them competes with the trial point.
"""

from dataclasses import dataclass, replace
from math import sqrt

import numpy as np

from ...arrays import Array
from .constants import BENEFIT_OF_DOUBT, CAUTION, EXPAND, RADIUS_IN_NOISE, SHRINK, SIGNIFICANT, UPHILL, X
from .estimators.base import Plan, Prediction
from .iterate import Iterate
from .steps.lattice import settled
from .steps.linearization import Linearization
from .store import Calls
from .subproblem import Step


@dataclass(frozen=True)
class Rival:
    """A point to move to: that of a `step`, or the one with this index among the round's probes, or both.

    The merit falls by `fall` on the way and the objective by `gain`. A check's noise may hide `stderr` of
    that, and its rounding `rounding`.
    """

    point: Linearization
    step: Step | None
    probe: int | None = None
    fall: float = -np.inf
    gain: float = 0.0
    stderr: float = 0.0
    rounding: float = 0.0

    def reaches(self, ratio: float, errors: float) -> bool:
        """Tell whether the fall may have been this share of what the model promised."""
        predicted, price = (0.0, 0.0) if self.step is None else (self.step.predicted, self.step.price)
        return self.fall + price + errors * self.stderr + self.rounding > ratio * predicted


def rivals_after(iterate: Iterate, plan: Plan, probes: Calls | None) -> list[Rival]:
    """Return the round's trial points and its best probe, as the updated estimator compares them."""
    subproblem, estimator = iterate.subproblem, iterate.estimator
    rivals = [Rival(step.point, step, 0 if plan.has_probes else None) for step in plan.steps if step.length]
    observed = np.zeros(0)
    if probes is not None and not estimator.is_flat(subproblem.lagrangian):
        fitted, observed = (
            _merits(iterate, probes, means) for means in (estimator.means(probes.points), probes.means)
        )
        drifts = subproblem.lagrangian.sensitivity is not None and iterate.state.travel is None and X("DRIFT", 1)
        if (best := int(fitted.argmin())) and fitted[best] < np.inf and not drifts:
            point = settled(iterate.problem, probes.points[best], estimator.here.scale)
            rivals += [Rival(point, None, best)] * (point.defined and point.feasible)
    elif probes is not None:
        return []
    if not rivals:
        return []
    points, lagrangian = np.array([rival.point.x for rival in rivals]), subproblem.lagrangian
    comparison, is_open = estimator.compare(lagrangian, points), estimator.is_open(points)
    judged = []
    for at, rival in enumerate(rivals):
        uphill = probes is not None and _is_uphill(iterate, probes, observed, rival.probe or 0)
        if uphill or not is_open[at] or not np.isfinite(comparison.changes[at] @ iterate.in_play):
            judged.append(rival)
            continue
        rises = lagrangian.rises(rival.point.x, comparison.changes[at])
        # The best of many noisy estimates is otherwise just the luckiest.
        caution = CAUTION * comparison.stderr[at] * (rival.step is None)
        fall = np.nan_to_num(subproblem.fall(rises) - caution, nan=-np.inf)
        gain = -float(rises[0])
        judged.append(
            replace(
                rival,
                fall=fall,
                gain=gain,
                stderr=comparison.check_stderr[at],
                rounding=comparison.rounding[at],
            )
        )
    return judged


def _merits(iterate: Iterate, probes: Calls, means: Array) -> Array:
    answered = ~np.isnan(probes.objective)
    merits = [
        iterate.merit(*each) if fine else np.inf
        for *each, fine in zip(probes.points, means, answered, strict=True)
    ]
    return np.nan_to_num(merits, nan=np.inf, posinf=np.inf)


def _is_uphill(iterate: Iterate, probes: Calls, merits: Array, at: int) -> bool:
    """Tell whether its samples show a probe to be far above the best, whatever a fit smooths over."""
    travel, error = iterate.state.travel, iterate.noise / sqrt(probes.size)
    if merits[at] == np.inf:
        return not iterate.state.failures.at_random
    if (
        not iterate.estimator.here.feasible
        or not X("UPHILL", 1)
        or iterate.subproblem.lagrangian.sensitivity is not None
    ):
        return False
    if travel is None or travel.means is None:
        best, error = merits.min(), SIGNIFICANT * error
    else:
        best = iterate.merit(travel.best, travel.means)
    return bool(merits[at] - best > UPHILL * error + 1e-9 * abs(best))


def winner(iterate: Iterate, rivals: list[Rival]) -> Rival | None:
    """Return the rival to move to. Any will do if the current point is infeasible, or the oracle fails there."""
    best, estimator = max(rivals, key=lambda rival: rival.fall, default=None), iterate.estimator
    if best is None or best.fall == -np.inf:
        return None
    untenable = (
        not (estimator.here.feasible or estimator.trusts_travel is not None)
        or not estimator.is_open(iterate.state.x[None])[0]
    )
    return best if untenable or best.reaches(0.0, BENEFIT_OF_DOUBT) else None


def next_radius(before: Iterate, rivals: list[Rival], plan: Plan) -> float:
    """Shrink the radius where the model clearly failed, and widen it where the model held."""
    trial = max((each for each in rivals if each.step is not None), key=lambda each: each.fall, default=None)
    if trial is None or trial.step is None:
        radius = plan.steps[0].radius if plan.steps else before.state.radius
        stuck = plan.steps and before.prediction.signal_to_noise > 10 and not before.prediction.exact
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
