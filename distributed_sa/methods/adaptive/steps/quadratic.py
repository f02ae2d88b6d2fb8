"""Convex quadratic programs: min g't + t'Bt/2 with limits on At and on t."""

from dataclasses import dataclass, replace
from typing import Any

import daqp
import numpy as np
from scipy import sparse

from ....arrays import Array, Mask, Matrix
from .face import DENSE_VARIABLES, RANK_TOLERANCE, Face

_DENSE_ROWS = 5000
_SWEEPS = 25
_TOLERANCE = 1e-10
_BROKEN = 1e-6
"""An answer that breaks a limit by more, in units of the step's likely length, is no answer."""


@dataclass(frozen=True)
class Limits:
    """row_low <= At <= row_high and low <= t <= high."""

    row_low: Array
    row_high: Array
    low: Array
    high: Array


@dataclass(frozen=True)
class Solution:
    """The minimizer, with multipliers such that g + Bt + A'`rows` + `bounds` = 0."""

    step: Array
    rows: Array
    bounds: Array


def is_small(matrix: Matrix) -> bool:
    """Tell whether a Jacobian is handled with dense factorizations."""
    return bool(matrix.shape[1] <= DENSE_VARIABLES and matrix.shape[0] <= _DENSE_ROWS)


class Programs:
    """The quadratic programs that share one matrix A, and its factorizations.

    Small ones go to DAQP. Large ones are solved by primal-dual active-set sweeps, with conjugate gradients on
    each face, so that B is only ever multiplied by. Clarabel takes over where either gives up, or where
    DAQP's answer breaks a limit, which it may do whatever its flag.
    """

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = matrix
        self._last_face: Face | None = None

    def face(self, rows: Mask, free: Mask) -> Face:
        """Return the face of a working set. Successive programs mostly share it."""
        last = self._last_face
        if last is None or not (np.array_equal(rows, last.rows) and np.array_equal(free, last.free)):
            last = self._last_face = Face(self.matrix, rows, free)
        return last

    def descend(self, gradient: Array, metric: Any, limits: Limits, radius: float) -> Solution | None:
        """Minimize within `radius` in the max-norm, where t = 0 is feasible. `metric` is B, or None for I."""
        if is_small(self.matrix):
            boxed = replace(limits, low=np.maximum(limits.low, -radius), high=np.minimum(limits.high, radius))
            solution = self._solve(gradient, metric, boxed, None)
            if solution is None and metric is not None:
                # A metric that has all but vanished beside the gradient defeats both solvers.
                ridge = 1e-6 * (np.abs(gradient).max() / radius + metric.diagonal().max())
                solution = self._solve(gradient, metric + ridge * np.eye(gradient.size), boxed, None)
            if solution is None:
                return None
            binding = np.where(solution.bounds > 0, limits.high <= radius, limits.low >= -radius)
            return replace(solution, bounds=solution.bounds * binding)
        solution = self._solve(gradient, metric, limits, None)
        if solution is None or (length := np.abs(solution.step).max()) <= radius:
            return solution
        # A shortened step keeps only the constraints that it started on.
        rows = solution.rows * (np.abs(self.matrix @ solution.step) <= _TOLERANCE * length)
        return Solution(solution.step * (radius / length), rows, solution.bounds * (solution.step == 0))

    def nearest(self, limits: Limits, softness: Array | None = None) -> Solution | None:
        """Return the shortest t within the limits. A row of softness ν may miss by r at the cost r²/ν."""
        if (
            softness is None
            and not is_small(self.matrix)
            and (equal := limits.row_low == limits.row_high).all()
        ):
            # Mostly no bound is in the way, and then one solve does what the sweeps would.
            step, multipliers = self.face(equal, limits.low < limits.high).shortest(limits.row_low)
            met = np.abs(self.matrix @ step - limits.row_low) <= 1e-4 * np.abs(limits.row_low).max(
                initial=0.0
            )
            if met.all() and (limits.low <= step).all() and (step <= limits.high).all():
                return Solution(step, multipliers, 0 * step)
        return self._solve(np.zeros(self.matrix.shape[1]), None, limits, softness)

    def _solve(self, gradient: Array, metric: Any, limits: Limits, softness: Array | None) -> Solution | None:
        n = gradient.size
        curvature = 1.0 if metric is None else float(metric.diagonal().mean())
        # Solvers' tolerances are absolute, so the step is measured in its own likely length.
        reach = np.maximum(-limits.low, limits.high).max()
        length = max(
            min(np.abs(gradient).max() / curvature, reach),
            np.maximum(limits.row_low, -limits.row_high).max(initial=0.0),
            np.maximum(limits.low, -limits.high).max(),
        )
        if length == 0:
            return Solution(np.zeros(n), np.zeros(self.matrix.shape[0]), np.zeros(n))
        unit = Limits(*(side / length for side in vars(limits).values()))
        gradient = gradient / (curvature * length)
        if is_small(self.matrix):
            hessian = np.eye(n) if metric is None else metric / curvature
            solution = _dense(self.matrix, gradient, hessian, unit, softness)
        else:
            solution = self._by_sweeps(gradient, metric, curvature, unit, softness)
            solution = solution or _by_clarabel(self.matrix, gradient, sparse.eye_array(n), unit, softness)
        if solution is None:
            return None
        force = curvature * length
        step = np.clip(solution.step * length, limits.low, limits.high)
        return Solution(step, solution.rows * force, solution.bounds * force)

    def _by_sweeps(
        self, gradient: Array, metric: Any, curvature: float, limits: Limits, softness: Array | None
    ) -> Solution | None:
        equal, fixed = limits.row_low == limits.row_high, limits.low == limits.high
        row_side = np.where(limits.row_high <= _TOLERANCE, 1, -1 * (limits.row_low >= -_TOLERANCE))
        side = np.where(limits.high <= 0, 1, -1 * (limits.low >= 0))
        for _ in range(_SWEEPS):
            rows, free = row_side != 0, side == 0
            face = self.face(rows, free) if softness is None else Face(self.matrix, rows, free, softness)
            step: Array = np.where(free, 0.0, np.where(side > 0, limits.high, limits.low))
            target = np.where(rows, np.where(row_side > 0, limits.row_high, limits.row_low), 0.0)
            change = target - self.matrix @ step if step.any() else target
            move, multipliers = face.shortest(change) if change.any() else (0.0, np.zeros(rows.size))
            step = slope = step + move
            if gradient.any():
                step, slope = _conjugate_gradients(face, gradient, metric, curvature, step)
                multipliers = face.multipliers(slope)
            on_bounds = np.zeros(step.size) if free.all() else -(slope + self.matrix.T @ multipliers) * ~free
            values = self.matrix @ step
            new_rows = _next_sides(row_side, multipliers, values, limits.row_low, limits.row_high, equal)
            new_side = _next_sides(side, on_bounds, step, limits.low, limits.high, fixed)
            if np.array_equal(new_rows, row_side) and np.array_equal(new_side, side):
                met = softness is not None or np.abs((values - target)[rows]).max(initial=0.0) <= 1e-4
                return Solution(step, multipliers, on_bounds) if met else None
            row_side, side = new_rows, new_side
        return None


def _next_sides(side: Any, multipliers: Array, values: Array, low: Array, high: Array, locked: Mask) -> Any:
    """Release the limits whose multiplier pulls inward, and take up those that are violated."""
    held = np.where(locked | (side * multipliers >= 0), side, 0)
    return np.where(side != 0, held, 1 * (values > high + _TOLERANCE) - (values < low - _TOLERANCE))


def _conjugate_gradients(
    face: Face, gradient: Array, metric: Any, curvature: float, step: Array
) -> tuple[Array, Array]:
    """Minimize on the face from `step`. Return the minimizer and the model's gradient there."""

    def times(vector: Array) -> Array:
        return vector if metric is None else metric @ vector / curvature

    slope = gradient + times(step) if step.any() else gradient
    # Twice, as the gradient may lie almost wholly across the face.
    residual = face.project(face.project(slope))
    direction, power = -residual, residual @ residual
    enough = 1e-4 * power
    for _ in range(min(50, face.dimension)):
        if power <= enough:
            break
        image = times(direction)
        length = power / (direction @ image)
        step, slope = step + length * direction, slope + length * image
        residual = residual + length * face.project(image)
        power, previous = residual @ residual, power
        direction = power / previous * direction - residual
    return step, slope


def _dense(
    matrix: Array, gradient: Array, hessian: Array, limits: Limits, softness: Array | None
) -> Solution | None:
    """Solve a small program, with its equalities replaced by orthonormal ones.

    Rows that nearly repeat each other defeat both solvers. Those that do so to within rounding would block
    all movement, so they are merged.
    """
    low, high, mixing = limits.row_low, limits.row_high, None
    if softness is None and (equal := low == high).sum() > 1:
        left, singular, right = np.linalg.svd(matrix[equal], full_matrices=False)
        kept = singular > RANK_TOLERANCE
        left, singular, right = left[:, kept], singular[kept], right[kept]
        if np.abs(left @ (left.T @ low[equal]) - low[equal]).max() > 1e-3:
            return None
        mixing = left / singular
        target = low[equal] @ mixing
        matrix = np.vstack([right, matrix[~equal]])
        limits = replace(
            limits, row_low=np.append(target, low[~equal]), row_high=np.append(target, high[~equal])
        )
    program = matrix, gradient, hessian, limits, softness
    solution = _by_daqp(*program) or _by_clarabel(*program)
    if solution is None or mixing is None:
        return solution
    rows, rank = np.zeros(low.size), mixing.shape[1]
    rows[equal], rows[~equal] = mixing @ solution.rows[:rank], solution.rows[rank:]
    return replace(solution, rows=rows)


def _meets(values: Array, low: Array, high: Array) -> bool:
    """Tell whether an answer's bounded quantities are within their limits. NaN is not."""
    slack = _BROKEN * max(1.0, np.abs(values).max())
    return bool(np.isfinite(slack) and ((low - slack <= values) & (values <= high + slack)).all())


def _by_daqp(
    matrix: Array, gradient: Array, hessian: Array, limits: Limits, softness: Array | None
) -> Solution | None:
    count, n = matrix.shape
    low, high = np.concatenate([limits.low, limits.row_low]), np.concatenate([limits.high, limits.row_high])
    if softness is not None:
        if count > DENSE_VARIABLES:
            return None
        matrix = np.hstack([matrix, np.diag(np.sqrt(softness))])
        hessian, gradient = np.eye(n + count), np.zeros(n + count)
    # Equalities go in as two-sided limits, which lets the solver pass over those that bounds make redundant.
    step, _, flag, info = daqp.solve(
        np.ascontiguousarray(hessian),
        gradient,
        np.ascontiguousarray(matrix),
        np.minimum(high, 1e30),
        np.maximum(low, -1e30),
        primal_tol=_TOLERANCE,
    )
    if flag < 1 or not np.isfinite(step).all() or not _meets(np.append(step[:n], matrix @ step), low, high):
        return None
    return Solution(step[:n], info["lam"][n:], info["lam"][:n])


def _by_clarabel(
    matrix: Matrix, gradient: Array, hessian: Matrix, limits: Limits, softness: Array | None
) -> Solution | None:
    import clarabel

    count, n = matrix.shape
    stacked = sparse.vstack([sparse.csr_array(matrix), sparse.eye_array(n)], format="csr")
    if softness is not None:
        stacked = sparse.hstack(
            [stacked, sparse.diags_array(np.sqrt(softness), shape=(count + n, count))]
        ).tocsr()
        hessian, gradient = sparse.eye_array(n + count), np.zeros(n + count)
    low, high = np.concatenate([limits.row_low, limits.low]), np.concatenate([limits.row_high, limits.high])
    equal = low == high
    above, below = ~equal & (high < 1e12), ~equal & (low > -1e12)
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    answer = clarabel.DefaultSolver(
        sparse.triu(sparse.csc_array(hessian), format="csc"),
        gradient,
        sparse.vstack([stacked[equal], stacked[above], -stacked[below]], format="csc"),
        np.concatenate([high[equal], high[above], -low[below]]),
        [clarabel.ZeroConeT(int(equal.sum())), clarabel.NonnegativeConeT(int(above.sum() + below.sum()))],
        settings,
    ).solve()
    if str(answer.status) not in ("Solved", "AlmostSolved") or not _meets(
        stacked @ np.array(answer.x), low, high
    ):
        return None
    duals = np.array(answer.z)
    duals[equal.sum() :] *= (duals > np.array(answer.s))[equal.sum() :]
    on_equal, on_above, on_below = np.split(duals, np.cumsum([equal.sum(), above.sum()]))
    multipliers = np.zeros(count + n)
    multipliers[equal] = on_equal
    multipliers[above] += on_above
    multipliers[below] -= on_below
    return Solution(np.array(answer.x)[:n], multipliers[:count], multipliers[count:])
