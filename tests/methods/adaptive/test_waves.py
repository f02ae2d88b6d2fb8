"""With a barrier, every round fills the workers a whole number of times."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.clock.kinds import KINDS
from distributed_sa.methods.adaptive.allocation import Allowance


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.parametrize(("workers", "budget"), [(3, 150), (37, 500)])
def test_every_round_is_a_multiple_of_min_round_calls_or_just_under(name, workers, budget):
    result = KINDS[name].problem.solve(budget=budget, options={"min_round_calls": workers})
    sizes = np.bincount(result.evaluations["round"].to_numpy())[1:]
    assert (sizes >= 0.95 * workers * np.ceil(sizes / workers)).all()
    assert result.success or sizes.sum() > 0.99 * budget - workers


@given(*[st.integers(1, most) for most in (200, 9, 20, 40, 400)], st.integers(0, 30))
def test_a_count_keeps_to_its_limits_and_leaves_less_than_one_thing_unfilled_if_any_can(
    wanted, cost, least, wave, left, riders
):
    allowance = Allowance(least=1, asked=1, most=1, left=left, spent=0, budget=1, confirming=0, wave=wave)
    allowance = allowance.beside(riders) if riders < left else allowance
    count, possible = allowance.count(wanted, cost, least), range(least, allowance.left // cost + 1)

    def fills(count):
        return -(count * cost + allowance.riders) % wave < cost

    assert count in possible or (not possible and count == allowance.left // cost)
    near = [each for each in possible if fills(each) and abs(each - count) * cost < wave - cost]
    assert fills(count) or not near
