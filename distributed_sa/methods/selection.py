"""Picks the best of several runs' points, as a method, so that the driver saves and resumes it like any."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..problem import Problem
from ..sampling.batch import Batch
from ..sampling.sampler import Sampler
from .base import Outcome, Report, Rounds, Status

_FEASIBLE = 1e-6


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
    spare_calls = 0

    def __init__(self, problem: Problem, outcomes: Sequence[Outcome], budget: int) -> None:
        self._outcomes = outcomes
        self._contenders = _contenders(problem, outcomes)
        self.options = SelectionOptions(budget // (len(self._contenders) + 1))

    def start(self) -> SelectionState:
        return SelectionState(self._contenders[0])

    def step(self, state: SelectionState, sampler: Sampler) -> Rounds[tuple[SelectionState, Report]]:
        size, ending = self.options.samples, None
        if not state.verdict:
            state = yield from self._compare(sampler, size)
        else:
            x = self._outcomes[state.winner].x
            [value] = yield [Batch("fun", x[None], sampler.fresh(size), size)]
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
            message = "The choice among the runs was cut short."
            return replace(best, status=ending, message=message, diagnosis=message, calls_needed=None)
        return replace(
            best,
            fun=state.fun,
            fun_stderr=state.fun_stderr,
            dof=min(best.dof, self.options.samples - 1),
            notes=(state.verdict, *best.notes),
        )

    def _compare(self, sampler: Sampler, size: int) -> Rounds[SelectionState]:
        runs, contenders = len(self._outcomes), self._contenders
        if len(contenders) == 1:
            reason = f": of {runs}, it came closest to a feasible solution" if runs > 1 else ""
            return SelectionState(contenders[0], f"Run {contenders[0]} had no rival{reason}.")
        points = np.array([self._outcomes[index].x for index in contenders])
        [values] = yield [Batch("fun", points, sampler.fresh(size), size, covariance=True)]
        first, second = np.argsort(values.mean, kind="stable")[:2]
        if np.isnan(values.mean[first]):
            raise sampler.no_shorter_step()
        verdict = f"Run {contenders[first]} was the best of {runs} on {size:,} fresh common samples"
        if not np.isnan(lead := values.mean[second] - values.mean[first]):
            stderr = _stderr_of_difference(values.spread, first, second, size)
            verdict += f", ahead of run {contenders[second]} by {lead:.3g} ± {stderr:.2g}"
        return SelectionState(contenders[first], verdict + ".")


def _contenders(problem: Problem, outcomes: Sequence[Outcome]) -> list[int]:
    """Return the runs that ended feasible without diverging, or else the one that came closest."""
    faults = [
        (each.status is Status.DIVERGING, 0 if each.status is Status.CONVERGED else each.constr_violation)
        for each in outcomes
    ]
    sound = [
        at
        for at, (diverging, violation) in enumerate(faults)
        if not diverging and (violation <= _FEASIBLE or _holds_to_its_precision(problem, outcomes[at].x))
    ]
    return sound or [faults.index(min(faults))]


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
