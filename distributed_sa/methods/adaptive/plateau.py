"""A search for lower ground, where no probe of the objective differs from any other."""

import numpy as np
from scipy import sparse

from ...arrays import Array
from ...sampling.batch import Batch
from ...sampling.sampler import Sampler
from ..base import Rounds
from .geometry.probing import Region
from .state import AdaptiveState

# The reach of each search as a power of 2 times the scale, and its samples. Rare events need the second pass.
_SEARCHES = [*((power, 3) for power in range(-1, 11)), *((power, 20) for power in range(-1, 4))]
SEARCHES = len(_SEARCHES)


def search_plateau(
    state: AdaptiveState, region: Region, calls: int, sampler: Sampler
) -> Rounds[Array | None]:
    """Try random points within the next reach, with at most `calls` calls. Return the best if it is lower."""
    power, size = _SEARCHES[state.plateau_steps]
    rng, reach = sampler.generator(), state.scale * 2.0**power
    state.plateau_steps += 1
    size = max(1, min(size, calls // 8))
    moves = [
        region.line(state.x, reach, rng, share=1.0)
        for _ in range(min(calls // size, 8 + 4 * min(reach.size, 8)) - 1)
    ]
    points = region.clip(state.x + np.array([0 * reach, *moves]))
    contrasts = sparse.csr_array(np.hstack([-np.ones((len(moves), 1)), np.eye(len(moves))]))
    (moments,) = yield [Batch("fun", points, sampler.fresh(size), size, contrasts)]
    rises = np.nan_to_num(moments.mean, nan=np.inf)
    if rises.min() >= 0:
        return None
    best: Array = points[1 + int(rises.argmin())]
    if state.hessian is not None:
        state.widths = np.minimum(reach, np.maximum(np.abs(best - state.x), state.scale)) / 2
        state.typical = np.maximum(state.typical, 2 * state.widths)
    return best
