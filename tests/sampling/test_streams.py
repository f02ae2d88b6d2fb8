import numpy as np
import pytest
from scipy import stats

from distributed_sa.sampling.streams import Streams

KINDS = ["scalar", "vectorized"]


@pytest.mark.parametrize("kind", KINDS)
def test_rewinding_repeats_the_draws_and_those_of_spawned_children(kind):
    def draws(rng):
        return [
            rng.integers(2**20, dtype=np.uint32),
            rng.normal(),
            *(child.random() for child in rng.spawn(2)),
        ]

    rewind = getattr(Streams(3), kind)
    first = draws(rewind(5))
    assert set(first).isdisjoint(draws(rewind(6)))
    assert draws(rewind(5)) == first == draws(getattr(Streams(3), kind)(5))


def test_no_two_streams_share_a_number():
    draws = [
        getattr(streams, kind)(sample).integers(2**63, size=50)
        for streams in map(Streams, (0, 1, 10, 2**70))
        for kind in (*KINDS, "directions", "driver")
        for sample in (0, 1, 2, 10, 2**32, 2**50)
    ]
    assert np.unique(draws).size == np.size(draws)


@pytest.mark.parametrize("kind", [*KINDS, "directions"])
def test_neighbouring_samples_are_uniform_and_uncorrelated(kind):
    rewind = getattr(Streams(0), kind)
    firsts = np.array([rewind(sample).random() for sample in range(20_000)])
    assert stats.kstest(firsts, "uniform").pvalue > 1e-4
    assert abs(np.corrcoef(firsts[1:], firsts[:-1])[0, 1]) < 4 / np.sqrt(firsts.size)
