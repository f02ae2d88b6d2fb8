"""Picks the best of several runs' points, as a method, so that the driver saves and resumes it like any."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..problem import Problem
from ..problem.statistics import Mean
from ..sampling.batch import Batch
from ..sampling.influence import estimate
from ..sampling.moments import Moments
from ..sampling.sampler import Sampler
from .base import Outcome, Report, Rounds, Status

_FEASIBLE = 1e-6
_PLAUSIBLE_ERRORS = 2.0
"""A noisy constraint may well hold if its estimate misses the limit by at most this many standard errors."""
_MOST_RAW_NUMBERS = 2**24


@dataclass(frozen=True)
class SelectionOptions:
    """`samples` are drawn at every contender, and as many again at the winner."""

    samples: int


@dataclass(frozen=True)
class SelectionState:
    winner: int
    verdict: str = ""
    fun: float = math.nan
    fun_stderr: float = math.nan


class SelectionMethod:
    """One step compares the contenders on common samples. A second values the winner on samples of its own,
    since the least of several noisy means is biased low."""

    name = "selection"
    state_type = SelectionState
    needs_barrier = True
    spare_calls = 0

    def __init__(self, problem: Problem, outcomes: Sequence[Outcome], budget: int) -> None:
        self._problem, self._outcomes = problem, outcomes
        self._contenders = _contenders(problem, outcomes)
        samples = budget // (len(self._contenders) + 1)
        if not isinstance(problem.objective, Mean | None):
            entries = 1 + max(sum(np.size(each.mean) for each in run.outputs.values()) for run in outcomes)
            entries *= len(self._contenders) * (1 + problem.oracle.joint * problem.x0.size)
            samples = min(samples, max(_MOST_RAW_NUMBERS // int(entries), 2))
        self.options = SelectionOptions(samples)

    def start(self) -> SelectionState:
        return SelectionState(self._contenders[0])

    def step(self, state: SelectionState, sampler: Sampler) -> Rounds[tuple[SelectionState, Report]]:
        size, ending = self.options.samples, None
        if not state.verdict:
            state = yield from self._compare(sampler, size)
        else:
            x = self._outcomes[state.winner].x
            value = yield from self._measure(x[None], sampler, size)
            if np.isnan(value.mean[0]):
                raise sampler.no_shorter_step()
            state = replace(state, fun=float(value.mean[0]), fun_stderr=float(value.stderr[0]))
            ending = Status.BUDGET_SPENT
        best = self._outcomes[state.winner]
        return state, Report(
            x=best.x,
            fun=state.fun,
            fun_stderr=state.fun_stderr,
            gain=math.nan if best.gain is None else best.gain,
            remaining_gain=math.nan if best.remaining_gain is None else best.remaining_gain,
            optimality=best.optimality,
            noise_floor=best.noise_floor,
            constr_violation=best.constr_violation,
            batch_size=size,
            penalty=math.nan,
            step_norm=0.0,
            ending=ending,
        )

    def conclude(self, state: SelectionState, sampler: Sampler, ending: Status) -> Rounds[Outcome]:
        yield from ()
        best = self._outcomes[state.winner]
        if math.isnan(state.fun):
            message = "The comparison of the runs was cut short."
            return replace(best, status=ending, message=message, diagnosis=message, calls_needed=None)
        return replace(
            best,
            fun=state.fun,
            fun_stderr=state.fun_stderr,
            dof=min(best.dof, self.options.samples - 1),
            notes=(state.verdict, *best.notes),
        )

    def _measure(self, points: Array, sampler: Sampler, size: int) -> Rounds[Moments]:
        """Return the objective at the points, on fresh common samples, with their covariance if several."""
        objective, first, several = self._problem.objective, sampler.fresh(size), len(points) > 1
        if objective is None or isinstance(objective, Mean):
            moments: Moments = (yield [Batch("fun", points, first, size, covariance=several)])[0]
            return moments
        [draws] = yield [Batch("fun", points, first, size, raw=True)]
        found = [estimate(objective, x, draws.at(point)) for point, x in enumerate(points)]
        values, influence = (np.hstack(part) for part in zip(*found, strict=True))
        return Moments(size, -values if self._problem.maximize else values, influence.T @ influence)

    def _compare(self, sampler: Sampler, size: int) -> Rounds[SelectionState]:
        runs, contenders = len(self._outcomes), self._contenders
        if len(contenders) == 1:
            reason = f": of {runs}, it came closest to a feasible solution" if runs > 1 else ""
            return SelectionState(contenders[0], f"Run {contenders[0]} had no rival{reason}.")
        points = np.array([self._outcomes[index].x for index in contenders])
        values = yield from self._measure(points, sampler, size)
        first, second = np.argsort(values.mean, kind="stable")[:2]
        if np.isnan(values.mean[first]):
            raise sampler.no_shorter_step()
        verdict = f"Run {contenders[first]} was the best of {runs} on {size:,} fresh common samples"
        if not np.isnan(lead := values.mean[second] - values.mean[first]):
            stderr = _stderr_of_difference(values.spread, first, second, size)
            verdict += f", ahead of run {contenders[second]} by {lead:.3g} ± {stderr:.2g}"
        return SelectionState(contenders[first], verdict + ".")


def _contenders(problem: Problem, outcomes: Sequence[Outcome]) -> list[int]:
    """Return the runs that ended feasible without diverging, or else the one that came closest.

    Under noisy constraints, those that were shown feasible come first, and then those that may well be.
    """
    faults = [
        (each.status is Status.DIVERGING, 0 if each.status is Status.CONVERGED else each.constr_violation)
        for each in outcomes
    ]
    sound = [
        at
        for at, (diverging, violation) in enumerate(faults)
        if not diverging and (violation <= _FEASIBLE or _holds_to_its_precision(problem, outcomes[at].x))
    ]
    if not sound:
        return [faults.index(min(faults))]
    misses = {at: _noisy_miss(problem, outcomes[at]) for at in sound}
    return (
        [at for at in sound if all(each.shown.all() for each in outcomes[at].noisy)]
        or [at for at in sound if misses[at] <= _PLAUSIBLE_ERRORS]
        or [min(sound, key=misses.__getitem__)]
    )


def _noisy_miss(problem: Problem, outcome: Outcome) -> float:
    """Return the most standard errors by which an estimate misses its limit; infinity if one is unknown."""
    worst = 0.0
    for constraint, found in zip(problem.noisy, outcome.noisy, strict=True):
        excess = np.abs(found.estimate - np.clip(found.estimate, constraint.lower, constraint.upper))
        with np.errstate(all="ignore"):
            errors = np.where(excess == 0, 0.0, excess / found.stderr)
        worst = max(worst, np.where(np.isnan(errors), np.inf, errors).max())
    return worst


def _holds_to_its_precision(problem: Problem, x: Array) -> bool:
    constraints = problem.constraints
    if not constraints.rough.any():
        return False
    return bool(
        (np.abs(constraints.excess(constraints.values(x))) <= constraints.tolerances(x) + _FEASIBLE).all()
    )


def _stderr_of_difference(covariance: Array, first: int, second: int, size: int) -> float:
    variance = covariance[first, first] + covariance[second, second] - 2 * covariance[first, second]
    return math.sqrt(max(variance, 0.0) / size)
