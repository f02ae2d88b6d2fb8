"""Whether a step is taken, and how far the next may go."""

from .assessment import Assessment
from .geometry.trial import Trial
from .standing import Standing
from .trackers.base import Finding

_LONGEST_RADIUS = 30.0
_RADIUS_IN_NOISE = 0.5
_LONG_STEP, _WALL = 0.02, 50.0


def accepts(trial: Trial, finding: Finding, standing: Standing, closing: bool) -> bool:
    """Take the step unless the penalty function clearly fell too little."""
    fall, slack = _fall(trial, finding, standing)
    if fall + 1.5 * finding.rise_stderr + slack < 0.05 * trial.predicted:
        return False
    if closing and standing.signal_to_noise < 3 and standing.near_feasible:
        # No calls are left to make up for the precision that a move costs.
        return Assessment(trial.point, finding.there).error <= Assessment(standing.here, finding.here).error
    return True


def hit_a_wall(trial: Trial, finding: Finding, standing: Standing) -> bool:
    """Tell whether a long step met a curvature so high that nothing seen there applies here."""
    known = max(standing.curvature, standing.assessment.error / max(trial.length, 1e-300))
    uphill = _fall(trial, finding, standing)[0] < 0
    return uphill and trial.length > _LONG_STEP and finding.bend > _WALL * known > 0


def next_radius(trial: Trial, finding: Finding, standing: Standing, accepted: bool) -> float:
    """Shrink the radius where the model clearly failed, and widen it where the model held."""
    if trial.length == 0:
        stuck = standing.signal_to_noise > 10 and not standing.resolved
        return trial.radius / 10 if stuck else trial.radius
    fall, slack = _fall(trial, finding, standing)
    if not accepted:
        return trial.length / 4
    if fall + finding.rise_stderr + slack < 0.25 * trial.predicted:
        return trial.length / 2
    if fall + slack < 0.5 * trial.predicted:
        return trial.radius
    if standing.signal_to_noise > 2 or not standing.near_feasible:
        return max(trial.radius, min(3 * trial.length, _LONGEST_RADIUS))
    # Noise alone must not carry the point ever farther.
    return min(max(trial.radius, 3 * trial.length), max(_RADIUS_IN_NOISE, trial.length / 2))


def _fall(trial: Trial, finding: Finding, standing: Standing) -> tuple[float, float]:
    """Return the estimated fall in the penalty function, and how much of it rounding could hide."""
    return trial.penalty * trial.gain - finding.rise, standing.floor * trial.length + 1e-12 * trial.penalty
