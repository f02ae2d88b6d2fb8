"""The size of a meaningful change in each variable."""

import numpy as np
from scipy import sparse

from ...arrays import Array
from ...problem import Problem
from .constants import FEW_VARIABLES, IDLE_SHARE, SCALE_DEAD_ZONE, SPAN_LIMIT, SPAN_SHARE, TINY


def typical_scale(problem: Problem, effects: Array | None = None, rows: Array | None = None) -> Array:
    """Guess each variable's scale from x0 and the bounds, unless the user gave it.

    A small entry of x0 may mean a small scale, or nothing. `effects`, the root mean square of each partial
    derivative, decides: a variable departs from the common scale only as far as its effect bears out.
    `rows` are the gradients of the noisy constraints.
    """
    if problem.scale is not None:
        return problem.scale
    sizes = np.abs(problem.x0)
    common = float(np.exp(np.median(np.log(sizes[sizes > 0])))) if sizes.any() else 1.0
    given = sizes > 1e-6 * common
    scale = np.where(given, sizes, common)
    if effects is not None and (seen := effects > 0).any():
        level = np.median((scale * effects)[seen & given if (seen & given).any() else seen])
        guess = np.divide(level, effects, out=scale.copy(), where=seen)
        low = np.where(given, np.minimum(sizes, common), 1e-4 * common)
        high = np.maximum(np.where(given, sizes, sizes.max()), common)
        scale = np.clip(guess, low, high)
        # Among many effects, some are far from the median by chance.
        few = scale.size <= FEW_VARIABLES
        scale[
            np.abs(np.log(scale / common)) < np.log(SCALE_DEAD_ZONE * np.where(given, 1, 4 if few else 40))
        ] = common
        if few:
            # These starts were likely chosen one by one, and too large a scale does more harm than too small.
            scale = np.where(sizes > 1e-3 * common, np.clip(scale, sizes / 3, 3 * sizes), scale)
        scale = raise_idle(problem, _within_range(problem, scale), effects, rows)
    return _within_range(problem, scale)


def search_scale(problem: Problem) -> Array:
    """Return the scales for a search that starts wide: bounds say how far a small start may have to go."""
    scale, span = typical_scale(problem), problem.upper - problem.lower
    if problem.scale is not None:
        return scale
    bounded = (span > 0) & np.isfinite(span)
    # A variable that is kept above 0 may range over decades, so the others' sizes say nothing of its own.
    most = SPAN_LIMIT * np.where(problem.lower > 0, problem.x0, scale.max())
    return np.where(
        bounded,
        np.maximum(
            np.where(problem.lower > 0, np.minimum(scale, most), scale), np.minimum(SPAN_SHARE * span, most)
        ),
        scale,
    )


def shrunk_to(problem: Problem, start: Array, scale: Array) -> Array:
    """Return the scales for a start that restoring feasibility has brought far nearer to 0 than x0 was."""
    before, after = (float(np.abs(x / scale).max()) for x in (problem.x0, start))
    return scale * (3 * after / before) if problem.scale is None and 0 < 3 * after < before else scale


def raise_idle(problem: Problem, scale: Array, effects: Array, noisy: Array | None) -> Array:
    """Raise, at most to the largest, any scale so small that its variable hardly bears on any function."""
    if scale.size > FEW_VARIABLES or problem.scale is not None:
        return scale
    jacobian = problem.constraints.jacobian(problem.x0)
    exact = jacobian.toarray() if sparse.issparse(jacobian) else jacobian
    rows = np.abs(np.vstack([effects, exact, *([] if noisy is None else [noisy])])) * scale
    rows = np.vstack([rows[:1], rows[1:][(rows[1:] > 0).sum(axis=1) > 1]])
    share = (rows / (rows.max(axis=1, keepdims=True) + TINY)).max(axis=0)
    raised = np.minimum(scale * (10 * IDLE_SHARE / np.maximum(share, 1e-30)), scale.max())
    return np.where(share < IDLE_SHARE, raised, scale)


def scale_at(problem: Problem, typical: Array, x: Array) -> Array:
    """Return the scale at x: the typical one, following the iterates where they shrink or travel far."""
    if problem.scale is None:
        sizes = np.where(problem.x0 == 0, np.maximum(np.abs(x), typical), np.abs(x)) / typical
        # The median that is nearest to 1, so that one of two variables doesn't drag the other along.
        middles = [(sizes.size - 1) // 2, sizes.size // 2]
        low, high = np.partition(sizes, middles)[middles]
        typical = typical * max(min(max(low, 1.0), high), 0.2)
    return _within_range(problem, np.maximum(typical, np.minimum(np.abs(x - problem.x0), np.abs(x)) / 4))


def _within_range(problem: Problem, scale: Array) -> Array:
    span = problem.upper - problem.lower
    return np.where(span > 0, np.minimum(scale, span), scale)
