"""The named outputs at a run's answer, from calls that its method has made anyway."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..sampling.influence import standard_error
from ..sampling.round import Round
from ..sampling.sampler import Sampler
from .base import Outcome, OutputEstimate, Rounds


def with_outputs(conclusion: Rounds[Outcome], sampler: Sampler) -> Rounds[Outcome]:
    """Run a method's conclusion, and fill in the outputs that it leaves out."""
    with sampler.showing_outputs() as rounds:
        outcome = yield from conclusion
    measured = _outputs_at(sampler.in_user_units(outcome.x), rounds)
    outputs = {**measured, **outcome.outputs}
    # The method saw 0 in these entries, and only the calls themselves tell what they hold.
    for name in sampler.ignored.keys() & outcome.outputs.keys():
        ignored, own = sampler.ignored[name], outcome.outputs[name]
        seen = measured.get(name, OutputEstimate(np.nan, np.nan))
        outputs[name] = OutputEstimate(
            np.where(ignored, seen.mean, own.mean), np.where(ignored, seen.stderr, own.stderr)
        )
    return replace(outcome, outputs=outputs)


def _outputs_at(x: Array, rounds: Sequence[Round]) -> dict[str, OutputEstimate]:
    """Return each output's mean over the last of the rounds that has kept values at x."""
    for work in rounds[::-1]:
        # Batches of the same samples would count them twice.
        places = {
            (batch.first, batch.size): (index, point)
            for index, batch in enumerate(work.batches)
            if batch.function == "fun" and batch.smoothing is None and batch.kept_leaves
            for point in np.flatnonzero((batch.points == x).all(axis=1)).tolist()
        }
        draws = work.draws([index for index, _ in places.values()])
        if parts := [draws[index].at(point) for index, point in places.values() if draws[index].values]:
            return {name: _estimate(np.concatenate([part[name] for part in parts])) for name in parts[0]}
    return {}


def _estimate(samples: Array) -> OutputEstimate:
    # An output that no statistic uses need not be finite.
    with np.errstate(all="ignore"):
        mean = samples.mean(axis=0)
        stderr = standard_error(samples - mean)
    return OutputEstimate(mean, stderr) if samples.ndim > 1 else OutputEstimate(float(mean), float(stderr))
