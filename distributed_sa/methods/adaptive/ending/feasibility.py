"""What the samples show of the noisy constraints at the answer, in the terms in which they were stated."""

from functools import cached_property
from math import nan, sqrt

import numpy as np
from scipy.special import ndtri

from ....arrays import Array, Mask
from ....problem.statistics import Mean, NoisyConstraint, Probability
from ....sampling.influence import estimate, standard_error
from ...base import ConstraintEstimate, OutputEstimate, Status
from ..constants import (
    ADVISED_GROWTH,
    DENSITY_ERROR,
    GAIN_LEVEL,
    LEAST_EVENTS,
    MARGIN_AS_ERROR,
    NEAR_LIMIT,
    SIGNIFICANT,
    TINY,
)
from ..iterate import Iterate
from ..levels import Heat, Levels
from ..margins import clearances, holding, too_thin
from ..statistics import Term
from ..tails import threshold
from .closing import Closing
from .verdict import Verdict, rounded_calls


class Feasibility:
    """The rows at the answer, or `at_start`, by the heats or else by the closing samples."""

    def __init__(self, iterate: Iterate, closing: Closing, at_start: bool = False) -> None:
        self._iterate, self._closing, self._statistics = iterate, closing, (statistics := iterate.statistics)
        point, noise = (closing.start if at_start else closing.x)[None], iterate.state.store.noise
        heats = [
            Heat.of(point, statistics.features(draws, batch.first, False)[:, [int(at_start)]])
            for batch, draws in closing.answers[: 1 if at_start else None]
        ]
        self._at_start, self._modelled = at_start, iterate.ready and not at_start
        fresh = levels = Levels(statistics, point, heats, noise)
        self.fresh_rows, self.fresh_errors = (each[0] for each in fresh.estimates)
        if self._modelled and iterate.level_samples > fresh.counts[0] / 2:
            levels = iterate.levels
        self.rows, self.errors = (each[0] for each in levels.estimates)
        self._count, self._tail_counts = float(levels.counts[0]), levels.tail_counts[0]
        self.multipliers = np.full(statistics.lower.size, 0.0 if self._modelled else nan)
        if self._modelled:
            chosen = iterate.state.chosen
            self.multipliers[chosen[1:]] = iterate.continuous.lagrangian.multipliers[1:]
            unsampled = np.isnan(self.rows) & np.isin(np.arange(self.rows.size), chosen)
            self.rows = np.where(unsampled, iterate.rows, self.rows)
        self.slacks = statistics.slacks(self.rows)

    @cached_property
    def shown(self) -> Mask:
        """The rows that hold with confidence or lie far inside, unless the closing samples contradict it."""
        statistics, store = self._statistics, self._iterate.state.store
        shown = holding(statistics, self.rows, self.errors, self._tail_counts)
        if self._modelled and store.calls:
            shown |= clearances(statistics, store) > 1
        allowed = NEAR_LIMIT * self.fresh_errors + 1e-8 * np.abs(self.fresh_rows)
        return np.append(True, (shown & ~(statistics.slacks(self.fresh_rows) < -allowed))[1:])

    @property
    def violated(self) -> Mask:
        return np.asarray(self.slacks < -SIGNIFICANT * self.errors)

    @property
    def price(self) -> float:
        """The most that the binding rows' true distance from their limits may cost."""
        binding = self.multipliers != 0
        distances = np.abs(self.slacks) + ndtri(GAIN_LEVEL) * self.errors
        return float(np.abs(self.multipliers[binding]) @ distances[binding])

    @property
    def shifts(self) -> Array:
        """The error in where each row in play lies. It includes the margin, which the solution lacks."""
        shifts = np.hypot(self.errors, MARGIN_AS_ERROR * np.maximum(self.slacks, 0.0))
        return np.asarray(np.where(self.multipliers != 0, shifts, 0.0)[self._iterate.state.chosen[1:]])

    def as_stated(self, multipliers_stderr: Array | None = None) -> tuple[ConstraintEstimate, ...]:
        """Return each noisy constraint. `multipliers_stderr` has an entry for each row in play."""
        stderr, found = np.zeros(self.rows.size), []
        stderr[self._iterate.state.chosen[1:]] = 0.0 if multipliers_stderr is None else multipliers_stderr
        active = self.multipliers != 0 if self._modelled else self.violated
        for term, constraint in zip(self._statistics.terms[1:], self._iterate.problem.noisy, strict=True):
            rows, errors, multipliers, own = (
                each[term.rows] for each in (self.rows, self.errors, self.multipliers, stderr)
            )
            if term.modelled is not term.stated:
                rows, errors, multipliers, own = self._as_probability(term, constraint, own)
            found.append(
                ConstraintEstimate(
                    estimate=rows,
                    stderr=errors,
                    multipliers=multipliers,
                    multipliers_stderr=None if multipliers_stderr is None else own,
                    active=active[term.rows],
                    shown=self.shown[term.rows],
                )
            )
        return tuple(found)

    def _as_probability(
        self, term: Term, stated: NoisyConstraint, stderr: Array
    ) -> tuple[Array, Array, Array, Array]:
        """Turn a quantile's row into the probability's that it stood for, to first order around the limit.

        A sample's influence on the quantile is that on the event over the density. Far from the limit, the
        closing samples' events are counted.
        """
        assert isinstance(term.stated, Probability)
        level = float(np.where(np.isfinite(stated.upper), stated.upper, stated.lower).item())
        rows, errors, multipliers = (each[term.rows] for each in (self.rows, self.errors, self.multipliers))
        density = sqrt(level * (1 - level)) / (errors * sqrt(self._count) + 1e-100)
        rate = density * (-1 if term.stated.above is None else 1)
        density_error = DENSITY_ERROR * max(self._tail_counts[term.rows][0], 1.0) ** -0.25
        stderr = np.hypot(stderr, density_error * multipliers)
        if self._closing.answers and not abs(self.slacks[term.rows][0]) <= NEAR_LIMIT * errors[0]:
            samples = self._closing.answers[0][1].at(1) if self._at_start else self._closing.at_x
            rows, influence = estimate(term.stated, self._closing.x, samples)
            # Samples that all agree may have missed an event. Two such errors make the rule of three.
            errors = np.fmax(standard_error(influence), LEAST_EVENTS / 2 / len(influence))
        else:
            rows = np.clip(level + rate * (rows - threshold(term.stated)), 0.0, 1.0)
            errors = np.minimum(density * errors, 1.0)
        return rows, errors, multipliers / rate, stderr / density

    @property
    def outputs(self) -> dict[str, OutputEstimate]:
        """The outputs whose mean is limited, as their rows have them."""
        outputs = {}
        for term in self._statistics.terms[1:]:
            if isinstance(term.stated, Mean) and self._count:
                shape = self._statistics.layout.shapes[term.stated.name]
                parts = self.rows[term.rows], self.errors[term.rows]
                outputs[term.stated.name] = OutputEstimate(
                    *(part if shape else part.item() for part in parts)
                )
        return outputs

    def verdict(self, budget: int) -> Verdict:
        """Tell a constraint that can't be met from one that the samples left open."""
        violated, growth = self.violated, ADVISED_GROWTH[0]
        unseen = (
            ~self.shown
            & (self.slacks > 0)
            & (np.abs(self.rows) < self.errors / 2)
            & (self.slacks < self.errors)
        )
        thin = ~self.shown & too_thin(self._statistics, self._tail_counts) & ~violated | unseen
        if violated.any() and self._is_stuck(violated):
            return Verdict(
                Status.INFEASIBLE,
                f"The samples show that this can't be met near the point: {self._listed(violated)}. "
                "Check that the constraints are consistent, or start elsewhere.",
            )
        if violated.any():
            reason = f", as the search had not yet reached a point that meets this: {self._listed(violated)}."
            advice = "Try a budget of about {:,}, or a start that is nearer to feasible."
        elif thin.any():
            growth = max(growth, min(10 * LEAST_EVENTS / (self._tail_counts[thin].min() + TINY), 1e6))
            reason = f", as they are too few for so thin a tail: {self._listed(thin)}."
            advice = "That would take about {:,} calls or more."
        else:
            reason = f" with {self._iterate.problem.confidence:.3g} confidence: {self._listed(~self.shown)}."
            advice = "A budget of about {:,} would likely settle it."
        calls = rounded_calls(growth * budget)
        return Verdict(
            Status.BUDGET_SPENT,
            f"The samples could not show feasibility{reason}",
            advice.format(calls),
            calls,
        )

    def _is_stuck(self, violated: Mask) -> bool:
        """Tell whether the model has slopes, by which no step of several radii would halve the violations."""
        iterate, subproblem = self._iterate, self._iterate.free
        chosen, before = iterate.state.chosen, subproblem.lagrangian.rows
        travelling = iterate.state.travel is not None and not iterate.prediction.exact
        if travelling or iterate.prediction.flat or violated[chosen].sum() < violated.sum():
            return False
        excess = np.abs(subproblem.surrogate.excess(before))
        for radius in iterate.estimator.radii.first * np.array([1.0, 8.0]):
            rows = subproblem.surrogate.rows(subproblem.relaxed(radius).x)
            after = np.abs(subproblem.surrogate.excess(rows))
            if (after <= excess / 2)[violated[chosen]].all():
                return False
        return True

    def _listed(self, marks: Mask) -> str:
        pairs = zip(self._iterate.problem.noisy, self._statistics.terms[1:], strict=True)
        return "; ".join(str(constraint) for constraint, term in pairs if marks[term.rows].any())
