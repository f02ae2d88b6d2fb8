"""Algorithms 2.1 and 4.1, one batch a step: the loop inside both the composite and the penalty method."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...arrays import Array, Matrix
from ...problem import Problem
from ...sampling.batch import Batch
from ...sampling.sampler import Sampler
from ..base import Outcome, Report, Rounds, Status
from ..closing_outputs import with_outputs
from .endings import explain
from .estimates import Estimator, is_finite
from .models import ModelCache
from .pilot import Piloted
from .sizing import Sizing
from .state import State, Stationarity
from .steps.euclidean import Step, length, reach
from .verdict import StationarityCheck, passes, rounding

_MOST_RETREATS = 30
_DIVERGED = 1e12


class ProxLinear(ABC):
    """Minimizes f + h(c) in a chain of subproblems, each from the last one's x_R. Subclasses supply h."""

    state_type = State
    needs_barrier = True
    sizing: Sizing
    spare_calls: int

    def __init__(self, problem: Problem, tol: float | None, offset: Array | float) -> None:
        self.problem, self.tol = problem, tol
        self.estimator = Estimator(problem)
        self.models = ModelCache(problem, offset)

    @abstractmethod
    def solve(self, state: State, gradient: Array, step_size: float) -> Step:
        """Return the prox-linear step from state.x."""

    @abstractmethod
    def stationarity(self, state: State, gradient: Array) -> tuple[Array, Array]:
        """Return the vector that vanishes where state.x is stationary, and the multipliers."""

    @abstractmethod
    def guarantee(self, state: State, x: Array) -> str:
        """Say what the paper promises of a run of a fixed size that is complete and hands back x."""

    def steer(self, state: State) -> tuple[State, bool]:
        """Set h for the next subproblem, and tell whether it had to change by more than it always does."""
        return state, False

    def is_hopeless(self, state: State) -> bool:
        """Tell whether the constraints can't be met near state.x, between subproblems."""
        return False

    def settle(self, x: Array, move: bool) -> tuple[Array, Status | None]:
        """Return the point to hand back for x, and the ending that its violation forces, if any."""
        return x, None

    def normals(self, x: Array) -> Matrix | None:
        """Return rows along which the gradient has no say in stationarity, if the problem has such."""
        return None

    def outer_value(self, x: Array) -> float | None:
        """Return what is added to f in the reported objective, or None if that is not known."""
        return 0.0

    def step(self, state: State, sampler: Sampler) -> Rounds[tuple[State, Report]]:
        """Take one iteration and, if it is the last, draw the final estimates."""
        self.sizing.follow_budget(sampler.budget)
        if state.answer is not None and self._room(state, sampler) <= 0:
            return state, self._report(state, self._ending(state) or Status.BUDGET_SPENT)
        state, report = yield from self._iterate(replace(state, answer=None), sampler)
        if report.ending is not None:
            answer = yield from with_outputs(self.conclude(state, sampler, report.ending), sampler)
            state = replace(state, answer=answer)
        return state, report

    def _iterate(self, state: State, sampler: Sampler) -> Rounds[tuple[State, Report]]:
        """Draw the batch at x_k and compute x_{k+1}. At k = R, x stays: the batch is the G of Step (b)."""
        if (ending := self._ending(state)) is not None:
            return state, self._report(state, ending)
        if state.index == state.stop:
            prepared = yield from self.sizing.prepare(state, sampler, self._room(state, sampler))
            if prepared is None:
                return state, self._report(state, Status.BUDGET_SPENT)
            state = self._begin(prepared, sampler)
        plan = state.plan
        assert plan is not None
        size = self.sizing.batch_size(state, plan, self._room(state, sampler))
        if size * self.estimator.cost > self._room(state, sampler):
            return state, self._report(state, Status.BUDGET_SPENT)
        moments, value = yield from self.estimator.draw(sampler, state.target, size, plan.smoothing)
        if not is_finite(moments):
            state = self._retreat(state, sampler)
            return state, self._report(state, None)

        memory = 0.0 if state.multipliers is None else 0.75
        variance = float(moments.variance.sum())
        drawn = replace(
            state,
            x=state.target,
            gradient=moments.mean,
            index=state.index + 1,
            variance=memory * state.variance + (1 - memory) * variance,
            failures_in_a_row=0,
        )
        state, step_size, step = self.sizing.advance(
            state, drawn, plan, lambda step_size: self.solve(drawn, moments.mean, step_size)
        )
        optimality = length(step.move) / step_size
        state = replace(
            state,
            multipliers=step.multipliers,
            step_size=step_size,
            signal=memory * state.signal + (1 - memory) * optimality**2,
        )
        noise = math.sqrt(variance / size) if size > 1 else math.nan
        if isinstance(self.sizing, Piloted) and size > plan.batch_size:
            # The budget cuts this subproblem off, so R must not leave its large last batch unused.
            state = replace(state, stop=max(state.stop, state.index + 1))
        if state.index < state.stop:
            state = self._move(state, step.move)
        else:
            state = yield from self._verify(
                state, sampler, optimality + 2 * math.sqrt(state.variance / size), size
            )
        report = self._report(state, self._ending(state))
        if not math.isnan(value.mean) and (added := self.outer_value(state.x)) is not None:
            report = replace(report, fun=value.mean + added, fun_stderr=value.stderr)
        return state, replace(report, optimality=optimality, noise_floor=noise, batch_size=size)

    def conclude(self, state: State, sampler: Sampler, ending: Status) -> Rounds[Outcome]:
        """Judge the point, and estimate f there, on samples that had no part in choosing it."""
        if state.answer is not None:
            return state.answer
        sizes = self.sizing.reserved
        if isinstance(self.sizing, Piloted) or not any(sizes):
            # A run that ended early is not worth estimates sized for the whole budget.
            sizes = self.estimator.final_sizes_within(min(sampler.budget, max(2 * sampler.ledger.calls, 300)))
        room = max(self._usable(sampler), 0)
        values = min(sizes.values, room)

        ran_out = ending in (Status.BUDGET_SPENT, Status.INFEASIBLE)
        found = state.verified
        x, forced = self.settle(found.x if found else state.target if ran_out else state.x, ran_out)
        if found is None and state.plan is not None:
            gradients = (room - values) // self.estimator.cost
            if forced or ending is not Status.BUDGET_SPENT or not isinstance(self.sizing, Piloted):
                gradients = min(gradients, sizes.gradients)
            found = yield from self._assess(state, sampler, x, gradients)
            if found is None and gradients > 0:  # The oracle fails there.
                x, forced = self.settle(state.x, False)
        gradient = found.gradient if found else state.gradient
        residual, multipliers = self.stationarity(
            replace(state, x=x), np.zeros(x.size) if gradient is None else gradient
        )
        optimality = math.nan if gradient is None else length(residual)
        status = ending
        if ran_out or ending is Status.CONVERGED:
            status = forced or (Status.CONVERGED if passes(state, found, self.tol) else Status.BUDGET_SPENT)

        fun, fun_stderr, notes = yield from self._objective(sampler, x, values)
        notes += self._notes(state, found, status is Status.BUDGET_SPENT and not forced, sampler.ledger.calls)
        violation = self.problem.constraints.violation(x)
        planned = state.index == state.stop > 0 and self.sizing.finished(state)
        if isinstance(self.sizing, Piloted):
            promise = (
                f"The run was sized from the budget, with constants estimated by a pilot of "
                f"{state.pilot_calls:,} calls, so the paper's guarantee does not apply."
            )
        elif planned and not state.retreats:
            promise = self.guarantee(state, x)
        else:
            promise = "The run did not follow its plan to the end, so the paper's guarantee does not apply."
        message, needed = explain(
            status, found, self.tol, violation if forced else None, planned, sampler.ledger.calls
        )
        return Outcome(
            x=x,
            status=status,
            message=message,
            fun=fun,
            fun_stderr=fun_stderr,
            multipliers=multipliers * (math.nan if gradient is None else 1.0),
            active=(self.problem.constraints.lower == self.problem.constraints.upper) | (multipliers != 0),
            constr_violation=violation,
            optimality=optimality,
            noise_floor=found.noise_floor if found else math.nan,
            stderr_note="The paper's methods do not estimate the curvature that standard errors need.",
            calls_needed=needed,
            notes=(promise, *notes),
        )

    def _usable(self, sampler: Sampler) -> int:
        return sampler.remaining - min(self.spare_calls, sampler.budget // 50)

    def _room(self, state: State, sampler: Sampler) -> int:
        return self._usable(sampler) - self.estimator.calls(self.sizing.final_sizes(state))

    def _begin(self, state: State, sampler: Sampler) -> State:
        state, steered = self.steer(state)
        plan = self.sizing.plan(state, sampler.ledger.calls, steered)
        stop = self.sizing.stopping_index(plan, sampler.generator())
        return replace(state, plan=plan, index=0, stop=stop, subproblems=state.subproblems + 1)

    def _move(self, state: State, move: Array) -> State:
        """Aim at x + move, or at less of it where c is not finite."""
        for halvings in range(_MOST_RETREATS):
            target = state.x + move / 2**halvings
            if np.isfinite(target).all() and self.models(target) is not None:
                return replace(state, target=target, retreats=state.retreats + (halvings > 0))
        return replace(state, retreats=state.retreats + 1)

    def _retreat(self, state: State, sampler: Sampler) -> State:
        if state.failures_in_a_row >= _MOST_RETREATS or state.multipliers is None:
            raise sampler.no_shorter_step()
        shorter = self._move(replace(state, target=state.x), (state.target - state.x) / 2)
        return replace(shorter, retreats=state.retreats + 1, failures_in_a_row=state.failures_in_a_row + 1)

    def _ending(self, state: State) -> Status | None:
        if state.verified is not None:
            return Status.CONVERGED
        if length(state.target) > _DIVERGED * reach(self.problem.x0):
            return Status.DIVERGING
        if state.index == state.stop > 0:
            if self.sizing.finished(state):
                return Status.BUDGET_SPENT
            if self.is_hopeless(state):
                return Status.INFEASIBLE
        return None

    def _report(self, state: State, ending: Status | None) -> Report:
        excess = self.problem.constraints.excess(self.models.at(state.x).values + self.models.offset)
        return Report(
            x=state.x,
            optimality=math.nan,
            noise_floor=math.nan,
            constr_violation=float(np.abs(excess).max(initial=0.0)),
            batch_size=0,
            penalty=state.penalty,
            step_norm=length(state.target - state.x),
            ending=ending,
        )

    def _verify(
        self, state: State, sampler: Sampler, optimality_bound: float, batch_size: int
    ) -> Rounds[State]:
        """Check on fresh samples a subproblem's answer that seems to meet `tol`, or to be exact."""
        assert state.gradient is not None
        size = max(2 * batch_size, self.estimator.least_check)
        seems = optimality_bound <= (self.tol or rounding(state, state.gradient))
        if (
            not seems
            or self.sizing.finished(state)
            or size * self.estimator.cost > self._room(state, sampler)
        ):
            return state
        x, forced = self.settle(state.x, True)
        found = None if forced else (yield from self._assess(state, sampler, x, size))
        if found and found.optimality + found.margin <= (self.tol or rounding(state, found.gradient)):
            return replace(state, verified=found)
        return state

    def _assess(self, state: State, sampler: Sampler, x: Array, size: int) -> Rounds[Stationarity | None]:
        assert state.plan is not None
        there = replace(state, x=x)
        check = StationarityCheck(
            self.estimator, sampler, x, state.plan.smoothing, lambda mean: self.stationarity(there, mean)[0]
        )
        if not isinstance(self.sizing, Piloted):
            # A fixed plan pays for one batch, which can only ask whether the optimality is within its noise.
            found = yield from check.by_samples(size)
            return found and replace(found, limit=None, allowance=found.margin)
        if check.smoothing is None or (normals := self.normals(x)) is None:
            return (yield from check.by_samples(size))
        return (yield from check.by_differences(size * self.estimator.cost, normals, state.variance))

    def _notes(self, state: State, found: Stationarity | None, failed: bool, calls: int) -> Iterator[str]:
        if state.retreats:
            yield f"{state.retreats} steps were halved because a function failed at their end."
        if (
            failed
            and found
            and found.limit
            and self.estimator.dimension
            and self.normals(found.x) is not None
        ):
            one_direction = state.variance / self.estimator.dimension * self.estimator.cost / calls
            if one_direction > 4 * found.limit**2:
                yield (
                    "Gaussian smoothing adds far more noise here than the simulator has, whatever the "
                    "budget. method='adaptive' gets closer with the same calls."
                )
        if self.problem.scale is not None:
            yield "The paper's steps do not use x_scale."

    def _objective(
        self, sampler: Sampler, x: Array, size: int
    ) -> Rounds[tuple[float | None, float | None, list[str]]]:
        """Return the objective's estimate and standard error, or a note on why there is none."""
        if self.problem.oracle.fun is None:
            return None, None, []
        if (added := self.outer_value(x)) is None:
            return None, None, ["fun is not reported, since h is known only by its prox. Give `outer` too."]
        if size < 1:
            return None, None, ["fun is not reported, since no calls were left to estimate it."]
        (moments,) = yield [Batch("fun", x[None], sampler.fresh(size), size)]
        if not is_finite(moments):
            return None, None, ["fun is not reported, since the oracle failed at x."]
        return float(moments.mean[0]) + added, float(moments.stderr[0]) if size > 1 else None, []
