"""Whether a run has succeeded, and the sentence that says so or tells what stands in the way."""

from dataclasses import dataclass
from math import ceil

from ...base import Status
from ..assessment import chance_factor
from ..constants import (
    ADVISED_GROWTH,
    NEGLIGIBLE_GAIN,
    SMALL_GAIN,
    SMALL_NOISE,
    STATIONARY_MARGIN,
    STATIONARY_RISK,
)
from ..estimators.base import Prediction
from ..stopping import shortfall

MESSAGES = {
    Status.INFEASIBLE: "The constraints can't be met near this point, which locally minimizes their "
    "violation. Check that they are consistent, or start elsewhere.",
    Status.DIVERGING: "The objective keeps improving as x grows without limit. Add the missing bound or "
    "constraint, or check the sign of the objective.",
    Status.STALLED: "No step makes progress, though the point is not stationary. Check grad and the "
    "Jacobians against differences, and whether the objective has a kink here.",
    Status.STOPPED: "The callback stopped the run. Resume it, or start from this point, to go on.",
    Status.INTERRUPTED: "The run was interrupted. Resume it, or start from this point, to go on.",
    Status.BUDGET_SPENT: "The budget ran out before the slopes were known. Raise the budget.",
    Status.CONVERGED: "The bounds and constraints leave this single point.",
}


@dataclass(frozen=True)
class Verdict:
    """The `diagnosis` says what holds of the point, and the `advice` what a larger budget would do."""

    status: Status
    diagnosis: str
    advice: str = ""
    calls_needed: int | None = None

    @property
    def message(self) -> str:
        return f"{self.diagnosis} {self.advice}".rstrip()


@dataclass(frozen=True, kw_only=True)
class Case:
    """The evidence on a feasible point. Gains are in the objective's units.

    Attributes:
        prediction: The gradient there, before any last unchecked step.
        remaining: The upper bound on what is left to gain; None if there is none.
        made: The gain over the start.
        recent: The gain over the last `recent_calls`.
        noise: The standard deviation of one sample of the objective.
        obstacle: "edge" if the oracle fails just beyond the point, "cliff" if it jumps there, else None.
        no_effect: No probe differed from any other.
        confirmed: The samples in a row in which no noise bore on the point.
        limited: There are noisy constraints.
    """

    prediction: Prediction
    remaining: float | None
    made: float
    recent: float
    recent_calls: int
    noise: float
    obstacle: str | None
    no_effect: bool
    confirmed: int
    budget: int
    limited: bool = False

    @property
    def allowed(self) -> float:
        """The most that a success leaves to gain."""
        return max(SMALL_GAIN * self.made, SMALL_NOISE * self.noise)

    @property
    def noiseless(self) -> bool:
        return self.prediction.one_sample and self.noise <= 1e-9 * self.made

    @property
    def improving(self) -> bool:
        if self.noiseless:
            return self.recent > NEGLIGIBLE_GAIN * self.made
        return self.recent > 0 and (not self.in_noise or self.recent > 2 * self.allowed > 0)

    @property
    def in_noise(self) -> bool:
        """Whether noise and rounding alone could account for the gradient."""
        prediction = self.prediction
        reach = STATIONARY_MARGIN * chance_factor(prediction.assessment.frame.face.dimension, STATIONARY_RISK)
        return (
            prediction.exact
            or prediction.signal_to_noise <= reach
            or prediction.assessment.signal <= 10 * prediction.floor
        )


def judge(case: Case, ending: Status, tol: float | None) -> Verdict:
    """Return the verdict on a run that ended for want of calls or of progress, or that claims to be done."""
    failure = Status.BUDGET_SPENT if ending is Status.BUDGET_SPENT else Status.STALLED
    if case.no_effect:
        return Verdict(
            Status.STALLED,
            "x had no effect on the objective at any point that was tried. Check that the simulator "
            "uses x, or start where it responds.",
        )
    if case.obstacle == "cliff":
        return Verdict(
            failure,
            "The objective jumps up beside this point, which lies at a cliff. If that jump stands for a "
            "failure or a limit, state it as a bound or a constraint.",
        )
    verdict = _by_gain(case) if tol is None else _by_tol(case, tol, failure)
    if verdict is not None and verdict.status is Status.CONVERGED:
        return verdict
    if case.obstacle == "edge":
        return Verdict(
            failure,
            "The oracle fails wherever the next step leads, so the point lies at the edge of its domain. "
            "State that edge as a bound or a constraint.",
        )
    return verdict or (
        Verdict(failure, MESSAGES[failure]) if failure is Status.STALLED else _unfinished(case)
    )


def _by_gain(case: Case) -> Verdict | None:
    remaining = case.remaining
    if (
        remaining is None
        or remaining > case.allowed
        or not (case.in_noise or remaining <= NEGLIGIBLE_GAIN * case.made)
    ):
        return None
    if case.prediction.exact and case.confirmed:
        return Verdict(
            Status.CONVERGED,
            f"Nothing is left to gain near this point. No noise bore on it in the last {case.confirmed:,} "
            "samples, so more calls would help only if rarer events matter.",
        )
    return Verdict(
        Status.CONVERGED, "Little is left to gain near this point.", "A larger budget would sharpen it."
    )


def _by_tol(case: Case, tol: float, failure: Status) -> Verdict | None:
    prediction = case.prediction
    if prediction.optimality.bound <= tol:
        if case.remaining is None:
            return None
        return Verdict(
            Status.CONVERGED, f"The point is feasible, and stationary to tol = {tol:g} with 99% confidence."
        )
    if prediction.exact:
        return Verdict(failure, f"tol = {tol:g} is below what rounding lets this oracle resolve. Raise tol.")
    if failure is Status.STALLED or not case.in_noise:
        return None
    calls = rounded_calls(case.budget * max(shortfall(tol, prediction) ** prediction.cost_exponent, 1.5))
    return Verdict(
        failure,
        f"The point is stationary to within the noise, but tol = {tol:g} is below what these calls "
        "can resolve.",
        f"That would take about {calls:.2g} calls; raise the budget or tol.",
        calls,
    )


def _unfinished(case: Case) -> Verdict:
    least, usual, most = ADVISED_GROWTH
    if case.improving:
        factor = least if case.recent <= case.allowed else usual
        diagnosis = "The run was still improving, by about "
        diagnosis += f"{case.recent:.2g} over its last {case.recent_calls:,} calls."
    elif case.noiseless or (
        case.remaining is None and max(case.noise, case.recent) <= NEGLIGIBLE_GAIN * case.made
    ):
        factor = least
        diagnosis = "The run has stopped improving, but the calls were too few to confirm a minimum."
    else:
        factor = usual if case.remaining is None or not case.allowed else 2 * case.remaining / case.allowed
        factor = max(min(factor, most) ** (case.prediction.cost_exponent / 2), least)
        subject = "The outputs are" if case.limited else "The objective is"
        diagnosis = (
            f"{subject} too noisy to tell whether more can be gained: the calls pay for too few "
            "gradients to see through the noise."
        )
    calls = rounded_calls(case.budget * min(factor, most))
    advice = f"A budget of about {calls:,} would likely do."
    if factor >= most:
        advice = f"Even {calls:,} calls may not do. Check the variables' scales, or lower the noise."
    return Verdict(Status.BUDGET_SPENT, diagnosis, advice, calls)


def rounded_calls(calls: float) -> int:
    return min(ceil(float(f"{min(calls, 1e18):.2g}")), 2**62)
