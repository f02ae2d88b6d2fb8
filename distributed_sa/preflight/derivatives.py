"""The user's Jacobians and gradient against differences."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr
from scipy.special import stdtrit

from ..arrays import Array
from ..problem import Problem
from ..problem.variables import variable_name
from .check_result import CheckResult, Verdict
from .trial_calls import TrialCalls

_MOST_COORDINATES = 20
"""With more variables, a few random directions stand in for the coordinates."""
_RANDOM_DIRECTIONS = 4
_MOST_SAMPLES = 16
_FALSE_ALARM = 1e-3


@dataclass(frozen=True)
class _Stencil:
    """A point from which ±2 of each step stays within the bounds and keeps the rows marked keep_feasible."""

    centre: Array
    steps: dict[str, Array]


def _stencil(
    problem: Problem, width: float, shift: float, rng: np.random.Generator, spacing: Array | float = 0.0
) -> _Stencil:
    """Return steps of `width` times each variable's size, up to `shift` times that size away from x0.

    They are longer where the variables are rounded to `spacing`, so that the rounding hardly counts.
    """
    x0, constraints = problem.x0, problem.constraints
    size = np.where(x0 == 0, 1.0, np.abs(x0)) if problem.scale is None else problem.scale
    size = np.minimum(np.where(problem.log_scale, x0, size), problem.upper - problem.lower)
    reach: Array = np.maximum(width * size, np.minimum(1000 * spacing, 0.1 * size))
    inner = problem.lower + 2.5 * reach, problem.upper - 2.5 * reach
    centre: Array = np.clip(x0 + shift * size * rng.uniform(-1, 1, x0.size), *inner)
    if constraints.kept.any():
        centre, reach = x0, np.where((inner[0] <= x0) & (x0 <= inner[1]), reach, 0.0)
    free = np.flatnonzero(reach)
    if free.size <= _MOST_COORDINATES and not constraints.kept.any():
        axes = {variable_name(problem.names, int(at)): reach * (np.arange(x0.size) == at) for at in free}
        return _Stencil(centre, axes)
    directions = rng.standard_normal((_RANDOM_DIRECTIONS, x0.size)) * (reach > 0)
    if constraints.kept.any():
        rows = sparse.csr_array(constraints.jacobian(x0))[np.flatnonzero(constraints.kept)] * reach
        for direction in directions:
            direction -= lsqr(rows, rows @ direction, atol=1e-15, btol=1e-15)[0]
    steps = [reach * each / np.abs(each).max() for each in directions if np.abs(each).max() > 1e-6]
    return _Stencil(centre, {f"random direction {at}": step for at, step in enumerate(steps, 1)})


def _slopes(values: list[Array]) -> tuple[Array, Array]:
    """From values at -2, -1, 1 and 2 steps, return the change a step and an estimate of its error."""
    near, far = (values[2] - values[1]) / 2, (values[3] - values[0]) / 4
    # The second term is the rounding of the values; the third is what a kink between the points can do.
    bend = np.abs(values[0] + values[3] - values[1] - values[2]) / 2
    return near, 2 * np.abs(near - far) + 1e-14 * np.abs(values).max(axis=0) + bend


def _mismatch(direction: str, step: Array, stated: float, found: float) -> str:
    length = np.linalg.norm(step)
    return f"along {direction} it gives {stated / length:.6g}, but differences give {found / length:.6g}"


def check_jacobians(problem: Problem, labels: Sequence[str], rng: np.random.Generator) -> list[CheckResult]:
    """Compare each given Jacobian at x0 and at a point nearby, where a zero in x0 hides no term."""
    constraints = problem.constraints
    given = ~constraints.linear & ~constraints.differenced
    owners = np.repeat(np.arange(len(constraints.sizes)), constraints.sizes)
    wrong: dict[int, str] = {}
    for shift in (0.0, 0.1) if given.any() else ():
        stencil = _stencil(problem, 1e-2 if constraints.rough[given].any() else 1e-5, shift, rng)
        jacobian = constraints.jacobian(stencil.centre)
        for direction, step in stencil.steps.items():
            found, error = _slopes([constraints.values(stencil.centre + k * step) for k in (-2, -1, 1, 2)])
            stated = jacobian @ step
            allowed = error + 1e-4 * (abs(jacobian) @ np.abs(step)) + constraints.tolerances(stencil.centre)
            for row in np.flatnonzero(given & (np.abs(stated - found) > allowed)):
                within = row - np.searchsorted(owners, owners[row])
                text = f"in row {within}, {_mismatch(direction, step, stated[row], found[row])}"
                wrong.setdefault(owners[row], text)
    return [
        CheckResult(f"Jacobian of {labels[owner]}", Verdict.WRONG, wrong[owner])
        if owner in wrong
        else CheckResult(f"Jacobian of {labels[owner]}", Verdict.OK, "agrees with differences")
        for owner in np.unique(owners[given])
    ]


def check_gradient(trial: TrialCalls, seconds_per_call: float, rng: np.random.Generator) -> CheckResult:
    """Test whether `grad` has the mean of the differences of `fun`. Single samples may differ."""
    problem = trial.problem
    spacing = problem.input_spacing(problem.x0)
    # The oracle sees whole values only, so the integer variables stay at their start.
    lower, upper = (np.where(problem.integers, problem.x0, bound) for bound in (problem.lower, problem.upper))
    stencil = _stencil(replace(problem, lower=lower, upper=upper), 1e-3, 0.1, rng, spacing)
    steps = np.array(list(stencil.steps.values()))
    if not len(steps):
        return CheckResult(
            "grad",
            Verdict.SKIPPED,
            "the bounds, integers and kept constraints leave no room for a difference",
        )
    needed = (4 * len(steps) + 1) * seconds_per_call
    count = min(_MOST_SAMPLES, int(trial.time_left / needed))
    if count < 4:
        advice = f"comparing it with differences needs about {4 * needed:.3g} s more; raise --seconds"
        return CheckResult("grad", Verdict.SKIPPED, advice)
    by_output: dict[str, list[tuple[Array, Array, Array]]] = {}
    for sample in range(count):
        gradients = trial.answer("grad", stencil.centre, sample)
        values = [
            [trial.answer("fun", x, sample) for x in stencil.centre + k * steps] for k in (-2, -1, 1, 2)
        ]
        for name, gradient in gradients.items():
            slopes = _slopes([np.array([each[name].ravel() for each in row]).T for row in values])
            by_output.setdefault(name, []).append((gradient[0] @ steps.T, *slopes))
    findings = []
    for name, samples in by_output.items():
        stated, found, error = np.array(samples).swapaxes(0, 1)
        finding = _compare(stencil, stated, found, error, spacing, len(by_output))
        findings.append(finding if problem.objective is None else replace(finding, topic=f"grad of {name!r}"))
    faults = [
        each for verdict in (Verdict.WRONG, Verdict.WARNING) for each in findings if each.verdict is verdict
    ]
    return faults[0] if faults else replace(findings[0], topic="grad")


def _compare(
    stencil: _Stencil, stated: Array, found: Array, error: Array, spacing: Array, outputs: int
) -> CheckResult:
    """Judge the gradient of one of the `outputs`, from slopes with axes (sample, entry, step)."""
    count, tests = len(stated), outputs * stated[0].size
    if not found.any() and stated.any():
        return CheckResult("grad", Verdict.WARNING, "can't be confirmed: fun doesn't change over small steps")
    gap, typical = stated - found, np.sqrt(np.mean(stated**2 + found**2, axis=0) / 2)
    spread = stdtrit(count - 1, 1 - _FALSE_ALARM / (2 * tests)) * gap.std(axis=0, ddof=1) / np.sqrt(count)
    steps = np.array(list(stencil.steps.values()))
    rounding = np.linalg.norm((steps != 0) * spacing, axis=1) / np.linalg.norm(steps, axis=1)
    allowed = spread + error.mean(axis=0) + (1e-3 + rounding) * typical
    for entry, at in np.argwhere(np.abs(gap.mean(axis=0)) > allowed)[:1]:
        direction, step = list(stencil.steps.items())[at]
        text = _mismatch(direction, step, stated[:, entry, at].mean(), found[:, entry, at].mean())
        place = f"in entry {entry}, " * (len(allowed) > 1)
        return CheckResult("grad", Verdict.WRONG, f"{place}{text} (means of {count} samples)")
    if np.linalg.norm(allowed) > 0.2 * np.linalg.norm(stated.mean(axis=0)) and (
        np.linalg.norm(gap) > 0.05 * np.sqrt(count) * np.linalg.norm(typical)
    ):
        return CheckResult(
            "grad",
            Verdict.WARNING,
            f"differs from the differences of fun sample by sample, and {count} samples can't tell whether "
            "the means agree. That is harmless only if the two use different random numbers by design",
        )
    return CheckResult("grad", Verdict.OK, f"agrees with differences of fun, over {count} samples")
